"""`sensitivity` for a Pyomo model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._compat import require_recent_pyomo

if TYPE_CHECKING:
    from .slopes import ModelSensitivity


def sensitivity(model: Any, params: Any = None, *, tol: float | None = None) -> ModelSensitivity:
    """Differentiate a solved model's variables, Expressions and Objectives, leaving the model as it is.

    Parameters
    ----------
    model : ConcreteModel or Block
        Its variables must hold a solution; any other values are a ValueError.
    params : Param, Var, str or iterable of them, optional
        Mutable Params, fixed Vars, members of them, or their names. By default all Params that occur in the
        conditions, constraints and bounds with a finite value.
    tol : float, optional
        As for `mcpsolvers.sensitivity`.

    Returns
    -------
    ModelSensitivity
        ``result[output, param]``, by component or by name; ``to_frame()`` and ``to_dict()``;
        ``forward({name: change})`` and ``adjoint({name: weight})``; ``dxdp`` with the names ``variables`` and
        ``params``; ``success``, ``message``, ``singular``, ``undetermined`` and ``degenerate``.

    Warns
    -----
    OptimizeWarning
        If a pair is degenerate or the system is singular. ``success`` is then false.
    """
    require_recent_pyomo()
    from .slopes import differentiated

    return differentiated(model, params, tol)
