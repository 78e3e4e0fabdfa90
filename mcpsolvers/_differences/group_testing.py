"""Which variables each row of F depends on, found by group testing.

Take two points of the box that differ in every variable, and evaluate F at mixtures of them. A row that
keeps its value depends on none of the variables that moved.

1. Sampling moves a few random sets of variables. Only a long row changes every time. A few long rows are
   set aside; many mean that the Jacobian is dense.
2. Each other row holds a list of the blocks of columns that it may depend on, at first the one block of
   them all. Every block is cut in four, and a row keeps the quarters that change it. Blocks that share no
   row move together. Where that would take many groups, as for entries without locality, blocks are
   grouped at random instead: a row then keeps some quarters in vain, but never loses one that it needs.

So rows of k entries take about k log n evaluations, in any order of the variables.

Any change counts, down to the last bit, so that the units of a variable cannot hide it. But an FFT or a
running sum leaks rounding from each variable into rows that do not depend on it. Where that shows, changes
as small as rounding are passed over.
"""

from __future__ import annotations

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrix import Vector, largest
from .._linalg.pattern import entry_rows
from .colouring import classes, greedy_colours, marked
from .directional import Function, typical_sizes

LEAKY_PRECISION = 1e-13
"""The relative error that is assumed of an F that leaks."""
# Leaks are sought by moving one variable in so many, which leaves most rows alone.
_LEAK_SAMPLE_SPACING = 64
# Fewer rows with a tiny change may just have tiny coefficients.
_MIN_LEAKING_ROWS = 8
# Quarters cost as many evaluations as halves, in half the rounds.
_PARTS_PER_BLOCK = 4
# A short row is very unlikely to change under so many random moves in a row.
_SAMPLING_ROUNDS = 16
# A random move takes at most one variable in so many, or it would change short rows too.
_MIN_SAMPLE_SPACING = 12
# With more long rows than this, only the very longest are set aside.
_FEW_LONG_ROWS = 64
# With more of those, the Jacobian counts as dense.
_MAX_LONG_ROWS = 200
# The blocks in which the extent of a long row is found.
_LONG_ROW_BLOCKS = 32
# A larger pattern would take gigabytes during the search.
_MAX_PATTERN_ENTRIES = 30_000_000
# In such an F, a smaller change is taken for rounding.
_MIN_RELATIVE_CHANGE = 100 * LEAKY_PRECISION


class Mixtures:
    """F between the point `base`, where it is `f`, and `base + moves`."""

    def __init__(self, fun: Function, base: Vector, f: Vector, moves: Vector) -> None:
        self._fun, self.base, self.f, self.moves = fun, base, f, moves
        self.shape = len(f), len(base)
        self.calls = 0
        self._negligible: Vector | None = None

    def change(self, columns: Vector, share: float = 1.0) -> Vector:
        """That of F when these variables move; NaN if it is undefined."""
        point = self.base.copy()
        point[columns] += share * self.moves[columns]
        self.calls += 1
        if (value := self._fun(point)) is None:
            return np.full(len(self.f), np.nan)
        change: Vector = value - self.f
        if self._negligible is not None:
            change[np.abs(change) <= self._negligible] = 0.0
        return change

    def changed(self, columns: Vector) -> Vector:
        """The mask of the rows that these variables move. All do if F is undefined however short the move."""
        for share in (1.0, 1e-2, 1e-4):
            if not np.isnan((change := self.change(columns, share))[:1]).any():
                break
        return np.asarray(change != 0)

    def leaks(self) -> bool:
        """Whether a sample of the variables changes many rows by mere rounding, beside those in earnest."""
        movable = np.random.default_rng(0).permutation(self.moves.nonzero()[0])
        sizes = np.abs(self.change(movable[::_LEAK_SAMPLE_SPACING]))
        earnest = np.count_nonzero(~(sizes <= self._rounding()))
        return bool(np.count_nonzero(sizes) - earnest > max(_MIN_LEAKING_ROWS, earnest / 8))

    def pass_over_leaks(self) -> None:
        self._negligible = self._rounding()

    def _rounding(self) -> Vector:
        """The most that leaks into each row. Its terms are judged by two moves, as in one they may cancel."""
        half = np.random.default_rng(0).random(len(self.base)) < 0.5
        response = sum(np.abs(np.nan_to_num(self.change(part.nonzero()[0]))) for part in (half, ~half))
        reach = largest(self.moves / typical_sizes(self.base)) or 1.0
        return np.asarray(
            _MIN_RELATIVE_CHANGE * response / reach + 4 * sys.float_info.epsilon * np.abs(self.f)
        )


class Dependence(NamedTuple):
    """A boolean CSR array that holds every entry that showed, and the mask of the long rows."""

    pattern: Any
    long_rows: Vector


