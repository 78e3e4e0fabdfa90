"""What the Pyomo plugin's sweeps, searches and tables use."""

from .._reporting.frames import Component, Table, Tabular

__all__ = ["Component", "Table", "Tabular"]
