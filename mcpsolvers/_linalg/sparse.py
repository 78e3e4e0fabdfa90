"""Matrices held as values on a fixed sparse pattern."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from .dense import Dense
from .matrix import DENSE_LIMIT, Entries, Matrix, Solve, Vector
from .pattern import Pattern, PermutedRows, entry_rows, pattern_of

# Below this many entries, building a SciPy array costs more than its faster products save.
_FEW_ENTRIES = 8000
# The largest operator whose entries are found by products.
OPERATOR_LIMIT = 5000


class Sparse(Matrix):
    has_pattern = True

    def __init__(self, pattern: Pattern, data: Vector) -> None:
        self.pattern = pattern
        self.data = data
        self.n = pattern.n

    @cached_property
    def csr(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array((self.data, self.pattern.indices, self.pattern.indptr), shape=(self.n, self.n))

    def matvec(self, v: Vector) -> Vector:
        if len(self.data) < _FEW_ENTRIES:
            return np.add.reduceat(self.data * v.take(self.pattern.indices), self.pattern.indptr[:-1])
        return np.asarray(self.csr @ v)

    def rmatvec(self, v: Vector) -> Vector:
        if len(self.data) < _FEW_ENTRIES:
            return np.bincount(self.pattern.indices, self.data * v.take(self.pattern.rows), self.n)
        return np.asarray(self.csr.T @ v)

    def diagonal(self) -> Vector:
        return self.data.take(self.pattern.diagonal)

    def combine(self, da: Vector | float, db: Vector | None = None) -> Sparse:
        data = self.data.copy() if db is None else self.data * db.take(self.pattern.rows)
        data[self.pattern.diagonal] += da
        return Sparse(self.pattern, data)

    def scaled(self, rows: Vector, columns: Vector | None = None) -> Sparse:
        data = self.data * rows.take(self.pattern.rows)
        if columns is not None:
            data *= columns.take(self.pattern.indices)
        return Sparse(self.pattern, data)

    def row_norms(self, order: float = math.inf) -> Vector:
        starts = self.pattern.indptr[:-1]
        if order == math.inf:
            return np.maximum.reduceat(np.abs(self.data), starts)
        terms = np.abs(self.data) if order == 1 else self.data**2
        few = len(terms) < _FEW_ENTRIES
        sums = np.add.reduceat(terms, starts) if few else Sparse(self.pattern, terms).matvec(np.ones(self.n))
        return np.asarray(sums if order == 1 else np.sqrt(sums))

    def column_norms(self, order: float = math.inf) -> Vector:
        if order != math.inf:
            return np.bincount(self.pattern.indices, np.abs(self.data) ** order, self.n) ** (1 / order)
        norms = np.zeros(self.n)
        np.maximum.at(norms, self.pattern.indices, np.abs(self.data))
        return norms

    def submatrix(self, keep: Vector) -> Matrix:
        pattern, entries = self.pattern.restricted(keep)
        part = Sparse(pattern, self.data.take(entries))
        return part.dense() if part.n <= DENSE_LIMIT else part

    def dense(self) -> Dense:
        array = np.zeros((self.n, self.n))
        array[self.pattern.rows, self.pattern.indices] = self.data
        return Dense(array)

    def with_rows_in(self, order: Vector) -> Sparse:
        moved: PermutedRows | None = self.pattern.analysis.get("moved rows")
        if moved is None or moved.rows is not order or (values := moved.values(self.data)) is None:
            moved = self.pattern.analysis["moved rows"] = PermutedRows(self.pattern, self.data, order)
            values = moved.values(self.data)
        assert values is not None
        return Sparse(moved.pattern, values)

    def bordered(self, column: Vector, row: Vector, corner: float) -> Matrix:
        n, pattern = self.n, self.pattern
        if "bordered" not in pattern.analysis:
            last, line = np.full(n, n), np.arange(n)
            rows, columns = [pattern.rows, line, last, last[:1]], [pattern.indices, last, line, last[:1]]
            pattern.analysis["bordered"] = Layout(n + 1, np.concatenate(rows), np.concatenate(columns))
        layout: Layout = pattern.analysis["bordered"]
        return layout.matrix(np.concatenate([self.data, column, row, [corner]]))

    def factor(self) -> Solve:
        from .factorize import factorize

        return factorize(self)

    def regular_factor(self, signs: Vector | None = None) -> Solve:
        from .factorize import factorize_regular

        return factorize_regular(self, signs)

    def is_banded(self) -> bool:
        from .analysis import analysis_of

        return analysis_of(self.pattern).band is not None

    def factor_entries(self) -> float:
        from .analysis import analysis_of

        analysis = analysis_of(self.pattern)
        return analysis.entries or analysis.estimated_entries

    def solve_combined(self, da: Vector, db: Vector, rhs: Vector) -> Vector | None:
        # Rows with one entry cost the solver little, and the whole pattern has been analysed already.
        size = np.count_nonzero(db)
        if size > DENSE_LIMIT and (self.n < 1000 or size > 0.7 * self.n):
            return self.combine(da, db).solve(rhs)
        return super().solve_combined(da, db, rhs)

    def least_squares(self, rhs: Vector, damping: float) -> Vector | None:
        # An augmented system, because A'A squares the condition number and one dense row fills it.
        n, pattern = self.n, self.pattern
        if "augmented" not in pattern.analysis:
            rows, columns = [pattern.rows, pattern.indices + n], [pattern.indices + n, pattern.rows]
            pattern.analysis["augmented"] = Layout(2 * n, np.concatenate(rows), np.concatenate(columns))
        layout: Layout = pattern.analysis["augmented"]
        if layout.pattern is not None:
            layout.pattern.quasi_definite = True
        shift = np.repeat([1.0, -1.0], n) * math.sqrt(damping)
        x = layout.matrix(np.tile(self.data, 2)).combine(shift).solve(np.concatenate([rhs, np.zeros(n)]))
        return None if x is None else x[n:]

    def export(self) -> Any:
        return self.csr

    def transposed(self) -> Matrix:
        return Layout(self.n, self.pattern.indices, self.pattern.rows).matrix(self.data)

    def entries(self) -> Entries:
        present = self.data != 0
        return Entries(self.pattern.rows[present], self.pattern.indices[present], self.data[present])

    def stored(self) -> Vector:
        return self.data

    def short_lines(self) -> int:
        lengths = np.minimum(np.diff(self.pattern.indptr), np.bincount(self.pattern.indices))
        return int(np.count_nonzero(lengths <= 2))

    @cached_property
    def _absolute(self) -> Sparse:
        return Sparse(self.pattern, np.abs(self.data))

    def absolute_product(self, v: Vector) -> Vector:
        return self._absolute.matvec(np.abs(v))

    def float32_product(self) -> Any:

        return float32_array(self.pattern, self.data).__matmul__


class Layout:
    """Where a fixed list of entries goes in a matrix. Entries that share a place are added."""

    def __init__(self, n: int, rows: Vector, columns: Vector) -> None:
        self.n = n
        self.pattern: Pattern | None = None
        self.positions: Vector | None
        if n <= DENSE_LIMIT or 4 * len(rows) > n * n:
            self.positions = rows.astype(np.intp) * n + columns
        else:
            self.pattern, self.positions = pattern_of(n, rows, columns)

    @classmethod
    def of_csr(cls, indptr: Vector, indices: Vector) -> Layout:
        """The layout of a CSR pattern with sorted indices and no repeats."""
        n, rows = len(indptr) - 1, entry_rows(indptr)
        if n > DENSE_LIMIT and 4 * len(rows) <= n * n and np.count_nonzero(rows == indices) == n:
            layout = cls.__new__(cls)
            index_type = np.int32 if len(rows) < 2**31 else np.int64
            layout.n, layout.positions = n, None
            layout.pattern = Pattern(indptr.astype(index_type), indices.astype(index_type))
            return layout
        return cls(n, rows, indices)

    def matrix(self, values: Vector) -> Matrix:
        """The matrix with these values, which it does not keep."""
        size = self.n * self.n if self.pattern is None else len(self.pattern.indices)
        if self.positions is None:
            data = values.copy()
        else:
            data = np.bincount(self.positions, values, size) if len(values) else np.zeros(size)
        return Dense(data.reshape(self.n, self.n)) if self.pattern is None else Sparse(self.pattern, data)


class LastLayout:
    """Gives the same layout for as long as the pattern stays the same, so that its analysis is kept."""

    def __init__(self) -> None:
        self._known: tuple[Vector, Vector, Layout] | None = None

    def of_csr(self, indptr: Vector, indices: Vector) -> Layout:
        known = self._known
        if known is None or not (np.array_equal(known[0], indptr) and np.array_equal(known[1], indices)):
            known = self._known = indptr.copy(), indices.copy(), Layout.of_csr(indptr, indices)
        return known[2]


def can_list(matrix: Matrix) -> bool:
    """Whether the entries of the matrix can be had at a reasonable cost."""
    return matrix.has_entries or matrix.n <= OPERATOR_LIMIT


def with_entries(matrix: Matrix) -> Matrix:
    """The matrix itself, or the entries of an operator, at one product for each column."""
    if matrix.has_entries:
        return matrix
    rows, values = [], []
    for j in range(matrix.n):
        column = matrix.matvec(np.eye(1, matrix.n, j)[0])
        rows.append(column.nonzero()[0])
        values.append(column[rows[-1]])
    columns = np.arange(matrix.n).repeat([len(found) for found in rows])
    return Layout(matrix.n, np.concatenate(rows), columns).matrix(np.concatenate(values))


def float32_array(pattern: Pattern, values: Vector) -> Any:
    """The form with the quickest products: single precision, and by diagonals if there are few."""
    from scipy.sparse import csr_array, dia_array

    shape = (pattern.n, pattern.n)
    if "diagonals" not in pattern.analysis:
        pattern.analysis["diagonals"] = _diagonals(pattern)
    if pattern.analysis["diagonals"] is None:
        return csr_array((values.astype(np.float32), pattern.indices, pattern.indptr), shape=shape)
    offsets, positions = pattern.analysis["diagonals"]
    data = np.zeros(len(offsets) * pattern.n, dtype=np.float32)
    data[positions] = values
    return dia_array((data.reshape(-1, pattern.n), offsets), shape=shape)


def _diagonals(pattern: Pattern) -> tuple[Vector, Vector] | None:
    """The offsets in use and the place of each entry, unless over half of that storage would be padding."""
    n = pattern.n
    shifted = pattern.indices.astype(np.intp) - pattern.rows + n
    used = np.zeros(2 * n, dtype=bool)
    used[shifted] = True
    if np.count_nonzero(used) * n > 2 * len(shifted):
        return None
    starts = (used.cumsum() - 1) * n
    return used.nonzero()[0] - n, starts.take(shifted) + pattern.indices
