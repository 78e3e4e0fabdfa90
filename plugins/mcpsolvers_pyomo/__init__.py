"""Importing this registers mcpsolve, proxi, semismooth, smooth, homotopy and lmad with Pyomo.

A start-up hook normally does so when `pyomo.environ` is imported. NumPy and the solvers are loaded
only by the first solve.
"""

from typing import TYPE_CHECKING, Any as _Any

from ._analysis import diagnose, find_solutions, pair_table, sensitivity, sweep, write_nl
from ._analysis.mpec import solve_mpec
from ._solver import register as _register

if TYPE_CHECKING:
    from ._agent import Agent, SharedConstraint

__all__ = [
    "Agent",
    "SharedConstraint",
    "diagnose",
    "find_solutions",
    "pair_table",
    "sensitivity",
    "solve_mpec",
    "sweep",
    "write_nl",
]


def __getattr__(name: str) -> _Any:
    # These need a recent Pyomo, and an old one must still be able to import this package and be told so.
    if name not in ("Agent", "SharedConstraint"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import _agent

    return getattr(_agent, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_register()
