"""Josephy's Newton method, with each linearized problem solved inexactly by sweeps.

Sweeps go on while they promise to cost less than the few factorizations that would replace them.
"""

from __future__ import annotations

import math

import numpy as np

from ...._core.driver import Run
from ...._core.status import Status
from ...._linalg.matrix import Vector
from ...steps.search import Progress, first_accepted
from .moving_point import LinearModel
from .sweeps import Sweeps, factorization_in_sweeps, suitable

# The fraction of the residual that an inexact Newton step may leave.
_FORCING_TERM = 0.03
# Momentum raises the residual for a while, but not this far.
_DIVERGENCE_FACTOR = 1e4
# Below this order, further sweeps cost less than further Newton steps.
_CHEAP_SWEEP_ORDER = 20_000
# Where a factorization costs fewer sweeps than this, as on a line, Newton's method is quicker.
_MIN_SWEEPS_PER_FACTORIZATION = 100


def relax(run: Run, model: LinearModel) -> Status:
    """Iterate from the model's point, and leave the model at the last good one."""
    if (
        not suitable(model.jac)
        or (factor_cost := factorization_in_sweeps(model.jac)) < _MIN_SWEEPS_PER_FACTORIZATION
    ):
        return Status.STALLED
    system, sweeps, progress = run.system, Sweeps(run.system), Progress(6)
    error = system.error(model.x, model.f)
    while not progress.stalled(error) and sweeps.use(model.jac):
        point, status = _solve_linearized(run, model, sweeps, _tolerance(run, error), factor_cost)
        step = None if status == Status.DIVERGED else _search(run, model, point, sweeps.weights)
        if step is None:
            return Status.DIVERGED
        x, f, length = step
        if length < 1:
            sweeps.halt()
        error = run.step(x, f, length, f"{sweeps.count} sweeps")
        model.move(x, f)
        if status != Status.SOLVED:
            return status
    return Status.STALLED


def _tolerance(run: Run, error: float) -> float:
    """The residual to work towards. A point within the solve's was refused, as happens in small units."""
    return run.tol if error > run.tol else _FORCING_TERM**2 * error


def _target(run: Run, model: LinearModel, error: float, tolerance: float) -> float:
    """The residual at which sweeps on this linearization stop."""
    cheap = run.system.n < _CHEAP_SWEEP_ORDER
    # A long solve keeps its steps short even when F is linear, so that a limit finds its progress on record.
    # Within the solve's tolerance, though, the first sound point ends it, and should be an accurate one.
    short = not cheap and error > run.tol
    target = error * (_FORCING_TERM if short else min(_FORCING_TERM, model.model_error))
    if target > 3 * tolerance:
        return target
    # A small residual allows a large error on a fine grid, so where sweeps are cheap they go further.
    return tolerance * (1e-3 if cheap else 0.5)


def _solve_linearized(
    run: Run, model: LinearModel, sweeps: Sweeps, tolerance: float, factor_cost: float
) -> tuple[Vector, Status]:
    system, x, f = run.system, model.x, model.f
    first = least = system.error(x, f)
    target = _target(run, model, first, tolerance)
    size, patience = _size(run, x, f, sweeps.weights), 500 + 4 * math.sqrt(system.n)
    least_at = promising = sweeps.count
    while True:
        run.check_time()
        x, f = sweeps.block(x, f)
        error = system.error(x, f)
        if error <= target or least < error <= tolerance:
            return x, Status.SOLVED
        if (
            not error < _DIVERGENCE_FACTOR * first
            and not _size(run, x, f, sweeps.weights) < _DIVERGENCE_FACTOR * size
        ):
            return x, Status.DIVERGED
        if error < 0.7 * least:
            least, least_at = error, sweeps.count
        # The error shrinks by about exp(-damping / 2) in a sweep.
        forecast = 2 * math.log(max(error / max(tolerance, 1e-16 * first), 1.0)) / sweeps.damping
        if forecast <= 15 * factor_cost:
            promising = sweeps.count
        costly = sweeps.count > min(promising + factor_cost, 25 * factor_cost)
        if costly or sweeps.count - least_at > patience:
            return x, Status.STALLED if _size(run, x, f, sweeps.weights) < size else Status.DIVERGED


def _size(run: Run, x: Vector, f: Vector, weights: Vector) -> float:
    return float(np.linalg.norm(run.system.residual(x, weights * f)))


def _search(
    run: Run, model: LinearModel, point: Vector, weights: Vector
) -> tuple[Vector, Vector, float] | None:
    """Towards the point, until the residual falls or F no longer pushes back hard.

    The second test is the natural one where F is the gradient of a convex function, whose residual often
    rises along a good step.
    """
    direction = point - model.x
    size, slope = _size(run, model.x, model.f, weights), float(direction @ model.f)

    def attempt(length: float) -> tuple[Vector, Vector, float] | None:
        x = point if length == 1 else run.system.project(model.x + length * direction)
        if (f := run.system.fun(x)) is None:
            return None
        return (x, f, length) if _size(run, x, f, weights) < size or direction @ f < -0.5 * slope else None

    return first_accepted(attempt, 10)
