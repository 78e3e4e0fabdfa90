"""Arc-length tracking of a zero curve, after Billups and Watson, section 3.2.

A Hermite cubic through the last two points predicts the next. Newton steps of least norm (the normal flow)
correct it. With the Jacobian bordered by an earlier tangent, one factorization gives the new tangent t and
a step z, and z less its part along t is the step of least norm. The bordered matrix stays regular at a
turning point, and its last row keeps successive tangents at an acute angle.

In the relative metric, lengths weigh each x_i by 1 / (sqrt(n) max(1, |x_i|)) at the last point, so that
neither large variables nor many of them drown lambda.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.matrix import Vector, norm
from .maps import Map

# In arc length. The curve is lost if it needs a step below the least.
FIRST_STEP = 0.1
LEAST_STEP = 1e-10
# The range of the factor on the step, which keeps one poor estimate from upsetting it.
MOST_SHRINKING = 0.1
MOST_GROWTH = 3.0
# A sharper turn within one step is more often a jump to another branch than a bend.
_MIN_TANGENT_COSINE = 0.3


class Control(NamedTuple):
    """The tracker's settings, with HOMPACK's names."""

    abserr: float
    relerr: float
    lideal: float
    rideal: float
    dideal: float
    hmax: float
    corrector_steps: int
    relative: bool

    def conservative(self, length: float) -> Control:
        """The settings of section 5 for a retry, after a failed curve of this length."""
        return self._replace(
            abserr=min(self.abserr, 1e-6),
            relerr=min(self.relerr, 1e-6),
            lideal=min(self.lideal, 0.01),
            rideal=min(self.rideal, 0.005),
            dideal=min(self.dideal, 0.01),
            hmax=min(self.hmax, max(0.1, length / 100)),
        )


class Node(NamedTuple):
    """A point of the curve and the tangent there."""

    y: Vector
    tangent: Vector


class _Correction(NamedTuple):
    step: Vector
    tangent: Vector
    residual: float


class Tracker:
    """Follows the curve of `rho` from (a, 0), on the side of `heading`, or else where lambda rises.

    Attributes
    ----------
    node
        The last point.
    started
        Whether the curve has a tangent at its start.
    h, length, steps
        The next step, and the arc length and number of steps so far.
    """

    def __init__(self, rho: Map, a: Vector, control: Control, heading: Vector | None = None) -> None:
        self.rho, self.control = rho, control
        self.h, self.length = min(FIRST_STEP, control.hmax), 0.0
        self.steps = 0
        self._trail: list[tuple[float, float]] = []
        self._previous: Node | None = None
        self._refused = math.inf
        self._weights = np.ones(len(a) + 1)
        y, rising = np.append(a, 0.0), np.append(np.zeros(len(a)), 1.0)
        self._reweigh(y)
        first = self._newton(y, rising if heading is None else heading)
        self.started = first is not None
        self.node = Node(y, rising if first is None else first.tangent)

    def _reweigh(self, y: Vector) -> None:
        if self.control.relative:
            self._weights = 1 / np.maximum(np.abs(y), 1.0)
            self._weights[:-1] /= math.sqrt(len(y) - 1)

    def _norm(self, v: Vector) -> float:
        return norm(self._weights * v)

    def _newton(self, y: Vector, tangent: Vector) -> _Correction | None:
        if (at := self.rho(y)) is None:
            return None
        metric = self._weights**2
        row, sides = metric * tangent, np.zeros((len(y), 2))
        sides[:-1, 0], sides[-1, 1] = -at.value, 1.0
        solution = at.by_x.bordered(at.by_parameter, row[:-1], row[-1]).solve(sides)
        if solution is None or not 0 < (size := self._norm(solution[:, 1])) < math.inf:
            return None
        step, tangent = solution[:, 0], solution[:, 1] / size
        return _Correction(
            step - (metric * tangent).dot(step) * tangent, tangent, math.sqrt(at.value @ at.value)
        )

    def predict(self, h: float) -> Vector:
        """The point an arc length h ahead: on the cubic, or at the start on the tangent."""
        y, tangent = self.node
        if self._previous is None:
            return y + h * tangent
        chord = y - self._previous.y
        span = self._norm(chord)
        slope, earlier = chord / span, self._previous.tangent / self._norm(self._previous.tangent)
        s = h / span
        bend = tangent - slope + (1 + s) * (tangent + earlier - 2 * slope)
        return np.asarray(y + h * (tangent + s * bend))

    def crossing(self) -> Vector:
        """The x at which the curve is expected to reach lambda = 1 (section 3.3)."""
        y, tangent = self.node
        low, high = 0.0, self.h if self.predict(self.h)[-1] >= 1 else 2 * self.h
        if self.predict(high)[-1] >= 1:
            for _ in range(12):
                middle = 0.5 * (low + high)
                low, high = (middle, high) if self.predict(middle)[-1] < 1 else (low, middle)
            below, above = self.predict(low), self.predict(high)
            y, tangent = below, above - below
        return np.asarray(y[:-1] + (1 - y[-1]) / tangent[-1] * tangent[:-1] if tangent[-1] > 0 else y[:-1])

    def advance(self) -> str:
        """Try one step. Returns "moved", "refused" (h is now shorter) or "crossed" (lambda passed 1)."""
        y, tangent = self.node
        points, corrections = [self.predict(self.h)], list[_Correction]()
        if y[-1] + self.h * tangent[-1] >= 1:
            return "crossed"
        while points[-1][-1] < 1:
            if corrections and self._converged(corrections[-1].step, points[-1]):
                return self._accept(points, corrections)
            if len(corrections) == self.control.corrector_steps:
                return self.refuse()
            correction = self._newton(points[-1], tangent)
            if correction is None or self._norm(correction.step) > (
                self._norm(corrections[-1].step) if corrections else self.h + self.control.abserr
            ):
                return self.refuse()
            corrections.append(correction)
            points.append(points[-1] + correction.step)
        return "crossed"

    def _converged(self, step: Vector, y: Vector) -> bool:
        return self._norm(step) <= self.control.abserr + self.control.relerr * self._norm(y)

    def refuse(self) -> str:
        self._refused = self.h
        self.h *= 0.5
        return "refused"

    def tighten(self) -> None:
        """After a failed end game: half the step, and a closer hold on the curve."""
        self.refuse()
        abserr, relerr = (max(0.5 * error, 1e-10) for error in self.control[:2])
        self.control = self.control._replace(abserr=abserr, relerr=relerr)

    def creeping(self, steps: int) -> bool:
        """Whether the last steps added little to the length and brought lambda little nearer to 1."""
        if not 0 < steps <= self.steps:
            return False
        length, rest = self._trail[-steps]
        return bool(length > 0.98 * self.length and 1 - self.node.y[-1] > 0.9 * rest)

    def _accept(self, points: list[Vector], corrections: list[_Correction]) -> str:
        y, tangent = points[-1], corrections[-1].tangent
        moved, along = y - self.node.y, self._weights**2 * self.node.tangent
        if along.dot(tangent) < _MIN_TANGENT_COSINE or along.dot(moved) <= 0:
            return self.refuse()
        self._trail.append((self.length, 1 - self.node.y[-1]))
        self.length += self._norm(moved)
        self.steps += 1
        growth = self._growth(points, corrections)
        self.h = min(self.h * growth, self._refused, self.control.hmax)
        self._refused = math.inf
        self._reweigh(y)
        self._previous, self.node = self.node, Node(y, tangent / self._norm(tangent))
        return "moved"

    def _growth(self, points: list[Vector], corrections: list[_Correction]) -> float:
        """The factor on h that would bring the worst of the three factors of 3.2.1 to its ideal."""
        if len(corrections) == 1:
            return MOST_GROWTH
        control, (first, second) = self.control, corrections[:2]
        excess = max(
            self._norm(second.step) / self._norm(first.step) / control.lideal,
            second.residual / (first.residual + 1e-300) / control.rideal,
            self._norm(points[1] - points[-1])
            / (self._norm(points[0] - points[-1]) + 1e-300)
            / control.dideal,
        )
        most = 1.0 if len(corrections) == control.corrector_steps else MOST_GROWTH
        return min(max((excess + 1e-300) ** -0.5, MOST_SHRINKING), most)
