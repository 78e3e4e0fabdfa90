"""The sparse bottom of an elimination tree, eliminated a whole layer of leaves at a time.

Leaves do not touch one another, so a layer is a diagonal block and takes a few array operations however many
leaves it has. Its updates are not added into the matrix. They join the matrix's own entries in a pool of
terms, and are summed when their row or column is eliminated.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .matrix import Vector
from .symbolic import Tree
from .watch import current

# A longer column is cheaper in a dense front, and a thinner layer is not worth its calls.
_LONGEST_COLUMN, _FEWEST_LEAVES, _MOST_WAVES = 12, 200, 40
LEAST_PIVOT = 1e-30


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


class WaveFactors(NamedTuple):
    wave: Wave
    pivots: Vector
    lower: Vector
    upper: Vector

    def forward(self, x: Vector) -> None:
        wave = self.wave
        np.subtract.at(x, wave.neighbours, self.lower * x[wave.span].take(wave.owners))

    def backward(self, x: Vector) -> None:
        wave = self.wave
        x[wave.span] -= np.bincount(wave.owners, self.upper * x.take(wave.neighbours), len(self.pivots))
        x[wave.span] /= self.pivots


class Wave:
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

    def eliminate(self, pool: Vector) -> WaveFactors:
        size, edges = self.span.stop - self.span.start, len(self.owners)
        sums: Vector = np.bincount(self._slots, pool.take(self._sources), size + 2 * edges)
        pivots, upper, lower = np.split(sums, [size, size + edges])
        pivots[np.abs(pivots) < LEAST_PIVOT] = LEAST_PIVOT
        lower /= pivots.take(self.owners)
        np.multiply(lower.take(self._left), (-upper).take(self._right), out=pool[self.products])
        return WaveFactors(self, pivots, lower, upper)


def layers(tree: Tree) -> tuple[list[Vector], Vector]:
    """The nodes of each wave, and those that are left."""
    n = len(tree.parents)
    found: list[Vector] = []
    children, left = np.bincount(tree.parents, minlength=n + 1)[:n], np.ones(n, dtype=bool)
    while len(found) < _MOST_WAVES:
        leaves = (left & (children == 0) & (tree.counts <= _LONGEST_COLUMN)).nonzero()[0]
        if len(leaves) < _FEWEST_LEAVES:
            break
        found.append(leaves)
        left[leaves] = False
        children -= np.bincount(tree.parents.take(leaves), minlength=n + 1)[:n]
    return found, left.nonzero()[0]


def plan_waves(sizes: list[int], entries: Terms, n: int) -> tuple[list[Wave], Terms]:
    """Waves of these sizes over the first indices, and the terms that they leave to the later ones."""
    count = len(sizes) + 1
    wave_of = np.arange(count, dtype=np.int8).repeat([*sizes, n - sum(sizes)])
    waiting: list[list[Terms]] = [[] for _ in range(count)]

    def distribute(terms: Terms) -> None:
        current().pause("planning the factors")
        groups = wave_of.take(np.minimum(terms.rows, terms.columns))
        for queue, part in zip(waiting, terms.split(groups, count), strict=True):
            queue.append(part)

    distribute(entries)
    waves, start, pool_size = [], 0, len(entries.rows)
    for size, queue in zip(sizes, waiting, strict=False):
        waves.append(Wave(slice(start, start + size), Terms.joined(queue), n, pool_size))
        start, pool_size = start + size, waves[-1].products.stop
        distribute(waves[-1].new_terms())
    return waves, Terms.joined(waiting[-1])
