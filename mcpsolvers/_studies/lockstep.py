"""Damped Newton methods that advance many small problems at once.

Rows of F are divided by the norms of their gradients, giving G. A reformulation Phi(x, G) = 0 has the
Newton matrix H = diag(da) + diag(db) G', and each member searches its own projected path for a decrease
of |Phi|^2. Two passes share the loop:

1. The minimum map mid(x - l, x - u, G), with H d = -Phi. It is cheap and finds the active set exactly.
2. For the members left, the Fischer-Burmeister function (Fischer 1992), whose merit function is smooth,
   with the Levenberg-Marquardt step (H'H + mu I) d = -H' Phi, which exists where H is singular.
   It runs from the best point and then, since that may be a local minimum, from the start.

No member's arithmetic depends on another's, so the answers do not depend on the chunks.
"""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Vector
from .._reformulations.fischer import phi, phi_derivatives
from .family import Family

_ARMIJO = 1e-4
_SHORTENING = 0.4
_OVERSHOOT = 10.0


class Points(NamedTuple):
    """Some members, with one row for each in every array."""

    members: Vector
    x: Vector
    f: Vector
    lower: Vector
    upper: Vector
    scale: Vector

    def take(self, rows: Vector) -> Points:
        return Points(*(array.take(rows, 0) for array in self))

    def where(self, mask: Vector) -> Points:
        return self if mask.all() else self.take(mask.nonzero()[0])

    def gaps(self) -> Vector:
        """The natural residual of each pair."""
        return _minimum_map(self, self.f)

    def residual(self) -> Vector:
        """The largest residual of each member; infinite where F is undefined."""
        # An infinite F against a bound has a natural residual of zero, so 0 * F makes it NaN.
        errors = np.abs(self.gaps()) + 0.0 * self.f
        # NumPy reduces across long rows many times faster than along short ones.
        largest = np.ascontiguousarray(errors.T).max(axis=0)
        return np.where(np.isnan(largest), np.inf, largest)


class Pass(NamedTuple):
    value: Callable[[Points, Vector], Vector]
    """Phi, given G."""
    direction: Callable[[Points, Vector, Vector], Vector]
    """The step, given Phi and the Jacobians."""
    rescale: bool
    """Whether the rows are scaled at every iteration, or only at the first."""
    iterations: int
    trials: int


def _minimum_map(points: Points, g: Vector) -> Vector:
    return np.asarray(np.minimum(np.maximum(g, points.x - points.upper), points.x - points.lower))


def _newton_direction(points: Points, value: Vector, jac: Vector) -> Vector:
    bound = (value == points.x - points.lower) | (value == points.x - points.upper)
    return _solve_each(_combine(bound, points.scale * ~bound, jac), -value)


def _fischer_parts(points: Points, g: Vector) -> tuple[Vector, Vector]:
    inner = np.where(points.upper < np.inf, -phi(points.upper - points.x, -g), g)
    return inner, np.where(points.lower > -np.inf, phi(points.x - points.lower, inner), inner)


def _fischer(points: Points, g: Vector) -> Vector:
    return _fischer_parts(points, g)[1]


def _slopes(distance: Vector, g: Vector) -> tuple[Vector, Vector]:
    """The derivatives of phi; at its kink, those along the diagonal."""
    kink, absent = (distance == 0) & (g == 0), np.isinf(distance)
    by_distance, by_g = phi_derivatives(distance + kink, g + kink)
    return np.where(absent, 0.0, by_distance), np.where(absent, 1.0, by_g)


def _damped_direction(points: Points, value: Vector, jac: Vector) -> Vector:
    x, g = points.x, points.scale * points.f
    inner_x, inner_g = _slopes(points.upper - x, -g)
    outer_x, outer_g = _slopes(x - points.lower, _fischer_parts(points, g)[0])
    matrices = _combine(outer_x + outer_g * inner_x, outer_g * inner_g * points.scale, jac)
    gradient = np.einsum("bij,bi->bj", matrices, value)
    # A variable that the gradient presses against its bound stays out, lest projection spoil the step.
    moving = ~(((x == points.lower) & (gradient > 0)) | ((x == points.upper) & (gradient < 0)))
    matrices *= moving[:, None, :]
    normal = matrices.transpose(0, 2, 1) @ matrices
    diagonal = np.einsum("bii->bi", normal)
    damping = 1e-13 + 1e-4 * np.minimum(_squares(value), 1.0)
    diagonal += damping[:, None] * diagonal + (diagonal == 0)
    return _solve_each(normal, -gradient * moving)


_QUICK = Pass(_minimum_map, _newton_direction, rescale=True, iterations=25, trials=5)
_CAREFUL = Pass(_fischer, _damped_direction, rescale=False, iterations=50, trials=12)


