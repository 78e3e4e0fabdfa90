"""Levenberg-Marquardt directions to fall back on when a Newton direction fails."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..._core.driver import Run
from ..._linalg.matrix import Matrix, Vector

# From nearly Newton's direction to nearly the gradient, on a matrix with entries of order one.
_DAMPINGS = (1e-6, 1e-3, 1.0)


def damped_directions(run: Run, matrix: Matrix, rhs: Vector, merit: float) -> Iterator[Vector]:
    """Solutions of matrix d = rhs under more and more damping, all of which vanishes with the merit."""
    size = min(1.0, math.sqrt(2 * merit))
    for damping in _DAMPINGS:
        run.check_time()
        direction = matrix.least_squares(rhs, damping * size + 1e-20)
        if direction is not None:
            yield direction
