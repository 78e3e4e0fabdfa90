"""Symbolic analysis: what follows from a pattern alone, and so outlives its values and the solve.

What a solve learns from the values is kept apart, as its `Experience`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from .context import current_context
from .matrix import Vector
from .pattern import Pattern, PermutedRows, inverse_permutation
from .symbolic import (
    Size,
    Tree,
    column_order,
    column_tree,
    elimination_tree,
    graph,
    symmetric_closure,
    symmetric_order,
)

# LAPACK's banded solver beats SuperLU up to this many diagonals beside the main one.
NARROW_BAND = 64
# Below this order, the fixed costs of SciPy's sparse arrays outweigh the work.
MIN_SCIPY_ORDER = 1000
# Up to this order even full factors are quick, so their size is not forecast.
SMALL_ORDER = 1500
# Scaling leaves a few roundings between an entry and its transpose.
_SYMMETRY_RTOL = 1e-13


class Band:
    """A pattern's band under an order (None for its own), in LAPACK's storage."""

    def __init__(self, pattern: Pattern, order: Vector | None) -> None:
        self.order = order
        self.inverse = None if order is None else inverse_permutation(order)
        rows, self._columns = pattern.rows, pattern.indices
        if self.inverse is not None:
            rows, self._columns = self.inverse.take(rows), self.inverse.take(self._columns)
        self._offsets = rows - self._columns
        self.below, self.above = int(self._offsets.max()), -int(self._offsets.min())
        self.width = self.below + self.above
        self.height = self.width + self.below + 1
        self.size = Size(pattern.n * (self.width + 1), 2.0 * pattern.n * self.below * self.above)
        """Of factors without row exchanges."""

    @cached_property
    def positions(self) -> Vector:
        return np.asarray(self._columns.astype(np.intp) * self.height + (self._offsets + self.width))


class SymbolicAnalysis:
    """What has been learnt about factoring matrices of one pattern."""

    def __init__(self, pattern: Pattern) -> None:
        # A copy without the analysis, since a reference cycle would keep large arrays alive.
        self.pattern = pattern.bare()
        self._whole = None if pattern.parent is None else (analysis_of(pattern.parent[0]), pattern.parent[1])
        self.is_small = pattern.n <= SMALL_ORDER
        self.factored_entries = 0
        """The size of the last sparse factors, for a small pattern."""
        self._symmetric_values: Vector | None = None

    @property
    def root(self) -> SymbolicAnalysis:
        """That of the pattern from which this one was cut, in any number of steps."""
        return self if self._whole is None else self._whole[0].root

    @cached_property
    def dense_lines(self) -> Vector:
        """A mask of the indices whose row or column is so long that it must be eliminated last."""
        pattern = self.pattern
        lengths = np.maximum(np.diff(pattern.indptr), np.bincount(pattern.indices, minlength=pattern.n))
        return np.asarray(lengths > max(4 * math.sqrt(pattern.n), 5 * len(pattern.indices) / pattern.n))

    @cached_property
    def has_dense_lines(self) -> bool:
        return bool(self.dense_lines.any())

    @cached_property
    def _core(self) -> Pattern:
        return self.pattern.restricted(~self.dense_lines)[0] if self.has_dense_lines else self.pattern

    @cached_property
    def _level_order(self) -> Vector:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        # A small pattern is searched along its rows alone, which at worst misses a band.
        return np.asarray(reverse_cuthill_mckee(graph(self._core), self._core.n < MIN_SCIPY_ORDER))

    @cached_property
    def band(self) -> Band | None:
        """A narrow band that holds the pattern, if its own order or reverse Cuthill-McKee gives one."""
        pattern = self.pattern
        if self._whole is not None:
            whole, keep = self._whole
            if whole.band is not None:
                order = whole.band.order
                return Band(pattern, None if order is None else _restricted_order(order, keep))
            if pattern.n < MIN_SCIPY_ORDER:
                return None
        bands = [Band(pattern, None)]
        if bands[0].width > NARROW_BAND // 2 and self._core is pattern:
            bands.append(Band(pattern, self._level_order))
            if pattern.n >= MIN_SCIPY_ORDER and bands[1].width <= 2 * NARROW_BAND:
                from scipy.sparse.csgraph import breadth_first_order

                # A search from the middle of a chain widens the band, so search again from its end.
                order = breadth_first_order(graph(pattern), self._level_order[0], return_predecessors=False)
                if len(order) == pattern.n:
                    bands.append(Band(pattern, order))
        band = min(bands, key=lambda candidate: candidate.width)
        return band if band.width <= NARROW_BAND else None

    @cached_property
    def envelope(self) -> Size:
        """What the factors of a symmetric pattern cannot exceed in the order of reverse Cuthill-McKee."""
        pattern, inverse = self.pattern, inverse_permutation(self._dense_lines_last(self._level_order))
        firsts = np.minimum.reduceat(inverse.take(pattern.indices), pattern.indptr[:-1])
        rows_begun = np.bincount(firsts, minlength=pattern.n).cumsum()
        return Size.of_columns(rows_begun - np.arange(1, pattern.n + 1))

    @cached_property
    def jitter(self) -> Vector:
        """Irregular numbers between 1 and 2, one for each diagonal entry."""
        return np.asarray(1 + np.sqrt(np.arange(2.0, self.pattern.n + 2) * math.pi) % 1)

    def _dense_lines_last(self, core_order: Vector) -> Vector:
        return np.concatenate(
            [(~self.dense_lines).nonzero()[0].take(core_order), self.dense_lines.nonzero()[0]]
        )

    @cached_property
    def order(self) -> Vector:
        """A fill-reducing order for static pivoting."""
        if self._whole is not None:
            # A part fills no more than the whole in the same order, but a small one is quick to order anew.
            whole, keep = self._whole
            if len(keep) < MIN_SCIPY_ORDER or self.pattern.n > 0.8 * len(keep):
                return _restricted_order(whole.order, keep)
        return self._dense_lines_last(symmetric_order(self._core))

    @cached_property
    def tree(self) -> Tree:
        return elimination_tree(self.order, self.pattern.rows, self.pattern.indices)

    @property
    def entries(self) -> int:
        """The size of the factors, or 0 if it is not known yet."""
        return self.tree.size.entries if "tree" in self.__dict__ else self.factored_entries

    @cached_property
    def _transposes(self) -> Vector:
        """The position of each entry's transposed entry, or -1."""
        n, pattern = self.pattern.n, self.pattern
        numbered = csr_array((np.arange(len(pattern.indices)), pattern.indices, pattern.indptr), shape=(n, n))
        transposed = numbered.tocsc()
        by_column: Vector = transposed.data
        if np.array_equal(transposed.indices, pattern.indices) and np.array_equal(
            transposed.indptr, pattern.indptr
        ):
            return by_column
        keys = pattern.rows.astype(np.int64) * n + pattern.indices
        wanted = (pattern.indices.astype(np.int64) * n + pattern.rows).take(by_column)
        found = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
        return np.where(keys.take(found) == wanted, found, -1).take(inverse_permutation(by_column))

    @cached_property
    def is_mostly_symmetric(self) -> bool:
        return bool(2 * np.count_nonzero(self._transposes < 0) <= len(self._transposes) - self.pattern.n)

    @cached_property
    def _pairs(self) -> tuple[Vector, Vector, Vector]:
        """The positions of entries above the diagonal, of their transposes, and of entries that have none."""
        transposes = self._transposes
        firsts = (transposes > np.arange(len(transposes))).nonzero()[0]
        return firsts, transposes.take(firsts), (transposes < 0).nonzero()[0]

    def is_symmetric(self, values: Vector) -> bool:
        # In a linear problem only the diagonal changes, which is quicker to see.
        if self._symmetric_values is not None:
            changed = values != self._symmetric_values
            changed[self.pattern.diagonal] = False
            if not changed.any():
                return True
        firsts, transposes, unpaired = (values.take(positions) for positions in self._pairs)
        if unpaired.any() or not (np.abs(firsts - transposes) <= _SYMMETRY_RTOL * np.abs(firsts)).all():
            return False
        self._symmetric_values = values.copy()
        return True

    @cached_property
    def pivoting_order(self) -> Vector:
        """A fill-reducing order of the columns, for partial pivoting."""
        return self._dense_lines_last(column_order(self._core))

    @cached_property
    def pivoting_size(self) -> Size:
        """What the factors in that order cannot exceed, whichever rows are exchanged."""
        return column_tree(self.pivoting_order, self.pattern.indptr, self.pattern.indices).size

    @cached_property
    def estimated_entries(self) -> int:
        """The lesser of the envelope and what nested dissection gives on a mesh with fronts as wide."""
        n = self.pattern.n
        if self.band is not None:
            return n * self.band.height
        core, order = symmetric_closure(self._core), self._level_order
        # An index with at most two neighbours is eliminated without net fill, and widens no front.
        counted = np.diff(core.indptr) > 3
        inverse = counted.take(order).cumsum(dtype=order.dtype).take(inverse_permutation(order))
        reach = inverse - np.minimum.reduceat(inverse.take(core.indices), core.indptr[:-1])
        fronts = reach[counted].astype(float)
        inner = min(2 * fronts.sum(), 70 * (fronts @ fronts) / max(len(fronts), 1)) + 3 * len(core.indices)
        return int(inner) + 2 * n * (n - core.n)


def analysis_of(pattern: Pattern) -> SymbolicAnalysis:
    if "factors" not in pattern.analysis:
        pattern.analysis["factors"] = SymbolicAnalysis(pattern)
    analysis: SymbolicAnalysis = pattern.analysis["factors"]
    return analysis


@dataclass
class Experience:
    """What one solve has learnt about factoring a pattern. The next solve begins without it."""

    unsuited: set[type] = field(default_factory=set)
    """Back ends that have failed on it."""
    static_failures: int = 0
    """How often static pivoting was not enough, counted on the root pattern."""
    rslab_comparisons: int = 0
    matched: PermutedRows | None = None
    """The last order of the rows that put large entries on the diagonal."""


def experience_with(analysis: SymbolicAnalysis) -> Experience:
    context = current_context()
    if context.experience is None:
        context.experience = WeakKeyDictionary()
    experience: Experience = context.experience.setdefault(analysis, Experience())
    return experience


def _restricted_order(order: Vector, keep: Vector) -> Vector:
    return np.asarray((keep.cumsum() - 1).take(order[keep.take(order)]))
