"""Presolve: the smaller system that is left when easy variables are settled."""

from __future__ import annotations

from .._core.system import System
from .._core.user_system import UserSystem
from .._linalg.matrix import Matrix, Vector


class Restricted(System):
    """A system with some variables held at given values, and their rows dropped."""

    def __init__(self, inner: System, keep: Vector, values: Vector) -> None:
        equations = None if inner.equations is None else inner.equations[keep]
        super().__init__(inner.lower[keep], inner.upper[keep], equations, inner.linear)
        self._inner, self._keep, self._index, self._values = inner, keep, keep.nonzero()[0], values
        self._last: tuple[Matrix, Matrix] | None = None

    def _up(self, x: Vector) -> Vector:
        full = self._values.copy()
        full[self._index] = x
        return full

    def fun(self, x: Vector) -> Vector | None:
        f = self._inner.fun(self._up(x))
        return None if f is None else f.take(self._index)

    def jac(self, x: Vector) -> Matrix:
        matrix = self._inner.jac(self._up(x))
        if self._last is None or self._last[0] is not matrix:
            self._last = matrix, matrix.submatrix(self._keep)
        return self._last[1]

    def to_user(self, x: Vector) -> Vector:
        return self._inner.to_user(self._up(x))

    def from_user(self, x: Vector) -> Vector:
        return self._inner.from_user(x).take(self._index)


def reduced(user: UserSystem, x: Vector, f: Vector, thorough: bool) -> tuple[System, tuple[Vector, Vector]]:
    """The presolved system, and the point x with F in its variables. No variable of it is fixed."""
    keep = user.lower < user.upper
    if keep.all():
        return user, (x, f)
    return Restricted(user, keep, x), (x[keep], f[keep])
