"""The iteration log and the summary."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from time import perf_counter
from typing import TextIO

import numpy as np

from .._core.driver import Driver
from .._core.records import Iteration, Outcome, Stage
from .._core.result import reason
from .._core.status import Status
from .._model.evaluator import Point
from .failure import extent, failed_pairs, next_steps
from .names import aligned, counted, emit, paragraph
from .pairs import Pairs
from .table import text_table

# The log shows an iteration at least this often, and a sign of life from within a long one.
PROGRESS_SECONDS = 3.0
_SILENT_SECONDS = 5.0
_ITERATIONS_SHOWN_IN_FULL = 100
_SHOWN_PAIRS = 5
_SHOWN_STAGES = 16
_LINE = "{:>5}  {:<20} {:>8} {:>8} {:>9} {:>7} {:>7}  {:<13} {}"
_HEADING = _LINE.format(
    "iter", "stage", "residual", "step", "parameter", "F calls", "seconds", "note", "worst row"
)


class Log:
    """At level 1, a summary and a line every few seconds. At level 2, the iterations as well."""

    def __init__(self, driver: Driver, method: str, verbose: int, stream: TextIO | None) -> None:
        self._driver, self._user, self._verbose, self._stream = driver, driver.user, verbose, stream
        self._began = self._printed_at = self._stirred_at = perf_counter()
        self._printed: Iteration | None = None
        # The last line that thinning dropped, in case it proves to be the last of its stage.
        self._held: tuple[Iteration, Point, int, float] | None = None
        self._say(f"{self._size()}; method {method}.")
        for notice in self._user.problem.notices:
            self._say(paragraph(notice, "Note: "))

    def _say(self, text: str) -> None:
        emit(text, self._stream)

    def _size(self) -> str:
        user = self._user
        fixed = np.count_nonzero(user.lower == user.upper)
        bounded = np.count_nonzero(user.has_lower | user.has_upper) - fixed
        counts = {"bounded": bounded, "free": user.n - bounded - fixed, "fixed": fixed}
        kinds = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
        size = counted(user.n, "variable") + (f" ({kinds})" if kinds else "")
        return f"{'Linear complementarity' if user.linear else 'Complementarity'} problem with {size}"

    def iteration(self, iteration: Iteration, point: Point) -> None:
        now = perf_counter()
        line = iteration, point, self._user.calls.nfev, now
        due = now - self._printed_at >= PROGRESS_SECONDS
        if self._verbose > 1:
            if self._held is not None and self._held[0].stage != iteration.stage:
                self._print(*self._held)
            due = due or self._notable(iteration)
            self._held = line
        if due:
            self._print(*line)

    def busy(self, work: str) -> None:
        """A line from within an iteration that takes long."""
        now = perf_counter()
        if now - max(self._printed_at, self._stirred_at) >= _SILENT_SECONDS:
            self._stirred_at = now
            self._say(
                f"       (still {work} in iteration {self._driver.nit + 1}, at {now - self._began:.0f} s)"
            )

    def _notable(self, iteration: Iteration) -> bool:
        """After the first hundred: a new stage, a tenfold gain, and ever fewer round numbers."""
        last, nit = self._printed, iteration.nit
        if last is None or nit <= _ITERATIONS_SHOWN_IN_FULL:
            return True
        if nit == _ITERATIONS_SHOWN_IN_FULL + 1:
            self._say("       (from here on, only some iterations are shown)")
        stride = 10 if nit <= 200 else 10 ** len(str(nit)) // 20
        return nit % stride == 0 or iteration.stage != last.stage or iteration.residual < 0.1 * last.residual

    def _print(self, iteration: Iteration, point: Point, nfev: int, now: float) -> None:
        if self._printed is None:
            self._say(_HEADING)
        self._printed, self._printed_at, self._held = iteration, now, None
        defined = math.isfinite(point.residual)
        pairs = Pairs(self._user, point.x, point.f)
        line = _LINE.format(
            iteration.nit,
            _clipped(iteration.stage, 20),
            f"{point.residual if defined else iteration.residual:.2e}",
            *("" if math.isnan(value) else f"{value:.1e}" for value in (iteration.step, iteration.parameter)),
            nfev,
            f"{now - self._began:.2f}",
            _clipped(iteration.note, 13),
            pairs.names.row(int(pairs.errors.argmax())) if defined and point.residual > 0 else "",
        )
        self._say(line.rstrip())

    def summary(self, outcome: Outcome) -> None:
        if self._held is not None:
            self._print(*self._held)
        if self._printed is not None:
            self._say("")
        parts = self._success(outcome) if outcome.success else self._failure(outcome)
        self._say("\n".join(parts))

    def _success(self, outcome: Outcome) -> Iterator[str]:
        yield outcome.message
        yield from self._work(outcome)
        # A stage among the default's first attempts has no shorter way to it.
        if len(outcome.stages) > 1 and ((last := outcome.stages[-1]).method != "auto" or last.options):
            yield f"To run the last stage alone, pass method={last.method!r}, options={dict(last.options)!r}."
        if binding := Pairs(self._user, outcome.x, outcome.fun, self._driver.acceptable_tol).binding().sum():
            yield f"{binding} of {self._user.n} pairs: variable at a bound with F nonzero."
            yield (
                "F need not be zero where a variable is at a bound. For rows that must be zero even there,\n"
                'pass options={"equations": mask}; in AMPL, Pyomo and solve_vi, state them as equality\n'
                "constraints instead."
            )

    def _failure(self, outcome: Outcome) -> Iterator[str]:
        driver = self._driver
        if not math.isfinite(outcome.residual) or driver.context.shortage or outcome.certificate:
            yield paragraph(outcome.message)
            yield from self._work(outcome)
            return
        pairs = failed_pairs(self._user, outcome)
        yield reason(outcome.status)
        yield from self._work(outcome)
        yield f"{extent(pairs, outcome)} Worst:"
        yield text_table(pairs, pairs.worst(_SHOWN_PAIRS), "  ")
        yield from map(paragraph, driver.notes)
        if driver.options.maxiter == 0:
            return
        yield "What to try:"
        for step in islice(next_steps(self._user, outcome, pairs), 4):
            yield paragraph(step, "  - ")

    def _work(self, outcome: Outcome) -> Iterator[str]:
        seconds = perf_counter() - self._began
        yield (
            f"{counted(outcome.nit, 'iteration')}, {counted(outcome.nfev, 'evaluation')} of F, "
            f"{counted(outcome.njev, 'Jacobian')}, {seconds:.{3 if seconds < 1 else 1}f} s."
        )
        if (sparsity := self._user.calls.found_sparsity) is not None:
            yield paragraph(sparsity.description())
        if len(outcome.stages) > 1:
            rows = [_stage_cells(stage) for stage in outcome.stages]
            if len(rows) > _SHOWN_STAGES:
                rows[_SHOWN_STAGES - 3 : -2] = [(f"({len(rows) - _SHOWN_STAGES + 1} more)", "", "", "")]
            yield aligned([("stage tried", "iterations", "residual", "ending"), *rows], "<>><", "  ")


def _stage_cells(stage: Stage) -> tuple[str, ...]:
    residual = f"{stage.residual:.1e}" if math.isfinite(stage.residual) else "-"
    return stage.name, str(stage.nit), residual, Status(stage.status).name.lower().replace("_", " ")


def _clipped(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 1] + "~"
