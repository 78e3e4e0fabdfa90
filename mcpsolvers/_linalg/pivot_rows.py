"""An order of the rows that puts large entries on the diagonal, so that no row need be exchanged later.

It maximizes the product of the diagonal, to within a factor of two for each entry, by shortest augmenting
paths (Duff and Koster, "On algorithms for permuting large entries to the diagonal of a sparse matrix", 2001).
SciPy's assignment solver cannot be stopped, and spends time of order n on every path.
"""

from __future__ import annotations

import sys
from heapq import heappop, heappush

import numpy as np

from .matrix import Vector
from .pattern import Pattern
from .watch import current_context

_GREEDY_ROUNDS = 6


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
    search = _Search(rows.searchsorted(np.arange(n + 1)), columns, costs, row_of, column_of)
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
        offers = np.unique(rows, return_index=True)[1]
        taken = offers.take(np.unique(columns.take(offers), return_index=True)[1])
        row_of[columns.take(taken)], column_of[rows.take(taken)] = rows.take(taken), columns.take(taken)
    return row_of, column_of


class _Search:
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
