"""The solution set near a point: what lies there, whether it is alone, and what it is joined to.

Variables are measured against max(1, |x|) in their units, and each row is divided by its slope, so the
natural residual is a relative distance. Every question is put to one iteration, `settle`: Levenberg-Marquardt
steps on that residual, damped by its square. They converge to a solution close to the nearest one even where
solutions are not isolated (Yamashita and Fukushima, "On the rate of convergence of the Levenberg-Marquardt
method", 2001).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.result import Outcome
from .._linalg.matrix import Matrix, Vector, largest, norm
from .._methods.steps import Progress, active_set_direction
from .._model.system import System

ROUNDING = 1e-15
# A relative residual up to this is zero, as far as differences and multiple roots let one tell.
ON_SET = 1e-9
# Enough for the linear convergence to a root of multiplicity five.
_SETTLING_STEPS = 100
# Points closer than this are one, whatever lies between them.
_IDENTICAL_DISTANCE = 1e-10
# A solution is not isolated if the fraction below remains of such a perturbation after settling.
_PERTURBATION_SIZE = 1e-2
_REMAINING_FRACTION = 0.1
# Unless so many Newton steps cut what remains to the fraction below.
_RETURN_STEPS = 2
_RETURN_FRACTION = 0.03
# A chord lies in the set if it is this short and an inner point is this near the set.
_MAX_CHORD_LENGTH = 0.1
_MAX_CHORD_DEVIATION = 1e-3
# Not a half, so that evenly spaced solutions do not pass for a line.
_CHORD_SPLIT = 0.447
# A larger variable is drawn in towards the origin.
_DISTANT_SIZE = 4.0
_NEGLIGIBLE_FRACTION = 1e-12
# These bound the work of following a set of solutions.
_MAX_BISECTIONS = 600
_MAX_PATH_STEPS = 80
# Two approximations of one isolated solution are never further apart.
_DUPLICATE_DISTANCE = 1e-2
# How many of the nearest solutions a path is sought to.
_NEIGHBOURS_TRIED = 3
_SHORT_PATH_LENGTH = 0.5


class Local(NamedTuple):
    """The problem at a point, in relative terms."""

    x: Vector
    sizes: Vector
    weights: Vector
    """What each row of F was multiplied by."""
    f: Vector
    jac: Matrix
    lower: Vector
    upper: Vector
    """The bounds of a relative step."""

    @property
    def residual(self) -> Vector:
        return np.asarray(np.minimum(np.maximum(self.f, -self.upper), -self.lower))

    @property
    def held(self) -> Vector:
        """The variables that the natural residual sends to a bound."""
        return np.asarray((self.residual != self.f) | (self.lower == self.upper))


class Settled(NamedTuple):
    x: Vector
    error: float
    degenerate: bool
    """Some variable is on a bound with F zero."""


def sizes_at(x: Vector) -> Vector:
    return np.asarray(np.maximum(np.abs(x), 1.0))


def distance(a: Vector, b: Vector) -> Vector:
    """The largest relative difference of a variable, between points or rows of points."""
    return np.asarray((np.abs(a - b) / np.maximum(sizes_at(a), np.abs(b))).max(axis=-1, initial=0.0))


def _doublings(a: Vector, b: Vector) -> list[Vector]:
    """The points near the ends of a chord at which a variable that is small there has about doubled.

    There are two for each such variable, since one may by chance lie on a third continuum.
    """
    points = []
    for end, other in ((a, b), (b, a)):
        shares = np.abs(end / (other - end))
        decades = np.unique(np.log10(shares[(shares > _NEGLIGIBLE_FRACTION) & (shares < 0.3)]).round())
        points += [
            end + way * (other - end) for decade in 10**decades for way in (decade, _CHORD_SPLIT * decade)
        ]
    return points


class SolutionSet:
    """A system in the variables' units. Its `equations` rows must have been freed."""

    def __init__(
        self,
        system: System,
        x0: Vector,
        f0: Vector,
        random: np.random.Generator,
        check_time: Callable[[], None],
    ) -> None:
        self.system, self.random, self._check_time = system, random, check_time
        self.movable = system.floor < system.ceiling
        self.usual_terms = np.abs(f0) + system.jac(x0).absolute_product(np.ones(system.n)) + 1e-300
        """The size of each row around the start."""

    def local(self, x: Vector, f: Vector) -> Local:
        self._check_time()
        system, sizes = self.system, sizes_at(x)
        jac = system.jac(x).scaled(np.ones(system.n), sizes * self.movable)
        slopes = np.maximum(jac.row_norms(), 1e-6 * np.abs(f))
        weights = 1 / np.where(slopes > 1e-300, slopes, 1.0)
        lower, upper = (system.lower - x) / sizes, (system.upper - x) / sizes
        return Local(x, sizes, weights, weights * f, jac.scaled(weights), lower, upper)

    def settle(self, x: Vector, goal: float = ROUNDING) -> Settled:
        """The best point of the iteration from x. Its error is infinite if F is undefined at x."""
        system, progress = self.system, Progress(4)
        x = system.project(x)
        best, least = None, np.inf
        for _ in range(_SETTLING_STEPS):
            if (f := system.fun(x)) is None:
                break
            here = self.local(x, f)
            residual, held = here.residual, here.held
            error = largest(residual)
            at_rounding = least < 1e3 * ROUNDING and error > 0.9 * least
            if error < least:
                best, least = here, error
            if error <= goal or at_rounding or progress.stalled(error):
                break
            step = here.jac.combine(1.0 * held, 1.0 - held).least_squares(-residual, 0.1 * error**2 + 1e-22)
            if step is None:
                break
            x = system.project(x + here.sizes * step)
            if error < 1e-5:
                x = np.where(held, np.where(residual == -here.lower, system.lower, system.upper), x)
        return Settled(x, np.inf, False) if best is None else self._assessed(best)

    def _assessed(self, here: Local) -> Settled:
        gaps = np.minimum(-here.lower, here.upper)
        degenerate = bool((self.movable & (gaps + np.abs(here.f) < _PERTURBATION_SIZE)).any())
        return Settled(here.x, max(largest(here.residual), 1e-3 * self._misfit(here)), degenerate)

    def _misfit(self, here: Local) -> float:
        """The residual with F relative to its terms. Where prices collapse, its slopes dwarf any F."""
        terms = here.jac.absolute_product(here.x / here.sizes) + here.weights * self.usual_terms
        return largest(here._replace(f=here.f / terms).residual)

    def retreat(self, x: Vector) -> Vector:
        """x with its distant variables drawn in for as long as F stays a mere trace of its usual terms.

        On an unbounded continuum that gives a more modest solution. Where F has only decayed below what a
        float can hold, it gives a point at which F can be seen to decay.
        """
        system = self.system
        while True:
            nearer = system.project(np.where(np.abs(x) > _DISTANT_SIZE, _CHORD_SPLIT * x, x))
            if distance(nearer, x) < _MAX_CHORD_LENGTH or (f := system.fun(nearer)) is None:
                return x
            if largest(system.residual(nearer, f / self.usual_terms)) > _NEGLIGIBLE_FRACTION:
                return x
            x = nearer

    def coincide(self, a: Vector, b: Vector) -> bool:
        """Whether two close solutions are one. If they are two, each draws back points between them.

        Several are tried, since around a multiple root the noise in F can draw one back by chance.
        """
        gap = float(distance(a, b))
        return gap <= _IDENTICAL_DISTANCE or any(
            distance(self.settle(end + way * (other - end)).x, end) > 0.2 * way * gap
            for way in (0.1, 0.07, 0.04)
            for end, other in ((a, b), (b, a))
        )

    def neighbour(self, point: Settled) -> Vector | None:
        """Another point of the solution's continuum. None if every push comes back, or jumps to another."""
        sizes = sizes_at(point.x)
        # At a corner of a continuum, only some directions lead along it.
        for _ in range(6 if point.degenerate and self.system.n <= 100 else 1):
            push = _PERTURBATION_SIZE * sizes * self.random.standard_normal(self.system.n)
            for start in (point.x + push, point.x - push):
                other = self._on_set(start)
                moved = (
                    other is not None
                    and norm((other - point.x) / sizes) > _REMAINING_FRACTION * _PERTURBATION_SIZE
                )
                if other is None or not moved or self._leads_back(other, point.x):
                    continue
                if self.are_joined(point.x, other):
                    return other
        return None

    def _leads_back(self, other: Vector, x: Vector) -> bool:
        """Whether undamped Newton steps from `other` come back to the solution x.

        If the Jacobian is ill-conditioned, as on a fine grid or close to buckling, the residual is tiny far
        from an isolated solution too. Newton's step does not depend on that, while on a continuum it is
        undefined, zero or arbitrary.
        """
        # Far enough out that the rounding of those steps is small beside the way back.
        stretch = max(1.0, _PERTURBATION_SIZE / float(distance(x, other)))
        start = y = self.system.project(x + stretch * (other - x))
        for _ in range(_RETURN_STEPS):
            if (f := self.system.fun(y)) is None:
                return False
            here = self.local(y, f)
            if (step := active_set_direction(here.jac, here.held, here.residual)) is None:
                return False
            y = self.system.project(y + here.sizes * step)
        return bool(distance(x, y) < _RETURN_FRACTION * distance(x, start))

    def trail(self, x: Vector, neighbour: Vector) -> Vector:
        """Points of a continuum, found by following it both ways along the line from x to its neighbour."""
        points = [x, neighbour]
        behind: Vector | None
        for behind, here in ((x, neighbour), (neighbour, x)):
            length = _MAX_CHORD_LENGTH
            for _ in range(_MAX_PATH_STEPS):
                if (
                    length < _MAX_CHORD_DEVIATION
                    or behind is None
                    or distance(here, behind) < _IDENTICAL_DISTANCE
                ):
                    break
                ahead = self._on_set(here + (here - behind) * length / distance(here, behind))
                if (
                    ahead is not None
                    and distance(ahead, here) > 0.3 * length
                    and self.are_joined(here, ahead)
                ):
                    points.append(ahead)
                    behind, here, length = here, ahead, min(2 * length, 2 * _MAX_CHORD_LENGTH)
                else:
                    # A shorter step, along a secant that is nearer to the tangent.
                    length, behind = length / 3, self._on_set(here + (behind - here) / 3)
        return np.array(points)

    def are_joined(self, a: Vector, b: Vector) -> bool:
        """Whether a path of solutions was found from a to b, by cutting chords until they lie in the set."""
        whole = float(distance(a, b))
        chords = [(a, b)]
        for _ in range(_MAX_BISECTIONS):
            a, b = chords.pop()
            length, inner = float(distance(a, b)), a + _CHORD_SPLIT * (b - a)
            if length > max(_MAX_CHORD_DEVIATION * min(whole, _MAX_CHORD_LENGTH), _IDENTICAL_DISTANCE):
                if (middle := self._on_set(inner)) is None:
                    return False
                sizes = np.maximum(sizes_at(a), np.abs(b))
                if max(norm((middle - a) / sizes), norm((middle - b) / sizes)) > 0.95 * norm((a - b) / sizes):
                    return False
                is_long = length > min(_MAX_CHORD_LENGTH, 0.6 * whole)
                sags = distance(middle, inner) > min(_MAX_CHORD_DEVIATION, 0.02 * length)
                if is_long or sags or any(map(self._is_off_set, _doublings(a, b))):
                    chords += [(a, middle), (middle, b)]
            elif any(map(self._is_off_set, [inner, *_doublings(a, b)])):
                return False
            if not chords:
                return True
        return False

    def _is_off_set(self, x: Vector) -> bool:
        """Judged by F, not by distance: rays of prices come close, but F between them stays large."""
        f = self.system.fun(x)
        return f is None or self._misfit(self.local(x, f)) > _MAX_CHORD_DEVIATION

    def _on_set(self, x: Vector) -> Vector | None:
        point = self.settle(x, 1e-3 * ON_SET)
        return point.x if point.error <= ON_SET else None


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
