"""The bounds of a system as one list, and the points and directions of the method in its terms."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.system import System
from ..._linalg.matrix import Vector


class State(NamedTuple):
    x: Vector
    f: Vector
    slacks: Vector
    z: Vector
    infeasibility: Vector
    """F(x) - z_lower + z_upper."""
    mu: float
    merit: float
    """The norm of the infeasibility and the products together."""


class Direction(NamedTuple):
    dx: Vector
    dslacks: Vector
    dz: Vector


class Lengths(NamedTuple):
    """The lengths of a step. They differ only for the conditions of a program."""

    primal: float
    dual: float

    def times(self, factor: float, plus: float = 0.0) -> Lengths:
        """Never more than a full step."""
        return Lengths(min(1.0, factor * self.primal + plus), min(1.0, factor * self.dual + plus))


class Barrier:
    """Each finite bound has a variable, a sign (1 for a lower bound) and a value.

    `sides` is 1 for each primal variable and -1 for each multiplier, if the system has such sides. The gap
    of a primal variable is a primal quantity and its z a dual one. For a multiplier it is the reverse.
    """

    def __init__(self, system: System, sides: Vector | None) -> None:
        low, high = system.has_lower.nonzero()[0], system.has_upper.nonzero()[0]
        self.index = np.concatenate([low, high])
        self.sign = np.concatenate([np.ones(len(low)), -np.ones(len(high))])
        self.bound = np.concatenate([system.lower[low], system.upper[high]])
        self.count, self._n, self.sides = len(self.index), system.n, sides
        self._primal = None if sides is None else sides.take(self.index) > 0

    def gather(self, terms: Vector) -> Vector:
        """The sum, for each variable, of terms given by bound."""
        return np.bincount(self.index, terms, self._n).astype(float, copy=False)

    def least(self, terms: Vector, ceiling: Vector) -> Vector:
        """The least, for each variable, of its `ceiling` and of terms given by bound."""
        least = ceiling.copy()
        np.minimum.at(least, self.index, terms)
        return least

    def inward(self, v: Vector) -> Vector:
        """For each bound, the component of v that points away from it."""
        component: Vector = self.sign * v.take(self.index)
        return component

    def slacks(self, x: Vector) -> Vector:
        return np.asarray(self.sign * (x.take(self.index) - self.bound))

    def state(self, x: Vector, f: Vector, slacks: Vector, z: Vector) -> State:
        infeasibility, products = f - self.gather(self.sign * z), slacks * z
        merit = math.sqrt(infeasibility.dot(infeasibility) + products.dot(products))
        return State(x, f, slacks, z, infeasibility, self.mean_product(slacks, z), merit)

    def mean_product(self, slacks: Vector, z: Vector) -> float:
        return float(slacks.dot(z)) / max(self.count, 1) + 1e-300

    def by_side(self, of_slacks: Vector, of_z: Vector) -> tuple[Vector, Vector]:
        """The primal and the dual ones of these values."""
        if self._primal is None:
            return of_slacks, of_z
        return np.where(self._primal, of_slacks, of_z), np.where(self._primal, of_z, of_slacks)

    def longest(self, state: State, direction: Direction) -> Lengths:
        """The lengths at which a gap or a multiplier reaches zero."""
        primal, dual = map(_reach, self.by_side(direction.dslacks / state.slacks, direction.dz / state.z))
        if self._primal is None:
            primal = dual = min(primal, dual)
        return Lengths(primal, dual)

    def moved(self, state: State, direction: Direction, lengths: Lengths) -> tuple[Vector, Vector]:
        """The gaps and the multipliers after a step."""
        of_slacks: Vector | float = lengths.primal
        of_z: Vector | float = lengths.dual
        if self._primal is not None and lengths.primal != lengths.dual:
            of_slacks = np.where(self._primal, *lengths)
            of_z = sum(lengths) - of_slacks
        return state.slacks + of_slacks * direction.dslacks, state.z + of_z * direction.dz


def _reach(rates: Vector) -> float:
    worst = float(rates[rates.argmin()]) if len(rates) else 0.0
    return -1 / worst if worst < 0 else math.inf
