"""Certificates that the linear inequalities  row_lower <= A x <= row_upper,  lower <= x <= upper  conflict.

By Farkas's lemma they conflict exactly if there are weights y, positive on lower sides and negative on upper
ones, with

    gap = sum_i y_i side_i - max {y'A x : lower <= x <= upper} > 0.

An entry of A'y that points to an infinite bound must vanish, which in floating point it only nearly does. It
counts as zero below 64 roundings of its terms. So the proof is exact for a matrix whose entries differ from
A's by about 1e-14 of themselves, in any units.

Weights come from the linear program that minimises the largest violation. Its basic dual solutions are the
irreducible infeasible subsystems (Gleeson and Ryan, "Identifying minimally infeasible subsystems of
inequalities", ORSA Journal on Computing 2, 1990).
"""

from __future__ import annotations

import sys
from typing import NamedTuple

import numpy as np

from .._core.records import Certificate
from .._linalg.matrix import Entries, Vector, largest
from .._linalg.sparse import Layout

EXACT_CANCELLATION = 64 * sys.float_info.epsilon
# The gap must exceed this many times the error that is allowed in its terms.
_GAP_MARGIN = 1e3
# An entry of A'y below this fraction of its terms is taken to be meant as zero.
_NEAR_CANCELLATION = 1e-3
_NOISE_MARGIN = 30.0
# Polishing many weights costs several iterations, so a direction must first come this near by itself.
_PROMISING_CANCELLATION = 1e-5
_POLISHING_ROUNDS = 8
# A larger one is needed where the factors are too inexact.
_POLISHING_DAMPINGS = (1e-18, 1e-14, 1e-10)
# A row whose weight polishing cuts to this fraction is no part of the conflict.
_DROPPED_WEIGHT_FRACTION = 1e-4
_PRUNING_ROUNDS = 8
_EQUILIBRATION_SWEEPS = 12
# The duals sum to 1.
_NEGLIGIBLE_DUAL = 1e-15
# A gap in equilibrated units must exceed this to be seen.
_LP_TOLERANCE = 1e-9


class Inequalities(NamedTuple):
    entries: Entries
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    cancellation: float = EXACT_CANCELLATION
    """The relative error of the entries."""

    def product(self, x: Vector) -> Vector:
        rows, columns, values = self.entries
        return np.bincount(rows, values * x[columns], len(x))

    def terms(self, x: Vector) -> Vector:
        rows, columns, values = self.entries
        return np.bincount(rows, np.abs(values * x[columns]), len(x))

    def excess(self, x: Vector) -> Vector:
        """By how much x violates each row."""
        activity = self.product(x)
        return np.asarray(np.maximum(np.maximum(self.row_lower - activity, activity - self.row_upper), 0.0))

    def has_sides(self) -> Vector:
        return np.asarray((self.row_lower > -np.inf) | (self.row_upper < np.inf))

    def on_rows(self, keep: Vector) -> Inequalities:
        """The rows of a mask. The others remain, but empty and without sides."""
        kept = keep[self.entries.rows]
        return self._replace(
            entries=Entries(*(part[kept] for part in self.entries)),
            row_lower=np.where(keep, self.row_lower, -np.inf),
            row_upper=np.where(keep, self.row_upper, np.inf),
        )

    def without_sides(self, lower_sides: Vector, upper_sides: Vector) -> Inequalities:
        row_lower, row_upper = self.row_lower.copy(), self.row_upper.copy()
        row_lower[lower_sides], row_upper[upper_sides] = -np.inf, np.inf
        system = self._replace(row_lower=row_lower, row_upper=row_upper)
        return system.on_rows(system.has_sides())

    def demands(self, y: Vector) -> Vector:
        """Each weight times the side that it uses."""
        return np.asarray(y * np.where(y > 0, self.row_lower, np.where(y < 0, self.row_upper, 0.0)))

    def allowed(self, y: Vector) -> Vector:
        """The weights, but zero where the row lacks the side that they would use."""
        return np.where(np.isfinite(np.where(y > 0, self.row_lower, self.row_upper)), y, 0.0)

    def extreme_terms(self) -> tuple[Vector, Vector]:
        """The least and the greatest value of each entry's term within the bounds."""
        _, columns, values = self.entries
        ends = values * self.lower[columns], values * self.upper[columns]
        return np.minimum(*ends), np.maximum(*ends)


class _Combination(NamedTuple):
    """The weighted sum of rows, by variable."""

    slope: Vector
    terms: Vector
    """The sum of the magnitudes that make up the slope."""
    bound: Vector
    """Where the sum is greatest; zero for a slope that cancels."""


def _combined(system: Inequalities, y: Vector) -> _Combination:
    rows, columns, values = system.entries
    weighted = y[rows] * values
    slope, terms = np.bincount(columns, weighted, len(y)), np.bincount(columns, np.abs(weighted), len(y))
    cancels = np.abs(slope) <= system.cancellation * terms
    return _Combination(slope, terms, np.where(cancels, 0.0, np.where(slope > 0, system.upper, system.lower)))


