"""Homotopy maps rho(x, lambda), whose zero curves lead from a known point to a solution.

A map joins a smoother F^mu of the equations, with mu = alpha (1 - lambda), to a problem that the anchor a
solves at lambda = 0. A point of a curve is one vector y = (x, lambda).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..._linalg.matrix import Matrix, Vector
from ..._model.evaluator import Evaluator, UserSystem
from ..._model.problem import Problem
from ..._model.system import System
from ..._reformulations.fischer import nested_phi


class Linearised(NamedTuple):
    """A function of x and one parameter at a point, with its two derivatives."""

    value: Vector
    by_x: Matrix
    by_parameter: Vector


class Smoother(Protocol):
    def __call__(self, x: Vector, mu: float) -> Linearised | None:
        """F^mu at x, or None where it is undefined."""


Map = Callable[[Vector], "Linearised | None"]


class FischerSmoother:
    """The smoother (2.14) of an MCP. It is undefined outside the system's domain."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._confined = bool(np.isfinite(system.floor).any() or np.isfinite(system.ceiling).any())

    def __call__(self, x: Vector, mu: float) -> Linearised | None:
        system = self._system
        if (self._confined and (system.project(x) != x).any()) or (f := system.fun(x)) is None:
            return None
        phi = nested_phi(x, f, system.lower, system.upper if system.capped else None, mu)
        return Linearised(phi.value, system.jac(x).combine(phi.da, phi.db), np.asarray(phi.by_mu))


class Smoothing(NamedTuple):
    """Functions of x and mu. `jac` may name a difference scheme instead."""

    fun: Callable[[Vector, float], object]
    jac: Callable[[Vector, float], object] | str


class UserSmoother:
    """The user's own smoother, guarded like F and counted with it."""

    def __init__(self, user: UserSystem, smoothing: Smoothing) -> None:
        self._counts, self._mu = user.calls, 1.0
        jac = smoothing.jac
        at_mu = Problem(
            lambda x: smoothing.fun(x, self._mu),
            user.x0,
            jac=jac if isinstance(jac, str) else lambda x: jac(x, self._mu),
            jac_sparsity=user.problem.jac_sparsity,
        )
        self._calls = Evaluator(at_mu, user.lower, user.upper)

    def __call__(self, x: Vector, mu: float) -> Linearised | None:
        calls, shift = self._calls, 1e-7 * max(mu, 1e-3)
        self._mu = mu + shift
        beside = calls.fun(x)
        self._mu = mu
        value = calls.fun(x)
        by_x = None if value is None else calls.jac(x)
        self._counts.nfev += calls.nfev
        self._counts.njev += calls.njev
        calls.nfev = calls.njev = 0
        if value is None or beside is None or by_x is None:
            return None
        return Linearised(value, by_x, (beside - value) / shift)


def anchor(system: System, x: Vector, kappa_min: float, nu: float) -> Vector:
    """The point a of (4.9): x moved strictly inside the box."""
    width = system.ceiling - system.floor
    margin = np.where(np.isfinite(width), 0.5 * kappa_min**2 * width, nu)
    return np.asarray(np.minimum(np.maximum(x, system.floor + margin), system.ceiling - margin))


def smoothing_scale(system: System, a: Vector, c: float) -> float:
    """The alpha of (4.10) and (4.11), which keeps the curve of the fixed-point map inside the box."""
    boxed = system.has_lower & system.has_upper
    if not boxed.any():
        return c
    width = (system.upper - system.lower)[boxed]
    kappa = math.sqrt(2 * ((system.upper - a)[boxed] / width).min())
    return min(c, kappa * float(width.min()))


def fixed_point_map(smoother: Smoother, a: Vector, alpha: float) -> Map:
    """lambda F^mu(x) + (1 - lambda) (x - a), which is (3.2)."""

    def rho(y: Vector) -> Linearised | None:
        x, lam = y[:-1], float(y[-1])
        if (smooth := smoother(x, alpha * (1 - lam))) is None:
            return None
        moved = x - a
        return Linearised(
            lam * smooth.value + (1 - lam) * moved,
            smooth.by_x.combine(1 - lam, np.full(len(x), lam)),
            smooth.value - lam * alpha * smooth.by_parameter - moved,
        )

    return rho


def newton_map(smoother: Smoother, a: Vector, alpha: float) -> Map:
    """F^mu(x) - (1 - lambda) F^alpha(a), whose tangent is a Newton direction."""
    first = smoother(a, alpha)

    def rho(y: Vector) -> Linearised | None:
        rest = 1 - float(y[-1])
        if first is None or (smooth := smoother(y[:-1], alpha * rest)) is None:
            return None
        return Linearised(
            smooth.value - rest * first.value, smooth.by_x, first.value - alpha * smooth.by_parameter
        )

    return rho


MAPS = {"newton": newton_map, "fixed-point": fixed_point_map}
