"""The scaling "symmetric": D J D, which keeps a monotone problem monotone.

First the rows get the order, signs and weights under which the Jacobian is symmetric, if there are any.
That undoes a modeller's way of writing single rows. Ruiz's sweeps then bring the largest entry of each row
and column near one. They see only large entries, so noise cannot steer them. What they leave open is a factor
between the primal variables and the multipliers, and one between x and F, which are set so that the data are
of order one.

The conditions of a convex program have a symmetric block for the primal variables, another for the
multipliers, and a skew coupling between them. A modeller may have scaled any row, and written the equations
with any sign and in any order. This module finds that structure again, in time linear in the entries.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._linalg.context import current_context
from .._linalg.matrix import Entries, Matrix, Vector, largest, norm
from .._linalg.pattern import inverse_permutation
from .._model.system import System, View
from .scaling import Scaled, fit_logarithms, is_too_full, reciprocal_power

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
# Ruiz's sweeps have many fixed points, and stop at one near the given units. Those are replaced if the
# entries differ from their mean by so many powers of two, and a fit leaves only the fraction below of that.
# Tiny entries that are noise leave more.
_MIN_SPREAD_OCTAVES = 3.8
_MAX_UNEXPLAINED_FRACTION = 0.4
# Each halves the logarithm of the imbalance.
_RUIZ_SWEEPS = 6
# Where the right-hand sides are zero, the boxes tell the size of x. They are usually generous.
_BOX_FRACTION = 1e-3


class TransposePairs(NamedTuple):
    """The nonzero entries off the diagonal whose transposed entry is nonzero too, each pair twice."""

    rows: Vector
    columns: Vector
    values: Vector
    transposed: Vector
    fraction: float
    """Their fraction of all entries off the diagonal."""

    def with_rows_times(self, factors: Vector) -> TransposePairs:
        values, transposed = (
            self.values * factors.take(self.rows),
            self.transposed * factors.take(self.columns),
        )
        return self._replace(values=values, transposed=transposed)


class Symmetry(NamedTuple):
    signs: Vector | None
    """Signs for the rows under which each entry has the sign of its transposed entry, if there are any."""
    weights: Vector
    """Positive weights for the rows under which each is nearest in size to its transposed entry."""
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
    if (before := float(np.abs(steps).mean())) < _MIN_MEAN_LOG_RATIO:
        return np.zeros(n)
    levels = _smoothed_levels(first, second, steps, n)
    after = np.abs(steps - levels.take(first) + levels.take(second)).mean()
    return levels if after < 0.5 * before else np.zeros(n)


def balancing_levels(pairs: TransposePairs, n: int) -> Vector:
    """The logarithms of row weights that bring each entry near its transposed entry in size."""
    return _smoothed_levels(pairs.rows, pairs.columns, np.log(np.abs(pairs.transposed / pairs.values)), n)


def _smoothed_levels(first: Vector, second: Vector, steps: Vector, n: int) -> Vector:
    """Fit level[first] - level[second] = step in least squares, roughly: by Jacobi sweeps with momentum."""
    degrees = np.maximum(np.bincount(first, minlength=n) + np.bincount(second, minlength=n), 1)
    levels, velocity, residual = np.zeros(n), np.zeros(n), steps
    for _ in range(_SMOOTHING_SWEEPS):
        current_context().check_interrupt("scaling")
        velocity = (
            0.7 * velocity + (np.bincount(first, residual, n) - np.bincount(second, residual, n)) / degrees
        )
        levels = levels + velocity
        residual = steps - levels.take(first) + levels.take(second)
    return levels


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


class Symmetric(Scaled):
    def __init__(
        self, inner: System, rows: Vector, columns: Vector, signs: Vector | None, is_symmetrizable: bool
    ) -> None:
        super().__init__(inner, rows, columns)
        self.is_symmetrizable = is_symmetrizable
        """Whether the Jacobian is symmetric, apart from the `signs` of the rows."""
        self.signs = signs
        """For the conditions of a program, 1 for each primal variable and -1 for each multiplier."""


class Reordered(View):
    """A system whose equations are given to other free variables: variable i gets the row `order[i]`."""

    def __init__(self, inner: System, order: Vector) -> None:
        super().__init__(inner)
        self._order, self._place = order, inverse_permutation(order)
        self._last: tuple[Matrix, Matrix] | None = None

    def fun(self, x: Vector) -> Vector | None:
        f = self.inner.fun(x)
        return None if f is None else f.take(self._order)

    def jac(self, x: Vector) -> Matrix:
        matrix = self.inner.jac(x)
        if self._last is None or self._last[0] is not matrix:
            self._last = matrix, matrix.with_rows_in(self._order)
        return self._last[1]

    def error(self, x: Vector, f: Vector) -> float:
        return self.inner.error(x, f.take(self._place))


def symmetric(system: System, x: Vector, f: Vector) -> tuple[Symmetric, tuple[Vector, Vector]]:
    """The system under this scaling, and the point in its terms."""
    jac, n = system.jac(x), system.n
    if is_too_full(jac) or (entries := jac.entries()) is None:
        scales = reciprocal_power(np.sqrt(jac.row_norms()))
        view = Symmetric(system, scales, scales, None, False)
        return view, view.point(x, f)
    pairs, free = transpose_pairs(entries, n), ~(system.has_lower | system.has_upper)
    if pairs.fraction < 1 and np.count_nonzero(free) > 1:
        order = equation_order(entries, free)
        moved = _with_rows_in(order, entries)
        if (other := transpose_pairs(moved, n)).fraction > pairs.fraction:
            system, entries, pairs = Reordered(system, order), moved, other
            f, jac = f.take(order), system.jac(x)
    flips = equation_signs(pairs, jac.diagonal(), free)
    signs, weights, is_symmetrizable = symmetry(pairs.with_rows_times(flips), jac.diagonal())
    if signs is not None and signs.min() > 0:
        signs = None
    rows = flips * weights
    scales = _equilibrated(entries, rows)
    data = _constant_terms(system, jac, x, f)
    if signs is not None:
        scales *= _between_sides(data * rows * scales, (system.upper - system.lower) / scales, signs) ** signs
    scales = reciprocal_power(1 / scales)
    size = reciprocal_power(np.array(norm(data * rows * scales) / math.sqrt(n)))
    view = Symmetric(system, rows * scales * size, scales / size, signs, is_symmetrizable)
    return view, view.point(x, f)


def _constant_terms(system: System, jac: Matrix, x: Vector, f: Vector) -> Vector:
    """The size of the model's data. F itself does not tell it at a start that is nearly a solution."""
    at_origin = f + jac.matvec(system.project(np.zeros(system.n)) - x)
    return at_origin if system.linear else np.maximum(np.abs(at_origin), np.abs(f))


