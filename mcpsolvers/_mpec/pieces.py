"""The derivatives of an equilibrium on its piece, and other points of that piece.

A piece gives each pair one of its three cases. Within it x is a smooth function of z, which is p and any
superbasic variables, in their units. It ends where a slack turns negative: a free variable's distance from a
bound, or the signed F of an active one.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._differences import Differences
from .._differences.directional import Box, Function
from .._linalg.matrix import Vector, finite, largest
from .basis import Basis
from .equilibria import ROUNDING, Model, NoDerivative, Point, on_bounds
from .model import extrapolated

# Relative to the units, a smaller slope is differencing error.
SLOPE_NOISE = 3e-10
# A Newton iteration that stops contracting at a step below this has reached the noise of F.
_NOISY_STEP = 1e-9
_MAX_NEWTON_STEPS = 20
# In units of x and p. The slope at a distance d from a fold is about 1 / sqrt(d).
_STEEPEST_SLOPE = 1e3
# Old factors are kept for as long as each step is this much shorter than the last.
_CHORD_CONTRACTION = 0.1


def slacks(point: Point) -> Vector:
    """Three blocks: the distances from the two bounds, and F with the sign that the case asks for."""
    return np.concatenate([point.x - point.box[0], point.box[1] - point.x, -point.cases * point.f])


class Tangent:
    """The derivatives by z at a point of its piece.

    The active variables `released` are moved by z too, after the superbasic ones. With `like`, the basic
    variables are those of that basis.
    """

    def __init__(
        self, model: Model, point: Point, released: Vector | None = None, like: Basis | None = None
    ) -> None:
        self.model, self.point, self.units = model, point, model.units
        self._inside = point.x.clip(*point.box)
        if (jac := model.follower.jac(self._inside, point.p, point.box, self.units.x)) is None:
            raise NoDerivative
        basis = model.basis(jac, point.cases == 0) if like is None else like.with_jacobian(jac)
        if basis is None:
            raise NoDerivative
        self.basis: Basis = basis
        self.moved = basis.superbasic if released is None else np.concatenate([basis.superbasic, released])
        self.size = len(point.p) + len(self.moved)
        unlimited = np.full(len(self.moved), np.inf)
        lower, upper = ((side - point.p) / self.units.p for side in model.leader.box)
        self.box = np.concatenate([lower, -unlimited]), np.concatenate([upper, unlimited])
        """The bounds on a step in z."""

    @property
    def is_steep(self) -> bool:
        return largest((self.dx / self.units.x[:, None]).ravel()) > _STEEPEST_SLOPE

    def past_a_fold(self) -> Tangent:
        """Where x(p) is nearly vertical, a tangent in which a variable of x is moved and p follows."""
        if not self.is_steep:
            return self
        return Tangent(self.model, self.point, like=self.basis.deflated(self.units.x, self.units.f))

    def p_after(self, step: Vector) -> Vector:
        """A step to a bound of z ends on that of p exactly."""
        p, (lower, upper) = self.point.p, self.model.leader.box
        step, (least, most) = step[: len(p)], (side[: len(p)] for side in self.box)
        moved = np.where(step <= least + ROUNDING, lower, p + step * self.units.p)
        return np.asarray(np.where(step >= most - ROUNDING, upper, moved).clip(lower, upper))

    def x_after(self, step: Vector) -> Vector:
        """To first order. It takes one solve if the whole of `dx` is not known."""
        if "dx" in vars(self):
            return np.asarray(self.point.x + self.dx @ step)
        direct, f_change = self._direct
        change = direct @ step + self.basis.correction(f_change @ step)
        return np.asarray(self.point.x + np.nan_to_num(change))

    def _differenced(self, function: Function, centre: Vector, scales: Vector) -> Vector:
        """The Jacobian of a function of the step in the first entries of z. `scales` shorten the steps."""

        def change(step: Vector) -> Vector | None:
            value = function(step * scales)
            return None if value is None else value - centre

        lower, upper = (side[: len(scales)] / scales for side in self.box)
        differences = Differences(change, "3-point", lower, upper, None)
        if not finite(jacobian := differences(np.zeros(len(scales)), np.zeros(len(centre))) / scales):
            raise NoDerivative
        return np.asarray(jacobian)

    @cached_property
    def bound_slopes(self) -> tuple[Vector, Vector] | None:
        """By z. None if the bounds do not move."""
        follower, point = self.model.follower, self.point
        if not follower.has_moving_bounds:
            return None

        def joined(box: Box | None) -> Vector | None:
            return None if box is None else np.nan_to_num(np.concatenate(box), posinf=0.0, neginf=0.0)

        slopes, centre = np.zeros((2 * follower.n, self.size)), joined(point.box)
        assert centre is not None
        slopes[:, : len(point.p)] = self._differenced(
            lambda step: joined(follower.box(self.p_after(step))), centre, np.ones(len(point.p))
        )
        return slopes[: follower.n], slopes[follower.n :]

    @cached_property
    def _direct(self) -> tuple[Vector, Vector]:
        """The changes of x and F before the basic variables respond."""
        point, follower, m = self.point, self.model.follower, len(self.point.p)
        x_change, f_change = np.zeros((2, self.size, follower.n)).transpose(0, 2, 1)
        x_change[self.moved, m + np.arange(len(self.moved))] = self.units.x[self.moved]
        jac = self.basis.jac.export()
        if len(self.moved):
            f_change[:, m:] = jac @ x_change[:, m:]
        if self.bound_slopes is not None:
            x_change[:, :m] = on_bounds(x_change, point.cases[:, None], self.bound_slopes)[:, :m]
        # Differences in x miss the column of a variable whose bounds meet, so F is then differenced in p.
        lacks_columns = follower.scheme is not None and follower.has_moving_bounds
        if follower.jac_p is not None and not lacks_columns:
            f_change[:, :m] = follower.jac_p(self._inside, point.p) * self.units.p
            if self.bound_slopes is not None:
                f_change[:, :m] += jac @ x_change[:, :m]
        if follower.jac_p is None or lacks_columns or not finite(f_change):
            if (centre := self._f_after(np.zeros(m))) is None:
                raise NoDerivative
            f_change[:, :m] = self._differenced(self._f_after, centre, np.ones(m))
        return x_change, f_change

    def _f_after(self, step: Vector) -> Vector | None:
        follower, p, x = self.model.follower, self.p_after(step), self._inside
        if not follower.has_moving_bounds:
            return follower.fun(x, p)
        if (box := follower.box(p)) is None:
            return None
        carried = x + np.nan_to_num(
            on_bounds(x, self.point.cases, box) - on_bounds(x, self.point.cases, self.point.box)
        )
        return extrapolated(lambda x: follower.fun(x, p), _snapped(carried, box, self.units.x), box)

    @cached_property
    def dx(self) -> Vector:
        direct, f_change = self._direct
        if not finite(change := direct + self.basis.correction(f_change)):
            raise NoDerivative
        return np.asfortranarray(change)

    @cached_property
    def df(self) -> Vector:
        direct, f_change = self._direct
        return _denoised(f_change + self.basis.jac.export() @ (self.dx - direct), self.units.f)

    @cached_property
    def gradients(self) -> Vector:
        """Of the outputs, as rows: by adjoints if their own derivatives are known, or else along `dx`."""
        leader, p = self.model.leader, self.point.p
        known = leader.jacobians(self._inside, p) if leader.has_jacobians else None
        if known is None:
            if (centre := leader.values(self._inside, p)) is None:
                raise NoDerivative
            steepness = np.abs(self.dx / self.units.x[:, None]).max(axis=0)
            return self._differenced(self.values_after, centre, 1 / np.maximum(steepness, 1.0))
        by_x, by_p = known
        if "dx" in vars(self) or len(by_x) >= self.size or not self.basis.jac.has_entries:
            gradients = by_x @ self.dx
        else:
            direct, f_change = self._direct
            gradients = by_x @ direct + self.basis.multipliers(by_x) @ f_change
        gradients[:, : len(p)] += by_p * self.units.p
        if not finite(gradients):
            raise NoDerivative
        return np.asarray(gradients)

    def values_after(self, step: Vector, start: Vector | None = None) -> Vector | None:
        """The outputs after a step along the tangent, in few entries of z, from x or another start."""
        self.model.follower.clock.check()
        p, moved = self.p_after(step), step.nonzero()[0]
        if (box := self.model.follower.box(p)) is None:
            return None
        x = (self._inside if start is None else start) + step[moved] @ self.dx.T[moved]
        if self.model.follower.has_moving_bounds:
            x = _snapped(x, box, self.units.x)
        return extrapolated(lambda x: self.model.leader.values(x, p), x, box)

    @cached_property
    def fixed(self) -> Vector:
        """The variables whose bounds meet, and stay together as p moves."""
        meet = self.point.box[0] == self.point.box[1]
        slopes = self.bound_slopes
        return np.asarray(meet if slopes is None else meet & (slopes[0] == slopes[1]).all(axis=1))

    def limits(self) -> Vector:
        """The indices of the `slacks` that limit the piece."""
        (lower, upper), cases, movable = self.point.box, self.point.cases, ~self.fixed
        blocks = (lower > -np.inf) & (cases >= 0), (upper < np.inf) & (cases <= 0), cases != 0
        return np.concatenate([block & movable for block in blocks]).nonzero()[0]

    def slack_units(self, which: Vector) -> Vector:
        return np.asarray(np.concatenate([self.units.x, self.units.x, self.units.f])[which])

    def slack_gradients(self, which: Vector) -> Vector:
        block, i = np.divmod(which, len(self.point.x))
        block, dx = block[:, None], self.dx[i]
        if self.bound_slopes is not None:
            dx = dx - np.where(block == 0, self.bound_slopes[0][i], self.bound_slopes[1][i])
        dx = _denoised(dx, self.units.x[i])
        return np.where(block == 2, -self.point.cases[i, None] * self.df[i], np.where(block == 0, dx, -dx))

    def on_piece(self, step: Vector) -> Point | None:
        """The point of this piece after a step in z, by Newton's method. None if that does not converge."""
        follower, units, cases, p = self.model.follower, self.units, self.point.cases, self.p_after(step)
        follower.solves += 1
        if (box := follower.box(p)) is None:
            return None
        x, basis, last = on_bounds(self.x_after(step), cases, box), self.basis, np.inf
        for _ in range(_MAX_NEWTON_STEPS):
            if not finite(x) or (f := extrapolated(lambda x: follower.fun(x, p), x, box)) is None:
                return None
            if largest((f / units.f)[basis.rows]) <= ROUNDING / 10:
                break
            length = largest((change := basis.correction(f)) / units.x)
            is_slow = not length <= _CHORD_CONTRACTION * last
            if length <= ROUNDING or (is_slow and length <= _NOISY_STEP):
                break
            if is_slow and (jac := follower.jac(x.clip(*box), p, box, units.x)) is not None:
                basis = basis.with_jacobian(jac)
                length = largest((change := basis.correction(f)) / units.x)
            if length > last:
                return None
            x, last = x + change, length
        else:
            return None
        values = extrapolated(lambda x: self.model.leader.values(x, p), x, box)
        return None if values is None else Point(p, x, f, box, values, cases)


def _denoised(slopes: Vector, units: Vector) -> Vector:
    return np.where(np.abs(slopes) <= SLOPE_NOISE * units[:, None], 0.0, slopes)


def _snapped(x: Vector, box: Box, units: Vector) -> Vector:
    """x, less the error by which following a moving bound to first order leaves the box."""
    nearest = x.clip(*box)
    return np.where((np.abs(nearest - x) <= ROUNDING * units) | (box[0] == box[1]), nearest, x)
