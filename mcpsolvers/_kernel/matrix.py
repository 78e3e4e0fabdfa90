"""A Jacobian J, dense or sparse, and LU factors of its Newton matrices diag(da) + diag(db) J.

A row with db = 0 gives its unknown at once, so only the block of the other rows and their unknowns, the free
ones, is factored. Elimination goes row by row and exchanges columns. A row that cancels to rounding depends
on those before it and is dropped, and an unknown that gets no pivot is zero. So a singular system that is
consistent is still solved.

The sparse factors take the rows in a minimum-degree order of J + J' (Tinney and Walker, 1967), with threshold
pivoting. Up to a few hundred unknowns, scanning a dense work row is as quick as searching a graph.
"""

import cython
import numpy as np

from .declarations import Flag, Index, Indices, Marks, Table, Vector

# What is left of a row, relative to its largest entry on the way, when it depends on others.
_DEPENDENT_ROW_RATIO = cython.declare(cython.double, 1e-14)
# With threshold pivoting, a pivot is at least this fraction of the largest candidate. The customary value.
PIVOT_THRESHOLD = cython.declare(cython.double, 0.1)
# Dense storage is the quicker up to this order, and beyond this density.
_MAX_ALWAYS_DENSE_ORDER = cython.declare(cython.int, 16)
_MAX_SPARSE_DENSITY = cython.declare(cython.double, 0.2)
# LAPACK factors a larger dense block so much more quickly that the Python methods win.
_MAX_DENSE_BLOCK_ORDER = cython.declare(cython.int, 170)
# One block of this many numbers serves most small problems.
_BLOCK_SIZE = cython.declare(cython.int, 2000)


class GiveUp(Exception):
    """The problem is for the Python methods: a limit is reached, or its data are unusual."""


@cython.final
@cython.cclass
class Arena:
    """Hands out arrays of zeros as parts of a few blocks, since making each anew would outlast a solve."""

    doubles: Vector
    integers: Indices

    @cython.cfunc
    def vector(self, size: Index) -> Vector:
        if size >= self.doubles.shape[0]:
            self.doubles = np.zeros(size + _BLOCK_SIZE)
        part: Vector = self.doubles[:size]
        self.doubles = self.doubles[size:]
        return part

    @cython.cfunc
    def indices(self, size: Index) -> Indices:
        if size >= self.integers.shape[0]:
            self.integers = np.zeros(size + _BLOCK_SIZE, np.intp)
        part: Indices = self.integers[:size]
        self.integers = self.integers[size:]
        return part


@cython.cfunc
@cython.exceptval(-1, check=False)
def pivot(table: Table, row: Index, column: Index, first_row: Index, first_column: Index) -> Index:
    """Add to each of the other rows the multiple of `row` that clears its `column`, and leave that there."""
    # After such a test the C compiler knows that the bounds checks pass, and vectorizes the loop.
    if first_column < 0:
        raise IndexError
    reciprocal = -1 / table[row, column]
    for r in range(first_row, table.shape[0]):
        if r != row and table[r, column] != 0:
            factor = table[r, column] * reciprocal
            for c in range(first_column, table.shape[1]):
                table[r, c] += factor * table[row, c]
            table[r, column] = factor
    return 0


