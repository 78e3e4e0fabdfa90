"""The small, lasting interface that a third party's solver sees."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.driver import Run
from .._core.inputs import as_vector
from .._core.options import Options
from .._core.status import Status
from .._linalg.matrix import Vector


class Task:
    """A presolved and scaled problem. F and its Jacobian are evaluated at the projection onto the box."""

    def __init__(self, run: Run) -> None:
        self._run, self._system = run, run.system
        self.x0 = run.x0.copy()
        self.bounds = run.system.lower.copy(), run.system.upper.copy()
        self.tol = run.tol

    def _point(self, x: Any) -> Vector:
        point = as_vector(x, "a method's point")
        if point.size != self._system.n:
            raise ValueError(f"a method gave {point.size} values for {self._system.n} variables")
        return self._system.project(point)

    def fun(self, x: Any) -> Vector:
        self._run.check_time()
        f = self._system.fun(self._point(x))
        return np.full(self._system.n, np.nan) if f is None else f.copy()

    def jac(self, x: Any) -> Any:
        """An ndarray, a CSR array or a LinearOperator, by size and by what the user gave."""
        matrix = self._system.jac(self._point(x)).export()
        return matrix.copy() if hasattr(matrix, "copy") else matrix

    def step(self, x: Any) -> None:
        self._run.step(self._point(x), self.fun(x))


def adapt(solver: Any, own: type | None) -> tuple[Callable[[Run, Any], Status], type[Options]]:
    """A third party's solver as one of ours, and its options joined to the shared ones."""
    if not callable(solver):
        raise TypeError(f"a method's solver must be callable, not {type(solver).__name__}")

    def solve(run: Run, options: Any) -> Status:
        task = Task(run)
        x = solver(task, options)
        if x is not None:
            run.offer(task._point(x), task.fun(x))
        return Status.STALLED

    own = own or getattr(solver, "options", None)
    if own is None:
        return solve, Options
    if not dataclasses.is_dataclass(own) or any(
        entry.default is dataclasses.MISSING for entry in dataclasses.fields(own)
    ):
        raise TypeError("a method's options must be a dataclass in which every field has a default")
    fields = [
        (entry.name, entry.type, dataclasses.field(default=entry.default, metadata=entry.metadata))
        for entry in dataclasses.fields(own)
    ]
    checks = {"__post_init__": own.__post_init__} if hasattr(own, "__post_init__") else {}
    joined = dataclasses.make_dataclass("Options", fields, bases=(Options,), namespace=checks, frozen=True)
    return solve, joined
