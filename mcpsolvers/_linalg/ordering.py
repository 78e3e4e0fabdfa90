"""Orders of elimination: each is found once for a pattern, and handed down to its principal parts."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import spilu

from .matrix import Vector
from .pattern import Pattern

# LAPACK's banded solver beats SuperLU up to this many diagonals beside the main one.
NARROW_BAND = 64
# Below this order, the fixed costs of SciPy's sparse arrays outweigh the work.
_SMALL = 1000
MINIMUM_DEGREE, COLUMN_DEGREE = "MMD_AT_PLUS_A", "COLAMD"


def inverse_of(order: Vector) -> Vector:
    """The place of each index in a permutation."""
    place = np.empty_like(order)
    place[order] = np.arange(len(order), dtype=order.dtype)
    return place


class Band:
    """A pattern's band under an order (None for its own), in LAPACK's storage."""

    def __init__(self, pattern: Pattern, order: Vector | None) -> None:
        self.order = order
        self.place = None if order is None else inverse_of(order)
        rows, self._columns = pattern.rows, pattern.indices
        if self.place is not None:
            rows, self._columns = self.place.take(rows), self.place.take(self._columns)
        self._offsets = rows - self._columns
        self.below, self.above = int(self._offsets.max()), -int(self._offsets.min())
        self.width = self.below + self.above
        self.height = self.width + self.below + 1

    @cached_property
    def positions(self) -> Vector:
        return np.asarray(self._columns.astype(np.intp) * self.height + (self._offsets + self.width))


class Permuted:
    """A pattern in CSC form with its rows and columns in a given order."""

    def __init__(self, pattern: Pattern, order: Vector) -> None:
        self.order, self.place = order, inverse_of(order)
        n = pattern.n
        rows, columns = self.place.take(pattern.rows), self.place.take(pattern.indices)
        if n < _SMALL:
            self.entries = (columns * n + rows).argsort()
        else:
            numbered = csr_array((np.arange(len(columns)), columns, pattern.indptr), shape=(n, n))
            self.entries = numbered[order].tocsc().data
        self.indices = rows.take(self.entries).astype(np.intc)
        self.indptr = np.append(0, np.bincount(columns).cumsum()).astype(np.intc)
        self.diagonal = inverse_of(self.entries).take(pattern.diagonal.take(order))
        self.jitter = 1 + np.sqrt(np.arange(2.0, n + 2) * math.pi) % 1
        """Irregular numbers between 1 and 2, one for each diagonal entry."""


class Analysis:
    """What has been learnt about factoring matrices of one pattern."""

    def __init__(self, pattern: Pattern) -> None:
        # A copy without the analysis, since a reference cycle would keep large arrays alive.
        self._pattern = pattern.bare()
        self._whole = None if pattern.parent is None else (analysis_of(pattern.parent[0]), pattern.parent[1])
        self._orders: dict[str, Vector] = {}
        self._permuted: dict[str, Permuted] = {}
        self.entries: int | None = None
        """The size of the last sparse factors."""
        self.static_failures: list[int] = [] if self._whole is None else self._whole[0].static_failures
        """The order of each matrix, here or among the relatives, that could not do without pivoting."""

    @cached_property
    def crowded(self) -> Vector:
        """A mask of the indices whose row or column is so long that it must be eliminated last."""
        pattern = self._pattern
        lengths = np.maximum(np.diff(pattern.indptr), np.bincount(pattern.indices, minlength=pattern.n))
        return np.asarray(lengths > max(4 * math.sqrt(pattern.n), 5 * len(pattern.indices) / pattern.n))

    @cached_property
    def has_crowded(self) -> bool:
        return bool(self.crowded.any())

    @cached_property
    def _core(self) -> Pattern:
        return self._pattern.restricted(~self.crowded)[0] if self.has_crowded else self._pattern

    @cached_property
    def _level_order(self) -> Vector:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        # A small pattern is searched along its rows alone, which at worst misses a band.
        return np.asarray(reverse_cuthill_mckee(_graph(self._core), self._core.n < _SMALL))

    @cached_property
    def band(self) -> Band | None:
        """A narrow band that holds the pattern, if its own order or reverse Cuthill-McKee gives one."""
        pattern = self._pattern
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
                order = breadth_first_order(_graph(pattern), self._level_order[0], return_predecessors=False)
                if len(order) == pattern.n:
                    bands.append(Band(pattern, order))
        band = min(bands, key=lambda candidate: candidate.width)
        return band if band.width <= NARROW_BAND else None

    def order(self, kind: str) -> Vector:
        """A fill-reducing order of SuperLU's, with the crowded indices last."""
        if kind not in self._orders:
            self._orders[kind] = self._find_order(kind)
        return self._orders[kind]

    def _find_order(self, kind: str) -> Vector:
        if self._whole is not None:
            # A part fills no more than the whole in the same order, but a small one is quick to order anew.
            whole, keep = self._whole
            if len(keep) < _SMALL or self._pattern.n > 0.8 * len(keep):
                return _restricted_order(whole.order(kind), keep)
        graph = _graph(self._core, csc_array) if kind == MINIMUM_DEGREE else _graph(self._core).tocsc()
        # SciPy gives its orderings only with a factorization, and one that drops everything is the cheapest.
        options = {"permc_spec": kind, "diag_pivot_thresh": 0.0, "panel_size": 1, "relax": 1}
        order = inverse_of(spilu(graph, drop_tol=0.5, fill_factor=1, **options).perm_c)
        return np.concatenate([(~self.crowded).nonzero()[0].take(order), self.crowded.nonzero()[0]])

    def permuted(self, kind: str) -> Permuted:
        if kind not in self._permuted:
            self._permuted[kind] = Permuted(self._pattern, self.order(kind))
        return self._permuted[kind]

    @cached_property
    def estimated_entries(self) -> int:
        """The lesser of the envelope and what nested dissection gives on a mesh with fronts as wide."""
        n, core = self._pattern.n, self._core
        if self.band is not None:
            return n * self.band.height
        order = self._level_order
        # An index with at most two neighbours is eliminated without net fill, and widens no front.
        counted = np.maximum(np.diff(core.indptr), np.bincount(core.indices)) > 3
        place = counted.take(order).cumsum(dtype=order.dtype).take(inverse_of(order))
        reach = place - np.minimum.reduceat(place.take(core.indices), core.indptr[:-1])
        np.maximum.at(reach, core.indices, place.take(core.indices) - place.take(core.rows))
        fronts = reach[counted].astype(float)
        inner = min(2 * fronts.sum(), 70 * (fronts @ fronts) / max(len(fronts), 1)) + 3 * len(core.indices)
        return int(inner) + 2 * n * (n - core.n)


def analysis_of(pattern: Pattern) -> Analysis:
    if "factors" not in pattern.analysis:
        pattern.analysis["factors"] = Analysis(pattern)
    analysis: Analysis = pattern.analysis["factors"]
    return analysis


def _restricted_order(order: Vector, keep: Vector) -> Vector:
    return np.asarray((keep.cumsum() - 1).take(order[keep.take(order)]))


def _graph(pattern: Pattern, form: Any = csr_array) -> Any:
    """A matrix of this pattern that is nearly the identity. In CSC form it is transposed."""
    values = np.full(len(pattern.indices), 1e-12)
    values[pattern.diagonal] = 1.0
    return form((values, pattern.indices, pattern.indptr), shape=(pattern.n, pattern.n))
