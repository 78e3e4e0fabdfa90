"""Factorizations of bare arrays, for a basis or a Gram matrix. None means that there is none."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .context import within_memory
from .matrix import UncheckedSolve, Vector

# Up to this order even full factors are quick, and need no interrupt checks.
_QUICK_ORDER = 1500


def inverse(array: Vector) -> Vector | None:
    try:
        return np.linalg.inv(array)
    except np.linalg.LinAlgError:
        return None


def plain_lu(array: Any) -> UncheckedSolve | None:
    """LU with row exchanges of an ndarray or a CSC array, with no shift and no refinement."""
    if not isinstance(array, np.ndarray):
        return _superlu(array, panel_size=2, relax=2)
    from scipy.linalg.lapack import dgetrf, dgetrs

    from .dense import blocked_lu

    factors, pivots, info = dgetrf(array) if len(array) <= _QUICK_ORDER else blocked_lu(array)
    return None if info else lambda rhs: dgetrs(factors, pivots, rhs)[0]


def triangular_solve(array: Any) -> UncheckedSolve | None:
    """Substitution with a triangular CSC array. SuperLU adds no fill, and is far quicker than SciPy's own."""
    return _superlu(array, "NATURAL", diag_pivot_thresh=0, panel_size=1, relax=1)


def cholesky(array: Any) -> UncheckedSolve | None:
    """Factors of a positive definite ndarray or CSC array."""
    if not isinstance(array, np.ndarray):
        return _sparse_cholesky(array)
    from scipy.linalg.blas import dtrsv
    from scipy.linalg.lapack import dpotrf

    lower, info = dpotrf(array.T, lower=True, clean=False)
    # For one right side this is several times faster than cho_solve.
    return None if info else lambda v: dtrsv(lower, dtrsv(lower, v, lower=1), lower=1, trans=1)


def _sparse_cholesky(array: Any) -> UncheckedSolve | None:
    from .pattern import entry_rows, inverse_permutation, pattern_of
    from .symbolic import symmetric_order

    order = symmetric_order(pattern_of(array.shape[0], entry_rows(array.indptr), array.indices)[0])
    permuted, places = array[order, :][:, order], inverse_permutation(order)
    solve = _superlu(permuted, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return None if solve is None else lambda rhs: solve(rhs.take(order)).take(places)


def _superlu(array: Any, *order: str, **settings: Any) -> UncheckedSolve | None:
    from scipy.sparse.linalg import splu

    from .context import BackgroundFactors
    from .matching import has_full_structural_rank

    array.indices, array.indptr = array.indices.astype(np.int32), array.indptr.astype(np.int32)
    # SuperLU is not safe on a structurally singular matrix.
    if not has_full_structural_rank(array.indptr, array.indices):
        return None
    factor = partial(splu, array, *order, **settings)
    try:
        factors = (
            factor() if array.shape[0] <= _QUICK_ORDER else within_memory(lambda: BackgroundFactors(factor))
        )
    except RuntimeError:
        return None
    return None if factors is None else factors.solve
