"""The projected backtracking search that the descent methods share."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..._core.system import System
from ..._linalg.matrix import Matrix, Vector


class Reformulation(Protocol):
    """A map whose roots solve the MCP, with Newton matrix diag(da) + diag(db) J."""

    def value(self, x: Vector, f: Vector) -> Vector: ...

    def diagonals(self, x: Vector, f: Vector, jac: Matrix) -> tuple[Vector, Vector]: ...


class Trial(NamedTuple):
    """A point with F, the reformulation's value and half its squared norm, and the step that led there."""

    x: Vector
    f: Vector
    value: Vector
    merit: float
    length: float = 1.0


def trial_at(reformulation: Reformulation, x: Vector, f: Vector, length: float = 1.0) -> Trial:
    value = reformulation.value(x, f)
    return Trial(x, f, value, 0.5 * float(value.dot(value)), length)


def backtrack(
    system: System,
    reformulation: Reformulation,
    x: Vector,
    direction: Vector,
    accept: Callable[[Trial], bool],
    *,
    trials: int = 30,
    factor: float = 0.5,
    length: float = 1.0,
) -> Trial | None:
    """The first accepted projection of x + t d, for t = length, length * factor, and so on.

    A point where F is undefined is refused, which shortens the step.
    """
    for _ in range(trials):
        point = system.project(x + direction if length == 1 else x + length * direction)
        if (f := system.fun(point)) is not None:
            trial = trial_at(reformulation, point, f, length)
            if accept(trial):
                return trial
        length *= factor
    return None


class Progress:
    """Tells when a merit function has not fallen by a tenth for `patience` iterations."""

    def __init__(self, patience: int) -> None:
        self._patience, self._mark, self._waited = patience, float("inf"), 0

    def stalled(self, merit: float) -> bool:
        if merit < 0.9 * self._mark:
            self._mark, self._waited = merit, 0
        else:
            self._waited += 1
        return self._waited >= self._patience
