"""A multifrontal LU factorization, for matrices whose factors hold large dense blocks.

After Duff and Reid, "The multifrontal solution of unsymmetric sets of linear equations" (1984). Nodes of the
elimination tree are merged into fronts. A front is a dense matrix: its pivots are eliminated by LAPACK, and
the update of its border is added into its parent. Rows are exchanged only among a front's own pivots, so the
fill is known beforehand. Unlike one call of SuperLU, it runs at the speed of the BLAS and can be stopped. The
sparse bottom of the tree is left to `levels`.

Many blocks that are tied by the same rows, as the destinations of a road network or the scenarios of a
stochastic model are, give a front with many children whose borders are nearly the same. These children
subtract their products from one array, the Schur complement on the tying rows. So they take no memory for
updates of their own, and no time to scatter them.

Only SciPy's BLAS is called: NumPy brings another, and their two pools of threads would take turns badly.
"""

from __future__ import annotations

import math
from itertools import pairwise, product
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
from .levels import MIN_PIVOT, LevelFactors, Terms, leaf_levels, plan_levels

# Measured nanoseconds, by which fronts are merged.
_FLOP_COST = 0.03
_STORED_ENTRY_COST = 6.0
_EXTEND_ADD_ENTRY_COST = 5.0
_FRONT_OVERHEAD_COST = 60_000.0
# Wider fronts gain no speed, and their LU cannot be interrupted.
_MAX_FRONT_PIVOTS = 512
# A border is padded with zeros to share its siblings' update, if it fills this fraction of it.
_MIN_SHARED_FRACTION = 0.7
# About a tenth of a second.
_FLOPS_PER_INTERRUPT_CHECK = 4e9
# Keeps the index arrays of an extend-add in the cache.
_EXTEND_ADD_CHUNK = 2**17
# For so few entries, plain indexing is quickest.
_FEW_ENTRIES = 500
# Consecutive indices are added by slices if their runs are this long on average.
_MIN_RUN_LENGTH = 40


class _Front(NamedTuple):
    span: slice
    border: Vector
    sources: Vector
    positions: Vector
    """Where those terms of the pool go in the front's `_Panels.flat`."""
    carrier: int
    """The front that hands this one's update to the parent: itself, or the last sibling that shares it."""
    parent: int | None
    places: Vector
    """Where the border lies among the parent's pivots and border."""


class _Panels:
    """A front's pivot block and the two beside it, each stored by columns."""

    def __init__(self, front: _Front) -> None:
        k, border = front.span.stop - front.span.start, len(front.border)
        self.flat = np.zeros(k * (k + 2 * border))
        self.block = self.flat[: k * k].reshape(k, k).T
        self.lower = self.flat[k * k : k * (k + border)].reshape(k, border).T
        self.upper = self.flat[k * (k + border) :].reshape(border, k).T

    @staticmethod
    def positions(k: int, border: int, rows: Vector, columns: Vector) -> Vector:
        """Those in `flat` of entries of the front that lie in a pivot's row or column."""
        in_lower = k * k + (rows - k) + border * columns
        return np.asarray(np.where(rows >= k, in_lower, rows + k * columns + k * border * (columns >= k)))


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
            else MULTIFRONTAL_COST.of(analysis.tree.size, len(leaf_levels(analysis)[1]))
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
        n, (leaves, rest) = pattern.n, leaf_levels(analysis)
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
        pool = np.empty(self._pool_size)
        pool[: len(values)] = values
        steps: list[LevelFactors | _FrontFactors] = [level.eliminate(pool) for level in self._levels]
        steps += _eliminate_fronts(self._fronts, pool)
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
    return 8 * (2 * tree.size.entries + 3 * float(tree.counts.max()) ** 2) + 1000.0 * len(tree.counts)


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
    spans = [slice(start, stop) for start, stop in pairwise(starts.tolist())]
    borders, children = _borders(spans, own_terms, front_of)
    parents: list[int | None] = [None] * len(spans)
    carriers, places = list(range(len(spans))), [np.empty(0, dtype=np.intp)] * len(spans)
    context, local = current_context(), np.empty(n, dtype=np.intp)
    fronts: list[_Front] = []
    # From the root down, since a front may pad its children's borders.
    for number in reversed(range(len(spans))):
        context.check_interrupt("planning the factors")
        span, border, own = spans[number], borders[number], own_terms[number]
        indices = np.append(np.arange(span.start, span.stop), border)
        local[indices] = np.arange(len(indices))
        sharing, union = _sharing(children[number], borders)
        for child in sharing:
            borders[child], carriers[child] = union, sharing[-1]
        for child in children[number]:
            parents[child], places[child] = number, local.take(borders[child])
        k = span.stop - span.start
        positions = _Panels.positions(k, len(border), local.take(own.rows), local.take(own.columns))
        fronts.append(
            _Front(span, border, own.sources, positions, carriers[number], parents[number], places[number])
        )
    return fronts[::-1]


def _borders(
    spans: list[slice], own_terms: list[Terms], front_of: Vector
) -> tuple[list[Vector], list[list[int]]]:
    """The later indices that each front updates, and the children of each."""
    context = current_context()
    borders: list[Vector] = []
    children: list[list[int]] = [[] for _ in spans]
    for number, (span, own) in enumerate(zip(spans, own_terms, strict=True)):
        context.check_interrupt("planning the factors")
        inherited = [borders[child] for child in children[number]]
        touched = np.concatenate([np.maximum(own.rows, own.columns), *inherited])
        border = np.sort(touched[touched >= span.stop])
        borders.append(border[np.diff(border, prepend=-1) > 0])
        if len(border):
            children[front_of[border[0]]].append(number)
    return borders, children


