"""The direction of one iteration: a predictor, Mehrotra's corrector and Gondzio's, all with the same factors.

Gondzio, "Multiple centrality corrections in a primal-dual method for linear programming" (1996).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._linalg.matrix import Solve, Vector
from .barrier import Barrier, Direction, Lengths, State

# The products may spread by this factor to either side of mu.
_CENTRALITY_RANGE = 10.0
# Gondzio's corrector aims at the step length 1.5 a + 0.1, where a is the present one.
_TRIAL_STEP_FACTOR = 1.5
_TRIAL_STEP_INCREMENT = 0.1
# A longer step is not worth another solve.
_LONG_STEP_LENGTH = 0.9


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

    def best(self, correctors: int, infeasibility: Callable[[float], Vector | float]) -> Candidate | None:
        """With that many correctors at most, and the `infeasibility` to keep at a given mu."""
        barrier, state = self._barrier, self._state
        predicted = self._towards(Target(0.0, 0.0))
        if predicted is None or not barrier.count:
            return predicted
        _, affine, lengths = predicted
        centring = min(1.0, barrier.mean_product(*barrier.moved(state, affine, lengths)) / state.mu) ** 3
        mu = state.mu * (centring if correctors else max(centring, 0.1))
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

    def _centred(self, candidate: Candidate, mu: float) -> Target:
        """The aim that would bring the outliers of a longer step back near mu."""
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
