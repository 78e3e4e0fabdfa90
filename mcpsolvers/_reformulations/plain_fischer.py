"""The plain and the smoothed Fischer-Burmeister equations, with their slopes, for arrays of any shape.

    phi(a, b, mu) = a + b - sqrt(a^2 + b^2 + mu^2)

is zero exactly when a, b >= 0 and 2 a b = mu^2 (Billups and Watson, (2.11) and (2.12)). It is nested for two
bounds as in `fischer`, which adds the penalty and the exact subdifferential at a kink. A missing bound is a
very distant one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Vector

# Stands in for an infinite bound. Its square is finite.
_FAR_BOUND = 1e150


class Slopes(NamedTuple):
    """A value, with the derivatives in the gap to the bound, in F and in mu."""

    value: Vector
    da: Vector
    db: Vector
    by_mu: Vector | float


def smoothed_phi(gap: Vector, f: Vector, mu: float) -> Slopes:
    gap = np.minimum(gap, _FAR_BOUND)
    norm = np.hypot(np.hypot(gap, f), mu) if mu else np.hypot(gap, f) + 1e-300
    da, db = 1 - gap / norm, 1 - f / norm
    if not mu:
        # phi is homogeneous, and Euler's formula for it does not cancel.
        return Slopes(da * gap + db * f, da, db, 0.0)
    spread = np.abs(gap + f) + norm
    return Slopes(
        np.where(gap + f > 0, 2 * gap * (f / spread) - mu * mu / spread, -spread), da, db, -mu / norm
    )


def nested_phi(x: Vector, f: Vector, lower: Vector, upper: Vector | None, mu: float = 0.0) -> Slopes:
    """The equations of an MCP, whose Jacobian is diag(da) + diag(db) J. None means no upper bounds."""
    if upper is None:
        return smoothed_phi(x - lower, f, mu)
    inner = smoothed_phi(upper - x, -f, mu)
    outer = smoothed_phi(x - lower, -inner.value, mu)
    return Slopes(
        outer.value, outer.da + outer.db * inner.da, outer.db * inner.db, outer.by_mu - outer.db * inner.by_mu
    )
