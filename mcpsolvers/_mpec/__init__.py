"""`solve_mpec`: the leader's best choice, given the equilibrium that follows it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._api.prepared import Prepared
from .._core.options import build_options
from .._differences.directional import Box
from .._linalg.matrix import Vector
from .._model.evaluator import UNDEFINED, guarded
from .._model.inputs import as_bounds, as_sides
from .._model.problem import Problem
from .._sensitivity import parameter_jacobian
from .._sensitivity.implicit import Flat
from .model import Follower, Leader, Output
from .session import SearchOptions, Session


def solve_mpec(
    objective: Callable[..., Any],
    p0: Any,
    fun: Callable[..., Any],
    x0: Any,
    bounds: Any = (-np.inf, np.inf),
    *,
    p_bounds: Any = (-np.inf, np.inf),
    constraints: Any = (),
    jac: Any = None,
    jac_p: Callable[..., Any] | None = None,
    grad: Callable[..., Any] | None = None,
    jac_sparsity: Any = None,
    args: Any = (),
    names: Sequence[str] | None = None,
    starts: int = 0,
    seed: int = 0,
    time_limit: float | None = None,
    method: str = "auto",
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Callable[[OptimizeResult], Any] | None = None,
    verbose: int = 0,
) -> OptimizeResult:
    """Minimise ``objective(x, p)`` over p, where x solves the complementarity problem ``fun(x, p)``.

    The optimum is local. p may have up to about 50 entries, and x any number.

    Parameters
    ----------
    objective : callable
        ``objective(x, p, *args)`` returns a number. Like F and the constraints, it must be smooth.
    p0 : float, array_like, or dict of floats
        The leader's start. Every function gets p in this form.
    fun : callable
        ``fun(x, p, *args)`` returns F.
    x0 : array_like
        The start of the first solve. Later ones start from an earlier equilibrium.
    bounds : tuple, list of tuples, Bounds or callable, optional
        On x: as for `root_mcp`, or ``bounds(p)``, which returns them.
    p_bounds : tuple or Bounds, optional
        ``(lb, ub)`` on p. Each is a number, or has the form of p.
    constraints : dict or sequence of dicts, optional
        ``{"type": "ineq", "fun": c}`` asks for ``c(x, p) >= 0``, and ``"eq"`` for zero. c may be a vector.
        As in `scipy.optimize.minimize`, there may be ``"args"``, and a ``"jac"``, which is like `grad`.
    jac, jac_sparsity, names : optional
        As for `root_mcp`; `jac` takes the arguments of `fun`.
    jac_p : callable, optional
        As for `sensitivity`.
    grad : callable, optional
        Takes the arguments of `objective`, and returns the pair of its gradients by x and by p. If the
        constraints have theirs too, one adjoint solve for each replaces one solve for each entry of p.
    args : tuple, optional
        Further arguments of `objective`, `fun` and their derivatives.
    starts : int, optional
        Further starts, drawn within `p_bounds`, or around `p0` where those are infinite.
    seed : int, optional
        Of those starts.
    time_limit : float, optional
        Seconds for the whole search.
    method, tol, options : optional
        For the equilibrium, as in `root_mcp`. But the options ``maxiter`` (5000) and ``time_limit`` limit the
        whole search.
    callback : callable, optional
        Called with an `OptimizeResult` that holds ``p``, ``x`` and ``fun`` at each new equilibrium of the
        search. Raise StopIteration to stop.
    verbose : {0, 1, 2}, optional
        Print nothing; a line every few seconds and the outcome; or also every iteration.

    Returns
    -------
    OptimizeResult
        ``p``, the equilibrium ``x`` there, and the objective ``fun``. ``success`` is true only if p meets the
        constraints and no adjoining piece of the solution map goes down; otherwise this is the best
        equilibrium found, and x is NaN if there was none. Also ``status``, ``message``, ``warnings``; the
        ``residual`` of x and the largest violation ``maxcv`` of a constraint; the counts ``nit``, ``nfev``
        (of the objective) and ``nsolves`` (of the equilibrium); and ``optima``, where each start led.

    Warns
    -----
    OptimizeWarning
        If another equilibrium was found at p, with another objective or a violated constraint.

    Examples
    --------
    A leader sells p at the price 10 - p - x, and a rival with cost 4 answers with x:

    >>> result = solve_mpec(
    ...     lambda x, p: -(10 - p - x[0] - 1) * p, 1.0, lambda x, p: 4 - (10 - p - 2 * x), [0], (0, None)
    ... )
    >>> round(float(result.p), 6), result.x.round(6), round(result.fun, 6)
    (6.0, array([0.]), -18.0)
    """
    for name, function in {"objective": objective, "fun": fun, "jac_p": jac_p, "grad": grad}.items():
        if not callable(function) and (function is not None or name in ("objective", "fun")):
            raise TypeError(f"{name} must be a function of x and p, not {type(function).__name__}")
    search_options, solver_options = split_options(options, starts, seed, time_limit)
    flat = Flat(p0)
    if not flat.values.size:
        raise ValueError("p0 is empty; the leader needs at least one variable")
    args = args if isinstance(args, tuple) else (args,)
    outputs = [
        Output("the objective", _of_vector(objective, flat, args), grad and _of_vector(grad, flat, args))
    ]
    leader = Leader([*outputs, *_constraints(constraints, flat)], _leader_box(p_bounds, flat))
    start = flat.values.clip(*leader.box)
    chosen = [start]

    def at_chosen(function: Any) -> Any:
        return (lambda x: function(x, flat.restore(chosen[0]), *args)) if callable(function) else function

    def forcing(x: Vector, p: Vector) -> Vector:
        value = guarded(_of_vector(jac_p, flat, args), x.copy(), p)
        shape = len(x), len(p)
        return np.full(shape, np.nan) if value is UNDEFINED else parameter_jacobian(value, shape).toarray()

    moving = (lambda p: bounds(flat.restore(p))) if callable(bounds) else None
    stated = {"jac": at_chosen(jac), "jac_sparsity": jac_sparsity, "names": names}
    problem = Problem(at_chosen(fun), x0, bounds if moving is None else moving(start), **stated)
    prepared = Prepared(method, tol, solver_options)
    follower = Follower(problem, prepared, lambda p: chosen.__setitem__(0, p), moving, jac_p and forcing)
    result = Session(follower, leader, search_options, flat.restore, callback, verbose).run(start)
    for text in result.warnings:
        warnings.warn(text, OptimizeWarning, stacklevel=2)
    return result


def split_options(
    options: Mapping[str, Any] | None, starts: int, seed: int, time_limit: float | None
) -> tuple[SearchOptions, dict[str, Any]]:
    """The options of the search, and those that are left for each solve."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {type(options).__name__}")
    given = {"starts": starts, "seed": seed, "time_limit": time_limit, **(options or {})}
    own = {field.name: given.pop(field.name) for field in fields(SearchOptions) if field.name in given}
    return build_options(SearchOptions, own), given


