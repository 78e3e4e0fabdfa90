"""The acceptance test for the points of one solve, the order of their repairs, and why one is rejected."""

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
from .backward_error import (
    RELATIVE_TOLERANCE,
    inaccurate_rows,
    perturbed_changes,
    relative_tolerance,
    violation,
)
from .negligible import are_negligible_in_block, hold_only_round_off, natural_sizes
from .repair import NewtonRepair, effort_for, on_bounds, tidied, with_small_values_zeroed, without_idle_rows
from .rounding import Rounded, cross_checked, limiting_row
from .spurious import (
    WIDE_RTOL,
    diverged_row,
    hides_nothing,
    holds_in_the_limit,
    insensitive_rows,
    may_have_diverged,
    rounded_constants,
    underflowed_row,
    vanishes_in_the_limit,
)

# Rounding may stop Newton's method this far from a root of multiplicity up to four: eps to the power 1/4.
_MULTIPLE_ROOT_RTOL = 3e-4


class Cause(Enum):
    INACCURATE = "F is not small beside the terms of its row"
    UNDERFLOW = "F is zero only by underflow or rounding"
    DIVERGED = "x is so large that its terms hide the rest of F"
    POSTPONED = "only a factorization can tell whether x has diverged"


class Rejection(NamedTuple):
    """A rejected point, and its worst pair."""

    point: Point
    row: int
    backward_error: float = 1.0
    """F as a fraction of the terms of that row, itself included."""
    cause: Cause = Cause.INACCURATE

    def sentence(self, user: UserSystem) -> str:
        i, problem = self.row, user.problem
        x, f = self.point.x[i], self.point.f[i]
        row, variable = row_label(problem, i), label(problem.names, i)
        if self.cause is Cause.UNDERFLOW:
            return (
                f"{row} is zero at {variable} = {x:.6g} only by underflow or rounding. "
                "Start nearer to a solution, or add bounds that keep the variables from diverging."
            )
        if self.cause is Cause.DIVERGED:
            return (
                f"The variables of {row} have diverged to sizes that hide its smaller terms. "
                "The model may have no solution: look for rows that contradict each other."
            )
        slack = min(x - user.lower[i], user.upper[i] - x)
        if 0 < slack < abs(f):
            return (
                f"{variable} is {slack:.1e} from its bound with {row} = {f:.2g}, but on the bound F is "
                "undefined or other pairs fail. If these are prices, fix a numeraire."
            )
        return (
            f"{row} = {f:.2g} at {variable} = {x:.6g} is small only because all its terms are. If F tends to "
            "zero as variables grow, start nearer or add bounds; if prices collapse, fix a numeraire; if the "
            "units are tiny, choose larger ones."
        )


def _are_alike(one: Point, other: Point) -> bool:
    return largest(one.x - other.x) <= 0.1 * largest(other.x)