def _combine(da: Vector, db: Vector, jac: Vector) -> Vector:
    """diag(da) + diag(db) J, written over J."""
    jac *= db[:, :, None]
    diagonal = np.einsum("bii->bi", jac)
    diagonal += da
    return jac


def _solve_each(matrices: Vector, rhs: Vector) -> Vector:
    """The solutions, with NaN for a singular matrix."""
    try:
        return np.linalg.solve(matrices, rhs[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        steps = np.full(rhs.shape, np.nan)
        steps[regular] = np.linalg.solve(matrices[regular], rhs[regular, :, None])[:, :, 0]
        return steps


def _squares(rows: Vector) -> Vector:
    return np.asarray(np.einsum("bi,bi->b", rows, rows))


class Lockstep:
    """The best point of every member, and the iterations that improve them."""

    def __init__(self, family: Family, aim: float, maxiter: int, deadline: float) -> None:
        self.family, self.aim, self.maxiter, self.deadline = family, aim, maxiter, deadline
        self.x = np.clip(family.x0, family.lower, family.upper)
        self.f = np.full(self.x.shape, np.nan)
        self.residual = np.full(family.size, np.inf)
        self.nit = np.zeros(family.size, dtype=int)

    def solve(self, members: Vector) -> None:
        start = self._start(members)
        for recipe, resume in ((_QUICK, False), (_CAREFUL, True), (_CAREFUL, False)):
            start = start.where(self._unfinished(start.members))
            self._descend(self.best(start.members) if resume else start, recipe)

    def best(self, members: Vector) -> Points:
        x, f, family = self.x.take(members, 0), self.f.take(members, 0), self.family
        return Points(members, x, f, family.lower[members], family.upper[members], np.ones(x.shape))

    def evaluated(self, points: Points, x: Vector) -> Points:
        """The same members at the projection of x."""
        x = np.minimum(np.maximum(x, points.lower), points.upper)
        return points._replace(x=x, f=self.family.fun(x, points.members))

    def keep(self, points: Points, bar: float = 0.0) -> None:
        """Store the points that are their members' best, or whose residual is within `bar`."""
        residual = points.residual()
        rows = ((residual < self.residual[points.members]) | (residual <= bar)).nonzero()[0]
        members = points.members[rows]
        self.x[members], self.f[members] = points.x.take(rows, 0), points.f.take(rows, 0)
        self.residual[members] = residual[rows]

    def _unfinished(self, members: Vector) -> Vector:
        return np.asarray((self.residual[members] > self.aim) & (self.nit[members] < self.maxiter))

    def _start(self, members: Vector) -> Points:
        """The members for which F is defined at the start, or a little further inside the box."""
        points = self.best(members)
        for margin in (0.0, 1e-2, 1.0):
            gap = np.minimum(margin, 0.25 * (points.upper - points.lower))
            self.keep(self.evaluated(points, np.clip(points.x, points.lower + gap, points.upper - gap)))
            points = points.where(np.isinf(self.residual[points.members]))
            if not len(points.members):
                break
        return self.best(members[np.isfinite(self.residual[members])])

    def _descend(self, points: Points, recipe: Pass) -> None:
        for iteration in range(recipe.iterations):
            if not len(points.members) or perf_counter() > self.deadline:
                return
            jac = self.family.jac(points.x, points.f, points.members)
            if recipe.rescale or iteration == 0:
                norms = np.sqrt(np.einsum("bij,bij->bi", jac, jac))
                scale = 1 / (norms + (norms == 0))
                if iteration:
                    # A row that has overshot to where it is steep, as exp is, must go on looking large.
                    overshot = np.abs(points.scale * points.f) > _OVERSHOOT * (1 + np.abs(points.x))
                    scale = np.maximum(scale, overshot * points.scale)
                points = points._replace(scale=scale)
            value = recipe.value(points, points.scale * points.f)
            step = recipe.direction(points, value, jac)
            points = self._search(points, step, _squares(value), recipe)
            self.nit[points.members] += 1
            self.keep(points)
            points = points.where(self._unfinished(points.members))

    def _search(self, points: Points, step: Vector, merit: Vector, recipe: Pass) -> Points:
        """The members whose search succeeds, at their new points."""
        found, length = [], 1.0
        waiting = np.isfinite(_squares(step))
        for _ in range(recipe.trials):
            if not waiting.all():
                rows = waiting.nonzero()[0]
                points, step, merit = points.take(rows), step.take(rows, 0), merit[rows]
            if not len(merit):
                break
            trial = self.evaluated(points, points.x + length * step)
            reached = _squares(recipe.value(trial, trial.scale * trial.f) + 0.0 * trial.f)
            accepted = reached < (1 - _ARMIJO * length) * merit
            found.append(trial.where(accepted))
            waiting, length = ~accepted, length * _SHORTENING
        if len(found) > 1:
            return Points(*map(np.concatenate, zip(*found, strict=True)))
        return found[0] if found else points
