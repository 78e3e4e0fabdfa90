"""The state of one attempt, which the stages and the acceptance test share, and the records that it leaves.

The residual of a point is max |mid(x - l, x - u, F)|, with |F| itself in the rows that must be zero even at a
bound. As in the Python methods, the stages may read such a row as a plain equation, whose variable's bounds
only confine the evaluation of F.
"""

from __future__ import annotations

from math import inf, nan
from typing import Any

import cython

from .._core.records import Iteration, Stage
from .declarations import Flag, Index, Indices, Vector
from .function import Function
from .matrix import Arena, GiveUp

# How far beside a point, relative to its size, a Jacobian is taken in place of one that does not exist.
_NEARBY_DISTANCE = cython.declare(cython.double, 1e-8)
# Makes a named tuple without the Python code of its constructor.
_new_tuple = cython.declare(object, tuple.__new__)


@cython.cfunc
@cython.inline
def clipped(value: float, low: float, high: float) -> float:
    """NaN stays NaN."""
    # In two steps, each of which compiles to one instruction without a branch.
    value = low if value < low else value
    return high if value > high else value


@cython.final
@cython.cclass
class Point:
    x: Vector
    f: Vector
    residual: float
    merit: float
    """Whatever the present stage minimizes."""

    def __init__(self, n: Index, arena: Arena) -> None:
        self.x, self.f = arena.vector(n), arena.vector(n)

    @cython.cfunc
    def assign(self, other: Point) -> None:
        for i in range(self.x.shape[0]):
            self.x[i], self.f[i] = other.x[i], other.f[i]
        self.residual, self.merit = other.residual, other.merit


