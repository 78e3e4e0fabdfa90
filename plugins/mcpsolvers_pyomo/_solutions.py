"""`find_solutions` for a Pyomo model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import mcpsolvers

from ._private import require_recent_pyomo

if TYPE_CHECKING:
    from ._loadable import ModelSolutions


def find_solutions(
    model: Any,
    *,
    limit: int | None = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    verbose: int = 0,
) -> ModelSolutions:
    """Find the distinct solutions of a Pyomo model, leaving the model as it is.

    Parameters
    ----------
    model : ConcreteModel or Block
        Its variables' values are the first start.
    limit, tol, options, verbose : optional
        As for `mcpsolvers.find_solutions`.

    Returns
    -------
    Solutions
        As from `mcpsolvers.find_solutions`, in the components' names. ``load(k)`` puts solution k into the
        model. Among agents, a solution that is no local optimum for one of them has a warning that says so.

    Raises
    ------
    ValueError
        If the model is not a square MCP; the message names the components.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(initialize=3)
    >>> m.c = pyo.Constraint(expr=m.x**2 == 4)
    >>> solutions = find_solutions(m)
    >>> solutions.load(1)
    >>> len(solutions), round(m.x.value, 6)
    (2, -2.0)
    """
    require_recent_pyomo()
    from ._loadable import ModelSolutions
    from ._translation import translate

    translation = translate(model)
    found = mcpsolvers.find_solutions(
        translation.problem, limit=limit, tol=tol, options=options, verbose=verbose
    )
    return ModelSolutions.of(found, translation)
