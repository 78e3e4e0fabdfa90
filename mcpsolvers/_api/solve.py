"""One solve from start to verdict. Every door comes through here, and it needs no SciPy."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TextIO

import numpy as np

from .._core.driver import Driver, Observer, Run
from .._core.options import build_options
from .._core.result import Outcome, conclude
from .._core.status import Finished, Status
from .._linalg.context import SolveContext
from .._methods.named import run_prepared
from .._methods.registry import Method, get_method
from .._model.evaluator import UserSystem
from .._model.problem import Problem


def solve_problem(
    problem: Problem,
    method: str = "auto",
    *,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    verbose: int = 0,
    stream: TextIO | None = None,
    interruptible: bool = False,
    recipe: Method | None = None,
) -> Outcome:
    """Solve a problem. With `interruptible`, Ctrl-C gives an outcome that holds the best point.

    A `recipe` is a method that is not in the registry, which then runs under the name `method`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a Problem, not {type(problem).__name__}")
    check_tolerance(tol)
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")
    recipe = recipe or get_method(method)
    name, settings = method.lower(), build_options(recipe.options, options)
    if settings.factorizer == "fast":
        from .._linalg.backends import require_extra

        require_extra()
    observers: list[Observer] = []
    # Overflow and NaN at trial points are ordinary events, in the user's F as much as in ours.
    with np.errstate(all="ignore"), SolveContext(factorizer=settings.factorizer) as context:
        driver = Driver(UserSystem(problem, settings.equations), settings, tol, observers, context)
        if verbose:
            from .._reporting.log import Log

            log = Log(driver, name, verbose, stream)
            observers.append(log.iteration)
            driver.clock.listener = log.busy
            driver.user.calls.watch(driver.check_time)
        if callback is not None:
            from .callback import observer_of

            observers.append(observer_of(callback, driver.user.calls))
        try:
            start = driver.begin()
            run = Run(driver, driver.user, start.x, start.f, name)
            status = (
                run_prepared(run, name, recipe, settings) if recipe.scalings else recipe.solve(run, settings)
            )
        except Finished as finished:
            status = finished.status
        except KeyboardInterrupt:
            if not interruptible:
                raise
            status = Status.INTERRUPTED
        outcome = conclude(driver, status, name)
        if not outcome.success:
            from .._reporting.failure import explain_failure

            message = explain_failure(driver.user, outcome, driver.context.shortage)
            outcome = outcome._replace(message=message, nfev=driver.user.calls.nfev)
        if verbose:
            log.summary(outcome)
    return outcome


def check_tolerance(tol: Any) -> None:
    if tol is not None and not (isinstance(tol, (float, numbers.Real)) and 0 <= float(tol) < math.inf):
        raise ValueError(f"tol must be None or a finite number that is not negative, not {tol!r}")
