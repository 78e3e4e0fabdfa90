"""The time limit of a solve, and the signs of life that long work gives."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter

from .status import Finished, Status


class Clock:
    """It refers to nothing large, so whatever holds its methods keeps no matrix alive after the solve."""

    def __init__(self, seconds: float) -> None:
        self._deadline = perf_counter() + seconds
        self.listener: Callable[[str], None] | None = None
        """Hears what the solve is busy with."""

    def check(self, work: str = "working") -> None:
        """Ends the solve if its time is up."""
        if perf_counter() > self._deadline:
            raise Finished(Status.TIME_LIMIT)
        if self.listener is not None:
            self.listener(work)
