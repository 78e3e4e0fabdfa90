"""Every way of putting the variables of a linear problem on or between their bounds.

A pattern holds some variables on a bound and asks F = 0 of the rest, a square linear system. Each solution of
the problem solves some pattern and meets its inequalities: the loose variables lie in the box, and the rows
of the active ones have the right sign. So the patterns that are not ruled out here hold every solution.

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

from .._linalg.matrix import Vector
from .._model.system import System
from .solution_set import sizes_at

# F is affine if it matches M x + q to rounding, at each of the distances below.
_AFFINE_RTOL = 1e-11
_AFFINE_TEST_RADII = (0.03, 0.3, 1.0, 3.0, 30.0)
# A singular value below this fraction of the largest is zero.
_RANK_RTOL = 1e-14
INACTIVE, LOWER, UPPER = 0, 1, 2
# A solution with a larger error bound must be refined by a solve.
_ACCURATE_RTOL = 1e-5
# Numbers in one stack of matrices.
_STACK_ENTRIES = 400_000


class Affine(NamedTuple):
    """F(x) = M x + q. The rounding in q is a few eps times `q_terms`."""

    M: Vector
    q: Vector
    q_terms: Vector

    def agrees(self, x: Vector, f: Vector | None) -> bool:
        """Whether F, which is f at x, has this form there."""
        terms = np.abs(self.M) @ sizes_at(x) + self.q_terms
        return f is not None and bool((np.abs(self.M @ x + self.q - f) <= _AFFINE_RTOL * terms).all())


def affine_form(system: System, x: Vector, random: np.random.Generator) -> Affine | None:
    """The form of a system that is known to be linear, or that is so at several points around x."""
    # Nearest to the origin, the least of q is lost in rounding.
    base = system.project(np.zeros(system.n))
    if (f := system.fun(base)) is None:
        return None
    M = _stated_matrix(system, base) if system.linear else _secants(system, base, f, sizes_at(x))
    if M is None:
        return None
    form = Affine(M, f - M @ base, np.abs(f) + np.abs(M) @ np.abs(base))
    for radius in () if system.linear else _AFFINE_TEST_RADII:
        offset = radius * sizes_at(x) * random.standard_normal(system.n)
        for point in (system.project(x + offset), system.project(x - offset)):
            if not form.agrees(point, system.fun(point)):
                return None
    return form


def _stated_matrix(system: System, x: Vector) -> Vector:
    jac = system.jac(x)
    return np.column_stack([jac.matvec(unit) for unit in np.eye(system.n)])


def _secants(system: System, x: Vector, f: Vector, sizes: Vector) -> Vector | None:
    """Differences over long steps, which for a linear F are exact but for rounding."""
    M = np.zeros((system.n, system.n))
    upward = system.ceiling - x >= x - system.floor
    ends = system.project(x + 1024 * np.where(upward, sizes, -sizes))
    for j in np.flatnonzero(ends != x):
        point = x.copy()
        point[j] = ends[j]
        if (there := system.fun(point)) is None:
            return None
        M[:, j] = (there - f) / (ends[j] - x[j])
    return M


# The relative rounding of the data and of a small solve, with room to spare.
ROUNDING = 200 * sys.float_info.epsilon


class Solved(NamedTuple):
    x: Vector
    error: Vector
    null: Vector
    """Square, with a column of zeros for each unit of rank."""
    consistent: Vector
    unclear: Vector
    """Whether rounding leaves the rank open, so that the other fields mean nothing."""


def solve_stack(A: Vector, rhs: Vector, rhs_terms: Vector) -> Solved:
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
        zero = (values <= _RANK_RTOL * values[:, :1])[:, None, :]
        right = right.transpose(0, 2, 1)
        inverse[~regular] = np.where(zero, 0.0, right / values[:, None, :]) @ left.transpose(0, 2, 1)
        null[~regular], left_null[~regular] = right * zero, left * zero

    x = _times(inverse, rhs)
    # The residual is measured, so the bound holds however accurate the inverse is.
    residual = np.abs(_times(A, x) - rhs)
    noise = ROUNDING * (_times(np.abs(A), np.abs(x)) + rhs_terms)
    # A decomposition spreads its rounding over all entries, even those that should be zero.
    condition = np.maximum(np.abs(inverse).max(axis=(1, 2), initial=0.0), 1.0)[:, None]
    spread = ~regular[:, None] * noise.max(axis=1, initial=0.0, keepdims=True)
    inconsistency = np.abs(_times(left_null.transpose(0, 2, 1), rhs))
    null[np.abs(null) <= np.minimum(ROUNDING * condition, 1e-9)[:, :, None]] = 0.0
    error = _times(np.abs(inverse), 2 * residual + noise) + condition * spread
    # A long chain of ratios has a tiny singular value too, but rounding cannot make it singular.
    unclear = np.zeros(len(A), dtype=bool)
    singular, vectors = A[~regular], null[~regular]
    image, terms = np.abs(singular @ vectors).sum(axis=2), (np.abs(singular) @ np.abs(vectors)).sum(axis=2)
    unclear[~regular] = (image > 1e-4 * terms).any(axis=1)
    consistent = (inconsistency <= 10 * spread).all(axis=1)
    return Solved(columns * x, columns * error, columns[:, :, None] * null, consistent, unclear)


def _times(matrices: Vector, vectors: Vector) -> Vector:
    return np.asarray(np.einsum("kij,kj->ki", matrices, vectors))


def _reciprocal(sizes: Vector) -> Vector:
    return np.asarray(1 / np.where(sizes > 0, sizes, 1.0))


class Candidate(NamedTuple):
    """A pattern that may hold solutions: the x + null @ t with slack + slopes @ t >= -margin."""

    pattern: Vector
    x: Vector
    null: Vector
    slack: Vector
    slopes: Vector
    margin: Vector
    """The rounding in each slack. The rows are the lower bounds, the upper bounds, then the signs of F."""

    @property
    def is_accurate(self) -> bool:
        """Whether x is known well enough to tell it from other solutions."""
        return bool((self.margin[: len(self.x)] <= _ACCURATE_RTOL * sizes_at(self.x)).all())

    @property
    def is_strict(self) -> bool:
        """Whether it is one point that no other pattern shares."""
        return not self.null.size and bool((self.slack > self.margin).all())


class Screened(NamedTuple):
    candidates: list[Candidate]
    decided: bool
    """False if a pattern had to be left out because its rank is unclear."""


def _choices(system: System) -> list[list[int]]:
    """The states open to each variable of a system whose `equations` rows have been freed."""
    return [
        [LOWER]
        if lower == upper
        else [INACTIVE] + [LOWER] * (lower > -math.inf) + [UPPER] * (upper < math.inf)
        for lower, upper in zip(system.lower.tolist(), system.upper.tolist(), strict=True)
    ]


def pattern_count(system: System) -> float:
    """How many patterns there are, weighted by their cost beyond that of 20 variables."""
    states = 1.0 + (system.lower < system.upper) * (1.0 * system.has_lower + system.has_upper)
    return float(states.prod() * max(1.0, system.n / 20) ** 3)


def screen(system: System, form: Affine) -> Iterator[Screened]:
    """The patterns that are not ruled out, in batches that each take a moment."""
    options = _choices(system)
    total, batch = math.prod(map(len, options)), max(1, _STACK_ENTRIES // system.n**2)
    for first in range(0, total, batch):
        numbers = np.arange(first, min(first + batch, total))
        patterns = np.empty((len(numbers), system.n), dtype=np.int8)
        for j, states in enumerate(options):
            numbers, digit = np.divmod(numbers, len(states))
            patterns[:, j] = np.take(states, digit)
        orders = np.count_nonzero(patterns == INACTIVE, axis=1)
        for order in np.unique(orders):
            yield _screen(system, form, patterns[orders == order], int(order))


def _screen(system: System, form: Affine, patterns: Vector, order: int) -> Screened:
    """The candidates among patterns that all have `order` loose variables."""
    M, q = form.M, form.q
    each = np.arange(len(patterns))[:, None]
    loose = np.nonzero(patterns == INACTIVE)[1].reshape(len(patterns), order)
    x = np.where(patterns == LOWER, system.lower, np.where(patterns == UPPER, system.upper, 0.0))
    rhs = -(x @ M.T + q)[each, loose]
    rhs_terms = (np.abs(x) @ np.abs(M.T) + form.q_terms)[each, loose]
    solved = solve_stack(M[loose[:, :, None], loose[:, None, :]], rhs, rhs_terms)
    error, null = np.zeros_like(x), np.zeros((*x.shape, order))
    x[each, loose], error[each, loose], null[each, loose] = solved.x, solved.error, solved.null
    kept = solved.consistent & ~solved.unclear
    patterns, x, error, null = patterns[kept], x[kept], error[kept], null[kept]

    sign = ((patterns == LOWER) * 1.0 - (patterns == UPPER)) * (system.lower < system.upper)
    is_loose = patterns == INACTIVE
    slack = np.hstack([x - system.floor, system.ceiling - x, sign * (x @ M.T + q)])
    slack[~np.hstack([is_loose, is_loose, sign != 0])] = np.inf
    error += ROUNDING * np.abs(x)
    margin = np.hstack([error, error, error @ np.abs(M.T) + ROUNDING * form.q_terms])
    f_slopes = M @ null
    f_slopes[np.abs(f_slopes) <= 1e3 * ROUNDING * (np.abs(M) @ np.abs(null))] = 0.0
    slopes = np.hstack([null, -null, sign[:, :, None] * f_slopes])
    violated = (slack < -margin) & ~slopes.any(axis=2)
    survivors = []
    for k in np.flatnonzero(~violated.any(axis=1)):
        used = null[k].any(axis=0)
        fields = patterns[k], x[k], null[k][:, used], slack[k], slopes[k][:, used], margin[k]
        survivors.append(Candidate(*(field.copy() for field in fields)))
    return Screened(survivors, not solved.unclear.any())
