"""`root_nonsmooth`: the homotopy method for any nonsmooth equations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.options import build_options
from .._linalg.matrix import Vector
from .._methods.homotopy import HomotopyOptions, solve as homotopy
from .._methods.homotopy.maps import Smoothing, UserSmoother
from .._methods.registry import Method
from .._model.problem import DIFFERENCES, Problem
from .solve import solve_problem


def root_nonsmooth(
    fun: Callable[..., Any],
    x0: Any,
    smoother: Callable[..., Any],
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    jac: Any = None,
    smoother_jac: Any = None,
    jac_sparsity: Any = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    verbose: int = 0,
    names: Sequence[str] | None = None,
) -> OptimizeResult:
    """Solve nonsmooth equations F(x) = 0 by following a homotopy curve of smoothed ones.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns F, which should be semismooth, as ``abs``, ``min`` and ``max``
        of smooth functions are. It alone decides success.
    x0 : array_like
        The start.
    smoother : callable
        ``smoother(x, mu, *args, **kwargs)`` is smooth for mu > 0 and tends to F as mu falls to 0. It is
        called only with mu > 0.
    jac : callable, True, "2-point", "3-point" or "cs", optional
        As for `root_mcp`. At a kink it may return the Jacobian of any piece that meets there.
    smoother_jac : callable, "2-point", "3-point" or "cs", optional
        ``smoother_jac(x, mu, *args, **kwargs)`` returns the smoother's Jacobian with respect to x.
    jac_sparsity : array_like or sparse array, optional
        Nonzero where either Jacobian may be.
    options : dict, optional
        Those of the method "homotopy". ``c`` is the first mu. Presolve and scaling do not apply.
    args, kwargs, tol, callback, verbose, names : optional
        As for `root_mcp`.

    Returns
    -------
    OptimizeResult
        As from `root_mcp`. ``nfev`` and ``njev`` include the calls of the smoother.

    Examples
    --------
    >>> import numpy as np
    >>> result = root_nonsmooth(
    ...     lambda x: 2 * x + abs(x) - 6, [-5.0], lambda x, mu: 2 * x + np.hypot(x, mu) - 6
    ... )
    >>> result.success, round(float(result.x[0]), 6)
    (True, 2.0)
    """
    if not callable(smoother):
        raise TypeError(f"smoother must be callable, not {type(smoother).__name__}")
    scheme = DIFFERENCES[0] if smoother_jac is None else smoother_jac
    if not (callable(scheme) or (isinstance(scheme, str) and scheme in DIFFERENCES)):
        raise ValueError(f"smoother_jac must be a callable or one of {DIFFERENCES}, not {smoother_jac!r}")
    if build_options(HomotopyOptions, options).scaling not in ("auto", "none"):
        raise ValueError("option scaling does not apply to root_nonsmooth; scale fun and smoother alike")
    problem = Problem(fun, x0, args=args, kwargs=kwargs, jac=jac, jac_sparsity=jac_sparsity, names=names)
    extra, keywords, n = args if isinstance(args, tuple) else (args,), kwargs or {}, problem.x0.size

    def checked_smoother(x: Vector, mu: float) -> Any:
        value = smoother(x, mu, *extra, **keywords)
        if value is None or np.size(value) != n:
            found = "None" if value is None else f"{np.size(value)} values"
            raise ValueError(f"smoother returned {found} for {n} variables")
        return value

    derivative = scheme if isinstance(scheme, str) else lambda x, mu: scheme(x, mu, *extra, **keywords)
    smoothing = Smoothing(checked_smoother, derivative)
    recipe = Method(
        lambda run, own: homotopy(run, own, UserSmoother(run.driver.user, smoothing)), HomotopyOptions
    )
    settings = {**(options or {}), "presolve": False, "scaling": "none"}
    outcome = solve_problem(
        problem, "homotopy", recipe=recipe, tol=tol, callback=callback, options=settings, verbose=verbose
    )
    return OptimizeResult(outcome._asdict())
