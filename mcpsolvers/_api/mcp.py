"""`root_mcp`, `solve`, `solve_lcp` and `show_options`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.records import Outcome
from .._model.problem import Problem, bind, is_plain_function, linear_problem
from .compiled import attempt_functions, attempt_lcp, attempt_problem, hand_over
from .prepared import Prepared
from .solve import solve_problem


def root_mcp(
    fun: Callable[..., Any],
    x0: Any,
    bounds: Any = (-np.inf, np.inf),
    method: str = "auto",
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    jac: Any = None,
    jac_sparsity: Any = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    verbose: int = 0,
    names: Sequence[str] | None = None,
) -> OptimizeResult:
    """Solve a mixed complementarity problem.

    Find x within the bounds such that, for each i, x[i] is at its lower bound and F[i] >= 0, or between
    its bounds and F[i] = 0, or at its upper bound and F[i] <= 0.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns F, one value for each variable. It is called only inside the
        bounds. NaN, infinity, a complex value, an ArithmeticError or a math-domain ValueError means that F
        is undefined at x, and the solver steps back; any other exception propagates.
    x0 : array_like
        The start. It is projected onto the bounds.
    bounds : tuple, list of tuples or Bounds, optional
        ``(lb, ub)``, or one ``(lower, upper)`` pair for each variable. Scalars broadcast. None, or a
        magnitude of 1e20 or more, means no bound. Equal bounds fix a variable. For two variables, a tuple
        of two equal pairs is read as pairs.
    method : str, optional
        One of `available_methods`. The default chooses and combines methods by itself.
    args, kwargs : optional
        Extra arguments of `fun` and `jac`. An `args` that is no tuple is one argument.
    jac : callable, True, "2-point", "3-point" or "cs", optional
        A callable returns a dense array, a sparse array or a LinearOperator. True means that `fun` returns
        ``(F, Jacobian)``. The strings choose a difference scheme; "2-point" is the default.
    jac_sparsity : array_like or sparse array, optional
        Nonzero where the Jacobian may be. Differences are then grouped, and the Jacobian stays sparse.
        Without it, the pattern of a problem with more than 240 variables is found from `fun`.
    tol : float, optional
        The largest natural residual that counts as solved. By default the solver aims at 1e-8 and accepts
        1e-6 when no more can be had.
    callback : callable, optional
        Called after each iteration as ``callback(x, f)``, ``callback(x)`` or
        ``callback(intermediate_result)``. Raising StopIteration ends the solve.
    options : dict, optional
        See `show_options`. Every method takes ``maxiter``, ``time_limit`` and ``equations``.
    verbose : {0, 1, 2}, optional
        Print nothing, a summary, or every iteration.
    names : sequence of str, optional
        Names of the variables, for messages.

    Returns
    -------
    OptimizeResult
        Every method gives the same fields. A failure to converge is a result, not an exception.

        - ``x``: the solution, or else the best point found.
        - ``fun``: F at x.
        - ``success``: whether x is a solution. Always check it.
        - ``status``: a `Status`.
        - ``message``: the outcome in words; after a failure, the worst pairs and what to try.
        - ``warnings``: a list of cautions about the answer, which the message includes too.
        - ``residual``: the natural residual, the largest magnitude in ``np.clip(F, x - ub, x - lb)``.
        - ``active_mask``: -1 at a lower bound, 1 at an upper bound, otherwise 0.
        - ``nit``: the iterations of all stages.
        - ``nfev``: the calls of `fun`, those for differences included.
        - ``njev``: the Jacobians that were evaluated or differenced.
        - ``method``: the method that was asked for.
        - ``stages``: for each attempt, its name, status, nit and residual, with the method and options that
          repeat it.
        - ``history``: for the start and each iteration, its nit, stage, residual, step, note and parameter,
          and x if the option keep_iterates is set.
        - ``certificate``: None, or after INFEASIBLE or APPEARS_INFEASIBLE the `rows` that conflict, with
          their `weights`.

    Raises
    ------
    ValueError, TypeError
        If an argument, or a value of `fun` or `jac`, has the wrong shape or type.

    See Also
    --------
    solve_lcp : For a linear F.
    solve : For a `Problem`.

    Examples
    --------
    >>> result = root_mcp(lambda x: (x - 1) ** 2 - 1.01, [0.0], (0, None))
    >>> result.success, round(float(result.x[0]), 4)
    (True, 2.005)
    """
    is_quiet, found = callback is None and verbose == 0, None
    is_plain = (
        callable(fun) and (jac is None or is_plain_function(jac)) and jac_sparsity is None and names is None
    )
    # Building a Problem would take longer than the kernel's own part of a small solve.
    if is_quiet and is_plain:
        prepared, bound_jac = Prepared(method, tol, options), None if jac is None else bind(jac, args, kwargs)
        found = attempt_functions(prepared, bind(fun, args, kwargs), bound_jac, x0, bounds, OptimizeResult)
        if type(found) is OptimizeResult:
            return found
    problem = Problem(
        fun, x0, bounds, args=args, kwargs=kwargs, jac=jac, jac_sparsity=jac_sparsity, names=names
    )
    if found is not None:
        return as_result(hand_over(prepared, problem, found))
    return solve(problem, method, tol=tol, callback=callback, options=options, verbose=verbose)


def solve(
    problem: Problem,
    method: str = "auto",
    *,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    verbose: int = 0,
) -> OptimizeResult:
    """Solve a `Problem`.

    Parameters
    ----------
    problem : Problem
        Your own, or one from `read_nl` or `mcpsolvers.problems`. It is not changed.
    method, tol, callback, options, verbose : optional
        As for `root_mcp`.

    Returns
    -------
    OptimizeResult
        As from `root_mcp`.

    Examples
    --------
    >>> solve(Problem(lambda x: x - [3, -1], [1, 1], (0, 2))).x
    array([2., 0.])
    """
    if callback is None and verbose == 0 and isinstance(problem, Problem):
        return solve_quietly(Prepared(method, tol, options), problem)
    return as_result(
        solve_problem(problem, method, tol=tol, options=options, callback=callback, verbose=verbose)
    )


def solve_quietly(prepared: Prepared, problem: Problem) -> OptimizeResult:
    """As `solve_prepared`, but the kernel fills SciPy's type itself."""
    found = attempt_problem(prepared, problem, OptimizeResult)
    return found if type(found) is OptimizeResult else as_result(hand_over(prepared, problem, found))


