"""Damped Newton methods that advance many small problems at once.

Each member searches its own projected path for a decrease of |Phi|^2. One that stalls leaves the pass at
once, because another direction or another start is cheaper than perseverance. Every pass takes the members
that are still unsolved in the whole batch, and a chunk is topped up as members leave it, so that few NumPy
calls are spent on few members.

No member's arithmetic depends on another's, so the answers do not depend on the chunks.

Rows of F are divided by the norms of their gradients, giving G. A reformulation Phi(x, G) = 0 has the
Newton matrix H = diag(da) + diag(db) G'. There are three directions:

- H d = -Phi for the minimum map mid(x - l, x - u, G). Far from a solution, H is that of the map smoothed
  by the function of Chen, Harker, Kanzow and Smale, which is regular even for a linear program.
- H d = -Phi for the Fischer-Burmeister function (Fischer 1992), whose merit function is smooth.
- The Levenberg-Marquardt step (H'H + mu I) d = -H' Phi for that function, which exists where H is singular.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from .._kernel import load_kernel
from .._linalg.matrix import Vector
from .._reformulations.fischer import Slopes, nested_phi
from .family import Family

# The width of the smoothing and the proximal term, relative to |Phi|.
_SMOOTHING_WIDTH = 1.6
_PROXIMAL_WEIGHT = 0.05
# A variable whose row has less weight than this goes exactly to its bound.
_NEGLIGIBLE_WEIGHT = 1e-4
# The customary value.
_ARMIJO_CONSTANT = 1e-4
# Below a half, since each trial is a call of F for few members.
_BACKTRACKING_FACTOR = 0.35
# A scaled row this many times larger than its variable keeps its earlier scale.
_OVERSHOOT_RATIO = 10.0
# A shortened step that leaves more than this fraction of the merit is a sign of stalling.
_SLOW_MERIT_FRACTION = 0.8
# The fraction of its distance to a bound that a variable keeps, once F was undefined at a trial point.
_KEPT_DISTANCE = 0.1
# Restarts together are far cheaper than the default method on each member alone.
_RESTARTS = 64
# A rejected member goes on to this fraction of its residual, as it may be in tiny units.
_REPAIR_RESIDUAL_FRACTION = 1e-6
# Above this order, LAPACK solves the Newton systems more quickly than the compiled kernel.
_MAX_COMPILED_ORDER = 24
# The reach of the restarts in turn, relative to the size of a variable.
_RESTART_RADII = (2.0, 1.0, 4.0)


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

    @staticmethod
    def joined(parts: list[Points]) -> Points:
        return parts[0] if len(parts) == 1 else Points(*map(np.concatenate, zip(*parts, strict=True)))

    def gaps(self) -> Vector:
        """The natural residual of each pair."""
        return minimum_map(self, self.f)

    def residual(self) -> Vector:
        """The largest residual of each member; infinite where F is undefined."""
        # An infinite F against a bound has a natural residual of zero, so 0 * F makes it NaN.
        errors = np.abs(self.gaps()) + 0.0 * self.f
        # NumPy reduces across long rows many times faster than along short ones.
        largest = np.ascontiguousarray(errors.T).max(axis=0)
        return np.where(np.isnan(largest), np.inf, largest)


def minimum_map(points: Points, g: Vector) -> Vector:
    return np.asarray(np.minimum(np.maximum(g, points.x - points.upper), points.x - points.lower))


def smoothed_direction(points: Points, value: Vector, jac: Vector) -> Vector:
    norm = np.sqrt(squares(value))
    width = ((_SMOOTHING_WIDTH * norm) ** 2 * np.minimum(norm, 1.0) + 1e-300)[:, None]
    target = points.x - points.scale * points.f

    def side(bound: Vector) -> Vector:
        """The sign of target - bound, smoothed."""
        beyond = np.clip(target - bound, -1e150, 1e150)
        return np.asarray(beyond / np.sqrt(beyond * beyond + width))

    free = 0.5 * (side(points.lower) - side(points.upper))
    free *= free > _NEGLIGIBLE_WEIGHT
    return solve_each(_combine(1 - free, free * points.scale, jac), -value)


def _phi(points: Points, g: Vector) -> Slopes:
    return nested_phi(points.x, g, points.lower, points.upper if (points.upper < np.inf).any() else None)


def fischer(points: Points, g: Vector) -> Vector:
    return _phi(points, g).value


def fischer_direction(points: Points, value: Vector, jac: Vector) -> Vector:
    _, da, db, _ = _phi(points, points.scale * points.f)
    proximal = _PROXIMAL_WEIGHT * np.minimum(np.sqrt(squares(value)), 1.0)[:, None]
    return solve_each(_combine(da + proximal * db, db * points.scale, jac), -value)


def damped_direction(points: Points, value: Vector, jac: Vector) -> Vector:
    x, (_, da, db, _) = points.x, _phi(points, points.scale * points.f)
    matrices = _combine(da, db * points.scale, jac)
    gradient = np.einsum("bij,bi->bj", matrices, value)
    # A variable that the gradient presses against its bound stays out, lest projection spoil the step.
    moving = ~(((x == points.lower) & (gradient > 0)) | ((x == points.upper) & (gradient < 0)))
    matrices *= moving[:, None, :]
    normal = matrices.transpose(0, 2, 1) @ matrices
    diagonal = np.einsum("bii->bi", normal)
    damping = 1e-13 + 1e-4 * np.minimum(squares(value), 1.0)
    diagonal += damping[:, None] * diagonal + (diagonal == 0)
    return solve_each(normal, -gradient * moving)


def _combine(da: Vector, db: Vector, jac: Vector) -> Vector:
    """diag(da) + diag(db) J, written over J."""
    jac *= db[:, :, None]
    diagonal = np.einsum("bii->bi", jac)
    diagonal += da
    return jac


def solve_each(matrices: Vector, rhs: Vector) -> Vector:
    """The solutions, with NaN for a singular matrix."""
    try:
        return np.linalg.solve(matrices, rhs[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        steps = np.full(rhs.shape, np.nan)
        steps[regular] = np.linalg.solve(matrices[regular], rhs[regular, :, None])[:, :, 0]
        return steps


def any_in_row(mask: Vector) -> Vector:
    """`mask.any(axis=1)`, which is slow along short rows."""
    found = np.zeros(len(mask), dtype=bool)
    found[np.flatnonzero(mask) // mask.shape[1]] = True
    return found


def squares(rows: Vector) -> Vector:
    return np.asarray(np.einsum("bi,bi->b", rows, rows))


class Pass(NamedTuple):
    value: Callable[[Points, Vector], Vector]
    """Phi, given G."""
    direction: Callable[[Points, Vector, Vector], Vector]
    """The step, given Phi and the Jacobians."""
    iterations: int
    trials: int
    patience: int
    """The signs of stalling after which a member leaves."""
    growth: float = 1.0
    """The factor by which a step may raise the merit."""
    rescale: bool = True
    """Whether the rows are scaled at every iteration, or only at the first."""


_SMOOTHED = Pass(minimum_map, smoothed_direction, iterations=40, trials=6, patience=4)
_FISCHER = Pass(fischer, fischer_direction, iterations=30, trials=4, patience=5, growth=10.0)
_DAMPED = Pass(fischer, damped_direction, iterations=40, trials=10, patience=6, rescale=False)
_RESTART = Pass(fischer, fischer_direction, iterations=20, trials=5, patience=3)


class Lockstep:
    """The best point of every member, and the iterations that improve them."""

    def __init__(self, family: Family, target_tol: float, maxiter: int, deadline: float, chunk: int) -> None:
        self.family, self.maxiter, self.deadline, self._chunk = family, maxiter, deadline, chunk
        self.targets = np.full(family.size, target_tol, dtype=float)
        """The residual at which each member is done."""
        self.x = np.ascontiguousarray(np.clip(family.x0, family.lower, family.upper))
        self.f = np.full(self.x.shape, np.nan)
        self.start_f = self.f
        self.residual = np.full(family.size, np.inf)
        self.nit = np.zeros(family.size, dtype=np.intp)
        # In the current pass: the iteration at which a member leaves, and its signs of stalling.
        self._last, self._stalls = np.zeros((2, family.size), dtype=np.intp)
        self._interior = np.zeros(family.size, dtype=np.intp)
        self.kernel: Any = load_kernel() if family.n <= _MAX_COMPILED_ORDER else None

    def solve(self, acceptable_tol: float, after_pass: Callable[[Vector], None]) -> None:
        """An acceptable member is not restarted. `after_pass` sees those that a pass leaves short."""
        for members in self.chunks(np.arange(self.family.size)):
            self._find_start(members)
            if self.late():
                return
        self.start_f = self.f.copy()
        x, members = self.x.copy(), np.isfinite(self.residual).nonzero()[0]

        def start(members: Vector) -> Points:
            return self.evaluated(self.best(members), x.take(members, 0))

        for recipe, origin in ((_SMOOTHED, self.best), (_FISCHER, start), (_DAMPED, self.best)):
            members = members[self._unfinished(members)]
            self._descend(members, origin, recipe)
            after_pass(members[self.residual[members] > self.targets[members]])
        members = members[self._unfinished(members)]
        for attempt in range(_RESTARTS):
            # Half of a member's iterations are saved for the default method.
            members = members[
                (self.residual[members] > acceptable_tol) & (2 * self.nit[members] < self.maxiter)
            ]
            self._descend(members, partial(self._scattered, x, attempt), _RESTART)

    def tighten(self, members: Vector) -> None:
        """Go on, far below their present residuals, with members that were not accepted."""
        self.targets[members] = _REPAIR_RESIDUAL_FRACTION * self.residual[members]
        self.family.tightened[members] = True
        for recipe in (_SMOOTHED, _FISCHER):
            self._descend(members[self._unfinished(members)], self.best, recipe)

    def chunks(self, members: Vector) -> Iterator[Vector]:
        return (members[first : first + self._chunk] for first in range(0, len(members), self._chunk))

    def late(self) -> bool:
        return perf_counter() > self.deadline

    def best(self, members: Vector) -> Points:
        """A scale of zero stands for none yet."""
        x, f = self.x.take(members, 0), self.f.take(members, 0)
        lower, upper = _rows_of(self.family.lower, members), _rows_of(self.family.upper, members)
        return Points(members, x, f, lower, upper, np.zeros(lower.shape))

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
        return np.asarray(
            (self.residual[members] > self.targets[members]) & (self.nit[members] < self.maxiter)
        )

    def _find_start(self, members: Vector) -> None:
        """Evaluate F at the start or, where it is undefined, a little further inside the box."""
        points = self.best(members)
        for margin in (0.0, 1e-2, 1.0):
            gap = np.minimum(margin, 0.25 * (points.upper - points.lower))
            self.keep(self.evaluated(points, np.clip(points.x, points.lower + gap, points.upper - gap)))
            points = points.where(np.isinf(self.residual[points.members]))
            if not len(points.members):
                break

    def _scattered(self, starts: Vector, attempt: int, members: Vector) -> Points:
        """Random points of the box around the starts. Every member gets the same draw."""
        points, start = self.best(members), starts.take(members, 0)
        radius = _RESTART_RADII[attempt % len(_RESTART_RADII)] * (
            1 + np.maximum(np.abs(start), np.abs(points.x))
        )
        low, high = np.maximum(points.lower, start - radius), np.minimum(points.upper, start + radius)
        shares = np.random.default_rng(attempt).random(self.family.n)
        points = self.evaluated(points, low + shares * (high - low))
        return points.where(np.isfinite(points.residual()))

    def _descend(self, waiting: Vector, origin: Callable[[Vector], Points], recipe: Pass) -> None:
        self._last[waiting], self._stalls[waiting] = self.nit[waiting] + recipe.iterations, 0
        points = self.best(waiting[:0])
        while (len(waiting) or len(points.members)) and not self.late():
            room = self._chunk - len(points.members)
            if len(waiting) and 4 * room >= 3 * self._chunk:
                points, waiting = Points.joined([points, origin(waiting[:room])]), waiting[room:]
            if len(points.members):
                points = self._iterate(points, recipe)

    def _iterate(self, points: Points, recipe: Pass) -> Points:
        """Take a step, and return the members that go on."""
        if recipe is _SMOOTHED and self.kernel is not None:
            return self._iterate_in_kernel(points)
        jac = self.family.jac(points.x, points.f, points.members)
        points = points._replace(scale=_row_scales(points, jac, recipe.rescale))
        value = recipe.value(points, points.scale * points.f)
        points = self._search(points, recipe.direction(points, value, jac), squares(value), recipe)
        members = points.members
        self.nit[members] += 1
        self.keep(points)
        hopeful = (self.nit[members] < self._last[members]) & (self._stalls[members] < recipe.patience)
        return points.where(hopeful & self._unfinished(members))

    def _iterate_in_kernel(self, points: Points) -> Points:
        """The same, but the arrays of the points are overwritten."""
        points, best = points._replace(members=points.members.copy()), (self.x, self.f, self.residual)
        iteration = self.kernel.SmoothedIteration(points, best, self._stalls, self._interior)
        jac = self.family.jac(points.x, points.f, points.members, is_writable=False)
        iteration.run(jac, self.family.fun, _SMOOTHED.trials)
        count = iteration.drop_finished(self.nit, self._last, self.targets, self.maxiter, _SMOOTHED.patience)
        return Points(*(array[:count] for array in points))

    def _search(self, points: Points, step: Vector, merit: Vector, recipe: Pass) -> Points:
        """The members whose search succeeds, at their new points."""
        found, length = [], np.ones(len(merit))
        waiting = np.isfinite(squares(step))
        for _ in range(recipe.trials):
            if not waiting.all():
                rows = waiting.nonzero()[0]
                points, step, merit, length = points.take(rows), step.take(rows, 0), merit[rows], length[rows]
            if not len(merit):
                break
            interior, x = self._interior[points.members] != 0, points.x + length[:, None] * step
            trial = self.evaluated(points, _held_inside(points, x, interior, merit) if interior.any() else x)
            reached = squares(recipe.value(trial, trial.scale * trial.f) + 0.0 * trial.f)
            waiting = ~(reached < (1 - _ARMIJO_CONSTANT * length) * recipe.growth * merit)
            found.append(trial.where(~waiting))
            self._stalls[
                points.members[~waiting & (reached > np.where(length < 1, _SLOW_MERIT_FRACTION, 1.0) * merit)]
            ] += 1
            # F is often undefined just on a bound, as a logarithm is: try the same step short of it.
            again = np.isnan(reached) & ~interior
            self._interior[points.members[again]] = True
            length = np.where(again, length, _BACKTRACKING_FACTOR * length)
            if not waiting.any():
                break
        return Points.joined(found) if found else points


def _rows_of(bounds: Vector, members: Vector) -> Vector:
    """A new C-ordered array. `take` is the quickest way, but would first copy a broadcast one whole."""
    if bounds.flags.c_contiguous:
        return bounds.take(members, 0)
    return (
        bounds[:1].repeat(len(members), 0)
        if bounds.strides[0] == 0
        else np.ascontiguousarray(bounds[members])
    )


def _row_scales(points: Points, jac: Vector, rescale: bool) -> Vector:
    norms = np.sqrt(np.einsum("bij,bij->bi", jac, jac))
    scale = 1 / (norms + (norms == 0))
    if not rescale:
        return np.where(points.scale > 0, points.scale, scale)
    # A row that has overshot to where it is steep, as exp is, must go on looking large.
    overshot = np.abs(points.scale * points.f) > _OVERSHOOT_RATIO * (1 + np.abs(points.x))
    return np.asarray(np.maximum(scale, overshot * points.scale))


def _held_inside(points: Points, x: Vector, interior: Vector, merit: Vector) -> Vector:
    """x, stopped short of the bounds for the `interior` members: the less so, the nearer a solution is."""
    kept = (interior * _KEPT_DISTANCE * np.minimum(np.sqrt(merit), 1.0))[:, None]
    # An infinite bound gives NaN, which fmax and fmin pass over.
    x = np.fmax(x, points.lower + kept * (points.x - points.lower))
    return np.asarray(np.fmin(x, points.upper - kept * (points.upper - points.x)))
