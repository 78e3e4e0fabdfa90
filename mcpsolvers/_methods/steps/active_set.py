"""Newton's step on a guess of the active set."""

from __future__ import annotations

import numpy as np

from ..._core.system import System
from ..._linalg.matrix import Matrix, Vector


def active_set_direction(
    jac: Matrix, held: Vector, residual: Vector, shift: float = 0.0, weights: Vector | None = None
) -> Vector | None:
    """The d with d = -residual where `held`, and (diag(weights) J + shift I) d = -residual elsewhere."""
    loose = 1.0 - held if weights is None else weights - weights * held
    return jac.solve_combined(np.maximum(held, shift) if shift else held, loose, -residual)


def vertex(
    system: System, jac: Matrix, x: Vector, f: Vector, low: Vector, high: Vector, shift: float = 0.0
) -> tuple[Vector, Vector] | None:
    """The point that step reaches with the masked variables exactly on their bounds, and F there."""
    held, bounds = low | high, np.where(low, system.lower, system.upper)
    direction = active_set_direction(jac, held, np.where(held, x - bounds, f), shift)
    if direction is None:
        return None
    reached = system.project(np.where(held, bounds, x + direction))
    value = system.fun(reached)
    return None if value is None else (reached, value)
