"""The search for a local optimum from one start.

1. SLSQP runs across the kinks, as if the objective were smooth.
2. Where it stops, a linear program finds the adjoining piece that goes down most steeply, and SLSQP runs
   within that piece. This is repeated until no piece goes down.
3. Derivatives cannot see a saddle or the edge of a plateau, so equilibria nearby are tried too. If one is
   better, the search goes on from there.

A point that violates the leader's constraints is put through the same steps with the violation as objective.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from .._core.status import Status
from .._linalg.matrix import Vector, largest
from .equilibria import Model, NoDerivative, Point
from .goal import Feasibility, Goal
from .pieces import Tangent
from .runs import Across, Within
from .stationarity import REACH, Descent, Undecided, steepest_descent

# All lengths are in units of p.
# A way down that SLSQP cannot use is exhausted if its minimum is this near, or its slope this small beside
# the gradient.
_EXHAUSTED_STEP = 1e-6
_EXHAUSTED_SLOPE = 1e-6
# Long enough for a curvature to show above the noise. The shorter ones follow a way down that SLSQP missed.
_POLL_STEP = 1e-3
_SHORTER_POLL_STEPS = (1e-5, 1e-7)
# A plateau may be far wider than the units, and the dip at its edge far narrower.
_POLL_GROWTH = 8.0
_LONGEST_POLL_STEP = 1e7
_BISECTIONS = 25
# Far enough for SLSQP to feel the slope beside a saddle, and near enough to return to an optimum.
_RESTART_DISTANCE = 3e-2
# After this many pieces in a row the optimum is not near, and it is quicker to run across them again.
_PIECES_BETWEEN_RUNS = 4
# Runs without a gain, after which the search has stalled.
_MAX_IDLE_ROUNDS = 2
# Units are renewed after a move of this length.
_RESCALING_DISTANCE = 0.1
# Relative to the first units, p beyond this has gone to infinity.
_DIVERGED = 1e15
_LOWEST_OBJECTIVE = -1e290


class Effort(NamedTuple):
    """How much step 3 tries."""

    polls_coordinates: bool
    random_directions: int
    restarts: int


THOROUGH = Effort(polls_coordinates=True, random_directions=2, restarts=2)
CHEAP = Effort(polls_coordinates=False, random_directions=1, restarts=0)  # where solves take long


class Ending(NamedTuple):
    point: Point
    status: Status
    cause: str = ""
    descent: Descent | None = None


class Search:
    """`report(point, goal, is_equilibrium)` hears of each iteration, and may raise to end the search."""

    def __init__(
        self, model: Model, effort: Effort, random: np.random.Generator, report: Callable[..., None]
    ) -> None:
        self._model, self._effort, self._random, self._report = model, effort, random, report
        self._scaled_at: Vector | None = None
        self._known: Tangent | None = None
        self._violation_scales: Vector | None = None
        self._horizon = np.zeros(0)

    def run(self, start: Point) -> Ending:
        point = self._rescaled(start)
        self._horizon = _DIVERGED * self._model.units.p
        if not self._effort.restarts:
            # A symmetric start could lead to a saddle, which no restart would then leave.
            point = self._solved(point, _POLL_STEP * self._random_direction(point)) or point
        for origin in (self._across(point, Goal), start):
            point = self._descend(origin, Feasibility).point
            if (goal := self._goal(point, Goal)).is_feasible(point):
                return self._descend(start if goal.gain(point, start) > 1 else point, Goal)
        return Ending(point, Status.APPEARS_INFEASIBLE)

    def _descend(self, point: Point, kind: type[Goal]) -> Ending:
        """For `Feasibility`, SOLVED says only that the violation cannot be reduced further."""
        self._violation_scales = None
        while True:
            point, status, cause, descent = self._over_pieces(point, kind)
            goal = self._goal(point, kind)
            if status in (Status.DIVERGED, Status.APPEARS_INFEASIBLE) or goal.is_reached(point):
                return Ending(point, status)
            is_uncertain = status != Status.SOLVED or kind is Feasibility
            if (better := self._poll(point, goal, descent, is_uncertain)) is not None:
                point = self._improved(better, better, kind) or better
            elif kind is Feasibility:
                return Ending(point, Status.SOLVED)
            elif (better := self._restarted(point)) is not None:
                point = better
            else:
                return Ending(point, status, cause)

    def _over_pieces(self, point: Point, kind: type[Goal]) -> Ending:
        """Step 2. If it stalls, the ending holds the way down that it could not take."""
        idle_rounds = 0
        for pieces in count(1):
            if (np.abs(point.p) > self._horizon).any() or point.values[0] < _LOWEST_OBJECTIVE:
                return Ending(point, Status.DIVERGED)
            goal = self._goal(point := self._rescaled(point), kind)
            if kind is Goal and not goal.is_feasible(point):  # the tolerance has shrunk with the units
                goal = self._goal(point := self._descend(point, Feasibility).point, kind)
                if not goal.is_feasible(point):
                    return Ending(point, Status.APPEARS_INFEASIBLE)
            if goal.is_reached(point):
                break
            self._report(point, goal, True)
            try:
                origin = self._tangent(point).past_a_fold()
                if (descent := steepest_descent(origin, goal)) is None:
                    break
                if not np.array_equal(point.cases, descent.point.cases):
                    origin = self._tangent(descent.point).past_a_fold()
                is_exhausted = _is_exhausted(origin, descent, goal)
                end = self._within(origin, goal)
            except Undecided as reason:
                return Ending(point, Status.STALLED, f"The adjoining pieces could not be examined: {reason}")
            except NoDerivative:
                return Ending(point, Status.STALLED, "F or the objective has no derivative there")
            gain = goal.gain(point, end)
            idle_rounds = 0 if gain > 1 else idle_rounds + 1
            if is_exhausted and gain <= 1:
                return Ending(end if end is not None and gain >= 0 else point, Status.SOLVED)
            # Even without a gain, the run may have reached a limit that was very near.
            if end is None or gain < -1 or idle_rounds > _MAX_IDLE_ROUNDS:
                cause = "A piece goes down to first order, but no step along it does"
                return Ending(point, Status.STALLED, cause, descent)
            point = end if pieces % _PIECES_BETWEEN_RUNS else self._improved(end, end, kind) or end
        return Ending(point, Status.SOLVED)

    def _rescaled(self, point: Point) -> Point:
        model = self._model
        if (
            self._scaled_at is None
            or largest((point.p - self._scaled_at) / model.units.p) > _RESCALING_DISTANCE
        ):
            self._scaled_at, self._known = point.p, None
            return model.rescale(point)
        model.measure_outputs(point)
        return point

    def _tangent(self, point: Point) -> Tangent:
        if self._known is None or self._known.point is not point:
            self._known = Tangent(self._model, point)
        return self._known

    def _goal(self, point: Point, kind: type[Goal]) -> Goal:
        try:
            slopes = self._tangent(point).gradients
        except NoDerivative:
            slopes = np.zeros((len(point.values), 1))
        if kind is Goal:
            return Goal(self._model, point, slopes)
        goal = Feasibility(self._model, point, slopes, self._violation_scales)
        self._violation_scales = goal.scales
        return goal

    def _across(self, point: Point, kind: type[Goal]) -> Point:
        goal = self._goal(point, kind)
        try:
            run = Across(self._tangent(point), goal, lambda point: self._report(point, goal, True))
            self._known = run.run()
        except NoDerivative:
            return point
        return self._known.point

    def _improved(self, point: Point, start: Point, kind: type[Goal]) -> Point | None:
        """The end of a run across the kinks from `start`, if it is better than `point`."""
        goal = self._goal(point := self._rescaled(point), kind)
        end = self._across(point if start.p is point.p else start, kind)
        if kind is Goal and end.values[0] < point.values[0] and not goal.is_feasible(end):
            end = self._descend(end, Feasibility).point
        return end if goal.gain(point, end) > 1 else None

    def _within(self, origin: Tangent, goal: Goal) -> Point | None:
        """The equilibrium where SLSQP ends on the piece."""
        end = Within(origin, goal, lambda point: self._report(point, goal, False)).run()
        return self._model.equilibrium(end.p, end.x)

    def _solved(self, point: Point, p_change: Vector, x_change: Vector | float = 0.0) -> Point | None:
        return self._model.equilibrium((point.p + p_change).clip(*self._model.leader.box), point.x + x_change)

    def _random_direction(self, point: Point) -> Vector:
        direction = self._random.normal(size=len(point.p))
        return np.asarray(direction / largest(direction) * self._model.units.p)

    def _directions(self, point: Point, is_uncertain: bool) -> Iterator[Vector]:
        directions = []
        if len(point.p) == 1 or self._effort.polls_coordinates or is_uncertain:
            directions += list(np.diag(self._model.units.p))
        if len(point.p) > 1:
            directions += [self._model.units.p] if is_uncertain else []
            directions += [self._random_direction(point) for _ in range(self._effort.random_directions)]
        return (sign * direction for direction in directions for sign in (1, -1))

    def _poll(self, point: Point, goal: Goal, descent: Descent | None, is_uncertain: bool) -> Point | None:
        """A better equilibrium on one of several lines, if any."""
        if descent is not None:
            for step in (_POLL_STEP, *_SHORTER_POLL_STEPS):
                trial = self._solved(point, step * descent.p_change, step * descent.x_change)
                if goal.gain(point, trial) > 1:
                    return trial
        for direction in self._directions(point, is_uncertain):
            if (better := self._on_line(point, goal, direction)) is not None:
                return better
        return None

    def _on_line(self, point: Point, goal: Goal, direction: Vector) -> Point | None:
        """Go on for as long as the objective stays level, and look closely wherever the piece changes."""
        level, level_step, step = point, 0.0, _POLL_STEP
        while step <= _LONGEST_POLL_STEP:
            p = (point.p + step * direction).clip(*self._model.leader.box)
            if np.array_equal(p, level.p):
                return None
            trial = self._model.equilibrium(p, level.x)
            if (gain := goal.gain(point, trial)) > 1:
                return trial
            if level_step and trial is not None and not np.array_equal(trial.cases, level.cases):
                near, far = level_step, step
                for _ in range(_BISECTIONS):
                    middle = self._solved(point, (near + far) / 2 * direction, level.x - point.x)
                    if goal.gain(point, middle) > 1:
                        return middle
                    is_same = middle is not None and np.array_equal(middle.cases, level.cases)
                    near, far = ((near + far) / 2, far) if is_same else (near, (near + far) / 2)
            if trial is None or gain < -1:
                return None
            level, level_step, step = trial, step, step * _POLL_GROWTH
        return None

    def _restarted(self, point: Point) -> Point | None:
        """From a start beside it, SLSQP returns to an optimum but leaves a saddle, even along constraints."""
        direction = _RESTART_DISTANCE * self._random_direction(point)
        for k in range(self._effort.restarts):
            start = self._solved(point, (-1) ** k * direction)
            if start is not None and (better := self._improved(point, start, Goal)) is not None:
                return better
        return None


def _is_exhausted(origin: Tangent, descent: Descent, goal: Goal) -> bool:
    """Whether the slope is no more than is left when the minimum along this way is all but reached."""
    slope, units = -descent.slope, origin.units
    if slope <= _EXHAUSTED_SLOPE * descent.gradient_norm:
        return True
    direction = np.concatenate([descent.p_change / units.p, (descent.x_change / units.x)[origin.moved]])
    if (there := origin.on_piece(REACH * direction)) is None:
        return False
    change = float(goal.program(there)[0] - goal.program(origin.point)[0])
    curvature = 2 * (change + slope * REACH) / REACH**2
    return slope <= _EXHAUSTED_STEP * curvature or slope**2 <= 4 * curvature * goal.noise(origin.point)