def as_result(outcome: Outcome) -> OptimizeResult:
    return OptimizeResult(zip(outcome._fields, outcome, strict=True))


def solve_lcp(
    M: Any,
    q: Any,
    bounds: Any = (0, np.inf),
    method: str = "auto",
    *,
    x0: Any = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    verbose: int = 0,
    names: Sequence[str] | None = None,
) -> OptimizeResult:
    """Solve the linear complementarity problem with F(x) = M x + q.

    Prefer this to `root_mcp` for a linear problem, since the methods then know that the Jacobian is constant.

    Parameters
    ----------
    M : array_like, sparse array or LinearOperator, shape (n, n)
        The matrix.
    q : array_like, shape (n,)
        The constant term.
    bounds : tuple, list of tuples or Bounds, optional
        As for `root_mcp`, but by default x >= 0.
    x0 : array_like, optional
        The start; zero by default.
    method, tol, callback, options, verbose, names : optional
        As for `root_mcp`.

    Returns
    -------
    OptimizeResult
        As from `root_mcp`.

    Examples
    --------
    >>> solve_lcp([[2, 1], [1, 2]], [-4, 1]).x
    array([2., 0.])
    """
    # Building a Problem would take longer than the kernel's whole solve.
    if callback is None and verbose == 0 and names is None:
        prepared = Prepared(method, tol, options)
        found = attempt_lcp(prepared, M, q, bounds, x0, OptimizeResult)
        if type(found) is OptimizeResult:
            return found
        if found is not None:
            return as_result(hand_over(prepared, linear_problem(M, q, bounds, x0), found))
    problem = linear_problem(M, q, bounds, x0, names)
    return solve(problem, method, tol=tol, callback=callback, options=options, verbose=verbose)


def show_options(method: str = "auto", disp: bool = True) -> str | None:
    """Print a method's options with their defaults.

    Parameters
    ----------
    method : str, optional
        One of `available_methods`.
    disp : bool, optional
        If false, return the text and print nothing.

    Returns
    -------
    str or None
        The text, if `disp` is false.
    """
    from .._core.options import describe_options
    from .._methods.registry import get_method

    described = describe_options(get_method(method).options)
    text = "\n".join(f"{name} = {default!r}\n    {doc}" for name, default, doc in described)
    if not disp:
        return text
    print(text)
    return None
