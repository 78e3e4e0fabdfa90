"""The three forms of callback that SciPy's users know."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from .._core.driver import Driver, Finished, Iteration, Observer, Point
from .._core.status import Status


def callback_form(callback: Any) -> str:
    """ "result" for a sole parameter named intermediate_result, "pair" for (x, f), otherwise "point"."""
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):
        return "point"
    if set(parameters) == {"intermediate_result"}:
        return "result"
    positional = [p for p in parameters.values() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if any(p.kind == p.VAR_POSITIONAL for p in parameters.values()):
        return "pair"
    # A second parameter with a default is usually a captured value, as in `lambda x, log=log: ...`.
    pair = len(positional) > 1 and (
        positional[1].default is None or positional[1].default is positional[1].empty
    )
    return "pair" if pair else "point"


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
