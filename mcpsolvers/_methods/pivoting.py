"""Complementary pivoting for a linear problem on a box.

The path is the set of solutions of

    M z + q - w - t r = 0,    w_i >= 0 at a lower bound of z_i, w_i <= 0 at an upper one, else w_i = 0,

as t varies. Any complementary pair (z, w) lies on such a path, with r its residual, and t = 0 is a solution.
One of z_i and w_i is basic for each i. When a basic variable reaches a bound its partner enters (Lemke
1965; Dirkse and Ferris 1995 for the start at any point).

Ties are broken lexicographically. Each basic variable has a value and the coefficient of an infinitesimal
perturbation of q, and ratios are compared as such pairs. The perturbation is random, so with probability
one no two pairs tie and no basis repeats, except on a path that is a closed loop.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core.status import Status
from .._linalg.matrix import Vector, largest
from .basis import basis_of

# Relative to the largest entry of its column, the least pivot; relative to the first t, the slack in a tie.
_PIVOT_TOLERANCE, _TIE_TOLERANCE = 1e-10, 1e-11


class Lcp(NamedTuple):
    """F(z) = matrix z + q on a box that contains 0. The matrix is an ndarray or a CSC array."""

    matrix: Any
    q: Vector
    lower: Vector
    upper: Vector

    def residual(self, z: Vector) -> float:
        f = self.matrix @ z + self.q
        return largest(np.minimum(np.maximum(f, z - self.upper), z - self.lower))


class Ending(NamedTuple):
    """How a path ended. `z` is its point of least t, and `ray` the direction of z on a final ray."""

    status: Status
    z: Vector | None = None
    pivots: int = 0
    ray: Vector | None = None


class Path:
    """One path. `side` is 1 for a z on its lower bound, -1 on its upper bound, and 0 for a basic z."""

    def __init__(self, lcp: Lcp, side: Vector) -> None:
        n = self.n = len(side)
        self.lcp, self.side = lcp, side.astype(np.int8)
        self.basis = basis_of(lcp.matrix)
        self.variables = np.arange(n) + n * (side != 0)
        self.regular = self.basis.factor(self.variables)
        fixed = lcp.lower == lcp.upper
        # The bounds and values of the basic variables, by position.
        self.low = np.where(side == 0, lcp.lower, np.where((side > 0) & ~fixed, 0.0, -np.inf))
        self.high = np.where(side == 0, lcp.upper, np.where((side < 0) & ~fixed, 0.0, np.inf))
        self.values, self.perturbation = np.zeros(n), np.zeros(n)
        self._slack = 0.0

    def _bound_values(self) -> Vector:
        return np.where(self.side > 0, self.lcp.lower, np.where(self.side < 0, self.lcp.upper, 0.0))

    def basic_solution(self) -> Vector:
        """The values of the basic variables when the others are on their bounds."""
        return self.basis.solve(-self.lcp.q - self.lcp.matrix @ self._bound_values())

    def _z(self, variables: Vector, values: Vector, rest: Vector) -> Vector:
        basic = variables < self.n
        rest[variables[basic]] = values[basic]
        return rest

    def follow(
        self, values: Vector, random: np.random.Generator, limit: int, check_time: Callable[[], None]
    ) -> Ending:
        """Follow the path on which the basic variables have these values, which respect their bounds."""
        n, basis, self.values = self.n, self.basis, values.copy()
        z = self._z(self.variables, values, self._bound_values())
        r = self.lcp.matrix @ z + self.lcp.q - np.where(self.side == 0, 0.0, values)
        if not (least := largest(r)):
            return Ending(Status.SOLVED, z)
        basis.extra, self._slack = r / -least, _TIE_TOLERANCE * least
        self.perturbation = random.uniform(1, 2, n) * np.where(values - self.low <= self.high - values, 1, -1)
        entering, sign, origin, span = 2 * n, -1.0, least, least
        seen, place, best = set[int](), -1, None
        for pivots in range(1, limit + 1):
            coordinates = basis.solve(basis.column(entering))
            rates = coordinates * -sign
            position, length = self._ratio_test(rates, span, place)
            if not length < math.inf:
                ray = self._z(self.variables, rates, np.zeros(n))
                ray[entering : entering + 1] = sign
                return Ending(Status.RAY if length > 0 else Status.SINGULAR, best, pivots, ray)
            self.values += length * rates
            if position == place:
                z = self._z(self.variables, self.values, self._bound_values())
                if entering < n:
                    z[entering] = origin + sign * length
                return Ending(Status.SOLVED, z, pivots)
            if position is None:
                leaving, side = entering, -int(sign)
            else:
                leaving, side = int(self.variables[position]), 1 if rates[position] < 0 else -1
                self._exchange(position, entering, sign, origin + sign * length, rates)
                basis.replace(position, coordinates)
                place = position if entering == 2 * n else place
            if leaving < n:
                self.side[leaving] = side
            if basis.updates == basis.capacity:
                check_time()
                if not basis.factor(self.variables):
                    return Ending(Status.SINGULAR, best, pivots)
                self.values = self.basic_solution()
            if self.values[place] < least:
                least, best = self.values[place], self._z(self.variables, self.values, self._bound_values())
                if least <= self._slack:
                    return Ending(Status.SOLVED, best, pivots)
            if (state := hash((self.side.tobytes(), leaving))) in seen:
                return Ending(Status.STALLED, best, pivots)
            seen.add(state)
            entering, sign, origin, span = self._partner(leaving)
        return Ending(Status.ITERATION_LIMIT, best, limit)

    def _partner(self, leaving: int) -> tuple[int, float, float, float]:
        """The variable that enters next, its direction, its present value and how far it can move."""
        i = leaving % self.n
        sign = float(self.side[i])
        if leaving < self.n:
            return i + self.n, sign, 0.0, math.inf
        lower, upper = self.lcp.lower[i], self.lcp.upper[i]
        self.side[i] = 0
        return i, sign, lower if sign > 0 else upper, upper - lower

    def _ratio_test(self, rates: Vector, span: float, place: int) -> tuple[int | None, float]:
        """The position that blocks the entering variable, or None if its own bound does, and the step.

        `place` is the position of t, which wins any tie. It is -1 while t itself is entering.
        """
        speeds = np.abs(rates)
        fastest = speeds[speeds.argmax()]
        if not fastest < math.inf:
            return None, math.nan
        moving = (speeds > _PIVOT_TOLERANCE * fastest).nonzero()[0]
        room = np.where(rates < 0, self.values - self.low, self.high - self.values)[moving]
        speeds = speeds[moving]
        ratios = np.maximum(room, 0.0) / speeds
        reach = (ratios + self._slack / speeds).min(initial=math.inf)
        if span <= reach and (place < 0 or not span >= ratios.min(initial=math.inf) or reach == math.inf):
            return place if place < 0 else None, span
        tied = (ratios <= reach).nonzero()[0]
        if len(tied) > 1:
            if (moving[tied] == place).any():
                tied = tied[moving[tied] == place]
            else:
                # A pivot far smaller than its rivals is more likely rounding error than a tie.
                tied = tied[speeds[tied] >= 1e-6 * speeds[tied].max()]
                tied = tied[[(self.perturbation[moving[tied]] / -rates[moving[tied]]).argmin()]]
        position = int(moving[tied[0]])
        if span <= reach and position != place and self.perturbation[position] / rates[position] < 0:
            return None, span
        return position, float(ratios[tied[0]])

    def _exchange(self, position: int, entering: int, sign: float, value: float, rates: Vector) -> None:
        shift = self.perturbation[position] / -rates[position]
        self.perturbation += shift * rates
        self.variables[position], self.values[position] = entering, value
        self.perturbation[position] = sign * shift
        if entering < self.n:
            bounds = self.lcp.lower[entering], self.lcp.upper[entering]
        else:
            bounds = (0.0, math.inf) if sign > 0 or entering == 2 * self.n else (-math.inf, 0.0)
        self.low[position], self.high[position] = bounds
