"""The nonzero entries of any matrix."""

from __future__ import annotations

import numpy as np

from .dense import Dense
from .matrix import Matrix, Vector
from .sparse import Sparse


def entries_of(matrix: Matrix, shortest_row: int | None = None) -> tuple[Vector, Vector, Vector] | None:
    """Rows, columns and values, in row order.

    None for an operator, and if every row has more entries than `shortest_row`.
    """
    if isinstance(matrix, Dense):
        present = matrix.array != 0
        if shortest_row is not None and present.sum(1).min(initial=matrix.n) > shortest_row:
            return None
        rows, columns = present.nonzero()
        return rows, columns, matrix.array[present]
    if not isinstance(matrix, Sparse):
        return None
    pattern, present = matrix.pattern, matrix.data != 0
    if shortest_row is not None and np.diff(pattern.indptr).min() > shortest_row + 1:
        return None
    return pattern.rows[present], pattern.indices[present], matrix.data[present]
