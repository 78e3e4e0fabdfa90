"""The nonzero entries of any matrix."""

from __future__ import annotations

import numpy as np

from .dense import Dense
from .matrix import Matrix, Vector
from .sparse import Sparse


def entries_of(matrix: Matrix) -> tuple[Vector, Vector, Vector] | None:
    """Rows, columns and values, in row order. None for an operator."""
    if isinstance(matrix, Dense):
        present = matrix.array != 0
        rows, columns = present.nonzero()
        return rows, columns, matrix.array[present]
    if not isinstance(matrix, Sparse):
        return None
    present = matrix.data != 0
    return matrix.pattern.rows[present], matrix.pattern.indices[present], matrix.data[present]


def short_lines(matrix: Matrix) -> int:
    """For how many i the row or the column i has at most one entry off the diagonal."""
    if isinstance(matrix, Dense):
        present = matrix.array != 0
        np.fill_diagonal(present, True)
        lengths = np.minimum(present.sum(0), present.sum(1))
    elif isinstance(matrix, Sparse):
        lengths = np.minimum(np.diff(matrix.pattern.indptr), np.bincount(matrix.pattern.indices))
    else:
        return 0
    return int(np.count_nonzero(lengths <= 2))


def stored_values(matrix: Matrix) -> Vector | None:
    """All stored entries, without a copy. None for an operator."""
    return (
        matrix.array.ravel()
        if isinstance(matrix, Dense)
        else matrix.data
        if isinstance(matrix, Sparse)
        else None
    )
