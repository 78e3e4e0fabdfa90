"""`sweep`: one Pyomo model over many values of its Params."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ._private import require_recent_pyomo

if TYPE_CHECKING:
    from mcpsolvers._frontend.studies import SweepResult


def sweep(
    model: Any,
    params: Any,
    method: str = "auto",
    *,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    warm_start: bool = True,
    progress: bool = False,
    workers: Any = 1,
) -> SweepResult:
    """Solve a Pyomo model for each of many values of its Params, compiling it once and leaving it as it is.

    Workers get the compiled model, so the model itself need not be picklable.

    Parameters
    ----------
    model : ConcreteModel or Block
        Its variables' values are the start.
    params : mapping, DataFrame or list of mappings
        ``{target: values}`` with one value for each scenario, a DataFrame with a column for each target, or
        ``[{target: value}, ...]``. A target is a mutable Param or a fixed Var, a member of one, or its name.
        Pyomo lets only indexed components be keys of a dict, so name the others or use a ComponentMap. The
        value of an indexed target is one number for all its members, or ``{index: number}``.
    method : str, optional
        Any name in `mcpsolvers.available_methods`.
    tol : float, optional
        The largest residual accepted; by default 1e-8 is sought and 1e-6 accepted.
    options : dict, optional
        As for the solver object's ``solve``, but for ``logfile``. Limits apply to each scenario.
    warm_start : bool, optional
        Start each scenario from the solution of a near one. If false, all start from the model's values.
    progress : bool, optional
        Draw a progress bar on standard error.
    workers : int, map-like callable or executor, optional
        A number of processes (-1 for all processors), a callable such as ``multiprocessing.Pool().map``,
        or an object with ``submit``, such as a `concurrent.futures` executor or a Dask client.

    Returns
    -------
    list of OptimizeResult
        As from `mcpsolvers.sweep`, ready for ``pandas.DataFrame``: the targets and the free variables by
        name, and the fields of a result. The dual of an agent's constraint ``c`` is named ``c.dual``.

    Raises
    ------
    ValueError
        If a target or an option is wrong, or the first scenario is not a square MCP.
    TypeError
        If `params` has none of these forms.

    See Also
    --------
    mcpsolvers.sweep

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.tax, m.price = pyo.Param(initialize=0, mutable=True), pyo.Var()
    >>> m.market = pyo.Constraint(expr=10 - m.price == m.price - m.tax)
    >>> [round(row["price"], 6) for row in sweep(m, {"tax": [0, 2, 4]})]
    [5.0, 6.0, 7.0]
    """
    require_recent_pyomo()
    from mcpsolvers._frontend import Settings
    from mcpsolvers._frontend.studies import run_sweep

    from ._scenarios import prepared

    given = [*(options or {}).items(), ("tol", tol), ("method", None if method == "auto" else method)]
    settings = Settings("mcpsolve", [(key, value) for key, value in given if value is not None])
    if settings.logfile is not None:
        raise ValueError("a sweep writes no logfile; each scenario's message is in its row")
    solver, cases = prepared(model, params, settings)
    results = run_sweep(solver, cases, solver.names, warm_start, progress, workers)
    for row in results:
        row["p"] = dict(row["p"])
    return results
