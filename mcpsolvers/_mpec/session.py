"""One call of `solve_mpec`: its starts, limits, progress and result."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.driver import Clock
from .._core.options import option
from .._core.result import REASONS, reason, with_warnings
from .._core.status import Finished, Status
from .._linalg.context import SolveContext
from .._linalg.matrix import Vector, largest
from .._linalg.threads import one_blas_thread
from .._reporting.log import PROGRESS_SECONDS
from .._reporting.names import counted, emit, number
from .checks import discard_wrong_derivatives, other_equilibrium
from .equilibria import Model, NoDerivative, Point
from .goal import Goal
from .model import Follower, Leader
from .search import CHEAP, THOROUGH, Ending, Search

# Up to this many variables, solves are quick enough to spend some on looking around an optimum.
_MAX_THOROUGH_SIZE = 300
# Without an equilibrium at the start, these distances from it are tried, in its own units.
_FALLBACK_DISTANCES = (0.1, 1.0, 4.0, 16.0, 100.0)
# Further starts lie within this many units of the first, where p has no bounds.
_START_SPREAD = 3.0
# The violation of the constraints has local minima too, so up to this many starts are tried unasked.
_FEASIBILITY_STARTS = 6
# Relative to the terms of the objective, two optima that differ by less are equally good.
_SAME_VALUE_RTOL = 1e-9
_LINE = "{:>5} {:>7} {:>18} {:>10} {:>8}"


@dataclass(frozen=True, eq=False, repr=False)
class SearchOptions:
    maxiter: int = option(5000, "Iterations of the leader, from all starts together.")
    time_limit: float = option(math.inf, "Seconds for the whole search.")
    starts: int = option(0, "Further starts, drawn at random.")
    seed: int = option(0, "The seed of all random choices.")


class Session:
    """`restore` gives p the user's form. With `sign` -1, the objective is shown as one to maximise."""

    def __init__(
        self,
        follower: Follower,
        leader: Leader,
        options: SearchOptions,
        restore: Callable[[Vector], Any],
        callback: Callable[[OptimizeResult], Any] | None = None,
        verbose: int = 0,
        sign: float = 1.0,
    ) -> None:
        if verbose not in (0, 1, 2):
            raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        self._follower, self._leader, self._options, self._restore = follower, leader, options, restore
        self._callback, self._verbose, self._sign = callback, verbose, sign
        follower.clock = self._clock = Clock(options.time_limit)
        self._effort = THOROUGH if follower.n <= _MAX_THOROUGH_SIZE else CHEAP
        self._random = np.random.default_rng(options.seed)
        self._began = self._printed_at = perf_counter()
        self._nit = 0
        self._endings: list[tuple[Ending, Model]] = []
        self._warnings: list[str] = []
        self._incumbent: tuple[tuple[float, float], Point] | None = None
        """The best equilibrium so far, after its violation and its objective."""

    def run(self, p0: Vector) -> OptimizeResult:
        """`p0` is within the leader's bounds."""
        n = self._follower.n
        if self._verbose:
            emit(f"MPEC with {counted(len(p0), 'leader variable')} over {counted(n, 'variable')}.")
            emit(_LINE.format("iter", "solves", "objective", "violation", "seconds"))
        self._clock.listener = self._show_progress
        model = Model(self._follower, self._leader, p0)
        with np.errstate(all="ignore"), one_blas_thread(n), SolveContext(self._clock.check):
            try:
                if (start := self._first_equilibrium(model, p0, self._follower.problem.x0)) is None:
                    return self._without_equilibrium(p0, Status.STALLED, model.failure)
                return self._result(self._best_ending(model, start))
            except Finished as finished:
                if self._incumbent is None:
                    return self._without_equilibrium(p0, finished.status, "")
                unfinished = Ending(self._incumbent[1], finished.status), model
                ending, _ = min([*self._endings, unfinished], key=self._rank)
                if ending.status == Status.SOLVED:
                    self._warnings.append(f"Not all starts and checks were made: {REASONS[finished.status]}.")
                return self._result(ending if ending.status == Status.SOLVED else unfinished[0])

    def _best_ending(self, model: Model, start: Point) -> Ending:
        self._incumbent = (math.inf, math.inf), start
        self._warnings += discard_wrong_derivatives(self._follower, self._leader, start)
        self._search(model, start)
        for p in self._further_starts(start.p, model.units.p, self._options.starts):
            self._search_from(p, start.x)
        for p in self._further_starts(start.p, model.units.p, _FEASIBILITY_STARTS):
            if all(ending.status == Status.APPEARS_INFEASIBLE for ending, _ in self._endings):
                self._search_from(p, start.x)
        ending, model = min(self._endings, key=self._rank)
        if ending.status in (Status.SOLVED, Status.STALLED):
            self._warnings += other_equilibrium(model, ending.point, self._effort is THOROUGH, self._sign)
        return ending

    def _first_equilibrium(self, model: Model, p0: Vector, x0: Vector) -> Point | None:
        """At p0, or else at one of a few points around it."""
        if (point := model.equilibrium(p0, x0)) is not None:
            return point
        failure, tried = model.failure, [p0]
        for distance in _FALLBACK_DISTANCES:
            directions = np.ones(len(p0)), self._random.normal(size=len(p0))
            for direction in (sign * d for d in directions[: len(p0)] for sign in (1, -1)):
                p = (p0 + distance * direction * model.units.p).clip(*self._leader.box)
                if not any(np.array_equal(p, earlier) for earlier in tried):
                    tried.append(p)
                    if (point := model.equilibrium(p, x0)) is not None:
                        return point
        for p in self._further_starts(p0, model.units.p, len(_FALLBACK_DISTANCES) + self._options.starts):
            if (point := model.equilibrium(p, x0)) is not None:
                return point
        model.failure = failure
        return None

    def _further_starts(self, p0: Vector, units: Vector, count: int) -> Iterator[Vector]:
        """A Latin hypercube, so that even a few starts are spread over each variable's range."""
        lower, upper = (
            np.where(np.isfinite(side), side, p0 + sign * _START_SPREAD * units)
            for side, sign in zip(self._leader.box, (-1, 1), strict=True)
        )
        cells = self._random.permuted(np.tile(np.arange(count), (len(p0), 1)), axis=1).T
        yield from lower + (upper - lower) * (cells + self._random.random(cells.shape)) / max(count, 1)

    def _search_from(self, p: Vector, x0: Vector) -> None:
        model = Model(self._follower, self._leader, p)
        if (start := model.equilibrium(p, x0)) is not None:
            self._search(model, start)

    def _search(self, model: Model, start: Point) -> None:
        try:
            ending = Search(model, self._effort, self._random, self._report).run(start)
        except NoDerivative:
            ending = Ending(start, Status.STALLED, "F has no derivative there")
        self._endings.append((ending, model))

    def _violations(self, point: Point) -> Vector:
        return np.abs(self._leader.violations(point.values))

    def _rank(self, entry: tuple[Ending, Model]) -> tuple[float, float]:
        """An optimum that was confirmed wins against a point that is lower only by rounding."""
        (point, status, *_), model = entry
        if status == Status.APPEARS_INFEASIBLE:
            return largest(self._violations(point)), 0.0
        if self._incumbent is not None and point is self._incumbent[1] and status != Status.SOLVED:
            return self._incumbent[0]
        margin = _SAME_VALUE_RTOL * model.output_terms[0] if status == Status.SOLVED else 0.0
        return 0.0, float(point.values[0] - margin)

    def _report(self, point: Point, goal: Goal, is_equilibrium: bool) -> None:
        if is_equilibrium:
            rank = (
                0.0 if goal.is_feasible(point) else largest(self._violations(point)),
                float(point.values[0]),
            )
            if self._incumbent is None or rank < self._incumbent[0]:
                self._incumbent = rank, point
        if self._nit >= self._options.maxiter:
            raise Finished(Status.ITERATION_LIMIT)
        self._nit += 1
        if self._verbose > 1:
            self._print(point)
        if self._callback is not None and is_equilibrium:
            try:
                self._callback(OptimizeResult(self._fields(point)))
            except StopIteration:
                raise Finished(Status.CALLBACK) from None

    def _show_progress(self, _: str) -> None:
        is_due = self._verbose and perf_counter() - self._printed_at >= PROGRESS_SECONDS
        if is_due and self._incumbent is not None:
            self._print(self._incumbent[1])

    def _print(self, point: Point) -> None:
        self._printed_at = perf_counter()
        objective, violation = (
            number(self._sign * point.values[0], 11),
            f"{largest(self._violations(point)):.1e}",
        )
        seconds = f"{self._printed_at - self._began:.2f}"
        emit(_LINE.format(self._nit, self._follower.solves, objective, violation, seconds))

    def _fields(self, point: Point) -> dict[str, Any]:
        return {
            "p": self._restore(point.p),
            "x": point.x.copy(),
            "fun": self._sign * float(point.values[0]),
            "maxcv": largest(self._violations(point)),
            "nit": self._nit,
            "nfev": self._leader.evaluations,
            "nsolves": self._follower.solves,
        }

    def _result(self, ending: Ending) -> OptimizeResult:
        endings = [other for other, _ in self._endings]
        point, status, cause, _ = ending
        if status == Status.SOLVED:
            message = f"Solved: a local optimum, with objective {number(self._sign * point.values[0], 9)}."
            if len(endings) > 1:
                message += f" It is the best from {len(endings)} starts."
            else:
                message += " For further starts, pass starts=10."
        elif status == Status.APPEARS_INFEASIBLE:
            violations = self._violations(point)
            message = (
                "Not solved: no equilibrium was found that meets the leader's constraints. The nearest "
                f"misses {self._leader.name(1 + int(violations.argmax()))} by {violations.max():.3g}."
            )
        elif status == Status.DIVERGED:
            message = "Not solved: the objective kept improving as p went to infinity. Bound p."
        else:
            message = " ".join(filter(None, [reason(status), cause and f"{cause}."]))
            message += " The result is the best equilibrium found, but may be no optimum."
        residual = self._follower.residual(point.x, point.f, point.box)
        optima = [OptimizeResult(self._fields(end.point)) for end in endings if end.status == Status.SOLVED]
        return self._concluded(self._fields(point), status, message, residual=residual, optima=optima)

    def _without_equilibrium(self, p0: Vector, status: Status, failure: str) -> OptimizeResult:
        message = f"{reason(status)} No equilibrium had been found by then."
        if failure:
            message = (
                f"Not solved: no equilibrium was found at the start or around it. At the start: {failure}"
            )
        fields = {"p": self._restore(p0), "x": np.full(self._follower.n, np.nan), "fun": math.nan}
        counts = {"nit": 0, "nfev": self._leader.evaluations, "nsolves": self._follower.solves}
        return self._concluded(fields | counts, status, message, maxcv=math.nan, residual=math.inf, optima=[])

    def _concluded(self, fields: dict[str, Any], status: Status, message: str, **more: Any) -> OptimizeResult:
        message = with_warnings(message, self._warnings)
        if self._verbose:
            emit(message)
        ending = {"success": status == Status.SOLVED, "status": status, "message": message}
        return OptimizeResult(fields | ending | more, warnings=self._warnings)
