"""Newton's step on a guess of the active set."""

from __future__ import annotations

import numpy as np

from ..._core.system import System
from ..._linalg.matrix import Matrix, Vector


def active_set_direction(
    jac: Matrix, active: Vector, residual: Vector, shift: float = 0.0, weights: Vector | None = None
) -> Vector | None:
    """The d with d = -residual where `active`, and (diag(weights) J + shift I) d = -residual elsewhere."""
    inactive = 1.0 - active if weights is None else weights - weights * active
    return jac.solve_combined(np.maximum(active, shift) if shift else active, inactive, -residual)


def vertex(
    system: System, jac: Matrix, x: Vector, f: Vector, low: Vector, high: Vector, shift: float = 0.0
) -> tuple[Vector, Vector] | None:
    """The point that step reaches with the masked variables exactly on their bounds, and F there."""
    active, bounds = low | high, np.where(low, system.lower, system.upper)
    direction = active_set_direction(jac, active, np.where(active, x - bounds, f), shift)
    if direction is None:
        return None
    reached = system.project(np.where(active, bounds, x + direction))
    value = system.fun(reached)
    return None if value is None else (reached, value)
