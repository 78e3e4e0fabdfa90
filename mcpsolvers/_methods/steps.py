"""What the methods share: the projected line search, active-set steps and Levenberg-Marquardt directions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .._core.driver import Run
from .._linalg.matrix import Matrix, Vector
from .._model.system import System

# From nearly Newton's direction to nearly the gradient, on a matrix with entries of order one.
_DAMPINGS = (1e-6, 1e-3, 1.0)
T = TypeVar("T")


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


def first_accepted(
    attempt: Callable[[float], T | None], trials: int, factor: float = 0.5, length: float = 1.0
) -> T | None:
    """The first result of `attempt` at the step lengths length, length * factor, and so on."""
    for _ in range(trials):
        if (found := attempt(length)) is not None:
            return found
        length *= factor
    return None


def backtrack(
    system: System,
    reformulation: Reformulation,
    x: Vector,
    direction: Vector | None,
    accept: Callable[[Trial], bool],
    *,
    trials: int = 30,
    factor: float = 0.5,
) -> Trial | None:
    """The first accepted projection of x + t d. A point where F is undefined is refused."""
    if direction is None:
        return None

    def attempt(length: float) -> Trial | None:
        point = system.project(x + direction if length == 1 else x + length * direction)
        if (f := system.fun(point)) is None:
            return None
        trial = trial_at(reformulation, point, f, length)
        return trial if accept(trial) else None

    return first_accepted(attempt, trials, factor)


def armijo(point: Trial, gradient: Vector, sigma: float, reference: float) -> Callable[[Trial], bool]:
    """Sufficient decrease. The slope is taken to the trial point itself, which projection may have moved."""
    return lambda trial: trial.merit < reference + sigma * min(0.0, float(gradient.dot(trial.x - point.x)))


class Progress:
    """Tells when a merit function has not fallen to `share` of its record for `patience` iterations."""

    def __init__(self, patience: int, share: float = 0.9) -> None:
        self._patience, self._share = patience, share
        self._mark, self._waited = float("inf"), 0

    def stalled(self, merit: float) -> bool:
        if merit < self._share * self._mark:
            self._mark, self._waited = merit, 0
        else:
            self._waited += 1
        return self._waited >= self._patience


def active_set_direction(
    jac: Matrix, active: Vector, residual: Vector, shift: float = 0.0, weights: Vector | None = None
) -> Vector | None:
    """The d with d = -residual where `active`, and (diag(weights) J + shift I) d = -residual elsewhere."""
    inactive = 1.0 - active if weights is None else weights - weights * active
    return jac.solve_combined(np.maximum(active, shift) if shift else active, inactive, -residual)


def vertex(
    system: System, jac: Matrix, x: Vector, f: Vector, low: Vector, high: Vector, shift: float = 0.0
) -> tuple[Vector, Vector] | None:
    """The point that step reaches with the masked variables exactly on their bounds, and F there."""
    active, bounds = low | high, np.where(low, system.lower, system.upper)
    direction = active_set_direction(jac, active, np.where(active, x - bounds, f), shift)
    if direction is None:
        return None
    reached = system.project(np.where(active, bounds, x + direction))
    value = system.fun(reached)
    return None if value is None else (reached, value)


def damped_directions(run: Run, matrix: Matrix, rhs: Vector, merit: float) -> Iterator[Vector]:
    """Solutions of matrix d = rhs under more and more damping, all of which vanishes with the merit."""
    size = min(1.0, math.sqrt(2 * merit))
    for damping in _DAMPINGS:
        run.check_time()
        direction = matrix.least_squares(rhs, damping * size + 1e-20)
        if direction is not None:
            yield direction
