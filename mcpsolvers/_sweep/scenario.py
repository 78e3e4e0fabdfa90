"""One scenario of a sweep, as a worker solves it.

Each of these is tried if the one before it fails: a few iterations from a neighbour's solution; continuation
from that neighbour; a whole solve from its solution; a whole solve from the user's start.
"""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from .._api.prepared import Prepared
from .._api.solve import solve_prepared
from .._core.result import REASONS, Outcome
from .._core.status import Status
from .._differences import Sparsity, SparsityNote
from .._linalg.matrix import Vector
from .._model.problem import Problem
from .._reporting.names import number, printable
from .continuation import GiveUp, Reached, Solved, between, follow
from .order import fields

Record = dict[str, Any]
"""The fields of a scenario's result, and its "bounds" and number of "inserted" points."""

# After these, another start would overrun a limit or be pointless.
FINAL = (Status.SOLVED, Status.ACCEPTABLE, Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INFEASIBLE)
# The step from a neighbour crawls after so many iterations. With fewer, a healthy interior-point solve would
# be cut short, which on a degenerate problem may take over a hundred however near it starts.
_DIRECT_ITERATIONS = 200
# Those of a step of the continuation, of which many may fail.
_STEP_ITERATIONS = 100
_COUNTS = ("nit", "nfev", "njev")
_SHOWN_PARAMETERS = 3


class Choices(NamedTuple):
    """The arguments of `Prepared`."""

    method: str
    tol: float | None
    options: Mapping[str, Any] | None


class _Budgets(NamedTuple):
    """One prepared solver, with the limits of a whole solve and with those of the step from a neighbour."""

    whole: Prepared
    direct: Prepared


class ScenarioSolver:
    """What all scenarios share. A subclass knows the model."""

    def __init__(self, x0: Vector, choices: Choices) -> None:
        self.x0, self._choices = x0, choices
        self.sparsity: Sparsity | None = None
        """What earlier scenarios have found. A record that knows more has it under "sparsity"."""
        self._idle: list[_Budgets] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle": []}

    def attempt(self, p: Any, start: Vector, prepared: Prepared) -> Record:
        raise NotImplementedError

    def between(self, first: Any, last: Any, t: float) -> Any:
        return between(first, last, t)

    def solve(self, p: Any, neighbour: Solved | None, from_x0: Record | None = None) -> Record:
        """`from_x0` is the record of a solve from x0 that has already failed."""
        budgets = self._borrow()
        try:
            if neighbour is None:
                return self.attempt(p, self.x0, budgets.whole)
            return _Scenario(self, budgets, p, neighbour).solve(from_x0)
        except Exception as error:
            return self.unsolved(Status.ERROR, "the scenario raised", error)
        finally:
            self._idle.append(budgets)

    def _borrow(self) -> _Budgets:
        """A prepared solver serves one solve at a time, and the workers may be threads."""
        try:
            return self._idle.pop()
        except IndexError:
            whole = Prepared(*self._choices)
        limits = whole.options
        return _Budgets(whole, whole.limited(min(_DIRECT_ITERATIONS, limits.maxiter), limits.time_limit))

    def unsolved(self, status: Status, reason: str = "", error: Exception | None = None) -> Record:
        """The record of a scenario that has no point to show."""
        unknown = np.full(len(self.x0), np.nan)
        outcome = Outcome(
            x=unknown.copy(),
            fun=unknown.copy(),
            success=False,
            status=status,
            message=f"Not solved: {reason or REASONS[status]}" + ("." if error is None else f" {error!r}."),
            nit=0,
            nfev=0,
            njev=0,
            residual=math.inf,
            active_mask=np.zeros(len(self.x0), dtype=int),
            method=self._choices.method.lower(),
            stages=[],
            history=[],
            warnings=[],
        )
        # As text, because not every exception survives pickling.
        text = None if error is None else "".join(traceback.format_exception(error))
        return record_of(outcome, (unknown, unknown)) | {"error": text}


def record_of(outcome: Outcome, bounds: tuple[Vector, Vector]) -> Record:
    record = outcome._asdict()
    del record["history"], record["stages"]
    record.update(error=None, bounds=bounds, inserted=0)
    return record


class FunctionSolver(ScenarioSolver):
    """For a `problem` whose first argument is p. `bounds` is None if they are the problem's own."""

    def __init__(
        self, problem: Problem, bounds: Callable[[Any], Any] | None, args: Any, choices: Choices
    ) -> None:
        super().__init__(problem.x0, choices)
        self._problem, self._bounds = problem, bounds
        self._args = args if isinstance(args, tuple) else (args,)

    def attempt(self, p: Any, start: Vector, prepared: Prepared) -> Record:
        bounds = None if self._bounds is None else self._bounds(p)
        problem = self._problem._changed(bounds=bounds, args=(p, *self._args))
        problem.x0 = start
        note = problem._sparsity_note = SparsityNote(self.sparsity)
        record = record_of(solve_prepared(prepared, problem), problem.bounds)
        if note.found is not self.sparsity:
            record["sparsity"] = note.found
        return record


