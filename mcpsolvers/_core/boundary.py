"""Variables that all but touch a bound.

The natural residual counts a variable that is near its bound as being on it, whatever the size of F. That is
harmless where F is continuous. It misleads where F has a pole, as 1/x does, and where F depends on the ratios
of tiny numbers: prices without a numeraire can shrink together until any ratios pass for an equilibrium.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Vector
from .soundness import perturbation_factors, perturbed_changes, violation
from .user_system import UserSystem

_APPROACH, _LAST_APPROACH = 1e-4, 1e-150


class Point(NamedTuple):
    """A point of the user's box with the user's F there."""

    x: Vector
    f: Vector
    residual: float
    warning: str = ""


def evaluated(user: UserSystem, x: Vector) -> Point | None:
    """The point, unless F is undefined there."""
    f = user.fun(x)
    return None if f is None else Point(x, f, user.error(x, f))


def on_bounds(user: UserSystem, point: Point) -> Vector | None:
    """x with the variables on their bounds that the natural residual takes to be there; None if all are."""
    gap = user.residual(point.x, point.f)
    gap[gap == point.f] = 0.0
    if not np.count_nonzero(gap):
        return None
    return np.where(gap > 0, user.lower, np.where(gap < 0, user.upper, point.x))


def holds_in_the_limit(user: UserSystem, point: Point, bounds: Vector, share: float) -> bool:
    """Whether the point tends to a solution on `bounds`, where F itself is undefined, as x log x is at 0.

    The variables go far nearer, each by a factor of its own. Their F must keep its sign without growing,
    and no other row may notice. A logarithm takes its time to change sign, so the sign is checked again
    at the very end of the way.
    """
    gap = point.x - bounds
    moved = gap != 0
    nearer = evaluated(user, bounds + gap * _APPROACH ** perturbation_factors(user.n, 0, 0.2))
    if nearer is None:
        return False
    growth = nearer.f[moved] / point.f[moved]
    if not ((growth >= 0) & (growth <= 2)).all():
        return False
    last = np.where(moved, np.nextafter(bounds + gap * _LAST_APPROACH, point.x), point.x)
    if (f := user.fun(last)) is not None and (np.sign(f) * np.sign(point.f) < 0)[moved].any():
        return False
    needed = 2 * violation(user, nearer.x, nearer.f) * ~moved
    return bool((perturbed_changes(user, nearer.x, nearer.f, needed, share) >= needed).all())
