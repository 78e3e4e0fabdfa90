"""The form of a sparse matrix whose products are quickest: single precision, by diagonals if it has few."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array, dia_array

from .matrix import Vector
from .pattern import Pattern


def float32_array(pattern: Pattern, values: Vector) -> Any:
    """A SciPy array of float32."""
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
