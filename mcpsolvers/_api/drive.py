"""The state of one solve by the Python methods, from its start to its outcome."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TextIO

import numpy as np

from .._core.driver import Driver, Observer, Run
from .._core.result import Outcome, conclude
from .._core.status import Finished, Status
from .._infeasibility import InfeasibilityMonitor
from .._linalg.context import SolveContext
from .._linalg.threads import one_blas_thread
from .._methods.named import run_named
from .._model.evaluator import UserSystem
from .._model.problem import Problem
from .prepared import Prepared


def drive(
    prepared: Prepared,
    problem: Problem,
    callback: Callable[..., Any] | None,
    verbose: int,
    stream: TextIO | None,
    interruptible: bool,
) -> Outcome:
    name, method, options = prepared.name, prepared.method, prepared.options
    observers: list[Observer] = []
    # Overflow and NaN at trial points are ordinary events, in the user's F as much as in ours.
    with (
        np.errstate(all="ignore"),
        one_blas_thread(np.size(problem.x0)),
        SolveContext(factorizer=options.factorizer) as context,
    ):
        driver = Driver(
            UserSystem(problem, options.equations, prepared.structure),
            options,
            prepared.tol,
            observers,
            context,
        )
        driver.monitor = monitor = InfeasibilityMonitor(driver, may_give_up=name == "auto")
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
            status = run_named(run, name, method, options) if method.scalings else method.solve(run, options)
        except Finished as finished:
            status = finished.status
        except KeyboardInterrupt:
            if not interruptible:
                raise
            status = Status.INTERRUPTED
        try:
            monitor.after_solve(status)
        except KeyboardInterrupt:
            if not interruptible:
                raise
        outcome = conclude(driver, status, name)
        if not outcome.success:
            from .._reporting.failure import explain_failure

            outcome = outcome._replace(message=explain_failure(driver, outcome), nfev=driver.user.calls.nfev)
        elif not driver.user.linear and options.verdict != "absolute":
            from .._reporting.numeraire import unless_collapsed

            outcome = unless_collapsed(driver.user, outcome)._replace(nfev=driver.user.calls.nfev)
        if verbose:
            log.summary(outcome)
    return outcome
