"""Whether a point with a small residual is a solution.

An absolute tolerance is no proof: F may only fade away, prices may collapse, or all the terms of a row may be
below it. So the point must also be sound (see `soundness`). One that is not gets the chance to become so, by
the cheapest means first: variables are put on their bounds, traces are set to zero, Newton's method polishes.
Whatever these suggest is judged afresh, so they need only be good guesses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from enum import Enum
from itertools import chain
from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Vector, largest
from .._model.evaluator import Point, UserSystem, evaluated
from .._model.inputs import label
from .._model.problem import row_label
from .backward_error import RELATIVE_TOLERANCE, perturbed_changes, relative_tolerance, violation
from .negligible import are_negligible, natural_sizes, only_traces
from .repair import NewtonRepair, on_bounds, without_idle_rows, without_traces
from .rounding import (
    ROUNDINGS,
    Rounded,
    cross_checked,
    diverged_row,
    hides_nothing,
    limiting_row,
    may_have_diverged,
)
from .spurious import WIDE_SHARE, holds_in_the_limit, insensitive_rows, rounded_constants, underflowed_row

# Above this size a factorization is worth saving.
_LARGE = 300
# The comparison with a block is the coarser one, so it asks for a smaller share.
_BLOCK_SHARE = 1e-2
# A variable below this many roundings of the largest may be nothing but rounding.
_DUST = 30.0
# Rounding may stop Newton's method this share away from a multiple root.
_MULTIPLE_ROOT = 3e-4


class Cause(Enum):
    INACCURATE = "F is not small beside the terms of its row"
    UNDERFLOW = "F is zero only by underflow or rounding"
    DIVERGED = "x is so large that its terms hide the rest of F"
    UNCHECKED = "only a factorization can tell whether x has run off"


class Rejection(NamedTuple):
    """A refused point, and its worst pair."""

    point: Point
    row: int
    backward_error: float
    """F as a share of the terms of that row, itself included."""
    cause: Cause = Cause.INACCURATE

    def sentence(self, user: UserSystem) -> str:
        i, problem = self.row, user.problem
        x, f = self.point.x[i], self.point.f[i]
        row, variable = row_label(problem, i), label(problem.names, i)
        if self.cause is Cause.UNDERFLOW:
            return (
                f"{row} is zero at {variable} = {x:.6g} only because it has faded below what a float can "
                "hold. Start nearer to a solution, or add bounds that keep the variables from running off."
            )
        if self.cause is Cause.DIVERGED:
            return (
                f"The variables of {row} have run off to sizes that hide its smaller terms. "
                "The model may have no solution: look for rows that contradict each other."
            )
        gap = min(x - user.lower[i], user.upper[i] - x)
        if 0 < gap < abs(f):
            return (
                f"{variable} is {gap:.1e} from its bound with {row} = {f:.2g}, but on the bound F is "
                "undefined or other pairs fail. If these are prices, fix a numeraire."
            )
        return (
            f"{row} = {f:.2g} at {variable} = {x:.6g} is small only because all its terms are. If F fades "
            "as variables run off, start nearer or add bounds; if prices collapse, fix a numeraire; if the "
            "units are tiny, choose larger ones."
        )


class AcceptanceTest:
    """Judges the points of one solve. `acceptable_tol` is the absolute tolerance."""

    def __init__(
        self, user: UserSystem, start: Point, target_tol: float, acceptable_tol: float, absolute: bool
    ) -> None:
        self._user, self._start, self._target_tol, self._acceptable_tol = (
            user,
            start,
            target_tol,
            acceptable_tol,
        )
        self._absolute, self.is_large = absolute, user.n > _LARGE
        self._noticeable = max(acceptable_tol, RELATIVE_TOLERANCE)

    def check(self, point: Point, frugal: bool = False) -> Point | Rejection:
        """Judge a point within the tolerance, as a rule for a few evaluations of F.

        A `frugal` glance leaves a large point `UNCHECKED` where its terms look as if they had run off.
        """
        bounds = on_bounds(self._user, point)
        snapped = None if bounds is None else evaluated(self._user, bounds)
        if snapped is not None and snapped.residual <= max(point.residual, self._target_tol):
            found = self._examined(snapped, frugal)
            if not isinstance(found, Rejection):
                return found
        return self._examined(point, frugal)

    def repair(
        self, rejection: Rejection, check_time: Callable[[], None], polishing: bool = True
    ) -> Point | Rejection:
        """A solution that a refused point leads to, or else the doubt."""
        user, point = self._user, rejection.point
        if rejection.cause is not Cause.INACCURATE:
            return rejection
        bounds = on_bounds(user, point)
        snapped = point if bounds is None else evaluated(user, bounds)
        if bounds is not None and snapped is None and holds_in_the_limit(user, point, bounds, self._share()):
            return self._rechecked(point)
        cleared: Iterable[Point | None] = (
            evaluated(user, x) for x in without_traces(user, (snapped or point).x)
        )
        if self.is_large and snapped is not None:
            cleared = chain(cleared, without_idle_rows(user, snapped, self._share(), self._acceptable_tol))
        if (found := self._first_solution(cleared, point.residual, check_time)) is not None:
            return found
        # A trace may be what the user is after, as in a pH. So it is excused only if polishing fails, or
        # would cost a large linear problem, where traces are the rule, its factorizations.
        hasty = self.is_large and user.linear
        if hasty and (excused := self._excused(point, snapped)) is not None:
            return self._rechecked(excused)
        if not polishing:
            return rejection
        polish = self._polish(point)
        if (found := self._first_solution(polish, self._acceptable_tol, check_time)) is not None:
            return found
        if not hasty and (excused := self._excused(point, snapped)) is not None:
            return self._rechecked(excused)
        return self._as_near_as_noise_allows(polish) or rejection

    def sharpened(self, point: Point, check_time: Callable[[], None]) -> Point:
        """A solution within the aim near one that is only acceptable, or else that one."""
        if self._absolute or self.is_large:
            return point
        return self._first_solution(self._polish(point, steps=6), self._target_tol, check_time) or point

    def _excused(self, point: Point, snapped: Point | None) -> Point | None:
        """`snapped`, or a point but traces away from it, if it is sound except in rows of traces."""
        if snapped is None:
            return None
        user, share = self._user, self._share()
        sizes = natural_sizes(user, point)
        chosen = snapped if snapped.residual <= max(self._target_tol, point.residual) else point
        is_near = (np.abs(point.x - snapped.x) <= share * sizes).all()
        if not (is_near or (self.is_large and user.linear and chosen is snapped)):
            return None
        needed = 2 * violation(user, snapped.x, snapped.f)
        unsound = perturbed_changes(user, snapped.x, snapped.f, needed, share) < needed
        return chosen if only_traces(user, snapped, unsound, sizes, share) else None

    def at_rounding(
        self, point: Point, last: bool, check_time: Callable[[], None]
    ) -> tuple[Point, Rounded] | None:
        """A solution at or near this point whose residual only rounding keeps above the aim.

        At the `last` point of a stage, the rows that rounding does not limit need only be acceptable.
        """
        user, best = self._user, None
        point = self._tidied(point)
        tolerance = (
            self._acceptable_tol if last and point.residual > self._acceptable_tol else self._target_tol
        )
        # Where polishing is cheap, it is enough for a try that the worst rows are at their rounding.
        lesser = (1e3 * user.precision if self.is_large else 0.5) * point.residual
        if limiting_row(user, point, max(tolerance, lesser), last) is None:
            return None
        for candidate in chain([point], map(self._tidied, self._polish(point, steps=3))):
            check_time()
            if best is not None and candidate.residual >= best[0].residual:
                continue
            candidate = cross_checked(user, candidate, self._noticeable)[0]
            row = limiting_row(user, candidate, tolerance, last)
            if row is not None and self._doubt(candidate) is None:
                best = candidate, row
                # Another draw of the rounding errors is not worth a large factorization.
                if self.is_large:
                    break
        if best is None or (self.is_large and hides_nothing(user, best[0], self._start)):
            return best
        return best if self._run_off(best[0]) is None else None

    def _tidied(self, point: Point) -> Point:
        """The point without the variables that are mere rounding, unless that makes it much worse."""
        user, bounds = self._user, on_bounds(self._user, point)
        x = point.x if bounds is None else bounds
        x = user.project(np.where(np.abs(x) <= _DUST * user.precision * largest(x), 0.0, x))
        tidy = None if np.array_equal(x, point.x) else evaluated(user, x)
        return tidy if tidy is not None and tidy.residual <= 2 * point.residual else point

    def _polish(self, point: Point, steps: int = 60) -> NewtonRepair:
        large = self.is_large
        return NewtonRepair(
            self._user, point, patience=2 if large else 5, steps=min(steps, 4) if large else steps
        )

    def _share(self) -> float:
        return relative_tolerance(self._acceptable_tol, self._user.precision)

    def _first_solution(
        self, points: Iterable[Point | None], residual: float, check_time: Callable[[], None]
    ) -> Point | None:
        for point in points:
            if point is not None and point.residual <= max(residual, self._target_tol):
                found = self._examined(point)
                if not isinstance(found, Rejection) and found.residual <= self._acceptable_tol:
                    return found
            check_time()
        return None

    def _examined(self, point: Point, frugal: bool = False) -> Point | Rejection:
        return self._doubt(point, frugal=frugal) or self._rechecked(point)

    def _doubt(self, point: Point, share: float | None = None, frugal: bool = False) -> Rejection | None:
        """The worst pair that is not sound."""
        if self._absolute:
            return None
        user, x, f, share = self._user, point.x, point.f, share or self._share()
        needed = 2 * violation(user, x, f)
        if user.linear and not np.count_nonzero(needed):
            return None
        found = perturbed_changes(user, x, f, needed, share)
        if np.count_nonzero(unsound := found < needed):
            if not found[unsound].any():
                unsound &= ~rounded_constants(user, point, unsound, self._start)
            if unsound.any() and not self._are_negligible(point, needed * unsound):
                misfits = np.where(unsound, needed / (needed + 2 * found / share), 0.0)
                row = int(misfits.argmax())
                return Rejection(point, row, float(misfits[row]))
        suspicious = may_have_diverged(user, point, self._start, found, hasty=self.is_large)
        if suspicious and self.is_large:
            suspicious = not hides_nothing(user, point, self._start)
            if suspicious and frugal:
                return Rejection(point, 0, 1.0, Cause.UNCHECKED)
        if suspicious and (rejection := self._run_off(point)) is not None:
            return rejection
        return None if user.linear else self._faded(point, found, share)

    def _are_negligible(self, point: Point, needed: Vector) -> bool:
        """Where polishing is dear, rows may be compared with their blocks."""
        share = max(2 * ROUNDINGS * self._user.precision, _BLOCK_SHARE * self._share())
        return self.is_large and are_negligible(self._user, point, needed, share)

    def _faded(self, point: Point, found: Vector, share: float) -> Rejection | None:
        user = self._user
        faint = insensitive_rows(point.f, found, self._start.f, share, user.precision)
        if not np.count_nonzero(faint):
            return None
        faded = underflowed_row(user, point, faint & (user.lower < user.upper), found, self._start)
        return None if faded is None else Rejection(point, faded, 1.0, Cause.UNDERFLOW)

    def _rechecked(self, point: Point) -> Point | Rejection:
        point, swamped = cross_checked(self._user, point, self._noticeable)
        if swamped is None or point.residual > self._acceptable_tol:
            return point
        return self._run_off(point) or point._replace(
            warning=f"{swamped.phrase(self._user)}, so rounding could hide a residual of "
            f"{swamped.terms * self._user.precision:.0e}. Check that x has the size that you expect."
        )

    def _run_off(self, point: Point) -> Rejection | None:
        row = None if self._absolute else diverged_row(self._user, point, self._start.x, self._noticeable)
        return None if row is None else Rejection(point, row, 1.0, Cause.DIVERGED)

    def _as_near_as_noise_allows(self, polish: NewtonRepair) -> Point | Rejection | None:
        """A point from which Newton's method would converge, were it not for the noise in F."""
        if polish.shrinking >= 2:
            best = min(polish.iterates, key=lambda point: point.residual)
            if self._doubt(best, max(self._share(), _MULTIPLE_ROOT)) is None and self._is_flat(best):
                return self._rechecked(best)
        return self._rechecked(polish.iterates[0]) if self._is_in_noise(polish.iterates) else None

    def _is_flat(self, point: Point) -> bool:
        """Whether the rows that are not sound grow far faster than linearly, as at a multiple root."""
        user, x, f, share = self._user, point.x, point.f, self._share()
        needed = 2 * violation(user, x, f)
        needed *= (perturbed_changes(user, x, f, needed, share) < needed) / share
        return bool((perturbed_changes(user, x, f, needed, WIDE_SHARE) >= needed).all())

    def _is_in_noise(self, iterates: list[Point]) -> bool:
        """Whether each row that is not sound at the first of these points changes its sign close by."""
        user, first = self._user, iterates[0]
        if self._acceptable_tol > RELATIVE_TOLERANCE:
            # A loose `tol` declares F to be noisy, in the user's own units.
            reach, level = 100 * self._acceptable_tol * np.maximum(np.abs(first.x), 1.0), np.inf
        else:
            reach = RELATIVE_TOLERANCE * np.maximum(np.abs(first.x), np.abs(self._start.x))
            level = self._acceptable_tol
        near = np.array([point.f for point in iterates if (np.abs(point.x - first.x) <= reach).all()])
        noisy = ((near * np.sign(first.f)).min(axis=0) <= 0) & (np.abs(near).max(axis=0) <= level)
        needed = 2 * violation(user, first.x, first.f) * ~noisy
        return bool((perturbed_changes(user, first.x, first.f, needed, self._share()) >= needed).all())
