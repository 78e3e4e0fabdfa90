"""The codes that factor a sparse matrix, behind one protocol. `factorize.choose` takes the cheapest.

To add one, write a module with a `Backend`, measure its `CostModel`, and list it in `factorize`.
"""

from __future__ import annotations

import re
from functools import cache, cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from ..matrix import Solve, Vector

if TYPE_CHECKING:
    from ..analysis import SymbolicAnalysis
    from ..symbolic import Size


class Operand:
    """The values of a matrix on an analysed pattern, and what the caller knows of them."""

    def __init__(
        self,
        analysis: SymbolicAnalysis,
        values: Vector,
        *,
        symmetric: bool = False,
        tiny_pivots: bool = False,
    ) -> None:
        self.analysis, self.values = analysis, values
        self.may_be_symmetric = symmetric
        self.tiny_pivots = tiny_pivots
        """Whether a pivot on the diagonal may well vanish."""

    @cached_property
    def is_symmetric(self) -> bool:
        return self.may_be_symmetric and self.analysis.is_symmetric(self.values)


class Backend(Protocol):
    """One object serves one pattern, and keeps whatever it has planned for it."""

    library: str
    """The package that it needs."""

    def cost(self, operand: Operand) -> float:
        """Predicted nanoseconds, from the matrix alone; infinite if this back end does not apply."""

    def factor(self, operand: Operand) -> Solve | None:
        """None if the factorization breaks down, so that the next back end should try."""


class CostModel(NamedTuple):
    """Measured nanoseconds for a factorization and a few solves."""

    per_column: float
    per_entry: float
    per_flop: float
    per_call: float = 0.0

    def of(self, size: Size, columns: int) -> float:
        return (
            self.per_column * columns
            + self.per_entry * size.entries
            + self.per_flop * size.flops
            + self.per_call
        )


# The models stand together because a back end may look at a rival's, to spare a costly analysis of its own.
LAPACK_COST = CostModel(0, 4, 0.025)
SUPERLU_COST = CostModel(300, 35, 0.14)
# For the columns that are left to fronts. A quarter is added for its plan, which is as dear as a
# factorization.
MULTIFRONTAL_COST = CostModel(3100, 27, 0.05, 1.25e6)
QDLDL_COST = CostModel(60, 10, 0.25)
# The cost of a call repays loading the library and its own analysis.
RSLAB_LDL_COST = CostModel(1500, 10, 0.022, 1e7)
RSLAB_LU_COST = CostModel(2600, 30, 0.05, 1e7)

# The releases whose interface we know, from the first up to the second. Another package may bring in others.
_KNOWN_RELEASES = {"rslab": ((1, 14), (3, 0))}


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
