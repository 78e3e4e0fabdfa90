"""One search: enumeration where the problem is small and linear, and otherwise deflation from many starts."""

from __future__ import annotations

import copy
from dataclasses import fields
from functools import partial

import numpy as np

from .._api.prepared import Prepared
from .._api.solve import solve_prepared
from .._core.driver import Run
from .._core.options import Options
from .._core.result import Outcome
from .._core.status import Status
from .._linalg.context import SolveContext
from .._linalg.matrix import Vector, largest
from .._linalg.threads import one_blas_thread
from .._methods.registry import Method
from .._methods.steps import vertex
from .._model.evaluator import UserSystem
from .._model.problem import Problem
from .._model.system import System, defined_start
from .._presolve.scaling import Scaled
from .budget import Budget, Ending, SearchOptions, Stopped
from .deflation import Poles, descend
from .enumeration import Affine, affine_form, pattern_count, screen
from .pieces import Piece, Undecided, connected_sets, piece_of
from .solution_set import ON_SET, Collection, Found, Settled, SolutionSet, distance
from .starts import closing_starts, draw_start, opening_starts, starts_between
from .units import differenced_in, variable_units

# A solution that the acceptance test reaches by moving a point further than this is another one.
_MAX_REPAIR_DISTANCE = 1e-4
_BRIEF_ITERATIONS = 100
# The search ends after so many starts that find nothing new. Above the order below, it gets fewer.
_FRUITLESS_STARTS = 150
_MIN_FRUITLESS_STARTS = 20
_SMALL_ORDER = 100
# The search ends after this many times its patience, since a problem may have no end of solutions.
_MAX_ROUNDS = 32
# Every so many starts go to the default method, which reaches solutions that Newton's method does not.
_DEFAULT_METHOD_INTERVAL = 10
# Many poles make the merit rugged, so a start has only the nearest, and every so many have none.
_MAX_POLES = 20
_UNDEFLATED_INTERVAL = 4
# Among more solutions than this, the drawn starts fall between them often enough.
_MAX_SOLUTIONS_TO_BISECT = 8
# A point with a larger relative residual is not worth the acceptance test.
_CANDIDATE_RESIDUAL = 1e-5
# Up to this one, it may only have been held up by its differences.
_UNFINISHED_RESIDUAL = 1e-3
# A start at which F is this many times its usual terms is of no use.
_OVERFLOW_RATIO = 1e8
_MANY_PATTERNS = 500


class Solves:
    """The ordinary solves of a search. They share their analysis of the Jacobian with `user`."""

    def __init__(self, user: UserSystem, tol: float | None, options: Options, budget: Budget) -> None:
        self._user, self._budget, self._maxiter = user, budget, options.maxiter
        common = {entry.name: getattr(options, entry.name) for entry in fields(Options)}
        self._prepared = Prepared("auto", tol, common)
        self._prepared.structure = user.known
        self.nfev = 0
        self.first: Outcome | None = None
        """The first success, for a search that is stopped before it has classified any."""

    def full(self) -> Outcome:
        """The solve that `solve` would make."""
        return self._solve(self._user.x0, self._prepared, self._maxiter)

    def brief(self, x0: Vector) -> Outcome:
        """The first iterations of the default method."""
        return self._solve(x0, self._prepared, min(_BRIEF_ITERATIONS, self._maxiter))

    def confirm(self, y: Vector, units: Vector, name: str) -> Outcome | None:
        """The acceptance test of a point in the variables' units, as the answer of a method of that name."""
        x = self._user.project(units * y)
        check = self._prepared.with_recipe(Method(partial(_step_to, x), scalings=()))
        # From the user's start the acceptance test can tell a point that has diverged, unless that start is
        # solved.
        for start in (self._user.x0, x):
            outcome = self._solve(start, check, _BRIEF_ITERATIONS)._replace(method=name)
            if not outcome.success:
                break
            if (outcome.nit or start is x) and distance(outcome.x / units, y) <= _MAX_REPAIR_DISTANCE:
                return outcome
        return None

    def _solve(self, x0: Vector, prepared: Prepared, maxiter: int) -> Outcome:
        self._budget.check_time()
        problem = copy.copy(self._user.problem)
        problem.x0 = x0
        outcome = solve_prepared(prepared.limited(maxiter, self._budget.seconds_left), problem)
        self.nfev += outcome.nfev
        if not outcome.success:
            # A point that was rejected for want of time is not refuted.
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
        # From the run's own system, whose latest Jacobian tells the acceptance test the rounding of F.
        jac = run.system.jac(x)
        reached = vertex(system, jac, x, f, x - system.lower <= f, x - system.upper >= f)
    return Status.STALLED


