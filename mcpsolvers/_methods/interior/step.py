"""One step of the interior-point method: its direction and its length; and the finish on the active set."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._linalg.context import current_context
from ..._linalg.matrix import Matrix, Vector, norm
from ..._model.system import System
from ..steps import first_accepted
from .direction import Barrier, Direction, Directions, Lengths, State
from .newton import Pivoted, Regularized
from .start import Starts

# Multiples of the identity, tried in turn where F is not monotone and no step is found.
_DIAGONAL_SHIFTS = (0.0, 1e-6, 1e-3, 1e-1, 10.0, 1e3)
# A problem with no interior has unbounded multipliers, which diverge if the infeasibility falls faster than
# mu. So it may get ahead only by this factor, though a step always aims to halve it.
_INFEASIBILITY_LEAD = 1e-2
_MAX_INFEASIBILITY_KEPT = 0.5
# On a nonlinear problem the finish is repeated with the same factors while it gains a digit.
_FINISHING_STEPS = 4
# How often the steps of the nonlinear variables are halved where F is undefined.
_DOMAIN_HALVINGS = 20
# A variable that the finish shrinks to this fraction of its move is zero but for rounding.
_CANCELLATION_RTOL = 1e-7


class Strategy(NamedTuple):
    """How far the steps trust the linearization."""

    correctors: int
    """Mehrotra's, and then Gondzio's."""
    fraction_to_boundary: float
    max_centring: float
    """A step aims at no more than this fraction of mu."""
    max_merit_growth: float
    first_finish: float
    """How far mu must fall before the active-set finish is worth a factorization."""
    note: str = "barrier"


MONOTONE = Strategy(4, 0.995, 1.0, 2.0, 1e-4)
# A start by a margin is at no great mu.
GENERAL = Strategy(1, 0.97, 1.0, 2.0, 1e-2)
# Without monotonicity the central path has folds. Steps that keep to it end there, and bolder ones jump over.
RESCALED = Strategy(4, 0.9, 0.5, 100.0, 1e-2, "rescaled")


class Step(NamedTuple):
    state: State
    length: float


class Stepper:
    def __init__(
        self, system: System, barrier: Barrier, starts: Starts, strategy: Strategy, corrects: bool
    ) -> None:
        self._system, self._barrier, self._starts, self._corrects = system, barrier, starts, corrects
        self.strategy, self.is_monotone = strategy, strategy is MONOTONE
        self.newton = Pivoted() if strategy is GENERAL else Regularized(barrier)
        self.lead, self._shift = _INFEASIBILITY_LEAD, 0
        self.first: State
        """The start of the path."""

    def step(self, state: State, reference: float) -> Step | None:
        """A step with the least diagonal shift that makes it acceptable."""
        jac, weights = self._system.jac(state.x), self._barrier.gather(state.z / state.slacks)
        for level in range(max(self._shift - 1, 0), len(_DIAGONAL_SHIFTS)):
            direction = self._direction(state, jac, weights + _DIAGONAL_SHIFTS[level])
            step = None if direction is None else self._search(state, direction, reference)
            if step is not None:
                self._shift = level
                return step
        return None

    def _direction(self, state: State, jac: Matrix, diagonal: Vector) -> Direction | None:
        strategy = self.strategy
        correctors = strategy.correctors * self._corrects
        while True:
            current_context().check_interrupt("working")
            directions = Directions(self._barrier, state, self.newton.factor(state, jac, diagonal))
            best = directions.best(correctors, partial(self._kept, state), strategy.max_centring)
            if best is not None:
                if strategy is RESCALED:
                    best = directions.curved(best, self._system, jac, strategy.fraction_to_boundary)
                rough = best.direction
                dx = self.newton.refined(directions.rhs(best.target), rough.dx)
                if dx is not None:
                    return rough if dx is rough.dx else directions.completed(best.target, dx)
            if not self.newton.strengthen():
                return None

    def _kept(self, state: State, mu: float) -> Vector | float:
        """The infeasibility to aim at together with this mu."""
        if not self.is_monotone:
            return 0.0
        first = self.first
        fraction = norm(state.infeasibility) / (norm(first.infeasibility) + 1e-300)
        return min(self.lead * mu / first.mu, _MAX_INFEASIBILITY_KEPT * fraction) * first.infeasibility

    def _search(self, state: State, direction: Direction, reference: float) -> Step | None:
        longest = self._barrier.longest(state, direction)
        lengths = longest.times(self._fraction_to_boundary(min(*longest, 1.0), state.merit))
        length, ceiling = min(lengths), self.strategy.max_merit_growth * reference
        if lengths.primal != lengths.dual and (trial := self._trial(state, direction, lengths)) is not None:
            # Unequal lengths leave an error in the rows where F couples the two sides.
            feasible = norm(trial.infeasibility) <= (1 - 0.9 * length) * norm(state.infeasibility)
            if feasible and trial.merit < ceiling:
                return Step(trial, length)

        def attempt(length: float) -> Step | None:
            trial = self._trial(state, direction, Lengths(length, length))
            accepted = trial is not None and (self._system.linear or trial.merit <= ceiling)
            return Step(trial, length) if trial is not None and accepted else None

        return first_accepted(attempt, 8, length=length) if length > 1e-8 else None

    def _fraction_to_boundary(self, longest: float, merit: float) -> float:
        """How far to go towards the boundary: less when it is near, and all but the whole way at the end."""
        usual = self.strategy.fraction_to_boundary
        if not self.is_monotone:
            return min(max(usual, 1 - merit), 0.99999)
        fraction = 0.9 + (usual - 0.9) * longest
        if merit < 1e-2:
            fraction = max(fraction, 1 - 10 * (1 - longest))
        return min(fraction, max(usual, 1 - merit), 0.99999)

    def _trial(self, state: State, direction: Direction, lengths: Lengths) -> State | None:
        """Where F is undefined, only the variables in which it is nonlinear are held back."""
        system, barrier = self._system, self._barrier
        length: Vector | float = lengths.primal
        if barrier.sides is not None and lengths.primal != lengths.dual:
            length = np.where(barrier.sides > 0, *lengths)
        for _ in range(_DOMAIN_HALVINGS if self.is_monotone else 1):
            x = system.project(state.x + length * direction.dx)
            if (f := system.fun(x)) is not None:
                return barrier.state(x, f, *barrier.moved(state, direction, lengths))
            if self.is_monotone:
                dx = np.where(self._starts.nonlinear, 0.5 * direction.dx, direction.dx)
                direction = Direction(dx, barrier.inward(dx), direction.dz)
        return None

    def finish(self, state: State, active: Vector) -> Iterator[tuple[Vector, Vector]]:
        """Points and their F from Newton's method on the `active` bounds."""
        system, barrier = self._system, self._barrier
        on_bounds = state.x.copy()
        on_bounds[barrier.index[active]] = barrier.bound[active]
        active = barrier.gather(active) > 0
        step = self.newton.on_active_set(state, system.jac(state.x), active)
        x, f, error = state.x, state.f, system.error(state.x, state.f)
        for _ in range(1 if system.linear else _FINISHING_STEPS):
            if (dx := step(f, active * (on_bounds - x))) is None:
                return
            is_cancelled = system.linear & (np.abs(x + dx) < _CANCELLATION_RTOL * np.abs(dx))
            x = system.project(np.where(active, on_bounds, np.where(is_cancelled, 0.0, x + dx)))
            if (value := system.fun(x)) is None:
                return
            yield x, (f := value)
            error, before = system.error(x, f), error
            if error > 0.1 * before:
                return
