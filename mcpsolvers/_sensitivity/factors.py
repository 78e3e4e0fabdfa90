"""Solves with the Jacobian's free block, accurate enough to be reported as derivatives."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._linalg.iterative import krylov_solve
from .._linalg.matrix import Matrix, Solve, Vector, singular

# For Krylov solves. With differenced products the tolerance follows their error, up to the loosest.
_EXACT_RTOL = 1e-10
_LOOSEST_RTOL = 1e-3
# A solve counts if its relative residual is this small, or is within the factor below of its tolerance.
_ACCEPTABLE_RESIDUAL = 1e-6
_ACCEPTABLE_RTOL_FACTOR = 10


def balanced_factor(block: Matrix, precision: float | None) -> Solve:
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
    columns, allowed = [], max(_ACCEPTABLE_RESIDUAL, _ACCEPTABLE_RTOL_FACTOR * rtol)
    for column in rhs.reshape(block.n, -1).T:
        x = krylov_solve(block, column, "gmres", rtol)
        if x is None or np.linalg.norm(block.matvec(x) - column) > allowed * np.linalg.norm(column):
            return None
        columns.append(x)
    return np.array(columns).T.reshape(rhs.shape)
