"""SciPy's constraints lb <= c(x) <= ub, checked and restated as rows g(x) <= 0 and g(x) = 0."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from .._differences import (
    ColumnColouring,
    DetectingDifferences,
    Differences,
    SparsityNote,
    differences_for,
    is_searched,
)
from .._differences.directional import SlopeCheck, off_the_bounds, random_direction
from .._linalg.conversion import is_operator, private_array
from .._linalg.matrix import DENSE_LIMIT, Vector, finite
from .._model.evaluator import UNDEFINED, UserSystem, guarded
from .._model.inputs import Labels, as_sides, as_vector, precision_of, refuse_booleans
from .._model.problem import DIFFERENCES
from .._model.system import System, View, defined_start

# The step for differences of a Jacobian that is itself differenced, and so is good to about 1e-10.
_NESTED_STEP = 1e-5
# A Hessian pattern with more entries than this for each variable saves no evaluations.
_DENSE_PATTERN = 200
# The relative error of a gradient that passes the check at the answer.
_GRADIENT_ERROR = 1e-5


def stack(blocks: list[Any], n: int) -> Any:
    """Blocks of rows as one array, which is sparse if it is large and any block is."""
    if sum(block.shape[0] for block in blocks) * n > DENSE_LIMIT**2 and any(map(sparse.issparse, blocks)):
        return sparse.csr_array(sparse.vstack([sparse.csr_array(block) for block in blocks]))
    return np.vstack([np.zeros((0, n)), *map(dense, blocks)])


def dense(array: Any) -> Any:
    return array.toarray() if sparse.issparse(array) else array


def scale_rows(weights: Vector, array: Any) -> Any:
    if isinstance(array, np.ndarray):
        return weights[:, None] * array
    scaled = sparse.csr_array(array, copy=True)
    scaled.data *= weights.repeat(np.diff(scaled.indptr))
    return scaled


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
        # This Jacobian enters the acceptance test, so no row of it may rest on a probe.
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
            # This Jacobian enters the acceptance test, so no row of it may rest on a probe.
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


class Constraints:
    """All constraints. Row j is sign[j] (c[source[j]] - bound[j]); a range gives two rows.

    Attributes
    ----------
    m : int
        The number of rows.
    equality : ndarray of bool
    nonlinear : bool
    labels : list of str
        What a message calls each row.
    """

    def __init__(self, given: Any, primal: UserSystem) -> None:
        self._n, self._blocks, sides, names = primal.n, [], [], []
        for k, item in enumerate(_listed(given)):
            label = f"constraints[{k}]"
            block, lower, upper = _block(_as_object(item, label), primal.x0, primal, label)
            self._blocks.append(block)
            sides.append((lower, upper))
            names += [f"{label}[{i}]" for i in range(block.size)]
        lower, upper = (np.concatenate([np.zeros(0), *(side[k] for side in sides)]) for k in (0, 1))
        above, below = (upper < np.inf).nonzero()[0], ((lower > -np.inf) & (lower < upper)).nonzero()[0]
        self._source = np.concatenate([above, below])
        self._sign = np.repeat([1.0, -1.0], [len(above), len(below)])
        self._bound = np.concatenate([upper[above], lower[below]])
        self._ends = np.cumsum([0, *(block.size for block in self._blocks)])
        self.m, self.equality = len(self._source), (lower == upper)[self._source]
        self.nonlinear = any(isinstance(block, Nonlinear) for block in self._blocks)
        self.labels = [names[i] for i in self._source]
        self._last: tuple[bytes, tuple[Vector, Any]] | None = None
        self._constant: Any = None

    @property
    def precision(self) -> float:
        return max((block.precision for block in self._blocks), default=0.0)

    def wrong_gradients(self, x: Vector, rows: Vector) -> list[str]:
        """The names of those rows in the mask whose gradient at x disagrees with differences."""
        if not (self.nonlinear and rows.any()):
            return []
        wrong = np.concatenate([block.wrong_rows(x) for block in self._blocks])[self._source]
        return [self.labels[j] for j in (wrong & rows).nonzero()[0]]

    def values(self, x: Vector) -> list[Vector]:
        """c(x) for each constraint; NaN where it is undefined."""
        return [np.full(b.size, np.nan) if (c := b.value(x)) is None else c for b in self._blocks]

    def rows(self, x: Vector) -> tuple[Vector, Any] | None:
        """g and its Jacobian, or None where either is undefined. Do not change them."""
        if self._last is None or self._last[0] != x.tobytes():
            values = self.values(x)
            joined = np.concatenate([np.zeros(0), *values])
            if not finite(joined) or (jacobian := self._jacobian(x, values)) is None:
                return None
            self._last = x.tobytes(), (self._sign * (joined[self._source] - self._bound), jacobian)
        return self._last[1]

    def _jacobian(self, x: Vector, values: list[Vector]) -> Any:
        if self._constant is not None:
            return self._constant
        parts = [block.jacobian(x, value) for block, value in zip(self._blocks, values, strict=True)]
        if any(part is None for part in parts):
            return None
        jacobian = scale_rows(self._sign, stack(parts, self._n)[self._source, :])
        self._constant = None if self.nonlinear else jacobian
        return jacobian

    def curvatures(self, x: Vector, multipliers: Vector) -> list[Any]:
        """Matrices whose sum is that of the rows' Hessians, weighted by the multipliers."""
        pairs = zip(self._blocks, self.to_user(multipliers), strict=True)
        return [term for block, weights in pairs if (term := block.curvature(x, weights)) is not None]

    def to_user(self, multipliers: Vector) -> list[Vector]:
        """One array for each constraint: positive at an upper side and negative at a lower one."""
        joined = np.bincount(self._source, self._sign * multipliers, self._ends[-1]).astype(float)
        return [joined[start:end] for start, end in zip(self._ends[:-1], self._ends[1:], strict=True)]

    def from_user(self, multipliers: Any) -> Vector:
        """The inverse of `to_user`, except that a multiplier of an absent side is dropped."""
        parts = [as_vector(part, "multipliers0") for part in multipliers]
        if [len(part) for part in parts] != (sizes := np.diff(self._ends).tolist()):
            raise ValueError(f"multipliers0 must hold one array for each constraint, of lengths {sizes}")
        joined = np.concatenate([np.zeros(0), *parts])
        if not finite(joined):
            raise ValueError("multipliers0 must be finite")
        signed: Vector = self._sign * joined[self._source]
        return np.where(self.equality, signed, np.maximum(signed, 0.0))


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, (list, tuple)) else [] if given is None else [given]


