"""The result of a solve, with its message."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Vector
from .driver import ACCEPTED_TOLERANCE, Driver, Iteration, Point, Stage
from .inputs import label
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
}
# Distance to the bound times F, above which a small residual deserves a warning.
_SUSPECT_PRODUCT = 1e-3


class Outcome(NamedTuple):
    """The fields of `OptimizeResult`, for doors that do without SciPy."""

    x: Vector
    fun: Vector
    success: bool
    status: Status
    message: str
    nit: int
    nfev: int
    njev: int
    residual: float
    active_mask: Vector
    method: str
    stages: list[Stage]
    history: list[Iteration]


def conclude(driver: Driver, status: Status, method: str) -> Outcome:
    """The outcome at the best point. `status` says why the method ended; the residual decides success."""
    user, best = driver.user, driver.settle()
    if best is None:
        best = Point(user.project(user.x0), np.full(user.n, np.nan), math.inf)
    success = best.residual <= driver.accept
    if success:
        best, remark = _tidied(driver, best)
        status = Status.SOLVED if best.residual <= driver.aim else Status.ACCEPTABLE
    elif driver.infeasible and driver.accept <= ACCEPTED_TOLERANCE and status < Status.CALLBACK:
        status = Status.INFEASIBLE
    elif status <= Status.ACCEPTABLE:
        status = Status.STALLED
    x, f = best.x, best.f
    mask = (x - user.upper >= f).astype(int)
    mask[x - user.lower <= f] = -1
    message = _success_message(driver, best, mask) + remark if success else f"Not solved: {REASONS[status]}."
    counts = driver.nit, user.calls.nfev, user.calls.njev
    return Outcome(
        x, f, success, status, message, *counts, best.residual, mask, method, driver.stages, driver.history
    )


def _tidied(driver: Driver, best: Point) -> tuple[Point, str]:
    """The solution with variables that all but touch a bound put on it, if it is still a solution there."""
    user, (x, f, residual) = driver.user, best
    gap = user.residual(x, f)
    gap[gap == f] = 0.0
    if not np.count_nonzero(gap):
        return best, ""
    snapped = np.where(gap > 0, user.lower, np.where(gap < 0, user.upper, x))
    value = user.fun(snapped)
    if value is not None and (error := user.error(snapped, value)) <= max(residual, driver.aim):
        return Point(snapped, value, error), ""
    products = np.abs(gap * f)
    i = int(products.argmax())
    if products[i] <= _SUSPECT_PRODUCT:
        return best, ""
    return best, (
        f" Warning: the residual is small, but the distance of {label(user.problem.names, i)} to its bound "
        f"times F is {products[i]:.2g}; F may be unbounded there, and the model may have no exact solution."
    )


def _success_message(driver: Driver, best: Point, mask: Vector) -> str:
    message = f"Solved: residual {best.residual:.1e}"
    if best.residual > driver.aim:
        message += f", within {driver.accept:g} though {driver.aim:g} was out of reach"
    if len(driver.stages) > 1:
        last = driver.stages[-1]
        message += f", in stage {len(driver.stages)} ({last.name}); "
        message += f"method={last.method!r}, options={dict(last.options)!r} goes straight there"
    binding = np.count_nonzero(
        (np.abs(best.f * mask) > driver.accept) & (driver.user.lower < driver.user.upper)
    )
    if binding:
        return f"{message}. {binding} of {len(mask)} pairs: variable at a bound with F nonzero."
    return message + "."
