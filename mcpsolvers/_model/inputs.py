"""Starts, bounds, names and masks as people pass them, made into checked arrays.

pandas objects are read by position, so two that hold the same labels must hold them in the same order.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._linalg.conversion import as_array, is_operator
from .._linalg.matrix import Vector

INFINITE_BOUND = 1e20
_BOOLEANS = frozenset((bool, np.bool_))
_NOT_REAL = {"c": "complex", "U": "text", "S": "text", "M": "dates", "m": "durations"}

# How the math module words a domain error: in the first way before Python 3.14, and in all of them since.
_DOMAIN_WORDS = (
    "math domain error",
    "expected a nonnegative input",
    "expected a positive input",
    "expected a finite input",
    "expected a number in range",
    "expected a number between",
    "expected argument value",
    "expected a noninteger or positive integer",
    # SciPy's linear algebra, when an overflow or a NaN has reached its matrix.
    "must not contain infs or NaNs",
)
# NumPy also raises LinAlgError for a matrix of the wrong shape, which is a mistake at every point.
_SHAPE_WORDS = ("dimension", "must be square", "cannot be empty")


def is_domain_error(error: Exception) -> bool:
    """Whether an exception from the user's code means only that F is undefined at the point."""
    text = str(error)
    if isinstance(error, np.linalg.LinAlgError):
        return not any(words in text for words in _SHAPE_WORDS)
    return isinstance(error, ArithmeticError) or (
        isinstance(error, ValueError) and any(words in text for words in _DOMAIN_WORDS)
    )


def label(names: Sequence[str] | None, index: int, letter: str = "x") -> str:
    """What to call an entry in a message."""
    return f"{letter}[{index}]" if names is None else str(names[index])


def as_vector(value: Any, what: str) -> Vector:
    """A fresh one-dimensional float array, from a scalar, a sequence, a row or a column."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype.kind in _NOT_REAL:
            raise TypeError(f"its entries are {_NOT_REAL[array.dtype.kind]}")
        array = real_or_nan(array) if array.dtype == object else array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{what} must hold real numbers: {error}") from None
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        # What lies under a mask is arbitrary.
        array[value.mask] = np.nan
    if array.ndim == 1:
        return array
    if sum(length != 1 for length in array.shape) > 1:
        raise ValueError(f"{what} must be a vector, but has shape {array.shape}")
    return array.ravel()


def plain_vector(value: Any) -> Vector | None:
    """As `as_vector`, for the kernel. None if it may need a message, or has labels or low precision."""
    if value is None or hasattr(value, "axes"):
        return None
    try:
        refuse_booleans(value, "")
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.ndim > 2 or precision_of(array) > sys.float_info.epsilon:
            return None
        return as_vector(value if isinstance(value, np.ndarray) else array, "")
    except (TypeError, ValueError):
        return None


def plain_matrix(value: Any, n: int) -> Any:
    """The same for a matrix. A sparse one becomes its indptr, indices and data, sorted and summed."""
    if hasattr(value, "tocsr"):
        if value.shape != (n, n) or value.dtype.kind not in "fi":
            return None
        rows = value.tocsr()
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        return rows.indptr.astype(np.intp), rows.indices.astype(np.intp), rows.data.astype(float)
    if hasattr(value, "axes") or is_operator(value):
        return None
    try:
        return as_array(value, (n, n), "")
    except ValueError:
        return None


def real_or_nan(objects: Vector) -> Vector:
    """Floats from number objects, such as SymPy's. A complex one becomes NaN, which means undefined."""
    numbers = objects.astype(complex)
    return np.where(numbers.imag == 0, numbers.real, np.nan)


def precision_of(value: Any) -> float:
    """The machine epsilon of the type of a function's value, and never less than that of a double."""
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    coarse = isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8
    return float(np.finfo(dtype).eps) if coarse else sys.float_info.epsilon


def refuse_booleans(value: Any, what: str) -> None:
    """A comparison in place of a difference gives False, which would be read as a zero."""
    kind = getattr(getattr(value, "dtype", None), "kind", "O")
    if kind == "O":
        entries = value if isinstance(value, (list, tuple)) else np.asarray(value, dtype=object).flat
        kind = "O" if _BOOLEANS.isdisjoint(map(type, entries)) else "b"
    if kind == "b":
        raise TypeError(
            f"{what} returned True or False, but must return numbers: "
            "write a - b, not a comparison such as a == b or a <= b"
        )


