"""Repairs of a point that is nearly a solution: onto its bounds, round-off to zero, and Newton's method.

Newton's method works on the minimum map, in the units that the point itself suggests. A variable is measured
by the least change in it that would matter to some row, and a row by its terms in those units. Both follow
any rescaling of the problem, and so do the steps.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._linalg.dense import Dense
from .._linalg.matrix import Matrix, Vector, finite, largest
from .._model.evaluator import Point, UserSystem, evaluated
from .backward_error import violation
from .rounding import ALLOWED_ROUNDINGS

# Above this order a factorization dominates the cost of an iteration.
_MAX_THOROUGH_ORDER = 300
# A longer step than this, in the point's units, mostly moves along a set of solutions.
_MAX_REGULAR_STEP = 1e3
# With larger factors, those for least squares can cost more than the whole solve.
_MAX_LEAST_SQUARES_ENTRIES = 3e6
_LEAST_SQUARES_DAMPING = 1e-16
# At a root of multiplicity 30, steps still shrink by this factor.
_SLOWEST_CONTRACTION = 0.97
# After shrinking steps, one this much longer than any of them comes from noise, and may find another root.
_JUMP_RATIO = 10.0
# What is left of a variable after a step that was meant to take it to zero.
_REMAINDER_FRACTION = 1e-3
# The usual difference steps are too long this near to zero or a bound, so they become a fraction of the way.
_FINE_STEP_DISTANCE = 1e-6
_FINE_STEP_FRACTION = 1e-4
# A change of fewer roundings than this tells no slope.
_RESOLVED_ROUNDINGS = 1e3
# A variable below this many roundings of the largest may be nothing but round-off.
_ROUND_OFF_ROUNDINGS = 30.0
# Fractions of the largest variable, below which the others are tried at zero in turn.
_ZEROING_FRACTIONS = (1e-17, 1e-14, 1e-11, 1e-8, 1e-4, np.inf)
# Zeros spread by one row in a round. A limit keeps the time linear.
_MAX_ZEROING_ROUNDS = 30


class RepairEffort(NamedTuple):
    newton_steps: int
    patience: int
    """The steps that may fail to shrink."""
    is_eager: bool
    """Whether to repair at once, even a point that would pass. Otherwise a converging method goes on, which
    costs less."""


THOROUGH = RepairEffort(newton_steps=60, patience=5, is_eager=True)
CHEAP = RepairEffort(newton_steps=4, patience=2, is_eager=False)


def effort_for(n: int) -> RepairEffort:
    return THOROUGH if n <= _MAX_THOROUGH_ORDER else CHEAP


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
            if step is not None and largest(step) <= _MAX_REGULAR_STEP:
                return step
        if self.jac.has_pattern and self.jac.factor_entries() > _MAX_LEAST_SQUARES_ENTRIES:
            return None
        return self.matrix().least_squares(-self.residual, _LEAST_SQUARES_DAMPING)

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
    return np.asarray(np.where(gaps < _FINE_STEP_DISTANCE, (x + _FINE_STEP_FRACTION * gaps) - x, 0.0))


def _jacobian(user: UserSystem, point: Point) -> Matrix:
    """The user's, but a small one from differences is mended wherever `fine_steps` show a slope."""
    x, jac = point.x, user.jac(point.x)
    if user.problem.jac not in ("2-point", "3-point") or not isinstance(jac, Dense):
        return jac
    array, steps = jac.export().copy(), fine_steps(x, user.lower, user.upper)
    noise = _RESOLVED_ROUNDINGS * user.precision * (jac.absolute_product(x) + np.abs(point.f))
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
    """The points that Newton's method leads to, until too many steps have failed to shrink."""

    def __init__(self, user: UserSystem, point: Point, effort: RepairEffort, max_steps: int = 60) -> None:
        self._user, self._patience, self._steps = user, effort.patience, min(effort.newton_steps, max_steps)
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
            if self.shrinking >= 2 and lengths[-1] > _JUMP_RATIO * max(lengths[:-1]):
                return
            self.iterates.append(reached)
            for x in self._limits(point.x, step, last):
                if (limit := evaluated(user, x)) is not None:
                    yield limit
            yield reached
            shrank = last is not None and lengths[-1] < _SLOWEST_CONTRACTION * lengths[-2]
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
            geometric = (ratios > 0.3) & (ratios < _SLOWEST_CONTRACTION)
            if geometric.any():
                limit_points.append(x + step / np.where(geometric, 1 - ratios, 1.0))
        for number, limit_point in enumerate(limit_points):
            remains = (np.abs(limit_point) <= _REMAINDER_FRACTION * np.abs(x)) & (limit_point != 0)
            if number or remains.any():
                yield self._user.project(np.where(remains, 0.0, limit_point))


def on_bounds(user: UserSystem, point: Point) -> Vector | None:
    """x with the variables on their bounds that the natural residual takes to be there; None if all are."""
    gap = user.residual(point.x, point.f)
    gap[gap == point.f] = 0.0
    if not np.count_nonzero(gap):
        return None
    return np.where(gap > 0, user.lower, np.where(gap < 0, user.upper, point.x))


def with_small_values_zeroed(user: UserSystem, x: Vector) -> Iterator[Vector]:
    """x with ever more of its smallest entries set to zero, or to the bound that is nearest to zero."""
    origin, sizes, cleared = user.project(np.zeros(user.n)), np.abs(x), 0
    movable = x != origin
    for level in _ZEROING_FRACTIONS:
        small = movable & (sizes <= level * largest(x))
        if (count := int(np.count_nonzero(small))) > cleared:
            cleared = count
            yield np.where(small, origin, x)


def without_idle_rows(user: UserSystem, point: Point, rtol: float, tolerance: float) -> Iterator[Point]:
    """The point with zeros for the variables that make up inaccurate rows, if that harms no other row.

    A part of a model with nothing to drive it, such as grains that touch without a load, is solved by zeros.
    A method only tends to them, and in its own units they need not be small beside anything.
    """
    jac, origin = user.jac(point.x), user.project(np.zeros(user.n))
    if (listed := jac.entries()) is None:
        return
    for _ in range(_MAX_ZEROING_ROUNDS):
        terms = jac.absolute_product(point.x)
        inaccurate = violation(user, point.x, point.f) > rtol * terms
        if not inaccurate.any():
            yield point
            return
        parts = np.abs(listed.values * point.x[listed.columns])
        idle = listed.columns[inaccurate[listed.rows] & (parts > rtol * terms[listed.rows])]
        x = point.x.copy()
        x[idle] = origin[idle]
        if (
            np.array_equal(x, point.x)
            or (cleared := evaluated(user, x)) is None
            or cleared.residual > tolerance
        ):
            return
        point = cleared


def tidied(user: UserSystem, point: Point) -> Point:
    """The point on its bounds and without round-off, as far as that harms it by no more than rounding."""
    snapped = point.x if (bounds := on_bounds(user, point)) is None else bounds
    is_round_off = np.abs(snapped) <= _ROUND_OFF_ROUNDINGS * user.precision * largest(snapped)
    # Any move draws the rounding errors again, and the point may have been lucky in its own.
    terms = user.term_sizes(snapped, negligible=0.0)
    rounding = 0.0 if terms is None else ALLOWED_ROUNDINGS * user.precision * terms
    allowed = np.maximum(2 * point.residual, rounding)
    for x in (user.project(np.where(is_round_off, 0.0, snapped)), snapped):
        if np.array_equal(x, point.x):
            break
        if (tidy := evaluated(user, x)) is not None and (user.errors(x, tidy.f) <= allowed).all():
            return tidy
    return point
