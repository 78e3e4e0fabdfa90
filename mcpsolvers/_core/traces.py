"""Rows that hold nothing but traces.

In a degenerate solution some rows have no terms but the rounding errors of other rows, or of the data. Such a
row is never small beside its own terms. As Arioli, Demmel and Duff (1989) do for sparse linear systems, we
compare it with the sizes that its variables could have. Here those come from the rows that they share with
real terms, so that a block in small units is no trace of one in large units.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._linalg.matrix import Vector, largest
from .boundary import Point, evaluated
from .soundness import violation
from .user_system import UserSystem

TRACE = 1e-10
_ROUNDS, _CLEARINGS = 6, 30
# Shares of the largest variable below which others may be only the remains of a method.
_LEVELS = (1e-17, 1e-14, 1e-11, 1e-8, 1e-4, np.inf)


def without_traces(user: UserSystem, x: Vector) -> Iterator[Vector]:
    """x with ever more of its smallest entries set to zero, or to the bound that is nearest to zero."""
    origin, sizes, cleared = user.project(np.zeros(user.n)), np.abs(x), 0
    movable = x != origin
    for level in _LEVELS:
        traces = movable & (sizes <= level * largest(x))
        if (count := int(np.count_nonzero(traces))) > cleared:
            cleared = count
            yield np.where(traces, origin, x)


def without_idle_rows(user: UserSystem, point: Point, share: float, tolerance: float) -> Iterator[Point]:
    """The point with zeros for the variables that make up unsound rows, if that harms no other row.

    A part of a model with nothing to drive it, such as grains that touch without a load, is solved by zeros.
    A method only tends to them, and in its own units they need not be small beside anything.
    """
    jac, origin = user.jac(point.x), user.project(np.zeros(user.n))
    if (listed := jac.entries()) is None:
        return
    for _ in range(_CLEARINGS):
        terms = jac.absolute_product(point.x)
        unsound = violation(user, point.x, point.f) > share * terms
        if not unsound.any():
            yield point
            return
        parts = np.abs(listed.values * point.x[listed.columns])
        idle = listed.columns[unsound[listed.rows] & (parts > share * terms[listed.rows])]
        x = point.x.copy()
        x[idle] = origin[idle]
        if (
            np.array_equal(x, point.x)
            or (cleared := evaluated(user, x)) is None
            or cleared.residual > tolerance
        ):
            return
        point = cleared


def natural_sizes(user: UserSystem, point: Point) -> Vector:
    """The largest size at which each variable matches the terms of one of its rows, up to that of x."""
    jac, sizes, cap = user.jac(point.x), np.abs(point.x), largest(point.x)
    if (listed := jac.entries()) is None:
        return np.full(user.n, cap)
    rows, columns, slopes = listed.rows, listed.columns, np.abs(listed.values)
    own = terms = jac.absolute_product(sizes) + np.abs(point.f)
    reached = np.zeros(user.n, dtype=bool)
    for _ in range(_ROUNDS):
        np.maximum.at(sizes, columns, np.minimum(terms[rows] / slopes, cap))
        # Sizes pass on only through rows of traces, and once through each, or they would grow in circles.
        possible = jac.absolute_product(sizes)
        fresh = (own <= TRACE * possible) & ~reached
        if not fresh.any():
            break
        terms, reached = np.where(fresh, possible, terms), reached | fresh
    return np.asarray(sizes)


def only_traces(user: UserSystem, point: Point, rows: Vector, sizes: Vector, share: float) -> bool:
    """Whether changes that are mere traces beside the `sizes` would mend each of these rows."""
    x, f, jac = point.x, point.f, user.jac(point.x)
    if not user.linear:
        # A variable that is pressed against its bound cannot be the one to change.
        sizes = sizes * (np.abs(f) - violation(user, x, f) <= share * jac.absolute_product(sizes))
    reach = TRACE * jac.absolute_product(sizes)
    if (violation(user, x, f) > reach)[rows].any():
        return False
    if user.linear:
        return True
    # F must be linear that far, which a fading row is not, and no other row may hang on ratios of the traces.
    involved = jac.transposed().absolute_product(rows.astype(float)) > 0
    lengths = TRACE * sizes * involved * np.linspace(1.0, 2.0, user.n)
    moved = user.project(np.where(x + lengths <= user.upper, x + lengths, x - lengths))
    if (value := user.fun(moved)) is None:
        return False
    terms = jac.absolute_product(x) + np.abs(f)
    linear = np.abs(value - f - jac.matvec(moved - x)) <= 0.1 * reach
    calm = (np.abs(value - f) <= share * terms) | (terms <= reach)
    return bool(np.where(rows, linear, calm | (terms == 0)).all())
