"""The solutions found so far, each once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.outcome import Outcome
from .._linalg.matrix import Vector
from .landscape import Settled, SolutionSet, distance

# Two approximations of one isolated solution are never further apart.
_DUPLICATE_DISTANCE = 1e-2
# How many of the nearest solutions a path is sought to.
_NEIGHBOURS_TRIED = 3
_SHORT_PATH_LENGTH = 0.5


@dataclass(eq=False)
class Found:
    """An isolated solution, or a connected set of them."""

    outcome: Outcome
    points: Vector
    """Rows in the variables' units: the point reported, then others of the same continuum."""
    isolated: bool | None


class Collection:
    def __init__(self, solution_set: SolutionSet, found: list[Found]) -> None:
        self._solution_set, self.found = solution_set, found

    @property
    def points(self) -> Vector:
        """One row for each solution."""
        return np.array([entry.points[0] for entry in self.found]).reshape(-1, self._solution_set.system.n)

    def add(self, point: Settled, confirm: Callable[[Vector], Outcome | None]) -> bool:
        """Add a point if it is new and `confirm` accepts it, and say whether it was."""
        solution_set, x = self._solution_set, point.x
        gaps = distance(self.points, x)
        order = np.argsort(gaps)
        singles = [self.found[k] for k in order if self.found[k].isolated]
        for entry in singles[:_NEIGHBOURS_TRIED]:
            if distance(entry.points[0], x) < _DUPLICATE_DISTANCE and solution_set.coincide(
                entry.points[0], x
            ):
                return False
        continua = [entry for entry in self.found if not entry.isolated]
        if self._attach(x[None], continua) or (outcome := confirm(x)) is None:
            return False
        neighbour, points = solution_set.neighbour(point), x[None]
        if neighbour is not None:
            # A continuum that bends may lead to a known one by another way than the straight line.
            points = solution_set.trail(x, neighbour) if continua else np.array([x, neighbour])
            # The end of a continuum may also have passed for isolated.
            if self._attach(points, list(self.found)):
                return False
        self.found.append(Found(outcome, points, neighbour is None))
        return True

    def join_continua(self) -> None:
        """Merge the continua that are joined where their known points come closest."""
        for entry in [entry for entry in self.found if not entry.isolated]:
            if entry in self.found:
                others = [other for other in self.found if other is not entry]
                self._merge([entry, *self._joined(entry.points, others)])

    def _attach(self, points: Vector, entries: list[Found]) -> bool:
        """Make points of one continuum part of those entries that they are joined to, if there are any."""
        joined = self._joined(points, entries)
        if joined:
            joined[0].points, joined[0].isolated = np.vstack([joined[0].points, points]), False
            self._merge(joined)
        return bool(joined)

    def _joined(self, points: Vector, entries: list[Found]) -> list[Found]:
        bridges = [(entry, *_closest(points, entry.points)) for entry in entries]
        bridges.sort(key=lambda bridge: float(distance(bridge[1], bridge[2])))
        joined: list[Found] = []
        for entry, a, b in bridges[:_NEIGHBOURS_TRIED]:
            # Once the points have a home, a long bridge can wait until more of both sides is known.
            if joined and distance(a, b) > _SHORT_PATH_LENGTH:
                break
            # The nearest point may be an awkward one, such as prices close to zero.
            ends = [b] if joined or np.array_equal(b, entry.points[0]) else [b, entry.points[0]]
            if any(self._solution_set.are_joined(a, end) for end in ends):
                joined.append(entry)
        return joined

    def _merge(self, entries: list[Found]) -> None:
        first, *others = sorted(entries, key=self.found.index)
        for entry in others:
            first.points, first.isolated = np.vstack([first.points, entry.points]), False
            self.found.remove(entry)


def _closest(first: Vector, second: Vector) -> tuple[Vector, Vector]:
    """The row of each array that is nearest to the other."""
    a = min(first, key=lambda x: float(distance(second, x).min()))
    return a, second[distance(second, a).argmin()]
