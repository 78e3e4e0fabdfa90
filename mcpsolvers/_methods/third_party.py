"""The small, lasting interface that a third party's solver sees."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.driver import Run
from .._core.options import Options
from .._core.status import Status
from .._linalg.matrix import Vector, finite
from .._model.inputs import as_vector
from .._presolve.scaling import Scaled

# A solver may give these shared options defaults of its own, and so learn their values.
_LIMITS = ("maxiter", "time_limit")
_NUMBERS = {"float": float, "int": int, "bool": bool}


class _Diverged(BaseException):
    """Not an Exception, so that the solver's own handlers let it pass."""


class Task:
    """A presolved and scaled problem. F and its Jacobian are evaluated at the projection onto the box."""

    def __init__(self, run: Run) -> None:
        self._run, self._system = run, run.system
        self._last = run.x0.copy(), run.f0
        self.x0 = run.x0.copy()
        self.bounds = run.system.lower.copy(), run.system.upper.copy()
        self.tol = run.tol * _strictness(run.system)
        """A residual within this, in the task's units, is within the user's tolerance."""

    def _point(self, x: Any) -> Vector:
        point = as_vector(x, "a method's point")
        if point.size != self._system.n:
            raise ValueError(f"a method gave {point.size} values for {self._system.n} variables")
        point = self._system.project(point)
        if not finite(point):
            raise _Diverged
        return point

    def fun(self, x: Any) -> Vector:
        self._run.check_time()
        point = self._point(x)
        if not np.array_equal(point, self._last[0]):
            f = self._system.fun(point)
            self._last = point, np.full(len(point), np.nan) if f is None else f
        return self._last[1].copy()

    def jac(self, x: Any) -> Any:
        """An ndarray, a CSR array or a LinearOperator, by size and by what the user gave."""
        self._run.check_time()
        matrix = self._system.jac(self._point(x)).export()
        return matrix.copy() if hasattr(matrix, "copy") else matrix

    def step(self, x: Any) -> None:
        self._run.step(self._point(x), self.fun(x))


def _strictness(system: Any) -> float:
    """The most by which scaling shrinks an entry of the residual."""
    if not isinstance(system, Scaled):
        return 1.0
    widest = 1.0 if system.columns is None else system.columns.max(initial=1.0)
    return float(system.rows.min(initial=1 / widest))


def adapt(solver: Any, own: type | None) -> tuple[Callable[[Run, Any], Status], type[Options]]:
    """A third party's solver as one of ours, and its options joined to the shared ones."""
    if not callable(solver):
        raise TypeError(f"a method's solver must be callable, not {type(solver).__name__}")
    declared = own or getattr(solver, "options", None)
    fields = [] if declared is None else _fields(declared)

    def own_options(options: Options) -> Any:
        return declared and declared(**{name: getattr(options, name) for name, *_ in fields})

    def solve(run: Run, options: Options) -> Status:
        task = Task(run)
        try:
            x = solver(task, own_options(options))
            if x is not None:
                run.offer(task._point(x), task.fun(x))
        except _Diverged:
            return Status.DIVERGED
        return Status.STALLED

    # Building the solver's own options runs its checks, before any work is done.
    checks = {"__post_init__": own_options}
    joined = dataclasses.make_dataclass("Options", fields, bases=(Options,), namespace=checks, frozen=True)
    return solve, joined


def _fields(declared: Any) -> list[tuple[str, Any, Any]]:
    """The fields of a solver's options, with the rules by which a string becomes a value."""
    if not (isinstance(declared, type) and dataclasses.is_dataclass(declared)):
        raise TypeError(f"a method's options must be a dataclass, not {declared!r}")
    shared, fields = {entry.name: entry for entry in dataclasses.fields(Options)}, []
    for entry in dataclasses.fields(declared):
        name, default = entry.name, entry.default
        if not entry.init:
            continue
        if default is dataclasses.MISSING:
            raise TypeError(f"the option {name!r} needs a default, given as a plain value")
        if name in shared and name not in _LIMITS:
            raise TypeError(f"the option name {name!r} is taken: every method has that option")
        if name in shared:
            rules = dict(shared[name].metadata)
            default = shared[name].default if default is None else default
        else:
            # The annotation decides, or `step: float = 1` would refuse 0.5.
            annotation = entry.type.__name__ if isinstance(entry.type, type) else str(entry.type)
            word = annotation.removesuffix(" | None").removeprefix("typing.").removeprefix("Optional[")
            kind = _NUMBERS.get(word.removesuffix("]"), type(default))
            rules = {"kind": kind, "doc": entry.metadata.get("doc", "")}
        fields.append((name, entry.type, dataclasses.field(default=default, metadata=rules)))
    return fields
