"""How the entries J_ij and J_ji of a Jacobian relate, which tells optimality conditions from other models.

The conditions of a convex program have a symmetric block for the primal variables, another for the
multipliers, and a skew coupling between them. A modeller may have scaled any row, and written the equations
with any sign and in any order. This module finds that structure again, in time linear in the entries.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Entries, Vector, largest
from .._linalg.watch import current_context

# Signs and pairings spread by one neighbour in a round. A limit keeps the time linear.
_PROPAGATION_ROUNDS = 12
# Above the error of a Jacobian from differences.
_SYMMETRY_RTOL = 1e-6
# Row weights that differ by more than e to this power come from convection, not from units.
_MAX_LOG_WEIGHT = 70.0
# A pair whose product is this small beside that of its two diagonal entries may be rounding.
_NEGLIGIBLE_PRODUCT = 1e-14
# Without exact weights, rough ones are sought if J_ij and J_ji differ by this much on average.
_MIN_MEAN_LOG_RATIO = 1.0
# Enough to fit near neighbours, and too few to follow convection across a grid.
_SMOOTHING_SWEEPS = 30


class TransposePairs(NamedTuple):
    """The nonzero entries off the diagonal whose mirror image is nonzero too, each pair twice."""

    rows: Vector
    columns: Vector
    values: Vector
    transposed: Vector
    fraction: float
    """Their share of all entries off the diagonal."""

    def with_rows_times(self, factors: Vector) -> TransposePairs:
        values, transposed = (
            self.values * factors.take(self.rows),
            self.transposed * factors.take(self.columns),
        )
        return self._replace(values=values, transposed=transposed)


class Symmetry(NamedTuple):
    signs: Vector | None
    """Signs for the rows under which each entry has the sign of its image, if there are any."""
    weights: Vector
    """Positive weights for the rows under which each is nearest in size to its image."""
    is_exact: bool


def transpose_pairs(entries: Entries, n: int) -> TransposePairs:
    current_context().check_interrupt("scaling")
    apart = entries.rows != entries.columns
    rows, columns, values = (array[apart] for array in entries)
    rows, columns = rows.astype(np.intp), columns.astype(np.intp)
    keys = rows.astype(np.int64) * n + columns
    # Sorted keys are found far faster. NumPy sorts short integers by radix.
    by_column = columns.astype(np.min_scalar_type(n)).argsort(kind="stable")
    wanted = (columns.astype(np.int64) * n + rows).take(by_column)
    found = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    paired = keys.take(found) == wanted
    own, transposed = found[paired], by_column[paired]
    fraction = len(own) / len(keys) if len(keys) else 1.0
    return TransposePairs(
        rows.take(own), columns.take(own), values.take(own), values.take(transposed), fraction
    )


def symmetry(pairs: TransposePairs, diagonal: Vector) -> Symmetry:
    """Solve w_i J_ij = w_j J_ji on a spanning forest, and see whether the other pairs agree."""
    n, corners = len(diagonal), diagonal.take(pairs.rows) * diagonal.take(pairs.columns)
    once = (pairs.rows > pairs.columns) & (
        np.abs(pairs.values * pairs.transposed) > _NEGLIGIBLE_PRODUCT * np.abs(corners)
    )
    first, second, ratios = pairs.rows[once], pairs.columns[once], pairs.transposed[once] / pairs.values[once]
    # The logarithm of a ratio and its count of sign changes both add along a path.
    steps = np.log(np.abs(ratios)) + 1j * (ratios < 0)
    levels = _potentials(first, second, steps, n)
    residual = levels.take(first) - levels.take(second) - steps
    signs = None if (residual.imag % 2).any() else 1 - 2 * (levels.imag % 2)
    if largest(residual.real) <= _SYMMETRY_RTOL and largest(levels.real) <= _MAX_LOG_WEIGHT:
        return Symmetry(signs, np.exp(levels.real), signs is not None and pairs.fraction == 1)
    return Symmetry(signs, np.exp(_rough_levels(first, second, steps.real, n)), False)


def _rough_levels(first: Vector, second: Vector, steps: Vector, n: int) -> Vector:
    """Levels that fit the steps among near neighbours, if that explains most of them, and else zeros."""
    levels, before = np.zeros(n), float(np.abs(steps).mean())
    if before < _MIN_MEAN_LOG_RATIO:
        return levels
    degrees = np.maximum(np.bincount(first, minlength=n) + np.bincount(second, minlength=n), 1)
    velocity, residual = np.zeros(n), steps
    for _ in range(_SMOOTHING_SWEEPS):
        current_context().check_interrupt("scaling")
        velocity = (
            0.7 * velocity + (np.bincount(first, residual, n) - np.bincount(second, residual, n)) / degrees
        )
        levels = levels + velocity
        residual = steps - levels.take(first) + levels.take(second)
    return levels if np.abs(residual).mean() < 0.5 * before else np.zeros(n)


def _potentials(first: Vector, second: Vector, steps: Vector, n: int) -> Vector:
    """Levels with level[first] - level[second] = step on a spanning forest, by merging trees in rounds."""
    roots, levels = np.arange(n), np.zeros(n, dtype=complex)
    while len(first):
        current_context().check_interrupt("scaling")
        later, earlier = np.maximum(first, second), np.minimum(first, second)
        # Each root hangs from its earliest neighbour, which keeps the number of rounds logarithmic.
        parents, offsets = np.arange(n), np.zeros(n, dtype=complex)
        np.minimum.at(parents, later, earlier)
        used = (parents.take(later) == earlier).nonzero()[0]
        offsets[later.take(used)] = np.where(first.take(used) > second.take(used), 1, -1) * steps.take(used)
        while ((above := parents.take(parents)) != parents).any():
            offsets, parents = offsets + offsets.take(parents), above
        levels, roots = levels + offsets.take(roots), parents.take(roots)
        apart = (parents.take(first) != parents.take(second)).nonzero()[0]
        first, second = first.take(apart), second.take(apart)
        steps = steps.take(apart) - offsets.take(first) + offsets.take(second)
        first, second = parents.take(first), parents.take(second)
    return levels


def equation_signs(pairs: TransposePairs, diagonal: Vector, free: Vector) -> Vector:
    """Signs for the rows of free variables that make the diagonal positive, or else the coupling skew."""
    signs = np.where(free, np.sign(diagonal), 1.0)
    open_pairs = signs.take(pairs.rows) == 0
    rows, columns = pairs.rows[open_pairs], pairs.columns[open_pairs]
    products = np.sign(pairs.values[open_pairs] * pairs.transposed[open_pairs])
    for _ in range(_PROPAGATION_ROUNDS):
        votes = np.sign(np.bincount(rows, products * signs.take(columns), len(signs))) * (signs == 0)
        if not votes.any():
            break
        signs -= votes
    return np.where(signs == 0, 1.0, signs)


def equation_order(entries: Entries, free: Vector) -> Vector:
    """For each variable a row, such that an equation meets the variables in whose rows its partner occurs.

    Rows and columns are compared by a random sum over the pairs that are settled: at first those with
    bounds, and then the equations that have found a unique partner. Any other keeps its place if it can.
    """
    n, random = len(free), np.random.default_rng(0)
    marks = random.integers(1, 2**30, n).astype(float)
    row_of, row_marks, column_marks = np.where(free, -1, np.arange(n)), marks * ~free, marks * ~free
    for _ in range(_PROPAGATION_ROUNDS):
        current_context().check_interrupt("scaling")
        row_sums = np.bincount(entries.rows, column_marks.take(entries.columns), n) * (row_marks == 0)
        column_sums = np.bincount(entries.columns, row_marks.take(entries.rows), n) * (column_marks == 0)
        rows, columns = _only_ones(row_sums), _only_ones(column_sums)
        _, in_rows, in_columns = np.intersect1d(row_sums[rows], column_sums[columns], True, True)
        if not len(in_rows):
            break
        rows, columns = rows[in_rows], columns[in_columns]
        row_of[columns] = rows
        row_marks[rows] = column_marks[columns] = marks[columns]
    stays = (row_marks == 0) & (column_marks == 0)
    row_of[stays] = stays.nonzero()[0]
    row_of[row_of < 0] = ((row_marks == 0) & ~stays).nonzero()[0]
    return row_of


def _only_ones(sums: Vector) -> Vector:
    """The places of the nonzero values that occur once."""
    values, places, counts = np.unique(sums, return_index=True, return_counts=True)
    return np.asarray(places[(counts == 1) & (values != 0)])
