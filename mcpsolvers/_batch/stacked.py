"""Newton directions for many small problems at once.

Rows of F are divided by the norms of their gradients, giving G. A reformulation Phi(x, G) = 0 has the
Newton matrix H = diag(da) + diag(db) G'. There are three directions:

- H d = -Phi for the minimum map mid(x - l, x - u, G). Far from a solution, H is that of the map smoothed
  by the function of Chen, Harker, Kanzow and Smale, which is regular even for a linear program.
- H d = -Phi for the Fischer-Burmeister function (Fischer 1992), whose merit function is smooth.
- The Levenberg-Marquardt step (H'H + mu I) d = -H' Phi for that function, which exists where H is singular.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Vector
from .._reformulations.plain_fischer import Slopes, nested_phi

# The width of the smoothing and the proximal term, relative to |Phi|.
_SMOOTHING_WIDTH = 1.6
_PROXIMAL_WEIGHT = 0.05
# A variable whose row has less weight than this goes exactly to its bound.
_NEGLIGIBLE_WEIGHT = 1e-4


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