def _as_object(item: Any, label: str) -> Any:
    """A constraint object, also from the dictionaries that `minimize` takes."""
    if isinstance(item, (LinearConstraint, NonlinearConstraint)):
        return item
    if not isinstance(item, Mapping):
        raise TypeError(
            f"{label} must be a LinearConstraint, a NonlinearConstraint or a dict, not {type(item).__name__}"
        )
    if item.get("type") not in ("eq", "ineq") or not callable(item.get("fun")):
        raise ValueError(f'{label} needs a "type" of "eq" or "ineq", and a callable "fun"')
    fun, jac, args = item["fun"], item.get("jac"), item.get("args", ())
    upper = 0.0 if item["type"] == "eq" else np.inf
    derivative = (lambda x: jac(x, *args)) if callable(jac) else jac or "3-point"
    return NonlinearConstraint(lambda x: fun(x, *args), 0.0, upper, jac=derivative)


def _block(
    constraint: Any, x0: Vector, box: UserSystem, label: str
) -> tuple[Linear | Nonlinear, Vector, Vector]:
    linear = isinstance(constraint, LinearConstraint)
    block = Linear(constraint, len(x0), label) if linear else Nonlinear(constraint, x0, box, label)
    if np.any(constraint.keep_feasible):
        message = f"keep_feasible of {label} is ignored: the iterates keep only to the bounds"
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    for side in (constraint.lb, constraint.ub):
        if np.size(side) not in (1, block.size):
            raise ValueError(f"{label} has {block.size} rows, but {np.size(side)} entries in lb or ub")
    block.row_labels.add_bounds((constraint.lb, constraint.ub))
    names = [f"{label}[{i}]" for i in range(block.size)]
    return block, *as_sides(constraint.lb, constraint.ub, block.size, names)
