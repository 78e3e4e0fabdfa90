"""The sparse bottom of an elimination tree, eliminated by level scheduling: all its leaves at a time.

Leaves do not touch one another, so a level is a diagonal block and takes a few array operations however many
leaves it has. Its updates are not added into the matrix. They join the matrix's own entries in a pool of
terms, and are summed when their row or column is eliminated.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..analysis import SymbolicAnalysis
from ..context import current_context
from ..matrix import Vector
from ..symbolic import Tree

# A longer column is cheaper in a dense front.
_MAX_LEAF_COLUMN_LENGTH = 12
# A smaller level is not worth its NumPy calls.
_MIN_LEVEL_SIZE = 200
# Every level adds calls to every solve.
_MAX_LEVELS = 40
# Stands in for a pivot that vanishes. Refinement shows whether that did harm.
MIN_PIVOT = 1e-30


class Terms(NamedTuple):
    """Where some terms of the pool belong in the matrix."""

    rows: Vector
    columns: Vector
    sources: Vector

    @staticmethod
    def joined(parts: list[Terms]) -> Terms:
        return Terms(*map(np.concatenate, zip(*parts, strict=True)))

    def split(self, groups: Vector, count: int) -> list[Terms]:
        sequence, stops = groups.argsort(kind="stable"), np.bincount(groups, minlength=count).cumsum()[:-1]
        pieces = [np.split(array.take(sequence), stops) for array in self]
        return [Terms(*piece) for piece in zip(*pieces, strict=True)]


class LevelFactors(NamedTuple):
    level: Level
    pivots: Vector
    lower: Vector
    upper: Vector

    def forward(self, x: Vector) -> None:
        level = self.level
        np.subtract.at(x, level.neighbours, self.lower * x[level.span].take(level.owners))

    def backward(self, x: Vector) -> None:
        level = self.level
        x[level.span] -= np.bincount(level.owners, self.upper * x.take(level.neighbours), len(self.pivots))
        x[level.span] /= self.pivots


class Level:
    """The indices of `span`, and the edges from each of these owners to its later neighbours."""

    def __init__(self, span: slice, terms: Terms, n: int, pool_size: int) -> None:
        self.span, self._sources, size = span, terms.sources, span.stop - span.start
        rows, columns = terms.rows, terms.columns
        self._slots = np.minimum(rows, columns).astype(np.int64) - span.start
        apart = rows != columns
        edges, edge_of = np.unique(
            self._slots[apart] * n + np.maximum(rows, columns)[apart], return_inverse=True
        )
        self.owners, self.neighbours = np.divmod(edges, n)
        self._slots[apart] = size + edge_of + len(edges) * (rows > columns)[apart]
        # Each pair of edges with a common owner makes one term.
        degrees = np.bincount(self.owners, minlength=size)
        partners = degrees.take(self.owners)
        first_edge = (degrees.cumsum() - degrees).take(self.owners)
        self._left = np.arange(len(edges)).repeat(partners)
        self._right = np.arange(len(self._left)) - (partners.cumsum() - partners - first_edge).repeat(
            partners
        )
        self.products = slice(pool_size, pool_size + len(self._left))

    def new_terms(self) -> Terms:
        sources = np.arange(self.products.start, self.products.stop)
        return Terms(self.neighbours.take(self._left), self.neighbours.take(self._right), sources)

    def eliminate(self, pool: Vector) -> LevelFactors:
        size, edges = self.span.stop - self.span.start, len(self.owners)
        sums: Vector = np.bincount(self._slots, pool.take(self._sources), size + 2 * edges)
        pivots, upper, lower = np.split(sums, [size, size + edges])
        pivots[np.abs(pivots) < MIN_PIVOT] = MIN_PIVOT
        lower /= pivots.take(self.owners)
        np.multiply(lower.take(self._left), (-upper).take(self._right), out=pool[self.products])
        return LevelFactors(self, pivots, lower, upper)


def leaf_levels(analysis: SymbolicAnalysis) -> tuple[list[Vector], Vector]:
    known = analysis.pattern.analysis
    levels: tuple[list[Vector], Vector] = known.get("levels") or known.setdefault(
        "levels", _schedule(analysis.tree)
    )
    return levels


def _schedule(tree: Tree) -> tuple[list[Vector], Vector]:
    """The nodes of each level, and those that are left."""
    n = len(tree.parents)
    found: list[Vector] = []
    children, left = np.bincount(tree.parents, minlength=n + 1)[:n], np.ones(n, dtype=bool)
    while len(found) < _MAX_LEVELS:
        leaves = (left & (children == 0) & (tree.counts <= _MAX_LEAF_COLUMN_LENGTH)).nonzero()[0]
        if len(leaves) < _MIN_LEVEL_SIZE:
            break
        found.append(leaves)
        left[leaves] = False
        children -= np.bincount(tree.parents.take(leaves), minlength=n + 1)[:n]
    return found, left.nonzero()[0]


def plan_levels(sizes: list[int], entries: Terms, n: int) -> tuple[list[Level], Terms]:
    """Levels of these sizes over the first indices, and the terms that they leave to the later ones."""
    count = len(sizes) + 1
    level_of = np.arange(count, dtype=np.int8).repeat([*sizes, n - sum(sizes)])
    waiting: list[list[Terms]] = [[] for _ in range(count)]

    def distribute(terms: Terms) -> None:
        current_context().check_interrupt("planning the factors")
        groups = level_of.take(np.minimum(terms.rows, terms.columns))
        for queue, part in zip(waiting, terms.split(groups, count), strict=True):
            queue.append(part)

    distribute(entries)
    levels, start, pool_size = [], 0, len(entries.rows)
    for size, queue in zip(sizes, waiting, strict=False):
        levels.append(Level(slice(start, start + size), Terms.joined(queue), n, pool_size))
        start, pool_size = start + size, levels[-1].products.stop
        distribute(levels[-1].new_terms())
    return levels, Terms.joined(waiting[-1])