def require_finite(values: Vector, what: str, names: Sequence[str] | None = None) -> None:
    if not np.isfinite(values).all():
        index = int(np.isfinite(values).argmin())
        raise ValueError(f"{what} must be finite, but is {values[index]} for {label(names, index)}")


def as_names(names: Any, n: int, what: str = "names") -> Sequence[str] | None:
    """A sequence is kept as it is, since the names of a large model may be made on demand."""
    if names is None:
        return None
    if isinstance(names, str):
        names = [names]
    elif isinstance(names, (set, frozenset)) or not hasattr(names, "__iter__"):
        raise TypeError(
            f"{what} must be a sequence in the order of the variables, not {type(names).__name__}"
        )
    kept: Sequence[str] = names if isinstance(names, Sequence) else [str(name) for name in names]
    if len(kept) != n:
        raise ValueError(f"{what} has {len(kept)} entries for {n} variables")
    return kept


def as_mask(mask: Any, n: int) -> Vector | None:
    """The `equations` mask, or None if it selects nothing."""
    if mask is None:
        return None
    if isinstance(mask, str):
        mask = {"1": 1, "yes": 1, "true": 1, "0": 0, "no": 0, "false": 0}.get(mask.lower(), np.nan)
    array = as_vector(mask, "equations")
    # A list of one entry does not broadcast, because [1] may well be meant as an index.
    if (array.size != n and np.ndim(mask) > 0) or not ((array == 0) | (array == 1)).all():
        raise ValueError(f"equations must be True, False or a mask of {n} booleans")
    return np.broadcast_to(array != 0, n).copy() if array.any() else None


def as_bounds(bounds: Any, n: int, names: Sequence[str] | None = None) -> tuple[Vector, Vector]:
    """Lower and upper bounds from `(lb, ub)`, a list of pairs, an array or `Bounds`."""
    return as_sides(*_sides(bounds, n), n, names)


def as_sides(lb: Any, ub: Any, n: int, names: Sequence[str] | None = None) -> tuple[Vector, Vector]:
    """The same from all lower and all upper bounds, which cannot be taken for pairs."""
    lower, upper = _side(lb, n, "lower", -np.inf), _side(ub, n, "upper", np.inf)
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not valid.all():
        i = int(valid.argmin())
        cause = (
            "crossed" if lower[i] > upper[i] else "NaN" if np.isnan([lower[i], upper[i]]).any() else "empty"
        )
        raise ValueError(f"the bounds of {label(names, i)} are {cause}: lower {lower[i]}, upper {upper[i]}")
    return lower, upper


def _side(side: Any, n: int, which: str, absent: float) -> Vector:
    if side is None:
        return np.full(n, absent)
    if type(side) in (float, int):
        return np.full(n, float(side) if abs(side) < INFINITE_BOUND else _beyond(side))
    if not hasattr(side, "dtype") or side.dtype == object:
        entries = np.array(side, dtype=object)
        side = np.array([absent if entry is None else entry for entry in entries.flat], dtype=object)
        side = side.reshape(entries.shape)
    values = as_vector(side, f"the {which} bounds")
    if values.size != n:
        if values.size != 1:
            raise ValueError(f"there are {values.size} {which} bounds for {n} variables")
        values = values.repeat(n)
    huge = np.abs(values) >= INFINITE_BOUND
    values[huge] *= np.inf
    return values


def _beyond(side: float) -> float:
    return np.inf if side > 0 else -np.inf if side < 0 else np.nan


def _is_pair(item: Any) -> bool:
    return hasattr(item, "__len__") and getattr(item, "ndim", 1) > 0 and len(item) == 2


def _sides(bounds: Any, n: int) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if isinstance(bounds, tuple) and len(bounds) == 2:
        return _tuple_of_two(bounds) if n == 2 else bounds
    if hasattr(bounds, "__array__"):
        bounds = np.asarray(bounds)
    try:
        items = [] if isinstance(bounds, (str, set, frozenset, Mapping)) else list(bounds)
    except TypeError:
        items = []
    pairs = len(items) in (1, n) and all(map(_is_pair, items))
    if isinstance(bounds, list) and items and all(isinstance(item, tuple) for item in items):
        if not pairs:
            raise ValueError(
                f"a list of tuples must hold one (lower, upper) pair for each of the {n} variables; "
                "for lower and upper arrays pass the tuple (lb, ub)"
            )
    elif len(items) == 2:
        return _two_by_two(items) if pairs else (items[0], items[1])
    if not pairs:
        raise ValueError(f"bounds must be (lb, ub), a list of {n} (lower, upper) pairs, or Bounds")
    lower, upper = zip(*items, strict=True)
    return lower, upper


