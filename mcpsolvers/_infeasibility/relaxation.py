"""Linear inequalities that every solution must satisfy.

A solution has F_i >= 0 if x_i has no upper bound, F_i <= 0 if it has no lower bound, and F_i = 0 in an
equation. If F(x) lies in A x + [low, high] throughout the box, those conditions imply

    -high <= A x    and    A x <= -low.

For a linear problem A is its matrix. For a model with expressions, A holds the linear terms and interval
arithmetic bounds the rest. For any other F, A x + c is a tangent, which only samples can test.

Complementarity says more. If F_i <= 0 whenever x_i is at its lower bound, every solution has F_i <= 0; and if
F_i > 0 throughout, x_i is fixed at that bound. `strengthened` adds those conditions.
"""

from __future__ import annotations

import sys
from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Entries, Vector
from .._linalg.sparse import can_list, with_entries
from .._model.evaluator import Point, UserSystem, evaluated
from .._model.problem import ModelRows
from .farkas import EXACT_CANCELLATION, Inequalities

_EPS = sys.float_info.epsilon
# Bounds spread by one row in a round. A limit keeps the time linear.
_PROPAGATION_ROUNDS = 10
# Differences have about half the digits of F.
_DIFFERENCE_ERRORS = 64.0


class Enclosure(NamedTuple):
    """F(x) lies in A x + [low, high]."""

    entries: Entries
    low: Vector
    high: Vector
    cancellation: float = EXACT_CANCELLATION

    def inequalities(self, at_least: Vector, at_most: Vector, lower: Vector, upper: Vector) -> Inequalities:
        """For the masks of the rows that must be at least zero, and at most zero."""
        sides = np.where(at_least, -self.high, -np.inf), np.where(at_most, -self.low, np.inf)
        return Inequalities(self.entries, *sides, lower, upper, self.cancellation)


def required_signs(user: UserSystem) -> tuple[Vector, Vector]:
    """The masks of the rows that must be at least zero, and at most zero."""
    is_equation = False if user.equations is None else user.equations
    return ~user.has_upper | is_equation, ~user.has_lower | is_equation


def exact_enclosure(user: UserSystem, start: Point) -> Enclosure | None:
    """From the model's own coefficients and expressions, if it has any."""
    stated = None if user.structure is None else user.structure.model_rows
    if stated is not None and stated.fun is user.problem.fun:
        return _from_expressions(user, stated)
    if not user.linear:
        return None
    # Far from zero, rounding would swamp the constant terms.
    return tangent(user, evaluated(user, user.project(np.zeros(user.n))) or start)


def tangent(user: UserSystem, point: Point) -> Enclosure | None:
    """The linearization at a point. None for a large matrix-free Jacobian."""
    jac = user.jac(point.x)
    if not can_list(jac) or (entries := with_entries(jac).entries()) is None:
        return None
    constants, lengths = point.f - jac.matvec(point.x), np.bincount(entries.rows, minlength=user.n)
    rounding = (lengths + 2) * user.precision * jac.absolute_product(point.x)
    error = EXACT_CANCELLATION * user.precision / _EPS
    if user.problem.jac in ("2-point", "3-point"):
        error = _DIFFERENCE_ERRORS * user.precision**0.5
    return Enclosure(entries, constants - rounding, constants + rounding, error)


def _from_expressions(user: UserSystem, stated: ModelRows) -> Enclosure:
    from nlio._evaluate.intervals import enclose

    n_own, has_row = len(stated.model.x0), stated.rows >= 0
    linear, remainder = enclose(stated.model._contents, user.lower[:n_own], user.upper[:n_own])
    place = np.full(len(remainder.low), -1)
    place[stated.rows[has_row]] = has_row.nonzero()[0]
    used, slacks = place[linear.rows] >= 0, np.arange(n_own, user.n)
    entries = Entries(
        np.concatenate([place[linear.rows[used]], slacks]),
        np.concatenate([linear.columns[used], slacks]),
        np.concatenate([linear.coefficients[used], -np.ones(len(slacks))]),
    )
    low, high = (np.append(end, 0.0)[stated.rows] - stated.right_sides for end in remainder)
    return Enclosure(entries, low, high)


def strengthened(user: UserSystem, enclosure: Enclosure, tolerance: float) -> Inequalities:
    """With the signs and the fixed variables that complementarity implies.

    The rows tighten the bounds on the way, but the result keeps the user's, since they are to be reported.
    """
    (rows, columns, values), n = enclosure.entries, user.n
    (at_least, at_most), is_own = required_signs(user), rows == columns
    diagonal, can_move = np.bincount(rows[is_own], values[is_own], n), user.lower < user.upper
    is_paired = can_move if user.equations is None else can_move & ~user.equations
    box = tight = user.lower, user.upper
    for _ in range(_PROPAGATION_ROUNDS):
        least, greatest = enclosure.inequalities(at_least, at_most, *tight).extreme_terms()
        at_lower = _upper_sum(rows, np.where(is_own, 0.0, greatest), enclosure.high + diagonal * user.lower)
        at_upper = -_upper_sum(rows, np.where(is_own, 0.0, -least), -enclosure.low - diagonal * user.upper)
        at_most = at_most | (can_move & (at_lower <= 0))
        at_least = at_least | (can_move & (at_upper >= 0))
        to_lower = is_paired & user.has_lower & (-_upper_sum(rows, -least, -enclosure.low) > tolerance)
        to_upper = is_paired & user.has_upper & (_upper_sum(rows, greatest, enclosure.high) < -tolerance)
        box = np.where(to_upper, user.upper, box[0]), np.where(to_lower, user.lower, box[1])
        system = enclosure.inequalities(at_least, at_most, *box)
        known = system._replace(lower=np.maximum(box[0], tight[0]), upper=np.minimum(box[1], tight[1]))
        tight = _implied_bounds(known, tolerance)
        if (tight[0] > tight[1]).any():
            break
    return system


def _upper_sum(rows: Vector, terms: Vector, constants: Vector) -> Vector:
    """The sum of each row's terms and its constant, rounded up."""
    n = len(constants)
    sizes = np.bincount(rows, np.abs(terms), n) + np.abs(constants)
    return np.asarray(
        np.bincount(rows, terms, n) + constants + (np.bincount(rows, minlength=n) + 4) * _EPS * sizes
    )


def _implied_bounds(system: Inequalities, tolerance: float) -> tuple[Vector, Vector]:
    """The bounds that each row puts on each of its variables, when the others do their best."""
    (rows, columns, values), lower, upper = system.entries, system.lower.copy(), system.upper.copy()
    least, greatest = system.extreme_terms()
    for sign, side, reach in ((1.0, system.row_lower, greatest), (-1.0, system.row_upper, -least)):
        is_infinite = np.isinf(reach)
        finite = np.where(is_infinite, 0.0, reach)
        needed = finite - _upper_sum(rows, finite, tolerance - sign * side)[rows]
        is_bounded = (np.bincount(rows, is_infinite, len(side))[rows] == is_infinite) & np.isfinite(needed)
        rises = sign * values > 0
        np.maximum.at(lower, columns[is_bounded & rises], (needed / (sign * values))[is_bounded & rises])
        np.minimum.at(upper, columns[is_bounded & ~rises], (needed / (sign * values))[is_bounded & ~rises])
    return lower, upper
