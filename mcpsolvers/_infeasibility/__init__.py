"""Noticing that a problem has no solution, and finding the few rows that conflict.

A solution must give each row of F the sign that its variable's bounds ask for. If weights y, with the signs
of those conditions, make y'F negative throughout the box, there is none. `relaxation` turns the conditions
into linear inequalities, `farkas` finds and checks their weights, and `search` says among which rows. Where
the inequalities are only tangents, `sampling` tests them, and the result is no proof.

This module decides when to look. A healthy solve must not pay for it, so it waits for trouble: iterates that
diverge, a stall, or a stage that fails. Each look must then be earned by as much work of the solver's own.
Work is counted, not timed, so that the outcome does not depend on the machine.
"""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from .._core.driver import Driver, Monitor, Run
from .._core.status import Finished, Status
from .._linalg.matrix import Vector, largest
from .._model.system import System

if TYPE_CHECKING:
    from .inquiry import Inquiry

# The unit of work is an iteration on a tiny problem. One on this many variables counts twice.
_VARIABLES_PER_UNIT = 100
_EVALUATIONS_PER_UNIT = 4
# A small linear program costs about 25 units, which is little beside this.
_MIN_WORK = 400
# The work must grow by these factors between two looks near the iterate, and two at the whole problem.
_LOCAL_WORK_GROWTH = 1.5
_GLOBAL_WORK_GROWTH = 2.5
# A stage that has not halved its residual in so many iterations has stalled.
_STALLED_ITERATIONS = 8
# The cheapest look comes after one such iteration if a stage has failed, and after so many if F is nonlinear,
# which makes iterations dear.
_SLOW_ITERATIONS = 3
# Most healthy solves end within so many iterations, and are spared the linear program on all rows.
_GLOBAL_ITERATIONS = 60
# Iterates diverge if, without halving the residual, each step multiplies the largest variable by the first of
# these, and the steps together by the second.
_STEADY_GROWTH = 1.5
_DIVERGENCE_GROWTH = 4.0
# After a look along their direction, they must grow by this factor before the next.
_NEXT_DIVERGENCE_GROWTH = 10.0
_NOT_FAILURES = (Status.SOLVED, Status.DOMAIN_ERROR)
_CUT_SHORT = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.CALLBACK, Status.INTERRUPTED)


class _Iterate(NamedTuple):
    system: System
    x: Vector
    size: float


class InfeasibilityMonitor(Monitor):
    """With `may_give_up` it also stops without a proof: on samples, or where the stages keep ending alike."""

    def __init__(self, driver: Driver, may_give_up: bool) -> None:
        self._driver, self._may_give_up = driver, may_give_up and not driver.options.exhaustive
        self._size_factor = 1 + driver.user.n / _VARIABLES_PER_UNIT
        self._next_local = self._next_global = float(_MIN_WORK)
        self._origin: _Iterate | None = None
        self._previous_size = self._examined_size = 0.0
        self._has_had_hint = False
        self._has_failed = False
        """A stage has failed, or diverged. A stall alone may be only slow progress."""
        self._inquiry: Inquiry | None = None

    def _work(self) -> float:
        driver = self._driver
        return (driver.nit + driver.user.calls.nfev / _EVALUATIONS_PER_UNIT) * self._size_factor

    def _opened(self) -> Inquiry:
        if self._inquiry is None:
            from .inquiry import Inquiry

            self._inquiry = Inquiry(self._driver, self._may_give_up)
        self._inquiry.work = self._work()
        return self._inquiry

    def after_step(self, run: Run, x: Vector, stalled: int) -> None:
        if self._work() < _MIN_WORK or self._driver.incumbent.has_solution():
            return
        system = run.system
        self._follow_growth(_Iterate(system, x.copy(), largest(x)), stalled)
        if stalled >= _STALLED_ITERATIONS:
            self._look(system, x)
        elif (stalled and self._driver.stages) or (stalled >= _SLOW_ITERATIONS and not system.linear):
            self._opened().screen()

    def after_stage(self, run: Run) -> None:
        driver = self._driver
        if self._work() < _MIN_WORK or not driver.stages[-1].nit or driver.incumbent.has_solution():
            return
        self._has_failed = True
        self._look(*run.closest)
        if self._may_give_up:
            self._opened().note_ending(*run.closest)

    def after_hint(self) -> None:
        if not self._has_had_hint:
            self._has_had_hint = True
            self._opened().everywhere(exact_only=True)

    def after_solve(self, status: Status) -> None:
        """A last look, which leaves its certificate with the driver."""
        driver = self._driver
        if driver.certificate is not None or driver.incumbent.has_solution() or status in _NOT_FAILURES:
            return
        if status in _CUT_SHORT or driver.context.shortage is not None:
            return
        with suppress(Finished):
            self._opened().finish()

    def _follow_growth(self, iterate: _Iterate, stalled: int) -> None:
        """Look along the move since the iterates began to grow, once they have grown enough."""
        system, origin, previous_size = iterate.system, self._origin, self._previous_size
        self._previous_size = iterate.size
        if origin is None or origin.system is not system:
            self._origin, self._examined_size = iterate, 0.0
        elif not stalled or iterate.size < _STEADY_GROWTH * previous_size:
            self._origin = iterate
        elif iterate.size > max(_DIVERGENCE_GROWTH * origin.size, self._examined_size):
            self._origin, self._examined_size = iterate, _NEXT_DIVERGENCE_GROWTH * iterate.size
            self._has_failed = True
            self._opened().along(system.to_user(origin.x), system.to_user(iterate.x))

    def _look(self, system: System, x: Vector) -> None:
        work = self._work()
        if work >= self._next_local:
            self._next_local = _LOCAL_WORK_GROWTH * work
            self._opened().near(system, x)
        if self._has_failed and work >= self._next_global and self._driver.nit >= _GLOBAL_ITERATIONS:
            self._next_global = _GLOBAL_WORK_GROWTH * work
            self._opened().everywhere()