class _Scenario:
    """The tries at one value of p that has a solved neighbour."""

    def __init__(self, solver: ScenarioSolver, budgets: _Budgets, p: Any, neighbour: Solved) -> None:
        self._solver, self._budgets, self._p, self._neighbour = solver, budgets, p, neighbour
        self._counts = dict.fromkeys(_COUNTS, 0)
        self._deadline = perf_counter() + budgets.whole.options.time_limit
        """Of all the tries from the neighbour."""
        self._latest: Record = {}
        """The last step of the continuation that succeeded."""

    def solve(self, from_x0: Record | None) -> Record:
        record = self._attempt(self._p, self._neighbour.x, self._budgets.direct)
        if record["status"] != Status.SOLVED:
            record = self._persevere(record, from_x0)
        if from_x0 is not None:
            self._count(from_x0)
        record.update(self._counts)
        return record

    def _persevere(self, record: Record, from_x0: Record | None) -> Record:
        whole, reached = self._budgets.whole, None
        is_cut_short = whole.options.maxiter > _DIRECT_ITERATIONS <= record["nit"]
        crawled = is_cut_short and not record["success"] and record["status"] != Status.INFEASIBLE
        if crawled or record["status"] not in FINAL:
            reached = self._follow()
            if reached.t == 1:
                record, is_cut_short = self._latest | {"inserted": reached.points}, True
            elif crawled:
                record = self._whole_solve(self._neighbour.x)
        if is_cut_short and record["status"] == Status.ACCEPTABLE:
            # A limit that is not the user's may have come just before the last digits.
            record = _better(record, self._whole_solve(record["x"]) | {"inserted": record["inserted"]})
        if record["status"] not in FINAL:
            record = _better(record, from_x0 or self._attempt(self._p, self._solver.x0, whole))
        if not record["success"] and reached is not None and reached.t > 0:
            record["message"] += f" Continuation from a solved scenario got {self._described(reached.t)}."
        return record

    def _whole_solve(self, start: Vector) -> Record:
        whole = self._budgets.whole
        seconds = max(self._deadline - perf_counter(), 0.0)
        return self._attempt(self._p, start, whole.limited(whole.options.maxiter, seconds))

    def _follow(self) -> Reached:
        """All the steps together have the iterations of one solve, and half of the time that is left."""
        whole = self._budgets.whole
        last_iteration = self._counts["nit"] + whole.options.maxiter
        deadline = (perf_counter() + self._deadline) / 2
        step_iterations = _STEP_ITERATIONS

        def solution_at(t: float, start: Vector) -> Vector | None:
            nonlocal step_iterations
            iterations, seconds = last_iteration - self._counts["nit"], deadline - perf_counter()
            if iterations <= 0 or seconds <= 0:
                raise GiveUp
            try:
                p = self._p if t == 1 else self._solver.between(self._neighbour.p, self._p, t)
                record = self._attempt(p, start, whole.limited(min(iterations, step_iterations), seconds))
            except Exception as error:
                # The user never asked for this p, which may make no sense, as an index of 1.5 does not.
                raise GiveUp from error
            if not record["success"]:
                return None
            # Where even a good step is slow, the limit would pass for a failure however short the step is.
            self._latest, step_iterations = record, max(step_iterations, 2 * record["nit"])
            return np.asarray(record["x"])

        return follow(solution_at, self._neighbour.x)

    def _attempt(self, p: Any, start: Vector, prepared: Prepared) -> Record:
        return self._count(self._solver.attempt(p, start, prepared))

    def _count(self, record: Record) -> Record:
        for name in _COUNTS:
            self._counts[name] += record[name]
        return record

    def _described(self, t: float) -> str:
        """'63% of the way, to tariff = 0.378'."""
        first, there = self._neighbour.p, self._solver.between(self._neighbour.p, self._p, t)
        origin, parts = (fields(p) or {"p": p} for p in (first, there))
        moved = [
            f"{printable(name)} = {number(value)}"
            for name, value in parts.items()
            if isinstance(value, float) and np.any(value != origin.get(name))
        ]
        where = f", to {', '.join(moved)}" if 0 < len(moved) <= _SHOWN_PARAMETERS else ""
        return f"{math.floor(100 * t)}% of the way{where}"


def _better(first: Record, second: Record) -> Record:
    # A point that was rejected may have the smaller residual.
    return min(second, first, key=lambda record: (not record["success"], record["residual"]))


class Bundle:
    """A task: the arguments of some calls of `solve`. A plain class, which Dask does not take apart."""

    def __init__(self, solver: ScenarioSolver, cases: list[tuple[Any, Solved | None, Record | None]]) -> None:
        self._solver, self._cases = solver, cases

    def __call__(self) -> list[Record]:
        records: list[Record] = []
        holder: Record = {}
        for case in self._cases:
            records.append(self._solver.solve(*case))
            # Only the last pattern of a round is used, and each is as large as a Jacobian.
            if "sparsity" in records[-1]:
                holder.pop("sparsity", None)
                holder = records[-1]
        return records
