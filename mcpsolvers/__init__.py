"""Solvers for mixed complementarity problems. Start with `root_mcp`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._api.mcp import root_mcp, show_options, solve, solve_lcp
    from ._api.nonsmooth import root_nonsmooth
    from ._batch.front import root_mcp_batch
    from ._core.problem import Problem
    from ._core.status import Status
    from ._diagnose.front import diagnose
    from ._inequalities import solve_inequalities
    from ._methods.registry import available_methods, register_method
    from ._nl import read_nl, write_nl
    from ._reporting.table import pair_table
    from ._sensitivity.front import sensitivity
    from ._sweep.front import sweep
    from ._vi.front import solve_vi

__version__ = "0.1.0"

__all__ = [
    "Problem",
    "Status",
    "available_methods",
    "diagnose",
    "pair_table",
    "read_nl",
    "register_method",
    "root_mcp",
    "root_mcp_batch",
    "root_nonsmooth",
    "sensitivity",
    "show_options",
    "solve",
    "solve_inequalities",
    "solve_lcp",
    "solve_vi",
    "sweep",
    "write_nl",
]

# Names load on first use, so that an executable does not wait for SciPy.
_HOMES = {
    "Problem": "_core.problem",
    "Status": "_core.status",
    "available_methods": "_methods.registry",
    "diagnose": "_diagnose.front",
    "pair_table": "_reporting.table",
    "read_nl": "_nl",
    "register_method": "_methods.registry",
    "root_mcp": "_api.mcp",
    "root_mcp_batch": "_batch.front",
    "root_nonsmooth": "_api.nonsmooth",
    "sensitivity": "_sensitivity.front",
    "show_options": "_api.mcp",
    "solve": "_api.mcp",
    "solve_inequalities": "_inequalities",
    "solve_lcp": "_api.mcp",
    "solve_vi": "_vi.front",
    "sweep": "_sweep.front",
    "write_nl": "_nl",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("plot", "problems"):
            return import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "plot", "problems"]
