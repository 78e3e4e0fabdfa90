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
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.system import System
from .._linalg.matrix import Vector
from .affine import Affine
from .landscape import sizes_at
from .stacks import ROUNDING, solve_stack

INACTIVE, LOWER, UPPER = 0, 1, 2
# A solution with a larger error bound must be refined by a solve.
_ACCURATE_RTOL = 1e-5
# Numbers in one stack of matrices.
_STACK_ENTRIES = 400_000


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
