"""The package's diagnostics, for a Pyomo model at the present values of its variables."""

from __future__ import annotations

from typing import Any

import mcpsolvers

from ._private import require_recent_pyomo


def diagnose(model: Any) -> Any:
    """Look for what makes a Pyomo model hard to solve, as `mcpsolvers.diagnose` does.

    Parameters
    ----------
    model : ConcreteModel or Block
        It is examined at its variables' values, and not changed.

    Returns
    -------
    report
        Printable, in the components' names; see `mcpsolvers.diagnose`.

    Raises
    ------
    ValueError
        If the model is not a square MCP; the message names the components.
    """
    require_recent_pyomo()
    from ._translation import translate

    return mcpsolvers.diagnose(translate(model).problem)


def pair_table(model: Any) -> Any:
    """Tabulate each variable of a Pyomo model with its bounds, its F and the case that applies.

    Parameters
    ----------
    model : ConcreteModel or Block
        The table is for its variables' values, so call this after a solve to see the solution.

    Returns
    -------
    table
        Text when printed, HTML in a notebook; see `mcpsolvers.pair_table`.
    """
    require_recent_pyomo()
    from ._translation import translate

    problem = translate(model).problem
    return mcpsolvers.pair_table(problem, problem.x0)
