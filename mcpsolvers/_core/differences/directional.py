"""Products of the Jacobian with vectors, at two evaluations of F each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._linalg.matrix import Vector, largest

Function = Callable[[Vector], "Vector | None"]
"""F, which returns None where it is undefined."""
Box = tuple[Vector, Vector]


def typical_sizes(x: Vector) -> Vector:
    """The scale of steps. The floor is low so that a small price in a logarithm still gets a small step."""
    return np.asarray(np.maximum(np.abs(x), np.where(x == 0, 1.0, 0.1)))


class Directional:
    """Central differences about a point so far inside the box that a step of either sign fits.

    `relative` is the longest step of a variable, in proportion to its size. Fixed variables stay put.
    """

    def __init__(self, fun: Function, x: Vector, rows: int, box: Box, relative: float) -> None:
        self._fun, self._rows, self._box = fun, rows, box
        lower, upper = box
        self.steps = np.minimum(relative * typical_sizes(x), 0.25 * (upper - lower))
        self.centre = np.clip(x, lower + 2 * self.steps, upper - 2 * self.steps)
        self.movable = self.steps > 0
        self._per_step = np.divide(1.0, self.steps, out=np.zeros(len(x)), where=self.movable)

    def product(self, v: Vector) -> Vector:
        """J v, or NaN if F is undefined on the way."""
        if not (length := largest(v * self._per_step)):
            return np.zeros(self._rows)
        move = v * self.movable / length
        if np.isfinite(length):
            ahead, behind = (self._fun(np.clip(self.centre + sign * move, *self._box)) for sign in (1, -1))
            if ahead is not None and behind is not None:
                return np.asarray((ahead - behind) * (length / 2))
        return np.full(self._rows, np.nan)

    def as_operator(self) -> Any:
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator((self._rows, len(self.centre)), lambda v: self.product(v.ravel()), dtype=float)
