"""The public function: it checks the input once and wraps the result."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._api.callback import observer_of
from .._api.prepared import check_tolerance
from .._core.driver import Iteration
from .._core.options import build_options, suggestion
from .._core.result import REASONS
from .._core.status import Finished, Status
from .._linalg.context import SolveContext
from .._linalg.conversion import is_operator
from .._linalg.threads import one_blas_thread
from .._model.evaluator import Point as Judged
from .._model.problem import Problem
from .._reformulations.plus import plus_function
from .descent import METHODS, Descent
from .monitor import InequalityOptions, Monitor
from .system import ConvexSystem, LinearSystem, Point, System

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def solve_inequalities(
    A_or_g: Any,
    b: Any = None,
    x0: Any = None,
    method: str = "auto",
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    jac: Any = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    verbose: int = 0,
) -> OptimizeResult:
    """Find x with ``A @ x <= b``, or with ``g(x) <= b`` for a convex g.

    If there is no such x, find the point of least violation.

    Parameters
    ----------
    A_or_g : array_like, sparse array, LinearOperator or callable
        The m by n matrix A, or a function ``g(x, *args, **kwargs)`` that returns m values, each convex in x.
    b : array_like, optional
        The right side: m values, or one for all. It is needed with a matrix, and is 0 by default with a
        function. A row whose b is infinite always holds.
    x0 : array_like, optional
        The start. It is needed with a function, and is 0 by default with a matrix.
    method : {"auto", "newton", "bfgs", "lbfgs"}
        The directions of the search for a feasible point. "auto" is "newton", a truncated Newton method
        that models the curvature of a nonlinear g by limited-memory BFGS.
    args, kwargs : tuple and dict, optional
        Further arguments of g and `jac`.
    jac : callable, True, "2-point", "3-point" or "cs", optional
        The m by n Jacobian of g, as for `root_mcp`. By default it is found by forward differences.
    tol : float, optional
        The largest violation that counts as solved. By default the solver aims at 1e-8, and accepts 1e-6
        when no more can be had.
    callback : callable, optional
        Called after each iteration as ``callback(x, f)``, ``callback(x)`` or
        ``callback(intermediate_result)``. It may raise `StopIteration` to end the solve.
    options : dict, optional
        ``maxiter``, ``time_limit`` (seconds), ``norm`` (1 or 2), ``plus_function``, ``alpha``,
        ``alpha_growth``, ``scale_rows`` and ``memory``.
    verbose : {0, 1, 2}
        Print nothing, the outcome, or every iteration too.

    Returns
    -------
    OptimizeResult
        ``x``, ``success``, ``status``, ``message``, ``nit``, ``nfev``, ``njev``, ``method`` and ``history``
        are as for `root_mcp`. ``fun`` is ``A @ x - b`` or ``g(x) - b``, and ``residual`` its largest positive
        entry. ``active_mask`` is 1 for the rows that are tight or violated, else 0. With the status
        ``INFEASIBLE``, ``x`` has the least violation in the chosen norm, and ``certificate`` holds weights
        y >= 0 under which the inequalities add up to a contradiction; it is None when none was found.

    Examples
    --------
    >>> from mcpsolvers import solve_inequalities
    >>> solve_inequalities([[1, 1], [-1, 0], [0, -1]], [3, -1, -1]).success
    True
    >>> result = solve_inequalities([[1], [-1]], [0, -2])  # x <= 0 and x >= 2
    >>> result.status.name, result.x.round(6)
    ('INFEASIBLE', array([1.]))
    """
    check_tolerance(tol)
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")
    name = str(method).lower()
    if name not in ("auto", *METHODS):
        raise ValueError(f"unknown method {method!r}; {suggestion(name, ('auto', *METHODS))}")
    name = "newton" if name == "auto" else name
    settings = build_options(InequalityOptions, options)
    plus, monitor = plus_function(settings.plus_function), Monitor(settings, tol)
    system = _system(A_or_g, b, x0, args, kwargs, jac)
    if verbose > 1:
        monitor.observers.append(_print_iteration)
    if callback is not None:
        observe = observer_of(callback, system)
        monitor.observers.append(lambda step, at: observe(step, Judged(at.x, at.fun, at.violation)))
    # Overflow and NaN at trial points are ordinary events.
    with (
        np.errstate(all="ignore"),
        one_blas_thread(max(system.x0.size, system.bound.size)),
        SolveContext(lambda _: monitor.check_time()),
    ):
        try:
            status = Descent(system, monitor, plus).run(name)
        except Finished as finished:
            status = finished.status
    result = _result(system, monitor, monitor.final_status(status), name)
    if verbose:
        print(result.message)
    return result


def _system(A_or_g: Any, b: Any, x0: Any, args: Any, kwargs: Mapping[str, Any] | None, jac: Any) -> System:
    if is_operator(A_or_g) or not callable(A_or_g):
        if jac is not None or kwargs or not isinstance(args, tuple) or args:
            raise ValueError("jac, args and kwargs belong to a function g, not to a matrix")
        return LinearSystem(A_or_g, b, x0)
    if x0 is None:
        raise ValueError("a function g needs a start: solve_inequalities(g, x0=...)")
    return ConvexSystem(Problem(A_or_g, x0, args=args, kwargs=kwargs, jac=jac), b)


def _print_iteration(iteration: Iteration, point: Point) -> None:
    line = f"{iteration.nit:5}  {iteration.stage:15} {iteration.residual:10.2e}"
    if iteration.nit == 0:
        print(f"{'iter':>5}  {'stage':15} {'violation':>10} {'step':>9} {'alpha':>9}\n{line}")
    else:
        print(f"{line} {iteration.step:9.1e} {1 / iteration.parameter:9.1e}")


def _result(system: System, monitor: Monitor, status: Status, method: str) -> OptimizeResult:
    from scipy.optimize import OptimizeResult

    best, success = monitor.best, status <= Status.ACCEPTABLE
    fun = np.full(system.bound.size, np.nan) if best is None else best.fun
    return OptimizeResult(
        x=system.x0 if best is None else best.x,
        fun=fun,
        success=success,
        status=status,
        message=_message(system, monitor, status),
        nit=max(len(monitor.history) - 1, 0),
        nfev=system.nfev,
        njev=system.njev,
        residual=math.inf if best is None else best.violation,
        active_mask=(fun >= -monitor.acceptable_tol).astype(int),
        method=method,
        certificate=None if success else monitor.certificate,
        history=monitor.history,
        warnings=[],
    )


def _message(system: System, monitor: Monitor, status: Status) -> str:
    best = monitor.best
    if best is None or status == Status.DOMAIN_ERROR:
        return "Not solved: the system or its Jacobian cannot be evaluated at the start or near it."
    if status == Status.SOLVED:
        return f"Solved: largest violation {best.violation:.1e}."
    if status == Status.ACCEPTABLE:
        return (
            f"Solved: largest violation {best.violation:.1e}, short of the target of {monitor.target_tol:g}."
        )
    worst = f"The largest violation is {best.violation:.3g}, in row {best.fun.argmax()}."
    if monitor.certificate is None:
        return f"Not solved: {REASONS[status]}. {worst} The system was not shown to be inconsistent."
    rows = np.flatnonzero(monitor.certificate)
    listed = ", ".join(map(str, rows[:8])) + (f" and {rows.size - 8} more" if rows.size > 8 else "")
    conflict = f"rows {listed} cannot all hold" if rows.size > 1 else f"row {listed} cannot hold"
    finding = f"The system is inconsistent{'' if system.linear else ', given that g is convex'}: {conflict}."
    if monitor.settled:
        return f"{finding} x has the least violation in the {monitor.options.norm}-norm. {worst}"
    reason = REASONS[Status.STALLED if status == Status.INFEASIBLE else status]
    return f"{finding} x may not have the least violation, because {reason}. {worst}"
