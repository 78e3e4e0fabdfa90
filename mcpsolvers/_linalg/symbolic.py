"""Fill-reducing orderings, and the size and cost of triangular factors, found without computing them.

The elimination tree is Liu's ("The role of elimination trees in sparse factorization", 1990), and the column
counts are those of Gilbert, Ng and Peyton ("An efficient algorithm to compute row and column counts for
sparse Cholesky factorization", 1994). Both are arranged so that Python loops only over the n indices.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spilu

from .context import current_context, in_background
from .matrix import Vector
from .pattern import Pattern, entry_rows, inverse_permutation

# Exact degrees can take time in proportion to the order times the entries, in a call that nothing stops.
# These limits keep that under a second.
_MAX_EXACT_DEGREE_ORDER = 3000
_MAX_EXACT_DEGREE_WORK = 2e8
# With this many entries to a row, rows tend to come in like groups, which can be ordered as one.
_LONG_ROW_ENTRIES = 20
# A matrix with no more entries is ordered too quickly to need a thread.
QUICK_ENTRIES = 100_000
# So small that the incomplete factorization which yields the ordering drops it.
_OFF_DIAGONAL_VALUE = 1e-12


def graph(pattern: Pattern, form: Any = csr_array) -> Any:
    """A matrix of this pattern that is nearly the identity. In CSC form it is transposed."""
    current_context().check_interrupt("ordering")
    values = np.full(len(pattern.indices), _OFF_DIAGONAL_VALUE)
    values[pattern.diagonal] = 1.0
    return form((values, pattern.indices, pattern.indptr), shape=(pattern.n, pattern.n))


def symmetric_closure(pattern: Pattern) -> Pattern:
    """The pattern of A + A'."""
    closure = graph(pattern) + graph(pattern, csc_array)
    return Pattern(closure.indptr, closure.indices)


def symmetric_order(pattern: Pattern) -> Vector:
    """Minimum degree on A + A', for pivots on the diagonal."""
    n, entries = pattern.n, len(pattern.indices)
    if n <= _MAX_EXACT_DEGREE_ORDER and n * entries <= _MAX_EXACT_DEGREE_WORK:
        return _superlu_order(graph(pattern, csc_array), "MMD_AT_PLUS_A")
    closure = symmetric_closure(pattern)
    if entries > _LONG_ROW_ENTRIES * n and (order := _order_by_groups(closure)) is not None:
        return order
    # Approximate degrees are offered only for B'B. That has the pattern of A + A' if B has a row for each
    # edge, as in SYMAMD (Davis, Gilbert, Larimore and Ng, 2004). Unit columns make B square.
    once = closure.rows < closure.indices
    edges = np.count_nonzero(once)
    indices = np.column_stack([closure.rows[once], closure.indices[once], np.arange(n, n + edges)]).ravel()
    indptr = np.append(np.arange(n), n + 3 * np.arange(edges + 1))
    incidence = Pattern(indptr.astype(np.intc), np.append(np.arange(n), indices).astype(np.intc))
    order = column_order(incidence)
    return np.asarray(order[order < n])


def _order_by_groups(closure: Pattern) -> Vector | None:
    """Indices with the same neighbours go together, in the order of one from each group. None if few do."""
    keys = np.random.default_rng(0).integers(2**40, size=closure.n)
    hashes = np.add.reduceat(keys.take(closure.indices), closure.indptr[:-1])
    _, firsts, group_of = np.unique(hashes, return_index=True, return_inverse=True)
    if 2 * len(firsts) > closure.n:
        return None
    is_first = np.zeros(closure.n, dtype=bool)
    is_first[firsts] = True
    places = inverse_permutation(symmetric_order(closure.restricted(is_first)[0]))
    place_of_group = places.take((is_first.cumsum() - 1).take(firsts))
    return np.asarray(place_of_group.take(group_of).argsort(kind="stable"))


def column_order(pattern: Pattern) -> Vector:
    """Approximate minimum degree on A'A, for any row exchanges."""
    return _superlu_order(graph(pattern).tocsc(), "COLAMD")


def _superlu_order(matrix: Any, kind: str) -> Vector:
    def find() -> Vector:
        # SciPy gives its orderings only with a factorization, and one that drops everything is the cheapest.
        settings = {"diag_pivot_thresh": 0.0, "panel_size": 1, "relax": 1}
        return inverse_permutation(
            spilu(matrix, drop_tol=0.5, fill_factor=1, permc_spec=kind, **settings).perm_c
        )

    return find() if matrix.nnz <= QUICK_ENTRIES else in_background(find, "ordering")


class Tree(NamedTuple):
    """An elimination tree in postorder. Its arrays are indexed by the place in `order`."""

    order: Vector
    parents: Vector
    """n for a root."""
    counts: Vector
    """The entries below the diagonal in each column of L."""
    size: Size


