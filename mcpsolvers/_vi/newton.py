"""Newton's method on the exact penalty of a variational inequality, under EPDU.

De André and Silva (2009) name no iteration for general constraints. A search on |W_c| jams at the kinks
where a constraint comes into play, and W_c is flat where F is constant and no constraint is near. So a
step d is taken in full if it lowers |W_c| enough, and otherwise as far as W_c points against it, that is,
to a root of d . W_c(x + t d). For a gradient map, that is the exact line search on its potential. Where
Newton's direction does not point against W_c, or is very long, a proximal term is added to the derivative.

A searched step creeps along a curved constraint, so each round of them opens with full Newton steps under a
watchdog. Besides the test function, a stall raises c, since W_c is closer to monotone for a larger c.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .._core.driver import Run
from .._core.options import option
from .._core.status import Status
from .._linalg.matrix import Vector, largest
from .._methods.lmad import PenaltyOptions, raised_penalty
from .._methods.steps.search import Progress
from .kkt import Kkt
from .penalty import Estimate, PenaltyEquation

_MAX_BISECTIONS = 30
# A search ends once the slope has fallen to this fraction of its size at the start.
_SLOPE_DECREASE = 0.1
# A stall suggests that the penalty is not yet exact.
_PENALTY_INCREASE = 10.0


@dataclass(frozen=True, eq=False, repr=False)
class ExactPenaltyOptions(PenaltyOptions):
    patience: int = option(10, "Iterations without progress that make a stall.", low=1)
    watchdog: int = option(6, "Full steps without progress before the search takes over.")
    stalls: int = option(6, "Stalls that are answered with a tenfold c.", high=12)


class _Trial(NamedTuple):
    """A point with W_c and its norm there, and the step that led to it."""

    at: Estimate
    value: Vector
    size: float
    length: float = 1.0


def solve(kkt: Kkt, run: Run, options: ExactPenaltyOptions) -> Status:
    """`run` is on the KKT system, which judges each x with its multiplier estimate."""
    x0 = run.x0[: kkt.n]
    equation = PenaltyEquation(kkt, x0, options)
    if (at := equation.estimate(x0)) is None:
        return Status.SINGULAR
    run.offer(*equation.kkt_point(at))
    newton = _Newton(run, equation, options, radius=max(1.0, largest(x0)))
    for _ in range(options.stalls + 1):
        at = newton.iterate(newton.leap(at))
        newton.c *= _PENALTY_INCREASE
    return Status.STALLED


class _Newton:
    def __init__(
        self, run: Run, equation: PenaltyEquation, options: ExactPenaltyOptions, radius: float
    ) -> None:
        self._run, self._equation, self._options, self._radius = run, equation, options, radius
        self.c = options.penalty

    def leap(self, at: Estimate) -> Estimate:
        """Full Newton steps for as long as |W_c| keeps reaching new lows. Returns the best point."""
        equation = self._equation
        point = best = self._trial(at)
        progress = Progress(self._options.watchdog)
        while not progress.stalled(point.size):
            direction = equation.newton(point.at, self.c)(0.0)
            if direction is None or (reached := equation.estimate(point.at.x + direction)) is None:
                break
            point = self._trial(reached)
            self._run.step(*equation.kkt_point(reached), 1.0, "full", self.c)
            if point.size < best.size:
                best = point
        return best.at

    def iterate(self, at: Estimate) -> Estimate:
        """Steps until a stall. Returns the last point."""
        equation, options = self._equation, self._options
        progress, least = Progress(options.patience), math.inf
        while True:
            if (raised := raised_penalty(self.c, equation.test(at), options)) > self.c:
                self.c, progress, least = raised, Progress(options.patience), math.inf
            point = self._trial(at)
            least = min(least, point.size)
            if not 0 < point.size < math.inf or progress.stalled(point.size):
                return at
            for direction, note in self._directions(point):
                if (trial := self._search(point, direction, least)) is not None:
                    at = trial.at
                    self._radius = max(0.5 * self._radius, 2 * largest(at.x - point.at.x))
                    self._run.step(*equation.kkt_point(at), trial.length, note, self.c)
                    break
            else:
                return at

    def _trial(self, at: Estimate, length: float = 1.0) -> _Trial:
        value = self._equation.value(at, self.c)
        return _Trial(at, value, math.sqrt(value.dot(value)), length)

    def _directions(self, point: _Trial) -> Iterator[tuple[Vector, str]]:
        shifted = self._equation.newton(point.at, self.c)
        newton = shifted(0.0)
        if newton is not None and largest(newton) <= 1e3 * max(self._radius, largest(point.at.x)):
            yield newton, "newton"
        sigma = largest(point.value) / self._radius
        for _ in range(8):
            self._run.check_time()
            if (direction := shifted(sigma)) is not None:
                yield direction, "proximal"
            sigma *= 10

    def _search(self, point: _Trial, direction: Vector, least: float) -> _Trial | None:
        """The full step, or a bisection for the root of the slope. An undefined point counts as too far."""
        slope = float(direction.dot(point.value))
        short, far, length, found = 0.0, 1.0, 1.0, None
        for _ in range(_MAX_BISECTIONS):
            at = self._equation.estimate(point.at.x + length * direction)
            trial = None if at is None else self._trial(at, length)
            if trial is not None and trial.size <= (1 - 0.5 * length) * least:
                return trial
            if not slope < 0:
                return None
            ahead = math.inf if trial is None else float(direction.dot(trial.value))
            if abs(ahead) <= -_SLOPE_DECREASE * slope or (ahead <= 0 and length == 1):
                return trial
            if ahead <= 0:
                short, found = length, trial
            else:
                far = length
            length = 0.5 * (short + far) if short else 0.25 * far
        return found
