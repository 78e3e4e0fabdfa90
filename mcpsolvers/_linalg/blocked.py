"""LU of a large full matrix, in blocks between which the solve may end, as within LAPACK it could not."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dgemm, dtrsm
from scipy.linalg.lapack import dgetrf, dlaswp

from .matrix import Vector
from .watch import current_context

# Wide enough for the BLAS to reach full speed.
_LU_BLOCK_SIZE = 512


def blocked_lu(array: Vector) -> tuple[Vector, Vector, int]:
    """What `dgetrf` returns: the factors, the row exchanges, and a code that is zero unless singular."""
    factors, n, context = np.array(array, order="F"), len(array), current_context()
    pivots = np.arange(n, dtype=np.intc)
    for first in range(0, n, _LU_BLOCK_SIZE):
        last = min(first + _LU_BLOCK_SIZE, n)
        panel, exchanges, info = dgetrf(factors[first:, first:last])
        if info:
            return factors, pivots, info
        pivots[first:last] = first + exchanges
        factors = dlaswp(factors, pivots, k1=first, k2=last - 1, overwrite_a=True)
        factors[first:, first:last] = panel
        triangle, below = np.asfortranarray(panel[:_LU_BLOCK_SIZE]), np.asfortranarray(panel[_LU_BLOCK_SIZE:])
        for start in range(last, n, _LU_BLOCK_SIZE):
            context.check_interrupt("factoring")
            columns = factors[:, start : start + _LU_BLOCK_SIZE]
            columns[first:last] = dtrsm(1.0, triangle, columns[first:last], lower=True, diag=True)
            columns[last:] -= dgemm(1.0, below, columns[first:last])
    return factors, pivots, 0
