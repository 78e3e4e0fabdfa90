"""Solve r(x) <= 0 by minimising the smoothed violation while the smoothing beta = 1 / alpha shrinks.

With y the gradient of the penalty in r, the minimiser for any beta has J'y = 0, so that y'r is the least
value of the convex function y'r(.) for that y. If y'r > 0 there is no solution. If y'r is small beside
y'max(r, 0), the rows that already hold dominate the penalty, and only a smaller beta can help. This
comparison sets beta, in place of the thesis's fixed schedule, which depends on the units.

The first stage seeks a feasible point with scaled rows. If it proves that there is none, or stalls, the
second follows the minimisers of the unscaled penalty to beta = 0, which gives the least violation.

Reference: C. Chen, Smoothing Methods in Mathematical Programming, PhD thesis, University of Wisconsin-
Madison, 1995, chapter 3.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.status import Status
from .._reformulations.plus import PlusFunction
from .certificate import find_certificate
from .directions import BFGS, Direction, LimitedBFGS, TruncatedNewton
from .gram import GramSolver
from .monitor import Monitor
from .penalty import Penalty, line_search
from .system import Array, Point, System

METHODS = ("newton", "bfgs", "lbfgs")
# beta is halved until y'r is at least this fraction of y'max(r, 0).
_VIOLATED_FRACTION = 0.85
# The first and the last beta, relative to the largest violation.
_FIRST_BETA = 0.1
_LAST_BETA = 1e-10
# Iterations in a row that may leave the penalty unchanged but for rounding.
_MAX_STALLED_ITERATIONS = 4
# How often the rows of a nonlinear system may be scaled afresh. Each time changes the objective.
_MAX_RESCALINGS = 30
_SECOND_STAGE = "least violation"
_BETA_DECREASE = 0.1
# The violation counts as least when Newton's step promises no more than this fraction of it.
_STATIONARY_RTOL = 1e-7


class Descent:
    """One run. Its stages return when they can do no more; a success or a limit raises `Finished`."""

    def __init__(self, system: System, monitor: Monitor, plus: PlusFunction) -> None:
        self._system, self._monitor, self._plus = system, monitor, plus
        self._options = monitor.options
        self._solver = GramSolver(monitor.check_time)
        self._idle = 0
        self._rescalings = 0 if system.linear else _MAX_RESCALINGS

    def run(self, method: str) -> Status:
        point = self._start()
        if point is None:
            return Status.DOMAIN_ERROR
        newton = TruncatedNewton(self._system, self._solver, self._options.memory)
        directions: dict[str, Direction] = {
            "newton": newton,
            "bfgs": BFGS(),
            "lbfgs": LimitedBFGS(self._options.memory),
        }
        point = self._seek_feasibility(point, directions[method], method)
        # Quasi-Newton directions cannot cope with the condition of the penalty as beta goes to zero.
        self._minimise_violation(point, newton)
        return Status.STALLED

    def _start(self) -> Point | None:
        """The user's start or, if g or its Jacobian is undefined there, a point beside it."""
        x0 = self._system.x0
        for reach in (0.0, 1e-6, -1e-6, 1e-2, -1e-2, 1.0, -1.0):
            shares = np.random.default_rng(0).uniform(0.5, 1, x0.size) if reach else 0.0
            point = self._system.at(x0 + reach * shares * np.maximum(np.abs(x0), 1.0))
            if point is None:
                continue
            if not self._monitor.history:
                self._monitor.record(point, "start")
            if point.differentiable():
                if reach and point.violation <= self._monitor.target_tol:
                    self._monitor.record(point, "start")
                return point
        return None

    def _row_weights(self, point: Point) -> Array:
        if not self._options.scale_rows:
            return np.ones(point.values.size)
        norms = point.jacobian.row_norms()
        usable = (norms > 1e-150) & (norms < np.inf)
        if usable.all():
            return 1 / norms
        return 1 / np.where(usable, norms, np.median(norms[usable]) if usable.any() else 1.0)

    def _seek_feasibility(self, point: Point, direction: Direction, stage: str) -> Point:
        options, weights = self._options, self._row_weights(point)
        beta = 1 / options.alpha if options.alpha else _FIRST_BETA * float(np.max(weights * point.values))
        penalty, suspicion = Penalty(self._plus, options.norm, beta, weights), 1e-2
        while self._idle < _MAX_STALLED_ITERATIONS:
            y = penalty.multipliers(point.values)
            step = direction.propose(point, penalty, y)
            rate = point.jacobian.times(step)
            if -y @ rate < suspicion * (y @ point.values):
                # The step promises little beside y'r: this looks like a minimum with y'r > 0.
                if self._certify(point, y, penalty.weights):
                    break
                suspicion *= 0.1 if self._system.linear else 1.0
            point = self._advance(point, direction, step, penalty, stage, (y, rate))
            penalty = self._sharper(self._rescaled(penalty, point, direction), point.values)
        return point

    def _rescaled(self, penalty: Penalty, point: Point, direction: Direction) -> Penalty:
        """New weights, if a row's gradient has changed its length a hundredfold."""
        if not self._rescalings:
            return penalty
        fresh = replace(penalty, weights=self._row_weights(point))
        if np.max(np.abs(np.log10(fresh.weights / penalty.weights))) < 2:
            return penalty
        self._rescalings -= 1
        direction.forget()
        return replace(fresh, beta=penalty.beta * (fresh.worst(point.values) / penalty.worst(point.values)))

    def _sharper(self, penalty: Penalty, r: Array) -> Penalty:
        worst, growth = penalty.worst(r), self._options.alpha_growth
        if growth is not None:
            return replace(penalty, beta=max(penalty.beta / growth, min(penalty.beta, 1e-6 * worst)))
        penalty = replace(penalty, beta=min(penalty.beta, 100 * worst if self._plus.D1 else worst))
        while penalty.beta > _LAST_BETA * worst:
            y = penalty.multipliers(r)
            if y @ r >= _VIOLATED_FRACTION * (y @ np.maximum(r, 0)):
                break
            penalty = replace(penalty, beta=0.5 * penalty.beta)
        return penalty

    def _minimise_violation(self, point: Point, newton: TruncatedNewton) -> None:
        if self._system.sharpen() and (fresh := Point(self._system, point.x, point.fun)).differentiable():
            point = fresh
        norm, scale = self._options.norm, self._row_weights(point)
        penalty = Penalty(self._plus, norm, 0.1 * point.violation, np.ones(point.values.size))
        while True:
            point, promised = self._centre(point, newton, penalty)
            y = penalty.multipliers(point.values)
            if self._monitor.certificate is None:
                self._certify(point, y, scale)
            if penalty.beta <= _LAST_BETA * point.violation:
                self._monitor.settled = promised < _STATIONARY_RTOL * penalty.value(point.values) < np.inf
                return
            step = newton.propose(point, penalty, y, _BETA_DECREASE)
            penalty = replace(penalty, beta=_BETA_DECREASE * penalty.beta)
            point = self._advance(point, newton, step, penalty, _SECOND_STAGE)

    def _centre(self, point: Point, newton: TruncatedNewton, penalty: Penalty) -> tuple[Point, float]:
        """A minimiser for this beta, and the decrease that the last Newton step promised."""
        self._idle = 0
        while True:
            newton.tighten(penalty.beta / point.violation)
            y = penalty.multipliers(point.values)
            step = newton.propose(point, penalty, y)
            rate = point.jacobian.times(step)
            promised = float(-y @ rate)
            point = self._advance(point, newton, step, penalty, _SECOND_STAGE, (y, rate))
            if (
                promised <= 0.1 * np.float64(penalty.beta) ** penalty.norm
                or self._idle >= _MAX_STALLED_ITERATIONS
            ):
                return point, promised

    def _advance(
        self,
        point: Point,
        direction: Direction,
        step: Array,
        penalty: Penalty,
        stage: str,
        known: tuple[Array, Array] | None = None,
    ) -> Point:
        """Search along `step` and record the iteration. Counts the steps in a row that gain nothing.

        `known` holds the multipliers and J times the step, if they are at hand.
        """
        y, rate = known or (penalty.multipliers(point.values), point.jacobian.times(step))
        found = line_search(self._system, point, step, penalty, y, rate)
        if found is None:
            self._idle += _MAX_STALLED_ITERATIONS // 2
            settled = abs(y @ rate) <= _STATIONARY_RTOL * penalty.value(point.values)
            # Steps at a minimum are too short to learn the curvature again.
            if not (settled and self._monitor.certificate is not None):
                direction.forget()
            return point
        self._monitor.record(found.point, stage, found.length, penalty.beta)
        self._idle = 0 if found.gained else self._idle + 1
        direction.learn(point, found.point, penalty, found.length)
        return found.point

    def _certify(self, point: Point, y: Array, scale: Array) -> bool:
        found = find_certificate(self._system, point, y, scale, self._solver)
        self._monitor.certificate = found
        return found is not None