@cython.cclass
class Matrix:
    n: Index
    is_factored: Flag
    """Whether the factors are those of the present entries, `da` and `db`."""
    da: Vector
    db: Vector
    n_free: Index
    rank: Index
    rows: Indices
    """The free rows, with those that have a pivot first and in its order."""
    columns: Indices
    """The free unknowns, likewise."""
    order: Indices
    work: Vector

    def __init__(self, n: Index, arena: Arena) -> None:
        self.n = n
        self.da, self.db, self.work = arena.vector(n), arena.vector(n), arena.vector(n)
        self.rows, self.columns, self.order = arena.indices(n), arena.indices(n), arena.indices(n)
        for k in range(n):
            self.order[k] = k

    @cython.cfunc
    def set_rows(self, indptr: Indices, indices: Indices, values: Vector) -> None:
        """Take entries in CSR form, without repeats. A sparse matrix was made for this pattern."""
        raise NotImplementedError

    @cython.cfunc
    def add_product(self, x: Vector, out: Vector) -> None:
        """out += J x."""
        raise NotImplementedError

    @cython.cfunc
    def absolute_product(self, x: Vector, out: Vector) -> None:
        """out = |J| |x|."""
        raise NotImplementedError

    @cython.cfunc
    def row_norms(self, column_scales: Vector, out: Vector) -> None:
        """The largest magnitude in each row of J diag(column_scales)."""
        raise NotImplementedError

    @cython.cfunc
    def column_norms(self, row_scales: Vector, out: Vector) -> None:
        """The largest magnitude in each column of diag(row_scales) J."""
        raise NotImplementedError

    @cython.cfunc
    def copy_transposed(self, out: Table) -> None:
        """out[j, i] = J[i, j]."""
        raise NotImplementedError

    @cython.cfunc
    def _eliminate(self) -> None:
        raise NotImplementedError

    @cython.cfunc
    def _substitute(self, rhs: Vector, out: Vector) -> None:
        """Solve for the free unknowns, which are zero in `out` beforehand."""
        raise NotImplementedError

    @cython.cfunc
    def factor(self, da: Vector, db: Vector) -> Flag:
        """Whether the Newton matrix is regular. The factors of the same matrix are kept."""
        for i in range(self.n):
            if da[i] != self.da[i] or db[i] != self.db[i]:
                self.da[i], self.db[i], self.is_factored = da[i], db[i], False
        if not self.is_factored:
            self.n_free = 0
            for k in range(self.n):
                i = self.order[k]
                if db[i] != 0:
                    self.rows[self.n_free] = self.columns[self.n_free] = i
                    self.n_free += 1
            self._eliminate()
            self.is_factored = True
        return self.rank == self.n_free

    @cython.cfunc
    def solve(self, rhs: Vector, out: Vector) -> None:
        """Solve with the latest factors. `rhs` is overwritten."""
        is_coupled: Flag = False
        for i in range(self.n):
            out[i] = rhs[i] / self.da[i] if self.db[i] == 0 else 0.0
            is_coupled = is_coupled or out[i] != 0
        if is_coupled:
            for i in range(self.n):
                self.work[i] = 0.0
            self.add_product(out, self.work)
            for i in range(self.n):
                rhs[i] -= self.db[i] * self.work[i]
        self._substitute(rhs, out)


@cython.final
@cython.cclass
class DenseMatrix(Matrix):
    transposed: Table
    """Row j is column j of J, so that a product skips the zeros of x."""
    factors: Table
    """U, and below it the negative of L."""
    sizes: Vector

    def __init__(self, n: Index, arena: Arena) -> None:
        Matrix.__init__(self, n, arena)
        self.transposed, self.factors, self.sizes = np.empty((n, n)), np.empty((n, n)), arena.vector(n)

    @cython.cfunc
    def set_rows(self, indptr: Indices, indices: Indices, values: Vector) -> None:
        self.is_factored = False
        self.transposed[:, :] = 0.0
        for i in range(self.n):
            for k in range(indptr[i], indptr[i + 1]):
                self.transposed[indices[k], i] = values[k]

    @cython.cfunc
    def add_product(self, x: Vector, out: Vector) -> None:
        table = self.transposed
        if out.shape[0] != table.shape[1]:
            raise IndexError
        for j in range(self.n):
            factor = x[j]
            if factor != 0:
                for i in range(table.shape[1]):
                    out[i] += factor * table[j, i]

    @cython.cfunc
    def absolute_product(self, x: Vector, out: Vector) -> None:
        table = self.transposed
        if out.shape[0] != table.shape[1]:
            raise IndexError
        for i in range(out.shape[0]):
            out[i] = 0.0
        for j in range(self.n):
            factor = x[j]
            if factor != 0:
                for i in range(table.shape[1]):
                    out[i] += abs(factor * table[j, i])

    @cython.cfunc
    def row_norms(self, column_scales: Vector, out: Vector) -> None:
        table = self.transposed
        if out.shape[0] != table.shape[1]:
            raise IndexError
        for i in range(out.shape[0]):
            out[i] = 0.0
        for j in range(self.n):
            factor = column_scales[j]
            for i in range(table.shape[1]):
                out[i] = max(out[i], abs(factor * table[j, i]))

    @cython.cfunc
    def column_norms(self, row_scales: Vector, out: Vector) -> None:
        for j in range(self.n):
            largest: float = 0.0
            for i in range(self.n):
                largest = max(largest, abs(row_scales[i] * self.transposed[j, i]))
            out[j] = largest

    @cython.cfunc
    def copy_transposed(self, out: Table) -> None:
        for j in range(self.n):
            for i in range(self.n):
                out[j, i] = self.transposed[j, i]

    @cython.cfunc
    def _eliminate(self) -> None:
        lu, table, rows, columns, m = self.factors, self.transposed, self.rows, self.columns, self.n_free
        for r in range(m):
            i = rows[r]
            weight = self.db[i]
            largest: float = abs(self.da[i])
            for c in range(m):
                entry = lu[r, c] = weight * table[columns[c], i]
                largest = max(largest, abs(entry))
            lu[r, r] += self.da[i]
            self.sizes[i] = largest
        if m > _MAX_DENSE_BLOCK_ORDER and suits_dense(m, int(np.count_nonzero(lu[:m, :m]))):
            raise GiveUp
        k: Index = 0
        self.rank = m
        block: Table = lu[:m, :m]
        while k < self.rank:
            best, largest = k, 0.0
            for c in range(k, m):
                if abs(lu[k, c]) > largest:
                    best, largest = c, abs(lu[k, c])
            if not largest > _DEPENDENT_ROW_RATIO * self.sizes[rows[k]]:
                self.rank -= 1
                rows[k] = rows[self.rank]
                for c in range(m):
                    lu[k, c] = lu[self.rank, c]
                block = lu[: self.rank, :m]
                continue
            if best != k:
                columns[k], columns[best] = columns[best], columns[k]
                for r in range(self.rank):
                    lu[r, k], lu[r, best] = lu[r, best], lu[r, k]
            pivot(block, k, k, k + 1, k + 1)
            k += 1

    @cython.cfunc
    def _substitute(self, rhs: Vector, out: Vector) -> None:
        lu, work, rank = self.factors, self.work, self.rank
        for r in range(rank):
            total: float = rhs[self.rows[r]]
            for c in range(r):
                total += lu[r, c] * work[c]
            work[r] = total
        for r in range(rank - 1, -1, -1):
            total = work[r]
            for c in range(rank - 1, r, -1):
                total -= lu[r, c] * work[c]
            work[r] = out[self.columns[r]] = total / lu[r, r]


