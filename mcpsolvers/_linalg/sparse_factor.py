"""The choice of a direct solver for a sparse matrix.

A narrow band goes to LAPACK, and so does a matrix that is tiny or whose factors have proved nearly full. The
rest goes to SuperLU in an order found once for the pattern: first with pivots on the diagonal, which keeps
the fill that the order promises, and with partial pivoting if iterative refinement cannot repair that.

SuperLU can corrupt memory if it runs out of pivot rows. It therefore always gets a slightly and irregularly
shifted diagonal; refinement takes the shift out again, and a residual that stays large means singular.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from .matrix import Factor, Matrix, Vector, finite, largest, singular
from .ordering import COLUMN_DEGREE, MINIMUM_DEGREE, Analysis, Band, analysis_of
from .pattern import Pattern


class Sparse(Protocol):
    """What a factorization needs of a sparse matrix."""

    n: int
    pattern: Pattern
    data: Vector

    def matvec(self, v: Vector) -> Vector: ...
    def row_norms(self, order: float = ...) -> Vector: ...
    def dense(self) -> Matrix: ...


class Pivoting(NamedTuple):
    """A way to run SuperLU, and the largest relative residual with which its answer counts."""

    order: str
    threshold: float
    shift: float
    residual: float


# With no threshold at all, a chain of small pivots can overflow, and SuperLU can then crash.
_STATIC = Pivoting(MINIMUM_DEGREE, 1e-14, 1e-9, 1e-9)
# On a small matrix the fill from a few row exchanges costs less than refinement.
_RELAXED = Pivoting(MINIMUM_DEGREE, 1e-3, 1e-14, 1e-3)
_PARTIAL = Pivoting(COLUMN_DEGREE, 0.1, 1e-14, 1e-3)
_TINY = 160
_SMALL = 600
_FULL = 0.3
_REFINED = 1e-11
# A long row that became a pivot row early would fill every row below it, so it enters this much smaller.
_CROWDED_WEIGHT = 2.0**-20


def factorize(matrix: Sparse) -> Factor:
    if not finite(matrix.data):
        return singular
    analysis = analysis_of(matrix.pattern)
    if analysis.band is not None:
        return _banded(matrix, analysis.band)
    if matrix.n <= _TINY or (analysis.entries or 0) > _FULL * matrix.n**2:
        return matrix.dense().factor()
    # Pivots on the diagonal suit a quasi-definite matrix at any size, and row exchanges would fill it.
    if matrix.n <= _SMALL and not matrix.pattern.quasi_definite:
        return _SuperLU(matrix, analysis, _RELAXED).solve
    if len(analysis.static_failures) >= 2:
        return _SuperLU(matrix, analysis, _PARTIAL).solve
    return _StaticFirst(matrix, analysis).solve


def _banded(matrix: Sparse, band: Band) -> Factor:
    # Partial pivoting compares rows, so they get a common scale.
    scale = 1 / np.maximum(matrix.row_norms(1), 1e-300)
    storage = np.zeros(matrix.n * band.height)
    storage[band.positions] = matrix.data * scale.take(matrix.pattern.rows)
    factors, pivots, info = dgbtrf(storage.reshape(matrix.n, -1).T, band.below, band.above, overwrite_ab=True)
    if info:
        return singular

    def solve(rhs: Vector) -> Vector | None:
        b = (rhs.T * scale).T
        x: Vector = dgbtrs(factors, band.below, band.above, _taken(b, band.order), pivots, overwrite_b=True)[
            0
        ]
        return _taken(x, band.place) if finite(x) else None

    return solve


def _taken(values: Vector, index: Vector | None) -> Vector:
    return values if index is None else values.take(index, 0)


class _SuperLU:
    """Factors of the matrix with scaled rows and a shifted diagonal, and refinement towards the true one."""

    def __init__(self, matrix: Sparse, analysis: Analysis, pivoting: Pivoting) -> None:
        n, self._matrix, self._tolerance = matrix.n, matrix, pivoting.residual
        self._factors = None
        norms = matrix.row_norms()
        if np.count_nonzero(norms > 1e-300) < n:
            return
        layout = self._layout = analysis.permuted(pivoting.order)
        self._scale = 1 / norms
        scale = self._scale.take(layout.order)
        data = matrix.data.take(layout.entries) * scale.take(layout.indices)
        sizes = np.maximum.reduceat(np.abs(data), layout.indptr[:-1])
        if np.count_nonzero(sizes > 1e-280) < n:
            return
        diagonal = data.take(layout.diagonal)
        # A diagonal entry that can serve as a pivot needs only the least shift.
        shift = np.where(np.abs(diagonal) < pivoting.shift * sizes, pivoting.shift, _PARTIAL.shift)
        data[layout.diagonal] = diagonal + np.copysign(shift * sizes * layout.jitter, diagonal + 0.0)
        self._weights = None
        if analysis.has_crowded:
            self._weights = np.where(analysis.crowded.take(layout.order), _CROWDED_WEIGHT, 1.0)
            data *= self._weights.take(layout.indices)
        array = csc_array((data, layout.indices.copy(), layout.indptr.copy()), shape=(n, n))
        array.eliminate_zeros()
        array.has_canonical_format = True
        heavy = (analysis.entries or 0) > 150 * n
        try:
            self._factors = splu(
                array,
                permc_spec="NATURAL",
                diag_pivot_thresh=pivoting.threshold,
                relax=1,
                panel_size=8 if heavy else 1,
            )
        except RuntimeError:
            return
        analysis.entries = self._factors.nnz

    def solve(self, rhs: Vector) -> Vector | None:
        if self._factors is None:
            return None
        if rhs.ndim == 2:
            columns = [self.solve(column) for column in rhs.T]
            return None if any(x is None for x in columns) else np.array(columns).reshape(rhs.T.shape).T
        layout, residual = self._layout, rhs * self._scale
        size = error = largest(residual)
        x = np.zeros(len(rhs))
        for _ in range(10):
            b = residual.take(layout.order)
            trial = x + self._factors.solve(b if self._weights is None else b * self._weights).take(
                layout.place
            )
            residual = (rhs - self._matrix.matvec(trial)) * self._scale
            before, after = error, largest(residual)
            if after < before:
                x, error = trial, after
            if not _REFINED * size < after < 0.3 * before:
                break
        return x if error <= self._tolerance * size < np.inf else None


class _StaticFirst:
    def __init__(self, matrix: Sparse, analysis: Analysis) -> None:
        self._matrix, self._analysis = matrix, analysis
        self._static: _SuperLU | None = _SuperLU(matrix, analysis, _STATIC)

    @cached_property
    def _partial(self) -> _SuperLU:
        return _SuperLU(self._matrix, self._analysis, _PARTIAL)

    def solve(self, rhs: Vector) -> Vector | None:
        if self._static is None:
            return self._partial.solve(rhs)
        x = self._static.solve(rhs)
        if x is None:
            self._static = None
            x = self._partial.solve(rhs)
            if x is not None:
                self._analysis.static_failures.append(self._matrix.n)
        return x
