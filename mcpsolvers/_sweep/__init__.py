"""`sweep`: one model over many parameter values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._api.prepared import Prepared
from .._differences import is_searched
from .._model.inputs import as_mask
from .._model.problem import ParametricProblem
from .order import listed
from .result import SweepResult as SweepResult, row_of
from .run import solve_scenarios
from .scenario import Choices, FunctionSolver


def sweep(
    fun: Callable[..., Any],
    x0: Any,
    params: Any,
    bounds: Any = (-np.inf, np.inf),
    method: str = "auto",
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    jac: Any = None,
    jac_sparsity: Any = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    warm_start: bool = True,
    progress: bool = False,
    workers: Any = 1,
) -> SweepResult:
    """Solve one mixed complementarity problem for each of many parameter values.

    Each scenario starts from the solution of a near one. If that step fails or takes many iterations, the
    sweep puts in values of p between the two, so ``params=[easy, hard]`` is a way to reach a hard case.

    A scenario that fails or raises is recorded, and the rest go on. Ctrl-C returns what has finished, with
    a warning. The results are the same whatever `workers` is.

    Parameters
    ----------
    fun : callable
        ``fun(x, p, *args, **kwargs)`` returns F. A callable `jac` takes the same arguments.
    x0 : array_like
        The start of the first scenario, and the last try of one whose warm start fails.
    params : iterable or DataFrame
        The values of p: numbers, tuples, dicts, rows of an array, or any other objects. The rows of a
        DataFrame come as dicts.
    bounds : tuple, list of tuples, Bounds or callable, optional
        As for `root_mcp`, or ``bounds(p)``, which returns them.
    method, args, kwargs, jac, jac_sparsity, tol, options, names : optional
        As for `root_mcp`. Limits in `options` apply to each solve.
    warm_start : bool, optional
        Start each scenario from the solution of a near one. If false, all start from `x0`, and `fun` sees
        no p but those in `params`.
    progress : bool, optional
        Draw a progress bar on standard error.
    workers : int, map-like callable or executor, optional
        A number of processes (-1 for all that this one may use), a callable such as
        ``multiprocessing.Pool().map``, or an object with ``submit``, such as a `concurrent.futures` executor
        or a Dask client.

    Returns
    -------
    list of OptimizeResult
        One for each scenario, in input order, ready for ``pandas.DataFrame``. Each has ``p``, the parts of
        p by name, the variables by name if `names` is given, the fields of `root_mcp` but for ``stages``
        and ``history``, and ``error``, which is None or a traceback. The list also has the arrays ``x``,
        ``fun``, ``success``, ``status``, ``residual``, ``nit`` and ``active_mask``, a row for each scenario.
        Its ``to_frame()`` is a table of the variables, indexed by p.

    Examples
    --------
    >>> sweep(lambda x, p: x**2 - p, [1.0], [9, 4, -1], (0, None)).x.round(6).ravel()
    array([3., 2., 0.])
    """
    values = listed(params)
    model = ParametricProblem(
        fun, bounds, args, kwargs, {"jac": jac, "jac_sparsity": jac_sparsity, "names": names}
    )
    # A mistake that every scenario would repeat is raised here instead.
    problem = model.problem(x0, None, None if callable(bounds) else bounds)
    n = len(problem.x0)
    as_mask(Prepared(method, tol, options).options.equations, n)
    solver = FunctionSolver(
        problem, bounds if callable(bounds) else None, args, Choices(method, tol, options)
    )
    finds_sparsity = isinstance(problem.jac, str) and is_searched(n, jac_sparsity)
    records = solve_scenarios(solver, values, warm_start, progress, workers, finds_sparsity)
    rows = [row_of(p, record, problem.names) for p, record in zip(values, records, strict=True)]
    return SweepResult(rows, n, problem.names)
