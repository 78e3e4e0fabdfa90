"""Krylov solvers, with the stopping rules of Munson et al. (1999), section 3.1.2."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np
from scipy.sparse import csc_array, tril, triu
from scipy.sparse.linalg import LinearOperator, gcrotmk, gmres, lsqr, qmr, spilu

from .arrays import triangular_solve
from .context import BackgroundFactors
from .matrix import Matrix, Vector, finite, norm

# Bounds the memory, at so many vectors.
_GMRES_RESTART = 50
# Outer iterations between two checks for stagnation.
_GCROT_CYCLES = 25
# Inner iterations in each of them.
_GCROT_STEPS = 20
# How often progress is forecast within a limit on the steps.
_CHECKS_WITHIN_LIMIT = 8
# The diagonal's share of a row's 1-norm: a half, less rounding. With less, substitution may be unstable.
_MIN_DOMINANCE = 0.5 - 1e-9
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


def recycling_solve(matrix: Matrix, rhs: Vector, rtol: float, max_steps: float = math.inf) -> Vector | None:
    """Solve by GCROT, which unlike restarted GMRES keeps what it has learnt about the slow modes.

    It gives up on stagnation, or once it promises to take more than `max_steps`. Without such a limit, an
    unfinished solution counts if it cuts the residual to a tenth.
    """
    rows = 1 / np.maximum(matrix.row_norms(1), 1e-100)
    scaled, b = matrix.scaled(rows), rows * rhs
    operator, inverse = scaled.as_operator(), _symmetric_gauss_seidel(scaled)
    cycles = int(min(1 + max_steps / (_CHECKS_WITHIN_LIMIT * _GCROT_STEPS), _GCROT_CYCLES))
    settings = {"rtol": rtol, "atol": 0.0, "maxiter": cycles, "m": _GCROT_STEPS, "M": inverse, "CU": []}
    x: Vector = np.zeros(matrix.n)
    first = size = norm(b)
    steps = 0
    while size > rtol * first:
        if steps and steps * math.log(rtol) / math.log(size / first) > max_steps:
            return None
        x, _ = gcrotmk(operator, b, x, **settings)
        steps += cycles * _GCROT_STEPS
        before, size = size, norm(b - operator @ x)
        if not size < 0.7 * before:
            break
    return x if size <= (0.1 if max_steps == math.inf else rtol) * first else None


def _symmetric_gauss_seidel(matrix: Matrix) -> Any:
    """The preconditioner (D + U)^-1 D (D + L)^-1, for rows of unit 1-norm; None unless D dominates them.

    It nearly inverts a matrix whose flow follows the order of the variables, as in an ageing process or
    convection, on which Krylov steps alone advance by one cell each.
    """
    if not matrix.has_pattern or (diagonal := matrix.diagonal()).min() < _MIN_DOMINANCE:
        return None
    array = matrix.export()
    lower, upper = (triangular_solve(part(array, format="csc")) for part in (tril, triu))
    if lower is None or upper is None:
        return None
    return LinearOperator(array.shape, lambda v: upper(diagonal * lower(v.ravel())), dtype=float)
