"""Continuation from the start, for a calibrated model after a shock.

With r the part of F(x0) that keeps x0 from being a solution, x0 solves the MCP of

    F(x) - (1 - t) r

at t = 0, and the solution is followed to t = 1 (Allgower and Georg, "Numerical continuation methods", 1990).
The whole way is tried first. The step in t shrinks when Newton's corrections fail to shrink, and grows after
easy ones. Each correction solves the whole linearized MCP, so many bounds may become active at once. Where
steps in t fail, `folds` goes on by arc length.

A positive variable moves in logarithms: x exp(d / x) in place of x + d. Such models are built from products
and powers, which are then nearly linear, and a flow that falls a hundredfold stays positive.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.driver import Run
from ..._core.status import Status
from ..._linalg.matrix import Matrix, Vector, largest, norm
from ..._model.system import System
from ..._presolve.rescaling import variable_sizes
from ..._presolve.scaling import Scaled
from ..steps import Progress
from .active_set import ReducedSolver, sides_of

# If block pivoting has not ended by then, it is probably cycling.
_MAX_BLOCK_PIVOTS = 6
# The interior-point method must identify the active set, and gets the iterations below to do so.
_SUBPROBLEM_RTOL = 1e-7
_SUBPROBLEM_ITERATIONS = 30
# The step in t is divided by this after a failure, and multiplied by the next after an easy success.
_STEP_DECREASE = 3.0
_STEP_INCREASE = 2.0
# Of the way that is left. A shorter step means a fold.
_MIN_RELATIVE_STEP = 3e-3
# So many steps in t must cut the way that is left to the fraction below. Before a fold they do not.
_PROGRESS_WINDOW = 10
_PROGRESS_FRACTION = 0.85
# How often the curve is followed by arc length, where steps in t fail.
_MAX_FOLDS = 3
# Short of t = 1, a shorter step is cheaper than more corrections.
_MAX_CORRECTIONS = 10
# At t = 1 they must reach full accuracy, perhaps at a linear rate.
_MAX_FINAL_CORRECTIONS = 50
# A step that needs no more is lengthened.
_EASY_CORRECTIONS = 3
# After so many linearizations in a row without a solution, no more effort goes into a hard one.
_MAX_SUBPROBLEM_FAILURES = 3
# Nor does it after a correction longer than this, which is more likely at fault than the bounds.
_MAX_TRUSTED_CORRECTION = 1.5
# Corrections are relative changes. One must be shorter than the last by this factor.
_CONTRACTION = 0.9
# A correction that multiplies a variable by more than e to this power has left the path.
_MAX_LOG_CHANGE = 10.0
# Short of t = 1 a rough point will do, since the next step corrects it further.
_CORRECTOR_TOLERANCE = 0.2
# A correction this short that the next fails to beat has reached the rounding of F.
_CORRECTION_AT_ROUNDING = 1e-9
# A relative step within this of -1 takes a variable to zero, which no logarithm can.
_ZERO_STEP_TOLERANCE = 1e-6
# A price below this fraction of its start may go to zero.
_FREE_GOOD_FRACTION = 0.01
# The multiple of its terms by which a row may be off after a correction.
_MAX_RELATIVE_RESIDUAL = 30.0


class Step(NamedTuple):
    relative: Vector
    sides: Vector
    """-1 where it ends on the lower bound, 1 on the upper, and 0 elsewhere."""


class Linearized(System):
    """The linear MCP of one Newton step: g + J d against below <= d <= above, in units of order one.

    Exchanging all wrong bounds at once usually solves it in a factorization or two. But they can cycle, or
    free two activities with constant returns whose prices cannot both hold, which is singular. The
    interior-point method minds neither.
    """

    def __init__(self, jac: Matrix, g: Vector, below: Vector, above: Vector) -> None:
        super().__init__(below, above, None, True)
        self._jac, self._g = jac, g

    def fun(self, x: Vector) -> Vector:
        return np.asarray(self._g + self._jac.matvec(x))

    def jac(self, x: Vector) -> Matrix:
        return self._jac

    def to_user(self, x: Vector) -> Vector:
        return x

    def from_user(self, x: Vector) -> Vector:
        return x

    def by_exchanges(self, solver: ReducedSolver) -> Step | None:
        below, above, g = self.lower, self.upper, self._g
        sides = sides_of(g > -below, -g > above)
        for _ in range(_MAX_BLOCK_PIVOTS):
            free = sides == 0
            step = solver.solve(self._jac, free, np.where(free, -g, np.where(sides < 0, below, above)))
            if step is None:
                return None
            proposed = free * sides_of(step < below, step > above) + sides * (sides * self.fun(step) < 0)
            if (proposed == sides).all():
                return Step(step, sides)
            sides = proposed
        return None

    def by_interior_point(self, outer: Run) -> Step | None:
        from .. import interior

        run = _Subproblem(outer, self)
        try:
            interior.solve(run, interior.InteriorOptions(margin=min(run.first_error, 0.5), patience=8))
        except _Ended as ended:
            return ended.step
        return None


class _Ended(Exception):
    def __init__(self, step: Step | None) -> None:
        self.step = step


class _Subproblem(Run):
    """A run whose points are no iterations of the solve."""

    def __init__(self, outer: Run, system: Linearized) -> None:
        origin = np.zeros(system.n)
        super().__init__(outer.driver, system, origin, system.fun(origin), outer.stage)
        self.first_error, self._count = system.error(self.x0, self.f0), 0

    def step(
        self, x: Vector, f: Vector, length: float = 1.0, note: str = "", parameter: float = math.nan
    ) -> float:
        self.offer(x, f)
        self._count += 1
        if self._count >= _SUBPROBLEM_ITERATIONS:
            raise _Ended(None)
        return self.system.error(x, f)

    def offer(self, x: Vector, f: Vector) -> None:
        system = self.system
        if largest(system.residual(x, f)) <= _SUBPROBLEM_RTOL * self.first_error + 1e-14:
            raise _Ended(Step(x, sides_of(f > x - system.lower, -f > system.upper - x)))


class _Linearization(NamedTuple):
    """At a point: the size of each variable, the terms of each row, and the Jacobian in those units."""

    x: Vector
    f: Vector
    sizes: Vector
    terms: Vector
    jac: Matrix
    solver: ReducedSolver


class _Correction(NamedTuple):
    x: Vector
    f: Vector
    relative: Vector


def solve(run: Run) -> Status:
    path = _Path(run)
    anchor, left = path.advance(path.linearize(run.x0, run.f0), 1.0)
    for _ in range(_MAX_FOLDS):
        # If no step at all was possible, the start probably was no solution of a model near this one.
        if path.is_at_end or path.is_singular or left == 1:
            break
        from . import folds, notes

        view = Scaled(run.system, 1 / anchor.terms, anchor.sizes)
        before, at = folds.PathPoint(*path.previous), folds.PathPoint(anchor.x, left)
        ending = folds.follow(run, view, path.shock, before, at, path.prices(anchor))
        if not ending.is_past or (f := run.system.fun(ending.last.x)) is None:
            notes.note_end_of_path(run, 1 - ending.least_left, ending.has_turned, anchor.x, ending.last.x)
            break
        anchor, left = path.advance(path.linearize(ending.last.x, f), ending.last.left)
    return Status.STALLED


class _Path:
    def __init__(self, run: Run) -> None:
        self._run, self._system, x = run, run.system, run.x0
        # In a model where nothing is negative, a variable without a bound is a price or a quantity too.
        self._positive = (x > 0) & (x > run.system.floor) & ((run.system.floor >= 0) | (x.min() >= 0))
        self._outside_domain = np.zeros(len(x), dtype=bool)
        self._suspects = np.zeros(len(x), dtype=bool)
        sizes = variable_sizes(run.system.jac(x), x, run.f0)
        self._least_sizes = np.where(self._positive, x, sizes)
        self._hard_failures = 0
        pressed = np.where(run.f0 > 0, x <= run.system.lower, x >= run.system.upper)
        self.shock = np.where(pressed, 0.0, run.f0)
        """The r above."""
        self.previous = x, 1.0
        """x and 1 - t before the last step."""
        self.is_at_end = False
        self._unsolved = 0

    @property
    def is_singular(self) -> bool:
        """Whether the linearization has no solution, however short the step."""
        return self._unsolved >= _MAX_SUBPROBLEM_FAILURES

    def advance(self, anchor: _Linearization, left: float) -> tuple[_Linearization, float]:
        """Take steps in t from a point where 1 - t is `left`, and return the last such pair."""
        stride, progress = left, Progress(_PROGRESS_WINDOW, _PROGRESS_FRACTION)
        while stride >= _MIN_RELATIVE_STEP * left and not progress.stalled(left):
            stride = min(stride, left)
            reached = self._correct(anchor, left - stride)
            if self.is_at_end or self.is_singular:
                break
            if reached is None:
                stride /= _STEP_DECREASE
                continue
            self.previous = anchor.x, left
            anchor, corrections = reached
            left -= stride
            if corrections <= _EASY_CORRECTIONS:
                stride *= _STEP_INCREASE
        return anchor, left

    def prices(self, at: _Linearization) -> Vector:
        """The positive variables that occur in their own rows, or whose rows are equations."""
        return np.asarray(self._positive & ((at.jac.diagonal() != 0) | ~self._system.has_lower))

    def linearize(self, x: Vector, f: Vector) -> _Linearization:
        self._positive &= (x > 0) & (x > self._system.floor)
        sizes = np.where(self._positive, x, np.maximum(np.abs(x), self._least_sizes))
        jac = self._system.jac(x)
        terms = jac.absolute_product(sizes)
        terms[terms == 0] = 1.0
        return _Linearization(x, f, sizes, terms, jac.scaled(1 / terms, sizes), ReducedSolver())

    def _correct(self, at: _Linearization, left: float) -> tuple[_Linearization, int] | None:
        """Take 1 - t to `left`. Returns that point and the corrections that it took."""
        last, longest, system = math.inf, math.inf, self._system
        # Not a fraction of F at `at`, whose error would outlast the terms of a row that collapses.
        offset = left * self.shock
        for count in range(1, 1 + (_MAX_CORRECTIONS if left else _MAX_FINAL_CORRECTIONS)):
            correction = self._newton(at, offset, thorough=count == 1 or longest <= _MAX_TRUSTED_CORRECTION)
            if correction is None or not norm(correction.relative) < _CONTRACTION * last:
                self.is_at_end = not left and last < _CORRECTION_AT_ROUNDING * math.sqrt(system.n)
                if count == 1:
                    self._run.step(at.x, at.f, 0.0, "step refused", 1 - left)
                return None
            self._run.step(correction.x, correction.f, 1.0, "continuation", 1 - left)
            at, last = self.linearize(correction.x, correction.f), norm(correction.relative)
            longest = largest(correction.relative)
            if left and count > 1 and longest <= _CORRECTOR_TOLERANCE:
                return at, count
        return None

    def _newton(self, at: _Linearization, offset: Vector, thorough: bool) -> _Correction | None:
        system = self._system
        while (step := self._linearized_solution(at, (at.f - offset) / at.terms, thorough)) is not None:
            x, vanishing = self._moved(at, step)
            if (f := system.fun(x)) is not None:
                distances = (x - system.upper) / at.sizes, (x - system.lower) / at.sizes
                error = largest(np.clip((f - offset) / at.terms, *distances))
                tame = (
                    error <= _MAX_RELATIVE_RESIDUAL
                    and largest(step.relative[self._positive]) <= _MAX_LOG_CHANGE
                )
                return _Correction(x, f, step.relative) if tame else None
            if not vanishing.any():
                break
            self._keep_from_zero(at, vanishing)
        return None

    def _keep_from_zero(self, at: _Linearization, vanishing: Vector) -> None:
        """After F was undefined. Prices are suspected first: they occur in their own rows."""
        prices = self._positive & (at.jac.diagonal() != 0)
        if (vanishing & prices).any():
            self._suspects = prices
            vanishing = vanishing & prices
        self._outside_domain |= vanishing

    def _never_zero(self, at: _Linearization) -> Vector:
        """A price that is only suspected may reach zero once it has fallen far, as that of a free good."""
        return np.asarray(
            self._outside_domain | (self._suspects & (at.x > _FREE_GOOD_FRACTION * self._run.x0))
        )

    def _moved(self, at: _Linearization, step: Step) -> tuple[Vector, Vector]:
        """The point after a step, and the positive variables that it takes to a bound or through zero."""
        system, (relative, sides) = self._system, step
        to_zero = (np.abs(relative + 1) < _ZERO_STEP_TOLERANCE) | ((relative < -1) & (system.floor < 0))
        vanishing = self._positive & ~self._never_zero(at) & ((sides < 0) | to_zero)
        # The exponential would cost a short step its last digits.
        in_logarithms = self._positive & ~vanishing & (np.abs(relative) > 1e-8)
        x = np.where(in_logarithms, at.x * np.exp(relative), at.x + at.sizes * relative)
        return system.project(
            np.where(sides < 0, system.lower, np.where(sides > 0, system.upper, x))
        ), vanishing

    def _linearized_solution(self, at: _Linearization, g: Vector, thorough: bool) -> Step | None:
        below = np.where(self._never_zero(at), -np.inf, (self._system.lower - at.x) / at.sizes)
        problem = Linearized(at.jac, g, below, (self._system.upper - at.x) / at.sizes)
        step = problem.by_exchanges(at.solver)
        if step is None and thorough and self._hard_failures < _MAX_SUBPROBLEM_FAILURES:
            step = problem.by_interior_point(self._run)
            self._hard_failures = self._hard_failures + 1 if step is None else 0
        self._unsolved = self._unsolved + 1 if step is None else 0
        return step
