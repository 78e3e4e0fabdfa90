"""The result of a solve, with its message."""

from __future__ import annotations

import math

import numpy as np

from .._model.evaluator import Point
from .driver import Driver
from .records import Outcome as Outcome
from .status import Status

REASONS = {
    Status.ITERATION_LIMIT: "the iteration limit was reached",
    Status.TIME_LIMIT: "the time limit was reached",
    Status.STALLED: "no step made further progress",
    Status.SINGULAR: "the Newton matrix is singular",
    Status.DOMAIN_ERROR: "F cannot be evaluated at the start or at any point tried near it",
    Status.INFEASIBLE: "a checked certificate shows that there is no solution",
    Status.RAY: "pivoting ended on a ray, which does not prove that there is no solution",
    Status.DIVERGED: "the iterates went to infinity",
    Status.CURVE_LOST: "the homotopy curve was lost",
    Status.CALLBACK: "the callback stopped the solve",
    Status.INTERRUPTED: "the solve was interrupted",
    Status.ERROR: "the scenario raised an exception, or its worker was lost",
    Status.SUSPECT: "the residual is within the tolerance, but the point is no solution",
    Status.APPEARS_INFEASIBLE: "the model appears to have no solution",
}
# The options of methods, beside `maxiter`, that can end a solve with ITERATION_LIMIT.
_INNER_LIMITS = ("curve_steps", "pivot_limit")
_CUT_SHORT = (Status.TIME_LIMIT, Status.CALLBACK, Status.INTERRUPTED)


def conclude(driver: Driver, status: Status, method: str) -> Outcome:
    """The outcome at the best point. `status` says why the method ended; the residual decides success."""
    user, incumbent = driver.user, driver.incumbent
    best = incumbent.finish(closely=status not in _CUT_SHORT and driver.certificate is None)
    rounded = incumbent.rounded is not None and best is not None and best.residual > driver.acceptable_tol
    success = incumbent.has_solution() or (rounded and driver.target_tol < driver.acceptable_tol)
    rejection = None if success or rounded else incumbent.rejection
    if rejection is not None:
        best = rejection.point
    if best is None:
        best = Point(user.project(user.x0), np.full(user.n, np.nan), math.inf)
    if success:
        status = Status.SOLVED if best.residual <= driver.target_tol else Status.ACCEPTABLE
    elif driver.certificate is not None:
        status = Status.INFEASIBLE if driver.certificate.proved else Status.APPEARS_INFEASIBLE
        rejection = None
    elif rejection is not None and status not in _CUT_SHORT:
        status = Status.SUSPECT
    elif status <= Status.ACCEPTABLE:
        status = Status.STALLED
    x, f = best.x, best.f
    mask = (x - user.upper >= f).astype(int) if user.capped else np.zeros(user.n, dtype=int)
    mask[x - user.lower <= f] = -1
    warnings = [best.warning] if success and best.warning else []
    if rejection is not None:
        warnings = [rejection.sentence(user)]
    elif rounded and incumbent.rounded is not None:
        warnings = [f"{incumbent.rounded.phrase(user)}, so rounding allows no smaller residual."]
    elif status == Status.ITERATION_LIMIT and driver.nit < driver.options.maxiter:
        limits = [name for name in _INNER_LIMITS if hasattr(driver.options, name)]
        warnings = [f"That limit was {name}: raise this option." for name in limits]
    message = with_warnings(_success_message(driver, best) if success else reason(status), warnings)
    counts = driver.nit, user.calls.nfev, user.calls.njev
    return Outcome(
        x,
        f,
        success,
        status,
        message,
        *counts,
        best.residual,
        mask,
        method,
        driver.stages,
        driver.history,
        warnings,
        None if success else driver.certificate,
    )


def with_warnings(message: str, warnings: list[str]) -> str:
    return " Warning: ".join([message, *warnings])


def reason(status: Status) -> str:
    return f"Not solved: {REASONS[status]}."


def _success_message(driver: Driver, best: Point) -> str:
    message = f"Solved: residual {best.residual:.1e}"
    if best.residual > driver.acceptable_tol:
        message += ", which is at the rounding of F"
    elif best.residual > driver.target_tol and driver.incumbent.rounded is not None:
        message += (
            f", within {driver.acceptable_tol:g} though rounding puts {driver.target_tol:g} out of reach"
        )
    elif best.residual > driver.target_tol:
        message += f", within {driver.acceptable_tol:g} but short of the target of {driver.target_tol:g}"
    return message + "."
