"""A sufficient form of the acceptance test. `mcpsolvers._acceptance` states the test and its constants.

A point is accepted if it meets the four conditions without any of their excuses, and by a margin:

1. its residual is within the tolerance even if F is off by its rounding;
2. 2 v_i <= |F_i(x + dx) - F_i(x)| in every row, for the same perturbations dx of about 1e-6 |x|;
3. each row that is zero and hardly changes is seen to grow under a wider perturbation, or to have an edge;
4. no row is dwarfed by terms that the start did not have, or its errors are far below the data.

Any other point within the tolerance is rejected here, and left to the Python test.
"""

from math import copysign, floor, inf, pow, sqrt

import cython
import numpy as np

from .attempt import Attempt, Point, clipped
from .declarations import Flag, Index, Indices, Table, Vector
from .function import EPSILON
from .matrix import Arena

# Every threshold is made stricter by this factor, so that rounding cannot put a point on its other side.
_MARGIN = cython.declare(cython.double, 2.0)
# These are the Python test's.
_RELATIVE_TOLERANCE = cython.declare(cython.double, 1e-6)
_MAX_RTOL = cython.declare(cython.double, 1e-3)
_PERTURBATIONS = cython.declare(cython.int, 4)
_EVALUATOR_ROUNDINGS = cython.declare(cython.double, 10.0)
_WIDE_RTOL = cython.declare(cython.double, 0.02)
SIGNAL_TO_NOISE = cython.declare(cython.double, 30.0)
_DIVERGENCE_RATIO = cython.declare(cython.double, 1e3)
_EDGE_OCTAVES = cython.declare(cython.double, 1000.0)
_EXPONENT_BISECTIONS = cython.declare(cython.int, 10)
_MANTISSA_BISECTIONS = cython.declare(cython.int, 24)
_BEYOND_EDGE = cython.declare(cython.double, 2e-4)
_EDGE_GROWTH = cython.declare(cython.double, 4.0)
_MAX_ROWS_BISECTED = cython.declare(cython.int, 3)
_NEAR_UNDERFLOW = cython.declare(cython.double, 1e-300)
# Variables below this fraction of the largest are tried at zero, and then those below 1000 times as much.
_FIRST_ZEROING_FRACTION = cython.declare(cython.double, 1e-14)


