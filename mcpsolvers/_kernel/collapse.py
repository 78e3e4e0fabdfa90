"""Whether prices may have collapsed for want of a numeraire, as `_acceptance/collapse.py` would then find.

Where variables have fallen far below their start, that module guesses sets p of prices among them. It refuses
the point only if every row is homogeneous in one of those sets: F_i(2 p) = F_i(p), or F_i(2 p) = 2 F_i(p), at
a point in general position. So one row that is plainly neither clears a set.
"""

import cython

from .acceptance import Acceptance
from .attempt import Attempt, Point
from .declarations import Flag, Index

# These are the Python test's.
PROTECTIVE_LOWER_BOUND = cython.declare(cython.double, 1e-2)
_PROTECTIVE_UPPER_BOUND = cython.declare(cython.double, 1e6)
_LOWEST_LEVEL = cython.declare(cython.double, 1e-4)
_DEEP_FALL = cython.declare(cython.double, 1e-4)
_COMMON_FALL = cython.declare(cython.double, 1e-2)
_COMMON_SHARE = cython.declare(cython.double, 0.25)
_LONG_FALL = cython.declare(cython.double, 1e-3)
_SHORT_FALL = cython.declare(cython.double, 0.3)
ZERO_ROW = cython.declare(cython.double, 1e-6)
# A hundred times the Python test's tolerance.
_DEGREE_RTOL = cython.declare(cython.double, 1e-5)


@cython.cfunc
def may_have_collapsed(attempt: Attempt, point: Point, acceptance: Acceptance) -> Flag:
    if attempt.function.is_linear or not _has_fallen(attempt, point):
        return False
    for least_level in (0.0, 1.0):
        for fall in (_LONG_FALL, _SHORT_FALL):
            if _may_be_homogeneous(attempt, point, acceptance, least_level, fall):
                return True
    return False


@cython.cfunc
@cython.inline
def _may_be_price(attempt: Attempt, point: Point, i: Index) -> Flag:
    if attempt.floor[i] > PROTECTIVE_LOWER_BOUND or attempt.ceiling[i] < _PROTECTIVE_UPPER_BOUND:
        return False
    return point.x[i] != 0 or abs(point.f[i]) <= ZERO_ROW


@cython.cfunc
def _has_fallen(attempt: Attempt, point: Point) -> Flag:
    n_deep: Index = 0
    n_common: Index = 0
    for i in range(attempt.n):
        if _may_be_price(attempt, point, i):
            x, start = point.x[i], attempt.given_start[i]
            if x == attempt.floor[i] > 0 and point.f[i] > ZERO_ROW:
                return True
            n_deep += abs(x) < _DEEP_FALL * max(abs(start), 1.0) and (x != 0 or start > 0)
            n_common += abs(x) < _COMMON_FALL * start
    return n_deep > 1 or n_common > max(1.0, _COMMON_SHARE * attempt.n)


@cython.cfunc
def _may_be_homogeneous(
    attempt: Attempt, point: Point, acceptance: Acceptance, least_level: float, fall: float
) -> Flag:
    """The prices are the variables below this fraction of their start, or of `least_level`."""
    general, doubled = acceptance.moved, acceptance.anchor
    n_prices: Index = 0
    for i in range(attempt.n):
        start: float = abs(attempt.given_start[i])
        level: float = max(start, least_level) if start != 0 else 1.0
        factor = 1 + 0.1 * abs(acceptance.directions[0, i])
        general.x[i] = doubled.x[i] = factor * point.x[i]
        if _may_be_price(attempt, point, i) and abs(point.x[i]) < fall * level:
            general.x[i] = factor * (attempt.given_start[i] if start >= _LOWEST_LEVEL else 1.0)
            doubled.x[i] = 2 * general.x[i]
            n_prices += 1
            if not attempt.floor[i] <= doubled.x[i] <= attempt.ceiling[i]:
                return True
    if n_prices < 2:
        return False
    if not attempt.evaluate(general) or not attempt.evaluate(doubled):
        return True
    for i in range(attempt.n):
        base, twice = general.f[i], doubled.f[i]
        misfit: float = min(abs(twice - base), abs(twice - 2 * base))
        if misfit > _DEGREE_RTOL * abs(base) and attempt.floor[i] < attempt.ceiling[i]:
            return False
    return True
