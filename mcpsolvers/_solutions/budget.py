"""The options and limits of a search, its progress lines, and the ways in which it can end."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass
from enum import Enum
from time import perf_counter

from .._core.options import Options, iteration_limit, option
from .._reporting.names import emit

# The longest silence while progress is shown.
_REPORT_SECONDS = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class SearchOptions(Options):
    """`time_limit` covers the whole search. The other common options go to each ordinary solve in it."""

    maxiter: int = iteration_limit(50_000)
    seed: int = option(0, "Seed of the starts.")
    starts: int | None = option(
        None,
        "Starts in a row that must find nothing new; by default 150, or fewer.",
        kind=int,
    )
    patterns: int = option(2**18, "Enumerate a linear problem that has at most this many patterns.")
    linear: bool = option(False, "F is M x + q everywhere, so that an enumeration is a proof.")


class Ending(Enum):
    """Why a search ended, in the words of its message."""

    PROVED = "Enumeration proves that there is no other."
    CONTINUA = "Enumeration shows that every other solution belongs to such a continuum."
    LOOKS_LINEAR = (
        "F looks linear, and if it is, none was missed. To have that count as a proof, set the option linear."
    )
    EXHAUSTED = "The last starts found nothing new, but there may be others."
    TOO_LARGE = "There may be others: an enumeration would take more than the option patterns allows."
    ENDLESS = "New ones were still turning up, so there are probably others."
    LIMIT = "That is the limit, and there may be others."
    TIME_LIMIT = "The time limit was reached, and there may be others."
    INTERRUPTED = "The search was interrupted, and there may be others."
    UNDEFINED = "F cannot be evaluated at the start or at any point tried near it."


class Stopped(BaseException):
    """Unwinds the search. Not an Exception, so that no handler on the way can swallow it."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Budget:
    """Watches the clock and the list of solutions `found`."""

    def __init__(self, found: Sized, limit: float, seconds: float, verbose: int) -> None:
        self._found, self._limit, self._verbose = found, limit, verbose
        self._began = self._reported = perf_counter()
        self._deadline = self._began + seconds
        self.activity = "first solve"

    @property
    def seconds_left(self) -> float:
        return max(0.0, self._deadline - perf_counter())

    def check_time(self) -> None:
        now = perf_counter()
        if now >= self._deadline:
            raise Stopped(Ending.TIME_LIMIT)
        if now - self._reported > _REPORT_SECONDS:
            self.report("searching")

    def count_solution(self, isolated: bool | None) -> None:
        self.report("a new solution" if isolated else "a continuum")
        if len(self._found) >= self._limit:
            raise Stopped(Ending.LIMIT)

    def report(self, event: str, level: int = 1) -> None:
        if self._verbose >= level:
            self._reported = perf_counter()
            emit(
                f"{self._reported - self._began:7.1f} s {len(self._found):5} found  {self.activity}: {event}"
            )
