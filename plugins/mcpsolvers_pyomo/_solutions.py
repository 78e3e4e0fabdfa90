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
    limit : int, optional
        Stop at this many solutions.
    tol : float, optional
        The largest residual accepted; by default 1e-8 is sought and 1e-6 accepted.
    options : dict, optional
        Those of `mcpsolvers.find_solutions`, such as ``time_limit`` and ``seed``.
    verbose : {0, 1, 2}, optional
        Print nothing; progress, each new solution and the final table; or also every start.

    Returns
    -------
    Solutions
        As from `mcpsolvers.find_solutions`, in the components' names. ``load(k)`` puts solution k into the
        model. Each has the warnings that ``solve`` would give, as when it is no optimum for an agent.

    Raises
    ------
    ValueError
        If the model is not a square MCP; the message names the components.

    See Also
    --------
    mcpsolvers.find_solutions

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
