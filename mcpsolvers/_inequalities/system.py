"""The user's inequalities as a system r(x) <= 0: checked, counted, and guarded against undefined points."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._differences import Differences
from .._linalg.conversion import is_operator, private_array
from .._model.evaluator import UNDEFINED, guarded
from .._model.inputs import Labels, as_vector, refuse_booleans, require_finite
from .._model.problem import Problem

# Products with this many random vectors stand in for the entries of an operator.
_RANDOM_VECTORS = 8
# Stands in for r = -inf, so that a multiplier of zero times r is zero.
_FAR_INSIDE = -1e100
# Below this many entries, copying a Jacobian is cheaper than sharing its constant rows.
_LEAST_SHARED = 20_000
Array = NDArray[np.float64]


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


_EPS = sys.float_info.epsilon
# The relative error of each difference scheme's Jacobian.
_NOISE = {"2-point": _EPS ** (1 / 2), "3-point": _EPS ** (2 / 3), "cs": _EPS}


class Point:
    """x with r(x). The Jacobian is evaluated when it is first needed."""

    def __init__(self, system: System, x: Array, fun: Array) -> None:
        self._system, self.x, self.fun = system, x, fun
        self.values: Array = np.maximum(fun, _FAR_INSIDE)
        self.violation = float(fun.max(initial=0.0))

    @cached_property
    def _jacobian(self) -> Matrix | None:
        return self._system.jacobian(self)

    def differentiable(self) -> bool:
        """Whether the iteration can go on from here. It never has to from a feasible point."""
        return self.violation == 0 or self._jacobian is not None

    @property
    def jacobian(self) -> Matrix:
        assert self._jacobian is not None
        return self._jacobian


class System(ABC):
    """r(x) is the left side less `bound`. `noise` is the relative error of a Jacobian."""

    linear: bool
    x0: Array
    bound: Array
    noise = _EPS
    nfev = njev = 0

    @abstractmethod
    def _left_side(self, x: Array) -> Array | None: ...

    @abstractmethod
    def jacobian(self, point: Point) -> Matrix | None:
        """None where a derivative is undefined."""

    def sharpen(self) -> bool:
        """Make later Jacobians more accurate, and say whether that was possible."""
        return False

    def at(self, x: Array) -> Point | None:
        """None where the system is undefined."""
        left = self._left_side(x) if np.isfinite(x).all() else None
        if left is None or not (left < np.inf).all():
            return None
        return Point(self, x, left - self.bound)


class LinearSystem(System):
    """A x <= b."""

    linear = True

    def __init__(self, A: Any, b: Any, x0: Any) -> None:
        if b is None:
            raise ValueError("b is needed with a matrix: the system is A x <= b")
        for axis, (what, vector) in enumerate({"b": b, "x0": x0}.items()):
            labels = Labels()
            labels.add(A, "A", [axis])
            labels.add(vector, what)
        matrix = _as_matrix(A, "A")
        if matrix is None:
            raise ValueError(f"A must be real and finite, but {_first_bad_entry(A)}")
        self._matrix, (m, n) = matrix, matrix.shape
        self.bound = _as_bound(b, m)
        self.x0 = np.zeros(n) if x0 is None else as_vector(x0, "x0")
        if self.x0.size not in (1, n):
            raise ValueError(f"x0 has {self.x0.size} entries, but A has {n} columns")
        require_finite(self.x0, "x0")
        self.x0, self.njev = np.full(n, self.x0), 1

    def _left_side(self, x: Array) -> Array | None:
        self.nfev += 1
        product = self._matrix.times(x)
        # An overflow to -inf says nothing about the sign of the true sum.
        return product if np.isfinite(product).all() else None

    def jacobian(self, point: Point) -> Matrix:
        return self._matrix


class ConvexSystem(System):
    """g(x) <= b, where g and its Jacobian are those of `problem`."""

    linear = False

    def __init__(self, problem: Problem, b: Any) -> None:
        self._fun, self._jac, self.x0 = problem.fun, problem.jac, problem.x0
        self._b = 0.0 if b is None else b
        self._rows, self._columns = Labels(), problem._known_labels()
        self._rows.add(b, "b")
        self._size: int | None = None
        self._base: Matrix | None = None
        self.bound = np.zeros(0)
        if isinstance(self._jac, str):
            self._use_differences(self._jac)

    def sharpen(self) -> bool:
        if not (isinstance(self._jac, str) and self._jac == "2-point"):
            return False
        self._use_differences("3-point")
        return True

    def _left_side(self, x: Array) -> Array | None:
        self.nfev += 1
        value = guarded(self._fun, x.copy())
        if value is UNDEFINED:
            return None
        if value is None or (isinstance(value, tuple) and len(value) == 2 and np.ndim(value[1]) == 2):
            raise ValueError("g must return the vector g(x), or with jac=True the pair (g(x), Jacobian)")
        if np.iscomplexobj(x):
            if not np.iscomplexobj(value):
                raise ValueError('jac="cs" needs a g that returns complex values at complex points')
            return np.array(value).ravel()
        refuse_booleans(value, "g")
        self._rows.add(value, "the value of g")
        if np.iscomplexobj(value):
            if np.any(np.imag(value)):
                return None
            value = np.real(value)
        left = as_vector(value, "the value of g")
        if self._size is None:
            self._size, self.bound = left.size, _as_bound(self._b, left.size)
        if left.size != self._size:
            raise ValueError(f"g returned {left.size} values after it had returned {self._size}")
        return left

    def jacobian(self, point: Point) -> Matrix | None:
        self.njev += 1
        shape = (point.fun.size, point.x.size)
        value = guarded(self._differenced if isinstance(self._jac, str) else self._jac, point.x.copy())
        if value is UNDEFINED:
            return None
        self._rows.add(value, "the Jacobian", [0])
        self._columns.add(value, "the Jacobian", [1])
        base = self._base
        if base is not None and type(value) is np.ndarray and (value.shape, value.dtype) == (shape, float):
            rows = np.flatnonzero((value != base.data).any(axis=1))
            if 2 * rows.size <= shape[0]:
                entries = value[rows]
                return Patched(base, rows, entries) if np.isfinite(entries).all() else None
            self._base = None
        matrix = _as_matrix(value, "the Jacobian", shape)
        if self.njev == 1 and matrix is not None and matrix.dense and matrix.size >= _LEAST_SHARED:
            # A row whose squares overflow would spoil the products even after it is replaced.
            self._base = matrix if np.isfinite(matrix.row_norms()).all() else None
        return matrix

    def _use_differences(self, scheme: str) -> None:
        unbounded = np.full(self.x0.size, np.inf)
        self._jac, self.noise = scheme, _NOISE[scheme]
        self._differences = Differences(self._finite_left_side, scheme, -unbounded, unbounded, None)

    def _finite_left_side(self, x: Array) -> Array | None:
        left = self._left_side(x)
        if left is None or not (left.real < np.inf).all():
            return None
        return np.where(left.real == -np.inf, _FAR_INSIDE, left)

    def _differenced(self, x: Array) -> Array:
        centre = self._finite_left_side(x)
        assert centre is not None
        return np.where(centre[:, None] == _FAR_INSIDE, 0.0, self._differences(x, centre))


def _as_bound(b: Any, m: int) -> Array:
    bound = as_vector(b, "b")
    if bound.size not in (1, m):
        raise ValueError(f"b has {bound.size} entries for {m} inequalities")
    valid = bound > -np.inf
    if not valid.all():
        index = int(valid.argmin())
        raise ValueError(f"b[{index}] is {bound[index]}; it must be a number, or inf for no limit")
    return np.full(m, bound)


def _first_bad_entry(A: Any) -> str:
    from scipy.sparse import coo_array

    listed = coo_array(A if hasattr(A, "tocsr") else np.asarray(A, dtype=complex))
    k = np.argmax(~np.isfinite(listed.data) | (listed.data.imag != 0))
    entry = listed.data[k]
    return f"A[{listed.row[k]}, {listed.col[k]}] is {entry if entry.imag else entry.real}"


def _as_matrix(value: Any, what: str, shape: tuple[int, int] | None = None) -> Matrix | None:
    """A private copy of an array, or None if an entry is not a finite real number."""
    value = private_array(value, shape, what)
    if is_operator(value):
        try:
            value.rmatvec(np.zeros(value.shape[0]))
        except (NotImplementedError, AttributeError):
            raise ValueError(
                f"{what} is a LinearOperator without rmatvec, which the gradient needs"
            ) from None
        return Operator(value)
    return None if value is None else Matrix(value)
