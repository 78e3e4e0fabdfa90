"""The three forms of callback that SciPy's users know."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from .._core.driver import Iteration
from .._core.status import Finished, Status
from .._model.evaluator import Point


def _form(callback: Any) -> str:
    """The form of a callback: "result" for (intermediate_result), "pair" for (x, f), "point" for (x)."""
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    try:
        signature = inspect.signature(callback)
    except (TypeError, ValueError):
        return "point"
    parameters = list(signature.parameters.values())
    if (
        parameters
        and parameters[0].name == "intermediate_result"
        and _takes(signature, intermediate_result=0)
    ):
        return "result"
    if _takes(signature, 0, 0):
        # A second parameter with a default is usually a captured value, as in `lambda x, log=log: ...`.
        default = parameters[1].default if parameters[0].kind != parameters[0].VAR_POSITIONAL else None
        if default is None or default is inspect.Parameter.empty:
            return "pair"
    if _takes(signature, 0):
        return "point"
    raise TypeError(f"callback must take (x, f), (x) or (intermediate_result), not {signature}")


def _takes(signature: inspect.Signature, *args: Any, **kwargs: Any) -> bool:
    try:
        signature.bind(*args, **kwargs)
    except TypeError:
        return False
    return True


def notifier(callback: Any) -> Callable[[dict[str, Any]], None]:
    """A function that hands the fields of an intermediate result to the callback, in the form it takes."""
    form = _form(callback)

    def notify(fields: dict[str, Any]) -> None:
        try:
            if form == "result":
                from scipy.optimize import OptimizeResult

                callback(intermediate_result=OptimizeResult(fields))
            elif form == "pair":
                callback(fields["x"], fields["fun"])
            else:
                callback(fields["x"])
        except StopIteration:
            raise Finished(Status.CALLBACK) from None

    return notify


def observer_of(callback: Any, counts: Any) -> Callable[[Iteration, Point], None]:
    """`counts` has the attributes nfev and njev."""
    notify = notifier(callback)

    def observe(iteration: Iteration, point: Point) -> None:
        if iteration.nit > 0:
            place = {"x": point.x.copy(), "fun": point.f.copy(), "residual": point.residual}
            work = {"nit": iteration.nit, "nfev": counts.nfev, "njev": counts.njev}
            notify({**place, "stage": iteration.stage, **work})

    return observe
