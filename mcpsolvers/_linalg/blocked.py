"""LU of a large full matrix, in blocks between which the solve may end, as within LAPACK it could not."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dgemm, dtrsm
from scipy.linalg.lapack import dgetrf, dlaswp

from .matrix import Vector
from .watch import current

_BLOCK = 512


def blocked_lu(array: Vector) -> tuple[Vector, Vector, int]:
    """What `dgetrf` returns: the factors, the row exchanges, and a code that is zero unless singular."""
    factors, n, watch = np.array(array, order="F"), len(array), current()
    pivots = np.arange(n, dtype=np.intc)
    for first in range(0, n, _BLOCK):
        last = min(first + _BLOCK, n)
        panel, exchanges, info = dgetrf(factors[first:, first:last])
        if info:
            return factors, pivots, info
        pivots[first:last] = first + exchanges
        factors = dlaswp(factors, pivots, k1=first, k2=last - 1, overwrite_a=True)
        factors[first:, first:last] = panel
        triangle, below = np.asfortranarray(panel[:_BLOCK]), np.asfortranarray(panel[_BLOCK:])
        for start in range(last, n, _BLOCK):
            watch.pause("factoring")
            columns = factors[:, start : start + _BLOCK]
            columns[first:last] = dtrsm(1.0, triangle, columns[first:last], lower=True, diag=True)
            columns[last:] -= dgemm(1.0, below, columns[first:last])
    return factors, pivots, 0
