"""Starts, bounds, names and masks as people pass them, made into checked arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._linalg.matrix import Vector

INFINITE_BOUND = 1e20
_NOT_REAL = {"c": "complex", "U": "text", "S": "text", "M": "dates", "m": "durations"}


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
        array = array.astype(float)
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
    sides = _sides(bounds, n)
    lower, upper = _side(sides[0], n, "lower", -np.inf), _side(sides[1], n, "upper", np.inf)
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
        return bounds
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


def _two_by_two(items: list[Any]) -> tuple[Any, Any]:
    (a, b), (c, d) = items
    readings, errors = [], []
    for sides in (([a, b], [c, d]), ([a, c], [b, d])):
        try:
            readings.append(as_bounds(sides, 2))
        except ValueError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    if not np.array_equal(readings[0], readings[-1]):
        raise ValueError(
            "these 2 by 2 bounds could be (lb, ub) or a pair for each variable; "
            "pass scipy.optimize.Bounds(lb, ub) to say which"
        )
    return readings[0]