@cython.final
@cython.cclass
class Acceptance:
    attempt: Attempt
    n_rejections: Index
    """The points within the target tolerance that were not accepted."""
    is_inaccurate: Flag
    """Whether the backward error is what the latest point failed for."""
    candidate: Point
    moved: Point
    anchor: Point
    directions: Table
    """Of the perturbations, relative to x. Each entry has a size between 1 and 2."""
    changes: Vector
    first_changes: Vector
    terms: Vector
    """|J| |x|, by the latest Jacobian."""
    start_terms: Vector
    work: Vector
    is_insensitive: Indices

    def __init__(self, attempt: Attempt, arena: Arena) -> None:
        self.attempt, n = attempt, attempt.n
        self.candidate, self.moved, self.anchor = Point(n, arena), Point(n, arena), Point(n, arena)
        self.changes, self.first_changes, self.work = arena.vector(n), arena.vector(n), arena.vector(n)
        self.terms, self.start_terms = arena.vector(n), arena.vector(n)
        self.directions, self.is_insensitive = np.empty((_PERTURBATIONS, n)), arena.indices(n)
        for number in range(_PERTURBATIONS):
            for j in range(n):
                index = j + 1.0 + 1000 * (number // 2)
                draw = 2 * _fraction(index * _fraction(index * 0.6180339887498949)) - 1
                self.directions[number, j] = (-1 if number % 2 else 1) * (draw + copysign(1.0, draw))

    @cython.cfunc
    def offer(self, point: Point) -> Flag:
        """Keep the point if it is the best, and say whether it or a tidier twin is now the solution."""
        attempt = self.attempt
        attempt.stage_least = min(attempt.stage_least, point.residual)
        if point.residual < attempt.best.residual:
            attempt.best.assign(point)
        if point.residual > attempt.target_tol:
            return False
        if self._snap(point) and self._accept(self.candidate):
            return True
        if self._accept(point) or (self.is_inaccurate and self._accept_without_round_off()):
            return True
        self.n_rejections += 1
        return False

    @cython.cfunc
    def _snap(self, point: Point) -> Flag:
        """Make `candidate` the point on the bounds that its residual takes it to be on, if that differs."""
        attempt, x = self.attempt, self.candidate.x
        has_moved: Flag = False
        for i in range(attempt.n):
            x[i] = point.x[i]
            if 0 < x[i] - attempt.floor[i] < point.f[i]:
                x[i], has_moved = attempt.floor[i], True
            elif point.f[i] < x[i] - attempt.ceiling[i] < 0:
                x[i], has_moved = attempt.ceiling[i], True
        return has_moved and attempt.evaluate(self.candidate)

    @cython.cfunc
    def _accept_without_round_off(self) -> Flag:
        """Try `candidate` with ever more of its smallest entries at zero."""
        attempt, x = self.attempt, self.candidate.x
        largest: float = 0.0
        for i in range(attempt.n):
            largest = max(largest, abs(x[i]))
        fraction = _FIRST_ZEROING_FRACTION
        while fraction < 1e3:
            has_moved: Flag = False
            for i in range(attempt.n):
                origin = clipped(0.0, attempt.floor[i], attempt.ceiling[i])
                if abs(x[i]) <= fraction * largest and x[i] != origin:
                    x[i], has_moved = origin, True
            if has_moved:
                if not attempt.evaluate(self.candidate) or self.candidate.residual > attempt.target_tol:
                    return False
                if self._accept(self.candidate):
                    return True
            fraction *= 1e3
        return False

    @cython.cfunc
    def _accept(self, point: Point) -> Flag:
        if not self.passes(point):
            return False
        self.attempt.best.assign(point)
        return True

    @cython.cfunc
    def passes(self, point: Point) -> Flag:
        attempt = self.attempt
        self.is_inaccurate = False
        rtol = clipped(attempt.acceptable_tol, _RELATIVE_TOLERANCE, _MAX_RTOL)
        if point.residual > attempt.target_tol or (
            attempt.function.is_linear and not attempt.differentiate(point)
        ):
            return False
        if attempt.has_jacobian:
            attempt.function.jacobian.absolute_product(point.x, self.terms)
        return (
            self._survives_other_rounding(point)
            and self._is_accurate(point, rtol)
            and self._has_modest_terms(point, rtol)
            and not self._may_have_diverged(point)
            and (attempt.function.is_linear or not self._may_have_underflowed(point, rtol))
        )

    @cython.cfunc
    @cython.inline
    def _violation(self, i: Index, x: float, f: float) -> float:
        attempt = self.attempt
        is_excused: Flag = x == attempt.floor[i] if f > 0 else x == attempt.ceiling[i]
        return 0.0 if is_excused and not attempt.is_equation[i] else abs(f)

    @cython.cfunc
    @cython.inline
    def _worst_error(self, point: Point, i: Index, noise: float) -> float:
        """The residual of a pair whose F may be off by `noise`."""
        x, f = point.x[i], point.f[i]
        return max(self.attempt.error(i, x, f + noise), self.attempt.error(i, x, f - noise)) + 0.0 * noise

    @cython.cfunc
    def _survives_other_rounding(self, point: Point) -> Flag:
        attempt = self.attempt
        attempt.function.rounding(point.x, self.terms, self.work)
        for i in range(attempt.n):
            if not self._worst_error(point, i, _MARGIN * EPSILON * self.work[i]) <= attempt.acceptable_tol:
                return False
        return True

    @cython.cfunc
    def _is_accurate(self, point: Point, rtol: float) -> Flag:
        """The test of the backward error, which sets `changes`."""
        attempt, moved, self.is_inaccurate = self.attempt, self.moved, True
        for number in range(_PERTURBATIONS):
            for j in range(attempt.n):
                moved.x[j] = point.x[j] * (1 + rtol * self.directions[number, j])
            if not attempt.evaluate(moved):
                return False
            lacking: Index = 0
            for i in range(attempt.n):
                change = abs(moved.f[i] - point.f[i])
                if number == 0:
                    self.changes[i] = self.first_changes[i] = change
                self.changes[i] = max(self.changes[i], change)
                required = _MARGIN * 2 * self._violation(i, point.x[i], point.f[i])
                if number > 0 and SIGNAL_TO_NOISE * self.changes[i] < required:
                    return False
                lacking += self.changes[i] < required
            if not lacking:
                self.is_inaccurate = False
                return True
        return False

    @cython.cfunc
    def _has_modest_terms(self, point: Point, rtol: float) -> Flag:
        """Whether rounding leaves no doubt about the residual."""
        attempt = self.attempt
        noticeable = max(attempt.acceptable_tol, _RELATIVE_TOLERANCE)
        for i in range(attempt.n):
            size = max(self.changes[i] / rtol, self.terms[i] if attempt.has_jacobian else 0.0)
            if not self._worst_error(point, i, _MARGIN * _EVALUATOR_ROUNDINGS * EPSILON * size) <= noticeable:
                return False
        return True

    @cython.cfunc
    @cython.inline
    def _is_dwarfed(self, i: Index) -> Flag:
        return 0 < abs(self.attempt.start.f[i]) < _MARGIN * SIGNAL_TO_NOISE * self.changes[i]

    @cython.cfunc
    def _may_have_diverged(self, point: Point) -> Flag:
        attempt = self.attempt
        is_dwarfed: Flag = False
        has_grown: Flag = False
        for i in range(attempt.n):
            is_dwarfed = is_dwarfed or self._is_dwarfed(i)
            has_grown = has_grown or _MARGIN * abs(point.x[i]) > _DIVERGENCE_RATIO * abs(attempt.start.x[i])
        if not (is_dwarfed and has_grown):
            return False
        if not attempt.differentiate(point):
            return True
        attempt.function.jacobian.absolute_product(point.x, self.terms)
        attempt.function.jacobian.absolute_product(attempt.start.x, self.start_terms)
        for i in range(attempt.n):
            if self._is_dwarfed(i) and self._has_grown(i):
                return not self._hides_nothing(point)
        return False

    @cython.cfunc
    @cython.inline
    def _has_grown(self, i: Index) -> Flag:
        return _MARGIN * self.terms[i] > _DIVERGENCE_RATIO * self.start_terms[i]

    @cython.cfunc
    def _hides_nothing(self, point: Point) -> Flag:
        """Whether the errors of the grown rows are far below the least constant term of any row."""
        attempt, start, jacobian = self.attempt, self.attempt.start, self.attempt.function.jacobian
        norms, linear_parts = self.moved.x, self.moved.f
        for i in range(attempt.n):
            self.work[i], linear_parts[i] = 1.0, 0.0
        jacobian.row_norms(self.work, norms)
        jacobian.add_product(start.x, linear_parts)
        hidden: float = 0.0
        data: float = inf
        for i in range(attempt.n):
            weight = 1 / max(norms[i], _NEAR_UNDERFLOW)
            if self._has_grown(i):
                hidden = max(hidden, weight * self._worst_error(point, i, EPSILON * self.terms[i]))
            constant = min(abs(start.f[i]), abs(start.f[i] - linear_parts[i]))
            if _MARGIN * constant > 1e3 * EPSILON * abs(start.f[i]):
                data = min(data, weight * constant)
        return _MARGIN * hidden <= _RELATIVE_TOLERANCE * data < inf

    @cython.cfunc
    @cython.inline
    def _noise_level(self, point: Point, i: Index) -> float:
        return SIGNAL_TO_NOISE * max(self.changes[i], abs(point.f[i]))

    @cython.cfunc
    def _may_have_underflowed(self, point: Point, rtol: float) -> Flag:
        attempt, start, moved = self.attempt, self.attempt.start, self.moved
        count: Index = 0
        for i in range(attempt.n):
            self.is_insensitive[i] = (
                self.first_changes[i] <= _MARGIN * 1e-3 * rtol * abs(start.f[i])
                and abs(point.f[i]) <= _MARGIN * self.changes[i]
                and attempt.floor[i] < attempt.ceiling[i]
            )
            count += self.is_insensitive[i]
        if not count:
            return False
        for j in range(attempt.n):
            base = point.x[j] if point.x[j] != 0 else 1e-8 if attempt.ceiling[j] > 0 else -1e-8
            moved.x[j] = base * (1 + _WIDE_RTOL * self.directions[0, j])
        if attempt.evaluate(moved):
            for i in range(attempt.n):
                level = self._noise_level(point, i)
                if self.first_changes[i] == 0:
                    level = max(level, 10 * EPSILON * abs(start.f[i]))
                if self.is_insensitive[i] and abs(moved.f[i]) > _MARGIN * level:
                    self.is_insensitive[i] = False
                    count -= 1
        return count > 0 and self._has_asymptote(point)

    @cython.cfunc
    def _has_asymptote(self, point: Point) -> Flag:
        """Whether an insensitive row may lack an edge, on the way to the first anchor where it is nonzero."""
        attempt, anchor = self.attempt, self.anchor
        for number in range(3):
            if number == 0:
                anchor.assign(attempt.start)
            else:
                for j in range(attempt.n):
                    anchor.x[j] = (0.0 if number == 1 else 1e-3) * point.x[j]
                if not attempt.evaluate(anchor):
                    continue
            bisected: Index = 0
            remaining: Index = 0
            for i in range(attempt.n):
                level = self._noise_level(point, i)
                if self.is_insensitive[i] and abs(anchor.f[i]) > SIGNAL_TO_NOISE * level:
                    self.is_insensitive[i] = False
                    bisected += 1
                    if bisected > _MAX_ROWS_BISECTED or not self._has_edge(point, i, level):
                        return True
                remaining += self.is_insensitive[i]
            if not remaining:
                break
        return False

    @cython.cfunc
    def _has_edge(self, point: Point, row: Index, level: float) -> Flag:
        """Whether the row grows quickly where it ceases to be zero, or with a sign that its bound allows."""
        nonzero, zero = pow(2.0, -_EDGE_OCTAVES), 1.0
        for number in range(_EXPONENT_BISECTIONS + _MANTISSA_BISECTIONS):
            middle = sqrt(nonzero) * sqrt(zero) if number < _EXPONENT_BISECTIONS else 0.5 * (nonzero + zero)
            if abs(self._on_the_way(point, row, middle)) <= level:
                zero = middle
            else:
                nonzero = middle
        edge = self._on_the_way(point, row, nonzero)
        beyond = self._on_the_way(point, row, nonzero * (1 - _BEYOND_EDGE))
        grows: Flag = abs(edge) >= _NEAR_UNDERFLOW and _MARGIN * _EDGE_GROWTH * abs(edge) <= abs(beyond) < inf
        return abs(edge) < inf and (grows or self._violation(row, point.x[row], edge) == 0)

    @cython.cfunc
    def _on_the_way(self, point: Point, row: Index, way: float) -> float:
        """A row of F at this fraction of the way from the anchor; infinite where F is undefined."""
        for j in range(self.attempt.n):
            self.moved.x[j] = self.anchor.x[j] + way * (point.x[j] - self.anchor.x[j])
        return self.moved.f[row] if self.attempt.evaluate(self.moved) else inf


@cython.cfunc
@cython.inline
def _fraction(value: float) -> float:
    return value - floor(value)