def _of_vector(function: Any, flat: Flat, args: tuple[Any, ...]) -> Callable[[Vector, Vector], Any]:
    return lambda x, p: function(x, flat.restore(p), *args)


def _constraints(given: Any, flat: Flat) -> list[Output]:
    outputs = []
    for k, item in enumerate(given if isinstance(given, (list, tuple)) else [] if given is None else [given]):
        name = f"constraints[{k}]"
        if not isinstance(item, Mapping):
            raise TypeError(f'{name} must be a dict with a "type" and a "fun", not {type(item).__name__}')
        if item.get("type") not in ("eq", "ineq") or not callable(item.get("fun")):
            raise ValueError(f'{name} needs a "type" of "eq" or "ineq", and a callable "fun"')
        if unknown := set(item) - {"type", "fun", "jac", "args"}:
            raise ValueError(f"{name} has the unknown key {unknown.pop()!r}")
        args = tuple(item.get("args", ()))
        jac = _of_vector(item["jac"], flat, args) if callable(item.get("jac")) else None
        outputs.append(Output(name, _of_vector(item["fun"], flat, args), jac, item["type"] == "eq"))
    return outputs


def _leader_box(p_bounds: Any, flat: Flat) -> Box:
    def flattened(side: Any) -> Any:
        if flat.keys is not None and hasattr(side, "keys"):
            if unknown := set(side.keys()) - set(flat.keys):
                raise ValueError(f"{unknown.pop()!r} is not a key of p0")
            return [side.get(key) for key in flat.keys]
        return np.ravel(side) if len(flat.shape) > 1 and np.shape(side) == flat.shape else side

    size = flat.values.size
    names = [flat.name(k) for k in range(size)]
    try:
        if isinstance(p_bounds, tuple) and len(p_bounds) == 2:
            lower, upper = p_bounds = tuple(map(flattened, p_bounds))
            # Only two equal pairs, which would fix all of p, are not read as (lb, ub).
            if not np.array_equal(lower, upper):
                return as_sides(lower, upper, size, names)
        return as_bounds(p_bounds, size, names)
    except ValueError as error:
        raise ValueError(f"in p_bounds, {error}") from None
