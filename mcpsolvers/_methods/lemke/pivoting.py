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

from ..._core.status import Status
from ..._linalg.matrix import Vector, largest
from .basis import basis_of

# Relative to the largest entry of its column. A smaller pivot may be rounding.
_PIVOT_TOLERANCE = 1e-10
# Ratios that differ by less, relative to the first t, are tied.
_TIE_TOLERANCE = 1e-11
# Columns this much smaller than earlier ones mean that the updates hold a worse basis's rounding errors.
_REFACTOR_DECAY = 1e-6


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
    """How a path ended. `z` is the solution, if it reached one."""

    status: Status
    z: Vector | None = None
    pivots: int = 0


class _Entering(NamedTuple):
    """A variable, its direction, its present value and how far it can move."""

    variable: int
    sign: float
    value: float
    span: float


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
        self._slack = self._speed = self._peak = 0.0
        # The position of t, once it is basic.
        self._place = -1

    def _bound_values(self) -> Vector:
        return np.where(self.side > 0, self.lcp.lower, np.where(self.side < 0, self.lcp.upper, 0.0))

    def basic_solution(self) -> Vector:
        """The values of the basic variables when the others are on their bounds."""
        return self.basis.solve(-self.lcp.q - self.lcp.matrix @ self._bound_values())

    def _spread(self, basic: Vector, z: Vector, entering: int, value: float) -> Vector:
        """z, with the entries of the basic variables and of the entering one filled in."""
        among = self.variables < self.n
        z[self.variables[among]] = basic[among]
        if entering < self.n:
            z[entering] = value
        return z

    def _point(self) -> Vector:
        return self._spread(self.values, self._bound_values(), self.n, 0.0)

    def follow(
        self,
        values: Vector,
        perturbation: Vector,
        limit: int,
        check_time: Callable[[], None],
        backwards: bool,
    ) -> Ending:
        """Follow the path on which the basic variables have these values, which respect their bounds.

        `perturbation` is positive. At first t falls, unless the path is followed `backwards`.
        """
        self.values = values.copy()
        r = self.lcp.matrix @ self._point() + self.lcp.q - np.where(self.side == 0, 0.0, values)
        if not (height := largest(r)):
            return Ending(Status.SOLVED, self._point())
        self.basis.extra, self._slack = r / -height, _TIE_TOLERANCE * height
        self.perturbation = np.where(values - self.low <= self.high - values, perturbation, -perturbation)
        entering = _Entering(2 * self.n, *((1.0, height, math.inf) if backwards else (-1.0, height, height)))
        seen = set[int]()
        for pivots in range(1, limit + 1):
            coordinates = self.basis.solve(self.basis.column(entering.variable))
            rates = coordinates * -entering.sign
            position, length = self._ratio_test(rates, entering.span)
            if not length < math.inf:
                return Ending(Status.RAY if length > 0 else Status.SINGULAR, None, pivots)
            self.values += length * rates
            value = entering.value + entering.sign * length
            if position == self._place or (self._place >= 0 and self.values[self._place] <= self._slack):
                z = self._spread(self.values, self._bound_values(), entering.variable, value)
                return Ending(Status.SOLVED, z, pivots)
            leaving = self._exchange(position, entering._replace(value=value), rates, coordinates)
            if self.basis.updates == self.basis.capacity or self._speed < _REFACTOR_DECAY * self._peak:
                check_time()
                if not self.basis.factor(self.variables):
                    return Ending(Status.SINGULAR, None, pivots)
                self.values, self._peak = self.basic_solution(), 0.0
            if (state := hash((self.side.tobytes(), leaving))) in seen:
                return Ending(Status.STALLED, None, pivots)
            seen.add(state)
            entering = self._partner(leaving)
        return Ending(Status.ITERATION_LIMIT, None, limit)

    def _partner(self, leaving: int) -> _Entering:
        i = leaving % self.n
        sign = float(self.side[i])
        if leaving < self.n:
            return _Entering(i + self.n, sign, 0.0, math.inf)
        lower, upper = self.lcp.lower[i], self.lcp.upper[i]
        self.side[i] = 0
        return _Entering(i, sign, lower if sign > 0 else upper, upper - lower)

    def _ratio_test(self, rates: Vector, span: float) -> tuple[int | None, float]:
        """The position that blocks the entering variable, or None if its own bound does, and the step.

        t wins any tie. The step is infinite on a ray, and NaN after an overflow.
        """
        place, speeds = self._place, np.abs(rates)
        self._speed = speeds[speeds.argmax()]
        if not self._speed < math.inf:
            return None, math.nan
        self._peak = max(self._peak, self._speed)
        moving = (speeds > _PIVOT_TOLERANCE * self._speed).nonzero()[0]
        room = np.where(rates < 0, self.values - self.low, self.high - self.values)[moving]
        speeds = speeds[moving]
        ratios = np.maximum(room, 0.0) / speeds
        reach = (ratios + self._slack / speeds).min(initial=math.inf)
        tied = (ratios <= min(reach, span)).nonzero()[0]
        if place < 0 and span <= reach and span < math.inf:
            return place, span
        if not len(tied) or reach == math.inf:
            return None, span
        if len(tied) > 1 and (moving[tied] == place).any():
            tied = tied[moving[tied] == place]
        elif len(tied) > 1:
            # A pivot far smaller than its rivals is more likely rounding error than a tie.
            tied = tied[speeds[tied] >= 1e-6 * speeds[tied].max()]
            tied = tied[[(self.perturbation[moving[tied]] / -rates[moving[tied]]).argmin()]]
        position = int(moving[tied[0]])
        if span <= reach and position != place and self.perturbation[position] / rates[position] < 0:
            return None, span
        return position, float(ratios[tied[0]])

    def _exchange(self, position: int | None, entering: _Entering, rates: Vector, coordinates: Vector) -> int:
        """Put the entering variable at this position, or on its other bound. Returns the one that stopped."""
        n, (variable, sign, value, _) = self.n, entering
        if position is None:
            self.side[variable] = -sign
            return variable
        leaving = int(self.variables[position])
        if leaving < n:
            self.side[leaving] = 1 if rates[position] < 0 else -1
        self.basis.replace(position, coordinates)
        shift = self.perturbation[position] / -rates[position]
        self.perturbation += shift * rates
        self.variables[position], self.values[position], self.perturbation[position] = (
            variable,
            value,
            sign * shift,
        )
        if variable == 2 * n:
            self._place = position
        if variable < n:
            bounds = self.lcp.lower[variable], self.lcp.upper[variable]
        else:
            bounds = (0.0, math.inf) if sign > 0 or variable == 2 * n else (-math.inf, 0.0)
        self.low[position], self.high[position] = bounds
        return leaving


