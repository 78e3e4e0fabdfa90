"""The Fischer-Burmeister function, plain and penalized, for all four kinds of bounds.

    phi(a, b) = w (a + b - sqrt(a^2 + b^2)) + (1 - w) max(a, 0) max(b, 0)

is zero exactly when a >= 0, b >= 0 and a b = 0 (Fischer 1992; Chen, Chen and Kanzow for w < 1). It is the
negative of the papers' function, so that it has the sign of min(a, b). With g = -phi(u - x, -F) under a
finite upper bound and g = F otherwise, Phi = phi(x - l, g) over a finite lower bound and Phi = g otherwise.
Between two bounds only the inner function is penalized, as in Munson et al. (1999).

The plain and the smoothed Fischer-Burmeister equations, with their slopes, for arrays of any shape.

    phi(a, b, mu) = a + b - sqrt(a^2 + b^2 + mu^2)

is zero exactly when a, b >= 0 and 2 a b = mu^2 (Billups and Watson, (2.11) and (2.12)). It is nested for two
bounds as in `fischer`, which adds the penalty and the exact subdifferential at a kink. A missing bound is a
very distant one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Matrix, Vector
from .._model.system import System

# Stands in for an infinite bound. Its square is finite.
_FAR_BOUND = 1e150
Weight = Vector | float | None


def phi(a: Vector, b: Vector, weight: Weight = None) -> Vector:
    """The function above, free of cancellation and overflow. No weight means w = 1."""
    total, norm = a + b, np.hypot(a, b)
    value = total - norm
    positive = total > 0
    np.multiply(2 * a, b / (total + norm + ~positive), out=value, where=positive)
    if weight is None:
        return np.asarray(value)
    return np.asarray(weight * value + (1 - weight) * np.maximum(a, 0.0) * np.maximum(b, 0.0))


def phi_derivatives(a: Vector, b: Vector, weight: Weight = None) -> tuple[Vector, Vector]:
    """The two partial derivatives, where a and b are not both zero."""
    norm = np.hypot(a, b)
    by_a, by_b = 1 - a / norm, 1 - b / norm
    if weight is None:
        return by_a, by_b
    penalty = (1 - weight) * ((a > 0) & (b > 0))
    return weight * by_a + penalty * b, weight * by_b + penalty * a


def _selection(mask: Vector) -> Vector | slice | None:
    count = np.count_nonzero(mask)
    return None if count == 0 else slice(None) if count == len(mask) else mask.nonzero()[0]


class Fischer:
    def __init__(self, system: System, weight: float = 1.0) -> None:
        self._low, self._high = _selection(system.has_lower), _selection(system.has_upper)
        self._lower, self._upper = system.lower[self._low], system.upper[self._high]
        self._inner_weight: Weight = None if weight == 1 else weight
        self._outer_weight: Weight = None if weight == 1 else weight
        if weight != 1 and self._high is not None and self._low is not None:
            self._outer_weight = np.where(system.has_upper[self._low], 1.0, weight)

    def _inner(self, x: Vector, f: Vector) -> Vector:
        g, high = f.copy(), self._high
        if high is not None:
            g[high] = -phi(self._upper - x[high], -f[high], self._inner_weight)
        return g

    def value(self, x: Vector, f: Vector) -> Vector:
        value, low = self._inner(x, f), self._low
        if low is not None:
            value[low] = phi(x[low] - self._lower, value[low], self._outer_weight)
        return value

    def diagonals(self, x: Vector, f: Vector, jac: Matrix) -> tuple[Vector, Vector]:
        """da and db such that diag(da) + diag(db) J is in the B-subdifferential of Phi.

        At a kink, where x is on a bound and F is zero, the derivatives are their limits along a direction z
        that moves every such variable into the box.
        """
        low, high = self._low, self._high
        da, db = np.zeros(len(x)), np.ones(len(x))
        z = self._kink_direction(x, f)
        jz = z if z is None else jac.matvec(z)
        if high is not None:
            a, b = self._upper - x[high], -f[high]
            if z is not None and jz is not None:
                a, b = _off_kink(a, b, -z[high], -jz[high])
            da[high], db[high] = phi_derivatives(a, b, self._inner_weight)
        if low is not None:
            a, b = x[low] - self._lower, (f if high is None else self._inner(x, f))[low]
            if z is not None and jz is not None:
                a, b = _off_kink(a, b, z[low], (da * z + db * jz)[low])
            by_a, by_b = phi_derivatives(a, b, self._outer_weight)
            da[low] = by_a + by_b * da[low]
            db[low] *= by_b
        return da, db

    def _kink_direction(self, x: Vector, f: Vector) -> Vector | None:
        low, high = self._low, self._high
        if high is None and np.count_nonzero(f) == len(f):
            return None
        z = np.zeros(len(x))
        if high is not None:
            z[high] -= (x[high] == self._upper) & (f[high] <= 0)
        if low is not None:
            # A fixed variable with F < 0 is at a kink of the outer function too.
            z[low] = np.where((x[low] == self._lower) & ((f[low] == 0) | (z[low] < 0)), 1.0, z[low])
        z[(f != 0) & (z < 0)] = 0.0
        return z if np.count_nonzero(z) else None


def _off_kink(a: Vector, b: Vector, along_a: Vector, along_b: Vector) -> tuple[Vector, Vector]:
    # So short a move keeps the direction and leaves no trace of the penalty term. That term has a kink
    # of its own at b = 0, where the same move chooses the side.
    kink = (a == 0) & (b == 0)
    return np.where(kink, 1e-100 * along_a, a), np.where(b == 0, 1e-100 * along_b, b)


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
