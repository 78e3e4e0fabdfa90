"""sBDIFF: damped Newton on the minimum map.

Billups, "Improving the robustness of complementarity solvers using proximal
perturbations" (1996).

With H(x) = mid(x - l, x - u, F(x)) and theta = |H|^2 / 2, a step solves V d = -H, where row i of V is a unit
row if x - l <= F or x - u >= F and a row of the Jacobian otherwise (11). Only the Jacobian rows are factored.
The new point is the first projection of x + rho^m d at which theta has fallen by 2 sigma rho^m theta. A
singular V or a failed search ends the method.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.driver import Run
from .._core.options import Options, option
from .._core.status import Status
from .._linalg.matrix import Matrix, Vector
from .._model.system import System
from .._reformulations.minmap import MinMap
from .registry import Method
from .steps import Progress, Reformulation, Trial, backtrack, trial_at

# The paper's factor of backtracking, and its Armijo constant.
RHO = 0.5
SIGMA = 0.01
# A row with a larger diagonal entry is scaled down, and the scales are renewed at the interval below.
_STEEP_DIAGONAL = 100.0
_RESCALE_INTERVAL = 50


@dataclass(frozen=True, eq=False, repr=False)
class SbdiffOptions(Options):
    halvings: int = option(30, "Most halvings of a step.")
    diagonal_scaling: bool = option(
        True, "Scale rows by 10 / |J_ii| where |J_ii| > 100, every 50 iterations."
    )


class RowWeighted:
    """A reformulation applied to F times the paper's row weights."""

    def __init__(self, inner: Reformulation, enabled: bool) -> None:
        self._inner, self._enabled = inner, enabled
        self._weights: Vector | None = None
        self._due, self._conversion = 0, 1.0

    def refreshed(self, system: System, point: Trial, nit: int) -> Trial:
        """The point, under new weights if they are due."""
        if not self._enabled or nit < self._due:
            return point
        self._due = nit + _RESCALE_INTERVAL
        diagonal = np.abs(system.jac(point.x).diagonal())
        steep = diagonal > _STEEP_DIAGONAL
        self._weights = np.where(steep, 10 / diagonal, 1.0) if steep.any() else None
        weighted = trial_at(self, point.x, point.f)
        if 0 < weighted.merit < np.inf and 0 < point.merit < np.inf:
            self._conversion *= point.merit / weighted.merit
        return weighted

    def level(self, point: Trial) -> float:
        """The merit without the jumps that new weights cause, to measure progress by."""
        return self._conversion * point.merit

    def value(self, x: Vector, f: Vector) -> Vector:
        return self._inner.value(x, f if self._weights is None else self._weights * f)

    def diagonals(self, x: Vector, f: Vector, jac: Matrix) -> tuple[Vector, Vector]:
        if self._weights is None:
            return self._inner.diagonals(x, f, jac)
        da, db = self._inner.diagonals(x, self._weights * f, jac.scaled(self._weights))
        return da, db * self._weights


def newton_step(
    system: System, reformulation: Reformulation, point: Trial, halvings: int, growth: float = 1.0
) -> Trial | Status:
    """One damped step, or why there is none. A `growth` above 1 lets the merit rise by that factor."""
    jac = system.jac(point.x)
    direction = jac.solve_combined(*reformulation.diagonals(point.x, point.f, jac), -point.value)
    if direction is None:
        return Status.SINGULAR

    def accept(trial: Trial) -> bool:
        return trial.merit < growth * point.merit * (1 - 2 * SIGMA * trial.length)

    trial = backtrack(system, reformulation, point.x, direction, accept, trials=halvings + 1, factor=RHO)
    return Status.STALLED if trial is None else trial


def descend(
    run: Run, weighted: RowWeighted, point: Trial, halvings: int, patience: int
) -> tuple[Trial, Status]:
    """Newton steps until one fails: the last point, and why."""
    progress = Progress(patience)
    while not progress.stalled(weighted.level(point)):
        point = weighted.refreshed(run.system, point, run.driver.nit)
        trial = newton_step(run.system, weighted, point, halvings)
        if isinstance(trial, Status):
            return point, trial
        point = trial
        run.step(point.x, point.f, point.length, "newton")
    return point, Status.STALLED


def solve(run: Run, options: SbdiffOptions) -> Status:
    weighted = RowWeighted(MinMap(run.system), options.diagonal_scaling)
    return descend(run, weighted, trial_at(weighted, run.x0, run.f0), options.halvings, patience=50)[1]


METHOD = Method(solve, SbdiffOptions)