def checked(system: Inequalities, y: Vector, proved: bool) -> Certificate | None:
    """The certificate with these weights, if they are one."""
    y = system.allowed(y)
    if not 0 < (size := largest(y)) < np.inf:
        return None
    y = y / size
    slope, terms, bound = _combined(system, y)
    demands = system.demands(y)
    gap = float(demands.sum() - (slope * bound).sum())
    magnitude = np.abs(demands).sum() + (terms * np.abs(bound)).sum()
    if not gap > min(_GAP_MARGIN * system.cancellation, 1e-4) * magnitude or not np.isfinite(terms).all():
        return None
    rows = y.nonzero()[0]
    rows = rows[np.argsort(-(demands - y * system.product(bound))[rows], kind="stable")]
    limiting = (np.abs(slope) > system.cancellation * terms).nonzero()[0]
    limiting = limiting[np.argsort(-np.abs(slope * bound)[limiting], kind="stable")]
    return Certificate(
        rows, y[rows], limiting[slope[limiting] < 0], limiting[slope[limiting] > 0], gap, proved
    )


def impossible_row(system: Inequalities) -> Vector | None:
    """The weights of the row that misses its side by the largest fraction of its terms, if any does."""
    rows, n = system.entries.rows, len(system.lower)
    least, greatest = system.extreme_terms()
    best, y = 0.0, None
    for sign, side, reach in ((1.0, system.row_lower, greatest), (-1.0, system.row_upper, least)):
        missed = sign * (side - np.bincount(rows, reach, n))
        fractions = np.where(missed > 0, missed / (np.abs(side) + np.bincount(rows, np.abs(reach), n)), 0.0)
        if (worst := fractions.max()) > best:
            # Among equals, the largest miss is the most likely to exceed the tolerance.
            best, y = (
                worst,
                sign * np.eye(1, n, int(np.where(fractions > 0.5 * worst, missed, 0).argmax()))[0],
            )
    return y


def parallel_rows(system: Inequalities) -> Vector | None:
    """The weights of two rows that are multiples of each other and leave no value in common, if any do."""
    (rows, columns, values), n = system.entries, len(system.lower)
    # Rows that are multiples of each other have the same ratio of their values at two random points.
    first, second = (
        np.bincount(rows, values * x[columns], n) for x in np.random.default_rng(0).random((2, n))
    )
    which = ((first != 0) & system.has_sides()).nonzero()[0]
    which = which[np.argsort((second / first)[which], kind="stable")]
    ratios, factors = (second / first)[which], 1 / first[which]
    is_new = np.diff(ratios, prepend=-np.inf) > _GAP_MARGIN * system.cancellation * np.abs(ratios)
    if not len(which):
        return None
    ends = factors * system.row_lower[which], factors * system.row_upper[which]
    floors, ceilings, starts = np.minimum(*ends), np.maximum(*ends), is_new.nonzero()[0]
    floor, ceiling = np.maximum.reduceat(floors, starts), np.minimum.reduceat(ceilings, starts)
    overlaps = np.where(floor > ceiling, (floor - ceiling) / (np.abs(floor) + np.abs(ceiling)), 0.0)
    if not overlaps.any():
        return None
    members, y = (is_new.cumsum() - 1 == overlaps.argmax()).nonzero()[0], np.zeros(n)
    high, low = members[floors[members].argmax()], members[ceilings[members].argmin()]
    y[which[high]], y[which[low]] = factors[high], -factors[low]
    return y


def pruned(system: Inequalities) -> Inequalities:
    """Without the sides that a variable can satisfy by going to infinity, unopposed by any other side."""
    n = len(system.lower)
    for _ in range(_PRUNING_ROUNDS):
        rows, columns, values = system.entries
        has_lower, has_upper = np.isfinite(system.row_lower)[rows], np.isfinite(system.row_upper)[rows]
        resists_rising = np.bincount(columns, np.where(values > 0, has_upper, has_lower), n)
        resists_falling = np.bincount(columns, np.where(values > 0, has_lower, has_upper), n)
        # A row's own other side is no opposition, since a certificate uses only one.
        rises = np.isinf(system.upper)[columns] & (resists_rising[columns] == (has_lower & has_upper))
        falls = np.isinf(system.lower)[columns] & (resists_falling[columns] == (has_lower & has_upper))
        lower_met = rows[has_lower & np.where(values > 0, rises, falls)]
        upper_met = rows[has_upper & np.where(values > 0, falls, rises)]
        if not len(lower_met) + len(upper_met):
            break
        system = system.without_sides(lower_met, upper_met)
    return system


def is_nearly_certificate(system: Inequalities, y: Vector) -> bool:
    """Whether the weights would be one, but for slopes that are small beside their terms."""
    slope, terms, bound = _combined(system, y)
    demands = system.demands(y)
    is_free = np.isinf(bound)
    nearest = np.clip(0.0, system.lower, system.upper)
    return bool(
        np.abs(slope[is_free]).sum() <= _PROMISING_CANCELLATION * terms.sum()
        and demands.sum() > (slope * np.where(is_free, nearest, bound)).sum()
    )


