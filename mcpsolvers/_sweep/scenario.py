"""One scenario of a sweep, as a worker solves it."""

from __future__ import annotations

import math
import traceback
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._api.solve import solve_problem
from .._core.result import REASONS
from .._core.status import Status
from .._differences import Sparsity, SparsityNote
from .._linalg.matrix import Vector
from .._model.problem import ParametricProblem

Record = dict[str, Any]

# After these, a second start would overrun a limit or be pointless.
_FINAL = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INFEASIBLE)


class Solver:
    """What all scenarios share. `settings` holds the keywords of `solve_problem`."""

    def __init__(self, model: ParametricProblem, x0: Vector, settings: Mapping[str, Any]) -> None:
        self.model, self.x0, self.settings = model, x0, settings
        self.sparsity: Sparsity | None = None
        """What earlier scenarios have found. A record that knows more has it under "sparsity"."""

    def solve(self, p: Any, start: Vector | None) -> Record:
        """Solve from a neighbour's solution, and if that fails from x0."""
        try:
            record = self._attempt(p, self.x0 if start is None else start)
            if start is None or record["success"] or record["status"] in _FINAL:
                return record
            again = self._attempt(p, self.x0)
        except Exception as error:
            return self.unsolved(Status.ERROR, "the scenario raised", error)
        counts = {name: record[name] + again[name] for name in ("nit", "nfev", "njev")}
        # A point that was rejected may have the smaller residual.
        better = again["success"] or again["residual"] <= record["residual"]
        return (again if better else record) | counts

    def _attempt(self, p: Any, start: Vector) -> Record:
        problem = self.model.problem(start, p, self.model.bounds(p))
        note = problem._sparsity_note = SparsityNote(self.sparsity)
        record = solve_problem(problem, **self.settings)._asdict()
        if note.found is not self.sparsity:
            record["sparsity"] = note.found
        del record["history"], record["stages"]
        return record | {"error": None}

    def unsolved(self, status: Status, reason: str = "", error: Exception | None = None) -> Record:
        """The record of a scenario that has no point to show."""
        n, reason = len(self.x0), reason or REASONS[status]
        return {
            "x": np.full(n, np.nan),
            "fun": np.full(n, np.nan),
            "success": False,
            "status": status,
            "message": f"Not solved: {reason}" + ("." if error is None else f" {error!r}."),
            **dict.fromkeys(("nit", "nfev", "njev"), 0),
            "residual": math.inf,
            "active_mask": np.zeros(n, dtype=int),
            "method": self.settings["method"],
            "warnings": [],
            # As text, because not every exception survives pickling.
            "error": None if error is None else "".join(traceback.format_exception(error)),
        }


class Bundle:
    """A task: some scenarios with their starts. A plain class, which Dask does not take apart."""

    def __init__(self, solver: Solver, cases: list[tuple[Any, Vector | None]]) -> None:
        self._solver, self._cases = solver, cases

    def __call__(self) -> list[Record]:
        records: list[Record] = []
        holder: Record = {}
        for p, start in self._cases:
            records.append(self._solver.solve(p, start))
            # Only the last pattern of a round is used, and each is as large as a Jacobian.
            if "sparsity" in records[-1]:
                holder.pop("sparsity", None)
                holder = records[-1]
        return records
