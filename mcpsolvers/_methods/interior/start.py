"""Where the method starts: at the solution's order of magnitude, near a given point, or a margin inside."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._linalg.matrix import Vector, largest, norm
from ..._model.system import System, defined_start
from ..steps import first_accepted
from .direction import Barrier, State
from .newton import first_step

# Mehrotra's shift of the primal or the dual quantities is this weighted sum of their worst violation and
# their mean.
_VIOLATION_WEIGHT = 0.1
_MEAN_WEIGHT = 0.5
# Of the other side's shift, so that neither starts at zero.
_MIN_SHIFT_RATIO = 1e-3
# A bound this many first steps away says nothing about the size of the solution.
_FAR_BOUND_RATIO = 1e3
# The products at the start lie within this factor of mu.
_CENTRALITY_RANGE = 10.0
# A start with a smaller residual, beside its own norm, is worth keeping.
_WARM_RESIDUAL_RATIO = 0.05
# On the way to the start, F may be this many times larger than its linearization.
_MAX_NONLINEARITY = 10.0
# A larger start goes this far, in logarithms, towards the largest variable. Variables that the solution
# leaves open stay at the size of the start, and their rounding limits the accuracy.
_ENLARGEMENT_POWER = 0.75


class _Shifts(NamedTuple):
    """The least size of the primal and of the dual quantities."""

    primal: float
    dual: float


class Starts:
    """Each is None if F is defined nowhere near it."""

    def __init__(self, system: System, barrier: Barrier, x0: Vector, f0: Vector) -> None:
        self._system, self._barrier, self._x0, self._f0 = system, barrier, x0, f0
        self._shifts = _Shifts(0.0, 0.0)

    def within(self, margin: float) -> State | None:
        """The given point, moved `margin` inside. Without monotonicity nothing better is known."""
        system, barrier = self._system, self._barrier
        if (start := defined_start(system, system.inward(self._x0, margin))) is None:
            return None
        x, f = start
        slacks, pull = self._slacks(x), np.maximum(barrier.inward(f), 0.0)
        level = max(margin, float(np.abs(system.residual(x, f)).mean()))
        return barrier.state(x, f, slacks, pull + level * np.minimum(1.0, max(margin, 1.0) * 10 / slacks))

    def is_warm(self) -> bool:
        """Whether the given point is near a solution, beside its own size."""
        return norm(self._system.residual(self._x0, self._f0)) < _WARM_RESIDUAL_RATIO * norm(self._x0)

    def warm(self) -> State | None:
        """Pair by pair, the nearest point on the central path for a mu that suits the residual."""
        system, barrier, x0, f0 = self._system, self._barrier, self._x0, self._f0
        slacks, z = barrier.slacks(x0), np.maximum(barrier.inward(f0), 0)
        error, typical = norm(system.residual(x0, f0)) / math.sqrt(system.n), float(np.mean(slacks + z))
        # Between error^2, from which steps are short, and error * typical, which forgets much of the start.
        mu = error * math.sqrt(error * typical) + 1e-200
        larger = 0.5 * (np.abs(slacks - z) + np.hypot(slacks - z, 2 * math.sqrt(mu)))
        margins = barrier.least(np.where(slacks > z, larger, mu / larger), np.full(system.n, np.inf))
        start = defined_start(system, system.inward(x0, np.where(np.isfinite(margins), margins, 0.0)))
        if start is None:
            return None
        slacks = self._slacks(start[0])
        return barrier.state(*start, slacks, mu / slacks)

    def sized(self) -> State | None:
        """Mehrotra's: the least slacks and multipliers that satisfy the linearization, made positive."""
        system, barrier, x0, f0 = self._system, self._barrier, self._x0, self._f0
        if (
            system.linear
            and (origin := defined_start(system, system.project(np.zeros(system.n)))) is not None
        ):
            # A poor start then costs nothing.
            x0, f0 = origin
        bounded = 1.0 * (system.has_lower | system.has_upper)
        if (dx := first_step(system.jac(x0), bounded, -f0, barrier.sides)) is None:
            return None
        slacks, z = barrier.slacks(x0 + dx), barrier.inward(-dx)
        z = np.where((system.has_lower & system.has_upper).take(barrier.index), np.maximum(z, 0), z)
        sides = barrier.by_side(slacks * (slacks < _FAR_BOUND_RATIO * largest(dx)), z)
        shifts = [
            _VIOLATION_WEIGHT * -side.min(initial=0.0) + _MEAN_WEIGHT * np.abs(side).mean() for side in sides
        ]
        least = _MIN_SHIFT_RATIO * max(shifts) or 1.0
        self._shifts = _Shifts(*(max(shift, least) for shift in shifts))
        return self._shifted(x0, f0, x0 + dx, z)

    def larger(self, state: State) -> State | None:
        """A new start around a state whose steps are short, as the solution is far larger than the start."""
        barrier = self._barrier
        sizes = barrier.least(state.slacks, np.abs(state.x)).take(barrier.index)
        sides = zip(self._shifts, barrier.by_side(sizes, state.z), strict=True)
        self._shifts = _Shifts(
            *(shift * max(10, (largest(side) / shift) ** _ENLARGEMENT_POWER) for shift, side in sides)
        )
        return self._shifted(state.x, state.f, state.x, state.z)

    @cached_property
    def nonlinear(self) -> Vector:
        """A mask of the variables in which F is not linear, as far as one random move shows."""
        system, x = self._system, self._x0
        reach = np.random.default_rng(0).uniform(1e-4, 2e-4, system.n) * (1 + np.abs(x))
        before, after = (system.jac(point).column_norms(1) for point in (x, system.inward(x + reach, reach)))
        return np.asarray(np.abs(after - before) > 1e-13 * before)

    def _slacks(self, x: Vector) -> Vector:
        return np.asarray(np.maximum(self._barrier.slacks(x), 1e-300))

    def _shifted(self, x0: Vector, f0: Vector, x: Vector, z: Vector) -> State | None:
        system, barrier, shifts = self._system, self._barrier, self._shifts
        sides = np.ones(system.n) if barrier.sides is None else barrier.sides
        slack_shifts, mu = np.where(sides > 0, *shifts), shifts.primal * shifts.dual
        margins = np.minimum(slack_shifts, 0.5 * (system.upper - system.lower))
        target = np.clip(x, system.lower + margins, system.upper - margins)
        start = defined_start(system, target) if system.linear else self._towards(x0, f0, target)
        if start is None:
            return None
        slacks = self._slacks(start[0])
        z = np.maximum(z, 0) + mu / slack_shifts.take(barrier.index)
        return barrier.state(
            *start, slacks, np.clip(z, mu / _CENTRALITY_RANGE / slacks, mu * _CENTRALITY_RANGE / slacks)
        )

    def _towards(self, x0: Vector, f0: Vector, target: Vector) -> tuple[Vector, Vector] | None:
        """The first point on the way back from the target at which F is defined and not far from linear."""
        system, jac = self._system, self._system.jac(x0)

        def attempt(length: float) -> tuple[Vector, Vector] | None:
            x = system.project(np.where(self.nonlinear, x0 + length * (target - x0), target))
            f, linear_size = system.fun(x), norm(f0) + norm(jac.matvec(x - x0))
            return (x, f) if f is not None and norm(f) <= _MAX_NONLINEARITY * linear_size else None

        return first_accepted(attempt, 40)
