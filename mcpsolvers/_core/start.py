"""A start at which F is defined."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._linalg.matrix import Vector
from .system import System


def defined_start(system: System, x: Vector) -> tuple[Vector, Vector] | None:
    """x projected onto the box and, if F is undefined there, moved inward; with F at that point."""
    x = system.project(x)
    if (f := system.fun(x)) is not None:
        return x, f
    for point in _candidates(system, x):
        if (point != x).any() and (f := system.fun(point)) is not None:
            return point, f
    return None


def _candidates(system: System, x: Vector) -> Iterator[Vector]:
    # A timid move would leave a logarithm or a quotient so steep that Newton's method crawls.
    for margin in (1e-2, 1.0, 1e-6):
        yield system.inward(x, margin)
    yield system.inward(np.where(x == 0, 1.0, x), 1e-2)
    yield system.inward(np.ones(system.n), 1e-2)
    # Unequal entries get away from a singular difference such as x[0] - x[1].
    random = np.random.default_rng(0)
    for radius in (1e-2, 0.1, 1.0, 10.0, 1e2, 1e4):
        size = radius * np.maximum(1.0, np.abs(x))
        for low, high in ((0, 1), (-1, 0), (-1, 1), (0, 1), (-1, 1), (-1, 1)):
            yield system.inward(x + size * random.uniform(low, high, system.n), 1e-2 * min(radius, 1.0))
    for factor in (0.5, 0.1, 1e-2, 1e-4, 0.0):
        yield system.inward(factor * x, 1e-2)
