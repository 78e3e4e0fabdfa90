"""The direction of one iteration: a predictor, Mehrotra's corrector and Gondzio's, all with the same factors.

Gondzio, "Multiple centrality corrections in a primal-dual method for linear programming" (1996).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._linalg.matrix import Matrix, Solve, Vector
from ..._model.system import System

# The products may spread by this factor to either side of mu.
_CENTRALITY_RANGE = 10.0
# Gondzio's corrector aims at the step length 1.5 a + 0.1, where a is the present one.
_TRIAL_STEP_FACTOR = 1.5
_TRIAL_STEP_INCREMENT = 0.1
# A longer step is not worth another solve.
_LONG_STEP_LENGTH = 0.9
# The correction for the curvature of F is kept unless it shortens the step to this fraction.
_MIN_CURVED_STEP_RATIO = 0.5


class State(NamedTuple):
    x: Vector
    f: Vector
    slacks: Vector
    z: Vector
    infeasibility: Vector
    """F(x) - z_lower + z_upper."""
    mu: float
    merit: float
    """The norm of the infeasibility and the products together."""


class Direction(NamedTuple):
    dx: Vector
    dslacks: Vector
    dz: Vector


class Lengths(NamedTuple):
    """The lengths of a step. They differ only for the conditions of a program."""

    primal: float
    dual: float

    def times(self, factor: float, plus: float = 0.0) -> Lengths:
        """Never more than a full step."""
        return Lengths(min(1.0, factor * self.primal + plus), min(1.0, factor * self.dual + plus))


class Barrier:
    """Each finite bound has a variable, a sign (1 for a lower bound) and a value.

    `sides` is 1 for each primal variable and -1 for each multiplier, if the system has such sides. The slack
    of a primal variable is a primal quantity and its z a dual one. For a multiplier it is the reverse.
    """

    def __init__(self, system: System, sides: Vector | None) -> None:
        low, high = system.has_lower.nonzero()[0], system.has_upper.nonzero()[0]
        self.index = np.concatenate([low, high])
        self.sign = np.concatenate([np.ones(len(low)), -np.ones(len(high))])
        self.bound = np.concatenate([system.lower[low], system.upper[high]])
        self.count, self._n, self.sides = len(self.index), system.n, sides
        self._primal = None if sides is None else sides.take(self.index) > 0

    def gather(self, terms: Vector) -> Vector:
        """The sum, for each variable, of terms given by bound."""
        return np.bincount(self.index, terms, self._n).astype(float, copy=False)

    def least(self, terms: Vector, ceiling: Vector) -> Vector:
        """The least, for each variable, of its `ceiling` and of terms given by bound."""
        least = ceiling.copy()
        np.minimum.at(least, self.index, terms)
        return least

    def inward(self, v: Vector) -> Vector:
        """For each bound, the component of v that points away from it."""
        component: Vector = self.sign * v.take(self.index)
        return component

    def slacks(self, x: Vector) -> Vector:
        return np.asarray(self.sign * (x.take(self.index) - self.bound))

    def state(self, x: Vector, f: Vector, slacks: Vector, z: Vector) -> State:
        infeasibility, products = f - self.gather(self.sign * z), slacks * z
        merit = math.sqrt(infeasibility.dot(infeasibility) + products.dot(products))
        return State(x, f, slacks, z, infeasibility, self.mean_product(slacks, z), merit)

    def mean_product(self, slacks: Vector, z: Vector) -> float:
        return float(slacks.dot(z)) / max(self.count, 1) + 1e-300

    def by_side(self, of_slacks: Vector, of_z: Vector) -> tuple[Vector, Vector]:
        """The primal and the dual ones of these values."""
        if self._primal is None:
            return of_slacks, of_z
        return np.where(self._primal, of_slacks, of_z), np.where(self._primal, of_z, of_slacks)

    def longest(self, state: State, direction: Direction) -> Lengths:
        """The lengths at which a slack or a multiplier reaches zero."""
        primal, dual = map(_reach, self.by_side(direction.dslacks / state.slacks, direction.dz / state.z))
        if self._primal is None:
            primal = dual = min(primal, dual)
        return Lengths(primal, dual)

    def moved(self, state: State, direction: Direction, lengths: Lengths) -> tuple[Vector, Vector]:
        """The slacks and the multipliers after a step."""
        of_slacks: Vector | float = lengths.primal
        of_z: Vector | float = lengths.dual
        if self._primal is not None and lengths.primal != lengths.dual:
            of_slacks = np.where(self._primal, *lengths)
            of_z = sum(lengths) - of_slacks
        return state.slacks + of_slacks * direction.dslacks, state.z + of_z * direction.dz


def _reach(rates: Vector) -> float:
    worst = float(rates[rates.argmin()]) if len(rates) else 0.0
    return -1 / worst if worst < 0 else math.inf


class Target(NamedTuple):
    """Where a full step would take the products s z and the infeasibility."""

    products: Vector | float
    infeasibility: Vector | float


class Candidate(NamedTuple):
    target: Target
    direction: Direction
    lengths: Lengths


class Directions:
    """Newton's directions from one state."""

    def __init__(self, barrier: Barrier, state: State, solve: Solve) -> None:
        self._barrier, self._state, self._solve = barrier, state, solve

    def rhs(self, target: Target) -> Vector:
        barrier, state = self._barrier, self._state
        return barrier.gather(barrier.sign * target.products / state.slacks) + (
            target.infeasibility - state.f
        )

    def completed(self, target: Target, dx: Vector) -> Direction:
        dslacks, state = self._barrier.inward(dx), self._state
        return Direction(dx, dslacks, (target.products - state.z * dslacks) / state.slacks - state.z)

    def _towards(self, target: Target) -> Candidate | None:
        if (dx := self._solve(self.rhs(target))) is None:
            return None
        direction = self.completed(target, dx)
        return Candidate(target, direction, self._barrier.longest(self._state, direction).times(1.0))

    def best(
        self, correctors: int, infeasibility: Callable[[float], Vector | float], max_centring: float
    ) -> Candidate | None:
        """With that many correctors at most, and the `infeasibility` to keep at a given mu."""
        barrier, state = self._barrier, self._state
        predicted = self._towards(Target(0.0, 0.0))
        if predicted is None or not barrier.count:
            return predicted
        _, affine, lengths = predicted
        centring = min(1.0, barrier.mean_product(*barrier.moved(state, affine, lengths)) / state.mu) ** 3
        mu = state.mu * min(centring if correctors else max(centring, 0.1), max_centring)
        # A predictor that is cut short says little about the second-order term.
        trust = min(1.0, 3 * math.sqrt(lengths.primal * lengths.dual)) ** 2 if correctors else 0.0
        best = self._towards(Target(mu - trust * affine.dslacks * affine.dz, infeasibility(mu)))
        for _ in range(correctors - 1):
            if best is None or min(best.lengths) > _LONG_STEP_LENGTH:
                break
            other = self._towards(self._centred(best, mu))
            if other is None or math.prod(other.lengths) < 1.01 * math.prod(best.lengths):
                break
            best = other
        return best

    def curved(self, candidate: Candidate, system: System, jac: Matrix, fraction: float) -> Candidate:
        """A second-order correction: aim off by what the linearization of F misses on this step."""
        state, length = self._state, fraction * min(candidate.lengths)
        move = length * candidate.direction.dx
        if not length or (f := system.fun(system.project(state.x + move))) is None:
            return candidate
        missed = (f - state.f - jac.matvec(move)) / length
        other = self._towards(
            candidate.target._replace(infeasibility=candidate.target.infeasibility - missed)
        )
        if other is None or min(other.lengths) < _MIN_CURVED_STEP_RATIO * min(candidate.lengths):
            return candidate
        return other

    def _centred(self, candidate: Candidate, mu: float) -> Target:
        """The target that would bring the outliers of a longer step back near mu."""
        slacks, z = self._barrier.moved(
            self._state,
            candidate.direction,
            candidate.lengths.times(_TRIAL_STEP_FACTOR, _TRIAL_STEP_INCREMENT),
        )
        products = slacks * z
        change = np.maximum(
            np.clip(products, mu / _CENTRALITY_RANGE, mu * _CENTRALITY_RANGE) - products,
            -mu * _CENTRALITY_RANGE,
        )
        return candidate.target._replace(products=candidate.target.products + change)
