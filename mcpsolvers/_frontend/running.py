"""What the executables and the Pyomo plugin share around a solve: log, result codes, surplus equations."""

from __future__ import annotations

import contextlib
import copy
import io
from collections.abc import Callable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any, TextIO, cast

import numpy as np

from .._api.prepared import Prepared
from .._api.solve import solve_prepared
from .._core.status import Status
from .._nl.names import listed
from .._nl.refusal import INFEASIBLE, ModelError, constant_rows_differ, not_square
from .._nl.square import ModelProblem

if TYPE_CHECKING:
    from .._core.result import Outcome
    from .._linalg.matrix import Vector
    from .settings import Settings

    Solve = Callable[[Prepared, ModelProblem, bool], Outcome]


AT_ROUNDING = 100
INTERRUPTED = 403
_SIDE_INEQUALITIES = 505
_NO_PROGRESS = 510
# An implied equation can miss the tolerance by a few times the others' error; a step or two mends that.
_POLISHING_STEPS = 10
_CODES = {
    Status.SOLVED: 0,
    Status.ACCEPTABLE: 0,
    Status.INFEASIBLE: INFEASIBLE,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 402,
    Status.INTERRUPTED: INTERRUPTED,
    Status.ERROR: 501,
    Status.DOMAIN_ERROR: 503,
    Status.APPEARS_INFEASIBLE: 511,
    Status.SUSPECT: 520,
}


def result_code(outcome: Outcome) -> int:
    """AMPL's solve_result_num, in PATH's numbering."""
    return AT_ROUNDING if outcome.at_rounding else _CODES.get(outcome.status, _NO_PROGRESS)


def apply_settings(problem: ModelProblem, settings: Settings) -> None:
    """Add the notices about options to the problem's. Raises ModelError if an option forbids the model."""
    sides, gap = problem.pairing.side_rows, problem.pairing.settled_gap
    if settings.tol is not None and gap > settings.tol:
        raise constant_rows_differ(problem.labels, problem.pairing.settled_rows, gap)
    if sides.size and settings.sideineq in (2, 3):
        raise ModelError(
            f"These inequalities have no partner, which sideineq={settings.sideineq} forbids: "
            f"{listed(problem.labels.rows, sides)}.",
            _SIDE_INEQUALITIES,
        )
    silenced = problem.side_notice if settings.sideineq in (0, 4) else None
    problem.notices = (*(notice for notice in problem.notices if notice != silenced), *settings.notices)


class Log(io.TextIOBase):
    """Text for the screen (unless that is None) and for the log file, if the settings name one.

    A log file that fails, as on a full disk, does not end the solve; `failures` then says so.
    """

    def __init__(self, settings: Settings, screen: Any, default_level: int) -> None:
        self._file: TextIO | None = None
        self._screen = screen
        self.failures: list[str] = []
        if settings.logfile is not None:
            self._file = open(settings.logfile, "w", encoding="utf-8", errors="backslashreplace")  # noqa: SIM115
            default_level = 2
        level = default_level if settings.outlev is None else settings.outlev
        self.level = 0 if screen is None and self._file is None else level

    def write(self, text: str) -> int:
        if self.level and self._screen is not None:
            self._screen.write(text)
            self._screen.flush()
        if self.level and self._file is not None and not self.failures:
            try:
                self._file.write(text)
                self._file.flush()
            except OSError as error:
                self.failures.append(f"The log {self._file.name} is incomplete: {error.strerror}.")
        return len(text)

    def lines(self, lines: Sequence[str]) -> None:
        self.write("".join(f"{line}\n" for line in lines))

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):  # every write was flushed, so a failure is already noted
                self._file.close()


def solve_logged(
    problem: ModelProblem, settings: Settings, log: Log, interruptible: bool, prepared: Prepared | None = None
) -> Outcome:
    """Solve with the log. Raises ModelError if the model's surplus equations turn out not to hold.

    `prepared` lends the analysis of earlier solves. Its method and options take the place of the settings'.
    """

    def solve(prepared: Prepared, problem: ModelProblem, logged: bool) -> Outcome:
        verbose = log.level if logged else 0
        return solve_prepared(prepared, problem, None, verbose, cast(TextIO, log), interruptible)

    prepared = prepared or prepare(settings)
    if not problem.has_surplus:
        return solve(prepared, problem, True)
    return _solve_overdetermined(problem, _Stages(prepared, solve))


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


def limited(prepared: Prepared, maxiter: int, time_limit: float) -> Prepared:
    """A copy for a further solve, which has only what the earlier ones left of the limits."""
    further = copy.copy(prepared)
    further.options = replace(prepared.options, maxiter=max(maxiter, 0), time_limit=max(time_limit, 0.0))
    return further


def _solve_overdetermined(problem: ModelProblem, stages: _Stages) -> Outcome:
    """Solve the square part first, since a search for a point that meets contradictory rows takes long."""
    square = stages.run(_without_surplus(problem), logged=True)
    if not square.success:
        return square
    whole = stages.run(_started_at(problem, square.x), steps=_POLISHING_STEPS)
    if whole.success:
        return whole
    # Another equation may be the implied one, or this one was implied except where some price is zero.
    n = len(problem.model.x0)
    other = ModelProblem(problem.model.replace(x0=square.x[:n]), problem.labels)
    if not np.array_equal(other.pairing.surplus_rows, problem.pairing.surplus_rows):
        again = stages.run(_without_surplus(_started_at(other, problem.x0)))
        if again.success:
            whole = stages.run(_started_at(problem, again.x), steps=_POLISHING_STEPS)
    if whole.success or whole.status == Status.INTERRUPTED or not stages.may_go_on():
        return whole
    raise _not_implied(problem, square)


class _Stages:
    """Solves that share the limits and the counts of one."""

    def __init__(self, prepared: Prepared, solve: Solve) -> None:
        self._prepared, self._solve = prepared, solve
        self._deadline = perf_counter() + prepared.options.time_limit
        self._maxiter: int = prepared.options.maxiter
        self._counts = {"nit": 0, "nfev": 0, "njev": 0}

    def may_go_on(self) -> bool:
        return perf_counter() < self._deadline and self._counts["nit"] < self._maxiter

    def run(self, problem: ModelProblem, steps: float = np.inf, logged: bool = False) -> Outcome:
        maxiter = int(min(steps, self._maxiter - self._counts["nit"]))
        prepared = limited(self._prepared, maxiter, self._deadline - perf_counter())
        outcome = self._solve(prepared, problem, logged)
        self._counts = {name: count + getattr(outcome, name) for name, count in self._counts.items()}
        return outcome._replace(**self._counts)  # type: ignore[arg-type]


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


def _not_implied(problem: ModelProblem, square: Outcome) -> ModelError:
    model, pairing = problem.model, problem.pairing
    surplus = np.flatnonzero(np.isin(problem.rows, pairing.surplus_rows))
    gaps = np.abs(square.fun[surplus])
    violated = problem.rows[surplus[gaps >= min(1e-6, gaps.max())]]
    equations = np.flatnonzero((model.partners < 0) & (model.row_lower == model.row_upper))
    unknowns = np.setdiff1d(np.flatnonzero(model.lower != model.upper), model.partners)
    stated = np.setdiff1d(equations, pairing.settled_rows)
    return ModelError(
        f"{not_square(model, problem.labels, stated, unknowns.size, pairing.side_rows.size)}\n"
        f"At a solution of the other rows, {listed(problem.labels.rows, violated)} "
        f"misses by {gaps.max():.2g}."
    )
