"""The one driver: it counts iterations, enforces limits, and ends stages and the solve.

A method only proposes points, through `Run.step`. Success is decided by the `AcceptanceTest` alone, from
evaluations of the user's own F at a point inside the box.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from .._linalg.context import SolveContext
from .._linalg.matrix import Vector
from .._model.evaluator import Point, UserSystem
from .._model.system import System, defined_start
from .incumbent import Incumbent
from .options import Options

# Stored results name History, Iteration and Stage in this module.
from .records import (
    ACCEPTABLE_TOLERANCE as ACCEPTABLE_TOLERANCE,
    TARGET_TOLERANCE as TARGET_TOLERANCE,
    Certificate,
    History,
    Iteration as Iteration,
    Stage,
)
from .status import Finished, Status

# Iterations granted to halve a residual that is already acceptable.
_ACCEPTABLE_PATIENCE = 12
# A stage ends after so many rejected points, unless their backward error falls.
_MAX_REJECTIONS = 40
# A stage outlives its budget while it halves its residual within this fraction of that budget.
_GRACE_FRACTION = 0.1


class Clock:
    """It refers to nothing large, so whatever holds its methods keeps no matrix alive after the solve."""

    def __init__(self, seconds: float) -> None:
        self._deadline = perf_counter() + seconds
        self.listener: Callable[[str], None] | None = None
        """Hears what the solve is busy with."""

    def charge(self, seconds: float) -> None:
        """Count time that was spent before this clock was made."""
        self._deadline -= seconds

    def seconds_left(self) -> float:
        return max(self._deadline - perf_counter(), 0.0)

    def check(self, work: str = "working") -> None:
        """Ends the solve if its time is up."""
        if perf_counter() > self._deadline:
            raise Finished(Status.TIME_LIMIT)
        if self.listener is not None:
            self.listener(work)


Observer = Callable[[Iteration, Point], None]


class Monitor:
    """Hears of trouble, and may end the solve because there is no solution. This one never does."""

    def after_step(self, run: Run, x: Vector, stalled: int) -> None:
        """`stalled` counts the iterations since the stage last halved its residual."""

    def after_stage(self, run: Run) -> None:
        """A stage that the result lists has failed."""

    def after_hint(self) -> None:
        """Presolve or a method has met what is usually a sign that there is no solution."""


class _StageEnded(BaseException):
    def __init__(self, run: Run, status: Status) -> None:
        self.run, self.status = run, status


class Driver:
    """The state that all stages of a solve share."""

    def __init__(
        self,
        user: UserSystem,
        options: Options,
        tol: float | None,
        observers: Sequence[Observer],
        context: SolveContext,
    ) -> None:
        self.user, self.options, self.observers = user, options, observers
        self.target_tol = TARGET_TOLERANCE if tol is None else tol
        self.acceptable_tol = ACCEPTABLE_TOLERANCE if tol is None else tol
        self.clock = Clock(options.time_limit)
        self.check_time = self.clock.check
        self.context = context
        context.check_interrupt = self.check_time
        if options.time_limit < math.inf:
            user.calls.watch(self.check_time)
        self.nit = 0
        self.history = History()
        self.stages: list[Stage] = []
        self.incumbent = Incumbent(
            user, self.target_tol, self.acceptable_tol, options.verdict == "absolute", self.check_time
        )
        self.notes: list[str] = []
        """Sentences in which a method says what stopped it, for the message after a failure."""
        self.infeasible = False
        """Presolve found a row that cannot hold. That is a hint, until the monitor has proved it."""
        self.monitor = Monitor()
        self.certificate: Certificate | None = None

    def begin(self) -> Point:
        """Find a start where F is defined. Ends the solve if there is none, or if it is a solution."""
        found = defined_start(self.user, self.user.x0)
        if found is None:
            raise Finished(Status.DOMAIN_ERROR)
        self.start = start = Point(*found, self.user.error(*found))
        try:
            start = self.incumbent.begin(start)
        finally:
            self._note(Iteration(0, "start", start.residual), self.user, start.x)
        if self.incumbent.reached(self.target_tol):
            raise Finished(Status.SOLVED)
        if self.options.maxiter == 0:
            raise Finished(Status.ITERATION_LIMIT)
        self.check_time()
        return start

    def settle(self) -> Point | None:
        """The best point so far that the acceptance test has not rejected."""
        return self.incumbent.settle()

    def check_solved(self, tolerance: float) -> None:
        """Between stages: end the solve if it holds a solution that is good enough, or as good as can be."""
        if self.incumbent.reached(tolerance):
            raise Finished(Status.SOLVED)
        self.check_time()
        self._check_memory()
        if self.infeasible:
            self.monitor.after_hint()

    def _check_memory(self) -> None:
        """A method whose factors do not fit could only creep on."""
        if self.context.shortage is not None:
            raise Finished(Status.STALLED)

    def offer(self, system: System, x: Vector, estimate: float) -> bool:
        """Keep a point if it is the best, and say whether the solve has reached its target."""
        return self.incumbent.offer(system, x, estimate)

    def advance(self, iteration: Iteration, system: System, x: Vector) -> None:
        self._check_memory()
        self.nit += 1
        try:
            solved = self.incumbent.offer(system, x, iteration.residual)
            # Factors that only the acceptance test asked for are no reason to stop a method that needs none.
            self.context.shortage = None
        finally:
            self._note(iteration, system, x)
        if solved:
            raise Finished(Status.SOLVED)
        if self.infeasible and iteration.residual <= self.acceptable_tol:
            raise Finished(Status.APPEARS_INFEASIBLE)
        if self.nit >= self.options.maxiter:
            raise Finished(Status.ITERATION_LIMIT)
        self.check_time()

    def _note(self, iteration: Iteration, system: System, x: Vector) -> None:
        if self.options.keep_iterates:
            iteration = iteration._replace(x=np.array(system.to_user(x)))
        self.history.append(iteration)
        if self.observers:
            point = self.user.project(system.to_user(x))
            f = self.user.calls.known_fun(point)
            f = np.full(len(point), np.nan) if f is None else f
            for observer in self.observers:
                observer(iteration, Point(point, f, self.user.error(point, f)))


class Run:
    """A method's handle on one attempt: its system and start, and the way to report progress."""

    def __init__(self, driver: Driver, system: System, x0: Vector, f0: Vector, stage: str) -> None:
        self.driver, self.system, self.x0, self.f0, self.stage = driver, system, x0, f0, stage
        self.tol = driver.target_tol
        self.least = math.inf
        """The least residual of this attempt."""
        self.closest = system, x0
        """The iterate that had it."""
        self._parent: Run | None = None
        self._last_iteration = self._patience = self._grace = math.inf
        self._progress = (math.inf, driver.nit)
        self._halved = (math.inf, driver.nit)

    def step(
        self, x: Vector, f: Vector, length: float = 1.0, note: str = "", parameter: float = math.nan
    ) -> float:
        """Report an iteration that ended at x, where `system.fun` is f. Returns the user's residual.

        It does not return when the problem is solved or a limit is reached, so a method needs no
        stopping test of its own. x may lie outside the box.
        """
        driver = self.driver
        residual = self.system.error(x, f)
        run: Run | None = self
        while run is not None:
            if residual < run.least:
                run.least, run.closest = residual, (self.system, x.copy())
            run = run._parent
        driver.advance(
            Iteration(driver.nit + 1, self.stage, residual, length, note, parameter), self.system, x
        )
        if residual <= driver.acceptable_tol and driver.incumbent.rejections:
            # The residual of a rejected point is no mark to beat.
            self._halved = math.inf, self._halved[1]
        elif residual < 0.5 * self._halved[0]:
            self._halved = residual, driver.nit
        elif self._is_stuck(x, residual):
            raise Finished(Status.STALLED) if self._parent is None else _StageEnded(self, Status.STALLED)
        if driver.incumbent.rejections >= _MAX_REJECTIONS:
            driver.incumbent.rejections = 0
            raise Finished(Status.STALLED) if self._parent is None else _StageEnded(self, Status.STALLED)
        driver.monitor.after_step(self, x, driver.nit - self._halved[1])
        if self._parent is not None:
            self._check_budget()
        return residual

    def _is_stuck(self, x: Vector, residual: float) -> bool:
        """After a step that did not halve the residual: end the solve if rounding is the cause."""
        incumbent, waited = self.driver.incumbent, self.driver.nit - self._halved[1]
        # After 2, 4, 8, ... such steps.
        if waited > 1 and not waited & (waited - 1) and incumbent.is_at_rounding(self.system, x, residual):
            raise Finished(Status.SOLVED)
        return (
            waited >= _ACCEPTABLE_PATIENCE
            and self.least <= self.driver.acceptable_tol
            and incumbent.has_solution()
        )

    def offer(self, x: Vector, f: Vector) -> None:
        """Submit a point that is no iteration, such as a trial finish. Ends the solve if it solves."""
        residual = self.system.error(x, f)
        self.least = min(self.least, residual)
        driver = self.driver
        if driver.offer(self.system, x, residual):
            raise Finished(Status.SOLVED)
        if residual > driver.acceptable_tol and driver.incumbent.is_at_rounding(self.system, x, residual):
            raise Finished(Status.SOLVED)

    def holds_a_solution(self) -> bool:
        """Before a method begins again: whether the closest look at its points finds an acceptable one."""
        incumbent = self.driver.incumbent
        incumbent.finish(closely=True)
        if incumbent.reached(self.driver.target_tol):
            raise Finished(Status.SOLVED)
        return incumbent.has_solution()

    def check_time(self) -> None:
        """For long inner loops: ends the solve when its time is up."""
        self.driver.check_time()

    def _check_budget(self) -> None:
        nit = self.driver.nit
        if self.least < 0.9 * self._progress[0]:
            self._progress = self.least, nit
        if nit - self._progress[1] >= self._patience:
            raise _StageEnded(self, Status.STALLED)
        if nit >= self._last_iteration and nit - self._halved[1] >= self._grace:
            raise _StageEnded(self, Status.ITERATION_LIMIT)
        if (parent := self._parent) is not None and parent._parent is not None:
            parent._check_budget()

    def attempt(
        self,
        name: str,
        solver: Callable[[Run], Status],
        *,
        system: System | None = None,
        start: tuple[Vector, Vector] | None = None,
        budget: float = math.inf,
        patience: float = math.inf,
        recipe: tuple[str, Mapping[str, Any]] | None = None,
    ) -> Status:
        """Run `solver` as a stage, and return why it failed. A success does not return.

        The stage ends after `patience` iterations in which its least residual fell by less than a tenth,
        or after `budget` iterations unless it is converging. With a `recipe`, the method and options that
        repeat it, the result lists it. `start` is x and F, by default this run's.
        """
        driver = self.driver
        child = Run(driver, system or self.system, *(start or (self.x0, self.f0)), name)
        first, status = driver.nit, Status.INTERRUPTED
        child._parent, child._last_iteration, child._patience = self, first + budget, patience
        child._grace = _GRACE_FRACTION * budget
        try:
            status = child._until_ended(solver)
            if driver.incumbent.end_stage():
                raise Finished(Status.SOLVED)
        except _StageEnded as ended:
            status = ended.status
            raise
        except Finished as finished:
            status = finished.status
            raise
        finally:
            if recipe is not None:
                driver.stages.append(Stage(name, status, driver.nit - first, child.least, *recipe))
        if recipe is not None:
            driver.monitor.after_stage(child)
        return status

    def _until_ended(self, solver: Callable[[Run], Status]) -> Status:
        try:
            return solver(self)
        except _StageEnded as ended:
            if ended.run is not self:
                raise
            return ended.status
