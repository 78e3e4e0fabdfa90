"""The first stage of the default method on a small problem: as little work as Newton's method allows.

Each iteration tries the full active-set step, that is, Newton on the minimum map, which ends a linear problem
exactly and is the cheapest step there is. If that is refused, it searches along a Fischer-Burmeister step.
Both are judged by the natural residual with scaled rows. It gives up early, since stronger stages follow.
The time here goes into NumPy's overhead for each call, so the code counts calls, not arithmetic.
"""

from __future__ import annotations

import numpy as np

from ..._core.driver import Run
from ..._core.status import Status
from ..._linalg.matrix import Matrix, Vector, largest

# A step may multiply the merit by this much: Newton's method often gets there by way of a worse point.
_GROWTH = 10.0
_PATIENCE, _TRIALS = 6, 8
# After so many refused active-set steps, the next waits until the merit has fallen a long way.
_REFUSALS = 2
# Near a solution, a step this many times longer than the residual mostly moves along a set of solutions.
_SUSPECT_LENGTH, _NEAR = 1e3, 1e-3
# Newton's method leaves this share of the merit at each step towards a multiple root, or down a steep power.
# Nearly twice the step is then better; twice could land on the singular point itself.
_CREEPING, _STRETCH, _STRETCHED_SHARE = (0.058, 0.11), 1.9, 0.02
_FAR_BOUND = 1e150

# x, F, F with scaled rows, the natural residual of that, and its squared norm.
_Point = tuple[Vector, Vector, Vector, Vector, float]


def solve(run: Run) -> Status:
    system = run.system
    jac = system.jac(run.x0)
    newton = _Newton(run, jac)
    point = newton.point(run.x0, run.f0)
    best, waited, refusals, refused_at = point[4], 0, 0, 0.0
    while True:
        merit, step, length, note = point[4], None, 1.0, "active set"
        if refusals < _REFUSALS or merit < 1e-4 * refused_at:
            step = newton.active_set_step(point, jac)
            if step is None:
                refusals, refused_at = refusals + 1, merit
        if step is None:
            (step, length), note = newton.fischer_step(point, jac), "newton"
            if step is None:
                return Status.STALLED
        if step[4] == merit:
            return Status.STALLED
        point = step
        newton.stretched |= length == 1 and _CREEPING[0] * merit < point[4] < _CREEPING[1] * merit
        run.step(point[0], point[1], length, note)
        best, waited = (point[4], 0) if point[4] < 0.7 * best else (best, waited + 1)
        if waited >= _PATIENCE:
            return Status.STALLED
        jac = system.jac(point[0])


def starts_near(run: Run) -> bool:
    """Whether the residual, as a distance, is small beside the start itself."""
    residual = _Newton(run, run.system.jac(run.x0)).point(run.x0, run.f0)[3]
    return largest(residual) < 1e-4 * largest(run.x0)


class _Newton:
    def __init__(self, run: Run, jac: Matrix) -> None:
        self._system, norms = run.system, jac.row_norms()
        self._weights = 1 / (norms + (norms == 0))
        self.stretched = False

    def point(self, x: Vector, f: Vector) -> _Point:
        scaled = self._weights * f
        residual = self._system.residual(x, scaled)
        return x, f, scaled, residual, residual.dot(residual)

    def _trial(self, x: Vector, backward: Vector | None, bar: float) -> _Point | None:
        if backward is None:
            return None
        x = self._system.project(x - backward)
        f = self._system.fun(x)
        return point if f is not None and (point := self.point(x, f))[4] < bar else None

    def active_set_step(self, point: _Point, jac: Matrix) -> _Point | None:
        x, _, scaled, residual, merit = point
        db = (residual == scaled).astype(float)
        da = 1.0 - db
        db *= self._weights
        backward = jac.solve_combined(da, db, residual)
        if merit < _NEAR and (backward is None or backward.dot(backward) > _SUSPECT_LENGTH**2 * merit):
            shortest = jac.combine(da, db).least_squares(residual, 1e-3 * merit + 1e-18)
            if (step := self._trial(x, shortest, (0.8 if backward is None else 1e-2) * merit)) is not None:
                return step
        if self.stretched and backward is not None:
            if (step := self._trial(x, _STRETCH * backward, _STRETCHED_SHARE * merit)) is not None:
                return step
            self.stretched = False
        return self._trial(x, backward, _GROWTH * merit)

    def fischer_step(self, point: _Point, jac: Matrix) -> tuple[_Point | None, float]:
        system, (x, _, value, _, merit) = self._system, point
        if system.capped:
            inner_a, inner_b, value = _fischer(system.upper - x, -value)
            da, db, value = _fischer(x - system.lower, -value)
            da, db = da + db * inner_a, db * inner_b
        else:
            da, db, value = _fischer(x - system.lower, value)
        backward = jac.solve_combined(da, db * self._weights, value)
        if backward is None:
            return None, 0.0
        for halvings in range(_TRIALS):
            length = 0.5**halvings
            if (step := self._trial(x, backward * length, _GROWTH * merit)) is not None:
                return step, length
        return None, 0.0


def _fischer(gap: Vector, value: Vector) -> tuple[Vector, Vector, Vector]:
    """Both derivatives of a + b - sqrt(a^2 + b^2), and from them its value: b if there is no bound."""
    gap = np.minimum(gap, _FAR_BOUND)
    norm = np.hypot(gap, value) + 1e-300
    by_gap, by_value = 1 - gap / norm, 1 - value / norm
    return by_gap, by_value, by_gap * gap + by_value * value
