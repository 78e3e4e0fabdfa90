"""The first stage of the default method on a small problem: as little work as Newton's method allows.

Each iteration tries the full active-set step, that is, Newton on the minimum map, which ends a linear problem
exactly and is the cheapest step there is. If that does not reduce the residual, it searches along a
Fischer-Burmeister step. It gives up early, since stronger stages follow.
"""

from __future__ import annotations

import os

import numpy as np

from .._core.driver import Run
from .._core.status import Status
from .._core.system import System
from .._linalg.matrix import Matrix, Vector
from .._reformulations.fischer import Fischer
from .search import Trial, backtrack, trial_at

_PATIENCE, _DECREASE, _TRIALS, _RESC, _FAILS = eval(os.environ.get("OP", "4,0.8,5,0,2"))
# A step this many times longer than the residual mostly moves along a set of solutions.
_SUSPECT_LENGTH = 1e3


class _Weighted:
    """The Fischer-Burmeister map of F times row weights."""

    def __init__(self, system: System, weights: Vector) -> None:
        self._phi, self._weights = Fischer(system), weights

    def value(self, x: Vector, f: Vector) -> Vector:
        return self._phi.value(x, self._weights * f)

    def diagonals(self, x: Vector, f: Vector, jac: Matrix) -> tuple[Vector, Vector]:
        da, db = self._phi.diagonals(x, self._weights * f, jac)
        return da, db * self._weights


def solve(run: Run) -> Status:
    system, x, f = run.system, run.x0, run.f0
    jac = system.jac(x)
    norms = jac.row_norms()
    weights = 1 / np.where(norms > 0, norms, 1.0)
    phi = None
    scaled = weights * f
    residual = system.residual(x, scaled)
    best = merit = residual.dot(residual)
    waited, refusals, refused_at = 0, 0, 0.0
    while True:
        step = None
        if refusals < _FAILS or merit < 1e-4 * refused_at:
            step = _active_set_step(system, jac, x, weights, scaled, residual, merit)
            if step is None:
                refusals, refused_at = refusals + 1, merit
        if step is not None:
            x, f, scaled, residual, merit = step
            run.step(x, f, 1.0, "active set")
        else:
            phi = phi or _Weighted(system, weights)
            trial = _fischer_step(system, phi, jac, x, f)
            if trial is None:
                return Status.STALLED
            x, f, scaled = trial.x, trial.f, weights * trial.f
            residual = system.residual(x, scaled)
            merit = residual.dot(residual)
            run.step(x, f, trial.length, "newton")
        best, waited = (merit, 0) if merit < 0.7 * best else (best, waited + 1)
        if waited >= _PATIENCE:
            return Status.STALLED
        jac = system.jac(x)


def _active_set_step(
    system: System, jac: Matrix, x: Vector, weights: Vector, scaled: Vector, residual: Vector, merit: float
) -> tuple[Vector, Vector, Vector, Vector, float] | None:
    free = residual == scaled
    unit, db = 1.0 - free, weights * free
    backward = jac.solve_combined(unit, db, residual)
    directions = [] if backward is None else [(backward, _DECREASE)]
    if merit < 1e-3 and (backward is None or backward.dot(backward) > _SUSPECT_LENGTH**2 * merit):
        damped = jac.combine(unit, db).least_squares(residual, 1e-3 * merit + 1e-18)
        if damped is not None:
            directions.insert(0, (damped, 1e-2 if directions else _DECREASE))
    for direction, decrease in directions:
        point = system.project(x - direction)
        if (f := system.fun(point)) is not None:
            scaled = weights * f
            residual = system.residual(point, scaled)
            if (reached := residual.dot(residual)) <= decrease * merit:
                return point, f, scaled, residual, reached
    return None


def _fischer_step(system: System, phi: _Weighted, jac: Matrix, x: Vector, f: Vector) -> Trial | None:
    point = trial_at(phi, x, f)
    direction = jac.solve_combined(*phi.diagonals(x, f, jac), -point.value)
    if direction is None:
        return None
    return backtrack(system, phi, x, direction, lambda trial: trial.merit < point.merit, trials=_TRIALS)
