"""Checks for singularity: of the pattern, of the values, and from a missing numeraire.

A singular Jacobian is no fault in itself: that of a linear program's conditions nearly always is singular,
and the bounds settle the rest. The Newton matrix replaces the row of a variable at a bound by a unit row, so
a fault is a singularity that no such replacement cures. Adding a random diagonal entry for each bounded
variable tests all the replacements at once.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import diags_array

from .._linalg.matrix import Vector
from .findings import NOTE, WARNING, Finding, finding
from .lines import Lines
from .names import counted
from .pairs import LOWER, UPPER, Pairs
from .rank import as_matrix, dependent, equilibrated, null_part, overdetermined
from .survey import Sample, Survey, line_sizes, rescaled

# Singular values below these count as zero, for exact derivatives and for central differences.
_EXACT_THRESHOLD, _DIFFERENCED_THRESHOLD = 1e-13, 1e-9
# Prices are often kept this far above zero, only to protect a logarithm.
_TOKEN_BOUND = 1e-2


def singularities(survey: Survey, lines: Lines) -> Iterator[Finding]:
    """The most fundamental singularity, if there is one."""
    # Empty rows and columns have findings of their own.
    kept = (survey.movable & ~lines.constant).nonzero()[0]
    if not len(kept):
        return
    bounded = (survey.user.has_lower | survey.user.has_upper) & ~survey.equations
    found = (
        _structural(survey, kept, bounded)
        or _numeraire(survey, lines)
        or _redundant(survey, kept, bounded)
        or _at_the_point(survey, kept)
    )
    if found is not None:
        yield found


def _principal(array: Any, kept: Vector) -> Any:
    return array[kept, :][:, kept]


def _threshold(survey: Survey) -> float:
    return _EXACT_THRESHOLD if survey.exact else _DIFFERENCED_THRESHOLD


def _structural(survey: Survey, kept: Vector, bounded: Vector) -> Finding | None:
    pattern = sum((abs(sample.entries) for sample in survey.samples), diags_array(bounded.astype(float)))
    pattern = _principal(pattern.tocsr(), kept)
    pattern.eliminate_zeros()
    rows, their_columns = (kept[part] for part in overdetermined(pattern))
    if not len(rows):
        return None
    columns, their_rows = (kept[part] for part in overdetermined(pattern.T))
    names = survey.names
    have = f"only {names.variables(their_columns)} to determine" if len(their_columns) else "no variable"
    occur = f"only in {names.rows(their_rows)}" if len(their_rows) else "in no row"
    text = (
        f"The model is structurally singular. Over-determined: {counted(len(rows), 'row')} "
        f"({names.rows(rows)}) with {have}. Under-determined: {counted(len(columns), 'variable')} "
        f"({names.variables(columns)}) {occur}. Look for a repeated row or a missing one."
    )
    return finding("structural", WARNING, text, rows, columns)


def _redundant(survey: Survey, kept: Vector, bounded: Vector) -> Finding | None:
    """Dependent rows that stay so at other points and for every choice of active bounds."""
    if bounded[kept].all() or not survey.others:
        return None
    parts = None
    for sample in survey.samples[-1:] if survey.user.linear else survey.samples[::-1]:
        array = equilibrated(_principal(sample.entries, kept))
        shift = bounded[kept] * survey.random.uniform(1, 2, len(kept))
        found = dependent((array + diags_array(shift)).tocsr(), _threshold(survey))
        if found is None:
            return None
        parts = parts or found
    assert parts is not None
    accuracy = "" if survey.exact else ", as far as finite differences can tell"
    rows, columns = kept[parts[0]], kept[parts[1]]
    text = (
        f"The Jacobian is numerically singular at every point tried{accuracy}. "
        f"{_involved(survey, rows, columns)} "
        "If these rows agree, one is redundant and the solution is not unique; if not, there is none. "
        "Drop one such row and fix one such variable."
    )
    return finding("singular", WARNING, text, rows, columns)


def _at_the_point(survey: Survey, kept: Vector) -> Finding | None:
    """Singularity among the pairs that no bound holds at this point."""
    here = survey.here
    if here.entries is None:
        return None
    pairs = Pairs(survey.user, here.x, here.f)
    held = np.isin(pairs.cases(), (LOWER, UPPER)) & (pairs.errors <= pairs.tolerance)
    kept = kept[~held[kept]]
    array = _principal(here.entries, kept)
    if not len(kept) or (pairs.violated() and _is_ordinary(array)):
        return None
    parts = dependent(array, _threshold(survey))
    if parts is None:
        return None
    rows, columns = kept[parts[0]], kept[parts[1]]
    meaning = (
        "The bounds or another point may cure that; it matters if a solve stalls here."
        if pairs.violated()
        else "This solution may not be unique."
    )
    text = (
        "At this point the Jacobian is singular on the pairs that no bound holds. "
        f"{_involved(survey, rows, columns)} {meaning}"
    )
    return finding("singular", NOTE, text, rows, columns)


def _is_ordinary(array: Any) -> bool:
    """Whether the pattern is that of optimality conditions whose active set is not yet known."""
    pattern = (array != 0).astype(float)
    return bool((pattern != pattern.T).nnz == 0 and len(overdetermined(pattern)[0]))


def _involved(survey: Survey, rows: Vector, columns: Vector) -> str:
    names = survey.names
    return f"Dependent rows: {names.rows(rows)}. Undetermined variables: {names.variables(columns)}."


def _numeraire(survey: Survey, lines: Lines) -> Finding | None:
    """Variables that can all be multiplied by one factor without changing the sign of any row."""
    user = survey.user
    far = [sample for sample in survey.others[-2:] if sample.entries is not None]
    scalable = (
        survey.movable & ~lines.unused & (user.upper >= 1 / _TOKEN_BOUND) & (user.lower <= _TOKEN_BOUND)
    )
    if user.linear or len(far) < 2 or np.count_nonzero(scalable) < 2:
        return None
    guesses = _price_guesses(survey, far[0], far[1], scalable)
    prices = next((s for s in guesses if all(_is_homogeneous(survey, sample, s) for sample in far)), None)
    if prices is None:
        return None
    columns = prices.nonzero()[0]
    text = (
        f"This looks like a missing numeraire: multiplying {survey.names.variables(columns)} by one factor "
        "leaves every row unchanged or in proportion, so only their ratios are determined and the Jacobian "
        "is singular at a solution. A solve returns one of the multiples. To choose it, fix one price, "
        "by giving it equal bounds."
    )
    return finding("numeraire", WARNING, text, columns, columns)


def _price_guesses(survey: Survey, a: Sample, b: Sample, scalable: Vector) -> Iterator[Vector]:
    """By Euler's theorem, J(x) (x s) = k F(x) for the 0-1 vector s of prices and the rows' degrees k.

    Two points eliminate k, and leave a square matrix that has s in its null space.
    """
    terms = (
        rescaled(one.entries, other.f * survey.movable, one.x * scalable) for one, other in ((a, b), (b, a))
    )
    first, second = terms
    sizes = line_sizes(abs(first) + abs(second), 1)
    array = rescaled(first - second, 1 / np.where(sizes > 0, sizes, 1.0), scalable)
    null = null_part(as_matrix(array), scalable.astype(float), 1e-7)
    if null is None or not (null > 0.05).any():
        return
    # Prices share one value, which is 1 if the solve was accurate. Other null vectors give scattered ones.
    levels, counts = np.unique(null[null > 0.05].round(4), return_counts=True)
    for level in (1.0, levels[counts.argmax()]):
        for width in (1e-4, 0.05):
            if np.count_nonzero(prices := np.abs(null - level) < width) > 1:
                yield prices


def _is_homogeneous(survey: Survey, sample: Sample, prices: Vector) -> bool:
    """Whether each row has degree 0 or 1 in the prices, and one of degree 0 depends on them."""
    factor = 1.25
    point = np.where(prices, factor * sample.x, sample.x)
    f = survey.user.fun(point) if np.array_equal(point, survey.user.project(point)) else None
    if f is None:
        return False
    exposure = abs(sample.entries) @ np.abs(sample.x * prices)
    slack = 1e-9 * exposure + 1e-13 * np.abs(sample.f)
    unchanged, proportional = (np.abs(f - power * sample.f) <= slack for power in (1.0, factor))
    relative = unchanged & (exposure > 1e-6 * np.abs(sample.f)) & survey.movable
    return bool((unchanged | proportional)[survey.movable].all() and relative.any())