@cython.final
@cython.cclass
class Attempt:
    n: Index
    function: Function
    has_jacobian: Flag
    # The problem's bounds, and those that the stages pair with F.
    floor: Vector
    ceiling: Vector
    lower: Vector
    upper: Vector
    is_equation: Indices
    target_tol: float
    acceptable_tol: float
    maxiter: Index
    given_start: Vector
    """x0 projected onto the box, whether or not F is defined there."""
    start: Point
    point: Point
    """The iterate."""
    trial: Point
    best: Point
    """The solution, once there is one."""
    nearby: Point
    nit: Index
    history: list[Any]
    stages: list[Any]
    stage: str
    stage_option: str
    """The value of the option `kernel` that begins with this stage."""
    stage_first: Index
    stage_least: float
    # The Newton system (diag(da) + diag(db) J) step = rhs, and scales of the rows and the variables.
    da: Vector
    db: Vector
    rhs: Vector
    step: Vector
    row_scales: Vector
    column_scales: Vector

    def __init__(self, n: Index, arena: Arena) -> None:
        self.n, self.is_equation, self.given_start = n, arena.indices(n), arena.vector(n)
        self.floor, self.ceiling = arena.vector(n), arena.vector(n)
        self.lower, self.upper = arena.vector(n), arena.vector(n)
        self.da, self.db, self.rhs, self.step = (
            arena.vector(n),
            arena.vector(n),
            arena.vector(n),
            arena.vector(n),
        )
        self.row_scales, self.column_scales = arena.vector(n), arena.vector(n)
        self.start, self.point, self.trial = Point(n, arena), Point(n, arena), Point(n, arena)
        self.best, self.nearby = Point(n, arena), Point(n, arena)

    @cython.cfunc
    def begin(self, function: Function) -> Flag:
        """Evaluate F at `start`, or further inside the box if it is undefined there."""
        self.function, self.has_jacobian, self.nit, self.best.residual = function, False, 0, inf
        self.history, self.stages, self.stage = [], [], None  # type: ignore[assignment]
        function.nfev = function.njev = 0
        function.floor, function.ceiling = self.floor, self.ceiling
        for i in range(self.n):
            self.given_start[i] = clipped(self.start.x[i], self.floor[i], self.ceiling[i])
        if not self.evaluate(self.start) and not self._move_start():
            return False
        self.best.assign(self.start)
        self.history.append(_new_tuple(Iteration, (0, "start", self.start.residual, nan, "", nan, None)))
        return True

    @cython.cfunc
    def _move_start(self) -> Flag:
        """The first points that `defined_start` tries."""
        for margin in (1e-2, 1.0, 1e-6):
            for i in range(self.n):
                self.trial.x[i] = self.inward(i, self.start.x[i], margin)
            if self.evaluate(self.trial):
                self.start.assign(self.trial)
                return True
        return False

    @cython.cfunc
    def pair_equations(self, with_bounds: Flag) -> None:
        """Choose how the stages read the rows that must be zero."""
        for i in range(self.n):
            is_free: Flag = self.is_equation[i] and not with_bounds
            self.lower[i] = -inf if is_free else self.floor[i]
            self.upper[i] = inf if is_free else self.ceiling[i]

    @cython.cfunc
    @cython.inline
    def inward(self, i: Index, x: float, margin: float) -> float:
        """x moved at least `margin` from the faces of the box, or a quarter of the way across."""
        gap = min(margin, 0.25 * (self.ceiling[i] - self.floor[i]))
        return clipped(x, self.floor[i] + gap, self.ceiling[i] - gap)

    @cython.cfunc
    @cython.inline
    def error(self, i: Index, x: float, f: float) -> float:
        """The size of one pair's residual."""
        return abs(f if self.is_equation[i] else clipped(f, x - self.ceiling[i], x - self.floor[i]))

    @cython.cfunc
    def evaluate(self, point: Point) -> Flag:
        """Project the point onto the box, and say whether F is defined there."""
        for i in range(self.n):
            point.x[i] = clipped(point.x[i], self.floor[i], self.ceiling[i])
            if not abs(point.x[i]) < inf:
                return False
        if not self.function.evaluate(point.x, point.f):
            return False
        residual = 0.0
        for i in range(self.n):
            residual = max(residual, self.error(i, point.x[i], point.f[i]))
        point.residual = residual
        return True

    @cython.cfunc
    def differentiate(self, point: Point) -> Flag:
        """The Jacobian at the point or, where there is none, as at 0 for sqrt(x), just inside the box."""
        if self.has_jacobian and self.function.is_linear:
            return True
        self.has_jacobian = False
        if not self.function.differentiate(point.x, point.f):
            for i in range(self.n):
                self.nearby.x[i] = self.inward(i, point.x[i], _NEARBY_DISTANCE * max(abs(point.x[i]), 1.0))
            if not self.evaluate(self.nearby) or not self.function.differentiate(
                self.nearby.x, self.nearby.f
            ):
                return False
        self.has_jacobian = True
        return True

    @cython.cfunc
    def solve_for_step(self) -> Flag:
        """Whether the Newton matrix is regular. If not, the step satisfies its independent rows."""
        is_regular = self.function.jacobian.factor(self.da, self.db)
        self.function.jacobian.solve(self.rhs, self.step)
        return is_regular

    @cython.cfunc
    def try_step(self, length: float) -> Flag:
        """Make `trial` the projection of point + length * step, and say whether F is defined there."""
        for i in range(self.n):
            self.trial.x[i] = self.point.x[i] + length * self.step[i]
        return self.evaluate(self.trial)

    @cython.cfunc
    def open_stage(self, name: str, option: str) -> None:
        self.stage, self.stage_option, self.stage_first, self.stage_least = name, option, self.nit, inf
        self.point.assign(self.start)

    @cython.cfunc
    def close_stage(self, status: Any) -> None:
        if self.stage is not None:
            options = {} if self.stage_option == "newton" else {"kernel": self.stage_option}
            fields: Any = (self.stage, status, self.nit - self.stage_first, self.stage_least, "auto", options)
            self.stages.append(_new_tuple(Stage, fields))
            self.stage = None  # type: ignore[assignment]

    @cython.cfunc
    def advance(self, length: float, note: str, parameter: float) -> None:
        """Make the trial point the iterate, and record the iteration."""
        if self.nit >= self.maxiter:
            raise GiveUp
        self.point, self.trial = self.trial, self.point
        self.nit += 1
        fields = (self.nit, self.stage, self.point.residual, length, note, parameter, None)
        self.history.append(_new_tuple(Iteration, fields))
