"""The few dense rows of a sparse Jacobian, such as a budget or a market total.

An evaluation of F tells one number about such a row, so to difference it in full takes n of them. But its
values can usually be guessed: they are as they were, or all equal, or a multiple of x or of a dense column.
With those vectors as the columns of V, the last estimate e of the row g is corrected to

    e + V (V'V)^+ V' (g - e),

which needs only the slopes V'g, and is g itself if any of the guesses holds. Random probes tell whether
one does. If not, the estimate is still right along V. Since V also holds the solver's last moves, that is a
multi-secant update (Broyden, 1965; Barnes, 1965), with which Newton's method stays fast.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrix import Vector
from .._linalg.pattern import entry_rows
from .colouring import ColumnColouring
from .directional import Directional

# Earlier iterates that serve as secant directions, at two evaluations of F each.
_SECANT_POINTS = 4
# Dense columns that serve as guesses, at the same cost.
_MAX_DENSE_COLUMNS = 200
# More directions than the secants are worth a test of whether their slopes have changed.
_MAX_UNTESTED_DIRECTIONS = _SECANT_POINTS + 2
# Above the error of a central difference, and far below what would slow Newton's method.
_SAME_SLOPE_RTOL = 1e-7
# A term below this fraction of its row's mean is round-off from guesses that cancel.
_NEGLIGIBLE_TERM = 1e-8


class Site(NamedTuple):
    """A point at which a Jacobian is wanted, and the ways to ask about F there."""

    x: Vector
    f: Vector
    steps: Vector
    rounding: float
    """The relative error of a change in F."""
    accuracy: float
    """The relative error of one entry that may go unnoticed."""
    change: Callable[[Vector], Vector]
    """J times a move that is within `steps`."""
    slopes: Callable[[], Directional]
    by_columns: Callable[[Vector, Vector], Vector]
    """Differences in the given columns, one at a time, for the given rows."""


class DenseRows:
    """Their values from one Jacobian to the next.

    Up to `patience` estimates in a row may stand unconfirmed. Then the rows are differenced in full, and
    the patience is halved, so that a poor estimate can slow a solve but not end it.
    """

    def __init__(self, groups: ColumnColouring, patience: int) -> None:
        self._rows, self._patience, self._unconfirmed = groups.dense_rows, patience, 0
        self._guessed_wrong = False
        self._block = groups.array[self._rows, :]
        self._block.data[:] = 0.0
        self._lengths = np.diff(self._block.indptr)
        self._points: deque[Vector] = deque(maxlen=min(patience, _SECANT_POINTS))
        n = groups.array.shape[1]
        counts = np.bincount(groups.array.indices[~groups.in_dense_row], minlength=n)
        longest = np.argsort(-counts, kind="stable")[:_MAX_DENSE_COLUMNS]
        self._columns = longest[counts[longest] > math.sqrt(n)]

    def values(self, site: Site, rest: Any) -> Vector:
        """The entries of the rows, in order. `rest` is the Jacobian, with its other rows filled in."""
        probes = site.steps * np.random.default_rng(0).uniform(0, 1, (2, len(site.x))) ** 3
        changes = [site.change(probe)[self._rows] for probe in probes]

        def mismatched(block: Any) -> Vector:
            # The probes move many variables at once, so one wrong entry shows as about one step's worth.
            slack = site.accuracy * (abs(block) @ np.abs(site.steps)) / self._lengths
            slack += 4 * site.rounding * (abs(block) @ np.abs(site.x) + np.abs(site.f[self._rows]))
            agree = [np.abs(block @ p - c) <= slack for p, c in zip(probes, changes, strict=True)]
            return np.asarray(~np.all(agree, axis=0))

        block, open_rows = self._block.copy(), mismatched(self._block)
        guesses = [partial(self._equal, probes[0], changes[0])]
        if self._patience or not self._guessed_wrong:
            guesses.append(partial(self._corrected, site, rest))
        for guess in guesses:
            if open_rows.any():
                np.copyto(block.data, guess().data, where=open_rows.repeat(self._lengths))
                open_rows = mismatched(block)
        self._unconfirmed = self._unconfirmed + 1 if open_rows.any() else 0
        if self._unconfirmed > self._patience or not np.isfinite(block.data).all():
            self._difference_in_full(block, open_rows, site)
            self._unconfirmed, self._patience, self._guessed_wrong = 0, self._patience // 2, True
        self._points.append(site.x.copy())
        if np.isfinite(block.data).all():
            self._block = block
        return np.asarray(block.data)

    def _equal(self, probe: Vector, change: Vector) -> Any:
        block = self._block.copy()
        block.data[:] = 1.0
        block.data[:] = (change / (block @ probe)).repeat(self._lengths)
        return block

    def _dense_columns(self, rest: Any) -> list[Vector]:
        if rest.shape[0] != (n := rest.shape[1]):
            return []
        # The pair's own entry, and that of a price, are seldom like the others.
        units = [np.eye(1, n, j)[0] for j in np.union1d(self._rows, self._columns)]
        return [*units, *np.nan_to_num(rest[:, self._columns].toarray().T)]

    def _slopes(self, along: Directional, basis: Vector) -> Vector:
        """Those of the rows along each vector of the basis.

        Linear rows keep their slopes, so that the last estimate is often still right along all of them. One
        random combination shows that, and spares the rest.
        """
        if len(basis) > _MAX_UNTESTED_DIRECTIONS and self._unconfirmed:
            mixture = np.random.default_rng(0).uniform(-1, 1, len(basis)) @ basis
            change = along.product(mixture)[self._rows] - self._block @ mixture
            if (np.abs(change) <= _SAME_SLOPE_RTOL * (abs(self._block) @ np.abs(mixture))).all():
                return np.asarray(self._block @ basis.T).T
        return np.array([along.product(v)[self._rows] for v in basis]).reshape(len(basis), len(self._rows))

    def _corrected(self, site: Site, rest: Any) -> Any:
        block, along, x = self._block.copy(), site.slopes(), site.x
        secants = [np.ones(len(x)), x, *(x - point for point in self._points)]
        bases = [_normalized(vectors, along.movable) for vectors in (secants, self._dense_columns(rest))]
        basis = np.concatenate(bases)
        if not len(basis):
            return block
        slopes = np.concatenate([self._slopes(along, part) for part in bases])
        # Like rows share V'V, which is most of the cost of correcting them.
        for rows in rows_by_pattern(block):
            places = block.indptr[rows, None] + np.arange(self._lengths[rows[0]])
            columns, entries = block.indices[places[0]], block.data[places]
            part = basis.take(columns, axis=1)
            norms = np.maximum(np.linalg.norm(part, axis=1), 1e-100)
            part /= norms[:, None]
            unexplained = slopes[:, rows].T / norms - entries @ part.T
            entries += (unexplained @ np.linalg.pinv(part @ part.T, 1e-10, hermitian=True)) @ part
            # Guesses that cancel leave round-off, which would make a variable seem to be in use.
            terms = np.abs(entries * along.steps[columns])
            entries[terms < _NEGLIGIBLE_TERM * terms.mean(axis=1, keepdims=True)] = 0.0
            block.data[places] = entries
        return block

    def _difference_in_full(self, block: Any, open_rows: Vector, site: Site) -> None:
        entries = open_rows.repeat(self._lengths)
        full = site.by_columns(np.intersect1d(block.indices[entries], site.steps.nonzero()[0]), self._rows)
        np.copyto(block.data, full[entry_rows(block.indptr), block.indices], where=entries)


def _normalized(vectors: list[Vector], movable: Vector) -> Vector:
    """As rows, without fixed variables and with a largest entry of 1. Those that vanish are left out."""
    moves = [move / np.abs(move).max() for v in vectors if (move := v * movable).any()]
    return np.array(moves).reshape(len(moves), len(movable))


def rows_by_pattern(block: Any) -> list[list[int]]:
    """The groups of rows that lie in the same columns."""
    alike: dict[bytes, list[int]] = {}
    for row, columns in enumerate(np.split(block.indices, block.indptr[1:-1])):
        alike.setdefault(columns.tobytes(), []).append(row)
    return list(alike.values())
