"""The Newton systems of the semismooth method: direct or Krylov, and what to do when they are singular.

Section 3 of Munson et al. (1999). A matrix that is not to be factored is never factored for a least-squares
step either.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.options import Options, option
from ..._linalg.matrix import Matrix, Vector

# Keeps the scale of an empty row or column finite.
_MIN_NORM = 1e-10
_KRYLOV = ("lsqr", "gmres", "qmr")


@dataclass(frozen=True, eq=False, repr=False)
class LinearOptions(Options):
    linear_solver: str = option(
        "auto",
        "For the Newton system; auto is direct unless J is an operator or the factors are too large.",
        choices=("auto", "direct", *_KRYLOV),
    )
    factor_limit: int = option(200_000_000, "Entries in the factors above which auto turns to large_solver.")
    large_solver: str = option("gmres", "The Krylov solver that auto turns to.", choices=_KRYLOV)
    preconditioner: str = option("ilu", "For Krylov solvers, if there is a matrix.", choices=("ilu", "none"))
    inexact: bool = option(True, "Stop a Krylov solver at a relative residual of min(0.01, |Phi|).")
    singular: str = option(
        "least_squares",
        "The direction when the Newton matrix is singular. A perturbation adds a tenth of the merit to "
        "the diagonal.",
        choices=("least_squares", "lsqr", "perturbation", "gradient"),
    )


class NewtonSystem:
    """H d = -value, with H = diag(da) + diag(db) J."""

    def __init__(self, jac: Matrix, da: Vector, db: Vector, value: Vector, options: LinearOptions) -> None:
        self._jac, self._da, self._db, self._value, self._options = jac, da, db, value, options
        self._solver = _chosen_solver(jac, options)
        self.gradient: Vector = da * value + jac.rmatvec(db * value)
        """Of the merit |value|^2 / 2."""

    @cached_property
    def _matrix(self) -> Matrix:
        return self._jac.combine(self._da, self._db)

    def direction(self, shift: float = 0.0) -> Vector | None:
        """The solution with H + shift I, or None if there is none."""
        if self._solver == "direct":
            return self._jac.solve_combined(self._da + shift if shift else self._da, self._db, -self._value)
        matrix = self._matrix.combine(shift) if shift else self._matrix
        return _krylov_direction(matrix, self._value, self._solver, self._options)

    def singular_direction(self, merit: float) -> Vector | None:
        """The paper's stand-in for a Newton direction (3.2.2). None calls for a gradient step."""
        remedy = self._options.singular
        if remedy == "gradient":
            return None
        if remedy == "lsqr":
            return _lsqr(self._matrix, -self._value, 0.0)
        if remedy == "perturbation":
            shift = min(max(merit / 10, 1e-8), 1.0)
            for multiple in (1, 10):
                if (direction := self.direction(multiple * shift)) is not None:
                    return direction
        return self.least_squares(1e-10 * min(1.0, math.sqrt(merit)) + 1e-20)

    def least_squares(self, damping: float, movable: Vector | None = None) -> Vector | None:
        """The damped least-squares solution, in which only the `movable` variables change."""
        matrix = self._matrix
        if movable is not None:
            matrix = matrix.scaled(np.ones(matrix.n), movable.astype(float))
        if self._solver == "direct":
            return matrix.least_squares(-self._value, damping)
        return _lsqr(matrix, -self._value, damping)


def _chosen_solver(jac: Matrix, options: LinearOptions) -> str:
    solver, limit = options.linear_solver, options.factor_limit
    if solver in _KRYLOV:
        return solver
    if jac.has_entries and (solver == "direct" or jac.n * jac.n <= limit or jac.factor_entries() <= limit):
        return "direct"
    return options.large_solver


def _lsqr(matrix: Matrix, rhs: Vector, damping: float) -> Vector | None:
    from ..._linalg.iterative import lsqr_solve

    return lsqr_solve(matrix.as_operator(), rhs, damping=damping)


def balancing(matrix: Matrix, value: Vector) -> tuple[Vector, Vector]:
    """The scaling (5)-(6), which gives unit length to the rows of [H, Phi] and then to the columns of H."""
    rows = 1 / np.maximum(np.hypot(value, matrix.row_norms(2)), _MIN_NORM)
    return rows, 1 / np.maximum(matrix.scaled(rows).column_norms(2), _MIN_NORM)


def _krylov_direction(matrix: Matrix, value: Vector, solver: str, options: LinearOptions) -> Vector | None:
    from ..._linalg.iterative import incomplete_inverse, krylov_solve

    rows, columns = balancing(matrix, value)
    balanced = matrix.scaled(rows, columns)
    # A forcing term that shrinks with |Phi| keeps the convergence quadratic.
    forcing = min(1e-2, max(float(np.linalg.norm(value)), 1e-8)) if options.inexact else 1e-11
    inverse = incomplete_inverse(balanced) if options.preconditioner == "ilu" else None
    solution = krylov_solve(balanced, -rows * value, solver, forcing, inverse)
    return None if solution is None else columns * solution
