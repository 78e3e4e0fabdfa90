"""Rows that are exactly zero only because they have faded below what a float can hold.

exp(-x) is zero at 800, and tanh(x) - 1 at 20, just as max(0, 1 - x) is at 2. The edge of the zero region
tells them apart. Beyond a true edge F grows as a power of the distance, so that it is many times larger at
eight times the distance. A faded F is as good as constant over so short a way.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrix import Vector
from .boundary import Point
from .soundness import shortfall
from .user_system import UserSystem

_BISECTIONS = 24
_NEAR, _FAR, _GROWTH = 2e-5, 16e-5, 1.5
_ROWS_FOLLOWED = 3


def faded_row(user: UserSystem, point: Point, flat: Vector, start: Point) -> int | None:
    """One of the `flat` rows, which are zero and showed no response, that has only faded."""
    x, origin = point.x, user.project(np.zeros(user.n))
    # No probe moves a variable that is zero, and most flat rows depend on one.
    at_zero = x == 0
    if np.count_nonzero(at_zero):
        moved = user.fun(user.project(np.where(at_zero, _nudges(user), x)))
        flat = flat & (False if moved is None else moved == 0)
    for anchor in (start.x, 1e-3 * x + origin):
        if not np.count_nonzero(flat):
            break
        anchor = user.project(anchor)
        there = start.f if np.array_equal(anchor, start.x) else user.fun(anchor)
        if there is None:
            continue
        for row in (flat & (there != 0)).nonzero()[0][:_ROWS_FOLLOWED].tolist():
            if _fades(user, point, anchor, row):
                return int(row)
        flat = flat & (there == 0)
    return None


def _nudges(user: UserSystem) -> Vector:
    """Small unequal steps from zero into the box."""
    return np.asarray(np.linspace(1e-8, 2e-8, user.n) * np.where(user.upper > 0, 1.0, -1.0))


def _fades(user: UserSystem, point: Point, anchor: Vector, row: int) -> bool:
    """Whether the row, which is zero at the point but not at the anchor, has no true edge between them."""

    def value(share: float) -> float:
        f = user.fun(user.project(point.x + share * (anchor - point.x)))
        return np.nan if f is None else float(f[row])

    zero, nonzero = 0.0, _NEAR
    if value(nonzero) != 0:
        return False
    zero, nonzero = nonzero, 1.0
    for _ in range(_BISECTIONS):
        middle = 0.5 * (zero + nonzero)
        zero, nonzero = (middle, nonzero) if value(middle) == 0 else (zero, middle)
    edge, near, far = value(nonzero), value(nonzero + _NEAR), value(nonzero + _FAR)
    # A step function is constant beyond its edge too, but its values are no mere traces.
    trace = abs(edge) <= 1e3 * user.precision * abs(value(1.0))
    f = point.f.copy()
    f[row] = edge
    return trace and abs(far) < _GROWTH * abs(near) and bool(shortfall(user, point.x, f)[row])