class AcceptanceTest:
    """With `absolute`, a small residual is all that is asked."""

    def __init__(
        self,
        user: UserSystem,
        start: Point,
        target_tol: float,
        acceptable_tol: float,
        absolute: bool,
        check_time: Callable[[], None],
    ) -> None:
        self._user, self._start, self._absolute, self._check_time = user, start, absolute, check_time
        self._target_tol, self._acceptable_tol = target_tol, acceptable_tol
        self._noticeable = max(acceptable_tol, RELATIVE_TOLERANCE)
        self.effort = effort_for(user.n)
        self._diverged: Rejection | None = None

    @property
    def _rtol(self) -> float:
        return relative_tolerance(self._acceptable_tol, self._user.precision)

    def check(self, point: Point, may_postpone: bool = False) -> Point | Rejection:
        """Test a point within the tolerance, first on its bounds. As a rule it takes one evaluation of F."""
        bounds = on_bounds(self._user, point)
        snapped = None if bounds is None else evaluated(self._user, bounds)
        if snapped is not None and snapped.residual <= max(point.residual, self._target_tol):
            found = self._rejection(snapped, may_postpone=may_postpone) or self._accepted(snapped)
            if not isinstance(found, Rejection):
                return found
        return self._rejection(point, may_postpone=may_postpone) or self._accepted(point)

    def _rejection(
        self, point: Point, rtol: float | None = None, may_postpone: bool = False, repaired: bool = False
    ) -> Rejection | None:
        """The first of the conditions 2 to 4 that the point fails."""
        if self._absolute:
            return None
        user, x, f, rtol = self._user, point.x, point.f, rtol or self._rtol
        required = 2 * violation(user, x, f)
        if user.linear and not np.count_nonzero(required):
            return None
        changes = perturbed_changes(user, x, f, required, rtol)
        if np.count_nonzero(inaccurate := changes < required):
            if not changes[inaccurate].any():
                inaccurate &= ~rounded_constants(user, point, inaccurate, self._start)
            # A tiny value may be what the user is after, as in a pH, so eager repair tries to get it right
            # first.
            may_excuse = repaired or not self.effort.is_eager
            if inaccurate.any() and not (
                may_excuse and are_negligible_in_block(user, point, required * inaccurate, self._rtol)
            ):
                errors = np.where(inaccurate, required / (required + 2 * changes / rtol), 0.0)
                return Rejection(point, int(errors.argmax()), float(errors.max()))
        if may_have_diverged(user, point, self._start, changes) and not hides_nothing(
            user, point, self._start
        ):
            if may_postpone and not self.effort.is_eager:
                return Rejection(point, 0, cause=Cause.POSTPONED)
            if (rejection := self._divergence(point)) is not None:
                return rejection
        return None if user.linear else self._underflow(point, changes, rtol)

    def _divergence(self, point: Point) -> Rejection | None:
        if self._absolute:
            return None
        # The test takes several factorizations, and a method offers many points that are much alike.
        known = self._diverged
        if known is not None and point.residual > self._acceptable_tol and _are_alike(point, known.point):
            return known._replace(point=point)
        if (row := diverged_row(self._user, point, self._start, self._noticeable)) is None:
            return None
        self._diverged = Rejection(point, row, cause=Cause.DIVERGED)
        return self._diverged

    def _underflow(self, point: Point, changes: Vector, rtol: float) -> Rejection | None:
        user = self._user
        rows = insensitive_rows(point.f, changes, self._start.f, rtol, user.precision)
        if not np.count_nonzero(rows):
            return None
        row = underflowed_row(user, point, rows & (user.lower < user.upper), changes, self._start)
        return None if row is None else Rejection(point, row, cause=Cause.UNDERFLOW)

    def _accepted(self, point: Point) -> Point | Rejection:
        """The point, unless its residual was small only by luck in the rounding."""
        point, swamped = cross_checked(self._user, point, self._noticeable)
        if swamped is None or point.residual > self._acceptable_tol:
            return point
        return self._divergence(point) or point._replace(
            warning=f"{swamped.phrase(self._user)}, so rounding could hide a residual of "
            f"{swamped.terms * self._user.precision:.0e}. Check that x has the size that you expect."
        )

    def repair(self, rejection: Rejection, with_newton: bool = True) -> Point | Rejection:
        """A solution that a rejected point leads to, by the cheapest means first; or else the rejection."""
        user, point = self._user, rejection.point
        if rejection.cause is not Cause.INACCURATE:
            return rejection
        bounds = on_bounds(user, point)
        snapped = point if bounds is None else evaluated(user, bounds)
        if bounds is not None and snapped is None and holds_in_the_limit(user, point, bounds, self._rtol):
            return self._accepted(point)
        zeroed = chain(
            (evaluated(user, x) for x in with_small_values_zeroed(user, (snapped or point).x)),
            () if snapped is None else without_idle_rows(user, snapped, self._rtol, self._acceptable_tol),
        )
        if (found := self._first_solution(zeroed, point.residual)) is not None:
            return found
        # In a linear problem round-off is the rule, and only eager repair spends factorizations on it.
        excuses_first = user.linear and not self.effort.is_eager
        if excuses_first and (excused := self._excused(point, snapped)) is not None:
            return self._accepted(excused)
        if not with_newton:
            return rejection
        newton = NewtonRepair(user, point, self.effort)
        if (found := self._first_solution(newton, self._acceptable_tol)) is not None:
            return found
        if not excuses_first and (excused := self._excused(point, snapped)) is not None:
            return self._accepted(excused)
        for x in with_small_values_zeroed(user, point.x):
            if user.fun(x) is None and vanishes_in_the_limit(user, point, x, self._rtol):
                return self._accepted(point)
        return self._stopped_by_noise(newton) or rejection

    def sharpened(self, point: Point) -> Point:
        """A solution within the target tolerance near one that is only acceptable, or else that one."""
        if self._absolute or not self.effort.is_eager:
            return point
        return (
            self._first_solution(NewtonRepair(self._user, point, self.effort, 6), self._target_tol) or point
        )

    def at_rounding(self, point: Point, last: bool) -> tuple[Point, Rounded] | None:
        """A solution at or near this point whose residual only rounding keeps above the target.

        At the `last` point of a stage, the rows that rounding does not limit need only be acceptable.
        """
        user, best, point = self._user, None, tidied(self._user, point)
        tolerance = (
            self._acceptable_tol if last and point.residual > self._acceptable_tol else self._target_tol
        )
        # Eager repair begins as soon as the worst rows are at their rounding.
        lesser = (0.5 if self.effort.is_eager else 1e3 * user.precision) * point.residual
        if limiting_row(user, point, max(tolerance, lesser), last) is None:
            return None
        repairs = (tidied(user, reached) for reached in NewtonRepair(user, point, self.effort, 3))
        for candidate in chain([point], repairs):
            self._check_time()
            if best is not None and candidate.residual >= best[0].residual:
                continue
            candidate = cross_checked(user, candidate, self._noticeable)[0]
            row = limiting_row(user, candidate, tolerance, last)
            if row is not None and self._passes_or_is_excused(candidate):
                best = candidate, row
                # Further steps only draw the rounding errors again.
                if not self.effort.is_eager:
                    break
        if best is None:
            return None
        is_harmless = hides_nothing(user, best[0], self._start, best[0].residual <= self._acceptable_tol)
        return best if is_harmless or self._divergence(best[0]) is None else None

    def _passes_or_is_excused(self, point: Point) -> bool:
        rejection = self._rejection(point)
        return rejection is None or (
            rejection.cause is Cause.INACCURATE and self._excused(point, point) is not None
        )

    def _first_solution(self, points: Iterable[Point | None], residual: float) -> Point | None:
        for point in points:
            if point is not None and point.residual <= max(residual, self._target_tol):
                found = self._rejection(point) or self._accepted(point)
                if not isinstance(found, Rejection) and found.residual <= self._acceptable_tol:
                    return found
            self._check_time()
        return None

    def _excused(self, point: Point, snapped: Point | None) -> Point | None:
        """The point, or its twin on the bounds, if its inaccurate rows are all negligible."""
        user, rtol = self._user, self._rtol
        if snapped is not None:
            sizes = natural_sizes(user, point)
            chosen = snapped if snapped.residual <= max(self._target_tol, point.residual) else point
            is_near = (np.abs(point.x - snapped.x) <= rtol * sizes).all()
            if is_near or (user.linear and chosen is snapped):
                rows = inaccurate_rows(user, snapped.x, snapped.f, rtol)
                if hold_only_round_off(user, snapped, rows, sizes, rtol):
                    return chosen
        # Without eager repair, the test has already compared the point with its blocks.
        return point if self.effort.is_eager and self._rejection(point, repaired=True) is None else None

    def _stopped_by_noise(self, newton: NewtonRepair) -> Point | Rejection | None:
        """A point from which Newton's method would converge, were it not for the noise in F."""
        if newton.shrinking >= 2:
            best = min(newton.iterates, key=lambda point: point.residual)
            if self._rejection(best, max(self._rtol, _MULTIPLE_ROOT_RTOL)) is None and self._is_multiple_root(
                best
            ):
                return self._accepted(best)
        return self._accepted(newton.iterates[0]) if self._changes_sign(newton.iterates) else None

    def _is_multiple_root(self, point: Point) -> bool:
        """Whether the inaccurate rows grow far faster than linearly."""
        user, x, f = self._user, point.x, point.f
        required = 2 * violation(user, x, f) * inaccurate_rows(user, x, f, self._rtol) / self._rtol
        return bool((perturbed_changes(user, x, f, required, WIDE_RTOL) >= required).all())

    def _changes_sign(self, iterates: list[Point]) -> bool:
        """Whether each row that is inaccurate at the first of these points changes its sign close by."""
        first = iterates[0]
        if self._acceptable_tol > RELATIVE_TOLERANCE:
            # A loose `tol` declares F to be noisy, in the user's own units.
            reach, level = 100 * self._acceptable_tol * np.maximum(np.abs(first.x), 1.0), np.inf
        else:
            reach = RELATIVE_TOLERANCE * np.maximum(np.abs(first.x), np.abs(self._start.x))
            level = self._acceptable_tol
        near = np.array([point.f for point in iterates if (np.abs(point.x - first.x) <= reach).all()])
        noisy = ((near * np.sign(first.f)).min(axis=0) <= 0) & (np.abs(near).max(axis=0) <= level)
        return not inaccurate_rows(self._user, first.x, first.f, self._rtol, among=~noisy).any()
