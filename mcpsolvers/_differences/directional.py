"""Differences along a direction: products with the Jacobian, and a check of a Jacobian that is given.

One random direction tests every row at once, in a few evaluations whatever the size. Steps of several
lengths show how far the differences themselves can be trusted.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrix import Vector, largest

# Relative steps. Comparing successive ones shows the error of the differences themselves.
_CHECK_STEPS = (1e-3, 1e-4, 1e-5, 1e-6)
# For a second opinion, where F may vary on a far smaller scale than that of the direction.
_SHORT_STEPS = (1e-8, 1e-10, 1e-12, 1e-14, 1e-16)
Function = Callable[[Vector], "Vector | None"]
"""F, which returns None where it is undefined."""
Box = tuple[Vector, Vector]


def typical_sizes(x: Vector) -> Vector:
    """The scale of steps. The floor is low so that a small price in a logarithm still gets a small step."""
    return np.asarray(np.maximum(np.abs(x), np.where(x == 0, 1.0, 0.1)))


class Directional:
    """Central differences about a point so far inside the box that a step of either sign fits.

    `relative` is the longest step of a variable, in proportion to its size. Fixed variables stay put.
    """

    def __init__(self, fun: Function, x: Vector, rows: int, box: Box, relative: float) -> None:
        self._fun, self._rows, self._box = fun, rows, box
        lower, upper = box
        self.steps = np.minimum(relative * typical_sizes(x), 0.25 * (upper - lower))
        self.centre = np.clip(x, lower + 2 * self.steps, upper - 2 * self.steps)
        self.movable = self.steps > 0
        self._per_step = np.divide(1.0, self.steps, out=np.zeros(len(x)), where=self.movable)

    def product(self, v: Vector) -> Vector:
        """J v, or NaN if F is undefined on the way."""
        if not (length := largest(v * self._per_step)):
            return np.zeros(self._rows)
        move = v * self.movable / length
        if np.isfinite(length):
            ahead, behind = (self._fun(np.clip(self.centre + sign * move, *self._box)) for sign in (1, -1))
            if ahead is not None and behind is not None:
                return np.asarray((ahead - behind) * (length / 2))
        return np.full(self._rows, np.nan)

    def as_operator(self) -> Any:
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator((self._rows, len(self.centre)), lambda v: self.product(v.ravel()), dtype=float)


class Comparison(NamedTuple):
    slopes: Vector
    """By differences."""
    misses: Vector
    """By how many times its uncertainty each claimed slope is off. Above 1 it is wrong."""


class SlopeCheck:
    """Differences about x, where F is f. `terms` is |J| |x|, and `precision` the relative error of F."""

    def __init__(self, fun: Function, x: Vector, f: Vector, terms: Vector, precision: float) -> None:
        self._fun, self._x, self._f = fun, x, f
        self._rounding = 10 * precision * (np.abs(f) + terms)

    def compare(self, v: Vector, claimed: Vector, reach: Vector, tolerance: float) -> Comparison:
        """`claimed` is J v and `reach` is |J| |v|. A relative error of `tolerance` passes."""
        slopes, uncertainty, previous = claimed, np.full(len(claimed), np.inf), None
        bend = np.zeros(len(claimed))
        for step in _CHECK_STEPS:
            if (sides := self._sides(step * v)) is None:
                continue
            central = (sides[0] - sides[1]) / (2 * step)
            if previous is not None:
                error = 10 * np.abs(central - previous) + self._rounding / step
                slopes, uncertainty = (
                    np.where(error < uncertainty, central, slopes),
                    np.minimum(error, uncertainty),
                )
            # At a kink the two one-sided slopes stay apart however short the step.
            previous, bend = central, np.abs(sides[0] - 2 * self._f + sides[1]) / step
        allowed = uncertainty + bend + tolerance * (np.abs(slopes) + reach) + sys.float_info.min
        return Comparison(slopes, np.abs(claimed - slopes) / allowed)

    def wrong_rows(self, v: Vector, claimed: Vector, reach: Vector, tolerance: float) -> Vector:
        """The mask of the rows that miss, and that no shorter step bears out either."""
        wrong: Vector = self.compare(v, claimed, reach, tolerance).misses > 1
        for step in _SHORT_STEPS:
            if wrong.any() and (sides := self._sides(step * v)) is not None:
                wrong &= np.abs((sides[0] - sides[1]) / (2 * step) - claimed) >= tolerance * np.abs(claimed)
        return wrong

    def _sides(self, move: Vector) -> tuple[Vector, Vector] | None:
        ahead, behind = self._fun(self._x + move), self._fun(self._x - move)
        return None if ahead is None or behind is None else (ahead, behind)


def random_direction(x: Vector, box: Box, random: np.random.Generator) -> Vector:
    """One along which every step of a check stays in the box."""
    room = np.minimum(x - box[0], box[1] - x)
    size = np.minimum(np.maximum(np.abs(x), 1e-2), 0.5 * room / _CHECK_STEPS[0])
    return np.asarray(size * random.uniform(0.5, 1, len(x)) * random.choice([-1, 1], len(x)))


def off_the_bounds(x: Vector, box: Box, precision: float) -> Vector:
    """x, with the variables that are on a bound moved just far enough for a check to see their columns."""
    lower, upper = box
    margin = np.minimum(precision ** (1 / 3) * typical_sizes(x), 0.25 * (upper - lower))
    return np.asarray(np.clip(x, lower + margin, upper - margin))
