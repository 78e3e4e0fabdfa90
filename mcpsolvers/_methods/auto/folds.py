"""Where continuation can get no further in t: follow its curve by arc length.

At a fold the solutions of F(x) - (1 - t) r turn back towards smaller t. They may turn forward again, or
end as some prices or incomes go to zero. The homotopy method's tracker follows the curve either way, on the
smoothed Fischer-Burmeister equations, with the prices in logarithms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.driver import Run
from ..._linalg.matrix import Vector, largest
from ..._model.system import Extended
from ..._presolve.scaling import Scaled
from ..._reformulations.fischer import nested_phi
from ..homotopy.maps import Linearised
from ..homotopy.tracker import Control, Tracker

# In units of order one. It rounds the corners of the curve enough to be followed, and barely moves the rest.
_SMOOTHING = 1e-2
# Looser than the homotopy method's, since continuation corrects the point that it gets back.
_CONTROL = Control(1e-3, 1e-3, 0.5, 0.1, 0.5, hmax=2.0, corrector_steps=6, relative=True)
# Steps in t take over again after this fraction of the way that was left.
_HANDOVER_FRACTION = 0.2
# The curve is going nowhere after so many steps, accepted or not, or if it needs a shorter one than below.
_MAX_STEPS = 30
_MIN_STEP = 1e-3
# Or once a variable has changed by e to this power.
_MAX_LOG_CHANGE = 7.0
# Or once it has run back as far as the opposite shock.
_MAX_LEFT = 2.0
# A fall in t by less may be the error of the corrector.
_MIN_TURN = 2e-3


class PathPoint(NamedTuple):
    x: Vector
    left: float
    """1 - t."""


class Ending(NamedTuple):
    last: PathPoint
    least_left: float
    is_past: bool
    """Whether t has got clearly further than where the tracking began."""

    @property
    def has_turned(self) -> bool:
        return self.last.left > self.least_left + _MIN_TURN


class _Curve:
    """The map of y = (u, lambda), which is zero near the origin and the model itself at lambda = 1.

    In the units of `view`, a variable is x exp(u) if it is `in_logarithms`, and otherwise x + u.
    """

    def __init__(self, view: Scaled, x: Vector, offset: Vector, in_logarithms: Vector) -> None:
        self._system, self._x, self._offset, self._in_logarithms = Extended(view), x, offset, in_logarithms

    def point(self, y: Vector) -> Vector:
        return np.where(self._in_logarithms, self._x * np.exp(y[:-1]), self._x + y[:-1])

    def __call__(self, y: Vector) -> Linearised | None:
        system, x = self._system, self.point(y)
        if (f := system.fun(x)) is None:
            return None
        upper = system.upper if system.capped else None
        phi = nested_phi(x, f - (1 - y[-1]) * self._offset, system.lower, upper, _SMOOTHING)
        by_u = (
            system.jac(x)
            .combine(phi.da, phi.db)
            .scaled(np.ones(system.n), np.where(self._in_logarithms, x, 1.0))
        )
        # A row whose terms collapse must still count.
        rows = 1 / np.maximum(by_u.row_norms(), 1e-100)
        return Linearised(rows * phi.value, by_u.scaled(rows), rows * phi.db * self._offset)


def follow(
    run: Run, view: Scaled, shock: Vector, before: PathPoint, at: PathPoint, in_logarithms: Vector
) -> Ending:
    """Track the curve onward from its last two points. `view` is the run's system in units of order one."""
    start, offset = view.point(at.x, at.left * shock)
    curve = _Curve(view, start, offset, in_logarithms)
    # The last step in t may have landed beyond the fold, where onward is towards smaller t.
    heading = np.append(view.point(at.x - before.x, shock)[0], before.left / at.left - 1)
    tracker, ending = Tracker(curve, np.zeros(view.n), _CONTROL, heading), Ending(at, at.left, False)
    for _ in range(_MAX_STEPS if tracker.started else 0):
        length = tracker.h
        if tracker.advance() == "crossed":
            tracker.refuse()
        y = tracker.node.y
        x, left = run.system.project(view.inner_point(curve.point(y), offset)[0]), at.left * (1 - y[-1])
        if (f := run.system.fun(x)) is None:
            break
        # The first point was only roughly on the curve, and may have been beyond its fold.
        least_left = min(left, ending.least_left) if tracker.steps > 1 else left
        ending = Ending(PathPoint(x, left), least_left, y[-1] >= _HANDOVER_FRACTION)
        run.step(x, f, length, "arc length", 1 - left)
        is_lost = tracker.h < _MIN_STEP or largest(y[:-1] * in_logarithms) > _MAX_LOG_CHANGE
        if ending.is_past or is_lost or left > _MAX_LEFT:
            break
    return ending
