"""Newton's method on the minimum map, as the primal-dual active-set method.

Hintermueller, Ito and Kunisch, "The primal-dual active set strategy as a semismooth Newton method" (2002).

A step holds some variables on their bounds and solves the linearized equations of the rest. A free variable
that lands outside the box is bound next time, and a bound one whose F has the wrong sign is freed. F is
evaluated at the projection and continued linearly from there. When variables of a linear problem
go back and forth, a seeded random half of them stay put, which breaks the cycle. The method ends once neither
the residual nor the number of exchanges falls quickly.
"""

from __future__ import annotations

import math

import numpy as np

from ...._core.driver import Run
from ...._core.status import Status
from ...._linalg.matrix import Vector, norm
from .guess import first_guess, sides_of
from .moving_point import LinearModel
from .reduced import ReducedSolver

# Steps without progress after which the interior-point method is the better bet.
_PROGRESS_WINDOW = 4
_RANDOMIZED_PROGRESS_WINDOW = 25
# Random choices help only near the end, where steps are also cheap because they reuse the factors.
_FEW_EXCHANGES = 50
# The steps are not damped, so those of a nonlinear problem may raise the first residual only by this factor.
_MAX_RESIDUAL_GROWTH = 1e3


class _Exchanges:
    """Decides which of the exchanges that a step calls for are made, and when to give up."""

    def __init__(self, n: int) -> None:
        self._residual = self._count = math.inf
        self._waited = 0
        self._exchanged = np.zeros(n, dtype=bool)
        self._random: np.random.Generator | None = None

    def choose(self, wanted: Vector, residual: float, linear: bool) -> Vector | None:
        count = int(np.count_nonzero(wanted))
        self._waited += 1
        if residual < 0.5 * self._residual:
            self._residual, self._waited = residual, 0
        if 0 < count < 0.67 * self._count:
            self._count, self._waited = count, 0
        reversals = int(np.count_nonzero(wanted & self._exchanged))
        cycling = linear and self._waited >= 2 and 0 < count <= min(3 * reversals, _FEW_EXCHANGES)
        if cycling and self._random is None:
            self._random, self._waited = np.random.default_rng(0), 0
        patient = self._random is not None and count <= 2 * _FEW_EXCHANGES
        if self._waited >= (_RANDOMIZED_PROGRESS_WINDOW if patient else _PROGRESS_WINDOW):
            return None
        if self._random is not None:
            spared = self._random.permutation((wanted & self._exchanged).nonzero()[0])[: reversals // 2]
            wanted[spared] = False
        self._exchanged = wanted if self._random is None else self._exchanged | wanted
        return wanted


def active_set_newton(run: Run, model: LinearModel) -> Status:
    system, solver, exchanges = run.system, ReducedSolver(), _Exchanges(run.system.n)
    sides = first_guess(run, model, search=model.x is run.x0)
    weights = 1 / np.maximum(model.jac.row_norms(), 1e-300)
    ceiling = _MAX_RESIDUAL_GROWTH * norm(system.residual(model.x, weights * model.f))
    while True:
        free, bounds = sides == 0, np.where(sides < 0, system.lower, system.upper)
        direction = solver.solve(model.jac, free, np.where(free, -model.f, bounds - model.x))
        if direction is None:
            return Status.SINGULAR
        target = np.where(free, model.x + direction, bounds)
        x = system.project(target)
        if (f := system.fun(x)) is None:
            return Status.STALLED
        model.move(x, f)
        if not model.exact and norm(system.residual(x, weights * f)) > ceiling:
            return Status.DIVERGED
        residual = run.step(x, f, 1.0, f"{np.count_nonzero(free)} free")
        pull = f + model.jac.matvec(target - x)
        proposed = sides_of(target < system.lower, target > system.upper) + sides * (sides * pull < 0)
        chosen = exchanges.choose(proposed != sides, residual, model.exact)
        if chosen is None:
            return Status.STALLED
        sides = np.where(chosen, proposed, sides)
