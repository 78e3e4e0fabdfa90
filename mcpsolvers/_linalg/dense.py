"""Matrices held as full arrays, and their LU in blocks between which a solve can be interrupted."""

from __future__ import annotations

import math
import sys
from functools import cache
from typing import Any

import numpy as np

from .context import current_context, within_memory
from .matrix import DENSE_LIMIT, Entries, Matrix, Solve, Vector, finite, singular
from .threads import threads_for, with_blas_threads

# Up to this order one call of LAPACK takes well under a second.
_MAX_UNBLOCKED_ORDER = 2500
# From this order on, LU takes long enough to profit from threads on a busy machine too.
_MIN_THREADED_ORDER = 1400
# Rows of A'A that are formed between two interrupt checks.
_GRAM_BLOCK_ROWS = 512
# Wide enough for the BLAS to reach full speed.
_LU_BLOCK_SIZE = 512


class Dense(Matrix):
    def __init__(self, array: Vector) -> None:
        self.array = array
        self.n = len(array)

    def matvec(self, v: Vector) -> Vector:
        multiply = self.array.dot if self.n <= _MAX_UNBLOCKED_ORDER else with_blas_threads(self.array.dot)
        product: Vector = multiply(v)
        return product

    def rmatvec(self, v: Vector) -> Vector:
        multiply = v.dot if self.n <= _MAX_UNBLOCKED_ORDER else with_blas_threads(v.dot)
        product: Vector = multiply(self.array)
        return product

    def diagonal(self) -> Vector:
        return self.array.diagonal()

    def combine(self, da: Vector | float, db: Vector | None = None) -> Dense:
        array = self.array.copy() if db is None else np.multiply(db[:, None], self.array, order="C")
        array.ravel()[:: self.n + 1] += da
        return Dense(array)

    def scaled(self, rows: Vector, columns: Vector | None = None) -> Dense:
        array = rows[:, None] * self.array
        if columns is not None:
            array *= columns
        return Dense(array)

    def row_norms(self, order: float = math.inf) -> Vector:
        return _norms(self.array, order, axis=1)

    def column_norms(self, order: float = math.inf) -> Vector:
        return _norms(self.array, order, axis=0)

    def submatrix(self, keep: Vector) -> Dense:
        index = keep.nonzero()[0]
        return Dense(self.array.take(index, 0).take(index, 1))

    def with_rows_in(self, order: Vector) -> Dense:
        return Dense(self.array.take(order, 0))

    def bordered(self, column: Vector, row: Vector, corner: float) -> Dense:
        array = np.empty((self.n + 1, self.n + 1))
        array[:-1, :-1], array[:-1, -1], array[-1, :-1], array[-1, -1] = self.array, column, row, corner
        return Dense(array)

    def solve(self, rhs: Vector) -> Vector | None:
        x: Vector
        if self.n >= _MIN_THREADED_ORDER:
            return self.factor()(rhs)
        if self.n and "scipy.linalg" in sys.modules:
            # The same routine as NumPy's, whose checks take longer than a small solve.
            _, _, x, info = _lapack().dgesv(self.array, rhs)
            return x if not info and finite(x) else None
        try:
            x = np.linalg.solve(self.array, rhs)
        except np.linalg.LinAlgError:
            return None
        return x if finite(x) else None

    def factor(self) -> Solve:
        # NumPy keeps no factors, but on a small matrix factoring again is cheaper than importing SciPy.
        if not self.n or (self.n <= DENSE_LIMIT // 2 and "scipy.linalg" not in sys.modules):
            return self.solve
        # The transpose needs no reordering, but a small matrix is to round alike on both routes.
        transposed = self.n > DENSE_LIMIT // 2
        if self.n > _MAX_UNBLOCKED_ORDER:
            found = within_memory(lambda: blocked_lu(self.array.T))
        elif self.n >= _MIN_THREADED_ORDER:
            found = with_blas_threads(_lapack().dgetrf)(self.array.T)
        else:
            found = _lapack().dgetrf(self.array.T if transposed else self.array)
        if found is None or found[2]:
            return singular
        factors, pivots, _ = found

        def solve(rhs: Vector) -> Vector | None:
            x: Vector = _lapack().dgetrs(factors, pivots, rhs, transposed)[0]
            return x if finite(x) else None

        return solve

    def least_squares(self, rhs: Vector, damping: float) -> Vector | None:
        array, n = self.array, self.n
        if damping > 1e-11 * np.vdot(array, array):
            return Dense(_gram(array)).combine(damping).solve(rhs.dot(array))
        # The normal equations would lose so small a damping in rounding.
        augmented = np.zeros((2 * n, 2 * n))
        augmented[:n, n:], augmented[n:, :n] = array, array.T
        shift = np.repeat([1.0, -1.0], n) * math.sqrt(damping)
        x = Dense(augmented).combine(shift).solve(np.concatenate([rhs, np.zeros(n)]))
        return None if x is None else x[n:]

    def export(self) -> Vector:
        return self.array

    def transposed(self) -> Dense:
        return Dense(self.array.T)

    def entries(self) -> Entries:
        rows, columns = self.array.nonzero()
        return Entries(rows, columns, self.array[rows, columns])

    def stored(self) -> Vector:
        return self.array.ravel()

    def short_lines(self) -> int:
        present = self.array != 0
        np.fill_diagonal(present, True)
        return int(np.count_nonzero(np.minimum(present.sum(0), present.sum(1)) <= 2))


@cache
def _lapack() -> Any:
    from scipy.linalg import lapack

    return lapack


def _gram(array: Vector) -> Vector:
    """A'A, in pieces if it takes long."""
    if len(array) <= _MAX_UNBLOCKED_ORDER:
        with threads_for(len(array) ** 3):
            return np.asarray(array.T.dot(array))
    product = np.empty(array.shape)
    for first in range(0, len(array), _GRAM_BLOCK_ROWS):
        current_context().check_interrupt("multiplying")
        rows = slice(first, first + _GRAM_BLOCK_ROWS)
        product[rows] = with_blas_threads(np.matmul)(array[:, rows].T, array)
    return product


def _norms(array: Vector, order: float, axis: int) -> Vector:
    if order == 2:
        return np.asarray(np.sqrt(np.add.reduce(array * array, axis)))
    operation = np.add if order == 1 else np.maximum
    return np.asarray(operation.reduce(np.abs(array), axis, initial=0.0))


def blocked_lu(array: Vector) -> tuple[Vector, Vector, int]:
    """What `dgetrf` returns: the factors, the row exchanges, and a code that is zero unless singular."""
    from scipy.linalg.blas import dgemm, dtrsm
    from scipy.linalg.lapack import dgetrf, dlaswp

    factors, n, context = np.array(array, order="F"), len(array), current_context()
    pivots = np.arange(n, dtype=np.intc)
    for first in range(0, n, _LU_BLOCK_SIZE):
        last = min(first + _LU_BLOCK_SIZE, n)
        panel, exchanges, info = dgetrf(factors[first:, first:last])
        if info:
            return factors, pivots, info
        pivots[first:last] = first + exchanges
        factors = dlaswp(factors, pivots, k1=first, k2=last - 1, overwrite_a=True)
        factors[first:, first:last] = panel
        triangle, below = np.asfortranarray(panel[:_LU_BLOCK_SIZE]), np.asfortranarray(panel[_LU_BLOCK_SIZE:])
        for start in range(last, n, _LU_BLOCK_SIZE):
            context.check_interrupt("factoring")
            columns = factors[:, start : start + _LU_BLOCK_SIZE]
            columns[first:last] = dtrsm(1.0, triangle, columns[first:last], lower=True, diag=True)
            columns[last:] -= with_blas_threads(dgemm)(1.0, below, columns[first:last])
    return factors, pivots, 0
