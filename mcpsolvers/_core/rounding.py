"""A second look at a solution in which rounding could decide the verdict.

A row's rounding error is about eps (|J| |x|). Where that nears the tolerance, a small residual may be luck. A
model from a file is then evaluated again in the file's own order, as AMPL will, and the worse value counts.
Where it is far larger, as when the iterates have run off, small terms of F have been lost altogether.
"""

from __future__ import annotations

import sys

import numpy as np

from .boundary import Point
from .inputs import label
from .user_system import UserSystem

_EPS = sys.float_info.epsilon
_MARGIN = 10.0
# Rounding of this many tolerances leaves the residual without meaning.
_SWAMPED = 1e3


def cross_checked(user: UserSystem, point: Point, tolerance: float) -> Point:
    """The point, with a larger residual or a warning if rounding calls for one."""
    x, f = point.x, point.f
    sizes = user.term_sizes(x, negligible=0.1 * tolerance / (_MARGIN * _EPS))
    if sizes is None:
        return point
    noise = _EPS * sizes
    worst = np.maximum(user.errors(x, f + _MARGIN * noise), user.errors(x, f - _MARGIN * noise))
    doubtful = (worst > tolerance).nonzero()[0]
    if not len(doubtful):
        return point
    if (recheck := user.problem._recheck) is not None:
        other = f.copy()
        other[doubtful] = recheck(x, doubtful)
        f = np.where(user.errors(x, other) > user.errors(x, f), other, f)
        point = point._replace(f=f, residual=user.error(x, f))
    i = int(doubtful[noise[doubtful].argmax()])
    if point.residual > tolerance or noise[i] <= _SWAMPED * tolerance:
        return point
    warning = (
        f"{label(user.problem.row_names, i, 'F')} has terms of size {sizes[i]:.0e}, so rounding "
        f"could hide a residual of {noise[i]:.0e}. Check that x has the size that you expect."
    )
    return point._replace(warning=point.warning or warning, fragile=True)
