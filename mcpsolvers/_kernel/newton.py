"""The first stage of the default method, as in `_methods/auto/newton.py`, which gives its constants' reasons.

With G the rows of F divided by their largest derivatives at the start, each iteration tries Newton's step for
the minimum map mid(x - l, x - u, G). If that is rejected, it searches along Newton's step for the
Fischer-Burmeister function phi(a, b) = a + b - sqrt(a^2 + b^2). The merit is the square of the minimum map.

For a linear F the first kind of step is a block principal pivot (Judice and Pires, 1994). A start near the
solution has its active set, or nearly, and the factors are kept as long as that stays the same.
"""

from math import inf, nan, sqrt

import cython

from .acceptance import Acceptance
from .attempt import Attempt, Point, clipped
from .declarations import Flag, Index

_NEWTON_ITERATIONS = cython.declare(cython.int, 100)
_MAX_MERIT_GROWTH = cython.declare(cython.double, 10.0)
_PROGRESS_WINDOW = cython.declare(cython.int, 6)
_PROGRESS_FRACTION = cython.declare(cython.double, 0.7)
_LINE_SEARCH_TRIALS = cython.declare(cython.int, 8)
_MAX_REJECTED_STEPS = cython.declare(cython.int, 2)
_RETRY_MERIT_FRACTION = cython.declare(cython.double, 1e-4)
_NEAR_SOLUTION_MERIT = cython.declare(cython.double, 1e-3)
_SINGULAR_STEP_DECREASE = cython.declare(cython.double, 0.8)
_DOUBLE_ROOT_RTOL = cython.declare(cython.double, 0.3)
_DOUBLED_STEP_DECREASE = cython.declare(cython.double, 0.01)
# After so many rejected points a stage ends, since the Python test has better repairs.
MAX_REJECTIONS = cython.declare(cython.int, 4)


@cython.cfunc
def newton(attempt: Attempt, acceptance: Acceptance, only_pivots: Flag) -> Flag:
    """Whether it solves the problem."""
    if not attempt.differentiate(attempt.point):
        return False
    scale_rows(attempt)
    _set_merit(attempt, attempt.point)
    mark, refused_at = attempt.point.merit, 0.0
    waited: Index = 0
    rejections: Index = 0
    at_double_root: Flag = False
    for iteration in range(_NEWTON_ITERATIONS):
        merit, length, note = attempt.point.merit, 0.0, "active set"
        if iteration > 0 and not attempt.differentiate(attempt.point):
            return False
        if rejections < _MAX_REJECTED_STEPS or merit < _RETRY_MERIT_FRACTION * refused_at:
            length = _active_set_step(attempt, at_double_root)
            if length == 0:
                rejections, refused_at = rejections + 1, merit
        if length == 0 and not only_pivots:
            length, note = _fischer_step(attempt), "newton"
        if length == 0 or attempt.trial.merit == merit:
            if attempt.point.residual > attempt.acceptable_tol:
                # The work of an iteration was done, so it counts.
                attempt.trial.assign(attempt.point)
                attempt.advance(0.0, "refused", nan)
            return False
        at_double_root = length == 1 and abs(16 * attempt.trial.merit / merit - 1) < _DOUBLE_ROOT_RTOL
        attempt.advance(length, note, nan)
        if acceptance.offer(attempt.point):
            return True
        waited += 1
        if attempt.point.merit < _PROGRESS_FRACTION * mark:
            mark, waited = attempt.point.merit, 0
        if waited >= _PROGRESS_WINDOW or acceptance.n_rejections >= MAX_REJECTIONS:
            return False
    return False


@cython.cfunc
def scale_rows(attempt: Attempt) -> None:
    scales = attempt.row_scales
    for j in range(attempt.n):
        attempt.column_scales[j] = 1.0
    attempt.function.jacobian.row_norms(attempt.column_scales, scales)
    for i in range(attempt.n):
        scales[i] = 1 / scales[i] if scales[i] > 0 else 1.0


@cython.cfunc
@cython.inline
def _minimum_map(attempt: Attempt, point: Point, i: Index) -> float:
    x = point.x[i]
    return clipped(attempt.row_scales[i] * point.f[i], x - attempt.upper[i], x - attempt.lower[i])


@cython.cfunc
def _set_merit(attempt: Attempt, point: Point) -> None:
    point.merit = 0.0
    for i in range(attempt.n):
        value = _minimum_map(attempt, point, i)
        point.merit += value * value


@cython.cfunc
def _is_better(attempt: Attempt, length: float, growth: float) -> Flag:
    """Whether a step of this length multiplies the merit by less than `growth`."""
    if not attempt.try_step(length):
        return False
    _set_merit(attempt, attempt.trial)
    return attempt.trial.merit < growth * attempt.point.merit


@cython.cfunc
def _active_set_step(attempt: Attempt, at_double_root: Flag) -> float:
    """The length of the step to `trial`, or zero if it is rejected."""
    for i in range(attempt.n):
        value, scale = _minimum_map(attempt, attempt.point, i), attempt.row_scales[i]
        is_active: Flag = value != scale * attempt.point.f[i]
        attempt.da[i], attempt.db[i] = (1.0, 0.0) if is_active else (0.0, scale)
        attempt.rhs[i] = -value
    if not attempt.solve_for_step():
        size: float = 0.0
        for i in range(attempt.n if attempt.function.is_linear else 0):
            size += attempt.point.x[i] * attempt.point.x[i]
        is_near: Flag = attempt.point.merit < _NEAR_SOLUTION_MERIT * max(size, 1.0)
        return 1.0 if is_near and _is_better(attempt, 1.0, _SINGULAR_STEP_DECREASE) else 0.0
    if at_double_root and _is_better(attempt, 2.0, _DOUBLED_STEP_DECREASE):
        return 2.0
    return 1.0 if _is_better(attempt, 1.0, _MAX_MERIT_GROWTH) else 0.0


@cython.cfunc
def _fischer_step(attempt: Attempt) -> float:
    point = attempt.point
    for i in range(attempt.n):
        x, scale = point.x[i], attempt.row_scales[i]
        inner, inner_da, inner_db = _fischer(attempt.upper[i] - x, -scale * point.f[i])
        value, da, db = _fischer(x - attempt.lower[i], -inner)
        attempt.da[i], attempt.db[i], attempt.rhs[i] = da + db * inner_da, db * inner_db * scale, -value
    if not attempt.solve_for_step():
        return 0.0
    length = 1.0
    for _ in range(_LINE_SEARCH_TRIALS):
        if _is_better(attempt, length, _MAX_MERIT_GROWTH):
            return length
        length *= 0.5
    return 0.0


@cython.cfunc
def _fischer(a: float, b: float) -> tuple[cython.double, cython.double, cython.double]:
    """phi(a, b) and its partial derivatives. A missing bound makes `a` infinite."""
    if a == inf:
        return b, 0.0, 1.0
    norm = sqrt(a * a + b * b)
    if norm == 0:
        return 0.0, 1.0, 1.0
    value = 2 * a * b / (a + b + norm) if a + b > 0 else a + b - norm
    return value, 1 - a / norm, 1 - b / norm
