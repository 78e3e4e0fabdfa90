"""A multifrontal LU factorization, for matrices whose factors hold large dense blocks.

After Duff and Reid, "The multifrontal solution of unsymmetric sets of linear equations" (1984). Nodes of the
elimination tree are merged into fronts. A front is a dense matrix: its pivots are eliminated by LAPACK, and
the update of its border is added into its parent. Rows are exchanged only among a front's own pivots, so the
fill is known beforehand. Unlike one call of SuperLU, it runs at the speed of the BLAS and can be stopped.

Only SciPy's BLAS is called: NumPy brings another, and their two pools of threads would take turns badly.

The sparse bottom of an elimination tree, is eliminated by level scheduling: all its leaves at a time.

Leaves do not touch one another, so a level is a diagonal block and takes a few array operations however many
leaves it has. Its updates are not added into the matrix. They join the matrix's own entries in a pool of
terms, and are summed when their row or column is eliminated.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm, dgemv, dtrsm, dtrsv
from scipy.linalg.lapack import dgetrf, dlaswp

from ..analysis import SymbolicAnalysis
from ..context import current_context, fits, note_shortage
from ..matrix import Solve, UncheckedSolve, Vector
from ..pattern import inverse_permutation
from ..symbolic import Tree
from ..threads import threads_for
from . import MULTIFRONTAL_COST, Operand

# A longer column is cheaper in a dense front.
_MAX_LEAF_COLUMN_LENGTH = 12
# A smaller level is not worth its NumPy calls.
_MIN_LEVEL_SIZE = 200
# Every level adds calls to every solve.
_MAX_LEVELS = 40
# Stands in for a pivot that vanishes. Refinement shows whether that did harm.
MIN_PIVOT = 1e-30
# Measured nanoseconds, by which fronts are merged.
_FLOP_COST = 0.03
_STORED_ENTRY_COST = 6.0
_EXTEND_ADD_ENTRY_COST = 5.0
_FRONT_OVERHEAD_COST = 60_000.0
# Wider fronts gain no speed, and their LU cannot be interrupted.
_MAX_FRONT_PIVOTS = 512
# About a tenth of a second.
_FLOPS_PER_INTERRUPT_CHECK = 4e9
# Keeps the index arrays of an extend-add in the cache.
_EXTEND_ADD_CHUNK = 2**17
# Consecutive indices are added by slices if their runs are this long on average.
_MIN_RUN_LENGTH = 40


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


def _leaf_levels(analysis: SymbolicAnalysis) -> tuple[list[Vector], Vector]:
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


class _Front(NamedTuple):
    span: slice
    border: Vector
    sources: Vector
    positions: Vector
    """Where those terms of the pool go in the front, which is stored by columns."""
    children: list[tuple[int, Vector]]
    """The number of each, and where its border lies in this front."""


class _FrontFactors(NamedTuple):
    span: slice
    border: Vector
    exchanged: Vector
    """The pivot rows, as indices of the whole matrix."""
    block: Vector
    lower: Vector
    upper: Vector

    def forward(self, x: Vector) -> None:
        x[self.span] = part = dtrsv(self.block, x.take(self.exchanged), 1, 0, 1, 0, 1)
        if len(self.border):
            x[self.border] -= dgemv(1.0, self.lower, part)

    def backward(self, x: Vector) -> None:
        part = x[self.span]
        if len(self.border):
            part = dgemv(-1.0, self.upper, x.take(self.border), 1.0, part)
        x[self.span] = dtrsv(self.block, part)


class Multifrontal:
    library = "scipy"

    def __init__(self) -> None:
        self._plan: Plan | None = None

    def cost(self, operand: Operand) -> float:
        analysis = operand.analysis
        return (
            math.inf
            if analysis.is_small
            else MULTIFRONTAL_COST.of(analysis.tree.size, len(_leaf_levels(analysis)[1]))
        )

    def factor(self, operand: Operand) -> Solve | None:
        if not fits(needed := _bytes_needed(operand.analysis.tree)):
            note_shortage(needed)
            return None
        self._plan = self._plan or Plan(operand.analysis)
        return self._plan.factor(operand.values)


class Plan:
    """The levels and the fronts of one pattern."""

    def __init__(self, analysis: SymbolicAnalysis) -> None:
        pattern, tree = analysis.pattern, analysis.tree
        n, (leaves, rest) = pattern.n, _leaf_levels(analysis)
        current_context().check_interrupt("planning the factors")
        tops = _merged(tree, rest)
        grouped = tops.argsort(kind="stable")
        self._order = tree.order.take(np.concatenate([*leaves, rest.take(grouped)]))
        self._inverse = inverse_permutation(self._order)
        entries = Terms(
            self._inverse.take(pattern.rows),
            self._inverse.take(pattern.indices),
            np.arange(len(pattern.rows)),
        )
        self._levels, terms = plan_levels([len(level) for level in leaves], entries, n)
        current_context().check_interrupt("planning the factors")
        self._pool_size = self._levels[-1].products.stop if leaves else len(pattern.rows)
        self._fronts = _plan_fronts(n, np.unique(tops, return_counts=True)[1], terms)

    def factor(self, values: Vector) -> UncheckedSolve:
        context, pool = current_context(), np.empty(self._pool_size)
        pool[: len(values)] = values
        steps: list[LevelFactors | _FrontFactors] = [level.eliminate(pool) for level in self._levels]
        updates: dict[int, Vector] = {}
        for number, front in enumerate(self._fronts):
            context.check_interrupt("factoring")
            size = front.span.stop - front.span.start + len(front.border)
            flat = np.zeros(size * size)
            np.add.at(flat, front.positions, pool.take(front.sources))
            matrix = flat.reshape(size, size).T
            for child, places in front.children:
                _extend_add(matrix, places, updates.pop(child))
            factors, updates[number] = _eliminate(front, matrix)
            steps.append(factors)
        order, inverse = self._order, self._inverse

        def solve(rhs: Vector) -> Vector:
            x = rhs.take(order)
            for step in steps:
                step.forward(x)
            for step in reversed(steps):
                step.backward(x)
            return x.take(inverse)

        return solve


def _bytes_needed(tree: Tree) -> float:
    """The factors with their padding, and a few copies of the largest front."""
    return 8 * (1.5 * tree.size.entries + 3 * float(tree.counts.max()) ** 2) + 1000.0 * len(tree.counts)


def _merged(tree: Tree, nodes: Vector) -> Vector:
    """For each of these nodes, the last node of its front. A node joins its parent if that is cheaper."""
    count = len(nodes)
    parents, borders = nodes.searchsorted(tree.parents.take(nodes)).tolist(), tree.counts.take(nodes).tolist()
    pivots, joined = [1] * count, [False] * count
    for node, parent in enumerate(parents):
        if parent == count or pivots[node] + pivots[parent] > _MAX_FRONT_PIVOTS:
            continue
        own, border, size = pivots[node], borders[node], pivots[parent] + borders[parent]
        padding = 2 * own * (size - border)
        cost = padding * (_STORED_ENTRY_COST + _FLOP_COST * (size + border + own))
        if cost <= _FRONT_OVERHEAD_COST + _EXTEND_ADD_ENTRY_COST * border * border:
            pivots[parent] += own
            joined[node] = True
    tops = list(range(count))
    for node in range(count - 1, -1, -1):
        if joined[node]:
            tops[node] = tops[parents[node]]
    return np.array(tops, dtype=np.intp)


def _plan_fronts(n: int, sizes: Vector, terms: Terms) -> list[_Front]:
    """Fronts with so many pivots each, over the last indices."""
    if not len(sizes):
        return []
    starts = n - sizes.sum() + np.append(0, sizes.cumsum())
    front_of = np.arange(-1, len(sizes)).repeat(np.append(starts[0], sizes))
    own_terms = terms.split(front_of.take(np.minimum(terms.rows, terms.columns)), len(sizes))
    context, local = current_context(), np.empty(n, dtype=np.intp)
    children: list[list[int]] = [[] for _ in sizes]
    fronts: list[_Front] = []
    for number, ((start, stop), own) in enumerate(zip(pairwise(starts.tolist()), own_terms, strict=True)):
        context.check_interrupt("planning the factors")
        inherited = [fronts[child].border for child in children[number]]
        touched = np.concatenate([np.maximum(own.rows, own.columns), *inherited])
        border = np.sort(touched[touched >= stop])
        border = border[np.diff(border, prepend=-1) > 0]
        size = stop - start + len(border)
        local[start:stop], local[border] = np.arange(stop - start), np.arange(stop - start, size)
        positions = local.take(own.rows) + size * local.take(own.columns)
        places = [(child, local.take(fronts[child].border)) for child in children[number]]
        fronts.append(_Front(slice(start, stop), border, own.sources, positions, places))
        if len(border):
            children[front_of[border[0]]].append(number)
    return fronts


def _extend_add(matrix: Vector, places: Vector, update: Vector) -> None:
    """matrix[places, places] += update, for increasing places."""
    count = len(places)
    if (
        count > 4 * _MIN_RUN_LENGTH
        and len(breaks := (np.diff(places) > 1).nonzero()[0]) * _MIN_RUN_LENGTH < count
    ):
        runs = [
            (slice(a, b), slice(places[a], places[a] + b - a)) for a, b in pairwise([0, *(breaks + 1), count])
        ]
        for columns, into_columns in runs:
            for rows, into_rows in runs:
                matrix[into_rows, into_columns] += update[rows, columns]
        return
    flat, width = matrix.T.ravel(), max(_EXTEND_ADD_CHUNK // count, 1)
    for first in range(0, count, width):
        columns = slice(first, first + width)
        np.add.at(flat, (len(matrix) * places[columns, None] + places).ravel(), update[:, columns].T.ravel())


def _eliminate(front: _Front, matrix: Vector) -> tuple[_FrontFactors, Vector]:
    """The factors of a front's pivots, and the update that is left on its border."""
    k, border = front.span.stop - front.span.start, len(front.border)
    block, swaps, info = dgetrf(matrix[:k, :k])
    if info:
        vanished = (block.diagonal() == 0).nonzero()[0]
        block[vanished, vanished] = MIN_PIVOT
    rows = dlaswp(np.arange(k, dtype=float)[:, None], swaps).ravel().astype(np.intp)
    lower = upper = update = np.empty((0, 0))
    if border:
        upper = dtrsm(1.0, block, dlaswp(matrix[:k, k:], swaps), lower=1, diag=1, overwrite_b=True)
        lower = dtrsm(1.0, block, matrix[k:, :k], side=1)
        update = matrix[k:, k:].copy(order="F")
        subtract_product(update, lower, upper)
    return _FrontFactors(front.span, front.border, rows + front.span.start, block, lower, upper), update


def subtract_product(target: Vector, left: Vector, right: Vector) -> None:
    """target -= left @ right for arrays stored by columns, in pieces between which the solve may end."""
    width = max(int(_FLOPS_PER_INTERRUPT_CHECK / (2 * left.size)), 64)
    for first in range(0, target.shape[1], width):
        if first:
            current_context().check_interrupt("factoring")
        columns = slice(first, first + width)
        with threads_for(2 * left.size * right[:, columns].shape[1]):
            dgemm(-1.0, left, right[:, columns], 1.0, target[:, columns], overwrite_c=True)
