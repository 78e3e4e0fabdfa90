"""SciPy's constraints lb <= c(x) <= ub, checked and restated as rows g(x) <= 0 and g(x) = 0."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from .._core.inputs import as_sides, as_vector
from .._core.user_system import UserSystem
from .._linalg.matrix import Vector, finite
from .arrays import scale_rows, stack
from .blocks import Linear, Nonlinear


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
