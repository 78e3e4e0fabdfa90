"""The exact penalty W_c of de André and Silva (2009), definition (6), on a box.

With a = x - l, b = u - x and D = a^2 + b^2 + zeta^2 a^2 b^2, the multiplier estimates (4) of the two
bounds are b^2 F / D and -a^2 F / D, and

    W_c = F + min(0, c a - b^2 F / D) + max(0, -c b - a^2 F / D).

A missing bound is the limit of a distant one, which gives the paper's (13). Every solution is a root of W_c
for every c > 0. Other roots lie outside the box, and the test function (11) tells when to raise c.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Matrix, Vector
from .._model.system import System

# A bound this far away is as good as none, and the fourth power of the distance is finite.
_FAR_BOUND = 1e50


class _Shares(NamedTuple):
    """a and b, the shares b^2 / D and a^2 / D of F that the two multipliers take, and the rest of it."""

    a: Vector
    b: Vector
    lower: Vector
    upper: Vector
    rest: Vector


class ExactPenalty:
    """W_c for a parameter `c` that may be changed between calls."""

    def __init__(self, system: System, c: float, zeta: float) -> None:
        self.c, self._zeta_squared = c, zeta * zeta
        self._lower, self._upper = system.lower, system.upper
        self._fixed = system.lower == system.upper

    def _shares(self, x: Vector) -> _Shares:
        a, b = np.minimum(x - self._lower, _FAR_BOUND), np.minimum(self._upper - x, _FAR_BOUND)
        # The two bounds of a fixed variable have dependent gradients, so they count as one equality.
        b[self._fixed] = _FAR_BOUND
        a_squared, b_squared = a * a, b * b
        cross = self._zeta_squared * a_squared * b_squared
        total = a_squared + b_squared + cross
        return _Shares(a, b, b_squared / total, a_squared / total, cross / total)

    def _pieces(self, shares: _Shares, f: Vector, c: float) -> tuple[Vector, Vector, Vector]:
        """Where each bound's term is on, and the weight that F keeps. At a tie the term is off."""
        low = ((c * shares.a < shares.lower * f) & (shares.a < _FAR_BOUND)) | self._fixed
        high = (c * shares.b < -shares.upper * f) & (shares.b < _FAR_BOUND)
        # Adding up the shares that remain avoids subtracting a large F from itself.
        return low, high, shares.rest + shares.lower * ~low + shares.upper * ~high

    def _value(self, shares: _Shares, f: Vector, c: float) -> Vector:
        low, high, weight = self._pieces(shares, f, c)
        return np.asarray(weight * f + c * (shares.a * low - shares.b * high))

    def value(self, x: Vector, f: Vector) -> Vector:
        return self._value(self._shares(x), f, self.c)

    def diagonals(self, x: Vector, f: Vector, jac: Matrix) -> tuple[Vector, Vector]:
        """da and db such that diag(da) + diag(db) J is the derivative of the piece of W_c in force."""
        a, b, lower, upper, _ = shares = self._shares(x)
        low, high, weight = self._pieces(shares, f, self.c)
        # Differentiate the reciprocal of a share, such as 1 + (a / b)^2 + zeta^2 a^2.
        cross = a * b * (a + b) * ((lower + upper) / (a * a + b * b)) ** 2
        lower_slope = -2 * (cross + self._zeta_squared * a * lower**2)
        upper_slope = 2 * (cross + self._zeta_squared * b * upper**2)
        return low * (self.c - lower_slope * f) + high * (self.c - upper_slope * f), weight

    def test(self, x: Vector, f: Vector, gamma: float) -> Callable[[float], float]:
        """The test function (11) at x, as a function of c. Where it is positive, c may be too small."""
        shares = self._shares(x)

        def at(c: float) -> float:
            below = np.where(self._fixed, shares.a, np.minimum(shares.a, shares.lower * f / c))
            above, value = np.minimum(shares.b, -shares.upper * f / c), self._value(shares, f, c)
            return float((below.dot(below) + above.dot(above)) / np.float64(c) ** gamma - value.dot(value))

        return at
