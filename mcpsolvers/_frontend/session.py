"""One answer from a model that may take several solves: for surplus equations, or for want of a numeraire."""

from __future__ import annotations

import copy
from time import perf_counter
from typing import TYPE_CHECKING, TextIO, cast

import numpy as np

from .._acceptance.collapse import Collapse, find_collapse
from .._api.prepared import Prepared
from .._api.solve import solve_prepared
from .._core.records import ACCEPTABLE_TOLERANCE
from .._core.status import Status
from .._model.evaluator import UserSystem
from .._nl.names import listed
from .._nl.refusal import ModelError, not_square
from .._nl.square import ModelProblem
from .._reporting.names import Names
from .._reporting.numeraire import collapsed, no_numeraire
from .homogeneity import walras_fails

if TYPE_CHECKING:
    from .._core.records import Outcome
    from .._linalg.matrix import Vector
    from .running import Log
    from .settings import Settings

# An implied equation can miss the tolerance by a few times the others' error; a step or two mends that.
_POLISHING_STEPS = 10


def prepare(settings: Settings, earlier: Prepared | None = None) -> Prepared:
    """`earlier` if it has these settings, or else another that keeps its analysis of the Jacobian."""
    prepared = Prepared(settings.method, settings.tol, settings.options)
    if earlier is None:
        return prepared
    # Equal options are one object, which `build_options` remembers.
    if (prepared.name, prepared.tol) == (earlier.name, earlier.tol) and prepared.options is earlier.options:
        return earlier
    prepared.structure = earlier.structure
    return prepared


class Session:
    """Solves that share the log, the limits and the counts of one."""

    def __init__(self, prepared: Prepared, log: Log, interruptible: bool) -> None:
        self._prepared, self._log, self._interruptible = prepared, log, interruptible
        self._deadline = perf_counter() + prepared.options.time_limit
        self._counts: dict[str, int] = {}
        self._is_interrupted = False

    def solve(self, problem: ModelProblem, start: Vector | None = None) -> Outcome:
        """Raises ModelError if the model's surplus equations turn out not to hold."""
        problem = problem if start is None else _started_at(problem, start)
        outcome = self._solve_overdetermined(problem) if problem.has_surplus else self._run(problem)
        if outcome.status in (Status.INFEASIBLE, Status.INTERRUPTED, Status.DOMAIN_ERROR):
            return outcome
        with np.errstate(all="ignore"):
            collapse = find_collapse(UserSystem(problem), outcome.x, outcome.fun)
        if collapse is not None:
            outcome = self._solve_with_numeraire(problem, outcome, collapse)
            self.note(outcome.message)
        return outcome

    def may_go_on(self) -> bool:
        return perf_counter() < self._deadline and self._steps_left() > 0 and not self._is_interrupted

    def counted(self, outcome: Outcome) -> Outcome:
        """`outcome` with the counts of all solves so far."""
        return outcome._replace(**self._counts)  # type: ignore[arg-type]

    def note(self, line: str) -> None:
        self._log.lines([line])

    def _steps_left(self) -> int:
        return int(self._prepared.options.maxiter) - self._counts.get("nit", 0)

    def _run(self, problem: ModelProblem, steps: float = np.inf, logged: bool = True) -> Outcome:
        prepared = self._prepared
        if self._counts:  # a further solve has only what the earlier ones left of the limits
            maxiter, seconds = int(min(steps, self._steps_left())), self._deadline - perf_counter()
            prepared = prepared.limited(max(maxiter, 0), max(seconds, 0.0))
        verbose = self._log.level if logged else 0
        outcome = solve_prepared(
            prepared, problem, None, verbose, cast(TextIO, self._log), self._interruptible
        )
        self._is_interrupted |= outcome.status == Status.INTERRUPTED
        self._counts = {
            name: self._counts.get(name, 0) + getattr(outcome, name) for name in ("nit", "nfev", "njev")
        }
        return self.counted(outcome)

    def _polish(self, problem: ModelProblem, x: Vector) -> Outcome:
        return self._run(_started_at(problem, x), _POLISHING_STEPS, logged=False)

    def _solve_overdetermined(self, problem: ModelProblem) -> Outcome:
        """Solve the square part first, since a search among contradictory rows takes long."""
        square = self._run(_without_surplus(problem))
        if not square.success:
            return square
        whole = self._polish(problem, square.x)
        if whole.success:
            return whole
        # Another equation may be the implied one, or this one was implied except where some price is zero.
        n = len(problem.model.x0)
        other = ModelProblem(problem.model.replace(x0=square.x[:n]), problem.labels)
        if not np.array_equal(other.pairing.surplus_rows, problem.pairing.surplus_rows):
            again = self._run(_without_surplus(_started_at(other, problem.x0)), logged=False)
            if again.success:
                whole = self._polish(problem, again.x)
        if whole.success or not self.may_go_on():
            return whole
        raise _not_implied(problem, square)

    def _solve_with_numeraire(self, problem: ModelProblem, outcome: Outcome, collapse: Collapse) -> Outcome:
        """Solve again with one price fixed. Its own row must then hold by Walras's law."""
        names, j = Names(problem), collapse.numeraire
        advice = no_numeraire(names, collapse.prices, j)
        if self.may_go_on():
            fixed = f"{names.variable(j)} fixed at {collapse.start[j]:g}"
            self.note(f"The prices have collapsed. Solving again with {fixed}.")
            others = self._run(_with_fixed(_started_at(problem, collapse.start), j, holds_row=False))
            if others.success:
                whole = self._polish(_with_fixed(_started_at(problem, others.x), j, holds_row=True), others.x)
                if whole.success:
                    return warned(whole, [f"{advice} This solution has {fixed}."])
                if self.may_go_on():
                    message = (
                        f"Not solved: with {fixed}, {walras_fails(names.row(j), others.fun[j])} {advice}"
                    )
                    failure = self.counted(collapsed(others, names, collapse))
                    return failure._replace(message=message, residual=abs(float(others.fun[j])))
        outcome = self.counted(outcome)
        if outcome.success:
            return collapsed(outcome, names, collapse)
        return outcome if advice in outcome.warnings else warned(outcome, [advice])


