"""The smoothed Fischer-Burmeister equations of Billups and Watson, (2.11) and (2.12).

    phi(a, b, mu) = a + b - sqrt(a^2 + b^2 + mu^2)

is zero exactly when a > 0, b > 0 and 2 a b = mu^2. It is nested for two bounds as in `fischer`.
"""

from __future__ import annotations

import numpy as np

from .._core.system import System
from .._linalg.matrix import Vector


def smoothed_phi(a: Vector, b: Vector, mu: float) -> tuple[Vector, Vector]:
    """The function above, free of cancellation and overflow, and its square root term."""
    total, norm = a + b, np.hypot(np.hypot(a, b), mu)
    spread = np.abs(total) + norm
    return np.where(total > 0, 2 * a * (b / spread) - mu * mu / spread, -spread), norm


class SmoothedFischer:
    def __init__(self, system: System) -> None:
        self._low, self._high = system.has_lower.nonzero()[0], system.has_upper.nonzero()[0]
        self._lower, self._upper = system.lower[self._low], system.upper[self._high]

    def evaluate(self, x: Vector, f: Vector, mu: float) -> tuple[Vector, Vector, Vector, Vector]:
        """For mu > 0: the value, da and db of its Jacobian diag(da) + diag(db) J, and its slope in mu."""
        low, high, n = self._low, self._high, len(x)
        value, da, db, by_mu = f.copy(), np.zeros(n), np.ones(n), np.zeros(n)
        if high.size:
            a, b = self._upper - x[high], -f[high]
            inner, norm = smoothed_phi(a, b, mu)
            value[high], da[high], db[high], by_mu[high] = -inner, 1 - a / norm, 1 - b / norm, mu / norm
        if low.size:
            a, b = x[low] - self._lower, value[low]
            value[low], norm = smoothed_phi(a, b, mu)
            by_b = 1 - b / norm
            da[low] = 1 - a / norm + by_b * da[low]
            db[low] *= by_b
            by_mu[low] = by_b * by_mu[low] - mu / norm
        return value, da, db, by_mu
