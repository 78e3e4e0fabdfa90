"""The best points of a solve, and when each is put before the acceptance test."""

from __future__ import annotations

import math
from collections.abc import Callable

from .._acceptance.accept import AcceptanceTest, Cause, Rejection
from .._acceptance.rounding import Rounded, may_be_rounding
from .._linalg.matrix import Vector, finite
from .._model.evaluator import Point, UserSystem
from .._model.system import System
from .status import Finished

# A rejected point is repaired if it is this much nearer to passing than the last that was.
_RETRY_ERROR_RATIO = 0.03
# A method has stalled if this many rejected points have not halved the residual.
_STALL_WINDOW = 4


class Incumbent:
    """A rejected point is never the best, however small its residual, so that the solve can go on."""

    def __init__(
        self,
        user: UserSystem,
        target_tol: float,
        acceptable_tol: float,
        absolute: bool,
        check_time: Callable[[], None],
    ) -> None:
        self._user, self._target_tol, self._acceptable_tol, self._absolute = (
            user,
            target_tol,
            acceptable_tol,
            absolute,
        )
        self._check_time = check_time
        self.best: Point | None = None
        """If its residual is within the tolerance, the acceptance test has confirmed it."""
        self.rejection: Rejection | None = None
        """The rejected point that came nearest to passing."""
        self.rounded: Rounded | None = None
        """Set if the best point is a solution that only rounding keeps from the target tolerance."""
        self.rejections = 0
        """Points rejected in this stage since one passed, or came nearer to passing."""
        # The most promising point that has not been judged yet: its estimate, system and coordinates.
        self._best_estimate = math.inf
        self._candidate: tuple[System, Vector] | None = None
        # In this stage: the least backward error, that of the last point repaired, and the latest point not
        # repaired.
        self._least_error = self._repaired_error = math.inf
        self._rejected_residuals: list[float] = []
        self._unrepaired: Rejection | None = None
        self._latest: tuple[System, Vector, float] | None = None
        # An acceptable point whose test needs a large factorization, which a better point may spare us.
        self._postponed: Point | None = None

    def begin(self, start: Point) -> Point:
        """Judge the start, and return the point from which to go on."""
        self._test = AcceptanceTest(
            self._user, start, self._target_tol, self._acceptable_tol, self._absolute, self._check_time
        )
        self._judge(start)
        self._best_estimate = math.inf if self.best is None else self.best.residual
        self._least_error = self._repaired_error = math.inf
        return self.best or start

    def has_solution(self) -> bool:
        return self.best is not None and self.best.residual <= self._acceptable_tol

    def reached(self, tolerance: float) -> bool:
        """Whether there is a solution within this tolerance, or one that rounding keeps from it."""
        if self._postponed is not None and self._postponed.residual <= tolerance:
            self._judge_postponed()
        if self._best_estimate <= tolerance:
            self.settle()
        return self.rounded is not None or (self.best is not None and self.best.residual <= tolerance)

    def offer(self, system: System, x: Vector, estimate: float) -> bool:
        """Keep a point if it is the best, and say whether the solve has reached its target."""
        x = x.copy()
        self._latest = system, x, estimate
        if self._postponed is not None and estimate > 0.5 * self._postponed.residual:
            self._judge_postponed()
        if estimate > self._acceptable_tol:
            if estimate < self._best_estimate:
                self._best_estimate, self._candidate = estimate, (system, x)
            return False
        if estimate < self._best_estimate or estimate <= self._target_tol:
            self._judge(self._evaluated(system, x), may_postpone=estimate > self._target_tol)
            self._drop_beaten_candidate()
        return self.best is not None and self.best.residual <= self._target_tol

    def _drop_beaten_candidate(self) -> None:
        if self.best is not None and self.best.residual < self._best_estimate:
            self._best_estimate, self._candidate = self.best.residual, None

    def _judge_postponed(self) -> None:
        point, self._postponed = self._postponed, None
        if point is not None and (self.best is None or point.residual < self.best.residual):
            self._judge(point)
            self._drop_beaten_candidate()

    def settle(self) -> Point | None:
        """The best point so far, after judging those that still wait."""
        if self._candidate is not None:
            candidate, self._candidate = self._candidate, None
            self._judge(self._evaluated(*candidate))
            self._best_estimate = math.inf if self.best is None else self.best.residual
        self._judge_postponed()
        return self.best

    def end_stage(self) -> bool:
        """Give the last points of a stage their closest look, and say whether that ends the solve."""
        self._judge_postponed()
        rejection, latest = self._unrepaired, self._latest
        self._unrepaired = self._latest = None
        if rejection is not None and not self.has_solution():
            self._take(self._test.repair(rejection))
        elif (
            latest is not None
            and self.best is not None
            and self._target_tol < self.best.residual <= self._acceptable_tol
        ):
            self._take(self._test.sharpened(self.best))
        self._least_error = self._repaired_error = math.inf
        self.rejections, self._rejected_residuals = 0, []
        return self.reached(self._target_tol) or (
            latest is not None and self.is_at_rounding(*latest, last=True)
        )

    def finish(self, closely: bool) -> Point | None:
        """The best point at the end of the solve, when the time limit can interrupt nothing more."""
        if self.best is not None and self.best.residual <= self._target_tol:
            return self.best
        try:
            self.settle()
            if closely and not self.end_stage() and self.best is not None:
                self.is_at_rounding(self._user, self.best.x, self.best.residual, last=True)
        except Finished:
            pass
        return self.best

    def is_at_rounding(self, system: System, x: Vector, estimate: float, last: bool = False) -> bool:
        """Whether this point leads to a solution that is as exact as rounding allows, which is then kept."""
        if not self._target_tol < estimate < math.inf or not may_be_rounding(
            self._user, system.to_user(x), estimate
        ):
            return False
        point = self._evaluated(system, x)
        found = None if point is None else self._test.at_rounding(point, last)
        if found is None:
            return False
        if not self.has_solution() or (self.best is not None and found[0].residual < self.best.residual):
            self.best, self._candidate = found[0], None
        self.rounded = found[1]
        return True

    def _evaluated(self, system: System, x: Vector) -> Point | None:
        user = self._user
        x = user.project(system.to_user(x))
        f = user.calls.known_fun(x) if finite(x) else None
        return None if f is None else Point(x, f, user.error(x, f))

    def _judge(self, point: Point | None, may_postpone: bool = False) -> None:
        if point is None:
            return
        found = self._test.check(point, may_postpone) if point.residual <= self._acceptable_tol else point
        if isinstance(found, Rejection) and found.cause is Cause.POSTPONED:
            self._postponed = point
            return
        self._take(found)
        if not isinstance(found, Rejection):
            if point.residual <= self._acceptable_tol:
                self.rejections = 0
            return
        self.rejections += 1
        if found.backward_error < 0.5 * self._least_error:
            self._least_error, self.rejections = found.backward_error, 0
        self._unrepaired = found
        self._rejected_residuals.append(point.residual)
        # A point that is only acceptable is left to its method, which is still on its way.
        if (
            point.residual > self._target_tol
            or found.backward_error >= _RETRY_ERROR_RATIO * self._repaired_error
        ):
            return
        # On a large problem, a method that is converging gets there for less than repair would cost.
        with_newton = self._test.effort.is_eager or self._has_stalled()
        if with_newton:
            self._repaired_error, self._unrepaired = found.backward_error, None
        self._take(self._test.repair(found, with_newton))

    def _has_stalled(self) -> bool:
        earlier, latest = self._rejected_residuals[:-_STALL_WINDOW], self._rejected_residuals[-_STALL_WINDOW:]
        return bool(earlier) and min(latest) >= 0.5 * min(earlier)

    def _take(self, found: Point | Rejection) -> None:
        if isinstance(found, Rejection):
            if (
                self.rejection is None
                or found.backward_error < _RETRY_ERROR_RATIO * self.rejection.backward_error
            ):
                self.rejection = found
        elif self.best is None or found.residual < self.best.residual:
            self.best = found