def warned(outcome: Outcome, warnings: list[str]) -> Outcome:
    message = " Warning: ".join([outcome.message, *warnings])
    return outcome._replace(message=message, warnings=[*outcome.warnings, *warnings])


def _without_surplus(problem: ModelProblem) -> ModelProblem:
    """The surplus rows have fixed partners, so without their mark as equations they may take any value."""
    relaxed = copy.copy(problem)
    marked = np.asarray(problem.equations) & ~np.isin(problem.rows, problem.pairing.surplus_rows)
    relaxed.equations = marked if marked.any() else None
    return relaxed


def _started_at(problem: ModelProblem, x: Vector) -> ModelProblem:
    moved = copy.copy(problem)
    moved.x0 = np.clip(x, *problem.bounds)
    return moved


def _with_fixed(problem: ModelProblem, j: int, holds_row: bool) -> ModelProblem:
    """The problem with variable j fixed at its start, and its row as an equation or else released."""
    fixed = copy.copy(problem)
    fixed.bounds = lower, upper = problem.bounds[0].copy(), problem.bounds[1].copy()
    lower[j] = upper[j] = problem.x0[j]
    marked = np.zeros(len(lower), dtype=bool) if problem.equations is None else problem.equations.copy()
    marked[j] = holds_row
    fixed.equations = marked if marked.any() else None
    return fixed


def _not_implied(problem: ModelProblem, square: Outcome) -> ModelError:
    model, pairing = problem.model, problem.pairing
    surplus = np.flatnonzero(np.isin(problem.rows, pairing.surplus_rows))
    gaps = np.abs(square.fun[surplus])
    violated = problem.rows[surplus[gaps >= min(ACCEPTABLE_TOLERANCE, gaps.max())]]
    equations = np.flatnonzero((model.partners < 0) & (model.row_lower == model.row_upper))
    unknowns = np.setdiff1d(np.flatnonzero(model.lower != model.upper), model.partners)
    stated = np.setdiff1d(equations, pairing.settled_rows)
    return ModelError(
        f"{not_square(model, problem.labels, stated, unknowns.size, pairing.side_rows.size)}\n"
        f"At a solution of the other rows, {listed(problem.labels.rows, violated)} "
        f"misses by {gaps.max():.2g}."
    )
