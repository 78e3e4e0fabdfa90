"""`sensitivity`: how a solution moves with the parameters of F and of the bounds."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning
from scipy.sparse import csc_array, issparse

from .._api.prepared import check_tolerance
from .._linalg.threads import one_blas_thread
from .._model.inputs import Labels
from .._model.problem import ParametricProblem
from .checks import forcing_warnings, jacobian_warnings, near_kink, surplus_warnings
from .forcing import Forcing
from .implicit import Flat, Sensitivity
from .point import SolutionPoint


def sensitivity(
    fun: Callable[..., Any],
    x: Any,
    p: Any,
    bounds: Any = (-np.inf, np.inf),
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    jac: Any = None,
    jac_p: Callable[..., Any] | None = None,
    jac_sparsity: Any = None,
    equations: Any = None,
    tol: float | None = None,
    names: Sequence[str] | None = None,
) -> Sensitivity:
    """Differentiate the solution of a mixed complementarity problem with respect to its parameters.

    Parameters
    ----------
    fun : callable
        ``fun(x, p, *args, **kwargs)`` returns F, as for `sweep`.
    x : array_like or OptimizeResult
        A solution at `p`. Any other point is a ValueError.
    p : float, array_like, or dict of floats
        The parameters. The entries of a dict count in their order.
    bounds : tuple, list of tuples, Bounds or callable, optional
        As for `root_mcp`, or ``bounds(p)``, which returns them.
    args, kwargs, jac, jac_sparsity, names : optional
        As for `root_mcp`, except that differences are "3-point" by default.
    jac_p : callable, optional
        Takes the arguments of `fun` and returns the derivative of F by p, dense or sparse, with a column
        for each parameter. By default it is differenced, at two calls of `fun` for each parameter.
    equations : array_like of bool, optional
        Rows that must be zero even when their variable is at a bound.
    tol : float, optional
        The largest residual of `x`. By default 1e-6, or the rounding of a row if that is larger.

    Returns
    -------
    Sensitivity
        ``dxdp`` of shape ``(n, *p.shape)``; ``forward(dp)``, which is ``dxdp @ dp``, and
        ``adjoint(weights)``, which is ``weights @ dxdp``, each for one more solve; ``to_frame()``;
        ``success``, ``message``, ``singular``, ``undetermined``, ``degenerate`` and ``active_mask``.
        With degenerate pairs, ``forward(dp)`` is the one-sided derivative along dp.

    Warns
    -----
    OptimizeWarning
        If a pair is degenerate, the system is singular, F has no derivative by a parameter, or `jac` or
        `jac_p` disagrees with differences of F. ``success`` is then false.

    Examples
    --------
    >>> sensitivity(lambda x, p: x**2 - p, [2.0], 4.0, (0, None)).dxdp.round(6)
    array([0.25])
    """
    if jac_p is not None and not callable(jac_p):
        raise TypeError(f"jac_p must be a function of x and p, not {type(jac_p).__name__}")
    scheme = "3-point" if jac is None or jac is False else jac
    stated = {"jac": scheme, "jac_sparsity": jac_sparsity, "equations": equations, "names": names}
    model = ParametricProblem(fun, bounds, args, kwargs, stated)
    return differentiate(model, x["x"] if isinstance(x, dict) and "x" in x else x, Flat(p), tol, jac_p)


def differentiate(
    model: ParametricProblem, x: Any, flat: Flat, tol: float | None, jac_p: Any = None
) -> Sensitivity:
    check_tolerance(tol)
    p = flat.restore(flat.values)
    with np.errstate(all="ignore"), one_blas_thread(np.size(x)):
        problem = model.problem(x, p, model.bounds(p))
        point = SolutionPoint(problem, tol)
        given = None
        if jac_p is not None:
            value = model.call(jac_p, point.x.copy(), p)
            problem._known_labels().add(value, "jac_p", [0])
            Labels(p=flat.keys).add(value, "jac_p", [1])
            given = parameter_jacobian(value, (len(point.x), len(flat.values)))
        differences = Forcing(model, flat, point)
        kinks = near_kink(point, differences.relative_changes()) & point.paired
        # A fixed variable with F = 0 is degenerate only if a parameter pulls its bounds apart.
        lower, upper = differences.parted_bounds(kinks & point.fixed)
        point.degenerate = kinks & (lower < upper)
        if (point.degenerate & point.fixed).any():
            point.differentiate_within((lower, upper))
        forcing, rough = differences.matrix(given, point.degenerate.nonzero()[0])
        faults = jacobian_warnings(point)
        if not (rough or point.singular or point.degenerate.any()):
            faults += surplus_warnings(point, differences, forcing)
        if jac_p is not None and not rough:
            faults += forcing_warnings(point, differences.values_at, flat.values, forcing[: len(point.x)])
        result = Sensitivity(point, forcing, flat, rough, faults)
    if not result.success:
        warnings.warn(result.message, OptimizeWarning, stacklevel=3)
    return result


def parameter_jacobian(value: Any, shape: tuple[int, int]) -> Any:
    if not issparse(value):
        value = np.asarray(value, dtype=float)
        if value.size == shape[0] * shape[1] and (value.shape[:1] == shape[:1] or 1 in shape):
            value = value.reshape(shape)
    if value.shape != shape:
        raise ValueError(f"jac_p returned shape {value.shape}, but x and p need {shape}")
    return csc_array(value, dtype=float, copy=True)
