"""Checks of the derivatives that a sensitivity rests on, along a random direction at the solution."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.differences.check import SlopeCheck, off_the_bounds, random_direction
from .._core.differences.directional import Function
from .._linalg.matrix import Vector
from .._reporting.names import Names
from .implicit import SolutionPoint

# The relative errors that pass, in a Jacobian that the user wrote and in one from differences.
_GIVEN_JACOBIAN_RTOL = 1e-4
_DIFFERENCED_JACOBIAN_RTOL = 1e-3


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


def _cautions(point: SolutionPoint, wrong: Vector, fault: str, advice: str) -> list[str]:
    # The row of a variable at a bound does not enter the derivatives.
    if not len(rows := (wrong & point.free).nonzero()[0]):
        return []
    return [f"{fault} in {Names(point.system.problem).rows(rows)}, so the derivatives are wrong. {advice}"]
