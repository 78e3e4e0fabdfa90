"""One constraint: its values, its Jacobian and its curvature, given or differenced."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._core.differences import (
    ColumnColouring,
    DetectingDifferences,
    Differences,
    SparsityNote,
    differences_for,
    is_searched,
)
from .._core.differences.check import SlopeCheck, off_the_bounds, random_direction
from .._core.inputs import as_vector, precision_of, refuse_booleans
from .._core.jacobian import is_operator, private_array
from .._core.labels import Labels
from .._core.problem import DIFFERENCES
from .._core.start import defined_start
from .._core.system import System, View
from .._core.user_system import UNDEFINED, UserSystem, guarded
from .._linalg.matrix import DENSE_LIMIT, Vector, finite
from .arrays import dense

# The step for differences of a Jacobian that is itself differenced, and so is good to about 1e-10.
_NESTED_STEP = 1e-5
# A Hessian pattern with more entries than this for each variable saves no evaluations.
_DENSE_PATTERN = 200
# The relative error of a gradient that passes the check at the answer.
_GRADIENT_ERROR = 1e-5


def as_matrix(value: Any, shape: tuple[int, int], what: str) -> Any:
    """A fresh float ndarray or CSR array of the given shape. None if an entry is not a finite real number."""
    if is_operator(value):
        raise TypeError(f"{what} must be a dense or sparse array, not a LinearOperator")
    return private_array(value, shape, what)


def _compact(array: Any) -> Any:
    """Differences as an ndarray if small, else as a CSR array. None if one is undefined."""
    small = array.shape[0] * array.shape[1] <= DENSE_LIMIT**2
    return as_matrix(dense(array) if small else sparse.csr_array(array), array.shape, "a difference")


def _guarded(function: Callable[..., Any], x: Vector, *more: Vector) -> Any:
    """The result of the user's function, or None where it says that it is undefined."""
    if (result := guarded(function, x.copy(), *more)) is None:
        raise ValueError("a function of a constraint returned None")
    return None if result is UNDEFINED else result


class Linear:
    precision = sys.float_info.epsilon

    def __init__(self, constraint: Any, n: int, label: str) -> None:
        self.size, self.row_labels = int(constraint.A.shape[0]), Labels()
        self._array = as_matrix(constraint.A, (self.size, n), f"A of {label}")
        if self._array is None:
            raise ValueError(f"A of {label} must hold finite real numbers")

    def value(self, x: Vector) -> Vector | None:
        return np.asarray(self._array @ x)

    def jacobian(self, x: Vector, value: Vector) -> Any:
        return self._array

    def curvature(self, x: Vector, weights: Vector) -> Any:
        return None

    def wrong_rows(self, x: Vector) -> Vector:
        return np.zeros(self.size, dtype=bool)


