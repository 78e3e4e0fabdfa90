"""The three forms of callback that SciPy's users know."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from .._core.boundary import Point
from .._core.driver import Driver, Finished, Iteration, Observer
from .._core.status import Status


def callback_form(callback: Any) -> str:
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


def observer_of(callback: Callable[..., Any], driver: Driver) -> Observer:
    form = callback_form(callback)

    def observe(iteration: Iteration, point: Point) -> None:
        if iteration.nit == 0:
            return
        x, f = point.x.copy(), point.f.copy()
        try:
            if form == "result":
                from scipy.optimize import OptimizeResult

                calls = driver.user.calls
                counts = {"nit": iteration.nit, "nfev": calls.nfev, "njev": calls.njev}
                result = OptimizeResult(x=x, fun=f, residual=point.residual, stage=iteration.stage, **counts)
                callback(intermediate_result=result)
            else:
                callback(*((x, f) if form == "pair" else (x,)))
        except StopIteration:
            raise Finished(Status.CALLBACK) from None

    return observe
