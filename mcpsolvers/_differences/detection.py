"""Differences of a large F whose sparsity nobody has stated.

The pattern is sought once, at a random point near the first x. It can lack a coupling that is hidden there,
behind a maximum or a zero factor. So each Jacobian is checked along a random direction, and rows that fail
are searched again at that very point. A dense Jacobian is differenced by columns if it can be held, and is
otherwise known by its products.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrix import Vector
from .colouring import ColumnColouring, marked
from .dense_rows import rows_by_pattern
from .directional import Box, Function, typical_sizes
from .group_testing import LEAKY_PRECISION, Dependence, Mixtures, dependence
from .quotients import Differences

# A solve keeps a few copies of the Jacobian, and one of this size takes 1.2 GB.
_MAX_DENSE_ENTRIES = 12_500**2
# With fewer variables, to difference dense rows in full costs less than the iterations that estimates add.
_MIN_ORDER_TO_ESTIMATE = 1000
# About what the solver's own work in an iteration is worth.
_CALLS_FOR_AN_ITERATION = 100
# How far the search goes from x, in proportion to the variables: the first reach at which F is defined.
_SEARCH_RADII = (0.1, 1e-3, 1e-5)


class Sparsity(NamedTuple):
    """It never changes, so that solves can share it."""

    groups: ColumnColouring | None
    """None if the Jacobian is dense."""
    repairs: int = 0
    """How often entries that were hidden had to be added."""
    leaks: bool = False
    """Whether rounding spreads beyond the pattern, as through an FFT."""

    def description(self) -> str:
        groups = self.groups
        if groups is None:
            return "The Jacobian was found to be dense; jac would spare its differences."
        facts = [f"{groups.array.nnz} entries", f"differenced in {len(groups.members)} groups of columns"]
        if len(groups.dense_rows):
            facts.append(f"dense rows: {len(groups.dense_rows)}")
        if self.repairs:
            facts.append(f"repairs of the pattern: {self.repairs}")
        return f"The Jacobian was found to be sparse: {', '.join(facts)}."


@dataclass
class SparsityNote:
    """Where a search leaves its finding, and where a later one looks first."""

    found: Sparsity | None = None


class DetectingDifferences(Differences):
    """`note` holds the pattern: it may bring one from a like problem, and it keeps what is found here.

    Unless they are `exact`, dense rows may be estimates that only serve Newton's method.
    """

    def __init__(self, fun: Function, scheme: str, box: Box, note: SparsityNote, *, exact: bool) -> None:
        super().__init__(fun, scheme, *box, None)
        self._note, self._exact = note, exact
        self._random = np.random.default_rng(0)
        self._jacobians = 0
        # A row with a kink fails the check though nothing is missing, and then is let off for a while.
        self._excused_until: Vector | int = 0
        if note.found is not None:
            self._adopt(note.found)

    def is_dense(self, x: Vector, f: Vector) -> bool:
        """Whether the Jacobian has no pattern of use. The first call searches for one."""
        if self._note.found is None:
            mixtures = self._mixtures_near(x, f, typical_sizes(x))
            if leaks := mixtures.leaks():
                mixtures.pass_over_leaks()
            found = dependence(mixtures, np.ones(len(f), dtype=bool))
            groups = None if found is None else _with_secants(found, mixtures)
            self._adopt(Sparsity(groups, leaks=leaks))
        return self._groups is None

    def __call__(self, x: Vector, f: Vector) -> Any:
        """The Jacobian: a CSR array, an ndarray if it is dense, or an operator if that is too large."""
        self._jacobians += 1
        if not self.is_dense(x, f):
            array = super().__call__(x, f)
            suspects = self._mismatched_rows(array, x, f) & (self._jacobians > self._excused_until)
            if not (suspects.any() and self._repair(suspects, x, f)):
                return self._steadied(array, x, f)
        if self._groups is None and len(x) * len(f) > _MAX_DENSE_ENTRIES:
            return self._slopes(x, f).as_operator()
        try:
            return super().__call__(x, f)
        except MemoryError:
            return self._slopes(x, f).as_operator()

    def _adopt(self, found: Sparsity) -> None:
        self._note.found = found
        if found.leaks:
            self.allow_for(LEAKY_PRECISION)
        n, groups, patience = len(self._box[0]), found.groups, 0
        if groups is not None and not self._exact and n >= _MIN_ORDER_TO_ESTIMATE:
            # By then the solve has cost about as much as differencing the dense rows in full.
            patience = n // (_CALLS_FOR_AN_ITERATION + len(groups.members) + len(groups.dense_rows))
        self._use(groups, patience)

    def _steps(self, x: Vector, relative: float) -> Vector:
        # A complex step could move a fixed variable, whose entries no search has seen.
        return np.where(self._box[0] < self._box[1], super()._steps(x, relative), 0.0)

    def _mixtures_near(self, x: Vector, f: Vector, sizes: Vector) -> Mixtures:
        """Between two random points, since at a start such as zero many derivatives vanish by chance."""
        for reach in _SEARCH_RADII:
            for side in (1, -1):
                steps = self._moves(x, reach * sizes, side)
                base = x + steps * self._random.uniform(0.1, 0.4, len(x))
                moves = steps * self._random.uniform(0.25, 0.5, len(x))
                if (value := self._fun(base)) is not None and self._fun(base + moves) is not None:
                    return Mixtures(self._fun, base, value, (base + moves) - base)
        return self._mixtures_at(x, f)

    def _mixtures_at(self, x: Vector, f: Vector) -> Mixtures:
        steps = self._moves(x, max(1e-4, 10 * self.relative_step) * typical_sizes(x), 1)
        return Mixtures(self._fun, x, f, steps * self._random.uniform(0.5, 0.9, len(x)))

    def _moves(self, x: Vector, size: Vector, side: int) -> Vector:
        """A move of each variable to this side, unless there is more room on the other."""
        above, below = self._box[1] - x, x - self._box[0]
        ahead, behind = (above, below) if side > 0 else (below, above)
        onward = (ahead >= size) | (ahead >= behind)
        return np.asarray(side * np.where(onward, np.minimum(size, ahead), -np.minimum(size, behind)))

    def _mismatched_rows(self, array: Any, x: Vector, f: Vector) -> Vector:
        """The rows whose change along a random direction is not what their entries predict."""
        assert self._groups is not None
        steps, sizes = self._steps(x, self.relative_step), abs(array)
        move = steps * self._random.uniform(0.25, 1, len(x))
        # Truncation is of the order of the step or of its square, times a curvature that is not known.
        truncation = self.relative_step if self._scheme == "2-point" else max(self.relative_step**2, 1e-12)
        allowed = min(500 * truncation, 1e-2) * (sizes @ np.abs(steps))
        allowed += 20 * self._rounding * (sizes @ np.abs(x) + np.abs(f))
        mismatched: Vector = np.abs(array @ move - self._change(x, f, slice(None), move)) > allowed
        dense_rows = self._groups.dense_rows
        for alike in rows_by_pattern(array[dense_rows, :]) if len(dense_rows) else ():
            # Their values may be estimates, so only their extent is checked.
            rows, outside = dense_rows[alike], move.copy()
            outside[array.indices[array.indptr[rows[0]] : array.indptr[rows[0] + 1]]] = 0.0
            mismatched[rows] = outside.any() and abs(self._change(x, f, slice(None), outside)[rows]) > 0
        return mismatched

    def _repair(self, suspects: Vector, x: Vector, f: Vector) -> bool:
        """Add what these rows depend on at x, and say whether that changes the pattern."""
        groups, known = self._groups, self._note.found
        assert groups is not None and known is not None
        found = self._search_again(self._mixtures_at(x, f), suspects)
        if found is None:
            self._adopt(Sparsity(None))
            return True
        old = marked(groups.rows, groups.array.indices, groups.array.shape)
        new = found.pattern > old
        if not self._exact:
            blameless = suspects & (np.diff(new.indptr) == 0)
            self._excused_until = np.where(blameless, 2 * self._jacobians + 2, self._excused_until)
        if not new.nnz:
            return False
        long_rows = found.long_rows.copy()
        long_rows[groups.dense_rows] = True
        repairs = known.repairs + 1
        if repairs > 1 and repairs.bit_count() == 1:
            new = new + (self._further_out(x, f, ~long_rows, repairs) > old)
        wider = ColumnColouring(groups.array + new * np.nan, spare_dense_rows=long_rows)
        self._adopt(known._replace(groups=wider, repairs=repairs))
        return True

    def _search_again(self, mixtures: Mixtures, wanted: Vector) -> Dependence | None:
        assert self._note.found is not None
        if self._note.found.leaks:
            mixtures.pass_over_leaks()
        return dependence(mixtures, wanted)

    def _further_out(self, x: Vector, f: Vector, wanted: Vector, repairs: int) -> Any:
        """Couplings that keep turning up, as when roads fill one by one, are all sought far from x."""
        sizes = 2 * repairs * (typical_sizes(x) + np.abs(x).max())
        found = self._search_again(self._mixtures_near(x, f, sizes), wanted)
        if found is None or found.long_rows.any():
            return marked(np.zeros(0, dtype=int), np.zeros(0, dtype=int), (len(f), len(x)))
        return found.pattern

    def _steadied(self, array: Any, x: Vector, f: Vector) -> Any:
        """Entries that are within rounding of their secants from the search become those secants.

        For a linear term the long secant has twice the digits, and is the same every time. A linear F then
        shows as one, and its factors can be kept.
        """
        groups = self._groups
        assert groups is not None
        steps, sizes = np.abs(self._steps(x, self.relative_step)), abs(array)
        noise = 4 * self._rounding * (sizes @ (np.abs(x) + steps) + np.abs(f))
        uncertainty = noise[groups.rows] / np.where(steps == 0, np.inf, steps)[array.indices]
        secants = groups.array.data
        steady = np.abs(array.data - secants) <= np.minimum(uncertainty, 1e-2 * sizes.data)
        np.copyto(array.data, secants, where=steady)
        return array


def _with_secants(found: Dependence, mixtures: Mixtures) -> ColumnColouring:
    """The groups of the entries that do move their rows, with secants as values; NaN where there is none."""
    pattern, (m, n) = found.pattern, mixtures.shape
    if m == n:
        # The solvers store the diagonal anyway, and it is the likeliest entry to be hidden.
        pattern = pattern + marked(np.arange(n, dtype=np.int32), np.arange(n, dtype=np.int32), (m, n))
    groups = ColumnColouring(pattern, spare_dense_rows=found.long_rows)
    secants, divisors = groups.array, np.where(mixtures.moves == 0, np.inf, mixtures.moves)
    secants.data[:] = np.nan
    for columns, entries in groups.members:
        change = mixtures.change(columns)[groups.rows[entries]]
        secants.data[entries] = change / divisors[secants.indices[entries]]
    idle = secants.data == 0
    if m == n:
        idle &= groups.rows != secants.indices
    secants.data[(secants.data == 0) & ~idle] = np.nan
    return ColumnColouring(secants, spare_dense_rows=found.long_rows) if idle.any() else groups
