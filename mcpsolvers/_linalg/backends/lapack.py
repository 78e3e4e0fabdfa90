"""LAPACK's LU with partial pivoting, for a narrow band and for factors that are nearly full.

It needs no refinement, and a zero pivot means that the matrix is singular.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from ..dense import Dense
from ..matrix import Solve, Vector, finite, singular
from ..symbolic import Size
from . import LAPACK_COST, Operand

# Up to this order the fixed costs of any sparse code exceed a dense factorization.
ALWAYS_DENSE_ORDER = 160
# Sparse factors with more than this fraction of all entries are slower than dense ones.
_NEARLY_FULL_FRACTION = 0.3


def dense_cost(n: int) -> float:
    return LAPACK_COST.of(Size(n * n, 2 / 3 * n**3), n)


class Full:
    library = "scipy"

    def cost(self, operand: Operand) -> float:
        analysis, n = operand.analysis, operand.analysis.pattern.n
        is_nearly_full = analysis.is_small and analysis.entries > _NEARLY_FULL_FRACTION * n * n
        return dense_cost(n) if n <= ALWAYS_DENSE_ORDER or is_nearly_full else math.inf

    def factor(self, operand: Operand) -> Solve:
        pattern = operand.analysis.pattern
        array = np.zeros((pattern.n, pattern.n))
        array[pattern.rows, pattern.indices] = operand.values
        return Dense(array).factor()


class Banded:
    library = "scipy"

    def cost(self, operand: Operand) -> float:
        band = operand.analysis.band
        return math.inf if band is None else LAPACK_COST.of(band.size, operand.analysis.pattern.n)

    def factor(self, operand: Operand) -> Solve:
        pattern, band = operand.analysis.pattern, operand.analysis.band
        assert band is not None
        # Partial pivoting compares rows, so they get a common scale.
        scale = 1 / np.maximum(np.bincount(pattern.rows, np.abs(operand.values)), 1e-300)
        storage = np.zeros(pattern.n * band.height)
        storage[band.positions] = operand.values * scale.take(pattern.rows)
        factors, pivots, info = dgbtrf(
            storage.reshape(pattern.n, -1).T, band.below, band.above, overwrite_ab=True
        )
        if info:
            return singular

        def solve(rhs: Vector) -> Vector | None:
            b = _permuted((rhs.T * scale).T, band.order)
            x: Vector = dgbtrs(factors, band.below, band.above, b, pivots, overwrite_b=True)[0]
            return _permuted(x, band.inverse) if finite(x) else None

        return solve


def _permuted(values: Vector, permutation: Vector | None) -> Vector:
    return values if permutation is None else values.take(permutation, 0)
