"""The plugin's public functions. Each loads the solvers only when it is called."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import mcpsolvers

from .._compat import require_recent_pyomo
from .derivatives import sensitivity as sensitivity

if TYPE_CHECKING:
    from mcpsolvers._frontend.studies import SweepResult

    from .._loadable import ModelSolutions


def write_nl(model: Any, path: str | os.PathLike[str], *, binary: bool = False) -> None:
    """Write a Pyomo model with `Complementarity` conditions to a .nl file, leaving the model as it is.

    A condition on a plain variable becomes one complementarity row, as AMPL would write it, with no
    added variable. The model need not be square, and an objective is kept.

    Parameters
    ----------
    model : ConcreteModel or Block
        It need not be square.
    path : str or path-like
        The .nl file. The components' names go to .row and .col files beside it.
    binary : bool
        Write the binary form of the format.
    """
    import nlio

    require_recent_pyomo()
    from .._translate.translation import translate

    translation = translate(model)
    variables, rows = translation.labels
    nlio.write(translation.model.replace(variable_names=variables, row_names=rows), path, binary)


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
    from .._translate.translation import translate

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
        Text when printed, HTML in a notebook; see `mcpsolvers.pair_table`. It keeps the values of this
        moment. ``to_frame(component)`` gives a pandas DataFrame of a Var, Expression or Objective, with its
        index sets as the index, and ``compare(before)`` the changes from an earlier table.
    """
    require_recent_pyomo()
    from .tables import ModelTable

    return ModelTable(model)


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
    from .._loadable import ModelSolutions
    from .._translate.translation import translate

    translation = translate(model)
    found = mcpsolvers.find_solutions(
        translation.problem, limit=limit, tol=tol, options=options, verbose=verbose
    )
    return ModelSolutions.of(found, translation)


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

    If the step from a solved scenario fails or takes many iterations, the sweep puts in values between the
    two. Workers get the compiled model, so the model itself need not be picklable.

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
        As for the solver object's ``solve``, but for ``logfile``. Limits apply to each solve.
    warm_start : bool, optional
        Start each scenario from the solution of a near one. If false, all start from the model's values.
    progress : bool, optional
        Draw a progress bar on standard error.
    workers : int, map-like callable or executor, optional
        A number of processes (-1 for all that this one may use), a callable such as
        ``multiprocessing.Pool().map``, or an object with ``submit``, such as a `concurrent.futures` executor
        or a Dask client.

    Returns
    -------
    list of OptimizeResult
        As from `mcpsolvers.sweep`, ready for ``pandas.DataFrame``: the targets, the free variables, the
        Expressions and the Objectives by name, and the fields of a result. The dual of an agent's constraint
        ``c`` is named ``c.dual``. ``to_frame(component)`` gives the table of one component.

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
    from mcpsolvers._frontend.studies import solve_scenarios

    from .scenarios import Scenarios

    given = [*(options or {}).items(), ("tol", tol), ("method", None if method == "auto" else method)]
    settings = Settings("mcpsolve", [(key, value) for key, value in given if value is not None])
    if settings.logfile is not None:
        raise ValueError("a sweep writes no logfile; each scenario's message is in its row")
    scenarios = Scenarios(model, params, settings)
    return scenarios.result(solve_scenarios(scenarios.solver, scenarios.cases, warm_start, progress, workers))
