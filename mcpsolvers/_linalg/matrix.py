"""The interface of a square matrix. Singularity is a value here (None), never an exception."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .context import current_context

Vector = np.ndarray[Any, np.dtype[Any]]
Solve = Callable[[Vector], "Vector | None"]
"""Solves for one right-hand side, or for the columns of a 2-D array. None means singular."""
UncheckedSolve = Callable[[Vector], Vector]
"""Applies triangular factors to one vector, with no check of the answer."""

# Up to this order LAPACK on a full array beats any sparse solver, and needs no SciPy.
DENSE_LIMIT = 120


def finite(values: Vector) -> bool:
    """Whether every entry is finite. One dot product settles the usual case."""
    flat = values if values.ndim == 1 else values.ravel()
    return math.isfinite(flat.dot(flat)) or bool(np.isfinite(flat).all())


def largest(values: Vector) -> float:
    """The maximum norm: 0 for an empty vector, NaN if an entry is."""
    if not values.size:
        return 0.0
    sizes = np.abs(values)
    # argmax has a third of the overhead of max, which shows on small models.
    return float(sizes[sizes.argmax()])


def norm(values: Vector) -> float:
    """The 2-norm, with less overhead than NumPy's."""
    return math.sqrt(values.dot(values))


def singular(rhs: Vector) -> None:
    """The factor of a singular matrix."""


class Entries(NamedTuple):
    rows: Vector
    columns: Vector
    values: Vector


class Matrix(ABC):
    """An immutable square matrix."""

    n: int
    has_entries = True
    """False if only products with it can be had."""
    has_pattern = False
    """True if only some entries are stored, so that a product is cheap beside a factorization."""

    @abstractmethod
    def matvec(self, v: Vector) -> Vector:
        """A v."""

    @abstractmethod
    def rmatvec(self, v: Vector) -> Vector:
        """A' v."""

    @abstractmethod
    def diagonal(self) -> Vector:
        """The diagonal; an estimate for a matrix-free operator."""

    @abstractmethod
    def combine(self, da: Vector | float, db: Vector | None = None) -> Matrix:
        """diag(da) + diag(db) A, the form of every Newton matrix."""

    @abstractmethod
    def scaled(self, rows: Vector, columns: Vector | None = None) -> Matrix:
        """diag(rows) A diag(columns)."""

    @abstractmethod
    def row_norms(self, order: float = math.inf) -> Vector:
        """The 1-, 2- or maximum norm of each row; an estimate for a matrix-free operator."""

    @abstractmethod
    def column_norms(self, order: float = math.inf) -> Vector:
        """The same for each column."""

    @abstractmethod
    def submatrix(self, keep: Vector) -> Matrix:
        """The principal submatrix on a boolean mask."""

    @abstractmethod
    def with_rows_in(self, order: Vector) -> Matrix:
        """The matrix whose row i is row `order[i]` of this one."""

    @abstractmethod
    def bordered(self, column: Vector, row: Vector, corner: float) -> Matrix:
        """[[A, column], [row, corner]]."""

    @abstractmethod
    def factor(self) -> Solve:
        """A function that solves with this matrix, for several right-hand sides."""

    def regular_factor(self, signs: Vector | None = None) -> Solve:
        """Quick, unchecked solves for single vectors, if the diagonal has been made safe to pivot on.

        `signs`, if given, are signs for the rows that make the matrix symmetric.
        """
        return self.factor()

    @abstractmethod
    def least_squares(self, rhs: Vector, damping: float) -> Vector | None:
        """The minimiser of |A x - rhs|^2 + damping |x|^2, for damping > 0."""

    @abstractmethod
    def export(self) -> Any:
        """An ndarray, CSR array or LinearOperator, which the caller must not change."""

    def as_operator(self) -> Any:
        """SciPy's LinearOperator for this matrix."""
        from scipy.sparse.linalg import LinearOperator

        context = current_context()

        def interruptible(product: UncheckedSolve) -> UncheckedSolve:
            def apply(v: Vector) -> Vector:
                context.check_interrupt("in a Krylov solve")
                return product(v.ravel())

            return apply

        return LinearOperator(
            (self.n, self.n), interruptible(self.matvec), interruptible(self.rmatvec), dtype=float
        )

    @abstractmethod
    def transposed(self) -> Matrix:
        """A'."""

    def entries(self) -> Entries | None:
        """The nonzero entries in row order, if the matrix `has_entries`."""
        return None

    def stored(self) -> Vector | None:
        """All stored values without a copy, if the matrix `has_entries`."""
        return None

    def short_lines(self) -> int:
        """For how many i the row or the column i is known to have at most one entry off the diagonal."""
        return 0

    def absolute_product(self, v: Vector) -> Vector:
        """|A| |v|; an estimate for a matrix-free operator."""
        return self.scaled(np.ones(self.n), v).row_norms(1)

    def float32_product(self) -> Callable[[Vector], Vector]:
        """The quickest product with vectors in single precision."""
        return lambda v: self.matvec(v.astype(float)).astype(np.float32)

    def is_banded(self) -> bool:
        """Whether it is known to fit a narrow band, which is factored about as quickly as it is read."""
        return False

    def factor_entries(self) -> float:
        """A cheap estimate of how many numbers the factors hold; infinite for a matrix-free operator."""
        return self.n**2

    def solve(self, rhs: Vector) -> Vector | None:
        """The solution of A x = rhs, or None if A is singular."""
        return self.factor()(rhs)

    def solve_combined(self, da: Vector, db: Vector, rhs: Vector) -> Vector | None:
        """Solve (diag(da) + diag(db) A) x = rhs, factoring only the rows in which db is not zero."""
        # Under about 40 unknowns, cutting the matrix costs more than the factorization saves.
        if self.n < 40 or (size := np.count_nonzero(db)) == self.n:
            return self.combine(da, db).solve(rhs)
        coupled = db != 0
        x: Vector = np.where(coupled, 0.0, rhs / da)
        if not finite(x):
            return None
        if size:
            reduced = self.submatrix(coupled).combine(da[coupled], db[coupled])
            part = reduced.solve((rhs - db * self.matvec(x))[coupled])
            if part is None:
                return None
            x[coupled] = part
        return x