def polished(system: Inequalities, y: Vector, proved: bool) -> Certificate | None:
    """A certificate near rough weights: the least relative change that cancels what must be cancelled."""
    y = system.allowed(y)
    system, must_cancel = system.on_rows(y != 0), np.zeros(len(y), dtype=bool)
    rows, columns, values = system.entries
    is_unbounded = np.isinf(system.lower) | np.isinf(system.upper)
    for _ in range(_POLISHING_ROUNDS):
        if (certificate := checked(system, y, proved)) is not None:
            return certificate
        slope, terms, bound = _combined(system, y)
        if np.isfinite(bound).all() or not np.isfinite(terms).all():
            return None
        # Slopes of a harmless sign that are as small as the harmful ones were meant to be zero too.
        fractions = np.abs(slope) / terms
        noise = min(_NOISE_MARGIN * float(np.median(fractions[np.isinf(bound)])), _NEAR_CANCELLATION)
        must_cancel |= np.isinf(bound) | (is_unbounded & (fractions < noise))
        used = must_cancel[columns] & (y[rows] != 0)
        variables, equation = np.unique(columns[used], return_inverse=True)
        weights, unknown = np.unique(rows[used], return_inverse=True)
        order = max(len(variables), len(weights))
        matrix = Layout(order, equation, unknown).matrix((y[rows] * values / terms[columns])[used])
        rhs = np.pad(-(slope / terms)[variables], (0, order - len(variables)))
        changes = (matrix.least_squares(rhs, damping) for damping in _POLISHING_DAMPINGS)
        if (change := next((found for found in changes if found is not None), None)) is None:
            return None
        factors = 1 + change[: len(weights)]
        y[weights] *= np.where(np.abs(factors) > _DROPPED_WEIGHT_FRACTION, factors, 0.0)
        y = system.allowed(y)
    return checked(system, y, proved)


def minimax_weights(system: Inequalities, max_pivots: int, seconds: float) -> Vector | None:
    """The dual solution of  min t  with every row violated by at most t, in equilibrated units.

    It is zero if the rows can all hold, and None if a limit is reached first.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, hstack, vstack

    n = len(system.lower)
    rows, columns, values = system.entries
    row_scales, column_scales = _equilibrated(system)
    variables, places = np.unique(columns, return_inverse=True)
    scaled_values = row_scales[rows] * values * column_scales[columns]
    matrix = csr_array((scaled_values, (rows, places)), shape=(n, len(variables)))
    above, below = np.isfinite(system.row_lower).nonzero()[0], np.isfinite(system.row_upper).nonzero()[0]
    sides = np.concatenate([-(row_scales * system.row_lower)[above], (row_scales * system.row_upper)[below]])
    bounds = (np.column_stack([system.lower, system.upper]) / column_scales[:, None])[variables]
    result = linprog(
        np.eye(1, len(variables) + 1, len(variables))[0],
        hstack([vstack([-matrix[above], matrix[below]]), csr_array(-np.ones((len(sides), 1)))]),
        sides,
        bounds=np.vstack([bounds, [0, np.inf]]),
        method="highs-ds",
        options={
            "maxiter": max_pivots,
            "time_limit": min(seconds, 1e9),
            "primal_feasibility_tolerance": _LP_TOLERANCE,
            "dual_feasibility_tolerance": max(_LP_TOLERANCE, system.cancellation),
        },
    )
    if result.status != 0:
        return None
    duals = -result.ineqlin.marginals * (result.fun > 0)
    duals[duals < _NEGLIGIBLE_DUAL] = 0.0
    y = np.bincount(above, duals[: len(above)], n) - np.bincount(below, duals[len(above) :], n)
    return np.asarray(y * row_scales)


def _equilibrated(system: Inequalities) -> tuple[Vector, Vector]:
    """Scales for rows and variables that bring the entries near 1, and the median side too."""
    n, (rows, columns, values) = len(system.lower), system.entries
    logs, by_row, by_column = np.log2(np.abs(values)), np.zeros(n), np.zeros(n)
    row_lengths, column_lengths = (np.maximum(np.bincount(line, minlength=n), 1) for line in (rows, columns))
    for _ in range(_EQUILIBRATION_SWEEPS):
        by_row = -np.bincount(rows, logs + by_column[columns], n) / row_lengths
        by_column = -np.bincount(columns, logs + by_row[rows], n) / column_lengths
    sides = np.concatenate([system.row_lower, system.row_upper]) * np.tile(np.exp2(by_row), 2)
    sizes = np.abs(sides[np.isfinite(sides) & (sides != 0)])
    shift = np.log2(np.median(sizes)) if len(sizes) else 0.0
    return np.exp2(np.round(by_row - shift)), np.exp2(np.round(by_column + shift))
