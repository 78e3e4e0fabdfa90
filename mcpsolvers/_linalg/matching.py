"""Bipartite matchings of rows to columns. SciPy's are not used, since nothing can interrupt them.

A maximum matching gives the structural rank and the Dulmage-Mendelsohn split. Its augmenting paths are found
in phases of disjoint depth-first searches with a look-ahead (the method of Pothen and Fan). A phase is linear
in the edges, where SciPy's search takes minutes on some patterns of order 3,000.

A maximum-product matching puts large entries on the diagonal, so that no row need be exchanged later. It is
found to within a factor of two for each entry, by shortest augmenting paths (Duff and Koster, "On algorithms
for permuting large entries to the diagonal of a sparse matrix", 2001).
"""

from __future__ import annotations

import sys
from heapq import heappop, heappush
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .context import current_context
from .matrix import Vector
from .pattern import Pattern

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Indices = NDArray[np.intp]


_GREEDY_ROUNDS = 6


class Graph(NamedTuple):
    """Edges between rows and columns, sorted by row."""

    rows: Indices
    columns: Indices
    n_rows: int
    n_columns: int

    def adjacency(self) -> tuple[list[int], list[int]]:
        """Where each row's edges start, and the column of each edge."""
        starts = np.searchsorted(self.rows, np.arange(self.n_rows + 1))
        return starts.tolist(), self.columns.tolist()

    def transposed(self) -> Graph:
        order = np.argsort(self.columns, kind="stable")
        return Graph(self.columns[order], self.rows[order], self.n_columns, self.n_rows)


def inverse(column_of: Indices, n_columns: int) -> Indices:
    """The row of each column in a matching, or -1."""
    row_of = np.full(n_columns, -1, dtype=np.intp)
    matched = np.flatnonzero(column_of >= 0)
    row_of[column_of[matched]] = matched
    return row_of


def heaviest_edges(graph: Graph, weights: NDArray[np.float64]) -> Indices:
    """A matching in which each row has its heaviest column, unless an earlier row took that."""
    heaviest = np.zeros(graph.n_rows)
    np.maximum.at(heaviest, graph.rows, weights)
    edges = np.flatnonzero(weights == heaviest[graph.rows])
    edges = edges[np.unique(graph.rows[edges], return_index=True)[1]]
    edges = edges[np.unique(graph.columns[edges], return_index=True)[1]]
    column_of = np.full(graph.n_rows, -1, dtype=np.intp)
    column_of[graph.rows[edges]] = graph.columns[edges]
    return column_of


def augmented(graph: Graph, start: Indices, max_phases: int | None = None) -> Indices:
    """Grow the matching `start` (the column of each row, or -1); to a maximum unless phases run out."""
    if start.min(initial=0) >= 0:
        return start
    search = _DepthFirstSearch(graph, start)
    unmatched = np.flatnonzero(start < 0).tolist()
    while unmatched and search.phase != max_phases:
        current_context().check_interrupt("matching rows to variables")
        search.phase += 1
        remaining = [row for row in unmatched if not search.augment_from(row)]
        if len(remaining) == len(unmatched):
            break
        unmatched = remaining
    return np.array(search.column_of, dtype=np.intp)


def has_full_structural_rank(indptr: Vector, indices: Vector) -> bool:
    """Whether some order of the rows of a square CSR or CSC pattern fills its diagonal."""
    n = len(indptr) - 1
    rows, columns = np.arange(n).repeat(np.diff(indptr)), indices.astype(np.intp)
    return bool(augmented(Graph(rows, columns, n, n), _greedy(n, rows, columns)[1]).min(initial=0) >= 0)


class _DepthFirstSearch:
    def __init__(self, graph: Graph, start: Indices) -> None:
        self.starts, self.columns = graph.adjacency()
        self.column_of: list[int] = start.tolist()
        self.row_of: list[int] = inverse(start, graph.n_columns).tolist()
        self.visited_in = [0] * graph.n_columns
        self.phase = 0

    def augment_from(self, root: int) -> bool:
        row_of, visited_in, phase = self.row_of, self.visited_in, self.phase
        path: list[int] = []
        untried: list[list[int]] = []
        row = root
        while True:
            neighbours = self.columns[self.starts[row] : self.starts[row + 1]]
            path.append(row)
            for column in neighbours:
                if row_of[column] < 0:
                    self._flip(path, column)
                    return True
            # Alternating the direction keeps successive phases from repeating one long detour.
            untried.append(neighbours if phase % 2 else neighbours[::-1])
            while True:
                if not untried[-1]:
                    untried.pop()
                    path.pop()
                    if not path:
                        return False
                elif visited_in[column := untried[-1].pop()] != phase:
                    break
            visited_in[column] = phase
            row = row_of[column]

    def _flip(self, path: list[int], column: int) -> None:
        for row in reversed(path):
            self.row_of[column] = row
            self.column_of[row], column = column, self.column_of[row]


