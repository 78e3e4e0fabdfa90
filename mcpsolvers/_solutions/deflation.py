"""Newton's method that is kept away from the solutions already known.

With Phi the Fischer-Burmeister equations and r the known solutions, the roots of

    m(x) Phi(x),    m(x) = product over r of (1 + radius^2 / |x - r|^2)

are the other roots of Phi (Farrell, Croci and Surowiec, "Deflation for semismooth equations", 2020). Its
Newton step is the step d for Phi divided by 1 - d . grad log m, so the matrix stays as sparse as the
Jacobian. We depart from the paper in keeping the iterates inside the box, and in measuring each variable
relative to its size. Its radius is 1; among many solutions, a smaller one lets the iterates pass between
them.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrix import Vector, largest, norm
from .._methods.steps import Progress, active_set_direction, first_accepted
from .._reformulations.fischer import nested_phi
from .solution_set import ROUNDING, Local, SolutionSet, sizes_at

# Another start is cheaper than perseverance with this one.
_MAX_NEWTON_STEPS = 60
_PROGRESS_WINDOW = 10
_LINE_SEARCH_TRIALS = 8
# From this relative residual and step, settling takes over.
_CONVERGED_RESIDUAL = 1e-7
_CONVERGED_STEP = 1e-3
# A relative step beyond both of these comes from a singular matrix. The first is per unit of residual.
_SINGULAR_GAIN = 1e6
_SINGULAR_STEP = 100.0
# The longest step, relative to the point.
_MAX_RELATIVE_STEP = 3.0
# A step may multiply the merit by this much: the way to another solution leads over a hill.
_MAX_MERIT_GROWTH = 3.0


class Poles:
    """The factor m for the rows of `known`."""

    def __init__(self, known: Vector, radius: float) -> None:
        self._known = known
        self._metric = 1 / ((radius * sizes_at(known)) ** 2 * known.shape[1])

    def _squares(self, x: Vector) -> Vector:
        return np.asarray(((x - self._known) ** 2 * self._metric).sum(axis=1) + 1e-300)

    def log(self, x: Vector) -> float:
        return float(np.log1p(1 / self._squares(x)).sum())

    def log_slope(self, x: Vector, step: Vector) -> float:
        squares = self._squares(x)
        return float(-2 * (((x - self._known) * self._metric) @ step / (squares * (1 + squares))).sum())


def descend(solution_set: SolutionSet, x: Vector, poles: Poles) -> Vector | None:
    """A point close to a solution, or None if the iteration from x finds none."""
    if (f := solution_set.system.fun(x)) is None:
        return None
    # On the way in from afar the relative residual stays the same, and only the point's size shows progress.
    progress, approach = Progress(_PROGRESS_WINDOW), Progress(_PROGRESS_WINDOW, 0.5)
    best, least = x, np.inf
    for _ in range(_MAX_NEWTON_STEPS):
        here = solution_set.local(x, f)
        error = largest(here.residual)
        if error <= _CONVERGED_RESIDUAL and _is_near(here):
            return x
        if error < least:
            best, least = x, error
        stalled = progress.stalled(error), approach.stalled(largest(here.sizes))
        if all(stalled) or (reached := _step(solution_set, here, poles)) is None:
            break
        x, f = reached
    # Near a multiple root, or with noise in F, the last steps are slow and a differenced slope may vanish.
    return best if least <= 1e3 * _CONVERGED_RESIDUAL else None


def _is_near(here: Local) -> bool:
    """On a fine grid any smooth point has a small residual, and only Newton's step tells the distance."""
    if largest(here.residual) <= ROUNDING:
        return True
    step = active_set_direction(here.jac, here.held, here.residual)
    return step is None or largest(step) <= _CONVERGED_STEP


def _step(solution_set: SolutionSet, here: Local, poles: Poles) -> tuple[Vector, Vector] | None:
    system = solution_set.system
    upper = here.upper if system.capped else None
    phi = nested_phi(np.zeros(system.n), here.f, here.lower, upper)
    size = norm(phi.value)
    direction = here.jac.solve_combined(phi.da, phi.db, -phi.value)
    if direction is None or largest(direction) > max(_SINGULAR_GAIN * size, _SINGULAR_STEP):
        direction = here.jac.combine(phi.da, phi.db).least_squares(
            -phi.value, 1e-4 * min(size, 1.0) ** 2 + 1e-20
        )
    if direction is None:
        return None
    direction = direction / ((1 - poles.log_slope(here.x, here.sizes * direction)) or 1.0)
    if not 0 < (stride := largest(direction)) < np.inf:
        return None
    step = here.sizes * direction * min(1.0, _MAX_RELATIVE_STEP / stride)
    allowed = np.log(_MAX_MERIT_GROWTH * size) + poles.log(here.x)

    def attempt(length: float) -> tuple[Vector, Vector] | None:
        x = system.project(here.x + length * step)
        if np.array_equal(x, here.x) or (f := system.fun(x)) is None:
            return None
        value = nested_phi((x - here.x) / here.sizes, here.weights * f, here.lower, upper).value
        return (x, f) if np.log(norm(value)) + poles.log(x) < allowed else None

    return first_accepted(attempt, _LINE_SEARCH_TRIALS)
