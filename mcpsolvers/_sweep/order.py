"""The order of a sweep's solves, and the neighbour that each starts from.

A coarse walk visits evenly spaced scenarios one after another. Each later round halves the spacing, and
its scenarios start only from earlier rounds, so they can run in any order on any number of workers.
"""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .._linalg.matrix import Vector

# The first scenarios are solved one after another, while the other workers wait.
_MAX_SERIAL_SCENARIOS = 32
# In more dimensions the search slows down, and no scenario is near another anyway.
_MAX_DIMENSIONS = 8


def listed(params: Any) -> list[Any]:
    """One value of p for each scenario."""
    if hasattr(params, "columns") and hasattr(params, "to_dict"):
        return list(params.to_dict("records")) if len(params.columns) else [{} for _ in range(len(params))]
    unordered = isinstance(params, (Mapping, str, set, frozenset))
    if unordered or not isinstance(params, Iterable) or getattr(params, "ndim", 1) == 0:
        raise TypeError(
            f"params must hold one value of p for each scenario, in order, not be a {type(params).__name__}; "
            "pass a list, an array or a DataFrame"
        )
    return list(np.array(params) if isinstance(params, np.ndarray) else params)


def fields(p: Any) -> dict[str, Any]:
    """The parts of one value by name; none for a single number or an opaque object."""
    if hasattr(p, "keys"):
        return {str(key): p[key] for key in p.keys()}  # noqa: SIM118 - a Series iterates over its values
    if dataclasses.is_dataclass(p):
        return {field.name: getattr(p, field.name) for field in dataclasses.fields(p)}
    if names := getattr(p, "_fields", None) or getattr(getattr(p, "dtype", None), "names", None):
        return dict(zip(names, p, strict=True))
    if isinstance(p, (tuple, list)) or (isinstance(p, np.ndarray) and p.ndim == 1):
        return {f"p[{k}]": value for k, value in enumerate(p)}
    return {}


def rounds(count: int) -> Iterator[Vector]:
    """The scenarios' numbers, in groups that can be solved at the same time."""
    stride = 1
    while stride < max(math.sqrt(count), count / _MAX_SERIAL_SCENARIOS):
        stride *= 2
    yield from np.arange(0, count, stride)[:, None]
    while stride > 1:
        stride //= 2
        yield np.arange(stride, count, 2 * stride)


def coordinates(params: list[Any]) -> Vector:
    """A point of the unit cube for each scenario, from the ranks of its values, which have no units."""
    rows = [fields(p) or {"p": p} for p in params]
    axes: list[Vector] = []
    for key in rows[0] if rows else ():
        values = [row.get(key) for row in rows]
        if all(isinstance(value, (numbers.Real, str)) for value in values):
            ranks = np.unique(np.array(values), return_inverse=True)[1]
            if ranks.any():
                axes.append(ranks / ranks.max())
        if len(axes) == _MAX_DIMENSIONS:
            break
    return np.column_stack(axes or [np.arange(len(params), dtype=float)])


def nearest(points: Vector, solved: Vector, members: Vector) -> Vector:
    """For each scenario of a round the nearest solved one; of two as near, the earlier in the input."""
    from scipy.spatial import KDTree

    if len(solved) == 1:
        return solved.repeat(len(members))
    distances, found = KDTree(points[solved]).query(points[members], k=2)
    tied = distances[:, 1] <= distances[:, 0] * (1 + 1e-6)
    return np.asarray(solved[np.where(tied, found.min(axis=1), found[:, 0])])
