"""Executables that speak the protocol of the AMPL Solver Library.

Each function is a console script. It takes the command line's arguments (by default those of the
process) and returns the exit status.
"""

from __future__ import annotations

from collections.abc import Sequence

from ._main import run as _run

__all__ = ["homotopy", "lmad", "mcpsolve", "proxi", "semismooth", "smooth"]


def mcpsolve(arguments: Sequence[str] | None = None) -> int:
    """Solve a .nl file by the default method, or by the one that the option `method` names."""
    return _run("mcpsolve", arguments)


def proxi(arguments: Sequence[str] | None = None) -> int:
    """Solve a .nl file by proximal perturbation."""
    return _run("proxi", arguments)


def semismooth(arguments: Sequence[str] | None = None) -> int:
    """Solve a .nl file by the semismooth Newton method."""
    return _run("semismooth", arguments)


def smooth(arguments: Sequence[str] | None = None) -> int:
    """Solve a .nl file by smoothing."""
    return _run("smooth", arguments)


def homotopy(arguments: Sequence[str] | None = None) -> int:
    """Solve a .nl file by following a homotopy curve."""
    return _run("homotopy", arguments)


def lmad(arguments: Sequence[str] | None = None) -> int:
    """Solve a .nl file by the exact-penalty method."""
    return _run("lmad", arguments)