@cython.final
@cython.cclass
class SparseMatrix(Matrix):
    indptr: Indices
    indices: Indices
    values: Vector
    place: Indices
    """The inverse of `order`."""
    # The factors, row by row. Those of pivot p are its row of L from starts[2p], then of U from starts[2p+1].
    # An entry of L names an earlier pivot, and one of U an unknown.
    starts: Indices
    factor_indices: Indices
    factor_values: Vector
    pivots: Vector

    def __init__(self, n: Index, arena: Arena, indptr: Indices, indices: Indices) -> None:
        Matrix.__init__(self, n, arena)
        self.indptr, self.indices, self.values = indptr, indices, arena.vector(indptr[n])
        self.place, self.starts, self.pivots = arena.indices(n), arena.indices(2 * n + 1), arena.vector(n)
        self.factor_indices, self.factor_values = np.empty(n * n, np.intp), np.empty(n * n)
        self._order_by_minimum_degree(arena.indices(n), arena.indices(n))

    @cython.cfunc
    def _order_by_minimum_degree(self, degrees: Indices, neighbours: Indices) -> None:
        n, order = self.n, self.order
        linked: Marks = np.zeros((n, n), np.uint8)
        for i in range(n):
            for k in range(self.indptr[i], self.indptr[i + 1]):
                _link(linked, degrees, i, self.indices[k])
        for k in range(n):
            best = k
            for other in range(k + 1, n):
                if degrees[order[other]] < degrees[order[best]]:
                    best = other
            order[k], order[best] = order[best], order[k]
            if degrees[order[k]] == n - k - 1:
                break  # The rest is full.
            count: Index = 0
            for other in range(k + 1, n):
                if linked[order[k], order[other]]:
                    neighbours[count] = order[other]
                    count += 1
            for a in range(count):
                degrees[neighbours[a]] -= 1
                for b in range(a):
                    _link(linked, degrees, neighbours[a], neighbours[b])
        for k in range(n):
            self.place[order[k]] = k

    @cython.cfunc
    def set_rows(self, indptr: Indices, indices: Indices, values: Vector) -> None:
        self.is_factored = False
        for k in range(self.values.shape[0]):
            self.values[k] = values[k]

    @cython.cfunc
    def add_product(self, x: Vector, out: Vector) -> None:
        for i in range(self.n):
            total: float = 0.0
            for k in range(self.indptr[i], self.indptr[i + 1]):
                total += self.values[k] * x[self.indices[k]]
            out[i] += total

    @cython.cfunc
    def absolute_product(self, x: Vector, out: Vector) -> None:
        for i in range(self.n):
            total: float = 0.0
            for k in range(self.indptr[i], self.indptr[i + 1]):
                total += abs(self.values[k] * x[self.indices[k]])
            out[i] = total

    @cython.cfunc
    def row_norms(self, column_scales: Vector, out: Vector) -> None:
        for i in range(self.n):
            largest: float = 0.0
            for k in range(self.indptr[i], self.indptr[i + 1]):
                largest = max(largest, abs(self.values[k] * column_scales[self.indices[k]]))
            out[i] = largest

    @cython.cfunc
    def column_norms(self, row_scales: Vector, out: Vector) -> None:
        for j in range(self.n):
            out[j] = 0.0
        for i in range(self.n):
            for k in range(self.indptr[i], self.indptr[i + 1]):
                j = self.indices[k]
                out[j] = max(out[j], abs(self.values[k] * row_scales[i]))

    @cython.cfunc
    def copy_transposed(self, out: Table) -> None:
        out[:, :] = 0.0
        for i in range(self.n):
            for k in range(self.indptr[i], self.indptr[i + 1]):
                out[self.indices[k], i] = self.values[k]

    @cython.cfunc
    def _eliminate(self) -> None:
        work, starts, columns = self.work, self.starts, self.columns
        indices, values = self.factor_indices, self.factor_values
        for j in range(self.n):
            work[j] = 0.0
        rank: Index = 0
        for r in range(self.n_free):
            i, end = self.rows[r], starts[2 * rank]
            work[i] = self.da[i]
            size: float = abs(work[i])
            for k in range(self.indptr[i], self.indptr[i + 1]):
                j = self.indices[k]
                if self.db[j] != 0:
                    work[j] += self.db[i] * self.values[k]
                    size = max(size, abs(work[j]))
            for p in range(rank):
                if work[columns[p]] != 0:
                    multiplier = work[columns[p]] / self.pivots[p]
                    work[columns[p]], indices[end], values[end] = 0.0, p, multiplier
                    end += 1
                    for k in range(starts[2 * p + 1], starts[2 * p + 2]):
                        work[indices[k]] -= multiplier * values[k]
            starts[2 * rank + 1] = end
            if self._finish_row(rank, size):
                self.rows[rank] = i
                rank += 1
        self.rank = rank

    @cython.cfunc
    def _finish_row(self, p: Index, size: float) -> Flag:
        """Move what elimination has left in `work` to row p of U, if it holds a pivot."""
        first = end = self.starts[2 * p + 1]
        largest: float = 0.0
        for c in range(p, self.n_free):
            j = self.columns[c]
            if self.work[j] != 0:
                self.factor_indices[end], self.factor_values[end], self.work[j] = c, self.work[j], 0.0
                largest = max(largest, abs(self.factor_values[end]))
                end += 1
        if not largest > _DEPENDENT_ROW_RATIO * size:
            return False
        best, position, earliest = first, p, self.n
        for k in range(first, end):
            c = self.factor_indices[k]
            self.factor_indices[k] = self.columns[c]
            if (
                abs(self.factor_values[k]) >= PIVOT_THRESHOLD * largest
                and self.place[self.columns[c]] < earliest
            ):
                best, position, earliest = k, c, self.place[self.columns[c]]
        self.columns[p], self.columns[position] = self.columns[position], self.columns[p]
        self.pivots[p], self.starts[2 * p + 2] = self.factor_values[best], end - 1
        self.factor_indices[best], self.factor_values[best] = (
            self.factor_indices[end - 1],
            self.factor_values[end - 1],
        )
        return True

    @cython.cfunc
    def _substitute(self, rhs: Vector, out: Vector) -> None:
        work, starts, indices, values = self.work, self.starts, self.factor_indices, self.factor_values
        for p in range(self.rank):
            total = rhs[self.rows[p]]
            for k in range(starts[2 * p], starts[2 * p + 1]):
                total -= values[k] * work[indices[k]]
            work[p] = total
        for p in range(self.rank - 1, -1, -1):
            total = work[p]
            for k in range(starts[2 * p + 1], starts[2 * p + 2]):
                total -= values[k] * out[indices[k]]
            out[self.columns[p]] = total / self.pivots[p]


@cython.cfunc
@cython.inline
def _link(linked: Marks, degrees: Indices, i: Index, j: Index) -> None:
    if i != j and not linked[i, j]:
        linked[i, j] = linked[j, i] = 1
        degrees[i] += 1
        degrees[j] += 1


@cython.cfunc
def suits_dense(n: Index, n_entries: Index) -> Flag:
    return n <= _MAX_ALWAYS_DENSE_ORDER or n_entries > _MAX_SPARSE_DENSITY * n * n
