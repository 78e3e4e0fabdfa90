"""Newton's method on the minimum map, as the primal-dual active-set method.

Hintermueller, Ito and Kunisch, "The primal-dual active set strategy as a semismooth Newton method" (2002).

A step holds some variables on their bounds and solves the linearized equations of the rest. A free variable
that lands outside the box is bound next time, and a bound one whose F has the wrong sign is freed. F is
evaluated at the projection and continued linearly from there. There is no safeguard but to stop: the method
ends when a set comes back, or when neither the residual nor the number of exchanges falls quickly.
"""

from __future__ import annotations

import math

import numpy as np

from ..._core.driver import Run
from ..._core.status import Status
from ..._linalg.matrix import Vector
from .guess import first_guess, sides_of
from .linearization import Linearization
from .reduced import ReducedSolver

_PATIENCE = 4


class _Watch:
    """Counts the iterations since the residual halved or the exchanges fell by a third."""

    def __init__(self) -> None:
        self._residual = self._exchanges = math.inf
        self._waited = 0
        self._seen: set[int] = set()

    def hopeless(self, residual: float, exchanges: int, sides: Vector, linear: bool) -> bool:
        self._waited += 1
        if residual < 0.5 * self._residual:
            self._residual, self._waited = residual, 0
        if 0 < exchanges < 0.67 * self._exchanges:
            self._exchanges, self._waited = exchanges, 0
        key = hash(sides.tobytes())
        cycling = linear and exchanges > 0 and key in self._seen
        self._seen.add(key)
        return cycling or self._waited >= _PATIENCE


def active_set_newton(run: Run, model: Linearization) -> Status:
    system, solver, watch = run.system, ReducedSolver(run.check_time), _Watch()
    sides = first_guess(run, model, search=model.x is run.x0)
    while True:
        free, bounds = sides == 0, np.where(sides < 0, system.lower, system.upper)
        direction = solver.solve(model.jac, free, np.where(free, -model.f, bounds - model.x))
        if direction is None:
            return Status.SINGULAR
        target = np.where(free, model.x + direction, bounds)
        x = system.project(target)
        if (f := system.fun(x)) is None:
            return Status.STALLED
        residual = run.step(x, f, 1.0, f"{np.count_nonzero(free)} free")
        model.move(x, f)
        pull = f + model.jac.matvec(target - x)
        previous, sides = sides, sides_of(target < system.lower, target > system.upper)
        sides += previous * (previous * pull < 0)
        if watch.hopeless(residual, np.count_nonzero(sides != previous), sides, model.exact):
            return Status.STALLED
