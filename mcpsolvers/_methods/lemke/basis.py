"""The basis of a pivoting method: a square matrix in which one column changes at a time.

Columns come from [M, -I], where M is an ndarray or a CSC array, and from one more that the caller sets.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._linalg.arrays import inverse, plain_lu
from ..._linalg.matrix import DENSE_LIMIT, Matrix, Vector, largest
from ..._linalg.sparse import OPERATOR_LIMIT, can_list, with_entries

# Twice a small problem, as after splitting its variables, still needs no SciPy.
_INVERSE_LIMIT = 2 * DENSE_LIMIT
# Solves with a worse basis have under three correct digits.
_MAX_CONDITION = 1e13


def explicit(matrix: Matrix) -> Matrix:
    """The matrix with stored entries."""
    if not can_list(matrix):
        raise ValueError(
            f"method 'lemke' needs the entries of the Jacobian, and builds them from a LinearOperator only "
            f"up to {OPERATOR_LIMIT} variables, not {matrix.n}; pass a sparse matrix or choose another method"
        )
    return with_entries(matrix)


def entries(matrix: Matrix) -> Any:
    """An explicit matrix as an ndarray or a CSC array, which the caller must not change."""
    array = matrix.export()
    if not matrix.has_pattern:
        return array
    if matrix.n <= _INVERSE_LIMIT:
        return array.toarray()
    array = array.tocsc()
    array.eliminate_zeros()
    return array


class Basis(ABC):
    """Variable j < n has column j of M, variable n + j has column j of -I, and variable 2 n has `extra`."""

    capacity: int
    """The number of replacements after which the basis must be factored again."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.n = matrix, matrix.shape[0]
        self.extra = np.zeros(self.n)
        self.updates = 0

    def column(self, variable: int) -> Vector:
        n, matrix = self.n, self.matrix
        if variable == 2 * n:
            return self.extra
        if variable < n and isinstance(matrix, np.ndarray):
            return matrix[:, variable]
        column = np.zeros(n)
        if variable >= n:
            column[variable - n] = -1.0
        else:
            span = slice(matrix.indptr[variable], matrix.indptr[variable + 1])
            column[matrix.indices[span]] = matrix.data[span]
        return column

    def _assembled(self, variables: Vector) -> Any:
        n = self.n
        if not isinstance(self.matrix, np.ndarray):
            from scipy.sparse import csc_array, eye_array, hstack

            blocks = [self.matrix, -eye_array(n, format="csc"), csc_array(self.extra[:, None])]
            return hstack(blocks, format="csc")[:, variables]
        array = self.matrix.take(variables, axis=1, mode="clip") * (variables < n)
        slack = ((variables >= n) & (variables < 2 * n)).nonzero()[0]
        array[variables[slack] - n, slack] = -1.0
        array[:, variables == 2 * n] = self.extra[:, None]
        return array

    def factor(self, variables: Vector) -> bool:
        """Start afresh from these variables' columns. False if they are dependent, or nearly so."""
        array, self.updates = self._assembled(variables), 0
        if not self._decompose(array):
            return False
        # The response to an arbitrary vector estimates the condition number, free of the columns' units.
        sizes = abs(array)
        response = self.solve(np.cos(np.arange(self.n) ** 2) * (sizes @ np.ones(self.n)))
        return largest((sizes @ np.abs(response)) / (sizes @ np.ones(self.n))) < _MAX_CONDITION

    @abstractmethod
    def _decompose(self, array: Any) -> bool: ...

    @abstractmethod
    def solve(self, rhs: Vector) -> Vector:
        """The coordinates of a vector in this basis."""

    @abstractmethod
    def replace(self, position: int, coordinates: Vector) -> None:
        """Put the column that has these coordinates in place of another."""


class InverseBasis(Basis):
    """The inverse itself, with rank-one updates: the fewest NumPy calls, for a small matrix."""

    capacity = 100

    def _decompose(self, array: Any) -> bool:
        found = inverse(array)
        if found is not None:
            self._inverse = found
        return found is not None

    def solve(self, rhs: Vector) -> Vector:
        return np.asarray(self._inverse.dot(rhs))

    def replace(self, position: int, coordinates: Vector) -> None:
        row = self._inverse[position] / coordinates[position]
        if self.n > 40 and 2 * len(touched := coordinates.nonzero()[0]) < self.n:
            self._inverse[touched] -= coordinates[touched, None] * row
        else:
            self._inverse -= coordinates[:, None] * row
        self._inverse[position] = row
        self.updates += 1


class ProductBasis(Basis):
    """LU factors, then one elementary matrix I + u e_p' for each replacement.

    Their product is kept as I + U T P, where P picks the positions p and T is triangular, so that a solve
    takes two matrix products and no loop.
    """

    _first: Callable[[Vector], Vector]

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix)
        size = self.capacity = 150 if isinstance(matrix, np.ndarray) else 60
        self._etas, self._triangle = np.empty((size, self.n)), np.eye(size)
        self._positions = np.zeros(size, dtype=np.intp)

    def _decompose(self, array: Any) -> bool:
        found = plain_lu(array)
        if found is not None:
            self._first = found
        return found is not None

    def solve(self, rhs: Vector) -> Vector:
        x: Vector = self._first(rhs)
        if k := self.updates:
            x += self._triangle[:k, :k].dot(x[self._positions[:k]]).dot(self._etas[:k])
        return x

    def replace(self, position: int, coordinates: Vector) -> None:
        k, pivot = self.updates, coordinates[position]
        self._triangle[k, :k] = self._etas[:k, position].dot(self._triangle[:k, :k])
        self._etas[k] = coordinates / -pivot
        self._etas[k, position] += 1 / pivot
        self._positions[k] = position
        self.updates += 1


def basis_of(matrix: Any) -> Basis:
    """The faster kind of basis."""
    small = isinstance(matrix, np.ndarray) and len(matrix) <= _INVERSE_LIMIT
    return InverseBasis(matrix) if small else ProductBasis(matrix)
