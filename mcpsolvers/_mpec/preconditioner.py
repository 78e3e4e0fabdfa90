"""A change of variables in which the identity is a good guess of the Hessian of the Lagrangian.

SLSQP starts from the identity, and would need several solves for each variable to learn better. The guess is
of Gauss-Newton type: it holds the curvature of the leader's functions along the tangent, which takes no
solve, and leaves out that of x(z).
"""

from __future__ import annotations

import contextlib

import numpy as np
from scipy.optimize import nnls

from .._linalg.matrix import Vector, largest
from .goal import Goal
from .pieces import Tangent

# All lengths are in units of z.
_LONGEST_FIRST_STEP = 1.0
_NEARLY_ACTIVE = 1e-3
_DIFFERENCE_STEP = 1e-3
# The differences take half the square of this many evaluations.
_MAX_HESSIAN_ORDER = 80
# Relative to the largest curvature or slope. A flat direction may well be curved through x(z).
_LEAST_CURVATURE = 1e-4
# Relative to the least gain that counts, a smaller second difference is rounding.
_ROUNDING = 1e-2


def preconditioner(
    origin: Tangent, goal: Goal, values: Vector, jacobian: Vector, is_equality: Vector
) -> Vector:
    """T, such that the step is T y. It has no column for a variable that its bounds fix.

    `values` and `jacobian` are those of the objective and then the constraints, the leader's first.
    """
    size = jacobian.shape[1]
    lower, upper = (side[:size] for side in origin.box)
    movable = (lower < upper).nonzero()[0]
    multipliers, gradient = _multipliers(values, jacobian, is_equality, lower, upper)
    hessian = np.zeros((len(movable), len(movable)))
    if len(movable) <= _MAX_HESSIAN_ORDER:
        hessian = _hessian(origin, goal, np.append(1.0, -multipliers[: len(goal.is_equality)]), movable)
    curvatures, axes = np.linalg.eigh(hessian)
    curvatures, slopes = np.abs(curvatures), gradient[movable] @ axes
    floor = max(_LEAST_CURVATURE * max(largest(curvatures), largest(jacobian[0])), goal.slope_noise) or 1.0
    while largest(axes @ (slopes / np.maximum(curvatures, floor))) > _LONGEST_FIRST_STEP:
        floor *= 2
    transform = np.zeros((size, len(movable)))
    transform[movable] = axes / np.sqrt(np.maximum(curvatures, floor))
    return transform


def _multipliers(
    values: Vector, jacobian: Vector, is_equality: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Vector]:
    """Least-squares estimates for the constraints, and the gradient of the Lagrangian with them."""
    gradient, rows, identity = jacobian[0], jacobian[1:], np.eye(len(lower))
    near = (is_equality | (values[1:] <= _NEARLY_ACTIVE)).nonzero()[0]
    bounds = [identity[lower >= -_NEARLY_ACTIVE], -identity[upper <= _NEARLY_ACTIVE]]
    normals = np.vstack([rows[near], -rows[is_equality], *bounds])
    weights, multipliers = np.zeros(len(normals)), np.zeros(len(rows))
    if len(normals) and (size := largest(gradient)):
        with contextlib.suppress(RuntimeError, np.linalg.LinAlgError):  # an estimate can be spared
            weights = size * nnls(normals.T, gradient / size)[0]
    multipliers[near] = weights[: len(near)]
    multipliers[is_equality] -= weights[len(near) : len(near) + np.count_nonzero(is_equality)]
    return multipliers, gradient - weights @ normals


def _hessian(origin: Tangent, goal: Goal, weights: Vector, movable: Vector) -> Vector:
    """Of the weighted sum of the goal's program, by forward differences within the bounds."""
    # Taken a little inside the bounds of x, so that no value has to be extrapolated.
    x, (floor, ceiling) = origin.point.x, origin.point.box
    margin = np.minimum(2.01 * _DIFFERENCE_STEP * np.abs(origin.dx).max(axis=1), (ceiling - floor) / 2)
    start = x.clip(floor + margin, ceiling - margin)

    def lagrangian(step: Vector) -> float:
        values = origin.values_after(step, start)
        return (
            np.nan if values is None else float(weights @ goal.program(origin.point._replace(values=values)))
        )

    lower, upper = (side[movable] for side in origin.box)
    lengths = np.minimum(_DIFFERENCE_STEP, np.maximum(upper, -lower) / 2) * np.where(upper >= -lower, 1, -1)
    steps = np.eye(origin.size)[movable] * lengths[:, None]
    centre, singles = lagrangian(np.zeros(origin.size)), list(map(lagrangian, steps))
    changes = np.zeros((len(steps), len(steps)))
    for i, j in zip(*np.triu_indices(len(steps)), strict=True):
        changes[i, j] = changes[j, i] = lagrangian(steps[i] + steps[j]) - singles[i] - singles[j] + centre
    is_resolved = np.abs(changes) > _ROUNDING * goal.noise(origin.point)
    return np.asarray(np.where(is_resolved, changes, 0.0) / np.outer(lengths, lengths))