class Nonlinear:
    def __init__(self, constraint: Any, x0: Vector, box: UserSystem, label: str) -> None:
        self._constraint, self._box, self._label, self._n = constraint, box, label, len(x0)
        if not callable(constraint.fun):
            raise TypeError(f"fun of {label} must be callable, not {type(constraint.fun).__name__}")
        self.size, self.precision = -1, sys.float_info.epsilon
        self.row_labels, self._column_labels = Labels(), box.problem._known_labels()
        self._sides = box.lower, box.upper
        self._note, self._hessian_note = SparsityNote(), SparsityNote()
        # Only a value tells the number of rows.
        if (start := defined_start(_OnBox(box, self.value), x0)) is None:
            raise ValueError(f"{label} cannot be evaluated at x0 or at any point tried near it")
        self._x0, self.size = start[0], len(start[1])
        self._differences: Differences | None = None
        self._searching: DetectingDifferences | None = None
        if not callable(jac := constraint.jac):
            if not isinstance(jac, str) or jac not in DIFFERENCES:
                raise ValueError(f"jac of {label} must be a callable or one of {DIFFERENCES}, not {jac!r}")
            # The Jacobian is part of the KKT residual, and a forward difference is too coarse for that.
            scheme = "cs" if jac == "cs" else "3-point"
            self._differences = Differences(self.value, scheme, box.lower, box.upper, self._given_grouping())
            self._differences.allow_for(self.precision)
            if is_searched(min(self._n, self.size), constraint.finite_diff_jac_sparsity):
                self._searching = DetectingDifferences(
                    self.value, scheme, self._sides, self._note, exact=True
                )
                self._searching.allow_for(self.precision)

    def _given_grouping(self) -> ColumnColouring | None:
        pattern, what = (
            self._constraint.finite_diff_jac_sparsity,
            f"finite_diff_jac_sparsity of {self._label}",
        )
        if pattern is None:
            return None
        # This Jacobian enters the verdict, so no row of it may rest on a probe.
        return ColumnColouring(as_matrix(pattern, (self.size, self._n), what), spare_dense_rows=False)

    def value(self, x: Vector) -> Vector | None:
        if (result := _guarded(self._constraint.fun, x)) is None:
            return None
        if np.iscomplexobj(x):
            if not np.iscomplexobj(result):
                raise ValueError(f'with jac="cs", fun of {self._label} must be complex at complex points')
            return np.array(result).ravel()
        refuse_booleans(result, f"fun of {self._label}")
        self.row_labels.add(result, f"the value of {self._label}")
        self.precision = precision_of(result)
        if np.iscomplexobj(result):
            result = np.where(np.imag(result) == 0, np.real(result), np.nan)
        value = as_vector(result, f"the value of {self._label}")
        if self.size not in (-1, len(value)):
            raise ValueError(f"{self._label} returned {len(value)} values, and {self.size} before")
        return value if finite(value) else None

    def jacobian(self, x: Vector, value: Vector) -> Any:
        if self._searching is not None and not self._searching.is_dense(x, value):
            array, found = self._searching(x, value), self._note.found
            # This Jacobian enters the verdict, so no row of it may rest on a probe.
            if found is not None and found.groups is not None and not len(found.groups.dense_rows):
                return _compact(array)
            self._searching = None
        if self._differences is not None:
            return _compact(self._differences(x, value))
        result, what = _guarded(self._constraint.jac, x), f"the Jacobian of {self._label}"
        if np.ndim(result) == 1:
            (self._column_labels if self.size == 1 else self.row_labels).add(result, what)
        else:
            self.row_labels.add(result, what, [0])
            self._column_labels.add(result, what, [1])
        return None if result is None else as_matrix(result, (self.size, self._n), what)

    def wrong_rows(self, x: Vector) -> Vector:
        """The mask of the rows whose gradient is wrong at x, by a slip in `jac` or in a given pattern."""
        jac, none = self._constraint.jac, np.zeros(self.size, dtype=bool)
        if not (callable(jac) or jac == "cs" or self._constraint.finite_diff_jac_sparsity is not None):
            return none
        x = off_the_bounds(x, self._sides, self.precision)
        if (value := self.value(x)) is None or (jacobian := self.jacobian(x, value)) is None:
            return none
        v, sizes = random_direction(x, self._sides, np.random.default_rng(0)), abs(jacobian)
        check = SlopeCheck(self.value, x, value, sizes @ np.abs(x), self.precision)
        return check.wrong_rows(v, jacobian @ v, sizes @ np.abs(v), _GRADIENT_ERROR)

    def _jacobian_at(self, x: Vector) -> Any:
        value = np.zeros(0) if self._differences is None else self.value(x)
        return None if value is None else self.jacobian(x, value)

    def curvature(self, x: Vector, weights: Vector) -> Any:
        """The weighted sum of the Hessians. None stands for zero, and for a sum that is undefined."""
        if not weights.any():
            return None
        if callable(hess := self._constraint.hess):
            result = _guarded(hess, x, weights.copy())
            if result is None or is_operator(result):
                return result
            return as_matrix(result, (self._n, self._n), f"the Hessian of {self._label}")

        def gradient(point: Vector) -> Vector | None:
            jacobian = self._jacobian_at(point)
            return None if jacobian is None else np.asarray(jacobian.T @ weights)

        grouping = self._hessian_grouping
        if self._differences is None:
            differences = differences_for(
                gradient, "2-point", self._sides, grouping, self._hessian_note, exact=True
            )
        else:
            # The noise of a differenced gradient would pass for entries in a search.
            differences = Differences(gradient, "2-point", *self._sides, grouping)
            differences.relative_step = _NESTED_STEP
        differences.allow_for(self.precision)
        if (here := gradient(x)) is None:
            return None
        hessian = differences(x, here)
        return hessian if is_operator(hessian) else _compact(hessian)

    @cached_property
    def _hessian_grouping(self) -> ColumnColouring | None:
        """Two variables can meet in a Hessian only if one row depends on both."""
        if self._n <= DENSE_LIMIT:
            return None
        # At the start itself a gradient may vanish by chance.
        shift = 1e-3 * np.maximum(1.0, np.abs(self._x0)) * np.random.default_rng(0).uniform(0.5, 1, self._n)
        probes = [self._jacobian_at(self._box.project(self._x0 + move)) for move in (shift, -shift)]
        if any(probe is None for probe in probes):
            return None
        pattern = sparse.csr_array(abs(probes[0]) + abs(probes[1]) != 0)
        if np.square(np.diff(pattern.indptr), dtype=float).sum() > _DENSE_PATTERN * self._n:
            return None
        return ColumnColouring(pattern.T @ pattern, spare_dense_rows=False)


class _OnBox(View):
    """A constraint in the place of F, for the search for a point where it is defined."""

    def __init__(self, box: System, value: Callable[[Vector], Vector | None]) -> None:
        super().__init__(box)
        self._value = value

    def fun(self, x: Vector) -> Vector | None:
        return self._value(x)
