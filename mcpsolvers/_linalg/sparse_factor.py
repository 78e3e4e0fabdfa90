"""The choice of a direct solver for a sparse matrix."""

from __future__ import annotations

from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from .matrix import Factor, Vector, finite, singular
from .sparse import Sparse


def factorize(matrix: Sparse) -> Factor:
    pattern = matrix.pattern
    transposed = csc_array((matrix.data.copy(), pattern.indices.copy(), pattern.indptr.copy()))
    transposed.eliminate_zeros()
    try:
        factors = splu(transposed, panel_size=2, relax=2)
    except RuntimeError:
        return singular

    def solve(rhs: Vector) -> Vector | None:
        x: Vector = factors.solve(rhs, "T")
        return x if finite(x) else None

    return solve
