"""Solvers for mixed complementarity problems. Start with `root_mcp`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._api.config import show_config as show_config
    from ._api.mcp import (
        root_mcp as root_mcp,
        show_options as show_options,
        solve as solve,
        solve_lcp as solve_lcp,
    )
    from ._api.nonsmooth import root_nonsmooth as root_nonsmooth
    from ._api.repeated import LCPSolver as LCPSolver, Solver as Solver
    from ._batch import root_mcp_batch as root_mcp_batch
    from ._core.status import Status as Status
    from ._diagnose import diagnose as diagnose
    from ._inequalities import solve_inequalities as solve_inequalities
    from ._methods.registry import available_methods as available_methods, register_method as register_method
    from ._model.problem import Problem as Problem
    from ._mpec import solve_mpec as solve_mpec
    from ._nl.files import read_nl as read_nl, write_nl as write_nl
    from ._reporting.table import pair_table as pair_table
    from ._sensitivity import sensitivity as sensitivity
    from ._solutions import find_solutions as find_solutions
    from ._sweep import sweep as sweep
    from ._vi import solve_vi as solve_vi

__version__ = "0.3.0"

# Names load on first use, so that an executable does not wait for SciPy.
_HOMES = {
    "LCPSolver": "_api.repeated",
    "Problem": "_model.problem",
    "Solver": "_api.repeated",
    "Status": "_core.status",
    "available_methods": "_methods.registry",
    "diagnose": "_diagnose",
    "find_solutions": "_solutions",
    "pair_table": "_reporting.table",
    "read_nl": "_nl.files",
    "register_method": "_methods.registry",
    "root_mcp": "_api.mcp",
    "root_mcp_batch": "_batch",
    "root_nonsmooth": "_api.nonsmooth",
    "sensitivity": "_sensitivity",
    "show_config": "_api.config",
    "show_options": "_api.mcp",
    "solve": "_api.mcp",
    "solve_inequalities": "_inequalities",
    "solve_lcp": "_api.mcp",
    "solve_mpec": "_mpec",
    "solve_vi": "_vi",
    "sweep": "_sweep",
    "write_nl": "_nl.files",
}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name in ("plot", "problems"):
            return import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "plot", "problems"]
