"""What a method sees of a problem: clean arrays, a function that may be undefined, and a matrix."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._linalg.matrix import Matrix, Vector, largest

S = TypeVar("S", bound="System")


class System(ABC):
    """A square MCP, perhaps a reduced or scaled view of the user's.

    Attributes
    ----------
    lower, upper
        The bounds of the complementarity conditions.
    floor, ceiling
        The box in which F may be evaluated, and onto which `project` maps. It differs from the
        bounds only in a view from `freed` or `Extended`.
    capped
        False if no variable has an upper bound, which saves NumPy calls.
    equations
        None, or a mask of rows that must be zero even at a bound.
    linear
        Whether F is known to be affine. `jac` then returns the same object each time.
    """

    def __init__(self, lower: Vector, upper: Vector, equations: Vector | None, linear: bool) -> None:
        self.n = len(lower)
        self.lower = self.floor = lower
        self.upper = self.ceiling = upper
        self.capped = bool(len(upper)) and upper[upper.argmin()] < np.inf
        self.equations = equations
        self.linear = linear

    @abstractmethod
    def fun(self, x: Vector) -> Vector | None:
        """F at a point of the box, or None where it is undefined. Do not change the result."""

    @abstractmethod
    def jac(self, x: Vector) -> Matrix:
        """The Jacobian, always finite: where it does not exist, a nearby one stands in."""

    @abstractmethod
    def to_user(self, x: Vector) -> Vector:
        """The user's variables at this point."""

    @abstractmethod
    def from_user(self, x: Vector) -> Vector:
        """This system's variables at a point of the user's."""

    def error(self, x: Vector, f: Vector) -> float:
        """The residual in the user's units, as far as it can be told without evaluating F."""
        return largest(self.violations(x, f))

    def violations(self, x: Vector, f: Vector) -> Vector:
        """The natural residual, but F itself in the rows that must be zero."""
        residual = self.residual(x, f)
        return residual if self.equations is None else np.where(self.equations, f, residual)

    def project(self, x: Vector) -> Vector:
        nearest: Vector = np.minimum(np.maximum(x, self.floor), self.ceiling)
        return nearest

    def residual(self, x: Vector, f: Vector) -> Vector:
        """The natural residual, in the form in which a large x cannot swallow a small F."""
        middle: Vector = np.minimum(np.maximum(f, x - self.upper) if self.capped else f, x - self.lower)
        return middle

    @cached_property
    def has_lower(self) -> Vector:
        return self.lower > -np.inf

    @cached_property
    def has_upper(self) -> Vector:
        return self.upper < np.inf

    def freed(self: S) -> S:
        """A view in which the `equations` rows are plain equations, and their bounds only a domain."""
        view = copy.copy(self)
        if self.equations is not None:
            view.lower = np.where(self.equations, -np.inf, self.lower)
            view.upper = np.where(self.equations, np.inf, self.upper)
            view.has_lower, view.has_upper = view.lower > -np.inf, view.upper < np.inf
        return view

    def readings(self) -> list[System]:
        """The views to try in turn: `equations` rows as plain equations, then paired with their bounds."""
        return [self] if self.equations is None else [self.freed(), self]

    def inward(self, x: Vector, margin: float | Vector) -> Vector:
        """x moved at least `margin` from each face of the box, or a quarter of the way across."""
        gap = np.minimum(margin, 0.25 * (self.ceiling - self.floor))
        return np.asarray(np.minimum(np.maximum(x, self.floor + gap), self.ceiling - gap))


class View(System):
    """The base of systems in the same variables as another."""

    def __init__(self, inner: System) -> None:
        super().__init__(inner.lower, inner.upper, inner.equations, inner.linear)
        self.inner, self.floor, self.ceiling = inner, inner.floor, inner.ceiling

    def fun(self, x: Vector) -> Vector | None:
        return self.inner.fun(x)

    def jac(self, x: Vector) -> Matrix:
        return self.inner.jac(x)

    def to_user(self, x: Vector) -> Vector:
        return self.inner.to_user(x)

    def from_user(self, x: Vector) -> Vector:
        return self.inner.from_user(x)

    def error(self, x: Vector, f: Vector) -> float:
        return self.inner.error(x, f)


class Extended(View):
    """A system defined outside its box too, for methods whose iterates leave it.

    With `keep_feasible`, F is continued linearly from the nearest point of the box, which is exact for a
    linear F and otherwise costs a Jacobian. Without, the user's F is evaluated where it is asked for.
    Neither changes the solutions, which all lie in the box.
    """

    def __init__(self, inner: System, keep_feasible: bool = True) -> None:
        super().__init__(inner)
        self.floor, self.ceiling = np.full(self.n, -np.inf), np.full(self.n, np.inf)
        self._keep_feasible = keep_feasible
        self._last: tuple[Vector, Matrix] | None = None

    def fun(self, x: Vector) -> Vector | None:
        if not self._keep_feasible:
            return self.inner.fun(x)
        nearest = self.inner.project(x)
        f, outside = self.inner.fun(nearest), x - nearest
        return f if f is None or not outside.any() else f + self.jac(nearest).matvec(outside)

    def jac(self, x: Vector) -> Matrix:
        if not self._keep_feasible:
            return self.inner.jac(x)
        nearest = self.inner.project(x)
        if self._last is None or not (self._last[0] == nearest).all():
            self._last = nearest, self.inner.jac(nearest)
        return self._last[1]


def defined_start(system: System, x: Vector) -> tuple[Vector, Vector] | None:
    """x projected onto the box and, if F is undefined there, moved inward; with F at that point."""
    x = system.project(x)
    if (f := system.fun(x)) is not None:
        return x, f
    for point in _candidates(system, x):
        if (point != x).any() and (f := system.fun(point)) is not None:
            return point, f
    return None


def _candidates(system: System, x: Vector) -> Iterator[Vector]:
    # A timid move would leave a logarithm or a quotient so steep that Newton's method crawls.
    for margin in (1e-2, 1.0, 1e-6):
        yield system.inward(x, margin)
    yield system.inward(np.where(x == 0, 1.0, x), 1e-2)
    yield system.inward(np.ones(system.n), 1e-2)
    # Unequal entries get away from a singular difference such as x[0] - x[1].
    random = np.random.default_rng(0)
    for radius in (1e-2, 0.1, 1.0, 10.0, 1e2, 1e4):
        size = radius * np.maximum(1.0, np.abs(x))
        for low, high in ((0, 1), (-1, 0), (-1, 1), (0, 1), (-1, 1), (-1, 1)):
            yield system.inward(x + size * random.uniform(low, high, system.n), 1e-2 * min(radius, 1.0))
    for factor in (0.5, 0.1, 1e-2, 1e-4, 0.0):
        yield system.inward(factor * x, 1e-2)


def scattered(system: System, x: Vector, spread: float, random: np.random.Generator) -> Vector:
    """x with its logarithms perturbed by about `spread`, together and one by one, and at times its signs."""
    factors = np.exp(spread * (random.normal() + random.normal(size=len(x))))
    signs = np.where(random.random(len(x)) < random.choice([0.0, 0.0, 0.5]), -1.0, 1.0)
    point = np.where(x == 0, 1.0, x) * factors * signs
    reflected = np.where(system.project(point) == point, point, -point)
    width = system.ceiling - system.floor
    across = np.where(np.isfinite(width), system.floor + width * random.random(len(x)), point)
    return np.asarray(np.where(system.project(reflected) == reflected, reflected, across))
