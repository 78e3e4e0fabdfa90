"""Newton's method on the minimum map, in the units that a point itself suggests.

A variable is measured by the least change in it that would matter to some row, and a row by its terms in
those units. Both follow any rescaling of the problem, and so do the steps.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._linalg.dense import Dense
from .._linalg.matrix import Matrix, Vector, finite, largest
from .._model.evaluator import Point, UserSystem, evaluated
from .backward_error import violation

# A longer step than this, in those units, mostly moves along a set of solutions.
_LONG_STEP = 1e3
# With factors this large, those for least squares can cost more than the whole solve.
_HEAVY = 3e6
_DAMPING = 1e-16
_STEPS, _SHRINKING = 60, 0.97
# After shrinking steps, one this much longer than any of them comes from noise, and may find another root.
_LEAP = 10.0
# What is left of a variable after a step that was meant to take it to zero.
_REMAINS = 1e-3
_NEAR, _FINE_STEP = 1e-6, 1e-4
# A change of fewer roundings than this tells no slope.
_RESOLVED = 1e3


class Linearization(NamedTuple):
    """The Newton system at a point, in the point's own units."""

    jac: Matrix
    columns: Vector
    """The unit of each variable."""
    active: Vector
    """1 for a variable that goes to its bound, 0 for one whose row is to be zero."""
    residual: Vector

    def step(self, regular: bool) -> Vector | None:
        """Newton's step if the matrix may be `regular` and proves so, or else the shortest that does best."""
        if regular:
            step = self.jac.solve_combined(self.active, 1 - self.active, -self.residual)
            if step is not None and largest(step) <= _LONG_STEP:
                return step
        if self.jac.has_pattern and self.jac.factor_entries() > _HEAVY:
            return None
        return self.matrix().least_squares(-self.residual, _DAMPING)

    def matrix(self) -> Matrix:
        return self.jac.combine(self.active, 1 - self.active)


def linearized(user: UserSystem, point: Point) -> Linearization:
    x, f, jac = point.x, point.f, _jacobian(user, point)
    weights = jac.scaled(_reciprocal(jac.absolute_product(x) + np.abs(f))).column_norms()
    columns = np.where(weights > 0, _reciprocal(weights), np.abs(x) + (x == 0))
    rows = _reciprocal(jac.absolute_product(columns) + np.abs(f))
    scaled_f = rows * f
    residual = np.minimum(np.maximum(scaled_f, (x - user.upper) / columns), (x - user.lower) / columns)
    if user.equations is not None:
        residual = np.where(user.equations, scaled_f, residual)
    active = (residual != scaled_f) | (user.lower == user.upper) | (rows == 0)
    return Linearization(jac.scaled(rows, columns), columns, active.astype(float), residual)


def fine_steps(x: Vector, lower: Vector, upper: Vector) -> Vector:
    """Difference steps for variables too near zero or a bound for the usual ones, as in log x; else zero."""
    gaps = np.minimum(np.abs(x), np.minimum(x - lower, upper - x))
    return np.asarray(np.where(gaps < _NEAR, (x + _FINE_STEP * gaps) - x, 0.0))


def _jacobian(user: UserSystem, point: Point) -> Matrix:
    """The user's, but a small one from differences is mended wherever `fine_steps` show a slope."""
    x, jac = point.x, user.jac(point.x)
    if user.problem.jac not in ("2-point", "3-point") or not isinstance(jac, Dense):
        return jac
    array, steps = jac.export().copy(), fine_steps(x, user.lower, user.upper)
    noise = _RESOLVED * user.precision * (jac.absolute_product(x) + np.abs(point.f))
    for j in steps.nonzero()[0].tolist():
        moved = x.copy()
        moved[j] += steps[j]
        if (value := user.fun(moved)) is not None:
            change = value - point.f
            array[:, j] = np.where(np.abs(change) > noise, change / steps[j], array[:, j])
    return Dense(array)


def _reciprocal(sizes: Vector) -> Vector:
    """Zero where there is none."""
    return np.where(sizes > 1e-300, 1 / sizes, 0.0)


