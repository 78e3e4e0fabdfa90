"""The iteration log and the summary."""

from __future__ import annotations

from typing import TextIO

from .._core.driver import Driver, Iteration, Point
from .._core.outcome import Outcome


class Log:
    def __init__(self, driver: Driver, method: str, verbose: int, stream: TextIO | None) -> None:
        self._verbose, self._stream = verbose, stream

    def iteration(self, iteration: Iteration, point: Point) -> None:
        if self._verbose > 1:
            nit, stage, residual, step, note, parameter, _ = iteration
            print(
                f"{nit:5} {stage:18} {residual:9.2e} {step:8.1e} {parameter:9.2e} {note}", file=self._stream
            )

    def summary(self, outcome: Outcome) -> None:
        print(outcome.message, file=self._stream)
