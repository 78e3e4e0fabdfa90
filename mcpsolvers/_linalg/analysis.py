"""What is learnt once about a pattern: its band, its orders, and what its factors cost without the extra."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from .backends import FRONTAL, SUPERLU
from .backends.superlu import QUICK_ORDER, SuperLU
from .context import fits, note_shortage
from .matrix import Vector
from .pattern import Pattern, PermutedRows, inverse_permutation
from .symbolic import Size, column_order, graph, symmetric_order

if TYPE_CHECKING:
    from .backends.multifrontal import Multifrontal
    from .symbolic import Tree

# LAPACK's banded solver beats SuperLU up to this many diagonals beside the main one.
NARROW_BAND = 64
# Below this order, the fixed costs of SciPy's sparse arrays outweigh the work.
_SMALL = 1000
# A call of SuperLU cannot be stopped, so it gets no more work than takes it under a second.
_SUPERLU_FLOPS = 2.5e9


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
        self._frontal: Multifrontal | None = None
        self._has_factored = False
        self.matched: PermutedRows | None = None
        self.is_small = pattern.n <= QUICK_ORDER
        self.static_failures: list[int] = [] if self._whole is None else self._whole[0].static_failures
        """The order of each matrix, here or among the relatives, that could not do without pivoting."""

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
        return np.asarray(reverse_cuthill_mckee(graph(self._core), self._core.n < _SMALL))

    @cached_property
    def band(self) -> Band | None:
        """A narrow band that holds the pattern, if its own order or reverse Cuthill-McKee gives one."""
        pattern = self.pattern
        if self._whole is not None:
            whole, keep = self._whole
            if whole.band is not None:
                order = whole.band.order
                return Band(pattern, None if order is None else _restricted_order(order, keep))
            if pattern.n < _SMALL:
                return None
        bands = [Band(pattern, None)]
        if bands[0].width > NARROW_BAND // 2 and self._core is pattern:
            bands.append(Band(pattern, self._level_order))
            if pattern.n >= _SMALL and bands[1].width <= 2 * NARROW_BAND:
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
        """A fill-reducing order for pivots on the diagonal."""
        if self._whole is not None:
            # A part fills no more than the whole in the same order, but a small one is quick to order anew.
            whole, keep = self._whole
            if len(keep) < _SMALL or self.pattern.n > 0.8 * len(keep):
                return _restricted_order(whole.order, keep)
        return self._dense_lines_last(symmetric_order(self._core))

    @cached_property
    def tree(self) -> Tree:
        from .symbolic import elimination_tree

        return elimination_tree(self.order, self.pattern.rows, self.pattern.indices)

    @property
    def entries(self) -> int:
        """The size of the factors, or 0 if it is not known yet."""
        if "tree" in self.__dict__:
            return self.tree.size.entries
        return self.static.entries if "static" in self.__dict__ else 0

    @cached_property
    def _images(self) -> Vector:
        """The position of each entry's mirror image, or -1."""
        n, pattern = self.pattern.n, self.pattern
        numbered = csr_array((np.arange(len(pattern.indices)), pattern.indices, pattern.indptr), shape=(n, n))
        by_column = numbered.tocsc().data
        keys = pattern.rows.astype(np.int64) * n + pattern.indices
        wanted = (pattern.indices.astype(np.int64) * n + pattern.rows).take(by_column)
        found = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
        return np.where(keys.take(found) == wanted, found, -1).take(inverse_permutation(by_column))

    @cached_property
    def is_mostly_symmetric(self) -> bool:
        return bool(2 * np.count_nonzero(self._images < 0) <= len(self._images) - self.pattern.n)

    @cached_property
    def _pairs(self) -> tuple[Vector, Vector, Vector]:
        """The positions of entries above the diagonal, of their images, and of entries that have none."""
        images = self._images
        firsts = (images > np.arange(len(images))).nonzero()[0]
        return firsts, images.take(firsts), (images < 0).nonzero()[0]

    def is_symmetric(self, values: Vector) -> bool:
        firsts, images, unpaired = (values.take(positions) for positions in self._pairs)
        return not unpaired.any() and bool((np.abs(firsts - images) <= 1e-13 * np.abs(firsts)).all())

    def match_rows(self, values: Vector) -> None:
        from .matching import max_product_matching

        rows = max_product_matching(self.pattern, values)
        self.matched = None if rows is None else PermutedRows(self.pattern, values, rows)

    @cached_property
    def prices(self) -> tuple[float, float]:
        """Of SuperLU's factors and of our own."""
        from .backends.multifrontal import leaf_levels

        size = self.tree.size
        superlu = SUPERLU.of(size, self.pattern.n) if size.flops <= _SUPERLU_FLOPS else math.inf
        return superlu, FRONTAL.of(size, len(leaf_levels(self.tree)[1]))

    def takes_superlu(self) -> bool:
        """Whether SuperLU makes the next factors. A plan of our own must pay for itself, or be reused."""
        if self.is_small:
            return True
        if "static" in self.__dict__ and self.static.has_run_away:
            return False
        superlu, frontal = self.prices
        first, self._has_factored = not self._has_factored, True
        return superlu <= frontal * (2.0 if first else 1.0)

    @cached_property
    def static(self) -> SuperLU:
        order = self.order if self.is_small else self.tree.order
        return SuperLU(self.pattern, order, self.dense_lines if self.has_dense_lines else None)

    @cached_property
    def exchanging(self) -> SuperLU | None:
        """SuperLU in an order for row exchanges, unless they could fill too much."""
        from .symbolic import column_tree

        pattern, order = self.pattern, self._dense_lines_last(column_order(self._core))
        if (
            not self.is_small
            and column_tree(order, pattern.indptr, pattern.indices).size.flops > _SUPERLU_FLOPS
        ):
            return None
        return SuperLU(pattern, order, self.dense_lines if self.has_dense_lines else None)

    def frontal(self) -> Multifrontal | None:
        """Our own plan for heavy factors, if they fit."""
        from .backends.multifrontal import Multifrontal, frontal_bytes

        if not fits(needed := frontal_bytes(self.tree)):
            note_shortage(needed)
            return None
        self._frontal = self._frontal or Multifrontal(self.pattern, self.tree)
        return self._frontal

    @cached_property
    def estimated_entries(self) -> int:
        """The lesser of the envelope and what nested dissection gives on a mesh with fronts as wide."""
        n, core = self.pattern.n, self._core
        if self.band is not None:
            return n * self.band.height
        order = self._level_order
        # An index with at most two neighbours is eliminated without net fill, and widens no front.
        counted = np.maximum(np.diff(core.indptr), np.bincount(core.indices)) > 3
        inverse = counted.take(order).cumsum(dtype=order.dtype).take(inverse_permutation(order))
        reach = inverse - np.minimum.reduceat(inverse.take(core.indices), core.indptr[:-1])
        np.maximum.at(reach, core.indices, inverse.take(core.indices) - inverse.take(core.rows))
        fronts = reach[counted].astype(float)
        inner = min(2 * fronts.sum(), 70 * (fronts @ fronts) / max(len(fronts), 1)) + 3 * len(core.indices)
        return int(inner) + 2 * n * (n - core.n)


def analysis_of(pattern: Pattern) -> SymbolicAnalysis:
    if "factors" not in pattern.analysis:
        pattern.analysis["factors"] = SymbolicAnalysis(pattern)
    analysis: SymbolicAnalysis = pattern.analysis["factors"]
    return analysis


def _restricted_order(order: Vector, keep: Vector) -> Vector:
    return np.asarray((keep.cumsum() - 1).take(order[keep.take(order)]))
