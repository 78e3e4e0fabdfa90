"""The Newton systems of the semismooth method: direct or Krylov, and what to do when they are singular."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._core.options import Options, option
from .._linalg.dense import Dense
from .._linalg.matrix import Matrix, Vector
from .._linalg.sparse import Sparse

_LEAST_NORM = 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class LinearOptions(Options):
    linear_solver: str = option(
        "auto",
        "For the Newton system; auto is direct unless the Jacobian is an operator or the factors are too large.",
        choices=("auto", "direct", "lsqr", "gmres", "qmr"),
    )
    factor_limit: int = option(
        200_000_000, "Entries in the factors above which auto turns to Krylov solvers."
    )
    preconditioner: str = option("ilu", "For Krylov solvers, if there is a matrix.", choices=("ilu", "none"))
    inexact: bool = option(True, "Stop a Krylov solver early while far from a solution.")
    singular: str = option(
        "least_squares",
        "The direction when the Newton matrix is singular.",
        choices=("least_squares", "perturbation", "gradient"),
    )


def newton_direction(
    jac: Matrix, da: Vector, db: Vector, value: Vector, options: LinearOptions
) -> Vector | None:
    """The solution of (diag(da) + diag(db) J) d = -value, or None if there is none."""
    solver = options.linear_solver
    if solver == "direct" or (solver == "auto" and _factorable(jac, options.factor_limit)):
        return jac.solve_combined(da, db, -value)
    return _krylov_direction(jac.combine(da, db), value, "gmres" if solver == "auto" else solver, options)


def _factorable(jac: Matrix, limit: int) -> bool:
    if not isinstance(jac, (Dense, Sparse)):
        return False
    return jac.n * jac.n <= limit or jac.factor_entries() <= limit


def _krylov_direction(matrix: Matrix, value: Vector, solver: str, options: LinearOptions) -> Vector | None:
    from .._linalg.iterative import incomplete_inverse, krylov_solve

    # The scaling (5)-(6): rows of [H, Phi], and then columns, get unit length.
    rows = 1 / np.maximum(np.hypot(value, matrix.row_norms(2)), _LEAST_NORM)
    columns = 1 / np.maximum(matrix.scaled(rows).column_norms(2), _LEAST_NORM)
    balanced = matrix.scaled(rows, columns)
    # A forcing term that shrinks with |Phi| keeps the convergence quadratic.
    forcing = min(1e-2, max(float(np.linalg.norm(value)), 1e-8)) if options.inexact else 1e-10
    inverse = incomplete_inverse(balanced) if options.preconditioner == "ilu" else None
    solution = krylov_solve(balanced, -rows * value, solver, forcing, inverse)
    return None if solution is None else columns * solution


def singular_direction(matrix: Matrix, value: Vector, merit: float, remedy: str) -> Vector | None:
    """The paper's stand-in for a Newton direction. None calls for a gradient step."""
    if remedy == "gradient":
        return None
    if remedy == "perturbation":
        shift = min(max(merit / 10, 1e-8), 1.0)
        for multiple in (1, 10):
            if (direction := matrix.combine(multiple * shift).solve(-value)) is not None:
                return direction
    return matrix.least_squares(-value, 1e-10 * min(1.0, math.sqrt(merit)) + 1e-20)
