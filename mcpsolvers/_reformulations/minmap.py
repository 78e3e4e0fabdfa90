"""The minimum map H(x) = mid(x - l, x - u, F(x)), which is the natural residual."""

from __future__ import annotations

import numpy as np

from .._linalg.matrix import Matrix, Vector
from .._model.system import System


class MinMap:
    def __init__(self, system: System, nearer: np.ufunc = np.less_equal) -> None:
        """`nearer` compares a gap with F. By default a tie gives a unit row (Billups, (11))."""
        self._system, self._nearer = system, nearer

    def value(self, x: Vector, f: Vector) -> Vector:
        return self._system.residual(x, f)

    def diagonals(self, x: Vector, f: Vector, jac: Matrix) -> tuple[Vector, Vector]:
        """da and db of the Newton matrix diag(da) + diag(db) J."""
        lower, upper = self._system.lower, self._system.upper
        unit = 1.0 * (self._nearer(x - lower, f) | self._nearer(f, x - upper) | (lower == upper))
        return unit, 1.0 - unit
