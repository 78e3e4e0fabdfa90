"""The solutions found so far, each once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .._core.outcome import Outcome
from .._linalg.matrix import Vector
from .landscape import Landscape, Settled, distance

# Two approximations of one isolated solution are never further apart.
_NEAR = 1e-2
# How many of the nearest solutions a path is sought to.
_NEIGHBOURS = 3


@dataclass(eq=False)
class Found:
    """An isolated solution, or a connected set of them."""

    outcome: Outcome
    points: Vector
    """Rows in the variables' units: the point reported, then others of the same continuum."""
    isolated: bool | None


class Collection:
    def __init__(self, landscape: Landscape) -> None:
        self._landscape = landscape
        self.found: list[Found] = []

    @property
    def points(self) -> Vector:
        """One row for each solution."""
        return np.array([entry.points[0] for entry in self.found]).reshape(-1, self._landscape.system.n)

    def add(self, point: Settled, confirm: Callable[[Vector], Outcome | None]) -> bool:
        """Add a point if it is new and `confirm` accepts it, and say whether it was."""
        landscape, x = self._landscape, point.x
        gaps = distance(self.points, x)
        order = np.argsort(gaps)
        singles = [self.found[k] for k in order if self.found[k].isolated]
        for entry in singles[:_NEIGHBOURS]:
            if distance(entry.points[0], x) < _NEAR and landscape.coincide(entry.points[0], x):
                return False
        continua = [entry for entry in self.found if not entry.isolated]
        continua.sort(key=lambda entry: distance(entry.points, x).min())
        if self._attach(x, continua):
            return False
        if (outcome := confirm(x)) is None:
            return False
        isolated = landscape.is_isolated(point)
        # The end of a continuum may have passed for isolated.
        if not isolated and self._attach(x, singles):
            return False
        self.found.append(Found(outcome, x[None], isolated))
        return True

    def join_continua(self) -> None:
        """Merge the continua that are joined where their known points come closest."""
        continua = [entry for entry in self.found if not entry.isolated]
        for first, second in combinations(continua[: 4 * _NEIGHBOURS], 2):
            if first in self.found and second in self.found:
                nearest = min(second.points, key=lambda x: distance(first.points, x).min())
                if self._reaches(nearest, first):
                    self._merge([first, second], nearest)

    def _reaches(self, x: Vector, entry: Found) -> bool:
        return self._landscape.are_joined(x, entry.points[distance(entry.points, x).argmin()])

    def _attach(self, x: Vector, entries: list[Found]) -> bool:
        joined = [entry for entry in entries[:_NEIGHBOURS] if self._reaches(x, entry)]
        if joined:
            self._merge(joined, x)
        return bool(joined)

    def _merge(self, entries: list[Found], link: Vector) -> None:
        first, *others = sorted(entries, key=self.found.index)
        first.points = np.vstack([first.points, link, *(entry.points for entry in others)])
        first.isolated = False
        for entry in others:
            self.found.remove(entry)
