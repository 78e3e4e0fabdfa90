"""One search: enumeration where the problem is small and linear, and otherwise deflation from many starts.

Both only propose points. A point counts once the ordinary driver, to which it is offered, has accepted it.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import fields
from enum import Enum
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from .._api.solve import solve_problem
from .._core.driver import Run
from .._core.options import Options
from .._core.outcome import Outcome
from .._core.problem import Problem
from .._core.start import defined_start
from .._core.status import Status
from .._core.system import System
from .._core.user_system import UserSystem
from .._linalg.matrix import Vector
from .._methods.registry import Method
from .._methods.steps.active_set import vertex
from .._presolve.scaling import Scaled
from .._reporting.text import emit
from .affine import Affine, affine_form
from .collection import Collection, Found
from .deflation import Poles, descend
from .landscape import Landscape, distance
from .options import SearchOptions
from .patterns import candidates, pattern_count
from .pieces import Piece, Undecided, connected_sets, piece_of
from .starts import draw_start
from .units import differenced_in, variable_units

# Fruitless starts before the search ends: for a model up to the size _SMALL, and for the largest.
_PATIENCE, _LEAST_PATIENCE, _SMALL = 150, 12, 100
# The search ends after this many times its patience, since a problem may have no end of solutions.
_ROUNDS = 12
# Every so many starts go to the default method, which reaches solutions that Newton's method does not.
_ORDINARY_TURN, _ORDINARY_ITERATIONS = 12, 100
# A point with a larger relative residual is not worth a verdict.
_PROMISING = 1e-5
# A solution that the verdict reaches by moving a point further than this is another one.
_DRIFT = 1e-4
_REPORT_SECONDS = 2.0


class Ending(Enum):
    """Why a search ended, in the words of its message."""

    PROVED = "Enumeration proves that there is no other."
    CONTINUA = "Enumeration shows that every other solution belongs to such a continuum."
    LOOKS_LINEAR = (
        "F looks linear, and if it is, none was missed. To have that count as a proof, set the option linear."
    )
    EXHAUSTED = "The last starts found nothing new, but there may be others."
    ENDLESS = "New ones were still turning up, so there are probably others."
    LIMIT = "That is the limit, and there may be others."
    TIME_LIMIT = "The time limit was reached, and there may be others."
    INTERRUPTED = "The search was interrupted, and there may be others."
    UNDEFINED = "F cannot be evaluated at the start or at any point tried near it."


class _Stopped(BaseException):
    """Unwinds the search, through the user's code and the methods' own handlers."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Search:
    def __init__(
        self,
        problem: Problem,
        limit: float,
        tol: float | None,
        options: SearchOptions,
        given: Mapping[str, Any],
        verbose: int,
    ) -> None:
        self._problem, self._limit, self._tol, self._options = problem, limit, tol, options
        self._solve_options = {
            entry.name: given[entry.name] for entry in fields(Options) if entry.name in given
        }
        self._verbose = verbose
        self._began = self._reported = perf_counter()
        self._activity = "first solve"
        self._random = np.random.default_rng(options.seed)
        self._user = UserSystem(problem, options.equations)
        self._user.calls.watch(self._check_time)
        self._evaluators, self._solve_calls = [self._user.calls], 0
        self.units: Vector = np.ones(self._user.n)
        self.found: list[Found] = []
        self.first_failure = ""
        """The message of the ordinary solve, if that found nothing."""
        self._in_hand: Outcome | None = None
        """A solution that has not been classified, to be returned if the search stops with no other."""

    @property
    def nfev(self) -> int:
        return self._solve_calls + sum(calls.nfev for calls in self._evaluators)

    def run(self) -> Ending:
        try:
            return self._search()
        except _Stopped as stopped:
            ending = stopped.ending
        except KeyboardInterrupt:
            ending = Ending.INTERRUPTED
        if not self.found and self._in_hand is not None:
            self.found.append(Found(self._in_hand, self._in_hand.x[None] / self.units, None))
        return ending

    def _search(self) -> Ending:
        user, options = self._user, self._options
        if (start := defined_start(user, user.x0)) is None:
            return Ending.UNDEFINED
        self.units = variable_units(user, *start)
        self._landscape = Landscape(self._system_in_units(), self._random, self._check_time)
        self._collection = Collection(self._landscape)
        self.found = self._collection.found
        system, x0 = self._landscape.system, start[0] / self.units
        patience = max(_LEAST_PATIENCE, _PATIENCE * _SMALL // max(user.n, _SMALL))
        patience = patience if options.starts is None else options.starts

        small = pattern_count(system) <= options.patterns
        form = affine_form(system, x0, self._random) if small else None
        if small and form is None and options.linear:
            raise ValueError(
                "the option linear is set, but F is not of the form M x + q throughout the bounds"
            )
        if form is not None and self._enumerate(form):
            if system.linear or options.linear:
                return Ending.PROVED if all(entry.isolated for entry in self.found) else Ending.CONTINUA
            count = len(self.found)
            ending = self._explore(x0, patience // 4, enumerated=form)
            return Ending.LOOKS_LINEAR if len(self.found) == count else ending
        self._solve_first()
        return self._explore(x0, patience)

    def _system_in_units(self) -> System:
        user = self._user
        if not isinstance(self._problem.jac, str):
            return Scaled(user.freed(), np.ones(user.n), self.units)
        rescaled = UserSystem(differenced_in(self.units, user), self._options.equations)
        rescaled.calls.watch(self._check_time)
        self._evaluators.append(rescaled.calls)
        return rescaled.freed()

    def _enumerate(self, form: Affine) -> bool:
        """Collect the solutions of the linear form, and say whether every pattern was decided."""
        self._activity = "enumerating"
        decided = True
        degenerate: list[Piece] = []
        try:
            for batch in candidates(self._landscape.system, form):
                self._check_time()
                for candidate in batch:
                    self._check_time()
                    if not candidate.null.size and (candidate.slack > candidate.margin).all():
                        decided &= self._accept([candidate.x], isolated=True)
                    elif (piece := piece_of(candidate)) is not None:
                        if not degenerate:
                            self._confirm(piece.x, "enumeration")
                        degenerate.append(piece)
            for pieces in connected_sets(degenerate, self._check_time):
                decided &= self._accept([piece.x for piece in pieces], isolated=not pieces[0].extended)
        except Undecided:
            return False
        return decided

    def _accept(self, points: list[Vector], isolated: bool) -> bool:
        """Report a connected set by the first of its points that passes the verdict, if one does."""
        for x in points:
            if (outcome := self._confirm(x, "enumeration")) is not None:
                self.found.append(Found(outcome, np.array([x, *points]), isolated))
                self._announce()
                return True
        return False

    def _solve_first(self) -> None:
        outcome = self._solve(self._user.x0, "auto")
        if not outcome.success:
            self.first_failure = outcome.message
            return

        def confirm(x: Vector) -> Outcome:
            polished = self._confirm(x, "auto")
            return outcome if polished is None else polished._replace(nit=outcome.nit + polished.nit)

        if self._collection.add(self._landscape.settle(outcome.x / self.units), confirm):
            self._announce()

    def _explore(self, x0: Vector, patience: int, enumerated: Affine | None = None) -> Ending:
        """Try starts until they stop paying. Solutions at which F has the `enumerated` form are known."""
        system, collection = self._landscape.system, self._collection
        start, last_find, ending = x0, 0, Ending.ENDLESS
        for count in range(1, _ROUNDS * patience + 1):
            self._activity = f"start {count}"
            self._check_time()
            x = self._run_from(start, count)
            known = x is None or (enumerated is not None and enumerated.agrees(x, system.fun(x)))
            is_new = x is not None and not known and self._consider(x)
            if self._verbose > 1 and not is_new:
                self._report("no solution" if x is None else "nothing new")
            if is_new:
                # The same start is tried again, with this solution deflated too.
                last_find = count
                continue
            # The longer the solutions took to find, the rarer the next may be.
            if count - last_find >= max(patience, last_find):
                ending = Ending.EXHAUSTED
                break
            start = draw_start(system, self._random, x0, collection.points)
        if enumerated is None:
            collection.join_continua()
        return ending if patience else Ending.EXHAUSTED

    def _run_from(self, start: Vector, count: int) -> Vector | None:
        if count % _ORDINARY_TURN == 0:
            iterations = min(_ORDINARY_ITERATIONS, self._options.maxiter)
            outcome = self._solve(self.units * start, "auto", maxiter=iterations)
            return outcome.x / self.units if outcome.success else None
        known = self._collection.points
        # Many poles make a rugged landscape, so some starts do without.
        return descend(self._landscape, start, Poles(known[:0] if count % 3 == 0 else known))

    def _consider(self, x: Vector) -> bool:
        point = self._landscape.settle(x)
        if point.error > _PROMISING or not self._collection.add(point, self._confirm):
            return False
        self._announce()
        return True

    def _confirm(self, x: Vector, name: str = "deflation") -> Outcome | None:
        """The ordinary verdict on a point in the variables' units."""
        point = self._user.project(self.units * x)
        recipe = Method(partial(_offer, point), scalings=())
        # From the user's start the verdict can tell a point that has run off, unless that start ends the solve.
        for start in (self._user.x0, point):
            outcome = self._solve(start, name, recipe, maxiter=None)
            if not outcome.success:
                break
            if (outcome.nit or start is point) and distance(outcome.x / self.units, x) <= _DRIFT:
                return outcome
        return None

    def _solve(self, x0: Vector, name: str, recipe: Method | None = None, **options: Any) -> Outcome:
        self._check_time()
        problem = copy.copy(self._problem)
        problem.x0 = x0
        remaining = max(0.0, self._began + self._options.time_limit - perf_counter())
        options = {**self._solve_options, **options, "time_limit": remaining}
        outcome = solve_problem(problem, name, tol=self._tol, options=options, recipe=recipe)
        self._solve_calls += outcome.nfev
        if not outcome.success:
            self._check_time()
        elif self._in_hand is None:
            self._in_hand = outcome
        return outcome

    def _announce(self) -> None:
        if self._verbose:
            self._report("a new solution" if self.found[-1].isolated else "a continuum")
        if len(self.found) >= self._limit:
            raise _Stopped(Ending.LIMIT)

    def _check_time(self) -> None:
        now = perf_counter()
        if now - self._began > self._options.time_limit:
            raise _Stopped(Ending.TIME_LIMIT)
        if self._verbose and now - self._reported > _REPORT_SECONDS:
            self._report("searching")

    def _report(self, event: str) -> None:
        self._reported = perf_counter()
        emit(f"{self._reported - self._began:7.1f} s  {len(self.found):4} found  {self._activity}: {event}")


def _offer(x: Vector, run: Run, options: Options) -> Status:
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
