"""Krylov solvers, with the stopping rules of Munson et al. (1999), section 3.1.2."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import LinearOperator, gcrotmk, gmres, lsqr, qmr, spilu

from .context import BackgroundFactors
from .matrix import Matrix, Vector, finite

# Bounds the memory, at so many vectors.
_GMRES_RESTART = 50
# Outer iterations between two checks for stagnation.
_GCROT_CYCLES = 25
_EPS = sys.float_info.epsilon


def _iteration_limit(n: int) -> int:
    return min(100_000, 20 * n)


def lsqr_solve(operator: Any, rhs: Vector, rtol: float = 0.0, damping: float = 0.0) -> Vector | None:
    """A least-squares solution, which exists for a singular LinearOperator too."""
    x: Vector = lsqr(
        operator,
        rhs,
        damp=math.sqrt(damping),
        atol=_EPS ** (2 / 3),
        btol=max(rtol, _EPS ** (2 / 3)),
        conlim=0.1 / math.sqrt(_EPS),
        iter_lim=_iteration_limit(len(rhs)),
    )[0]
    return x if finite(x) else None


def incomplete_inverse(matrix: Matrix) -> Any:
    """An incomplete LU factorization as an operator, or None if there is none."""
    if not matrix.has_entries:
        return None
    try:
        array = csc_array(matrix.export())
        factors = BackgroundFactors(lambda: spilu(array, drop_tol=1e-3, fill_factor=5))
    except (RuntimeError, MemoryError):
        return None
    shape = (matrix.n, matrix.n)
    return LinearOperator(shape, factors.solve, lambda v: factors.solve(v, "T"), dtype=float)


def krylov_solve(matrix: Matrix, rhs: Vector, method: str, rtol: float, inverse: Any = None) -> Vector | None:
    """Solve by "lsqr", "gmres" or "qmr", with an approximate inverse as right preconditioner.

    An unfinished GMRES or QMR solution counts if it at least halves the residual.
    """
    operator = matrix.as_operator() if inverse is None else matrix.as_operator() @ inverse
    y = lsqr_solve(operator, rhs, rtol) if method == "lsqr" else _square_solve(operator, rhs, method, rtol)
    return y if y is None or inverse is None else np.asarray(inverse @ y)


def _square_solve(operator: Any, rhs: Vector, method: str, rtol: float) -> Vector | None:
    limit = _iteration_limit(len(rhs))
    x: Vector
    if method == "gmres":
        cycles = min(40, 1 + limit // _GMRES_RESTART)
        x = gmres(operator, rhs, rtol=rtol, restart=_GMRES_RESTART, maxiter=cycles)[0]
    else:
        x = qmr(operator, rhs, rtol=rtol, maxiter=limit)[0]
    return x if np.linalg.norm(operator @ x - rhs) <= 0.5 * np.linalg.norm(rhs) else None


def recycling_solve(matrix: Matrix, rhs: Vector, rtol: float) -> Vector | None:
    """Solve by GCROT, which unlike restarted GMRES keeps what it has learnt about the slow modes.

    It gives up on stagnation. An unfinished solution counts if it cuts the residual to a tenth.
    """
    rows = 1 / np.maximum(matrix.row_norms(1), 1e-100)
    operator, b = matrix.scaled(rows).as_operator(), rows * rhs
    x: Vector = np.zeros(matrix.n)
    recycled: list[Any] = []
    first = size = float(np.linalg.norm(b))
    while size > rtol * first:
        x, _ = gcrotmk(operator, b, x, rtol=rtol, atol=0.0, maxiter=_GCROT_CYCLES, CU=recycled)
        before, size = size, float(np.linalg.norm(b - operator @ x))
        if not size < 0.7 * before:
            break
    return x if size <= 0.1 * first else None
