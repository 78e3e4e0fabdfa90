"""What the executables and the Pyomo plugin share around a solve: the log and PATH's result codes."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TextIO, cast

from .._api.solve import solve_problem
from .._core.status import Status
from .._nl.names import listed
from .._nl.refusal import INFEASIBLE, ModelError, constant_rows_differ

if TYPE_CHECKING:
    from .._core.outcome import Outcome
    from .._nl.square import ModelProblem
    from .settings import Settings

AT_ROUNDING = 100
INTERRUPTED = 403
_SIDE_INEQUALITIES = 505
_NO_PROGRESS = 510
_CODES = {
    Status.SOLVED: 0,
    Status.ACCEPTABLE: 0,
    Status.INFEASIBLE: INFEASIBLE,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 402,
    Status.INTERRUPTED: INTERRUPTED,
    Status.ERROR: 501,
    Status.DOMAIN_ERROR: 503,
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


def solve_logged(problem: ModelProblem, settings: Settings, log: Log, interruptible: bool) -> Outcome:
    """Solve with the log. Raises ModelError if the model's surplus equations turn out not to hold."""

    def solve(problem: ModelProblem, options: Mapping[str, Any], logged: bool) -> Outcome:
        return solve_problem(
            problem,
            settings.method,
            tol=settings.tol,
            options=options,
            verbose=log.level if logged else 0,
            stream=cast(TextIO, log),
            interruptible=interruptible,
        )

    if not problem.has_surplus:
        return solve(problem, settings.options, True)
    from .overdetermined import solve_overdetermined

    return solve_overdetermined(problem, settings.options, solve)
