"""Descent directions for the smoothed violation: truncated Newton, BFGS and limited-memory BFGS."""

from __future__ import annotations

from collections import deque
from typing import Protocol

import numpy as np

from .gram import GramSolver, JacobianMemory
from .penalty import Penalty
from .system import Array, Point, System

_FIRST_MU = 1e-2
# Less damping would let the rounding in the gradient drive x along directions where f is flat.
_LEAST_MU = 1e-12
_LEAST_RTOL = 1e-6
# The first tolerance of a solve. A nonlinear system pays for a Jacobian at every step, so it takes more care.
_LINEAR_RTOL = 0.1
_CONVEX_RTOL = 0.04


class Direction(Protocol):
    def propose(self, point: Point, penalty: Penalty, y: Array) -> Array:
        """A direction at `point`, where the multipliers are y."""

    def learn(self, before: Point, after: Point, penalty: Penalty, length: float) -> None:
        """Take note of a step of `length` times the last direction."""

    def forget(self) -> None:
        """Start afresh, after a direction that led nowhere."""


class TruncatedNewton:
    """Solve (J'(D + mu E) J + B) d = -J'y roughly.

    D holds the penalty's curvatures and B a model of the curvature of g, which is zero for a linear system.
    D vanishes away from the kinks, so it is damped by E, with a mu that falls while full steps succeed.
    """

    def __init__(self, system: System, solver: GramSolver, memory: int) -> None:
        self._system, self._solver = system, solver
        self._memory = JacobianMemory(memory)
        self._mu, self._most_mu = _FIRST_MU, 1.0
        self._rtol = _LINEAR_RTOL if system.linear else _CONVEX_RTOL

    def propose(self, point: Point, penalty: Penalty, y: Array, shrink: float = 1.0) -> Array:
        """With `shrink` < 1, the tangent step to the minimiser for that multiple of beta."""
        r, J = point.values, point.jacobian
        D = penalty.curvatures(r)
        # p is homogeneous in (r, beta), which gives the derivative of y in beta.
        predicted = y + (shrink - 1) * ((penalty.norm - 1) * y - D * r)
        D += self._mu * penalty.damping(r, y)
        return self._solver.solve(J, D, -J.transpose_times(predicted), self._rtol, self._memory.model(y))

    def learn(self, before: Point, after: Point, penalty: Penalty, length: float) -> None:
        factor = 0.1 if length > 0.5 else 3 if length < 0.1 else 1
        self._mu = min(max(self._mu * factor, _LEAST_MU), self._most_mu)
        little = 0.8 if self._system.linear else 0.5
        if length > 0.5 and penalty.value(after.values) > little * penalty.value(before.values):
            # A good step with little gain: the truncation may be what holds the iteration back.
            self._rtol = max(0.5 * self._rtol, _LEAST_RTOL)
        if not self._system.linear:
            y = penalty.multipliers(after.values) + penalty.multipliers(before.values)
            self._memory.record(after.x - before.x, before.jacobian, after.jacobian, y, self._system.noise)

    def forget(self) -> None:
        self._memory.clear()
        self._mu, self._rtol = min(_FIRST_MU, self._most_mu), _LEAST_RTOL

    def tighten(self, most_mu: float) -> None:
        """Solve accurately and damp little, so that the slope measures the distance to the minimum."""
        self._most_mu = max(most_mu, _LEAST_MU)
        self._mu, self._rtol = min(self._mu, self._most_mu), _LEAST_RTOL


def _secant_pair(before: Point, after: Point, penalty: Penalty) -> tuple[Array, Array] | None:
    """The step s and the change z of the gradient, both at one beta, scaled so that s'z = 1."""
    gradients = [p.jacobian.transpose_times(penalty.multipliers(p.values)) for p in (before, after)]
    step, change = after.x - before.x, gradients[1] - gradients[0]
    bend = step @ change
    return (step / np.sqrt(bend), change / np.sqrt(bend)) if 0 < bend < np.inf else None


def _metric(point: Point, penalty: Penalty) -> Array:
    """A diagonal first guess at the inverse Hessian, up to a factor. It undoes the variables' units."""
    diagonal = point.jacobian.gram_diagonal(penalty.weights**2)
    return 1 / np.where(diagonal > 1e-300, diagonal, diagonal.max() or 1.0)


def _steepest(point: Point, penalty: Penalty, gradient: Array) -> Array:
    """The step along the scaled gradient that would bring the violation to zero if it fell linearly."""
    scaled = _metric(point, penalty) * gradient
    square = float(gradient @ scaled)
    return -scaled * (penalty.norm * penalty.value(point.values) / square if square > 0 else 0.0)


class BFGS:
    """BFGS with a dense inverse."""

    def __init__(self) -> None:
        self._inverse: Array | None = None

    def propose(self, point: Point, penalty: Penalty, y: Array) -> Array:
        gradient = point.jacobian.transpose_times(y)
        return _steepest(point, penalty, gradient) if self._inverse is None else -self._inverse @ gradient

    def learn(self, before: Point, after: Point, penalty: Penalty, length: float) -> None:
        if (pair := _secant_pair(before, after, penalty)) is None:
            return
        step, change = pair
        if self._inverse is None:
            metric = _metric(after, penalty)
            self._inverse = np.diag(metric / (metric @ change**2))
        image = self._inverse @ change
        half = np.outer(step, 0.5 * (1 + change @ image) * step - image)
        self._inverse += half + half.T

    def forget(self) -> None:
        self._inverse = None


class LimitedBFGS:
    """BFGS from the latest steps only, by the two-loop recursion."""

    def __init__(self, memory: int) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=memory)

    def propose(self, point: Point, penalty: Penalty, y: Array) -> Array:
        gradient = point.jacobian.transpose_times(y)
        if not self._pairs:
            return _steepest(point, penalty, gradient)
        direction, shares = -gradient, []
        for step, change in reversed(self._pairs):
            shares.append(step @ direction)
            direction -= shares[-1] * change
        metric = _metric(point, penalty)
        direction *= metric / (metric @ self._pairs[-1][1] ** 2)
        for step, change in self._pairs:
            direction += (shares.pop() - change @ direction) * step
        return direction

    def learn(self, before: Point, after: Point, penalty: Penalty, length: float) -> None:
        if (pair := _secant_pair(before, after, penalty)) is not None:
            self._pairs.append(pair)

    def forget(self) -> None:
        self._pairs.clear()
