"""Which pairs may be at their kink, with the variable at a bound and F = 0, in the exact solution.

A pair's slack is the distance to the bound for a free variable, and |F| for an active one. It is compared
with what is unknown of it, in its own units: the error that remains in x, and the rounding of the terms of F.
Constants that cancel inside F cannot be seen from outside, so an absolute test remains for them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._linalg.matrix import Vector
from .implicit import SolutionPoint

# A generous bound on the rounding of F, relative to its terms.
_RELATIVE_ROUNDING = 1e-12
# In single precision there are too few digits to be as generous.
_FEWEST_ROUNDINGS = 10
# The fraction of `tol` below which a slack counts as zero, even where the visible terms are tiny.
_ZERO_SLACK_FRACTION = 1e-6


def near_kink(point: SolutionPoint, changes: Sequence[Vector]) -> Vector:
    """The mask of those pairs. Each of `changes` is F_p dp for a dp of about the size of p."""
    size = np.maximum(point.distance, np.abs(point.f))
    small = size <= point.tol
    if point.singular:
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


def _correction(point: SolutionPoint, f: Vector) -> Vector:
    """The change of the free variables that takes their rows of f to zero."""
    step, solved = np.zeros(len(f)), point.solve(-f[point.free])
    step[point.free] = np.nan if solved is None else solved
    return step


def _remaining_error(point: SolutionPoint) -> Vector:
    """The change of each slack over two Newton steps. The first alone may miss a term of second order."""
    first = point.newton_step
    linear = point.jac.matvec(first)
    f = point.system.fun(point.system.project(point.x + first))
    if f is None:
        # The bound itself is outside the domain, so only `tol` can speak for what the first step misses.
        return np.asarray(np.abs(np.where(point.free, first, linear)) + point.tol)
    second = _correction(point, f)
    in_f = np.abs(f - point.f) + np.abs(point.jac.matvec(second))
    return np.asarray(np.where(point.free, np.abs(first) + np.abs(second), in_f))


def _reach(point: SolutionPoint, terms: Vector) -> Vector:
    """About how far each slack would move if every F were wrong by the size of its terms."""
    factors = np.random.default_rng(0).normal(size=(3, len(terms)))
    moves = np.max([np.abs(_correction(point, terms * factor)) for factor in factors], axis=0)
    return np.where(point.free, moves, terms + point.jac.absolute_product(moves))