def dependence(mixtures: Mixtures, wanted: Vector) -> Dependence | None:
    """What the rows of the mask `wanted` depend on. None if they are too dense for that to pay."""
    random = np.random.default_rng(0)
    long_rows = _find_long_rows(mixtures, wanted, random)
    if long_rows is None:
        return None
    pattern = _short_rows(mixtures, wanted & ~long_rows, random)
    if pattern is None:
        return None
    # Rows that are little longer than the others add little to the cost, and are better known exactly.
    longest = int(np.diff(pattern.indptr).max(initial=0))
    if long_rows.any() and longest > math.sqrt(mixtures.shape[1]):
        middling = long_rows & ~_always_moved(mixtures, long_rows, 2 * longest, random)
        if middling.any() and (more := _short_rows(mixtures, middling, random)) is not None:
            pattern, long_rows = pattern + more, long_rows & ~middling
    return Dependence(pattern + _extents(mixtures, long_rows) if long_rows.any() else pattern, long_rows)


def _find_long_rows(mixtures: Mixtures, wanted: Vector, random: np.random.Generator) -> Vector | None:
    """The long rows, if they are few."""
    n = mixtures.shape[1]
    widest = max(n / 50, _MIN_SAMPLE_SPACING)
    for spacing in sorted({min(math.sqrt(n), widest), widest}):
        long_rows = _always_moved(mixtures, wanted, spacing, random)
        if (count := np.count_nonzero(long_rows)) <= min(math.sqrt(n), _FEW_LONG_ROWS):
            return long_rows
    return long_rows if count <= min(math.sqrt(n), _MAX_LONG_ROWS, _MAX_PATTERN_ENTRIES / n) else None


def _always_moved(mixtures: Mixtures, wanted: Vector, spacing: float, random: np.random.Generator) -> Vector:
    """The rows that change whenever one variable in `spacing` moves: those of over about 3 times as many."""
    moved = wanted.copy()
    for _ in range(_SAMPLING_ROUNDS):
        if moved.any():
            moved &= mixtures.changed((random.random(mixtures.shape[1]) * spacing < 1).nonzero()[0])
    return moved


def _extents(mixtures: Mixtures, long_rows: Vector) -> Any:
    """The pattern of the long rows, in whole blocks of columns."""
    rows, columns = [], []
    for block in np.array_split(np.arange(mixtures.shape[1]), _LONG_ROW_BLOCKS):
        moved = (long_rows & mixtures.changed(block)).nonzero()[0]
        rows.append(moved.repeat(len(block)))
        columns.append(np.tile(block, len(moved)))
    return marked(np.concatenate(rows), np.concatenate(columns), mixtures.shape)


def _short_rows(mixtures: Mixtures, wanted: Vector, random: np.random.Generator) -> Any:
    """Their pattern, or None if it would take more evaluations than there are columns."""
    m, n = mixtures.shape
    width = 1
    while width < n:
        width *= _PARTS_PER_BLOCK
    rows = wanted.nonzero()[0].astype(np.int32)
    pattern = marked(rows, np.zeros_like(rows), (m, 1))
    while width > 1:
        colours = _block_colours(pattern, random)
        if (
            mixtures.calls + _PARTS_PER_BLOCK * (int(colours.max()) + 1) > n
            or pattern.nnz > _MAX_PATTERN_ENTRIES
        ):
            return None
        width //= _PARTS_PER_BLOCK
        pattern = _quartered(mixtures, pattern, colours, width)
    return pattern


def _block_colours(pattern: Any, random: np.random.Generator) -> Vector:
    # While blocks are wide most rows are alike, and one of each kind will do.
    kinds = np.unique(pattern @ random.random(pattern.shape[1]), return_index=True)[1]
    colours = greedy_colours(pattern[np.sort(kinds), :])
    longest = int(np.diff(pattern.indptr).max(initial=1))
    return colours if colours.max() < 2 * longest else random.permutation(len(colours)) % longest


def _quartered(mixtures: Mixtures, pattern: Any, colours: Vector, width: int) -> Any:
    """The pattern in blocks of this width, from that in blocks four times as wide."""
    (m, n), count = mixtures.shape, int(colours.max()) + 1
    all_rows, kept_rows, kept_blocks = entry_rows(pattern.indptr), [], []
    groups = zip(classes(colours, count), classes(colours[pattern.indices], count), strict=True)
    for blocks, entries in groups:
        rows, parents = all_rows[entries], pattern.indices[entries]
        for part in range(_PARTS_PER_BLOCK):
            columns = ((_PARTS_PER_BLOCK * blocks[:, None] + part) * width + np.arange(min(width, n))).ravel()
            columns = columns[columns < n]
            if len(columns) and len(rows):
                children = _PARTS_PER_BLOCK * parents + part
                kept = mixtures.changed(columns)[rows] & (children < n / width)
                kept_rows.append(rows[kept])
                kept_blocks.append(children[kept])
    empty = np.zeros(0, dtype=np.int32)
    shape = m, math.ceil(n / width)
    return marked(np.concatenate([empty, *kept_rows]), np.concatenate([empty, *kept_blocks]), shape)
