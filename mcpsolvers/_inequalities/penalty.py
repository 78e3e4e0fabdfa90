"""The smoothed violation f = sum phi(w_i r_i), with phi = p for the 1-norm and p^2 / 2 for the 2-norm.

Here r is the vector of the inequalities' values, w > 0 scales the rows, and p(., beta) is a smooth plus
function. These are (3.2) and (3.3) of Chen's thesis, the second halved.

The line search. Along a line a linear system costs only vector operations, so that search is nearly exact.

For a nonlinear system the same search on its linearisation gives the first trial of a backtracking search.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._reformulations.plus import PlusFunction
from .system import Array, Point, System

# The customary value.
_ARMIJO_CONSTANT = 1e-4
# The search on a linearisation ends when the slope has shrunk by this factor.
_SLOPE_DECREASE = 0.05
# Enough bisections to reach rounding.
_LINE_SEARCH_TRIALS = 60
# Errors below this fraction of the slope need no careful estimate.
_NEGLIGIBLE_ERROR = 1e-6


@dataclass(frozen=True)
class Penalty:
    plus: PlusFunction
    norm: int
    beta: float
    weights: Array
    _latest: dict[str, tuple[Array, Array]] = field(default_factory=dict, init=False, repr=False)

    def _smoothed(self, formula: str, r: Array) -> Array:
        """p or a derivative at w r. An iteration asks for them at one r many times, and never changes r."""
        if formula not in self._latest or self._latest[formula][0] is not r:
            self._latest[formula] = r, getattr(self.plus, formula)(self.weights * r, self.beta)
        return self._latest[formula][1]

    def value(self, r: Array) -> float:
        p = self._smoothed("value", r)
        return float(p.sum() if self.norm == 1 else 0.5 * (p @ p))

    def multipliers(self, r: Array) -> Array:
        """The gradient y >= 0 of f in r. The gradient in x is J'y."""
        y = self.weights * self._smoothed("derivative", r)
        return y if self.norm == 1 else y * self._smoothed("value", r)

    def curvatures(self, r: Array) -> Array:
        """The diagonal of the Hessian of f in r."""
        second = self._smoothed("second_derivative", r)
        if self.norm == 2:
            second = second * self._smoothed("value", r) + self._smoothed("derivative", r) ** 2
        return self.weights**2 * second

    def worst(self, r: Array) -> float:
        """The largest scaled violation."""
        return float(np.max(self.weights * r))

    def damping(self, r: Array, y: Array) -> Array:
        """Curvatures of the natural size for each row, less for the rows that are far from active."""
        return self.weights**2 * (
            float(np.max(y / self.weights)) / (self.worst(r) + np.abs(self.weights * r))
        )


_ROUNDING = 4 * float(np.finfo(float).eps)


class Step(NamedTuple):
    point: Point
    length: float
    gained: bool
    """Whether f fell by more than its rounding error."""


def line_search(
    system: System, point: Point, direction: Array, penalty: Penalty, y: Array, rate: Array
) -> Step | None:
    """A step along `direction` to a point that is no worse, if there is one.

    y holds the multipliers at `point`, and `rate` is J times the direction.
    """
    slope, extent = float(y @ rate), np.abs(direction).sum() + np.abs(point.x).sum()
    terms = point.jacobian.rough_term_sizes(y, -_NEGLIGIBLE_ERROR * slope / (system.noise * extent))
    # A slope within its own error would send x far along a direction in which f is flat.
    if not -np.inf < slope < -system.noise * (terms @ np.abs(direction)):
        return None
    value = penalty.value(point.values)
    length = _linear_minimum(point.values, rate, penalty, slope, system.linear)
    # Near a point of least violation the gradient still falls after f has stopped changing.
    rounding = _ROUNDING * float(
        value + terms @ np.abs(point.x) + y @ np.where(system.bound < np.inf, np.abs(system.bound), 0.0)
    )
    for trial in range(_LINE_SEARCH_TRIALS):
        x = point.x + length * direction
        if np.array_equal(x, point.x):
            break
        found = system.at(x)
        reached = np.inf if found is None else penalty.value(found.values)
        if found is not None and reached <= value + _ARMIJO_CONSTANT * length * slope + rounding:
            gained = reached < value - min(rounding, 0.1 * value)
            # A parabola gives half of the tangent's decrease, and a wall that is steeper gives more.
            if trial == 0 and gained and not system.linear and value - reached > -0.55 * length * slope:
                found, length = _extend(system, point, direction, penalty, found, length)
            if found.differentiable():
                return Step(found, length, gained)
        # The minimum of the parabola through the two values and the slope, kept within limits.
        excess = reached - value - length * slope
        length *= min(max(-0.5 * length * slope / excess, 0.1), 0.5) if 0 < excess < np.inf else 0.25
    return None


def _extend(
    system: System, point: Point, direction: Array, penalty: Penalty, best: Point, length: float
) -> tuple[Point, float]:
    """Double a step while that helps: Newton's steps are short on a steep wall such as an exponential."""
    value = penalty.value(best.values)
    for _ in range(_LINE_SEARCH_TRIALS):
        found = None if best.violation == 0 else system.at(point.x + 2 * length * direction)
        if found is None or not (reached := penalty.value(found.values)) < (1 - _ROUNDING) * value:
            break
        best, value, length = found, reached, 2 * length
    return best, length


def _linear_minimum(r: Array, rate: Array, penalty: Penalty, slope: float, may_extend: bool) -> float:
    """Roughly the t that minimises f(r + t rate), by bracketing the zero of its increasing slope."""
    low, low_slope, high, high_slope, length = 0.0, slope, np.inf, np.inf, 1.0
    previous = slope
    for _ in range(_LINE_SEARCH_TRIALS):
        current = float(penalty.multipliers(r + length * rate) @ rate)
        if abs(current) <= -_SLOPE_DECREASE * slope:
            return length
        # The Illinois rule: halve the slope at an end that stays put, lest the other end creep.
        stale = 0.5 if (current < 0) == (previous < 0) else 1.0
        previous = current
        if current < 0:
            low, low_slope, high_slope = length, current, stale * high_slope
        else:
            high, high_slope, low_slope = length, current, stale * low_slope
        if high == np.inf:
            if not may_extend:
                return length
            length *= 2
        elif high - low <= 1e-3 * low:
            break
        else:
            share = low_slope / (low_slope - high_slope) if high_slope < np.inf else 0.0
            length = low + (high - low) * min(max(share, 0.1), 0.9)
    return low or length
