"""What each code takes for a factorization and a few solves, from which the quickest is chosen."""

from __future__ import annotations

import re
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

from ..symbolic import Size


class CostModel(NamedTuple):
    """Measured nanoseconds."""

    column: float
    entry: float
    flop: float
    call: float = 0.0

    def of(self, size: Size, columns: int) -> float:
        return self.column * columns + self.entry * size.entries + self.flop * size.flops + self.call


DENSE = CostModel(0, 4, 0.025)
SUPERLU = CostModel(300, 35, 0.14)
# For the columns that are left to fronts. Its plan costs about as much as one of SuperLU's factorizations.
FRONTAL = CostModel(2500, 22, 0.04, 1e6)
SIMPLICIAL = CostModel(60, 10, 0.25)
# By whether the matrix is symmetric. The price of a call repays loading the library and its own analysis.
SUPERNODAL = {True: CostModel(1500, 10, 0.022, 1e7), False: CostModel(2000, 22, 0.04, 1e7)}
# The releases whose interface we know, from the first up to the second. Another package may bring in others.
_KNOWN_RELEASES = {"rslab": ((1, 14), (2, 0))}


@cache
def installed(name: str) -> Any:
    """The module, or None if it is missing, cannot be loaded, or is a release that we cannot drive."""
    try:
        module = import_module(name)
    except (ImportError, OSError):
        return None
    if name not in _KNOWN_RELEASES:
        return module
    first, beyond = _KNOWN_RELEASES[name]
    release = tuple(map(int, re.findall(r"\d+", getattr(module, "__version__", ""))))
    return module if first <= release < beyond else None


def require_extra() -> None:
    if installed("rslab") is None:
        raise ValueError(
            'factorizer="fast" needs the extra of that name, with the release of rslab that it asks for: '
            'pip install "mcpsolvers[fast]"'
        )
