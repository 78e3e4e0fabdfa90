"""Damped steps in relative terms, for a start that has the wrong orders of magnitude.

A stage of the default method. Each iteration scales every variable by its own size and every row by its
gradient, and takes a Levenberg-Marquardt step on the Fischer-Burmeister equations. The step is applied to
asinh(x / floor), so that a large variable is multiplied rather than shifted, and none moves all the way to
a bound while far from a solution. The damping starts large and decays, which follows the gradient flow at
first and Newton's direction later. The scales change with every step, so there is no merit function to be
trapped by; by default a step is rejected only where F is undefined.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.driver import Run
from ..._core.status import Status
from ..._linalg.matrix import Vector, largest
from ..._presolve.scaling import Scaled
from ..._reformulations.fischer import Fischer
from ..steps import trial_at

# Far from a solution no variable reaches its bound, where it could get stuck.
_FRACTION_TO_BOUNDARY = 0.9
_NEAR_SOLUTION_MERIT = 1e-4
# Each is fivefold, so these span eight orders of magnitude.
_MAX_DAMPING_INCREASES = 12
# A shorter relative step changes only the last digits.
_STATIONARY_STEP = 1e-12


class Settings(NamedTuple):
    floor: float = 1.0
    """Below this size, steps are absolute."""
    reach: float = 3.0
    """The largest step, as a natural logarithm."""
    damping: float = 1.0
    decay: float = 1.5
    growth: float = math.inf
    """A step may multiply the merit by this much."""
    clip: bool = False
    """Cut long components one by one, instead of shortening the whole step."""
    by_value: bool = False
    """Count a row's value in its scale, which mutes rows that are far from holding."""

    @classmethod
    def drawn(cls, random: np.random.Generator) -> Settings:
        """Settings for a restart. Which ones suit a problem is a matter of luck."""
        floor, reach, damping, decay = 10 ** random.uniform((-1.5, -0.6, -2, 0.05), (0.5, 0.5, 1, 0.4))
        growth = 1.0 if random.random() < 0.25 else math.inf
        return cls(floor, reach, damping, decay, growth, random.random() < 0.5, random.random() < 0.5)


def solve(run: Run, settings: Settings) -> Status:
    system, x, f, damping = run.system, run.x0, run.f0, settings.damping
    while largest(x) < 1e20:
        columns = np.maximum(np.abs(x), settings.floor)
        jac = system.jac(x).scaled(np.ones(system.n), columns)
        norms = np.hypot(jac.row_norms(2), f) if settings.by_value else jac.row_norms(2)
        view = Scaled(system, 1 / np.maximum(norms, 1e-12), columns)
        phi, jac = Fischer(view), jac.scaled(view.rows)
        point = trial_at(phi, *view.point(x, f))
        matrix = jac.combine(*phi.diagonals(point.x, point.f, jac))
        for _ in range(_MAX_DAMPING_INCREASES):
            run.check_time()
            step = matrix.least_squares(-point.value, damping * min(1.0, point.merit) + 1e-20)
            if step is not None:
                moved = _moved(x, columns * step, settings)
                if point.merit > _NEAR_SOLUTION_MERIT:
                    moved = np.clip(
                        moved,
                        x - _FRACTION_TO_BOUNDARY * (x - system.floor),
                        x + _FRACTION_TO_BOUNDARY * (system.ceiling - x),
                    )
                moved = system.project(moved)
                value = system.fun(moved)
                if (
                    value is not None
                    and trial_at(phi, *view.point(moved, value)).merit < settings.growth * point.merit
                ):
                    break
            damping = min(5 * max(damping, 1e-8), 1e10)
        else:
            return Status.STALLED
        # A stationary point stays one however far the damping decays.
        if largest((moved - x) / columns) <= _STATIONARY_STEP * math.sqrt(point.merit) / max(damping, 1.0):
            return Status.STALLED
        x, f, damping = moved, value, damping / settings.decay
        run.step(x, f, note="relative", parameter=damping)
    return Status.DIVERGED


def _moved(x: Vector, step: Vector, settings: Settings) -> Vector:
    floor, reach = settings.floor, settings.reach
    relative = step / np.hypot(x, floor)
    longest = largest(relative)
    if longest < 1e-4:
        # The round trip through asinh would cost the last digits.
        return np.asarray(x + step)
    relative = relative.clip(-reach, reach) if settings.clip else relative * min(1.0, reach / longest)
    return np.asarray(floor * np.sinh(np.arcsinh(x / floor) + relative))
