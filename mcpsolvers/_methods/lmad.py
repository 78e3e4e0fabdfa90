"""Levenberg-Marquardt with alternative directions.

T. A. de André and P. J. S. Silva, "Exact penalties for variational inequalities with applications to
nonlinear complementarity problems" (2009), section 5.
"""

from __future__ import annotations

import math
import sys
from collections import deque
from dataclasses import dataclass

import numpy as np

from .._core.driver import Run
from .._core.options import Options, option
from .._core.status import Status
from .._core.system import Extended
from .._linalg.matrix import Matrix, Vector, largest
from .._reformulations.exact_penalty import ExactPenalty
from .._reformulations.fischer import Fischer
from .._reformulations.minmap import MinMap
from .registry import Method
from .search import Reformulation, Trial, backtrack, trial_at

_EPS = sys.float_info.epsilon
SIGMA1, SIGMA2, ALPHA = 0.5, 1e-4, math.sqrt(_EPS)


@dataclass(frozen=True, eq=False, repr=False)
class LmadOptions(Options):
    direction: str = option(
        "exact", "The equations whose Newton step is tried.", choices=("exact", "min", "fischer")
    )
    modified: bool = option(True, "Use the merit function's own Newton step when the gradients disagree.")
    angle: float = option(30.0, "The angle in degrees from which they disagree.", high=90)
    search: bool = option(True, "Search on the merit function; if not, take every full step.")
    step_factor: float = option(0.55, "Shortens a refused step.", high=1, strict=True)
    penalty: float = option(5.0, "The first penalty parameter c.", strict=True)
    penalty_growth: float = option(2.0, "Multiplies c while the test function is positive.", low=1)
    zeta: float = option(0.2, "Weight of complementarity in the multiplier estimate.", strict=True)
    gamma: float = option(2.0, "The power of c in the test function.", strict=True, high=10)
    memory: int = option(1, "A step must improve on the worst of this many merit values.", low=1)
    safeguard: bool = option(
        True, "Try damped Fischer-Burmeister steps before a very short or gradient step."
    )
    project: bool = option(False, "Project trial points onto the box.")
    trials: int = option(12, "")
    patience: int = option(30, "")
    cond: float = option(1e14, "")
    weight: float = option(1.0, "")


class _Lmad:
    def __init__(self, run: Run, options: LmadOptions) -> None:
        self.run, self.options, self.k = run, options, 0
        projects = options.project and options.keep_feasible
        self.system = run.system if projects else Extended(run.system, options.keep_feasible)
        self.fischer = Fischer(run.system, options.weight)
        self.equations: Reformulation = self.fischer
        if options.direction == "exact":
            self.equations = ExactPenalty(run.system, options.penalty, options.zeta)
        elif options.direction == "min":
            self.equations = MinMap(run.system)

    def update_penalty(self, point: Trial) -> float:
        penalty, options = self.equations, self.options
        if not isinstance(penalty, ExactPenalty):
            return math.nan
        while (
            options.penalty_growth > 1
            and penalty.c < 1e12
            and penalty.test(point.x, point.f, options.gamma) > 0
        ):
            penalty.c *= options.penalty_growth
        return penalty.c

    def direction(self, jac: Matrix, da: Vector, db: Vector, value: Vector) -> Vector | None:
        step = jac.solve_combined(da, db, -value)
        if step is not None and largest(step) <= self.options.cond * largest(value):
            return step
        return jac.combine(da, db).least_squares(-value, 1e-2 / (self.k + 1))

    def armijo(
        self, point: Trial, direction: Vector, gradient: Vector, bar: float, trials: int, first: int = 0
    ) -> Trial | None:
        def accept(trial: Trial) -> bool:
            return trial.merit < bar + SIGMA2 * min(0.0, float(gradient.dot(trial.x - point.x)))

        factor = self.options.step_factor
        return backtrack(
            self.system,
            self.fischer,
            point.x,
            direction,
            accept,
            trials=trials,
            factor=factor,
            length=factor**first,
        )

    def attempt(
        self, point: Trial, direction: Vector | None, gradient: Vector, bar: float, trials: int
    ) -> Trial | None:
        if direction is None:
            return None
        full = backtrack(self.system, self.fischer, point.x, direction, lambda _: True, trials=1)
        if full is not None and full.merit <= SIGMA1 * point.merit:
            return full
        size, steepness = np.linalg.norm(direction), np.linalg.norm(gradient)
        if size < ALPHA * steepness or direction.dot(gradient) > -ALPHA * size * steepness:
            return None
        if full is not None and full.merit < bar + SIGMA2 * min(0.0, gradient.dot(full.x - point.x)):
            return full
        return self.armijo(point, direction, gradient, bar, trials, 1)

    def step(self, point: Trial, bar: float) -> tuple[Trial | None, str]:
        options, x, f = self.options, point.x, point.f
        jac = self.system.jac(x)
        own = *self.fischer.diagonals(x, f, jac), point.value
        gradient = own[0] * own[2] + jac.rmatvec(own[1] * own[2])
        chosen, note = own, "fischer"
        if self.equations is not self.fischer:
            other = *self.equations.diagonals(x, f, jac), self.equations.value(x, f)
            slope = other[0] * other[2] + jac.rmatvec(other[1] * other[2])
            if not (options.modified and options.search) or slope.dot(gradient) > math.cos(
                math.radians(options.angle)
            ) * np.linalg.norm(slope) * np.linalg.norm(gradient):
                chosen, note = other, options.direction
        direction = self.direction(jac, *chosen)
        if not options.search:
            return None if direction is None else backtrack(
                self.system, self.fischer, x, direction, lambda _: True
            ), note
        trials = options.trials if options.safeguard else 60
        trial = self.attempt(point, direction, gradient, bar, trials)
        if trial is None and options.safeguard:
            if chosen is not own:
                trial, note = self.attempt(point, self.direction(jac, *own), gradient, bar, trials), "fischer"
            if trial is None:
                movable = 1.0 - (
                    ((x <= self.system.floor) & (gradient > 0))
                    | ((x >= self.system.ceiling) & (gradient < 0))
                )
                matrix = jac.combine(own[0], own[1]).scaled(np.ones(len(x)), movable)
                size, note = min(1.0, math.sqrt(2 * point.merit)), "damped"
                for damping in (1e-6, 1e-3, 1.0):
                    direction = matrix.least_squares(-point.value, damping * size + 1e-20)
                    if direction is not None and (trial := self.armijo(point, direction, gradient, bar, 8)):
                        break
        if trial is None and gradient.any():
            trial, note = (
                self.armijo(point, -gradient / np.linalg.norm(gradient), gradient, point.merit, 60),
                "gradient",
            )
        return trial, note


def solve(run: Run, options: LmadOptions) -> Status:
    method = _Lmad(run, options)
    point = trial_at(method.fischer, run.x0, run.f0)
    merits = deque([point.merit], options.memory)
    idle, best = 0, point.merit
    while idle < options.patience:
        penalty = method.update_penalty(point)
        trial, note = method.step(point, max(merits))
        if trial is None:
            break
        point = trial
        merits.append(point.merit)
        method.k += 1
        idle, best = (0, point.merit) if point.merit < 0.95 * best else (idle + 1, best)
        run.step(point.x, point.f, point.length, note, penalty)
    return Status.STALLED


METHOD = Method(solve, LmadOptions)