def _reading(lb: Any, ub: Any) -> Vector | None:
    """Bounds on two variables as the rows lower and upper, or None if they are not valid."""
    try:
        return np.array(as_sides(lb, ub, 2))
    except ValueError:
        return None


def _two_by_two(items: list[Any]) -> tuple[Any, Any]:
    """An array or nested list, whose type does not say which way it is meant."""
    (a, b), (c, d) = items
    sides, pairs = _reading([a, b], [c, d]), _reading([a, c], [b, d])
    if pairs is None:
        return [a, b], [c, d]
    if sides is not None and not np.array_equal(sides, pairs) and (a, b) != (c, d):
        raise ValueError(
            "these 2 by 2 bounds could be (lb, ub) or a pair for each variable; "
            "pass scipy.optimize.Bounds(lb, ub) to say which"
        )
    return pairs[0], pairs[1]


def _tuple_of_two(bounds: tuple[Any, Any]) -> tuple[Any, Any]:
    """(lb, ub), unless it is the same pair twice, as `minimize` takes it. Arrays are always sides."""
    if not all(isinstance(item, (tuple, list)) and len(item) == 2 for item in bounds):
        return bounds
    (a, b), (c, d) = bounds
    sides, pairs = _reading([a, b], [c, d]), _reading([a, c], [b, d])
    if pairs is None or (sides is not None and np.array_equal(sides, pairs)):
        return bounds
    written_as_pairs = all(isinstance(item, tuple) for item in bounds)
    if np.array_equal(pairs[:, 0], pairs[:, 1]):
        if not written_as_pairs and np.isfinite(pairs).all():
            _warn_of_reading(bounds, "a pair for each variable", pairs)
        return pairs[0], pairs[1]
    if sides is not None:
        # Few variables are fixed, so the reading that fixes fewer is the likelier.
        fixed_more = np.count_nonzero(sides[0] == sides[1]) - np.count_nonzero(pairs[0] == pairs[1])
        if fixed_more > 0 or (fixed_more == 0 and written_as_pairs):
            _warn_of_reading(bounds, "(lb, ub)", sides)
    return bounds


def _warn_of_reading(bounds: Any, form: str, reading: Vector) -> None:
    from scipy.optimize import OptimizeWarning

    ranges = " and ".join(f"{low:g} <= x[{i}] <= {high:g}" for i, (low, high) in enumerate(reading.T))
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("mcpsolvers."):
        level, frame = level + 1, frame.f_back
    warnings.warn(
        f"bounds={bounds} is read as {form}: {ranges}. To leave no doubt, pass a list of "
        "(lower, upper) tuples, or scipy.optimize.Bounds(lb, ub).",
        OptimizeWarning,
        stacklevel=level,
    )


class Labels:
    """The labels that have been seen along one axis, such as that of the variables."""

    def __init__(self, **orders: Sequence[Any] | None) -> None:
        self.orders = {what: order for what, order in orders.items() if order is not None}

    def add(self, value: Any, what: str, axes: Iterable[int] = (0, 1)) -> None:
        """Check these axes of a Series or DataFrame against all before. Other values have no labels."""
        indexes = getattr(value, "axes", None)
        if not isinstance(indexes, list):
            return
        for axis in axes:
            if axis < len(indexes):
                place = what if len(indexes) == 1 else f"the {('rows', 'columns')[axis]} of {what}"
                self._add(indexes[axis].tolist(), place)

    def add_bounds(self, bounds: Any) -> None:
        if isinstance(bounds, (tuple, list)) and len(bounds) == 2:
            lower, upper = bounds
        else:
            lower, upper = getattr(bounds, "lb", None), getattr(bounds, "ub", None)
            self.add(bounds, "bounds")
        self.add(lower, "the lower bounds")
        self.add(upper, "the upper bounds")

    def _add(self, labels: list[Any], what: str) -> None:
        if self.orders.get(what) == labels:
            return
        own = list(map(str, labels))
        for other, known in self.orders.items():
            if (
                len(known) == len(own)
                and (theirs := list(map(str, known))) != own
                and set(theirs) == set(own)
            ):
                k = next(k for k in range(len(own)) if own[k] != theirs[k])
                raise ValueError(
                    f"{what} and {other} have the same labels in different orders: entry {k} is "
                    f"{own[k]!r} in one and {theirs[k]!r} in the other. They are read by position, "
                    "so put them in one order, as with reindex."
                )
        self.orders[what] = labels