def _sharing(siblings: list[int], borders: list[Vector]) -> tuple[list[int], Vector]:
    """The siblings whose borders are so wide and alike that they share one update, and its indices."""
    widest = max((len(borders[sibling]) for sibling in siblings), default=0)
    wide = [sibling for sibling in siblings if len(borders[sibling]) >= _MIN_SHARED_FRACTION * widest]
    if len(wide) < 2:
        return [], np.empty(0, dtype=np.intp)
    union = np.unique(np.concatenate([borders[sibling] for sibling in wide]))
    sharing = [sibling for sibling in wide if len(borders[sibling]) >= _MIN_SHARED_FRACTION * len(union)]
    return (sharing if len(sharing) > 1 else []), union


def _eliminate_fronts(fronts: list[_Front], pool: Vector) -> list[_FrontFactors]:
    """An update is added into its parent as soon as it is complete, so that siblings never wait in memory."""
    context, factors = current_context(), []
    panels: dict[int, _Panels] = {}
    updates: dict[int, Vector] = {}

    def storage(number: int) -> tuple[_Panels, Vector]:
        front = fronts[number]
        if number not in panels:
            panels[number] = _Panels(front)
        if front.carrier not in updates:
            updates[front.carrier] = np.zeros((len(front.border),) * 2, order="F")
        return panels[number], updates[front.carrier]

    for number, front in enumerate(fronts):
        context.check_interrupt("factoring")
        own, update = storage(number)
        np.add.at(own.flat, front.positions, pool.take(front.sources))
        factors.append(_eliminate(front, own, update))
        if front.carrier == number and front.parent is not None:
            _extend_add(*storage(front.parent), front.places, updates.pop(number))
    return factors


def _extend_add(panels: _Panels, parent_update: Vector, places: Vector, update: Vector) -> None:
    """Add a child's update into the four blocks of its parent."""
    k = len(panels.block)
    split = places.searchsorted(k)
    pivots, border = places[:split], places[split:] - k
    _scatter_add(panels.block, pivots, pivots, update[:split, :split])
    if len(border):
        _scatter_add(panels.lower, border, pivots, update[split:, :split])
        _scatter_add(panels.upper, pivots, border, update[:split, split:])
        _scatter_add(parent_update, border, border, update[split:, split:])


def _scatter_add(target: Vector, rows: Vector, columns: Vector, values: Vector) -> None:
    """target[rows, columns] += values, for increasing indices and a target that is stored by columns."""
    if values.size <= _FEW_ENTRIES:
        target[rows[:, None], columns] += values
        return
    if values.size > (4 * _MIN_RUN_LENGTH) ** 2:
        row_runs, column_runs = _runs(rows), _runs(columns)
        if len(row_runs) * len(column_runs) * _MIN_RUN_LENGTH**2 < values.size:
            for (from_columns, into_columns), (from_rows, into_rows) in product(column_runs, row_runs):
                target[into_rows, into_columns] += values[from_rows, from_columns]
            return
    flat, width = target.T.ravel(), max(_EXTEND_ADD_CHUNK // len(rows), 1)
    for first in range(0, len(columns), width):
        part = slice(first, first + width)
        np.add.at(flat, (len(target) * columns[part, None] + rows).ravel(), values[:, part].T.ravel())


def _runs(indices: Vector) -> list[tuple[slice, slice]]:
    """Each run of consecutive indices: where it stands in the array, and what it covers."""
    starts = [0, *((np.diff(indices) > 1).nonzero()[0] + 1).tolist(), len(indices)]
    firsts = indices.take(starts[:-1]).tolist()
    return [
        (slice(start, stop), slice(first, first + stop - start))
        for (start, stop), first in zip(pairwise(starts), firsts, strict=True)
    ]


def _eliminate(front: _Front, panels: _Panels, update: Vector) -> _FrontFactors:
    """Factor a front's panels in place, and subtract their product from the update."""
    block, swaps, info = dgetrf(panels.block, overwrite_a=True)
    if info:
        vanished = (block.diagonal() == 0).nonzero()[0]
        block[vanished, vanished] = MIN_PIVOT
    rows = dlaswp(np.arange(len(block), dtype=float)[:, None], swaps).ravel().astype(np.intp)
    lower, upper = panels.lower, panels.upper
    if len(front.border):
        upper = dtrsm(1.0, block, dlaswp(upper, swaps, overwrite_a=True), lower=1, diag=1, overwrite_b=True)
        lower = dtrsm(1.0, block, lower, side=1, overwrite_b=True)
        subtract_product(update, lower, upper)
    return _FrontFactors(front.span, front.border, rows + front.span.start, block, lower, upper)


def subtract_product(target: Vector, left: Vector, right: Vector) -> None:
    """target -= left @ right for arrays stored by columns, in pieces between which the solve may end."""
    width = max(int(_FLOPS_PER_INTERRUPT_CHECK / (2 * left.size)), 64)
    for first in range(0, target.shape[1], width):
        if first:
            current_context().check_interrupt("factoring")
        columns = slice(first, first + width)
        with threads_for(2 * left.size * right[:, columns].shape[1]):
            dgemm(-1.0, left, right[:, columns], 1.0, target[:, columns], overwrite_c=True)
