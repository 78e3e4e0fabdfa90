"""The first guess of the active set.

Projected reflected-gradient steps, x <- mid(l, u, x - s F(2 x - x_before)), converge for any monotone F
(Malitsky, "Projected reflected gradient methods for monotone variational inequalities", 2015). They are slow
to give digits, but often find the active set for less than the price of one factorization.
"""

from __future__ import annotations

import numpy as np

from ...._core.driver import Run
from ...._linalg.matrix import Vector
from .moving_point import LinearModel
from .sweeps import factorization_in_sweeps, spectral_radius

# The active set has settled if so many steps change it by at most one variable.
_GRADIENT_STEPS_PER_CHECK = 25
_MAX_GRADIENT_STEPS = 1000
# Where a factorization costs fewer sweeps than this, Newton's method finds the set sooner.
_MIN_SWEEPS_PER_FACTORIZATION = 500


def sides_of(at_lower: Vector, at_upper: Vector) -> Vector:
    """-1 at the lower bound, 1 at the upper, and 0 for a free variable."""
    return np.asarray(at_upper.astype(np.int8) - at_lower)


def first_guess(run: Run, model: LinearModel, *, search: bool) -> Vector:
    """The bounds that a scaled gradient step would cross, after more such steps if `search` and they pay."""
    system, jac = run.system, model.jac
    step = 0.5 / np.maximum(jac.row_norms(1), 1e-100)
    trial = model.x - step * model.f
    if search and (system.has_lower | system.has_upper).any():
        factor_cost = factorization_in_sweeps(jac)
        if not jac.has_entries:
            step *= 0.4 / max(spectral_radius(lambda v: step * jac.matvec(v.astype(float)), jac.n), 1e-100)
        if factor_cost >= _MIN_SWEEPS_PER_FACTORIZATION:
            trial = _reflected_steps(run, model, step, trial, min(factor_cost / 4, _MAX_GRADIENT_STEPS))
    return sides_of(trial < system.lower, trial > system.upper)


def _reflected_steps(run: Run, model: LinearModel, step: Vector, first: Vector, budget: float) -> Vector:
    """The last trial point before its projection, or `first` if the steps did not converge."""
    system, jac = run.system, model.jac.scaled(-step)
    x = before = model.x
    offset = first - x - jac.matvec(x)
    trial, bound = first, system.project(first) != first
    size = least = np.linalg.norm(system.project(first) - x)
    for _ in range(int(budget) // _GRADIENT_STEPS_PER_CHECK):
        run.check_time()
        for _ in range(_GRADIENT_STEPS_PER_CHECK):
            trial = x + offset + jac.matvec(2 * x - before)
            before, x = x, system.project(trial)
        size, was_bound, bound = np.linalg.norm(x - before), bound, x != trial
        if not size < least:
            return first
        if np.count_nonzero(bound != was_bound) <= 1:
            break
    return trial
