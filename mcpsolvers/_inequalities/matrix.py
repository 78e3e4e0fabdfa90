"""One interface to the m by n Jacobian J of a system: dense, sparse, or known only by its products."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Products with this many random vectors stand in for the entries of an operator.
_RANDOM_VECTORS = 8


class Matrix:
    """A float array or a CSR array, which is never changed."""

    has_entries = True

    def __init__(self, data: Any) -> None:
        self._data = data
        self.shape: tuple[int, int] = data.shape
        self.dense = isinstance(data, np.ndarray)
        self.size: int = data.size if self.has_entries else 0
        """The number of stored entries."""

    @property
    def data(self) -> Any:
        return self._data

    @cached_property
    def _transpose(self) -> Any:
        return self.data.T

    @cached_property
    def _squares(self) -> Any:
        return self.data**2

    @cached_property
    def _row_norms(self) -> Array:
        norms: Array = np.sqrt(self._squares @ np.ones(self.shape[1]))
        return norms

    def change_from(self, before: Matrix) -> Callable[[Array], Array]:
        """The product y -> (J - before)'y, for keeping: it does not hold on to the squares of the entries."""
        new, old = self._without_cache(), before._without_cache()
        return lambda y: new.transpose_times(y) - old.transpose_times(y)

    def _without_cache(self) -> Matrix:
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
        return self._row_norms

    def gram_diagonal(self, weights: Array) -> Array:
        """The diagonal of J' diag(weights) J."""
        diagonal: Array = self._squares.T @ weights
        return diagonal

    def rough_term_sizes(self, y: Array, negligible: float) -> Array:
        """`term_sizes`, or one upper bound for all, which takes no product, if that is `negligible`."""
        bound = np.linalg.norm(y * self.row_norms()) if self.has_entries else np.inf
        return np.full(self.shape[1], bound) if bound < negligible else self.term_sizes(y)

    def term_sizes(self, y: Array) -> Array:
        """The size of the terms that are summed in each entry of J'y, as their 2-norm."""
        return np.sqrt(self.gram_diagonal(y * y))


class Patched(Matrix):
    """A dense matrix with some rows replaced. The Jacobians of a mostly linear g share their other rows."""

    def __init__(self, base: Matrix, rows: NDArray[np.intp], entries: Array) -> None:
        super().__init__(base.data)
        self._base, self._rows, self._patch = base, rows, Matrix(entries)

    @property
    def data(self) -> Any:
        return self._overwritten(self._base.data.copy(), self._patch.data)

    def _overwritten(self, array: Array, rows: Array | float) -> Array:
        array[self._rows] = rows
        return array

    def change_from(self, before: Matrix) -> Callable[[Array], Array]:
        if before is self._base:
            old = before.data[self._rows]
        elif isinstance(before, Patched) and np.array_equal(before._rows, self._rows):
            old = before._patch.data
        else:
            return super().change_from(before)
        rows, change = self._rows, self._patch.data - old
        return lambda y: y[rows] @ change

    def _without_cache(self) -> Matrix:
        return Patched(self._base, self._rows, self._patch.data)

    def times(self, v: Array) -> Array:
        return self._overwritten(self._base.times(v), self._patch.times(v))

    def transpose_times(self, y: Array) -> Array:
        others = self._overwritten(y.copy(), 0.0)
        return self._base.transpose_times(others) + self._patch.transpose_times(y[self._rows])

    def row_norms(self) -> Array:
        return self._overwritten(self._base.row_norms().copy(), self._patch.row_norms())

    def gram_diagonal(self, weights: Array) -> Array:
        others = self._overwritten(weights.copy(), 0.0)
        return self._base.gram_diagonal(others) + self._patch.gram_diagonal(weights[self._rows])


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
    return np.random.default_rng(0).normal(size=(_RANDOM_VECTORS, size))
