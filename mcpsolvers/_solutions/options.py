"""The options of `find_solutions`."""

from __future__ import annotations

from dataclasses import dataclass

from .._core.options import Options, iteration_limit, option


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
