"""The first stage of the default method on a small problem: as little work as Newton's method allows.

Each iteration tries the full active-set step, that is, Newton on the minimum map, which ends a linear problem
exactly and is the cheapest step there is. If that is rejected, it searches along a Fischer-Burmeister step.
Both are judged by the natural residual with scaled rows. It gives up early, since stronger stages follow.
The time here goes into NumPy's overhead for each call, so the code counts calls, not arithmetic.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.driver import Run
from ..._core.status import Status
from ..._linalg.matrix import Matrix, Vector, largest
from ..._model.system import System
from ..._reformulations.fischer import nested_phi
from ..steps import Progress, active_set_direction, first_accepted

# Above this size factorizations dominate, and the stages are chosen to save them.
LARGE = 300
# A step may multiply the merit by this much: Newton's method often gets there by way of a worse point.
_MAX_MERIT_GROWTH = 10.0
# So many steps must cut the least merit to the fraction below. Stronger stages follow.
_PROGRESS_WINDOW = 6
_PROGRESS_FRACTION = 0.7
_LINE_SEARCH_TRIALS = 8
# After so many rejected active-set steps, the next waits for the merit to fall by the factor below.
_MAX_REJECTED_STEPS = 2
_RETRY_MERIT_FRACTION = 1e-4
# Near a solution, a step this many times longer than the residual mostly moves along a set of solutions.
_NULL_STEP_RATIO = 1e3
_NEAR_SOLUTION_MERIT = 1e-3
# At a double root each step leaves a sixteenth of the merit, and twice the step goes all the way (Schroeder,
# 1870). It is tried after a decrease that is this near to a sixteenth.
_DOUBLE_ROOT_RTOL = 0.3
# The doubled step must then do clearly better than the plain one would.
_DOUBLED_STEP_DECREASE = 0.01


@dataclass(slots=True)
class _Point:
    x: Vector
    f: Vector
    scaled_f: Vector
    residual: Vector
    """The natural residual with scaled rows."""
    merit: float
    length: float


def solve(run: Run) -> Status:
    newton = _Newton(run.system, run.x0)
    point = newton.point(run.x0, run.f0)
    progress = Progress(_PROGRESS_WINDOW, _PROGRESS_FRACTION)
    rejections, refused_at = 0, 0.0
    while not progress.stalled(point.merit):
        jac = run.system.jac(point.x)
        trial, note = None, "active set"
        if rejections < _MAX_REJECTED_STEPS or point.merit < _RETRY_MERIT_FRACTION * refused_at:
            trial = newton.active_set_step(point, jac)
            if trial is None:
                rejections += 1
                refused_at = point.merit
        if trial is None:
            trial, note = newton.fischer_step(point, jac), "newton"
        if trial is None or trial.merit == point.merit:
            break
        newton.at_double_root = (
            trial.length == 1 and abs(16 * trial.merit / point.merit - 1) < _DOUBLE_ROOT_RTOL
        )
        point = trial
        run.step(point.x, point.f, point.length, note)
    return Status.STALLED


def starts_near(system: System, x: Vector, f: Vector) -> bool:
    """Whether the residual, as a distance, is small beside the start itself."""
    sizes = np.sort(np.abs(x[x != 0]))
    # Not the largest, which may be an income among prices.
    typical = sizes[3 * len(sizes) // 4] if len(sizes) else 0.0
    return bool(largest(_Newton(system, x).point(x, f).residual) < 1e-4 * typical)


class _Newton:
    def __init__(self, system: System, x0: Vector) -> None:
        self._system = system
        norms = system.jac(x0).row_norms()
        self.at_double_root = False
        self._weights = 1 / (norms + (norms == 0))

    def point(self, x: Vector, f: Vector, length: float = 1.0) -> _Point:
        scaled = self._weights * f
        residual = self._system.residual(x, scaled)
        return _Point(x, f, scaled, residual, residual.dot(residual), length)

    def _trial(self, point: _Point, step: Vector | None, growth: float, length: float = 1.0) -> _Point | None:
        if step is None:
            return None
        x = self._system.project(point.x + step)
        if (f := self._system.fun(x)) is None:
            return None
        trial = self.point(x, f, length)
        return trial if trial.merit < growth * point.merit else None

    def active_set_step(self, point: _Point, jac: Matrix) -> _Point | None:
        active = (point.residual != point.scaled_f).astype(float)
        step = active_set_direction(jac, active, point.residual, weights=self._weights)
        if point.merit < _NEAR_SOLUTION_MERIT and (
            step is None or step.dot(step) > _NULL_STEP_RATIO**2 * point.merit
        ):
            matrix = jac.combine(active, (1 - active) * self._weights)
            shortest = matrix.least_squares(-point.residual, 1e-3 * point.merit + 1e-18)
            if (trial := self._trial(point, shortest, 0.8 if step is None else 1e-2)) is not None:
                return trial
        doubled = 2 * step if self.at_double_root and step is not None else None
        return self._trial(point, doubled, _DOUBLED_STEP_DECREASE, 2.0) or self._trial(
            point, step, _MAX_MERIT_GROWTH
        )

    def fischer_step(self, point: _Point, jac: Matrix) -> _Point | None:
        system = self._system
        phi = nested_phi(point.x, point.scaled_f, system.lower, system.upper if system.capped else None)
        step = jac.solve_combined(phi.da, phi.db * self._weights, -phi.value)
        if step is None:
            return None
        return first_accepted(
            lambda length: self._trial(point, length * step, _MAX_MERIT_GROWTH, length), _LINE_SEARCH_TRIALS
        )
