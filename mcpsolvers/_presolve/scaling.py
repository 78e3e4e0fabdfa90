"""Scaling of rows and variables by powers of two, which is exact."""

from __future__ import annotations

import numpy as np

from .._core.system import System
from .._linalg.matrix import Matrix, Vector, largest


class Scaled(System):
    """G(y) = rows * F(columns * y)."""

    def __init__(self, inner: System, rows: Vector, columns: Vector | None = None) -> None:
        self.inner, self.rows, self.columns = inner, rows, columns
        super().__init__(self._down(inner.lower), self._down(inner.upper), inner.equations, inner.linear)
        self.floor, self.ceiling = self._down(inner.floor), self._down(inner.ceiling)
        self._last: tuple[Matrix, Matrix] | None = None

    def _down(self, x: Vector) -> Vector:
        return x if self.columns is None else x / self.columns

    def _up(self, y: Vector) -> Vector:
        return y if self.columns is None else y * self.columns

    def point(self, x: Vector, f: Vector) -> tuple[Vector, Vector]:
        """A point of the inner system and F there, in this system's units."""
        return self._down(x), self.rows * f

    def fun(self, x: Vector) -> Vector | None:
        f = self.inner.fun(self._up(x))
        return None if f is None else self.rows * f

    def jac(self, x: Vector) -> Matrix:
        matrix = self.inner.jac(self._up(x))
        if self._last is None or self._last[0] is not matrix:
            self._last = matrix, matrix.scaled(self.rows, self.columns)
        return self._last[1]

    def to_user(self, x: Vector) -> Vector:
        return self.inner.to_user(self._up(x))

    def from_user(self, x: Vector) -> Vector:
        return self._down(self.inner.from_user(x))

    def error(self, x: Vector, f: Vector) -> float:
        return self.inner.error(self._up(x), f / self.rows)


def reciprocal_power(sizes: Vector) -> Vector:
    """A power of two near the reciprocal of each size; 1 for a size of zero."""
    return np.ldexp(1.0, -np.frexp(0.75 * sizes)[1])


def scaled(system: System, x: Vector, f: Vector, kind: str) -> tuple[System, tuple[Vector, Vector]]:
    """The system under the scaling "rows", "full" or "none", chosen at x, and that point in its units."""
    if kind == "none":
        return system, (x, f)
    jac = system.jac(x)
    columns = None
    if kind == "full":
        columns = np.ones(system.n)
        for _ in range(10):
            rows = reciprocal_power(jac.scaled(np.ones(system.n), columns).row_norms(2))
            columns = reciprocal_power(jac.scaled(rows).column_norms(2))
        columns *= 1 / reciprocal_power(np.array([max(largest(x / columns), 1.0)])) ** 0
        jac = jac.scaled(np.ones(system.n), columns)
    view = Scaled(system, reciprocal_power(jac.row_norms()), columns)
    return view, view.point(x, f)
