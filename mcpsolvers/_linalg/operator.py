"""Matrices known only through their products."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .matrix import Matrix, Solve, Vector, largest

Product = Callable[[Vector], Vector]

# Norms and the diagonal are estimated from so many products, which is enough for scaling.
_RANDOM_VECTORS = 8


class Operator(Matrix):
    has_entries = False

    def __init__(self, n: int, forward: Product, backward: Product) -> None:
        self.n = n
        self._forward = forward
        self._backward = backward

    def matvec(self, v: Vector) -> Vector:
        return self._forward(v)

    def rmatvec(self, v: Vector) -> Vector:
        return self._backward(v)

    def _probes(self) -> Vector:
        return np.random.default_rng(0).choice([-1.0, 1.0], (_RANDOM_VECTORS, self.n))

    def diagonal(self) -> Vector:
        return np.asarray(sum(z * self._forward(z) for z in self._probes()) / _RANDOM_VECTORS)

    def row_norms(self, order: float = math.inf) -> Vector:
        return np.asarray(np.sqrt(sum(self._forward(z) ** 2 for z in self._probes()) / _RANDOM_VECTORS))

    def column_norms(self, order: float = math.inf) -> Vector:
        return self.transposed().row_norms(order)

    def transposed(self) -> Operator:
        return Operator(self.n, self._backward, self._forward)

    def absolute_product(self, v: Vector) -> Vector:
        return self.row_norms() * largest(v)

    def combine(self, da: Vector | float, db: Vector | None = None) -> Operator:
        weight = 1.0 if db is None else db
        return Operator(
            self.n,
            lambda v: da * v + weight * self._forward(v),
            lambda v: da * v + self._backward(weight * v),
        )

    def scaled(self, rows: Vector, columns: Vector | None = None) -> Operator:
        weight = 1.0 if columns is None else columns
        return Operator(
            self.n, lambda v: rows * self._forward(weight * v), lambda v: weight * self._backward(rows * v)
        )

    def submatrix(self, keep: Vector) -> Operator:
        index = keep.nonzero()[0]

        def restricted(product: Product) -> Product:
            def apply(v: Vector) -> Vector:
                padded = np.zeros(self.n)
                padded[index] = v
                return product(padded).take(index)

            return apply

        return Operator(len(index), restricted(self._forward), restricted(self._backward))

    def with_rows_in(self, order: Vector) -> Operator:
        inverse = order.argsort()
        return Operator(
            self.n, lambda v: self._forward(v).take(order), lambda v: self._backward(v.take(inverse))
        )

    def bordered(self, column: Vector, row: Vector, corner: float) -> Operator:
        def extended(product: Product, right: Vector, below: Vector) -> Product:
            return lambda v: np.append(product(v[:-1]) + v[-1] * right, below @ v[:-1] + corner * v[-1])

        return Operator(
            self.n + 1, extended(self._forward, column, row), extended(self._backward, row, column)
        )

    def factor(self) -> Solve:
        from .iterative import krylov_solve

        def solve(rhs: Vector) -> Vector | None:
            if rhs.ndim == 1:
                return krylov_solve(self, rhs, "gmres", 1e-10)
            columns = [krylov_solve(self, column, "gmres", 1e-10) for column in rhs.T]
            return None if any(column is None for column in columns) else np.array(columns).T

        return solve

    def factor_entries(self) -> float:
        return math.inf

    def least_squares(self, rhs: Vector, damping: float) -> Vector | None:
        from .iterative import lsqr_solve

        return lsqr_solve(self.as_operator(), rhs, damping=damping)

    def export(self) -> Any:
        return self.as_operator()
