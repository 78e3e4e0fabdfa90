"""Checks for singularity of the pattern and of the values.

A singular Jacobian is no fault in itself: that of a linear program's conditions nearly always is singular,
and the bounds settle the rest. The Newton matrix replaces the row of a variable at a bound by a unit row, so
a fault is a singularity that no such replacement cures. Adding a random diagonal entry for each bounded
variable tests all the replacements at once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array, diags_array

from .._linalg.matching import Graph, Part, unbalanced_parts
from .._linalg.matrix import Matrix, Vector, largest
from .._linalg.pattern import entry_rows
from .._linalg.sparse import Layout
from .._reporting.findings import NOTE, WARNING, Finding, finding
from .._reporting.names import counted
from .._reporting.pairs import LOWER, UPPER, Pairs
from .lines import Lines
from .samples import Samples, line_sizes, rescaled

# A bound on the arithmetic of one factorization, which takes some seconds.
_AFFORDABLE_OPERATIONS = 3e10
# Singular values below these count as zero, for exact derivatives and for central differences.
_EXACT_THRESHOLD = 1e-13
_DIFFERENCED_THRESHOLD = 1e-9


class TooCostly(Exception):
    """Factoring this matrix would take far longer than reading it."""


def _unbalanced_parts(pattern: Any) -> tuple[Part, Part]:
    """Of a CSR array."""
    rows, columns = entry_rows(pattern.indptr).astype(np.intp), pattern.indices.astype(np.intp)
    return unbalanced_parts(Graph(rows, columns, *pattern.shape))


def _graph(sources: Vector, targets: Vector, n: int) -> Any:
    # csgraph wants 32-bit indices.
    ends = sources.astype(np.int32), targets.astype(np.int32)
    return csr_array((np.ones(len(sources)), ends), shape=(n, n))


def equilibrated(array: Any) -> Any:
    """Rows and columns scaled towards a largest entry of 1 (Ruiz, 2001), so that units do not matter."""
    for _ in range(6):
        sizes = (line_sizes(array, axis) for axis in (1, 0))
        array = rescaled(array, *(1 / np.sqrt(np.where(size > 0, size, 1.0)) for size in sizes))
    return array


def dependent(array: Any, threshold: float) -> tuple[Vector, Vector] | None:
    """The rows and columns in the null vectors, or None if no singular value lies below the threshold."""
    array = equilibrated(array)
    matrix = as_matrix(array)
    probe = np.random.default_rng(0).standard_normal(matrix.n)
    solution = matrix.solve(probe)
    if solution is not None and largest(solution) * threshold < 1e-4:
        return None
    supports = []
    for side in (as_matrix(array.T), matrix):
        if (null := _null_vector(side, probe, threshold)) is None:
            return None
        supports.append((np.abs(null) > 1e-5 * largest(null)).nonzero()[0])
    return supports[0], supports[1]


def _null_vector(matrix: Matrix, vector: Vector, threshold: float) -> Vector | None:
    # A sparse solve leaves a residual above the threshold, which a repeat removes.
    for _ in range(3):
        null = null_part(matrix, vector, threshold)
        if null is None or not largest(null) > 0:
            return None
        vector = np.asarray(null / np.linalg.norm(null))
        if np.linalg.norm(matrix.matvec(vector)) < threshold:
            return vector
    return None


def null_part(matrix: Matrix, vector: Vector, threshold: float) -> Vector | None:
    """What is left of a vector without its singular directions above the threshold."""
    removed = matrix.least_squares(matrix.matvec(vector), threshold**2)
    return None if removed is None else vector - removed


def as_matrix(array: Any) -> Matrix:
    n, listed = array.shape[0], array.tocoo()
    if n**3 > _AFFORDABLE_OPERATIONS and _operations(listed.row, listed.col, n) > _AFFORDABLE_OPERATIONS:
        raise TooCostly
    return Layout(n, listed.row, listed.col).matrix(listed.data)


def _operations(rows: Vector, columns: Vector, n: int) -> float:
    """The cost of an envelope factorization, with the few dense lines as a border."""
    degrees = np.bincount(rows, minlength=n) + np.bincount(columns, minlength=n)
    dense = degrees > 10 * np.sqrt(n)
    inner = ~(dense[rows] | dense[columns])
    ends = np.concatenate([rows[inner], columns[inner]]), np.concatenate([columns[inner], rows[inner]])
    place = np.argsort(csgraph.reverse_cuthill_mckee(_graph(*ends, n), symmetric_mode=True))
    widths = np.zeros(n)
    np.maximum.at(widths, ends[0], (place[ends[0]] - place[ends[1]]).astype(float))
    return float(np.sum((widths + np.count_nonzero(dense)) ** 2))


def singularities(
    sampled: Samples, lines: Lines, known_cause: Callable[[Samples], Finding | None]
) -> Iterator[Finding]:
    """The most fundamental singularity, if there is one. `known_cause` may explain a numerical one."""
    # Empty rows and columns have findings of their own.
    kept = (sampled.movable & ~lines.constant).nonzero()[0]
    if not len(kept) or lines.hidden:
        return
    bounded = (sampled.user.has_lower | sampled.user.has_upper) & ~sampled.equations
    found = (
        _structural(sampled, kept, bounded)
        or known_cause(sampled)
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
    over, under = _unbalanced_parts(pattern)
    rows, their_columns = kept[over.rows], kept[over.columns]
    if not len(rows):
        return None
    columns, their_rows = kept[under.columns], kept[under.rows]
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
    return bool((pattern != pattern.T).nnz == 0 and len(_unbalanced_parts(pattern)[0].rows))


def _involved(sampled: Samples, rows: Vector, columns: Vector) -> str:
    names = sampled.names
    return f"Dependent rows: {names.rows(rows)}. Undetermined variables: {names.variables(columns)}."