def elimination_tree(order: Vector, rows: Vector, columns: Vector) -> Tree:
    """The tree for pivots on the diagonal, in this order, of the symmetric closure of these entries."""
    n, inverse = len(order), inverse_permutation(order)
    first, second = inverse.take(rows), inverse.take(columns)
    parents = _parents(_lower_triangle(n, first, second))
    number, sizes = _postorder(parents)
    moved = inverse_permutation(number[:n])
    parents = number.take(parents.take(moved))
    lower = _lower_triangle(n, number.take(first), number.take(second))
    counts = _column_counts(lower, parents, sizes.take(moved))
    return Tree(order.take(moved), parents, counts, Size.of_columns(counts))


def column_tree(order: Vector, indptr: Vector, indices: Vector) -> Tree:
    """The tree of A'A for a CSR pattern, whose counts bound L and U under any row exchanges."""
    # A row makes its columns a clique, which fills as a star from the first of them does.
    leading = order.take(np.minimum.reduceat(inverse_permutation(order).take(indices), indptr[:-1]))
    return elimination_tree(order, leading.repeat(np.diff(indptr)), indices)


def _lower_triangle(n: int, first: Vector, second: Vector) -> csr_array:
    current_context().check_interrupt("counting the fill")
    apart = first != second
    later, earlier = np.maximum(first, second)[apart], np.minimum(first, second)[apart]
    coordinates = later.astype(np.int32), earlier.astype(np.int32)
    return csr_array((np.ones(len(later), dtype=bool), coordinates), shape=(n, n))


def _parents(lower: csr_array) -> Vector:
    # A spanning tree that prefers early rows joins the same parts at each step as the whole graph does.
    current_context().check_interrupt("counting the fill")
    n = lower.shape[0]
    weights = entry_rows(lower.indptr).astype(float)
    forest = minimum_spanning_tree(csr_array((weights, lower.indices, lower.indptr), shape=(n, n))).tocoo()
    later, earlier = np.maximum(forest.row, forest.col), np.minimum(forest.row, forest.col)
    current_context().check_interrupt("counting the fill")
    sequence = later.argsort(kind="stable")
    parents, ancestors = [n] * n, list(range(n))
    for row, node in zip(later.take(sequence).tolist(), earlier.take(sequence).tolist(), strict=True):
        while (above := ancestors[node]) != node:
            ancestors[node] = row
            node = above
        parents[node] = ancestors[node] = row
    return np.array(parents)


def _postorder(parents: Vector) -> tuple[Vector, Vector]:
    """The number of each node and of the common root n, and the size of each subtree."""
    current_context().check_interrupt("counting the fill")
    n, above = len(parents), parents.tolist()
    sizes = [1] * (n + 1)
    for node, parent in enumerate(above):
        sizes[parent] += sizes[node]
    number, unused = [n] * (n + 1), [n - 1] * (n + 1)
    for node in range(n - 1, -1, -1):
        parent = above[node]
        number[node] = last = unused[parent]
        unused[parent] = last - sizes[node]
        unused[node] = last - 1
    return np.array(number), np.array(sizes)


def _column_counts(lower: csr_array, parents: Vector, sizes: Vector) -> Vector:
    """Row i of L is the union of the paths from the entries of row i up to i. Count them at each node."""
    n, rows, columns = len(parents), entry_rows(lower.indptr), lower.indices
    current_context().check_interrupt("counting the fill")
    neighbours = (rows[1:] == rows[:-1]).nonzero()[0]
    # In postorder, the paths from a < b meet at the largest parent of a, ..., b - 1.
    meetings = _range_maxima(parents, columns.take(neighbours), columns.take(neighbours + 1))
    starts = np.bincount(columns, minlength=n) - np.bincount(meetings, minlength=n)
    starts -= np.diff(lower.indptr) > 0
    sums = np.append(0, starts.cumsum())
    return np.asarray(sums[1:] - sums.take(np.arange(1, n + 1) - sizes))


def _range_maxima(values: Vector, starts: Vector, stops: Vector) -> Vector:
    """The largest of values[start:stop] for each pair, from two windows whose length is a power of two."""
    levels = np.frexp(stops - starts)[1].astype(np.int8) - 1
    maxima, windows = np.empty(len(starts), dtype=values.dtype), values
    for level in range(levels.max(initial=-1) + 1):
        width, chosen = 1 << level, (levels == level).nonzero()[0]
        maxima[chosen] = np.maximum(
            windows.take(starts.take(chosen)), windows.take(stops.take(chosen) - width)
        )
        windows = np.maximum(windows[:-width], windows[width:])
    return maxima


class Size(NamedTuple):
    """Of an LU factorization, also where symmetry halves the work."""

    entries: int
    flops: float

    @classmethod
    def of_columns(cls, counts: Vector) -> Size:
        """From the entries below the diagonal in each column of L."""
        lengths = counts.astype(float)
        return cls(2 * int(counts.sum()) + len(counts), 2 * float(lengths @ lengths))
