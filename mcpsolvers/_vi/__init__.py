"""`solve_vi`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.callback import notifier
from .._api.solve import solve_problem
from .._core.options import suggestion
from .._core.result import Outcome
from .._core.status import Status
from .._linalg.matrix import Vector
from .._methods.registry import Method, available_methods, get_method
from .._model.evaluator import UserSystem
from .._model.problem import Problem
from .._reporting.names import emit, grouped, paragraph
from . import penalty as newton
from .constraints import Constraints
from .kkt import Kkt

EXACT_PENALTY = "exact_penalty"


def solve_vi(
    fun: Callable[..., Any],
    x0: Any,
    constraints: Any = (),
    bounds: Any = (-np.inf, np.inf),
    method: str = "auto",
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    jac: Any = None,
    jac_sparsity: Any = None,
    multipliers0: Sequence[Any] | None = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    verbose: int = 0,
    names: Sequence[str] | None = None,
) -> OptimizeResult:
    """Solve a variational inequality.

    Find x in the set K of the constraints and bounds such that F(x) . (y - x) >= 0 for every y in K. What is
    solved, and checked, is the Karush-Kuhn-Tucker system, whose solutions have that property if K is convex.

    Parameters
    ----------
    fun, x0, bounds, args, kwargs, jac, jac_sparsity, tol, callback, verbose, names
        As for `root_mcp`. F is evaluated inside the bounds, but also where the constraints do not hold.
    constraints : constraint or list of constraints, optional
        Each is a `scipy.optimize.LinearConstraint`, a `scipy.optimize.NonlinearConstraint`, or a dict as for
        `scipy.optimize.minimize`. Equal sides make an equality. Matrices may be sparse. A missing ``jac`` or
        ``hess`` is differenced. A given ``jac`` is checked at the answer, and a wrong one is no success.
    method : str, optional
        Any of `available_methods`, which then solves for x and the multipliers together; or
        "exact_penalty", which solves an equation in x alone and needs independent active gradients.
    multipliers0 : list of array_like, optional
        A start for the multipliers, like those of an earlier result. The default is zero.
    options : dict, optional
        The options of the method.

    Returns
    -------
    OptimizeResult
        The fields of `root_mcp`, where ``residual`` is that of the KKT system, and three more. ``constr``
        and ``multipliers`` hold one array for each constraint: its values, and its multipliers v.
        ``bound_multipliers`` is an array w. At a solution ``F + sum(jac_k.T @ v_k) + w = 0``, with each
        multiplier positive only at an upper side and negative only at a lower one.

    Examples
    --------
    The point of the unit disc that is nearest to (3, 4):

    >>> from scipy.optimize import NonlinearConstraint
    >>> disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
    >>> result = solve_vi(lambda x: x - [3, 4], [0, 0], disc)
    >>> result.x.round(6), result.multipliers[0].round(6)
    (array([0.6, 0.8]), array([2.]))
    """
    primal = UserSystem(
        Problem(fun, x0, bounds, args=args, kwargs=kwargs, jac=jac, jac_sparsity=jac_sparsity, names=names)
    )
    if isinstance(options, Mapping) and options.get("equations") is not None:
        raise ValueError("solve_vi takes no option 'equations'; state an equality as a constraint")
    with np.errstate(all="ignore"):
        kkt = Kkt(primal, Constraints(constraints, primal))
        y0 = np.zeros(kkt.constraints.m) if multipliers0 is None else kkt.constraints.from_user(multipliers0)
        outcome = solve_problem(
            kkt.problem(y0),
            method,
            recipe=_recipe(method, kkt),
            tol=tol,
            options=options,
            callback=None if callback is None else _in_primal_terms(callback, kkt),
            verbose=verbose,
        )
        checked = _with_gradients_checked(outcome, kkt)
        if verbose and checked is not outcome:
            emit(paragraph(checked.message), None)
        return _result(checked, kkt)


def _with_gradients_checked(outcome: Outcome, kkt: Kkt) -> Outcome:
    """The constraints' gradients are part of the KKT system, so with a wrong one its solution is wrong."""
    if not outcome.success and outcome.status != Status.STALLED:
        return outcome
    pulling = (outcome.x[kkt.n :] != 0) & (outcome.active_mask[kkt.n :] == 0)
    if not (wrong := kkt.constraints.wrong_gradients(outcome.x[: kkt.n], pulling)):
        return outcome
    message = (
        f"Not solved: the gradient of {grouped(wrong.__getitem__, range(len(wrong)))} disagrees with "
        "differences of the constraint, so the conditions are of another problem. Correct the constraint's "
        "jac or finite_diff_jac_sparsity, or leave it out."
    )
    status = Status.SUSPECT if outcome.success else outcome.status
    return outcome._replace(success=False, status=status, message=message, warnings=[])


def _recipe(method: str, kkt: Kkt) -> Method:
    if isinstance(method, str) and method.lower() == EXACT_PENALTY:
        return Method(partial(newton.solve, kkt), newton.ExactPenaltyOptions, scalings=())
    try:
        return get_method(method)
    except ValueError:
        if method.lower() in (known := [*available_methods(), EXACT_PENALTY]):
            raise
        raise ValueError(f"unknown method {method!r}; {suggestion(method, known)}") from None


def _primal_fields(z: Vector, kkt: Kkt) -> dict[str, Any]:
    """The fields in which the user's view differs from the KKT system's."""
    x, calls = z[: kkt.n].copy(), kkt.primal.calls
    f = calls.known_fun(x)
    return {
        "x": x,
        "fun": np.full(kkt.n, np.nan) if f is None else f.copy(),
        "multipliers": kkt.constraints.to_user(z[kkt.n :]),
        "nfev": calls.nfev,
        "njev": calls.njev,
    }


def _in_primal_terms(callback: Callable[..., Any], kkt: Kkt) -> Callable[..., Any]:
    notify = notifier(callback)
    return lambda intermediate_result: notify(
        intermediate_result | _primal_fields(intermediate_result.x, kkt)
    )


def _result(outcome: Outcome, kkt: Kkt) -> OptimizeResult:
    result, n = OptimizeResult(outcome._asdict() | _primal_fields(outcome.x, kkt)), kkt.n
    result.active_mask = outcome.active_mask[:n]
    result.bound_multipliers = np.where(result.active_mask != 0, -outcome.fun[:n], 0.0)
    result.constr = kkt.constraints.values(result.x)
    result.history[:] = [step if step.x is None else step._replace(x=step.x[:n]) for step in outcome.history]
    return result
