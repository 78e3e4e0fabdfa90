"""What the executables and the Pyomo plugin share around a solve: log, result codes and the suffix iis."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from .._core.status import Status
from .._nl.names import listed
from .._nl.refusal import INFEASIBLE, Conflict, ModelError, constant_rows_differ

if TYPE_CHECKING:
    from nlio import Model

    from .._core.records import Certificate, Outcome
    from .._linalg.matrix import Vector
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
    Status.APPEARS_INFEASIBLE: 511,
    Status.SUSPECT: 520,
}
# AMPL's values of the suffix iis, as its LP solvers declare them.
IIS_TABLE = """\
0\tnon\tnot in the iis
1\tlow\tat lower bound
2\tfix\tfixed
3\tupp\tat upper bound
4\tmem\tmember
5\tpmem\tpossible member
6\tplow\tpossibly at lower bound
7\tpupp\tpossibly at upper bound"""
_LOW, _FIX, _UPP, _MEM, _PMEM, _PLOW, _PUPP = range(1, 8)


def result_code(outcome: Outcome) -> int:
    """AMPL's solve_result_num, in PATH's numbering."""
    return AT_ROUNDING if outcome.at_rounding else _CODES.get(outcome.status, _NO_PROGRESS)


def conflict_of(problem: ModelProblem, certificate: Certificate) -> Conflict:
    """A certificate in terms of the model. The bound of a slack is that of its row."""
    n = len(problem.model.x0)
    indices = certificate.rows, certificate.lower, certificate.upper
    entries, lower, upper = (np.asarray(part, dtype=np.intp) for part in indices)
    rows = problem.rows[np.concatenate([entries, lower[lower >= n], upper[upper >= n]])]
    return Conflict(rows[rows >= 0], lower[lower < n], upper[upper < n], certificate.proved)


def iis_values(model: Model, conflict: Conflict) -> tuple[Vector, Vector]:
    """The suffix iis by variable and by row. Without a proof, the members are only possible ones."""
    low, upp, both, member = (_LOW, _UPP, _FIX, _MEM) if conflict.proved else (_PLOW, _PUPP, _PMEM, _PMEM)
    by_variable, by_row = np.zeros(len(model.x0), dtype=int), np.zeros(len(model.partners), dtype=int)
    by_variable[conflict.lower] = low
    by_variable[conflict.upper] = np.where(by_variable[conflict.upper], both, upp)
    by_variable[(by_variable > 0) & (model.lower == model.upper)] = both
    by_row[conflict.rows] = member
    return by_variable, by_row


def apply_settings(problem: ModelProblem, settings: Settings) -> None:
    """Add the notices about options to the problem's. Raises ModelError if an option forbids the model."""
    sides, gap = problem.pairing.side_rows, problem.pairing.settled_gap
    if settings.tol is not None and gap > settings.tol:
        raise constant_rows_differ(problem.model, problem.labels, problem.pairing.settled_rows, gap)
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
