"""Continuation from the start, for a calibrated model after a shock.

With r the part of F(x0) that keeps x0 from being a solution, x0 solves the MCP of

    F(x) - (1 - t) r

at t = 0, and the solution is followed to t = 1 (Allgower and Georg, "Numerical continuation methods", 1990).
The whole way is tried first. The step in t shrinks when Newton's corrections fail to shrink, and grows after
easy ones. Each correction solves the whole linearized MCP, so many bounds may become active at once.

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
from ..steps.search import Progress
from .large.reduced import ReducedSolver
from .linearized import Linearized, Step

_SHRINK, _GROW, _SHORTEST = 3.0, 2.0, 1e-5
# So many steps in t must cover a twentieth of the way that is left. They do not before a fold.
_PATIENCE, _PROGRESS = 16, 0.95
# The most corrections short of t = 1 and at it, and the most after which the step grows.
_CORRECTIONS, _LAST_CORRECTIONS, _EASY = 10, 50, 3
# After so many linearizations in a row without a solution, no more effort goes into a hard one.
_HARD_FAILURES = 3
# Nor does it after a correction longer than this, which is more likely at fault than the bounds.
_TRUSTED = 1.5
# Corrections are relative changes. One must be shorter than the last by this factor.
_CONTRACTION = 0.9
# The longest change of a logarithm, and the change below which a point short of t = 1 is near enough.
_LONGEST, _NEAR_ENOUGH = 10.0, 0.2
# A correction this short that the next fails to beat has reached the rounding of F.
_ROUNDING = 1e-9
# A relative step within this of -1 takes a variable to zero, which no logarithm can.
_TO_ZERO = 1e-6
_FALLEN = 0.01
# The multiple of its terms by which a row may be off after a correction.
_RUNAWAY = 30.0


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
    path, progress = _Path(run), Progress(_PATIENCE, _PROGRESS)
    anchor, left, stride = path.linearize(run.x0, run.f0), 1.0, 1.0
    while stride >= _SHORTEST * left and not progress.stalled(left) and not path.is_at_end:
        stride = min(stride, left)
        reached = path.correct(anchor, left, left - stride)
        if reached is None:
            stride /= _SHRINK
            continue
        anchor, corrections = reached
        left -= stride
        if corrections <= _EASY:
            stride *= _GROW
    return Status.STALLED


class _Path:
    def __init__(self, run: Run) -> None:
        self._run, self._system, x = run, run.system, run.x0
        # In a model where nothing is negative, a variable without a bound is a price or a quantity too.
        self._positive = (x > 0) & (x > run.system.floor) & ((run.system.floor >= 0) | (x.min() >= 0))
        self._outside_domain = np.zeros(len(x), dtype=bool)
        self._suspects = np.zeros(len(x), dtype=bool)
        self._least_sizes = self._sizes_at_start(run.system.jac(x))
        self._hard_failures = 0
        self.is_at_end = False

    def _sizes_at_start(self, jac: Matrix) -> Vector:
        """A variable at zero is as large as would matter to a row."""
        sizes = np.abs(self._run.x0)
        terms = jac.absolute_product(sizes) + np.abs(self._run.f0)
        influence = jac.scaled(np.where(terms > 0, 1 / terms, 0.0)).column_norms()
        return np.where(self._positive, sizes, np.maximum(sizes, np.where(influence > 0, 1 / influence, 1.0)))

    def linearize(self, x: Vector, f: Vector) -> _Linearization:
        self._positive &= (x > 0) & (x > self._system.floor)
        sizes = np.where(self._positive, x, np.maximum(np.abs(x), self._least_sizes))
        jac = self._system.jac(x)
        terms = jac.absolute_product(sizes)
        terms[terms == 0] = 1.0
        return _Linearization(x, f, sizes, terms, jac.scaled(1 / terms, sizes), ReducedSolver())

    def correct(self, at: _Linearization, before: float, left: float) -> tuple[_Linearization, int] | None:
        """Take 1 - t from `before` to `left`. Returns that point and the corrections that it took."""
        last, longest, system = math.inf, math.inf, self._system
        pressed = np.where(at.f > 0, at.x <= system.lower, at.x >= system.upper)
        offset = np.where(pressed, 0.0, left / before * at.f)
        for count in range(1, 1 + (_CORRECTIONS if left else _LAST_CORRECTIONS)):
            correction = self._newton(at, offset, thorough=count == 1 or longest <= _TRUSTED)
            if correction is None or not norm(correction.relative) < _CONTRACTION * last:
                self.is_at_end = not left and last < _ROUNDING * math.sqrt(system.n)
                return None
            self._run.step(correction.x, correction.f, 1.0, "continuation", 1 - left)
            at, last = self.linearize(correction.x, correction.f), norm(correction.relative)
            longest = largest(correction.relative)
            if left and count > 1 and longest <= _NEAR_ENOUGH:
                return at, count
        return None

    def _newton(self, at: _Linearization, offset: Vector, thorough: bool) -> _Correction | None:
        system = self._system
        while (step := self._linearized_solution(at, (at.f - offset) / at.terms, thorough)) is not None:
            x, vanishing = self._moved(at, step)
            if (f := system.fun(x)) is not None:
                distances = (x - system.upper) / at.sizes, (x - system.lower) / at.sizes
                error = largest(np.clip((f - offset) / at.terms, *distances))
                tame = error <= _RUNAWAY and largest(step.relative[self._positive]) <= _LONGEST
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
        return np.asarray(self._outside_domain | (self._suspects & (at.x > _FALLEN * self._run.x0)))

    def _moved(self, at: _Linearization, step: Step) -> tuple[Vector, Vector]:
        """The point after a step, and the positive variables that it takes to a bound or through zero."""
        system, (relative, sides) = self._system, step
        to_zero = (np.abs(relative + 1) < _TO_ZERO) | ((relative < -1) & (system.floor < 0))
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
        if step is None and thorough and self._hard_failures < _HARD_FAILURES:
            step = problem.by_interior_point(self._run)
            self._hard_failures = self._hard_failures + 1 if step is None else 0
        return step
