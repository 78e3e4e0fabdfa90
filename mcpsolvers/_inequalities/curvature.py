"""A limited-memory BFGS model of sum_i y_i Hessian(g_i), the part of Newton's matrix that J does not give.

The multipliers y change quickly while the smoothing shrinks. So the memory holds Jacobians, not gradient
differences, and each model is built from the secants z = (J_after - J_before)'y for the current y.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .matrix import Array, Matrix


@dataclass(frozen=True)
class Curvature:
    """The matrix diag(diagonal) + rows' diag(signs) rows."""

    diagonal: Array
    rows: Array
    signs: Array

    def times(self, v: Array) -> Array:
        return self.diagonal * v + (self.signs * (self.rows @ v)) @ self.rows


class JacobianMemory:
    """The latest steps along which g was seen to bend."""

    def __init__(self, length: int) -> None:
        self._steps: deque[tuple[Array, Callable[[Array], Array]]] = deque(maxlen=length)

    def clear(self) -> None:
        self._steps.clear()

    def record(self, step: Array, before: Matrix, after: Matrix, y: Array, noise: float) -> None:
        """Keep the step unless its bend is lost in `noise`, the relative error of a Jacobian."""
        change = after.change_from(before)
        bend, errors = step @ change(y), 100 * noise * np.abs(step)
        if bend > errors @ after.rough_term_sizes(y, bend / errors.sum()):
            self._steps.append((step, change))

    def model(self, y: Array) -> Curvature | None:
        """The model for the multipliers y, or None if nothing that they weigh was seen to bend."""
        pairs = []
        for step, change in self._steps:
            secant = change(y)
            bend = step @ secant
            if 0 < bend < np.inf:
                pairs.append((step / np.sqrt(bend), secant / np.sqrt(bend)))
        if not pairs:
            return None
        steps, secants = np.array(pairs).transpose(1, 0, 2)
        model = Curvature(_first_guess(steps, secants), np.zeros((0, steps.shape[1])), np.zeros(0))
        for step, secant in pairs:
            image = model.times(step)
            bend = step @ image
            if bend > 0:
                rows = np.vstack([model.rows, secant, image / np.sqrt(bend)])
                model = Curvature(model.diagonal, rows, np.append(model.signs, [1.0, -1.0]))
        return model


def _first_guess(steps: Array, secants: Array) -> Array:
    """A diagonal that follows the units of each variable, and is zero for one that enters linearly."""
    moved = np.linalg.norm(steps, axis=0)
    diagonal: Array = np.linalg.norm(secants, axis=0) / np.where(moved > 0, moved, np.inf)
    return diagonal / float(diagonal @ steps[-1] ** 2)
