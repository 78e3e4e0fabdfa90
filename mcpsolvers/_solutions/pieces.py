"""The solutions of degenerate patterns, grouped into connected sets.

The solutions of one pattern form a polyhedron, a piece. If two pieces share a point, then so do all the
patterns between them, which differ by one variable at a time. It is therefore enough to ask of each two
patterns that differ in one variable whether they meet: where that variable is on its bound and its F is zero.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from .._linalg.matrix import Vector, largest
from .enumeration import INACTIVE, Candidate

# In a polyhedron's scale: what a linear program can tell from zero, and the least extent of a continuum.
_LP_RESOLUTION = 1e-9
_MIN_CONTINUUM_EXTENT = 1e-7
_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}


class Undecided(Exception):
    """A linear program failed, so that nothing is proved."""


class Piece(NamedTuple):
    candidate: Candidate
    x: Vector
    """A point of the piece, as far inside as can be."""
    slack: Vector
    extended: bool
    """Whether it has more than one point."""


class _Polyhedron:
    """The t with slack + slopes @ t >= 0, in rows of unit length and in the unit `scale`."""

    def __init__(self, slack: Vector, slopes: Vector, margin: Vector) -> None:
        lengths = np.linalg.norm(slopes, axis=1)
        self.is_empty = bool(((slack < -margin) & (lengths == 0)).any())
        rows = (lengths > 0) & np.isfinite(slack)
        offsets = np.where(np.abs(slack) <= margin, 0.0, slack)[rows] / lengths[rows]
        # A distant bound must not set the scale.
        sizes = np.abs(offsets[offsets != 0])
        self.scale = max(-offsets.min(initial=0.0), sizes.min()) if sizes.size else 1.0
        self._offsets, self._slopes = (
            np.minimum(offsets / self.scale, 1e15),
            slopes[rows] / lengths[rows, None],
        )
        self._blur = (
            _LP_RESOLUTION + largest(margin[rows] / lengths[rows] * (offsets <= self.scale)) / self.scale
        )

    def centre(self) -> tuple[Vector, bool] | None:
        """The point that is furthest inside and whether it has room around it, or None if there is none."""
        if self.is_empty:
            return None
        count, dimension = self._slopes.shape
        if not count:
            return np.zeros(dimension), dimension > 0
        if dimension == 1:
            rising = self._slopes[:, 0] > 0
            low, high = -self._offsets[rising].min(initial=np.inf), self._offsets[~rising].min(initial=np.inf)
            depth = min((high - low) / 2, 1.0)
            t = np.array([min(max(0.0, low + depth), high - depth)])
        else:
            rows = np.column_stack([-self._slopes, np.ones(count)])
            bounds = [(None, None)] * dimension + [(None, 1.0)]
            best = _minimiser(np.append(np.zeros(dimension), -1.0), rows, self._offsets, bounds)
            t, depth = best[:-1], best[-1]
        return (
            None if depth < -self._blur else (self.scale * t, depth > max(_MIN_CONTINUUM_EXTENT, self._blur))
        )

    def extends_from(self, t: Vector) -> bool:
        """Whether a polyhedron without room inside has other points than t."""
        dimension = len(t)
        if dimension < 2:
            return False
        offsets = np.maximum(self._offsets + self._slopes @ t / self.scale, 0.0)
        direction = np.random.default_rng(0).standard_normal(dimension)
        return any(
            largest(_minimiser(cost, -self._slopes, offsets, (-1.0, 1.0)))
            > max(_MIN_CONTINUUM_EXTENT, 1e2 * self._blur)
            for cost in (direction, -direction)
        )


def _minimiser(cost: Vector, rows: Vector, limits: Vector, bounds: object) -> Vector:
    result = linprog(cost, rows, limits, bounds=bounds, method="highs-ds", options=_HIGHS)
    if result.status != 0:
        raise Undecided
    return np.asarray(result.x)


def piece_of(candidate: Candidate) -> Piece | None:
    """The solutions of a pattern, or None if it has none."""
    if not candidate.null.size:
        return Piece(candidate, candidate.x, candidate.slack, False)
    polyhedron = _Polyhedron(candidate.slack, candidate.slopes, candidate.margin)
    if (centre := polyhedron.centre()) is None:
        return None
    t, roomy = centre
    x, slack = candidate.x + candidate.null @ t, candidate.slack + candidate.slopes @ t
    return Piece(candidate, x, slack, roomy or polyhedron.extends_from(t))


def _touches(piece: Piece, row: int) -> bool:
    """Whether an inequality of the piece holds with equality somewhere in it."""
    _, _, _, slack, slopes, margin = piece.candidate
    travel = np.abs(slack[row]) + np.abs(piece.slack[row] - slack[row])
    if piece.slack[row] <= margin[row] + _LP_RESOLUTION * travel * slopes[row].any():
        return True
    if not piece.extended:
        return False
    slack, slopes = np.append(slack, -slack[row]), np.vstack([slopes, -slopes[row]])
    return _Polyhedron(slack, slopes, np.append(margin, margin[row])).centre() is not None


def connected_sets(pieces: list[Piece], check_time: Callable[[], None]) -> list[list[Piece]]:
    """The pieces of each connected set, those with more than one point first."""
    index = {piece.candidate.pattern.tobytes(): k for k, piece in enumerate(pieces)}
    leaders = list(range(len(pieces)))

    def leader(k: int) -> int:
        while leaders[k] != k:
            leaders[k] = leaders[leaders[k]]
            k = leaders[k]
        return k

    for k, piece in enumerate(pieces):
        check_time()
        pattern = piece.candidate.pattern
        for j in np.flatnonzero(pattern != INACTIVE).tolist():
            loosened = pattern.copy()
            loosened[j] = INACTIVE
            other = index.get(loosened.tobytes())
            if other is None or leader(other) == leader(k):
                continue
            n = len(pattern)
            if _touches(piece, 2 * n + j) or _touches(pieces[other], (int(pattern[j]) - 1) * n + j):
                leaders[leader(k)] = leader(other)
    sets: dict[int, list[Piece]] = {}
    for k in sorted(range(len(pieces)), key=lambda k: not pieces[k].extended):
        sets.setdefault(leader(k), []).append(pieces[k])
    return list(sets.values())
