"""Every way of putting the variables of a linear problem on or between their bounds.

A pattern holds some variables on a bound and asks F = 0 of the rest, a square linear system. Each solution of
the problem solves some pattern and meets its inequalities: the loose variables lie in the box, and the rows
of the held ones have the right sign. So the patterns that are not ruled out here hold every solution.

A pattern is ruled out only by more than rounding could explain, with a margin that grows with the condition
of its matrix. A matrix that is singular to rounding counts as singular. Its solutions are x + N t, where the
columns of N span its null space, and `pieces` decides whether any of them meets the inequalities.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.system import System
from .._linalg.matrix import Vector
from .affine import Affine

LOOSE, LOWER, UPPER = 0, 1, 2
# The relative rounding of the data and of a small solve, with room to spare.
_ROUNDING = 200 * sys.float_info.epsilon
# A singular value below this share of the largest is zero.
_SINGULAR = 1e-14
# Numbers in one stack of matrices.
_STACK = 400_000


class Candidate(NamedTuple):
    """A pattern that may hold solutions: the x + null @ t with slack + slopes @ t >= -margin."""

    pattern: Vector
    x: Vector
    null: Vector
    slack: Vector
    slopes: Vector
    margin: Vector
    """The rounding in each slack. The rows are the lower bounds, the upper bounds, then the signs of F."""


def choices(system: System) -> list[list[int]]:
    """The states open to each variable of a system whose `equations` rows have been freed."""
    return [
        [LOWER] if lower == upper else [LOOSE] + [LOWER] * (lower > -math.inf) + [UPPER] * (upper < math.inf)
        for lower, upper in zip(system.lower.tolist(), system.upper.tolist(), strict=True)
    ]


def pattern_count(system: System) -> float:
    """How many patterns there are, weighted by their cost beyond that of 20 variables."""
    states = 1.0 + (system.lower < system.upper) * (1.0 * system.has_lower + system.has_upper)
    return float(states.prod() * max(1.0, system.n / 20) ** 3)


def candidates(system: System, form: Affine) -> Iterator[list[Candidate]]:
    """The patterns that are not ruled out, in batches that each take a moment."""
    options = choices(system)
    total, batch = math.prod(map(len, options)), max(1, _STACK // system.n**2)
    for first in range(0, total, batch):
        numbers = np.arange(first, min(first + batch, total))
        patterns = np.empty((len(numbers), system.n), dtype=np.int8)
        for j, states in enumerate(options):
            numbers, digit = np.divmod(numbers, len(states))
            patterns[:, j] = np.take(states, digit)
        orders = np.count_nonzero(patterns == LOOSE, axis=1)
        for order in np.unique(orders):
            yield _screen(system, form, patterns[orders == order], int(order))


def _screen(system: System, form: Affine, patterns: Vector, order: int) -> list[Candidate]:
    """The candidates among patterns that all have `order` loose variables."""
    M, q = form.M, form.q
    each = np.arange(len(patterns))[:, None]
    loose = np.nonzero(patterns == LOOSE)[1].reshape(len(patterns), order)
    x = np.where(patterns == LOWER, system.lower, np.where(patterns == UPPER, system.upper, 0.0))
    rhs = -(x @ M.T + q)[each, loose]
    rhs_terms = (np.abs(x) @ np.abs(M.T) + form.q_terms)[each, loose]
    solved = _solve_stack(M[loose[:, :, None], loose[:, None, :]], rhs, rhs_terms)
    error, null = np.zeros_like(x), np.zeros((*x.shape, order))
    x[each, loose], error[each, loose], null[each, loose] = solved.x, solved.error, solved.null
    kept = solved.consistent
    patterns, x, error, null = patterns[kept], x[kept], error[kept], null[kept]

    sign = ((patterns == LOWER) * 1.0 - (patterns == UPPER)) * (system.lower < system.upper)
    is_loose = patterns == LOOSE
    slack = np.hstack([x - system.floor, system.ceiling - x, sign * (x @ M.T + q)])
    slack[~np.hstack([is_loose, is_loose, sign != 0])] = np.inf
    error += _ROUNDING * np.abs(x)
    margin = np.hstack([error, error, error @ np.abs(M.T) + _ROUNDING * form.q_terms])
    f_slopes = M @ null
    f_slopes[np.abs(f_slopes) <= 1e3 * _ROUNDING * (np.abs(M) @ np.abs(null))] = 0.0
    slopes = np.hstack([null, -null, sign[:, :, None] * f_slopes])
    violated = (slack < -margin) & ~slopes.any(axis=2)
    survivors = []
    for k in np.flatnonzero(~violated.any(axis=1)):
        used = null[k].any(axis=0)
        fields = patterns[k], x[k], null[k][:, used], slack[k], slopes[k][:, used], margin[k]
        survivors.append(Candidate(*(field.copy() for field in fields)))
    return survivors


class _Solved(NamedTuple):
    x: Vector
    error: Vector
    null: Vector
    """Square, with a column of zeros for each unit of rank."""
    consistent: Vector


def _solve_stack(A: Vector, rhs: Vector, rhs_terms: Vector) -> _Solved:
    """Solve a stack of square systems, in the least-squares sense where they are singular."""
    rows = _reciprocal(np.abs(A).max(axis=2, initial=0.0))
    A = A * rows[:, :, None]
    columns = _reciprocal(np.abs(A).max(axis=1, initial=0.0))
    A *= columns[:, None, :]
    rhs, rhs_terms = rhs * rows, rhs_terms * rows

    # An inverse costs a fifth of a singular value decomposition, and serves where it is of modest size.
    inverse, null, left_null = np.zeros_like(A), np.zeros_like(A), np.zeros_like(A)
    regular = np.abs(np.linalg.det(A)) > 1e-13
    inverse[regular] = np.linalg.inv(A[regular])
    regular &= np.abs(inverse).max(axis=(1, 2), initial=0.0) < 1e8
    if not regular.all():
        left, values, right = np.linalg.svd(A[~regular])
        zero = (values <= _SINGULAR * values[:, :1])[:, None, :]
        right = right.transpose(0, 2, 1)
        inverse[~regular] = np.where(zero, 0.0, right / values[:, None, :]) @ left.transpose(0, 2, 1)
        null[~regular], left_null[~regular] = right * zero, left * zero

    x = _times(inverse, rhs)
    # The residual is measured, so the bound holds however accurate the inverse is.
    residual = np.abs(_times(A, x) - rhs)
    noise = _ROUNDING * (_times(np.abs(A), np.abs(x)) + rhs_terms)
    # A decomposition spreads its rounding over all entries, even those that should be zero.
    condition = np.maximum(np.abs(inverse).max(axis=(1, 2), initial=0.0), 1.0)[:, None]
    spread = ~regular[:, None] * noise.max(axis=1, initial=0.0, keepdims=True)
    misfit = np.abs(_times(left_null.transpose(0, 2, 1), rhs))
    null[np.abs(null) <= np.minimum(_ROUNDING * condition, 1e-9)[:, :, None]] = 0.0
    error = _times(np.abs(inverse), 2 * residual + noise) + condition * spread
    return _Solved(
        columns * x, columns * error, columns[:, :, None] * null, (misfit <= 10 * spread).all(axis=1)
    )


def _times(matrices: Vector, vectors: Vector) -> Vector:
    return np.asarray(np.einsum("kij,kj->ki", matrices, vectors))


def _reciprocal(sizes: Vector) -> Vector:
    return np.asarray(1 / np.where(sizes > 0, sizes, 1.0))
