"""Columns that share no row, and so can be differenced together (Curtis, Powell and Reid, 1974)."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from .._linalg.matrix import Vector
from .._linalg.pattern import entry_rows


class ColumnColouring:
    """A sparsity pattern, its dense rows, and groups of columns that share none of the other rows.

    One dense row would put every column in a group of its own. `spare_dense_rows` leaves such rows out of
    the grouping: those that a mask marks, or if it is True those that are far longer than most.
    """

    def __init__(self, pattern: Any, *, spare_dense_rows: bool | Vector) -> None:
        from scipy.sparse import csr_array

        self.array = csr_array(pattern, dtype=float, copy=True)
        self.array.sum_duplicates()
        self.array.eliminate_zeros()
        self.rows = entry_rows(self.array.indptr)
        counts = np.diff(self.array.indptr)
        if isinstance(spare_dense_rows, np.ndarray):
            dense = spare_dense_rows
        else:
            dense = counts > (max(50, 10 * np.median(counts)) if spare_dense_rows and len(counts) else np.inf)
        self.dense_rows, self.in_dense_row = dense.nonzero()[0], dense[self.rows]
        entries = (~self.in_dense_row).nonzero()[0]
        columns = self.array.indices[entries]
        colours = greedy_colours(marked(self.rows[entries], columns, self.array.shape))
        count = int(colours.max(initial=-1)) + 1
        self.members = [
            (same, entries[where])
            for same, where in zip(classes(colours, count), classes(colours[columns], count), strict=True)
        ]
        """The columns of each group, and the positions of their entries outside the dense rows."""


def marked(rows: Vector, columns: Vector, shape: tuple[int, int]) -> Any:
    """The boolean CSR array with these entries."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)


def classes(labels: Vector, count: int) -> list[Vector]:
    """The positions of each label below `count`."""
    # Short integers get a radix sort.
    order = labels.astype(np.min_scalar_type(count)).argsort(kind="stable")
    return np.split(order, np.bincount(labels, minlength=count).cumsum())[:count]


def greedy_colours(pattern: Any) -> Vector:
    """The first colour for each column that none of its rows has yet. A row's colours are a bit set."""
    by_column = pattern.tocsc()
    # A list of all entries would take several times the memory of the matrix.
    all_rows = memoryview(by_column.indices)
    used, colours = [0] * pattern.shape[0], []
    for start, end in pairwise(by_column.indptr.tolist()):
        rows, taken = all_rows[start:end].tolist(), 0
        for row in rows:
            taken |= used[row]
        free = ~taken & (taken + 1)
        for row in rows:
            used[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours, dtype=np.int32)
