"""Chen's smooth equations R(x, w, v) = 0 for an MCP (1995, equations (4.15)).

With m(a, b) = a - p(a - b, beta), which is min(a, b) smoothed by the plus function p, a variable gives

    F = 0                                                  if it is free,
    m(x - l, F) = 0   or   -m(u - x, -F) = 0               if it has one bound,
    F - w + v = 0,   m(x - l, w) = 0,   m(u - x, v) = 0    if it has two.

A point y holds x, then w, then v. The Newton system is reduced to x alone, so that it stays n by n.
A fixed variable, which the thesis excludes, gives x - l = 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Matrix, Vector
from .._model.system import System
from .plus import PlusFunction

# Two slopes of exactly zero would leave w and v undetermined.
_LEAST_SLOPE = 1e-100


class ReducedSystem(NamedTuple):
    """The system (diag(da) + diag(db) J) dx = rhs, and the slopes of p in the equations of w and v."""

    da: Vector
    db: Vector
    rhs: Vector
    lower_slope: Vector
    upper_slope: Vector


class SmoothEquations:
    def __init__(self, system: System, plus: PlusFunction) -> None:
        self._n, self._plus = system.n, plus
        low, high, fixed = system.has_lower, system.has_upper, system.lower == system.upper
        self._bounded = low | high
        self._single, self._boxed = (low ^ high).nonzero()[0], (low & high & ~fixed).nonzero()[0]
        self._fixed, self._fixed_at = fixed.nonzero()[0], system.lower[fixed]
        self._sign = np.where(low, 1.0, -1.0)[self._single]
        self._bound = np.where(low, system.lower, system.upper)[self._single]
        self._lower, self._upper = system.lower[self._boxed], system.upper[self._boxed]

    def lift(self, x: Vector, f: Vector) -> Vector:
        """The point with w and v the positive and negative parts of F."""
        boxed = f[self._boxed]
        return np.concatenate([x, np.maximum(boxed, 0.0), np.maximum(-boxed, 0.0)])

    def _pairs(self, y: Vector, f: Vector) -> tuple[Vector, Vector]:
        """The arguments of every m: first for single bounds, then for w, then for v."""
        single = self._single
        a, b = self._sign * (y[single] - self._bound), self._sign * f[single]
        if not len(self._boxed):
            return a, b
        x = y[self._boxed]
        return np.concatenate([a, x - self._lower, self._upper - x]), np.concatenate([b, y[self._n :]])

    def value(self, y: Vector, f: Vector, beta: float) -> Vector:
        """R, or for beta = 0 the natural residual (4.17)."""
        a, b = self._pairs(y, f)
        smoothed = np.minimum(a, b)
        if beta:
            # Only the correction passes through a - b, so a large x cannot swallow a small F.
            gap = a - b
            smoothed -= self._plus.value(gap, beta) - np.maximum(gap, 0.0)
        count = len(self._single)
        value = np.concatenate([f, smoothed[count:]])
        value[self._single] = self._sign * smoothed[:count]
        if len(self._boxed):
            w, v = y[self._n :].reshape(2, -1)
            value[self._boxed] += v - w
        if len(self._fixed):
            value[self._fixed] = y[self._fixed] - self._fixed_at
        return value

    def _slopes(self, y: Vector, f: Vector, beta: float) -> tuple[Vector, Vector]:
        """The derivative of each of the first n equations in its F, and the slopes for w and v."""
        a, b = self._pairs(y, f)
        slopes, count = self._plus.derivative(a - b, beta), len(self._single)
        by_f = np.ones(self._n)
        by_f[self._single], by_f[self._fixed] = slopes[:count], 0.0
        return by_f, slopes[count:].reshape(2, -1)

    def gradient(self, y: Vector, f: Vector, value: Vector, jac: Matrix, beta: float) -> Vector:
        """The gradient of |R|^2 / 2."""
        by_f, (lower_slope, upper_slope) = self._slopes(y, f, beta)
        head, (below, above) = value[: self._n], value[self._n :].reshape(2, -1)
        by_x, balance = (1 - by_f) * head + jac.rmatvec(by_f * head), head[self._boxed]
        by_x[self._boxed] += (1 - lower_slope) * below - (1 - upper_slope) * above
        return np.concatenate([by_x, lower_slope * below - balance, upper_slope * above + balance])

    def linearise(
        self, y: Vector, f: Vector, value: Vector, jac: Matrix, beta: float, floor: float, relative: bool
    ) -> ReducedSystem:
        """The Newton system, with each tiny diagonal entry of a bounded variable raised to `floor`.

        A `relative` floor shrinks with a row whose entries are all below 1, which it would otherwise swamp.
        """
        db, slopes = self._slopes(y, f, beta)
        rhs, boxed = -value[: self._n], self._boxed
        lower_slope, upper_slope = np.maximum(slopes, max(floor, _LEAST_SLOPE))
        if len(boxed):
            below, above = value[self._n :].reshape(2, -1)
            both = lower_slope * upper_slope
            size = lower_slope + upper_slope - both
            db[boxed] = both / size
            rhs[boxed] = (both * rhs[boxed] - upper_slope * below + lower_slope * above) / size
        da = 1 - db
        if floor:
            entries = da + db * jac.diagonal()
            if np.count_nonzero(tiny := self._bounded & (np.abs(entries) < floor)):
                sizes = np.minimum(da + db * jac.row_norms(), 1.0) if relative else np.ones(self._n)
                floors = floor * np.where(sizes > 0, sizes, 1.0)
                da = np.where(tiny & (np.abs(entries) < floors), da + (floors - entries), da)
        return ReducedSystem(da, db, rhs, lower_slope, upper_slope)

    def complete(self, dx: Vector, linear: ReducedSystem, value: Vector, jac: Matrix) -> Vector:
        """The step in x, w and v that belongs to a step in x."""
        boxed = self._boxed
        if not len(boxed):
            return dx
        below, above = value[self._n :].reshape(2, -1)
        difference = (jac.matvec(dx) + value[: self._n])[boxed]
        dw = -(below + (1 - linear.lower_slope) * dx[boxed]) / linear.lower_slope
        dv = ((1 - linear.upper_slope) * dx[boxed] - above) / linear.upper_slope
        # Only the quotient with the larger slope is accurate. F - w + v = 0 gives the other.
        trust_w = linear.lower_slope >= linear.upper_slope
        dw, dv = np.where(trust_w, dw, dv + difference), np.where(trust_w, dw - difference, dv)
        return np.concatenate([dx, dw, dv])
