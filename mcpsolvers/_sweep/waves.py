"""The order of a sweep's solves, and the neighbour that each starts from.

A coarse walk visits evenly spaced scenarios one after another. Each later wave halves the spacing, and
its scenarios start only from earlier waves, so they can run in any order on any number of workers.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._linalg.matrix import Vector
from .parameters import fields

# The first scenarios are solved one after another, while the other workers wait.
_MAX_SERIAL_SCENARIOS = 32
# In more dimensions the search slows down, and no scenario is near another anyway.
_MAX_DIMENSIONS = 8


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
    """For each scenario of a wave the nearest solved one; of two as near, the earlier in the input."""
    from scipy.spatial import KDTree

    if len(solved) == 1:
        return solved.repeat(len(members))
    distances, found = KDTree(points[solved]).query(points[members], k=2)
    tied = distances[:, 1] <= distances[:, 0] * (1 + 1e-6)
    return np.asarray(solved[np.where(tied, found.min(axis=1), found[:, 0])])
