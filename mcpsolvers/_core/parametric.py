"""A problem that depends on parameters, as `sweep` and `sensitivity` take it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from .._linalg.matrix import Vector
from .problem import Problem


class ParametricProblem:
    """A problem for each value of p. `stated` holds the other keywords of `Problem`."""

    label_orders: Mapping[str, Sequence[Any]] = MappingProxyType({})
    """Those of the user's own start, which the plain arrays that later problems start from have lost."""

    def __init__(self, fun: Any, bounds: Any, args: Any, kwargs: Any, stated: Mapping[str, Any]) -> None:
        self._fun, self._bounds, self._stated = fun, bounds, stated
        self._args, self._kwargs = args if isinstance(args, tuple) else (args,), kwargs or {}
        self.has_moving_bounds = callable(bounds)

    def call(self, function: Callable[..., Any], x: Vector, p: Any) -> Any:
        return function(x, p, *self._args, **self._kwargs)

    def bounds(self, p: Any) -> Any:
        return self._bounds(p) if self.has_moving_bounds else self._bounds

    def problem(self, x: Any, p: Any, bounds: Any) -> Problem:
        problem = Problem(self._fun, x, bounds, args=(p, *self._args), kwargs=self._kwargs, **self._stated)
        if self.label_orders:
            problem._label_orders = self.label_orders
            problem._check_labels(bounds)
        return problem