class Pivoter:
    """What the paths of one solve share: random numbers, limits and the count of pivots."""

    def __init__(self, seed: int, limit: int | None, check_time: Callable[[], None]) -> None:
        self.random = np.random.default_rng(seed)
        self.pivots = 0
        self._limit, self._check_time = limit, check_time

    def limit(self, n: int) -> int:
        return self._limit or 1000 + 10 * n

    def _follow(self, path: Path, values: Vector, backwards: bool = False) -> Ending:
        self._check_time()
        limit = self.limit(path.n)
        ending = path.follow(values, self.random.uniform(1, 2, path.n), limit, self._check_time, backwards)
        self.pivots += ending.pivots
        return ending

    def from_current(self, lcp: Lcp) -> Ending:
        """From z = 0, with the variables that are strictly between their bounds as the basis."""
        side = np.where(lcp.lower == 0, 1, np.where(lcp.upper == 0, -1, 0))
        path = Path(lcp, side)
        if not path.regular:
            return Ending(Status.SINGULAR)
        # A w of the wrong sign is mirrored, by unequal factors so that they do not all block at once.
        mirrored = -lcp.q * self.random.uniform(0.5, 1.5, path.n)
        return self._follow(path, np.where(side == 0, 0.0, np.where(side * lcp.q < 0, mirrored, lcp.q)))

    def from_ray(self, lcp: Lcp, varied: bool = False) -> Ending:
        """Lemke's start: every variable on its nearest bound, and a covering vector of ones or a random one.

        Free variables are basic throughout. If their columns are dependent, they are split instead.
        """
        free = np.isinf(lcp.lower) & np.isinf(lcp.upper)
        side = np.where(free, 0, np.where(-lcp.lower <= lcp.upper, 1, -1))
        path = Path(lcp, side)
        if not path.regular:
            return self._from_split(lcp, free, varied) if free.any() else Ending(Status.SINGULAR)
        cover = 10 ** self.random.uniform(-1, 1, path.n) if varied else np.ones(path.n)
        values, side = path.basic_solution(), side * (lcp.lower < lcp.upper)
        height = max(0.0, float((-side * values / cover).max()))
        return self._follow(path, values + 2 * height * side * cover)

    def from_centre(self, lcp: Lcp, varied: bool = False) -> Ending:
        """A ray start at z = 0 itself, which needs no regular basis and favours a solution near it."""
        return self._from_split(lcp, (lcp.lower < 0) & (lcp.upper > 0), varied)

    def _from_split(self, lcp: Lcp, split: Vector, varied: bool) -> Ending:
        """Write each marked z as a difference of two variables that start at 0, paired with F and -F."""
        n, twins = len(split), split.nonzero()[0]
        index = np.concatenate([np.arange(n), twins])
        signs = np.where(np.arange(len(index)) < n, 1.0, -1.0)
        matrix = lcp.matrix[index][:, index] * signs * signs[:, None]
        doubled = Lcp(
            matrix if isinstance(matrix, np.ndarray) else matrix.tocsc(),
            lcp.q[index] * signs,
            np.concatenate([np.where(split, 0.0, lcp.lower), np.zeros(len(twins))]),
            np.concatenate([lcp.upper, -lcp.lower[twins]]),
        )
        ending = self.from_ray(doubled, varied)
        return ending if ending.z is None else ending._replace(z=np.bincount(index, signs * ending.z))

    def from_random(self, lcp: Lcp) -> Ending:
        """From a random basis, and in the other direction if that fails: for a matrix with no structure."""
        n, free = len(lcp.q), np.isinf(lcp.lower) & np.isinf(lcp.upper)
        side = np.where(free | (self.random.random(n) < 0.5), 0, np.where(-lcp.lower <= lcp.upper, 1, -1))
        ending = Ending(Status.SINGULAR)
        for backwards in (False, True):
            if ending.status == Status.SOLVED or not (path := Path(lcp, side)).regular:
                break
            values = path.basic_solution()
            mirrored = 2 * np.clip(values, path.low, path.high) - values
            ending = self._follow(path, np.clip(mirrored, path.low, path.high), backwards)
        return ending

    def from_pair(self, lcp: Lcp) -> Ending:
        """The start of Lemke and Howson for a bimatrix game, on which every covering vector meets a ray.

        From the lower bounds, a random z_k rises until the rows that it raises hold, the last being j. Then
        z_j rises until all rows hold. The only residual is in row k.
        """
        if not np.isfinite(lcp.lower).all() or np.isfinite(lcp.upper).any():
            return Ending(Status.SINGULAR)
        z, side = lcp.lower.copy(), np.ones(len(lcp.q), dtype=int)
        f, k = lcp.matrix @ z + lcp.q, int(self.random.integers(len(z)))
        for overshoot in (1.0, 2.0):
            column = lcp.matrix @ np.eye(1, len(z), k)[0]
            needed = np.where(column > 0, -f / column, 0.0)
            j = int(needed.argmax())
            rise = overshoot * needed[j]
            z[k], side[k], f, k = z[k] + rise, 0, f + rise * column, j
        if f.min() < -1e-9 * largest(f) or not (path := Path(lcp, side)).regular:
            return Ending(Status.SINGULAR)
        return self._follow(path, np.where(side == 0, z, np.maximum(f, 0.0)))
