"""The exact penalty W_c of de André and Silva (2009), definition (6), on a box.

With a = x - l, b = u - x and D = a^2 + b^2 + zeta^2 a^2 b^2, the multiplier estimates (4) of the two
bounds are b^2 F / D and -a^2 F / D, and

    W_c = F + min(0, c a - b^2 F / D) + max(0, -c b - a^2 F / D).

A missing bound is the limit of a distant one, which gives the paper's (13). Every solution is a root of W_c
for every c > 0. Other roots lie outside the box, and the test function (11) tells when to raise c.
"""

from __future__ import annotations

import numpy as np

from .._core.system import System
from .._linalg.matrix import Matrix, Vector

# A bound this far away is as good as none, and the fourth power of the distance is finite.
_FAR = 1e50


class ExactPenalty:
    def __init__(self, system: System, c: float, zeta: float) -> None:
        self.c, self._zeta_squared = c, zeta * zeta
        self._lower, self._upper = system.lower, system.upper
        self._fixed = system.lower == system.upper

    def _shares(self, x: Vector) -> tuple[Vector, Vector, Vector, Vector, Vector]:
        """a, b, the shares b^2 / D and a^2 / D of F that the bounds carry, and the rest."""
        a, b = np.minimum(x - self._lower, _FAR), np.minimum(self._upper - x, _FAR)
        # The two gradients of a fixed variable are dependent, so it counts as one equality.
        b[self._fixed] = _FAR
        a_squared, b_squared = a * a, b * b
        cross = self._zeta_squared * a_squared * b_squared
        total = a_squared + b_squared + cross
        return a, b, b_squared / total, a_squared / total, cross / total

    def _pieces(self, a: Vector, b: Vector, on_lower: Vector, on_upper: Vector) -> tuple[Vector, Vector]:
        """Where the term of each bound is switched on, given the multiplier estimates."""
        low = ((self.c * a < on_lower) & (a < _FAR)) | self._fixed
        return low, (self.c * b < on_upper) & (b < _FAR)

    def value(self, x: Vector, f: Vector) -> Vector:
        a, b, lower_share, upper_share, rest = self._shares(x)
        low, high = self._pieces(a, b, lower_share * f, -upper_share * f)
        # Adding up the shares that remain avoids subtracting a large F from itself.
        weight = rest + lower_share * ~low + upper_share * ~high
        return np.asarray(weight * f + self.c * (a * low - b * high))

    def diagonals(self, x: Vector, f: Vector, jac: Matrix) -> tuple[Vector, Vector]:
        """da and db such that diag(da) + diag(db) J is in the B-subdifferential of W_c."""
        a, b, lower_share, upper_share, rest = self._shares(x)
        low, high = self._pieces(a, b, lower_share * f, -upper_share * f)
        # The slopes of the shares follow from their reciprocals, such as 1 + (a / b)^2 + zeta^2 a^2.
        cross = a * b * (a + b) * ((lower_share + upper_share) / (a * a + b * b)) ** 2
        lower_slope = -2 * (cross + self._zeta_squared * a * lower_share**2)
        upper_slope = 2 * (cross + self._zeta_squared * b * upper_share**2)
        da = low * (self.c - lower_slope * f) + high * (self.c - upper_slope * f)
        return da, rest + lower_share * ~low + upper_share * ~high

    def test(self, x: Vector, f: Vector, gamma: float) -> float:
        """The test function (11). It is positive where a root of W_c might be no solution."""
        a, b, lower_share, upper_share, _ = self._shares(x)
        below = np.where(self._fixed, a, np.minimum(a, lower_share * f / self.c))
        above = np.minimum(b, -upper_share * f / self.c)
        value = self.value(x, f)
        return float((below.dot(below) + above.dot(above)) / self.c**gamma - value.dot(value))
