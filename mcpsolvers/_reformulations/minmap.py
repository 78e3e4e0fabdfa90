"""The minimum map H(x) = mid(x - l, x - u, F(x)), which is the natural residual."""

from __future__ import annotations

from .._core.system import System
from .._linalg.matrix import Matrix, Vector


class MinMap:
    def __init__(self, system: System) -> None:
        self._system = system

    def value(self, x: Vector, f: Vector) -> Vector:
        return self._system.residual(x, f)

    def diagonals(self, x: Vector, f: Vector, jac: Matrix) -> tuple[Vector, Vector]:
        """da and db of the Newton matrix diag(da) + diag(db) J. A tie gives a unit row (Billups, (11))."""
        unit = ((x - self._system.lower <= f) | (x - self._system.upper >= f)).astype(float)
        return unit, 1.0 - unit
