"""Runs of SciPy's SLSQP: across the kinks on true equilibria, or within one piece."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from .._differences.directional import Box
from .._linalg.matrix import Vector, largest
from .basis import independent_rows
from .equilibria import NoDerivative, Point
from .goal import Goal
from .pieces import Tangent, slacks
from .preconditioner import preconditioner

# In units of p. Steps shorter than the first are left to a piece, on which a kink is a plain constraint.
_SHORTEST_STEP_ACROSS = 1e-5
_SHORTEST_STEP_WITHIN = 1e-11
# SLSQP meets the bounds, which the preconditioner turns into linear constraints, only this well.
_ON_BOUND = 1e-12
# The preconditioner ages as pairs change their cases, so it is renewed: after this many iterations, and then
# ever more seldom, since SLSQP forgets the curvature of x(z) each time.
_FIRST_RUN_LENGTHS = (2, 2, 2, 2, 2, 2, 3, 4)
# A solve that fails is slow, and a piece mostly has the edge of the set with equilibria among its limits.
_MAX_FAILURES = 2
# Trials that the line search rejects are the sign of kinks that hold.
_MAX_REJECTIONS = 5
# A run that has gone this far needs new units.
_LONGEST_RUN = 1e3
# SLSQP's own test is absolute. Ours are on the step, so this only ends a run that has no step left to take.
_SLSQP_TOLERANCE = 1e-30
_SLSQP_ITERATION_LIMIT = 9  # its status
# BFGS needs a few iterations for each variable. A run that is cut off is taken up again.
_MIN_ITERATIONS = 40
_ITERATIONS_PER_VARIABLE = 5
# SLSQP is dense, so it is given only the limits of a piece that are nearest.
_MAX_WATCHED_LIMITS = 150
# The rows have slopes of about one, so a smaller pivot is differencing error.
_LEAST_EQUALITY_PIVOT = 1e-7
_PROJECTION_STEPS = 3
# In units of z, a constraint that is missed by less needs no projection.
_ROUNDING = 1e-14


class _Stop(Exception):
    """Ends a run at its last iterate."""


class _Run(ABC):
    """Minimises over the step from `origin`. `report` hears of each iteration."""

    _shortest_step: float

    def __init__(self, origin: Tangent, goal: Goal, size: int, report: Callable[[Point], None]) -> None:
        self._goal, self._report, self._size = goal, report, size
        self._start_at(origin)

    def _start_at(self, origin: Tangent) -> None:
        self._origin, size = origin, self._size
        self._step, self._tangent = np.zeros(size), origin
        """The last iterate."""
        self._trial: tuple[Vector, Point | None] = self._step, origin.point
        self._box = origin.box[0][:size], origin.box[1][:size]

    @abstractmethod
    def _solve(self, step: Vector) -> Point | None:
        """The point after this step from the origin."""

    @abstractmethod
    def _linearised(self, point: Point) -> Tangent:
        """The tangent at a new iterate."""

    def _program(self, point: Point) -> Vector:
        return self._goal.program(point)

    def _jacobian(self, tangent: Tangent) -> Vector:
        return self._goal.jacobian(tangent)[:, : len(self._step)]

    def _in_box(self, step: Vector) -> Vector:
        lower, upper = self._box
        is_low, is_high = (step < 0) & (step <= lower + _ON_BOUND), (step > 0) & (step >= upper - _ON_BOUND)
        return np.select([is_low, is_high], [lower, upper], step)

    def _point(self, step: Vector) -> Point | None:
        step = self._in_box(step)
        if not np.array_equal(step, self._trial[0]):
            if not largest(step - self._step) > self._shortest_step:
                raise _Stop
            self._trial = step, self._solve(step)
        return self._trial[1]

    def _iterate(self, step: Vector) -> Tangent:
        """SLSQP asks for derivatives only at the points that it accepts."""
        if not np.array_equal(self._in_box(step), self._step):
            if (point := self._point(step)) is None:
                raise _Stop
            tangent = self._linearised(point)
            self._jacobian(tangent)  # a point without derivatives must not become the last iterate
            self._step, self._tangent = self._trial[0], tangent
            self._report(point)
            if self._is_over():
                raise _Stop
        return self._tangent

    def _is_over(self) -> bool:
        return largest(self._step) > _LONGEST_RUN or self._goal.is_reached(self._tangent.point)

    def _minimise(self, is_equality: Vector, iterations: int) -> bool:
        """Run SLSQP in the preconditioned variables y. Returns whether the iteration limit ended it."""
        start, jacobian = self._program(self._origin.point), self._jacobian(self._origin)
        transform = preconditioner(self._origin, self._goal, start, jacobian, is_equality)
        if not transform.size:
            return False
        # Scaling y and the objective together keeps the Hessian, and makes y of the size of z.
        size = largest(transform.ravel())
        transform, weight = transform / size, size**2

        def objective(y: Vector) -> float:
            point = self._point(transform @ y)
            return np.inf if point is None else weight * float(self._program(point)[0] - start[0])

        def values(y: Vector, rows: Vector) -> Vector:
            return np.asarray(self._program(self._point(transform @ y) or self._tangent.point)[rows])

        def derivatives(y: Vector, rows: Vector | int) -> Vector:
            return np.asarray(self._jacobian(self._iterate(transform @ y))[rows] @ transform)

        equalities, inequalities = 1 + is_equality.nonzero()[0], 1 + (~is_equality).nonzero()[0]
        # SLSQP gives up on dependent equations.
        equalities = equalities[independent_rows(jacobian[equalities], _LEAST_EQUALITY_PIVOT)]
        constraints = [
            {"type": kind, "fun": values, "jac": derivatives, "args": (rows,)}
            for kind, rows in (("eq", equalities), ("ineq", inequalities))
            if len(rows)
        ]
        with contextlib.suppress(_Stop, NoDerivative):
            found = minimize(
                objective,
                np.zeros(transform.shape[1]),
                jac=lambda y: weight * derivatives(y, 0),
                method="SLSQP",
                constraints=constraints + _as_constraints(self._box, transform),
                options={"ftol": _SLSQP_TOLERANCE, "maxiter": iterations},
            )
            self._iterate(transform @ found.x)
            return bool(found.status == _SLSQP_ITERATION_LIMIT)
        return False


def _as_constraints(box: Box, transform: Vector) -> list[dict[str, Any]]:
    """The finite bounds on ``transform @ y``."""
    room = np.concatenate([-box[0], box[1]])
    is_bound = np.isfinite(room) & np.tile(box[0] < box[1], 2)
    normals, room = np.vstack([transform, -transform])[is_bound], room[is_bound]
    return (
        [{"type": "ineq", "fun": lambda y: room + normals @ y, "jac": lambda y: normals}] if len(room) else []
    )


class Across(_Run):
    """Takes the objective for a smooth function of p. That crosses most kinks, and stalls at some."""

    _shortest_step = _SHORTEST_STEP_ACROSS

    def __init__(self, origin: Tangent, goal: Goal, report: Callable[[Point], None]) -> None:
        super().__init__(origin, goal, len(origin.point.p), report)
        self._failures = self._rejections = 0

    def run(self) -> Tangent:
        for length in (*_FIRST_RUN_LENGTHS, _MIN_ITERATIONS + _ITERATIONS_PER_VARIABLE * len(self._step)):
            if not self._minimise(self._goal.is_equality, length):
                break
            self._start_at(self._tangent)
        return self._tangent

    def _solve(self, step: Vector) -> Point | None:
        last = self._tangent
        self._rejections += self._trial[1] is not last.point
        if self._rejections > _MAX_REJECTIONS:
            raise _Stop
        start = last.x_after(np.pad(step - self._step, (0, last.size - len(step))))
        point = last.model.equilibrium(self._origin.p_after(step), start)
        self._failures += point is None
        if self._failures > _MAX_FAILURES:
            raise _Stop
        return point

    def _linearised(self, point: Point) -> Tangent:
        return Tangent(self._origin.model, point)


class Within(_Run):
    """Keeps to the piece of `origin`, whose limits and left-over rows are constraints beside the leader's."""

    _shortest_step = _SHORTEST_STEP_WITHIN

    def __init__(self, origin: Tangent, goal: Goal, report: Callable[[Point], None]) -> None:
        super().__init__(origin, goal, origin.size, report)
        limits = origin.limits()
        slopes = np.abs(origin.slack_gradients(limits)).max(axis=1, initial=0.0)
        limits, slopes = limits[slopes > 0], slopes[slopes > 0]
        nearest = np.argsort(slacks(origin.point)[limits] / slopes)[:_MAX_WATCHED_LIMITS]
        self._limits, left_over = limits[nearest], origin.basis.left_over
        row_slopes = np.abs(origin.df[left_over]).max(axis=1, initial=0.0)
        self._rows = left_over[row_slopes > 0]
        self._scales = np.concatenate([row_slopes[row_slopes > 0], slopes[nearest]])
        kinds = np.arange(len(self._scales)) < len(self._rows)
        self._is_equality = np.concatenate([goal.is_equality, kinds])
        self._known: tuple[Tangent, Vector] | None = None

    def run(self) -> Point:
        """The last iterate. It is an equilibrium if the run has converged."""
        self._minimise(self._is_equality, _MIN_ITERATIONS + _ITERATIONS_PER_VARIABLE * len(self._step))
        return self._projected()

    def _is_over(self) -> bool:
        """Near a fold, the next run takes other variables."""
        return super()._is_over() or (self._tangent.is_steep and not self._origin.is_steep)

    def _projected(self) -> Point:
        """Newton steps onto the constraints, which SLSQP's line search leaves slightly violated."""
        point, step, jacobian = self._tangent.point, self._step, self._jacobian(self._tangent)[1:]
        for _ in range(_PROJECTION_STEPS):
            values = self._program(point)[1:]
            missed = largest(np.where(self._is_equality, values, values.clip(max=0.0)))
            if missed <= _ROUNDING:
                break
            held = self._is_equality | (values <= missed)
            loose = (self._box[0] < step) & (step < self._box[1])
            normals = jacobian[held] * loose
            step = self._in_box(step - np.linalg.lstsq(normals, values[held], _LEAST_EQUALITY_PIVOT)[0])
            if (nearer := self._solve(step)) is None:
                break
            point = nearer
        return point

    def _solve(self, step: Vector) -> Point | None:
        return self._tangent.on_piece(step - self._step)

    def _linearised(self, point: Point) -> Tangent:
        return Tangent(self._origin.model, point, like=self._tangent.basis)

    def _program(self, point: Point) -> Vector:
        own = np.concatenate([point.f[self._rows], slacks(point)[self._limits]]) / self._scales
        return np.concatenate([self._goal.program(point), own])

    def _jacobian(self, tangent: Tangent) -> Vector:
        if self._known is None or self._known[0] is not tangent:
            own = np.vstack([tangent.df[self._rows], tangent.slack_gradients(self._limits)])
            self._known = tangent, np.vstack([self._goal.jacobian(tangent), own / self._scales[:, None]])
        return self._known[1]
