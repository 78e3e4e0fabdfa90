"""Continuation in the modeller's own parameter.

Given a solution at p0, the problem is solved at p(t) = p0 + t (p1 - p0) for values of t that rise to 1, each
from the solution before it. The step in t is halved after a failure, and doubled after two successes in a row
(natural-parameter continuation; Allgower and Georg, "Numerical continuation methods", 1990).
"""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrix import Vector

# If a step of this fraction of the way fails, the solution most likely jumps or ends there.
_MIN_STEP = 2.0**-8
_MAX_STEPS = 100


class Solved(NamedTuple):
    p: Any
    x: Vector


class Reached(NamedTuple):
    """How far the continuation came, and through how many points."""

    t: float
    x: Vector
    points: int


class GiveUp(Exception):
    """Raised by a step to end the continuation where it is."""


def follow(step: Callable[[float, Vector], Vector | None], x: Vector) -> Reached:
    """Go from the solution x at t = 0 towards t = 1, after a single step has failed to get there.

    `step(t, start)` gives the solution at t, or None.
    """
    here, length, has_failed = Reached(0.0, x, 0), 0.5, True
    for _ in range(_MAX_STEPS):
        t = min(here.t + length, 1.0)
        try:
            found = step(t, here.x)
        except GiveUp:
            break
        if found is None:
            length, has_failed = (t - here.t) / 2, True
        else:
            here = Reached(t, found, here.points + (t < 1))
            length, has_failed = length if has_failed else 2 * length, False
        if here.t == 1 or length < _MIN_STEP:
            break
    return here


def between(first: Any, last: Any, t: float) -> Any:
    """The value at the fraction t of the way, in the form of `last`.

    Raises GiveUp if the two differ in anything but finite numbers.
    """
    if first is last:
        return last
    if isinstance(last, Mapping):
        if not (isinstance(first, Mapping) and first.keys() == last.keys()):
            raise GiveUp
        return {key: between(first[key], value, t) for key, value in last.items()}
    if isinstance(last, (tuple, list)):
        if not (isinstance(first, (tuple, list)) and len(first) == len(last)):
            raise GiveUp
        parts = [between(a, b, t) for a, b in zip(first, last, strict=True)]
        return getattr(last, "_make", type(last))(parts)
    if dataclasses.is_dataclass(last) and type(first) is type(last):
        names = [field.name for field in dataclasses.fields(last) if field.init]
        changes = {name: between(getattr(first, name), getattr(last, name), t) for name in names}
        return dataclasses.replace(last, **changes)  # type: ignore[type-var]
    if isinstance(last, numbers.Real) or hasattr(last, "__array__"):
        return _between_numbers(first, last, t)
    if first != last:
        raise GiveUp
    return last


def _between_numbers(first: Any, last: Any, t: float) -> Any:
    """For a number, an array, a row of a structured array, or a pandas object."""
    a, b = np.asarray(first), np.asarray(last)
    if a.shape != b.shape:
        raise GiveUp
    if b.dtype.names:
        row = b.copy()
        for name in b.dtype.names:
            row[name] = _between_numbers(a[name], b[name], t)
        return row[()]
    differs = (a != b) & ((a == a) | (b == b))
    if not np.any(differs):
        # So a part that stays the same keeps its type: it may be an index.
        return last
    if not {a.dtype.kind, b.dtype.kind} <= set("iuf") or not np.isfinite([a[differs], b[differs]]).all():
        raise GiveUp
    values = b.astype(float)
    values[differs] = (1 - t) * a[differs] + t * b[differs]
    if hasattr(last, "axes"):
        return type(last)(values, *last.axes)
    return values if values.ndim else float(values)
