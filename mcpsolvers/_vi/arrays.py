"""Arrays that may be dense or sparse."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.matrix import DENSE_LIMIT, Vector


def stack(blocks: list[Any], n: int) -> Any:
    """Blocks of rows as one array, which is sparse if it is large and any block is."""
    if sum(block.shape[0] for block in blocks) * n > DENSE_LIMIT**2 and any(map(sparse.issparse, blocks)):
        return sparse.csr_array(sparse.vstack([sparse.csr_array(block) for block in blocks]))
    return np.vstack([np.zeros((0, n)), *map(dense, blocks)])


def dense(array: Any) -> Any:
    return array.toarray() if sparse.issparse(array) else array


def scale_rows(weights: Vector, array: Any) -> Any:
    if isinstance(array, np.ndarray):
        return weights[:, None] * array
    scaled = sparse.csr_array(array, copy=True)
    scaled.data *= weights.repeat(np.diff(scaled.indptr))
    return scaled