class Part(NamedTuple):
    rows: Indices
    columns: Indices


def unbalanced_parts(graph: Graph) -> tuple[Part, Part]:
    """The over- and the under-determined part (Dulmage and Mendelsohn, 1958), whatever the matching."""
    column_of = augmented(graph, heaviest_edges(graph, 1.0 * (graph.rows == graph.columns)))
    row_of = inverse(column_of, graph.n_columns)
    over = _reached_from_unmatched(graph, column_of, row_of)
    columns, rows = _reached_from_unmatched(graph.transposed(), row_of, column_of)
    return over, Part(rows, columns)


def _reached_from_unmatched(graph: Graph, column_of: Indices, row_of: Indices) -> Part:
    starts, columns = graph.adjacency()
    owner = row_of.tolist()
    rows = np.flatnonzero(column_of < 0).tolist()
    seen: set[int] = set()
    for row in rows:  # grows while it is read
        for column in columns[starts[row] : starts[row + 1]]:
            if column not in seen:
                seen.add(column)
                rows.append(owner[column])
    return Part(np.array(sorted(rows), dtype=np.intp), np.array(sorted(seen), dtype=np.intp))


def max_product_matching(pattern: Pattern, values: Vector) -> Vector | None:
    """The row for each column. None if every order leaves a zero on the diagonal."""
    n, present = pattern.n, values != 0
    rows, columns = pattern.rows[present].astype(np.intp), pattern.indices[present].astype(np.intp)
    costs = np.rint(-np.log2(np.abs(values[present]))).astype(np.intp)
    for lines in (columns, rows):
        least = np.full(n, costs.max())
        np.minimum.at(least, lines, costs)
        costs -= least.take(lines)
    row_of, column_of = _greedy(n, rows[costs == 0], columns[costs == 0])
    unmatched = (column_of < 0).nonzero()[0].tolist()
    if not unmatched:
        return row_of
    search = _ShortestPaths(rows.searchsorted(np.arange(n + 1)), columns, costs, row_of, column_of)
    context = current_context()
    for row in unmatched:
        context.check_interrupt("choosing pivots")
        if not search.augment(row):
            return None
    return np.array(search.row_of)


def _greedy(n: int, rows: Vector, columns: Vector) -> tuple[Vector, Vector]:
    """A matching of these edges that prefers the diagonal: the row of each column, and the reverse."""
    row_of, column_of = np.full(n, -1), np.full(n, -1)
    own = rows[rows == columns]
    row_of[own] = column_of[own] = own
    for _ in range(_GREEDY_ROUNDS):
        open_edges = (column_of.take(rows) < 0) & (row_of.take(columns) < 0)
        rows, columns = rows[open_edges], columns[open_edges]
        if not len(rows):
            break
        offers = np.unique(rows, return_index=True)[1]
        taken = offers.take(np.unique(columns.take(offers), return_index=True)[1])
        row_of[columns.take(taken)], column_of[rows.take(taken)] = rows.take(taken), columns.take(taken)
    return row_of, column_of


class _ShortestPaths:
    """Dijkstra's search over the columns, under prices that keep each matched edge its row's cheapest."""

    def __init__(
        self, starts: Vector, columns: Vector, costs: Vector, row_of: Vector, column_of: Vector
    ) -> None:
        self._starts, self._columns, self._costs = starts.tolist(), columns.tolist(), costs.tolist()
        self.row_of, self._column_of = row_of.tolist(), column_of.tolist()
        self._prices, self._matched_costs = [0] * len(row_of), [0] * len(row_of)

    def augment(self, root: int) -> bool:
        row_of, prices = self.row_of, self._prices
        reached: dict[int, tuple[int, int, int]] = {}
        settled: list[int] = []
        queue: list[tuple[int, int]] = []
        row, base, shortest, end = root, 0, sys.maxsize, -1
        while True:
            edges = slice(self._starts[row], self._starts[row + 1])
            for column, cost in zip(self._columns[edges], self._costs[edges], strict=True):
                distance = base + cost + prices[column]
                if distance < shortest and (column not in reached or distance < reached[column][0]):
                    reached[column] = distance, row, cost
                    if row_of[column] < 0:
                        shortest, end = distance, column
                    else:
                        heappush(queue, (distance, column))
            while queue and queue[0][0] > reached[queue[0][1]][0]:
                heappop(queue)
            if not queue or queue[0][0] >= shortest:
                break
            distance, column = heappop(queue)
            settled.append(column)
            row, base = row_of[column], distance - self._matched_costs[column] - prices[column]
        if end < 0:
            return False
        for column in settled:
            prices[column] += shortest - reached[column][0]
        while end >= 0:
            _, row, self._matched_costs[end] = reached[end]
            row_of[end] = row
            self._column_of[row], end = end, self._column_of[row]
        return True
