"""The ordinary solves within a search. A point counts as a solution only once one of them has accepted it."""

from __future__ import annotations

import copy
from dataclasses import fields
from functools import partial

from .._api.solve import solve_problem
from .._core.driver import Run
from .._core.options import Options
from .._core.outcome import Outcome
from .._core.status import Status
from .._core.user_system import UserSystem
from .._linalg.matrix import Vector
from .._methods.registry import Method
from .._methods.steps.active_set import vertex
from .budget import Budget
from .landscape import distance

# A solution that the acceptance test reaches by moving a point further than this is another one.
_MAX_REPAIR_DISTANCE = 1e-4
_BRIEF_ITERATIONS = 100


class Solves:
    def __init__(self, user: UserSystem, tol: float | None, options: Options, budget: Budget) -> None:
        self._user, self._tol, self._budget = user, tol, budget
        self._options = options
        self.nfev = 0
        self.first: Outcome | None = None
        """The first success, for a search that is stopped before it has classified any."""

    def full(self) -> Outcome:
        """The solve that `solve` would make."""
        return self._solve(self._user.x0, "auto", None, self._options.maxiter)

    def brief(self, x0: Vector) -> Outcome:
        """The first iterations of the default method."""
        return self._solve(x0, "auto", None, min(_BRIEF_ITERATIONS, self._options.maxiter))

    def confirm(self, y: Vector, units: Vector, name: str) -> Outcome | None:
        """The verdict on a point in the variables' units, as the answer of a method of that name."""
        x = self._user.project(units * y)
        recipe = Method(partial(_step_to, x), scalings=())
        # From the user's start the verdict can tell a point that has run off, unless that start is solved.
        for start in (self._user.x0, x):
            outcome = self._solve(start, name, recipe, None)
            if not outcome.success:
                break
            if (outcome.nit or start is x) and distance(outcome.x / units, y) <= _MAX_REPAIR_DISTANCE:
                return outcome
        return None

    def _solve(self, x0: Vector, name: str, recipe: Method | None, maxiter: int | None) -> Outcome:
        self._budget.check_time()
        problem = copy.copy(self._user.problem)
        problem.x0 = x0
        options = {entry.name: getattr(self._options, entry.name) for entry in fields(Options)}
        options.update(maxiter=maxiter, time_limit=self._budget.seconds_left)
        outcome = solve_problem(problem, name, tol=self._tol, options=options, recipe=recipe)
        self.nfev += outcome.nfev
        if not outcome.success:
            # A point that was refused for want of time is not refuted.
            self._budget.check_time()
        elif self.first is None:
            self.first = outcome
        return outcome


def _step_to(x: Vector, run: Run, options: Options) -> Status:
    """A method that steps to x, and then takes a few active-set steps in case x just misses the tolerance."""
    system = run.system.freed()
    reached = None if (f := system.fun(x)) is None else (x, f)
    for _ in range(4):
        if reached is None:
            break
        x, f = reached
        run.step(x, f)
        reached = vertex(system, system.jac(x), x, f, x - system.lower <= f, x - system.upper >= f)
    return Status.STALLED
