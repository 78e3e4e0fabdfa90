"""Where the method starts: at the solution's order of magnitude, near a given point, or a margin inside."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.start import defined_start
from ..._core.system import System
from ..._linalg.matrix import Vector, largest, norm
from ..steps.search import first_accepted
from .barrier import Barrier, State
from .newton import first_step

# A side is lifted by these shares of its worst violation and its mean, and at least this of the other's lift.
_OF_VIOLATION, _OF_MEAN, _OF_OTHER_SIDE = 0.1, 0.5, 1e-3
# A bound this many first steps away says nothing about the size of the solution.
_FAR = 1e3
_SPREAD = 10.0
_WARM = 0.05
# On the way to the start, F may be this many times larger than its linearization.
_NONLINEARITY = 10.0


class _Lifts(NamedTuple):
    """The least size of the primal and of the dual quantities."""

    primal: float
    dual: float


class Starts:
    """Each is None if F is defined nowhere near it."""

    def __init__(self, system: System, barrier: Barrier, x0: Vector, f0: Vector) -> None:
        self._system, self._barrier, self._x0, self._f0 = system, barrier, x0, f0
        self._lifts = _Lifts(0.0, 0.0)

    def within(self, margin: float) -> State | None:
        """The given point, moved `margin` inside. Without monotonicity nothing better is known."""
        system, barrier = self._system, self._barrier
        if (start := defined_start(system, system.inward(self._x0, margin))) is None:
            return None
        x, f = start
        gaps, pull = self._gaps(x), np.maximum(barrier.inward(f), 0.0)
        level = max(margin, float(np.abs(system.residual(x, f)).mean()))
        return barrier.state(x, f, gaps, pull + level * np.minimum(1.0, max(margin, 1.0) * 10 / gaps))

    def is_warm(self) -> bool:
        """Whether the given point is near a solution, beside its own size."""
        return norm(self._system.residual(self._x0, self._f0)) < _WARM * norm(self._x0)

    def warm(self) -> State | None:
        """Pair by pair, the nearest point on the central path for a mu that suits the residual."""
        system, barrier, x0, f0 = self._system, self._barrier, self._x0, self._f0
        gaps, z = barrier.gaps(x0), np.maximum(barrier.inward(f0), 0)
        error, typical = norm(system.residual(x0, f0)) / math.sqrt(system.n), float(np.mean(gaps + z))
        # Between error^2, from which steps jam, and error * typical, which forgets much of the start.
        mu = error * math.sqrt(error * typical) + 1e-200
        larger = 0.5 * (np.abs(gaps - z) + np.hypot(gaps - z, 2 * math.sqrt(mu)))
        margins = barrier.least(np.where(gaps > z, larger, mu / larger), np.full(system.n, np.inf))
        start = defined_start(system, system.inward(x0, np.where(np.isfinite(margins), margins, 0.0)))
        if start is None:
            return None
        gaps = self._gaps(start[0])
        return barrier.state(*start, gaps, mu / gaps)

    def sized(self) -> State | None:
        """Mehrotra's: the least gaps and multipliers that satisfy the linearized equations, made positive."""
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
        gaps, z = barrier.gaps(x0 + dx), barrier.inward(-dx)
        z = np.where((system.has_lower & system.has_upper).take(barrier.index), np.maximum(z, 0), z)
        sides = barrier.by_side(gaps * (gaps < _FAR * largest(dx)), z)
        lifts = [_OF_VIOLATION * -side.min(initial=0.0) + _OF_MEAN * np.abs(side).mean() for side in sides]
        least = _OF_OTHER_SIDE * max(lifts) or 1.0
        self._lifts = _Lifts(*(max(lift, least) for lift in lifts))
        return self._lifted(x0, f0, x0 + dx, z)

    def larger(self, state: State) -> State | None:
        """A new start around a state whose steps jam because the solution is far larger than the start."""
        barrier = self._barrier
        sizes = barrier.least(state.gaps, np.abs(state.x)).take(barrier.index)
        sides = zip(self._lifts, barrier.by_side(sizes, state.z), strict=True)
        self._lifts = _Lifts(*(max(10 * lift, largest(side)) for lift, side in sides))
        return self._lifted(state.x, state.f, state.x, state.z)

    @cached_property
    def curved(self) -> Vector:
        """A mask of the variables in which F is not linear, as far as one random move shows."""
        system, x = self._system, self._x0
        reach = np.random.default_rng(0).uniform(1e-4, 2e-4, system.n) * (1 + np.abs(x))
        before, after = (system.jac(point).column_norms(1) for point in (x, system.inward(x + reach, reach)))
        return np.asarray(np.abs(after - before) > 1e-13 * before)

    def _gaps(self, x: Vector) -> Vector:
        return np.asarray(np.maximum(self._barrier.gaps(x), 1e-300))

    def _lifted(self, x0: Vector, f0: Vector, x: Vector, z: Vector) -> State | None:
        system, barrier, lifts = self._system, self._barrier, self._lifts
        sides = np.ones(system.n) if barrier.sides is None else barrier.sides
        gap_lifts, mu = np.where(sides > 0, *lifts), lifts.primal * lifts.dual
        margins = np.minimum(gap_lifts, 0.5 * (system.upper - system.lower))
        target = np.clip(x, system.lower + margins, system.upper - margins)
        start = defined_start(system, target) if system.linear else self._towards(x0, f0, target)
        if start is None:
            return None
        gaps = self._gaps(start[0])
        z = np.maximum(z, 0) + mu / gap_lifts.take(barrier.index)
        return barrier.state(*start, gaps, np.clip(z, mu / _SPREAD / gaps, mu * _SPREAD / gaps))

    def _towards(self, x0: Vector, f0: Vector, target: Vector) -> tuple[Vector, Vector] | None:
        """The first point on the way back from the target at which F is defined and not far from linear."""
        system, jac = self._system, self._system.jac(x0)

        def attempt(length: float) -> tuple[Vector, Vector] | None:
            x = system.project(np.where(self.curved, x0 + length * (target - x0), target))
            f, linear_size = system.fun(x), norm(f0) + norm(jac.matvec(x - x0))
            return (x, f) if f is not None and norm(f) <= _NONLINEARITY * linear_size else None

        return first_accepted(attempt, 40)
