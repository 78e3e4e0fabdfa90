"""The direction of one iteration: a predictor, Mehrotra's corrector and Gondzio's, all with the same factors.

Gondzio, "Multiple centrality corrections in a primal-dual method for linear programming" (1996).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._linalg.matrix import Factor, Vector
from .barrier import Barrier, Direction, Lengths, State

# The products may spread by this factor to either side of mu.
_SPREAD = 10.0
# A further corrector aims at a step this much longer, and is not tried for one that is long already.
_LONGER, _LONGER_BY, _LONG_ENOUGH = 1.5, 0.1, 0.9


class Aim(NamedTuple):
    """Where a full step would take the products s z and the infeasibility."""

    products: Vector | float
    infeasibility: Vector | float


class Aimed(NamedTuple):
    aim: Aim
    direction: Direction
    lengths: Lengths


class Directions:
    """Newton's directions from one state."""

    def __init__(self, barrier: Barrier, state: State, solve: Factor) -> None:
        self._barrier, self._state, self._solve = barrier, state, solve

    def rhs(self, aim: Aim) -> Vector:
        barrier, state = self._barrier, self._state
        return barrier.gather(barrier.sign * aim.products / state.gaps) + (aim.infeasibility - state.f)

    def completed(self, aim: Aim, dx: Vector) -> Direction:
        dgaps, state = self._barrier.inward(dx), self._state
        return Direction(dx, dgaps, (aim.products - state.z * dgaps) / state.gaps - state.z)

    def _towards(self, aim: Aim) -> Aimed | None:
        if (dx := self._solve(self.rhs(aim))) is None:
            return None
        direction = self.completed(aim, dx)
        return Aimed(aim, direction, self._barrier.longest(self._state, direction).times(1.0))

    def best(self, correctors: int, infeasibility: Callable[[float], Vector | float]) -> Aimed | None:
        """With that many correctors at most, and the `infeasibility` to keep at a given mu."""
        barrier, state = self._barrier, self._state
        predicted = self._towards(Aim(0.0, 0.0))
        if predicted is None or not barrier.count:
            return predicted
        _, affine, lengths = predicted
        centring = min(1.0, barrier.mean_product(*barrier.moved(state, affine, lengths)) / state.mu) ** 3
        mu = state.mu * (centring if correctors else max(centring, 0.1))
        # A predictor that is cut short says little about the second-order term.
        trust = min(1.0, 3 * math.sqrt(lengths.primal * lengths.dual)) ** 2 if correctors else 0.0
        best = self._towards(Aim(mu - trust * affine.dgaps * affine.dz, infeasibility(mu)))
        for _ in range(correctors - 1):
            if best is None or min(best.lengths) > _LONG_ENOUGH:
                break
            other = self._towards(self._centred(best, mu))
            if other is None or math.prod(other.lengths) < 1.01 * math.prod(best.lengths):
                break
            best = other
        return best

    def _centred(self, aimed: Aimed, mu: float) -> Aim:
        """The aim that would bring the outliers of a longer step back near mu."""
        gaps, z = self._barrier.moved(self._state, aimed.direction, aimed.lengths.times(_LONGER, _LONGER_BY))
        products = gaps * z
        change = np.maximum(np.clip(products, mu / _SPREAD, mu * _SPREAD) - products, -mu * _SPREAD)
        return aimed.aim._replace(products=aimed.aim.products + change)