class Search:
    """Points are in the variables' `units` here, and in the user's own within an `Outcome`."""

    def __init__(
        self, problem: Problem, limit: float, tol: float | None, options: SearchOptions, verbose: int
    ) -> None:
        self.found: list[Found] = []
        self.first_failure = ""
        """The message of the ordinary solve, if that found nothing."""
        self._options, self._random = options, np.random.default_rng(options.seed)
        self._budget = Budget(self.found, limit, options.time_limit, verbose)
        self._users: list[UserSystem] = []
        self._user = self._watched(problem)
        self._solves = Solves(self._user, tol, options, self._budget)
        self._central: SolutionSet | None = None
        self.units: Vector = np.ones(self._user.n)

    @property
    def nfev(self) -> int:
        return self._solves.nfev + sum(user.calls.nfev for user in self._users)

    def run(self) -> Ending:
        context = SolveContext(lambda _: self._budget.check_time(), self._options.factorizer)
        try:
            with context, one_blas_thread(self._user.n):
                return self._search()
        except Stopped as stopped:
            ending = stopped.ending
        except KeyboardInterrupt:
            ending = Ending.INTERRUPTED
        if not self.found and (outcome := self._solves.first) is not None:
            self.found.append(Found(outcome, outcome.x[None] / self.units, None))
        return ending

    def _search(self) -> Ending:
        user, options = self._user, self._options
        if (start := defined_start(user, user.x0)) is None:
            return Ending.UNDEFINED
        self.units = variable_units(user, *start)
        system, x0 = self._system_in_units(), start[0] / self.units
        self._solution_set = SolutionSet(system, x0, start[1], self._random, self._budget.check_time)
        self._collection = Collection(self._solution_set, self.found)
        patience = options.starts
        if patience is None:
            patience = max(
                _MIN_FRUITLESS_STARTS, _FRUITLESS_STARTS * _SMALL_ORDER // max(user.n, _SMALL_ORDER)
            )

        linear, small = system.linear or options.linear, pattern_count(system) <= options.patterns
        form = affine_form(system, x0, self._random) if small else None
        if small and form is None and options.linear:
            raise ValueError(
                "the option linear is set, but F is not of the form M x + q throughout the bounds"
            )
        if form is not None and self._enumerate(form):
            if linear:
                return Ending.PROVED if all(entry.isolated for entry in self.found) else Ending.CONTINUA
            # No number of probes proves that a callable is linear, so the search looks where it may not be.
            count = len(self.found)
            ending = self._explore(x0, patience // 4, enumerated=form)
            return Ending.LOOKS_LINEAR if len(self.found) == count else ending
        self._solve_first()
        ending = self._explore(x0, patience)
        self._collection.join_continua()
        return Ending.TOO_LARGE if linear and not small and ending is Ending.EXHAUSTED else ending

    def _watched(self, problem: Problem) -> UserSystem:
        user = UserSystem(problem, self._options.equations)
        user.calls.watch(self._budget.check_time)
        self._users.append(user)
        return user

    def _system_in_units(self) -> System:
        user = self._user
        if isinstance(user.problem.jac, str):
            return self._watched(differenced_in(self.units, user)).freed()
        return Scaled(user.freed(), np.ones(user.n), self.units)

    def _enumerate(self, form: Affine) -> bool:
        """Collect the solutions of the linear form, and say whether every pattern was decided."""
        system, check_time = self._solution_set.system, self._budget.check_time
        self._budget.activity = "enumeration"
        if pattern_count(system) > _MANY_PATTERNS:
            # So that a search that is cut short has a solution to show.
            self._solves.brief(self._user.x0)
        decided = True
        degenerate: list[Piece] = []
        try:
            for batch in screen(system, form):
                check_time()
                decided &= batch.decided
                for candidate in batch.candidates:
                    check_time()
                    if (piece := piece_of(candidate)) is None:
                        continue
                    if not candidate.is_accurate:
                        decided = False
                    elif candidate.is_strict:
                        decided &= self._accept([piece])
                    else:
                        degenerate.append(piece)
            # With a piece missing, one continuum could be taken for two.
            for pieces in connected_sets(degenerate, check_time) if decided else ():
                decided &= self._accept(pieces)
        except Undecided:
            return False
        return decided

    def _accept(self, pieces: list[Piece]) -> bool:
        """Report a connected set by the first of its points that passes the acceptance test, if one does."""
        points, isolated = [piece.x for piece in pieces], not any(piece.extended for piece in pieces)
        for x in points:
            if (outcome := self._solves.confirm(x, self.units, "enumeration")) is not None:
                self.found.append(Found(outcome, np.array([x, *points]), isolated))
                self._budget.count_solution(isolated)
                return True
        return False

    def _solve_first(self) -> None:
        self._budget.activity = "first solve"
        outcome = self._solves.full()
        if not outcome.success:
            self.first_failure = outcome.message
            return

        def confirm(x: Vector) -> Outcome:
            """The same outcome at the settled point, which has more digits, if that passes too."""
            if (settled := self._solves.confirm(x, self.units, outcome.method)) is None:
                return outcome
            work = "nit", "nfev", "njev", "stages", "history"
            return settled._replace(**{name: getattr(outcome, name) for name in work})

        x = outcome.x / self.units
        if self._solution_set.retreat(x) is x:
            added = self._collection.add(self._settled(x), confirm)
        else:
            added = self._is_added(x, None)
        if added:
            self._budget.count_solution(self.found[-1].isolated)

    def _explore(self, x0: Vector, patience: int, enumerated: Affine | None = None) -> Ending:
        """Try starts until they stop paying. Solutions at which F has the `enumerated` form are known."""
        system, collection = self._solution_set.system, self._collection
        start, last_find, waiting = x0, 0, opening_starts(system, collection.points)
        closing = closing_starts(system, collection.points)
        for count in range(1, _MAX_ROUNDS * patience + 1):
            self._budget.activity = f"start {count}"
            self._budget.check_time()
            x = self._run_from(start, count)
            if x is not None and self._is_added(x, enumerated):
                # The same start is tried again, with this solution deflated too.
                self._budget.count_solution(self.found[-1].isolated)
                last_find = count
                if 1 < len(self.found) <= _MAX_SOLUTIONS_TO_BISECT:
                    closing += starts_between(collection.points)
                continue
            self._budget.report("no solution" if x is None else "nothing new", level=2)
            # The longer the solutions took to find, the rarer the next may be.
            if count - last_find < max(patience, last_find):
                start = waiting.pop(0) if waiting else draw_start(system, self._random, x0, collection.points)
            elif closing:
                start = closing.pop(0)
            else:
                break
        return Ending.ENDLESS if last_find > (_MAX_ROUNDS - 1) * patience else Ending.EXHAUSTED

    def _run_from(self, start: Vector, count: int) -> Vector | None:
        if count % _DEFAULT_METHOD_INTERVAL == 0 and not self._overflows(start):
            outcome = self._solves.brief(self.units * start)
            return outcome.x / self.units if outcome.success else None
        known = self._collection.points
        nearest = np.argsort(distance(known, start))[: 0 if count % _UNDEFLATED_INTERVAL == 0 else _MAX_POLES]
        # Neighbours are found by passing close to the known solutions, and a distant branch by keeping away.
        radius = 1.0 if count < _UNDEFLATED_INTERVAL else min(1.0, 10 ** self._random.uniform(-1.8, 0.3))
        return descend(self._solution_set, start, Poles(known[nearest], radius))

    def _overflows(self, start: Vector) -> bool:
        """Whether F is undefined or so vast at a start that a brief solve from there would be wasted."""
        f = self._solution_set.system.fun(start)
        return f is None or largest(f / self._solution_set.usual_terms) > _OVERFLOW_RATIO

    def _settled(self, x: Vector) -> Settled:
        """Near a multiple root one-sided differences are mostly noise, and central ones get further."""
        point, problem = self._solution_set.settle(x), self._user.problem
        if not (ON_SET < point.error < _UNFINISHED_RESIDUAL and problem.jac == "2-point"):
            return point
        if self._central is None:
            central = differenced_in(self.units, self._user)
            central.jac = "3-point"
            self._central = copy.copy(self._solution_set)
            self._central.system = self._watched(central).freed()
        return min(point, self._central.settle(point.x), key=lambda settled: settled.error)

    def _is_added(self, x: Vector, enumerated: Affine | None) -> bool:
        point = self._settled(x)
        if (nearer := self._solution_set.retreat(point.x)) is not point.x:
            point = self._settled(nearer)
        if point.error > _CANDIDATE_RESIDUAL:
            return False
        if enumerated is not None and enumerated.agrees(point.x, self._solution_set.system.fun(point.x)):
            return False
        return self._collection.add(point, lambda x: self._solves.confirm(x, self.units, "deflation"))
