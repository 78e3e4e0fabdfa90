"""What the Pyomo plugin's sweeps, searches and tables use."""

from .._reporting.frames import Component, Table, Tabular
from .._reporting.table import Levels, PairTable
from .._sweep.continuation import GiveUp, between
from .._sweep.result import SweepResult, row_of
from .._sweep.run import solve_scenarios
from .._sweep.scenario import Choices, Record, ScenarioSolver, record_of

__all__ = [
    "Choices", "Component", "GiveUp", "Levels", "PairTable", "Record", "ScenarioSolver", "SweepResult",
    "Table", "Tabular", "between", "record_of", "row_of", "solve_scenarios",
]  # fmt: skip
