"""One interface to the m by n Jacobian J of a system: dense, sparse, or known only by its products."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Products with this many random vectors stand in for the entries of an operator.
_PROBES = 8


class Matrix:
    """A float array or a CSR array, which is never changed."""

    has_entries = True

    def __init__(self, data: Any) -> None:
        self.data = data
        self.shape: tuple[int, int] = data.shape

    @cached_property
    def _transpose(self) -> Any:
        return self.data.T

    @cached_property
    def _squares(self) -> Any:
        return self.data**2

    def without_cache(self) -> Matrix:
        """The same matrix, for keeping: it does not hold on to the squares of the entries."""
        return type(self)(self.data)

    def times(self, v: Array) -> Array:
        """J v."""
        product: Array = self.data @ v
        return product

    def transpose_times(self, y: Array) -> Array:
        """J'y."""
        product: Array = self._transpose @ y
        return product

    def row_norms(self) -> Array:
        """The 2-norm of each row."""
        norms: Array = np.sqrt(self._squares @ np.ones(self.shape[1]))
        return norms

    def gram_diagonal(self, weights: Array) -> Array:
        """The diagonal of J' diag(weights) J."""
        diagonal: Array = self._squares.T @ weights
        return diagonal

    def term_sizes(self, y: Array) -> Array:
        """The size of the terms that are summed in each entry of J'y, as their 2-norm."""
        return np.sqrt(self.gram_diagonal(y * y))


class Operator(Matrix):
    """A LinearOperator. Sums of squares are seeded estimates, good to a small factor."""

    has_entries = False

    def times(self, v: Array) -> Array:
        return np.array(self.data.matvec(v.copy()), dtype=float).ravel()

    def transpose_times(self, y: Array) -> Array:
        return np.array(self.data.rmatvec(y.copy()), dtype=float).ravel()

    def row_norms(self) -> Array:
        squares = [self.times(probe) ** 2 for probe in _probes(self.shape[1])]
        norms: Array = np.sqrt(np.mean(squares, axis=0))
        return norms

    def gram_diagonal(self, weights: Array) -> Array:
        squares = [self.transpose_times(probe) ** 2 for probe in _probes(self.shape[0]) * np.sqrt(weights)]
        diagonal: Array = np.mean(squares, axis=0)
        return diagonal


def _probes(size: int) -> Array:
    # Normal entries, because random signs cancel exactly on rows such as (1, -1).
    return np.random.default_rng(0).normal(size=(_PROBES, size))
