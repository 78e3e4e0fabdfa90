"""Without the kernel, the first attempt of a `Solver` or `LCPSolver`: plain active-set Newton steps.

From the last solution, two or three steps of Newton's method on the minimum map mid(x - l, x - u, G) usually
suffice, where G is F with scaled rows. The driver, the stages and their safeguards then take more time than
the steps. So this loop does without them, and gives up at the first step that fails. The acceptance test is
the usual one.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import OptimizeResult

from .._acceptance.accept import AcceptanceTest, Rejection
from .._acceptance.collapse import find_collapse
from .._core.records import ACCEPTABLE_TOLERANCE, TARGET_TOLERANCE, History, Iteration, Outcome, Stage
from .._core.status import Status
from .._linalg.dense import Dense
from .._linalg.matrix import DENSE_LIMIT, Vector, largest
from .._model.evaluator import Point, UserSystem
from .._model.problem import Problem
from .mcp import as_result
from .prepared import Prepared
from .solve import solve_prepared

# Newton's method needs more only from a poor start, for which the default method is better.
_MAX_STEPS = 12
# A step may multiply the merit by this much, as in the first stage of the default method.
_MAX_MERIT_GROWTH = 10.0


class WarmSolver:
    def __init__(self, prepared: Prepared) -> None:
        self._prepared = prepared
        self._target_tol = TARGET_TOLERANCE if prepared.tol is None else prepared.tol
        self._acceptable_tol = ACCEPTABLE_TOLERANCE if prepared.tol is None else prepared.tol
        # The row scales are kept until an attempt fails, since the Jacobian changes little between solves.
        self._weights: Vector | None = None

    def solve(self, problem: Problem) -> OptimizeResult:
        return as_result(self._outcome(problem))

    def _outcome(self, problem: Problem) -> Outcome:
        options = self._prepared.kernel_options
        if options is None or options.time_limit < math.inf or not 0 < len(problem.x0) <= DENSE_LIMIT:
            return solve_prepared(self._prepared, problem)
        with np.errstate(all="ignore"):
            user = UserSystem(problem, None, self._prepared.structure)
            if (outcome := self._attempt(user, int(min(options.maxiter, _MAX_STEPS)))) is not None:
                return outcome
        self._weights, outcome = None, solve_prepared(self._prepared, problem)
        return outcome._replace(nfev=outcome.nfev + user.calls.nfev, njev=outcome.njev + user.calls.njev)

    def _attempt(self, user: UserSystem, max_steps: int) -> Outcome | None:
        system, x = user.freed() if user.equations is not None else user, user.project(user.x0)
        if (f := user.fun(x)) is None:
            return None
        start = Point(x, f, user.error(x, f))
        residual, merit, history = start.residual, math.inf, History([Iteration(0, "start", start.residual)])
        while residual > self._target_tol:
            if len(history) > max_steps:
                return None
            if self._weights is None:
                norms = user.jac(x).row_norms()
                self._weights = 1 / (norms + (norms == 0))
            scaled = self._weights * f
            value = system.residual(x, scaled)
            merit, before = value.dot(value), merit
            if not merit < _MAX_MERIT_GROWTH * before or not isinstance(jac := user.jac(x), Dense):
                return None
            is_free = value == scaled
            matrix = (self._weights * is_free)[:, None] * jac.array
            matrix.flat[:: user.n + 1] += ~is_free
            if (step := Dense(matrix).solve(value)) is None or (
                f := user.fun(x := user.project(x - step))
            ) is None:
                return None
            residual = largest(user.violations(x, f))
            history.append(Iteration(len(history), "newton", residual, 1.0, "active set"))
        test = AcceptanceTest(user, start, self._target_tol, self._acceptable_tol, False, lambda: None)
        found = test.check(Point(x, f, residual))
        if isinstance(found, Rejection) or found.warning or found.residual > self._target_tol:
            return None
        return None if find_collapse(user, found.x, found.f) else _solved(user, found, history)


def _solved(user: UserSystem, point: Point, history: History) -> Outcome:
    x, f, nit = point.x, point.f, len(history) - 1
    mask = (x - user.upper >= f).astype(int) if user.capped else np.zeros(user.n, dtype=int)
    mask[x - user.lower <= f] = -1
    stages = [Stage("newton", Status.SOLVED, nit, history[-1].residual, "auto", {})] if nit else []
    message, counts = f"Solved: residual {point.residual:.1e}.", (nit, user.calls.nfev, user.calls.njev)
    return Outcome(
        x, f, True, Status.SOLVED, message, *counts, point.residual, mask, "auto", stages, history, []
    )
