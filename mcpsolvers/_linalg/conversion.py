"""Jacobians as users give them, made into matrices that keep their pattern between calls."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .dense import Dense
from .matrix import DENSE_LIMIT, Matrix, Vector, finite
from .sparse import LastLayout, Layout
from .threads import with_blas_threads


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec")


def as_array(value: Any, shape: tuple[int, int] | None, what: str) -> Any:
    """A float ndarray, canonical CSR array or operator, which may share memory. None if it is complex."""
    if not (is_operator(value) or hasattr(value, "tocsr")):
        try:
            value = np.asarray(value)
            value = value.astype(complex) if value.dtype == object else value
            value = value if value.dtype.kind == "c" else value.astype(float, copy=False)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} must be a matrix of numbers: {error}") from None
    if shape is not None and len(value.shape) != 2 and min(shape) == 1 and np.prod(value.shape) == max(shape):
        value = value.reshape(shape)
    if len(value.shape) != 2 or tuple(value.shape) != (shape or value.shape):
        raise ValueError(f"{what} has shape {value.shape}, but must be {shape or 'two-dimensional'}")
    if is_operator(value):
        return value
    if not isinstance(value, np.ndarray):
        from scipy.sparse import csr_array

        value = csr_array(value)
        if not value.has_canonical_format:
            value = value.copy()
            value.sum_duplicates()
    if value.dtype.kind == "c":
        return None if abs(value.imag).max() != 0 else value.real.astype(float)
    return value.astype(float, copy=False)


def private_array(value: Any, shape: tuple[int, int] | None, what: str) -> Any:
    """The same as a copy, and None also if an entry is not finite."""
    array = as_array(value, shape, what)
    if array is None or is_operator(array):
        return array
    if isinstance(array, np.ndarray):
        return array.copy(order="K") if np.isfinite(array).all() else None
    return array.copy() if finite(array.data) else None


class MatrixReader:
    """Turns successive Jacobians into matrices.

    Equal patterns share their analysis, and equal values give the very same object.
    """

    def __init__(self, n: int, layouts: LastLayout | None = None) -> None:
        self._n, self._layouts = n, layouts or LastLayout()
        self.on_product: Callable[[], None] = lambda: None
        self._last: tuple[Layout, Vector, Matrix] | None = None

    def read(self, value: Any, repair: bool = False) -> Matrix | None:
        """None if an entry is not a finite real number, unless `repair` replaces those."""
        array = as_array(value, (self._n, self._n), "the Jacobian")
        if array is None:
            return None
        if is_operator(array):
            return self._operator(array)
        if isinstance(array, np.ndarray):
            if self._n <= 2 * DENSE_LIMIT or 20 * np.count_nonzero(array) > array.size:
                return Dense(array.copy()) if finite(array) else Dense(repaired(array)) if repair else None
            from scipy.sparse import csr_array

            array = csr_array(array)
        if not (repair or finite(array.data)):
            return None
        return self._sparse(array.indptr, array.indices, repaired(array.data) if repair else array.data)

    def _sparse(self, indptr: Vector, indices: Vector, data: Vector) -> Matrix:
        layout, last = self._layouts.of_csr(indptr, indices), self._last
        if last is None or last[0] is not layout or not np.array_equal(last[1], data):
            last = self._last = layout, data.copy(), layout.matrix(data)
        return last[2]

    def _operator(self, operator: Any) -> Matrix | None:
        from .operator import Operator

        on_product = self.on_product

        def forward(v: Vector) -> Vector:
            on_product()
            return np.array(with_blas_threads(operator.matvec)(v), dtype=float).ravel()

        def backward(v: Vector) -> Vector:
            return np.array(with_blas_threads(operator.rmatvec)(v), dtype=float).ravel()

        if self._n <= DENSE_LIMIT:
            return self.read(
                np.array([forward(unit) for unit in np.eye(self._n)]).reshape(self._n, self._n).T
            )
        try:
            backward(np.zeros(self._n))
        except NotImplementedError:
            # The transpose only guides the search, so assuming symmetry cannot make an answer wrong.
            return Operator(self._n, forward, forward)
        return Operator(self._n, forward, backward)


def repaired(values: Vector) -> Vector:
    """Derivatives with a steep slope in place of an infinite one, and none in place of NaN."""
    return np.asarray(np.nan_to_num(values, nan=0.0, posinf=1e8, neginf=-1e8))
