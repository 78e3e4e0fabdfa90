"""Which rows and columns make a sparse square matrix singular, by its pattern or by its values."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array

from .._linalg.matrix import Matrix, Vector, largest
from .._linalg.sparse import Layout
from .survey import line_sizes, rescaled

# A bound on the arithmetic of one factorization, which takes some seconds.
_AFFORDABLE_OPERATIONS = 3e10


class TooCostly(Exception):
    """Factoring this matrix would take far longer than reading it."""


def overdetermined(pattern: Any) -> tuple[Vector, Vector]:
    """The rows that together have too few columns, and those columns (Dulmage and Mendelsohn, 1958).

    They are what alternating paths reach from the rows that a maximum matching leaves over.
    """
    n, listed = pattern.shape[0], pattern.tocoo()
    row_of = csgraph.maximum_bipartite_matching(_graph(listed.row, listed.col, n), perm_type="row")
    spare = np.setdiff1d(np.arange(n), row_of)
    if not len(spare):
        return spare, spare
    matched = row_of[listed.col] >= 0
    sources = np.concatenate([listed.row[matched], np.full(len(spare), n)])
    targets = np.concatenate([row_of[listed.col[matched]], spare])
    reached = csgraph.breadth_first_order(_graph(sources, targets, n + 1), n, return_predecessors=False)
    rows = np.sort(reached[1:])
    return rows, np.isin(row_of, rows).nonzero()[0]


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
