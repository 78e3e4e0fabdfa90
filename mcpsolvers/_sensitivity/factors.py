"""Solves with the Jacobian's free block, accurate enough to be reported as derivatives."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._linalg.iterative import krylov_solve
from .._linalg.matrix import Factor, Matrix, Vector, singular

_EXACT_RTOL, _LOOSEST_RTOL = 1e-10, 1e-3
# A solve counts if its relative residual is this small, or is at most this multiple of its aim.
_ACCURATE, _SLACK = 1e-6, 10


def balanced_factor(block: Matrix, precision: float | None) -> Factor:
    """`precision` is that of F if the block comes from its differences, and otherwise None."""
    norms = block.row_norms()
    if not norms.all():
        return singular
    # Rows in different units would mislead the pivoting.
    balanced = block.scaled(1 / norms)
    if block.has_entries:
        solve = balanced.factor()
    else:
        # GMRES would never get below the noise of differenced products.
        rtol = _EXACT_RTOL if precision is None else min(1e3 * precision ** (2 / 3), _LOOSEST_RTOL)
        solve = partial(_converged_solve, balanced, rtol)
    return lambda rhs: solve((rhs.T / norms).T)


def _converged_solve(block: Matrix, rtol: float, rhs: Vector) -> Vector | None:
    """An unfinished solution may do for a Newton step, but would be a wrong derivative."""
    columns, allowed = [], max(_ACCURATE, _SLACK * rtol)
    for column in rhs.reshape(block.n, -1).T:
        x = krylov_solve(block, column, "gmres", rtol)
        if x is None or np.linalg.norm(block.matvec(x) - column) > allowed * np.linalg.norm(column):
            return None
        columns.append(x)
    return np.array(columns).T.reshape(rhs.shape)
