"""Importing this registers mcpsolve, proxi, semismooth, smooth, homotopy and lmad with Pyomo.

A start-up hook normally does so when `pyomo.environ` is imported. NumPy and the solvers are loaded
only by the first solve.
"""

from functools import partial as _partial

from pyomo.opt import SolverFactory as _SolverFactory

from ._export import write_nl
from ._reports import diagnose, pair_table
from ._sensitivity import sensitivity
from ._solver import MCPSolver as _MCPSolver

__all__ = ["diagnose", "pair_table", "sensitivity", "write_nl"]


def _register() -> None:
    for name in ("mcpsolve", "proxi", "semismooth", "smooth", "homotopy", "lmad"):
        doc = f"The {name} solver of mcpsolvers, for mixed complementarity problems"
        _SolverFactory.register(name, doc=doc)(_partial(_MCPSolver, name))


_register()
