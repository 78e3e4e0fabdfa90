"""What can make an optimum misleading: wrong derivatives from the user, and a follower with other answers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from .._differences.directional import Box, SlopeCheck, off_the_bounds, random_direction
from .._linalg.matrix import Vector
from .._reporting.names import Names, number
from .equilibria import Model, Point
from .model import Follower, Leader

# The relative error that passes in a derivative that the user wrote.
_DERIVATIVE_RTOL = 1e-4
# In units of x. The follower is solved again from starts this far from its answer, on either side.
_START_DISTANCES = (0.1, 1.0, 4.0)
# Relative to its terms, an output that differs by more between two equilibria depends on the choice.
_SAME_OUTPUT_RTOL = 1e-6
_SAME_X_RTOL = 1e-5


def discard_wrong_derivatives(follower: Follower, leader: Leader, point: Point) -> list[str]:
    """Put differences in the place of those that fail a check along one direction, and say so."""
    if follower.problem._structure is not None:
        return []
    precision, wrong = follower.precision, []
    x, p = off_the_bounds(point.x, point.box, precision), off_the_bounds(point.p, leader.box, precision)
    disagrees = partial(_disagrees, precision=precision)
    if (
        jac := follower.jac(x, p, point.box, np.ones(len(x))) if follower.scheme is None else None
    ) is not None:
        terms = jac.absolute_product(x)
        if disagrees(lambda x: follower.fun(x, p), x, point.box, jac.matvec, jac.absolute_product, terms):
            follower.scheme = "3-point"
            wrong.append("jac")
    if follower.jac_p is not None:
        slopes = follower.jac_p(x, p)
        terms = np.abs(slopes) @ np.abs(p) + (0.0 if jac is None else jac.absolute_product(x))
        if disagrees(lambda p: follower.fun(x, p), p, leader.box, slopes.dot, np.abs(slopes).dot, terms):
            follower.jac_p = None
            wrong.append("jac_p")
    if leader.has_jacobians and (parts := leader.jacobians(x, p)) is not None:
        slopes, z = np.hstack(parts), np.concatenate([x, p])
        box = np.append(point.box[0], leader.box[0]), np.append(point.box[1], leader.box[1])
        sizes = np.abs(slopes).dot
        if disagrees(
            lambda z: leader.values(*np.split(z, [len(x)])), z, box, slopes.dot, sizes, sizes(abs(z))
        ):
            leader.has_jacobians = False
            wrong.append('grad or the "jac" of a constraint')
    return [f"At the start, {name} disagrees with differences, which were used instead." for name in wrong]


def _disagrees(
    function: Callable[[Vector], Vector | None],
    z: Vector,
    box: Box,
    product: Callable[[Vector], Vector],
    absolute_product: Callable[[Vector], Vector],
    terms: Vector,
    precision: float,
) -> bool:
    if (centre := function(z)) is None:
        return False
    v = random_direction(z, box, np.random.default_rng(0))
    check = SlopeCheck(function, z, centre, terms, precision)
    return bool(check.wrong_rows(v, product(v), absolute_product(np.abs(v)), _DERIVATIVE_RTOL).any())


def other_equilibrium(model: Model, point: Point, is_thorough: bool, sign: float) -> list[str]:
    """A warning if another equilibrium at this p has another objective, or violates a constraint.

    A large follower gets random starts only if its equations are singular.
    """
    leader, basis, starts = model.leader, model.last_basis, [model.follower.problem.x0]
    if is_thorough or (basis is not None and len(basis.superbasic)):
        random = np.random.default_rng(0)
        moves = [distance * model.units.x * random.normal(size=len(point.x)) for distance in _START_DISTANCES]
        starts += [point.x + side * move for move in moves for side in (1, -1)]
    for start in starts:
        if (other := model.equilibrium(point.p, start, is_warm=False)) is None:
            continue
        moved = (np.abs(other.x - point.x) > _SAME_X_RTOL * model.units.x).nonzero()[0]
        allowed = _SAME_OUTPUT_RTOL * np.maximum(model.output_terms, np.abs(other.values))
        differs = np.abs(other.values - point.values) > allowed
        differs[1:] &= np.abs(leader.violations(other.values)) > allowed[1:]
        if len(moved) and differs.any():
            k, names = int(differs.argmax()), Names(model.follower.problem).variables(moved)
            effect = (
                f"{leader.name(k)} is violated" if k else f"the objective is {number(sign * other.values[0])}"
            )
            return [
                "The follower's answer is not unique at this p, and the result depends on the choice: at an "
                f"equilibrium with other values of {names}, {effect}."
            ]
    return []
