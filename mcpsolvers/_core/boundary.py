"""A second look at a solution whose variables all but touch their bounds.

The natural residual counts such a variable as being on its bound, whatever the size of F. That is harmless
where F is continuous. It misleads where F has a pole, as 1/x does, and where F depends on the ratios of tiny
numbers: prices without a numeraire can shrink together until any ratios pass for an equilibrium.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Vector
from .inputs import label
from .user_system import UserSystem

# Distance to the bound times F, above which a small residual deserves a warning.
SUSPECT_PRODUCT = 1e-3
# A residual this large next to a solution is no rounding and no slope.
_JUMP = 1e-3


class Point(NamedTuple):
    """A point of the user's box with the user's F there."""

    x: Vector
    f: Vector
    residual: float
    warning: str = ""
    fragile: bool = False
    """It may pass only by the tolerance or by rounding, so another solution is preferred."""


def examined(user: UserSystem, point: Point, aim: float) -> Point:
    """The solution with such variables put on their bounds if it stays one there, or else with a warning."""
    x, f = point.x, point.f
    gap = user.residual(x, f)
    gap[gap == f] = 0.0
    if not np.count_nonzero(gap):
        return point
    on_bounds = np.where(gap > 0, user.lower, np.where(gap < 0, user.upper, x))
    snapped = _evaluated(user, on_bounds)
    if snapped.residual <= max(point.residual, aim):
        return snapped
    products = np.abs(gap * f)
    i = int(products.argmax())
    name = label(user.problem.names, i)
    if products[i] > SUSPECT_PRODUCT:
        return point._replace(
            warning=f"the residual is small, but the distance of {name} to its bound times F is "
            f"{products[i]:.2g}; F may be unbounded there, and the model may have no exact solution."
        )
    jump, pressed = max(_JUMP, 1e3 * point.residual), np.count_nonzero(np.abs(f[gap != 0]) > _JUMP)
    if snapped.residual <= jump or not pressed:
        return point
    # One variable has no ratio to lose, so it is sound if it is a solution nearer to its bound too.
    if pressed == 1 and _evaluated(user, user.project(on_bounds + 1e-4 * gap)).residual <= jump:
        return point
    warning = (
        f"this may pass only by the tolerance. {name} is {abs(gap[i]):.1e} from its bound with "
        f"F = {f[i]:.2g}, and on the bound F is undefined or jumps. If these are prices, fix a numeraire."
    )
    return point._replace(warning=warning, fragile=True)


def _evaluated(user: UserSystem, x: Vector) -> Point:
    f = user.fun(x)
    return Point(x, x, np.inf) if f is None else Point(x, f, user.error(x, f))