def _with_rows_in(order: Vector, entries: Entries) -> Entries:
    rows = inverse_permutation(order).take(entries.rows)
    by_row = rows.argsort(kind="stable")
    return Entries(rows.take(by_row), entries.columns.take(by_row), entries.values.take(by_row))


def _units(rows: Vector, columns: Vector, sizes: Vector, n: int) -> Vector:
    """Scales that fit all entries in logarithms, if these vary widely and mostly by units; and else ones."""
    logs = np.log2(sizes)
    if not len(logs) or (spread := np.abs(logs - logs.mean()).mean()) < _MIN_SPREAD_OCTAVES:
        return np.ones(n)
    levels = fit_logarithms(rows, columns, logs, np.ones(len(logs)), np.zeros(n + 1))[:-1]
    unexplained = np.abs(logs + levels.take(rows) + levels.take(columns)).mean()
    return np.exp2(levels) if unexplained < _MAX_UNEXPLAINED_FRACTION * spread else np.ones(n)


def _equilibrated(entries: Entries, row_weights: Vector) -> Vector:
    rows, columns = entries.rows.astype(np.intp), entries.columns.astype(np.intp)
    sizes = np.abs(entries.values * row_weights.take(rows))
    scales = _units(rows, columns, sizes, len(row_weights))
    for _ in range(_RUIZ_SWEEPS):
        current_context().check_interrupt("scaling")
        balanced, greatest = sizes * scales.take(rows) * scales.take(columns), np.zeros(len(scales))
        np.maximum.at(greatest, rows, balanced)
        np.maximum.at(greatest, columns, balanced)
        scales /= np.sqrt(greatest + (greatest == 0))
    return scales


def _between_sides(f: Vector, widths: Vector, signs: Vector) -> float:
    """The factor for the primal variables, and against the multipliers, that makes the two alike in size."""

    def size(side: Vector) -> float:
        boxes = widths[side & np.isfinite(widths)]
        boxed = float(np.percentile(boxes, 25)) * math.sqrt(len(boxes)) if len(boxes) else 0.0
        return max(norm(f[~side]), _BOX_FRACTION * boxed)

    primal, dual = size(signs > 0), size(signs < 0)
    return math.sqrt(primal / dual) if primal and dual else 1.0
