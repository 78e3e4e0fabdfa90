"""`solve_mpec` for a Pyomo model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from .._compat import require_recent_pyomo

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def solve_mpec(
    model: Any,
    variables: Any,
    *,
    constraints: Any = (),
    starts: int = 0,
    seed: int = 0,
    time_limit: float | None = None,
    method: str = "auto",
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Callable[[OptimizeResult], Any] | None = None,
    verbose: int = 0,
) -> OptimizeResult:
    """Choose a leader's variables to optimise its objective, foreseeing the equilibrium that follows.

    The objective is the one active Objective outside every Agent. The rest of the model, less the leader's
    constraints, is the equilibrium. The best point found is loaded, and nothing else is changed. After an
    error or an interrupt, or if there is no equilibrium, the model is as it was.

    Parameters
    ----------
    model : ConcreteModel or Block
        Its variables' values are the start.
    variables : Var, str or iterable of them
        The leader's, which keep to their bounds. Of an indexed Var, the fixed members are left out unless all
        are fixed.
    constraints : Constraint, str or iterable of them, optional
        The leader's, which may hold any variables. Those that hold no others than the leader's count anyway.
    starts, seed, time_limit, method, tol, options, callback, verbose : optional
        As for `mcpsolvers.solve_mpec`.

    Returns
    -------
    OptimizeResult
        As from `mcpsolvers.solve_mpec`, but ``p`` and ``x`` are dicts by name, and ``fun`` is the value of
        the Objective, whatever its sense. ``pyomo.environ.assert_optimal_termination`` takes it too.

    Raises
    ------
    ValueError
        If there is not exactly one such Objective, or the rest is no square MCP for given leader's variables.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo.mpec import Complementarity, complements
    >>> m = pyo.ConcreteModel()
    >>> m.tax, m.output = pyo.Var(bounds=(0, 10)), pyo.Var()
    >>> m.profit = Complementarity(expr=complements(m.output >= 0, 1 + m.tax + m.output >= 9 - m.output))
    >>> m.revenue = pyo.Objective(expr=m.tax * m.output, sense=pyo.maximize)
    >>> result = solve_mpec(m, [m.tax])
    >>> round(m.tax.value, 6), round(result.fun, 6)
    (4.0, 8.0)
    """
    require_recent_pyomo()
    from mcpsolvers._frontend import Prepared
    from mcpsolvers._frontend.analysis import Session, split_options

    from .levels import Levels

    search_options, solver_options = split_options(options, starts, seed, time_limit)
    levels = Levels(model, variables, constraints, Prepared(method, tol, solver_options))

    def notify(intermediate: OptimizeResult) -> None:
        assert callback is not None
        callback(levels.named(intermediate))

    listener = notify if callable(callback) else callback
    session = Session(levels.follower, levels.leader, search_options, list, listener, verbose, levels.sign)
    return levels.loaded(session.run(levels.start))
