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
from .._reporting.findings import NOTE, WARNING, Finding, finding
from .._reporting.names import counted
from .._reporting.pairs import LOWER, UPPER, Pairs
from .lines import Lines
from .numeraire import missing_numeraire
from .rank import dependent, equilibrated, overdetermined
from .survey import Samples

# Singular values below these count as zero, for exact derivatives and for central differences.
_EXACT_THRESHOLD = 1e-13
_DIFFERENCED_THRESHOLD = 1e-9


def singularities(sampled: Samples, lines: Lines) -> Iterator[Finding]:
    """The most fundamental singularity, if there is one."""
    # Empty rows and columns have findings of their own.
    kept = (sampled.movable & ~lines.constant).nonzero()[0]
    if not len(kept) or lines.hidden:
        return
    bounded = (sampled.user.has_lower | sampled.user.has_upper) & ~sampled.equations
    found = (
        _structural(sampled, kept, bounded)
        or missing_numeraire(sampled, lines)
        or _redundant(sampled, kept, bounded)
        or _at_the_point(sampled, kept)
    )
    if found is not None:
        yield found


def _principal(array: Any, kept: Vector) -> Any:
    return array[kept, :][:, kept]


def _threshold(sampled: Samples) -> float:
    return _EXACT_THRESHOLD if sampled.exact else _DIFFERENCED_THRESHOLD


def _structural(sampled: Samples, kept: Vector, bounded: Vector) -> Finding | None:
    pattern = sum((abs(sample.entries) for sample in sampled.samples), diags_array(bounded.astype(float)))
    pattern = _principal(pattern.tocsr(), kept)
    pattern.eliminate_zeros()
    rows, their_columns = (kept[part] for part in overdetermined(pattern))
    if not len(rows):
        return None
    columns, their_rows = (kept[part] for part in overdetermined(pattern.T))
    names = sampled.names
    have = f"only {names.variables(their_columns)} to determine" if len(their_columns) else "no variable"
    occur = f"only in {names.rows(their_rows)}" if len(their_rows) else "in no row"
    text = (
        f"The model is structurally singular. Over-determined: {counted(len(rows), 'row')} "
        f"({names.rows(rows)}) with {have}. Under-determined: {counted(len(columns), 'variable')} "
        f"({names.variables(columns)}) {occur}. Look for a repeated row or a missing one."
    )
    return finding("structural", WARNING, text, rows, columns)


def _redundant(sampled: Samples, kept: Vector, bounded: Vector) -> Finding | None:
    """Dependent rows that stay so at other points and for every choice of active bounds."""
    if bounded[kept].all() or not sampled.others:
        return None
    parts = None
    for sample in sampled.samples[-1:] if sampled.user.linear else sampled.samples[::-1]:
        array = equilibrated(_principal(sample.entries, kept))
        shift = bounded[kept] * sampled.random.uniform(1, 2, len(kept))
        found = dependent((array + diags_array(shift)).tocsr(), _threshold(sampled))
        if found is None:
            return None
        parts = parts or found
    assert parts is not None
    accuracy = "" if sampled.exact else ", as far as finite differences can tell"
    rows, columns = kept[parts[0]], kept[parts[1]]
    text = (
        f"The Jacobian is numerically singular at every point tried{accuracy}. "
        f"{_involved(sampled, rows, columns)} "
        "If these rows agree, one is redundant and the solution is not unique; if not, there is none. "
        "Drop one such row and fix one such variable."
    )
    return finding("singular", WARNING, text, rows, columns)


def _at_the_point(sampled: Samples, kept: Vector) -> Finding | None:
    """Singularity among the pairs that no bound holds at this point."""
    here = sampled.here
    if here.entries is None:
        return None
    pairs = Pairs(sampled.user, here.x, here.f)
    held = np.isin(pairs.cases(), (LOWER, UPPER)) & (pairs.errors <= pairs.tolerance)
    kept = kept[~held[kept]]
    array = _principal(here.entries, kept)
    if not len(kept) or (pairs.violated() and _is_ordinary(array)):
        return None
    parts = dependent(array, _threshold(sampled))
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
        f"{_involved(sampled, rows, columns)} {meaning}"
    )
    return finding("singular", NOTE, text, rows, columns)


def _is_ordinary(array: Any) -> bool:
    """Whether the pattern is that of optimality conditions whose active set is not yet known."""
    pattern = (array != 0).astype(float)
    return bool((pattern != pattern.T).nnz == 0 and len(overdetermined(pattern)[0]))


def _involved(sampled: Samples, rows: Vector, columns: Vector) -> str:
    names = sampled.names
    return f"Dependent rows: {names.rows(rows)}. Undetermined variables: {names.variables(columns)}."
