"""Equilibria for given p, accurate to rounding, and the units that they suggest."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._differences.directional import Box
from .._linalg.matrix import Matrix, Vector, finite, largest
from .basis import Basis, find_basis
from .model import Follower, Leader
from .units import MAX_SHRINKAGE, Units, follower_units, noticeable_step

# Relative to the units, a smaller step or residual is rounding.
ROUNDING = 2e-15
# A point on a piece meets its limits to this fraction of their terms.
_SOLVED_RTOL = 1e-11
# Beyond these counts, the solver or new factors are quicker.
_MAX_CHORD_STEPS = 12
_MAX_PIVOTS = 8
# Steps that leave more than this fraction of the residual are not worth going on with.
_SLOW_CONTRACTION = 0.3
# The relative move that shows how large the terms of a function are.
_TERM_STEP = 1e-6


class Point(NamedTuple):
    """An equilibrium, or a point of a piece that has been continued a little beyond its limits."""

    p: Vector
    x: Vector
    f: Vector
    box: Box
    values: Vector
    """The objective, and then the constraints."""
    cases: Vector
    """By pair: -1 at the lower bound, 1 at the upper, or 0 for a free variable with F = 0."""


class NoDerivative(Exception):
    """F or an output cannot be differentiated at a point."""


class Model:
    """The two levels with their present units.

    Attributes
    ----------
    output_terms : ndarray
        About how large the terms of each output are, which sets its rounding error.
    """

    def __init__(self, follower: Follower, leader: Leader, p0: Vector) -> None:
        self.follower, self.leader = follower, leader
        self.units = Units(np.where(p0 == 0, 1.0, np.abs(p0)), np.ones(follower.n), np.ones(follower.n))
        self.output_terms = np.zeros(0)
        self.failure = ""
        """Why the last solve gave no point."""
        self.last_basis: Basis | None = None
        self._is_scaled = False

    def equilibrium(self, p: Vector, start: Vector, is_warm: bool = True) -> Point | None:
        """None if the solver finds none, or an output is undefined there."""
        if (box := self.follower.box(p)) is None:
            self.failure = "The bounds on x are undefined there, or cross."
            return None
        start, basis = start.clip(*box), self.last_basis if is_warm else None
        # On a large problem, even a warm solve costs far more than steps with the factors at hand.
        if basis is not None and basis.jac.has_pattern and (f := self.follower.fun(start, p)) is not None:
            start, _ = self._chord(basis, start, f, p, box)
        outcome = self.follower.solve(start, p, box)
        x, f = outcome.x, outcome.fun
        if not (outcome.success or self._is_solved_to_rounding(x, f, p, box)):
            self.failure = outcome.message
            return None
        if self._is_scaled:
            x, f = self._polished(x, f, p, box)
        if (values := self.leader.values(x, p)) is None:
            self.failure = "The objective or a constraint is undefined at the equilibrium."
            return None
        return Point(p, x, f, box, values, self._cases(x, f, box))

    def _is_solved_to_rounding(self, x: Vector, f: Vector, p: Vector, box: Box) -> bool:
        """The solver compares F with its terms in x, but at a kink with x = 0 all its terms may be in p."""
        if not self.follower.residual(x, f, box) <= self.follower.tol:
            return False
        if (jac := self.follower.jac(x, p, box, self.units.x)) is None:
            return False
        point = Point(p, x, f, box, np.zeros(0), self._cases(x, f, box))
        is_held = ((x == box[0]) & (f >= 0)) | ((x == box[1]) & (f <= 0))
        excess = np.where(is_held, 0.0, np.abs(f) / _SOLVED_RTOL - jac.absolute_product(x))
        # If no row needs the terms in p, the solver had another reason, such as an F that has underflowed.
        return bool((excess > 0).any() and (excess <= self._constant_terms(point, np.abs(p))).all())

    def _cases(self, x: Vector, f: Vector, box: Box) -> Vector:
        push = f * self.units.x / self.units.f
        cases = np.where(x - box[0] <= push, -1, x - box[1] >= push)
        return np.asarray(np.where(self.follower.equations & (box[0] < box[1]), 0, cases))

    def _error(self, x: Vector, f: Vector, box: Box) -> float:
        return largest(self._errors(x, f, box))

    def _errors(self, x: Vector, f: Vector, box: Box) -> Vector:
        """The natural residual in the units."""
        cases, units = self._cases(x, f, box), self.units
        return np.abs(np.where(cases == 0, f / units.f, (x - on_bounds(x, cases, box)) / units.x))

    def _polished(self, x: Vector, f: Vector, p: Vector, box: Box) -> tuple[Vector, Vector]:
        """Newton steps down to rounding. The solver's tolerance would be noise in the objective."""
        if self._error(x, f, box) <= ROUNDING:
            return x, f
        jac = self.follower.jac(x, p, box, self.units.x)
        basis = None if jac is None else self.basis(jac, self._cases(x, f, box) == 0)
        polished = (x, f) if basis is None else self._chord(basis, x, f, p, box)
        allowed = max(self.follower.tol, self.follower.residual(x, f, box))
        return polished if self.follower.residual(*polished, box) <= allowed else (x, f)

    def _chord(self, basis: Basis, x: Vector, f: Vector, p: Vector, box: Box) -> tuple[Vector, Vector]:
        """Solve the linearised problem again and again with these factors, for as long as that pays."""
        error, cases = self._error(x, f, box), self._cases(x, f, box)
        for _ in range(_MAX_CHORD_STEPS):
            trial = x
            for _ in range(_MAX_PIVOTS):
                step = basis.step_for(cases == 0, on_bounds(x, cases, box) - x, f)
                if step is None or not finite(step):
                    return x, f
                trial = on_bounds(x + step, cases, box)
                linear = np.where(cases == 0, 0.0, f + basis.jac.matvec(step))
                # A pair that is wrong only by rounding keeps its case, or it could swing back and forth.
                is_wrong = self._errors(trial, linear, box) > ROUNDING
                following = np.where(is_wrong, self._cases(trial, linear, box), cases)
                if np.array_equal(following, cases) or len(basis.superbasic):
                    break
                cases = following
            there = self.follower.fun(trial := trial.clip(*box), p)
            if there is None or (smaller := self._error(trial, there, box)) >= error:
                break
            x, f, is_slow, error = trial, there, smaller > _SLOW_CONTRACTION * error, smaller
            if error <= ROUNDING or is_slow:
                break
        return x, f

    def basis(self, jac: Matrix, free: Vector) -> Basis | None:
        found = find_basis(jac, free, self.units.x, self.units.f, self.last_basis)
        self.last_basis = found or self.last_basis
        return found

    def rescale(self, point: Point) -> Point:
        """Take the units from this equilibrium, and return it as seen in them."""
        p, x, f, box = point[:4]
        # Differences need units themselves, so the first estimate is made twice.
        for _ in range(1 if self._is_scaled else 2):
            if (jac := self.follower.jac(x, p, box, self.units.x)) is None:
                raise NoDerivative
            self.measure_outputs(point)
            terms = np.abs(f) + jac.absolute_product(x)
            # Where all is zero, only the bounds tell of sizes.
            widths = np.nan_to_num(box[1] - box[0], posinf=0.0)
            terms = np.where(terms > 0, terms, jac.absolute_product(widths))
            p_units = np.array([self._parameter_unit(point, k, terms) for k in range(len(p))])
            x_units, f_units = follower_units(jac, x, self._constant_terms(point, p_units), box[1] - box[0])
            units = Units(p_units, x_units, f_units)
            if self._is_scaled:
                floors = (MAX_SHRINKAGE * old for old in self.units)
                units = Units(*map(np.maximum, units, floors))
            self.units = units
        self._is_scaled = True
        x, f = self._polished(x, f, p, box)
        values = self.leader.values(x, p)
        return point if values is None else Point(p, x, f, box, values, self._cases(x, f, box))

    def _moved(self, function: Callable[..., Vector | None], point: Point, p: Vector) -> Vector | None:
        """F or the outputs at another p, with the active variables carried along by their bounds."""
        box = self.follower.box(p)
        return None if box is None else function(on_bounds(point.x, point.cases, box).clip(*box), p)

    def _parameter_unit(self, point: Point, k: int, f_terms: Vector) -> float:
        """The change of p[k] that F notices, or else the outputs; but at least its size."""
        lower, upper = (side[k] - point.p[k] for side in self.leader.box)

        def change(function: Callable[..., Vector | None], centre: Vector, step: float) -> Vector | None:
            if step > max(upper, -lower):
                return None
            p = point.p.copy()
            p[k] += step if step <= upper else -step
            there = self._moved(function, point, p.clip(*self.leader.box))
            return None if there is None else there - centre

        guess = self.units.p[k]
        unit = noticeable_step(partial(change, self.follower.fun, point.f), f_terms, guess)
        unit = unit or noticeable_step(
            partial(change, self.leader.values, point.values), self.output_terms, guess
        )
        unit = max(unit, abs(point.p[k])) or guess
        return float(min(unit, upper - lower) or unit)

    def _constant_terms(self, point: Point, p_units: Vector) -> Vector:
        """|F|, and what a step of about one unit in p adds to it."""
        sizes = np.abs(point.f)
        for step in (
            _TERM_STEP * p_units * np.random.default_rng(0).uniform(0.5, 1, len(p_units)) * [[1], [-1]]
        ):
            there = self._moved(self.follower.fun, point, (point.p + step).clip(*self.leader.box))
            if there is not None:
                sizes = np.maximum(sizes, np.abs(there - point.f) / _TERM_STEP)
        return np.asarray(sizes)

    def measure_outputs(self, point: Point) -> None:
        sizes, random = np.abs(point.values), np.random.default_rng(0)
        for _ in range(3):
            x, p = (part * (1 + _TERM_STEP * random.normal(size=len(part))) for part in (point.x, point.p))
            p = p.clip(*self.leader.box)
            box = self.follower.box(p)
            if box is not None and (there := self.leader.values(x.clip(*box), p)) is not None:
                sizes = np.maximum(sizes, np.abs(point.values) + np.abs(there - point.values) / _TERM_STEP)
        self.output_terms = sizes


def on_bounds(x: Vector, cases: Vector, box: Box) -> Vector:
    return np.where(cases < 0, box[0], np.where(cases > 0, box[1], x))
