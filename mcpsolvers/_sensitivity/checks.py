"""What can make a sensitivity wrong: pairs at a kink, and errors in the derivatives that it rests on.

A pair's slack is the distance to the bound for a free variable, and |F| for an active one. It is compared
with what is unknown of it, in its own units: the error that remains in x, and the rounding of the terms of F.
Constants that cancel inside F cannot be seen from outside, so an absolute test remains for them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._differences.directional import Function, SlopeCheck, off_the_bounds, random_direction
from .._linalg.matrix import Vector
from .._reporting.names import Names
from .forcing import Forcing
from .point import SolutionPoint

# A generous bound on the rounding of F, relative to its terms.
_RELATIVE_ROUNDING = 1e-12
# In single precision there are too few digits to be as generous.
_FEWEST_ROUNDINGS = 10
# The fraction of `tol` below which a slack counts as zero, even where the visible terms are tiny.
_ZERO_SLACK_FRACTION = 1e-6
# The relative errors that pass, in a Jacobian that the user wrote and in one from differences.
_GIVEN_JACOBIAN_RTOL = 1e-4
_DIFFERENCED_JACOBIAN_RTOL = 1e-3


def near_kink(point: SolutionPoint, changes: Sequence[Vector]) -> Vector:
    """The mask of those pairs. Each of `changes` is F_p dp for a dp of about the size of p."""
    size = np.maximum(point.distance, np.abs(point.f))
    small = size <= point.tol
    if point.singular and point.pseudoinverse is None:
        return np.asarray(small)
    # A small distance may be rounding itself, so it is no evidence of the size of the terms.
    known = np.maximum(np.abs(point.x) - np.where(small, point.distance, 0.0), 0.0)
    reach = _reach(point, np.max(np.abs(changes), axis=0) + point.jac.absolute_product(known))
    slack = np.where(point.free, point.distance, np.abs(point.f))
    resolved = (
        slack
        > 2 * _remaining_error(point) + max(_RELATIVE_ROUNDING, _FEWEST_ROUNDINGS * point.precision) * reach
    )
    unseen = (small & (reach == 0)) | (size <= _ZERO_SLACK_FRACTION * point.tol)
    return np.asarray((unseen | ~resolved) & np.isfinite(slack))


def _remaining_error(point: SolutionPoint) -> Vector:
    """The change of each slack over two Newton steps. The first alone may miss a term of second order."""
    first = point.newton_step()
    linear = point.jac.matvec(first)
    f = point.system.fun(point.system.project(point.x + first))
    if f is None:
        # The bound itself is outside the domain, so only `tol` can speak for what the first step misses.
        return np.asarray(np.abs(np.where(point.free, first, linear)) + point.tol)
    second = point.correction(f)
    in_f = np.abs(f - point.f) + np.abs(point.jac.matvec(second))
    return np.asarray(np.where(point.free, np.abs(first) + np.abs(second), in_f))


def _reach(point: SolutionPoint, terms: Vector) -> Vector:
    """About how far each slack would move if every F were wrong by the size of its terms."""
    factors = np.random.default_rng(0).normal(size=(3, len(terms)))
    moves = np.max([np.abs(point.correction(terms * factor)) for factor in factors], axis=0)
    return np.where(point.free, moves, terms + point.jac.absolute_product(moves))


def jacobian_warnings(point: SolutionPoint) -> list[str]:
    system, problem = point.system, point.system.problem
    if system.structure is not None or not point.free.any():
        return []
    x, f, matrix, box = point.x, point.f, point.jac, (system.lower, system.upper)
    given = not isinstance(problem.jac, str)
    if given and ((inside := off_the_bounds(x, box, point.precision)) != x).any():
        f_inside, matrix_inside = system.fun(inside), system.calls.jac(inside)
        if f_inside is not None and matrix_inside is not None:
            x, f, matrix = inside, f_inside, matrix_inside
    v = random_direction(x, box, np.random.default_rng(0))
    check = SlopeCheck(system.fun, x, f, matrix.absolute_product(x), point.precision)
    wrong = check.wrong_rows(
        v,
        matrix.matvec(v),
        matrix.absolute_product(v),
        _GIVEN_JACOBIAN_RTOL if given else _DIFFERENCED_JACOBIAN_RTOL,
    )
    if given:
        return _cautions(point, wrong, "jac disagrees with differences of F", "diagnose finds the entries.")
    if problem.jac == "cs":
        cause = 'F may not be analytic, as jac="cs" needs.'
    elif problem.jac_sparsity is not None:
        cause = "An entry may be missing from jac_sparsity."
    else:
        cause = "F may be noisy or very steep; pass jac."
    return _cautions(point, wrong, "Differences of F disagree with one another", cause)


def forcing_warnings(point: SolutionPoint, values: Function, p: Vector, forcing: Any) -> list[str]:
    """`forcing` holds the user's `jac_p`, and should be the Jacobian of `values` at p."""
    if (centre := values(p)) is None:
        return []
    unbounded = np.full(len(p), np.inf)
    v = random_direction(p, (-unbounded, unbounded), np.random.default_rng(0))
    check = SlopeCheck(values, p, centre, point.term_sizes() + abs(forcing) @ np.abs(p), point.precision)
    wrong = check.wrong_rows(v, forcing @ v, abs(forcing) @ np.abs(v), _GIVEN_JACOBIAN_RTOL)
    return _cautions(point, wrong, "jac_p disagrees with differences of F", "Correct it, or leave it out.")


def surplus_warnings(point: SolutionPoint, differences: Forcing, forcing: Any) -> list[str]:
    """An equation beside a fixed variable is not solved for, so the others must keep it zero."""
    equations = point.system.equations
    if (
        equations is None
        or not (equations & point.fixed).any()
        or not (found := differences.random_changes())
    ):
        return []
    dp, direct = found
    dx = point.correction(forcing @ dp)
    sizes = np.abs(direct) + point.jac.absolute_product(dx) + point.term_sizes()
    drifts = np.abs(direct + point.jac.matvec(dx)) > _DIFFERENCED_JACOBIAN_RTOL * sizes
    if not len(rows := (drifts & equations & point.fixed).nonzero()[0]):
        return []
    names = Names(point.system.problem).rows(rows)
    return [
        f"The surplus equation {names} holds here, but not once the parameters change: no solution is near."
    ]


def _cautions(point: SolutionPoint, wrong: Vector, fault: str, advice: str) -> list[str]:
    # The row of a variable at a bound does not enter the derivatives.
    if not len(rows := (wrong & point.free).nonzero()[0]):
        return []
    return [f"{fault} in {Names(point.system.problem).rows(rows)}, so the derivatives are wrong. {advice}"]