class NewtonRepair:
    """The points that Newton's method leads to, until `patience` steps have failed to shrink."""

    def __init__(self, user: UserSystem, point: Point, patience: int, steps: int = _STEPS) -> None:
        self._user, self._patience, self._steps = user, patience, steps
        self.iterates = [point]
        self.shrinking = 0
        """The most steps in a row that were each shorter than the one before."""

    def __iter__(self) -> Iterator[Point]:
        user, point = self._user, self.iterates[0]
        units = last = None
        failures = streak = 0
        lengths: list[float] = []
        for _ in range(self._steps):
            system = linearized(user, point)
            if (reached := self._stepped(point, system)) is None:
                return
            step = reached.x - point.x
            units = system.columns if units is None else units
            lengths.append(largest(step / units))
            if self.shrinking >= 2 and lengths[-1] > _LEAP * max(lengths[:-1]):
                return
            self.iterates.append(reached)
            for x in self._limits(point.x, step, last):
                if (limit := evaluated(user, x)) is not None:
                    yield limit
            yield reached
            shrank = last is not None and lengths[-1] < _SHRINKING * lengths[-2]
            streak = streak + 1 if shrank else 0
            self.shrinking = max(self.shrinking, streak)
            failures += not shrank
            if failures >= self._patience or not step.any():
                return
            point, last = reached, step

    def _stepped(self, point: Point, system: Linearization) -> Point | None:
        user, step = self._user, system.step(regular=True)
        if step is None or not finite(step := step * system.columns):
            return None
        bounds = np.where(system.residual > 0, user.lower, np.where(system.residual < 0, user.upper, point.x))
        target = user.project(np.where(system.active, bounds, point.x + step))
        return evaluated(user, target) or evaluated(user, point.x + 0.9 * (target - point.x))

    def _limits(self, x: Vector, step: Vector, last: Vector | None) -> Iterator[Vector]:
        """Where the steps may be heading: to zero, or to the sum of a geometric series at a multiple root."""
        limit_points = [x + step]
        if last is not None:
            ratios = step / last
            geometric = (ratios > 0.3) & (ratios < _SHRINKING)
            if geometric.any():
                limit_points.append(x + step / np.where(geometric, 1 - ratios, 1.0))
        for number, limit_point in enumerate(limit_points):
            remains = (np.abs(limit_point) <= _REMAINS * np.abs(x)) & (limit_point != 0)
            if number or remains.any():
                yield self._user.project(np.where(remains, 0.0, limit_point))


def on_bounds(user: UserSystem, point: Point) -> Vector | None:
    """x with the variables on their bounds that the natural residual takes to be there; None if all are."""
    gap = user.residual(point.x, point.f)
    gap[gap == point.f] = 0.0
    if not np.count_nonzero(gap):
        return None
    return np.where(gap > 0, user.lower, np.where(gap < 0, user.upper, point.x))


# Shares of the largest variable below which others may be only the remains of a method.
_LEVELS = (1e-17, 1e-14, 1e-11, 1e-8, 1e-4, np.inf)


def without_traces(user: UserSystem, x: Vector) -> Iterator[Vector]:
    """x with ever more of its smallest entries set to zero, or to the bound that is nearest to zero."""
    origin, sizes, cleared = user.project(np.zeros(user.n)), np.abs(x), 0
    movable = x != origin
    for level in _LEVELS:
        traces = movable & (sizes <= level * largest(x))
        if (count := int(np.count_nonzero(traces))) > cleared:
            cleared = count
            yield np.where(traces, origin, x)


def without_idle_rows(user: UserSystem, point: Point, share: float, tolerance: float) -> Iterator[Point]:
    """The point with zeros for the variables that make up unsound rows, if that harms no other row.

    A part of a model with nothing to drive it, such as grains that touch without a load, is solved by zeros.
    A method only tends to them, and in its own units they need not be small beside anything.
    """
    jac, origin = user.jac(point.x), user.project(np.zeros(user.n))
    if (listed := jac.entries()) is None:
        return
    for _ in range(30):
        terms = jac.absolute_product(point.x)
        unsound = violation(user, point.x, point.f) > share * terms
        if not unsound.any():
            yield point
            return
        parts = np.abs(listed.values * point.x[listed.columns])
        idle = listed.columns[unsound[listed.rows] & (parts > share * terms[listed.rows])]
        x = point.x.copy()
        x[idle] = origin[idle]
        if (
            np.array_equal(x, point.x)
            or (cleared := evaluated(user, x)) is None
            or cleared.residual > tolerance
        ):
            return
        point = cleared
