"""A unit for each variable, so that starts and distances mean the same however the model is scaled.

The unit is the size of the start. Where that is zero, it is the move that changes the variable's rows by
about the size of their terms. Where those vanish too, as at a trivial solution, or cancel, as on a fine grid,
it is the move over which F bends.
"""

from __future__ import annotations

import copy

import numpy as np

from .._core.driver import ACCEPTABLE_TOLERANCE
from .._linalg.matrix import Matrix, Vector, largest
from .._model.evaluator import UserSystem
from .._model.problem import Problem
from .._presolve.scaling import reciprocal_power

# A start below this fraction of the variable's reach is a zero with rounding, or a guard against division.
_NEGLIGIBLE_START = 1e-7
# A term below this fraction of all those of its row is lost in their rounding.
_ROUNDING_FRACTION = 1e-13
# A term matters to its row from this fraction of all the terms.
_SIGNIFICANT_FRACTION = 1e-3
# Units spread by one row in a round.
_PROPAGATION_ROUNDS = 8
# If a move of so many units changes the rows no more than one would, their terms cancel.
_CANCELLATION = 100.0
# The moves at which F is examined for a bend, from 1e-12 to 1e12. Powers of two add no rounding.
_MOVES = 4.0 ** np.arange(-20, 21)
# Changes of a row's slope in a log-log plot, from one move to the next.
_STRAIGHT = 0.01
_BENT = 0.1
# The units that come from a bend differ by at most this factor.
_MAX_UNIT_SPREAD = 1e3


def variable_units(user: UserSystem, x: Vector, f: Vector) -> Vector:
    """Powers of two, judged at a point x where F is f."""
    x, f = _without_leftovers(user, x, f)
    jac = user.jac(x)
    terms = np.abs(f) + jac.absolute_product(x)
    width = np.where(user.upper > user.lower, user.upper - user.lower, np.inf)
    inward = np.where(x < user.upper, 1, -1)
    reach = _reach(jac, terms)
    unknown = np.abs(x) <= _NEGLIGIBLE_START * np.nan_to_num(reach)
    units = _spread(jac, np.minimum(np.where(unknown, reach, np.abs(x)), width))
    unreached = np.isnan(units)
    units[unreached] = 1.0
    smooth = _smooth_move(jac, units, unknown)
    if (moving := unknown if largest(smooth) > _CANCELLATION else unreached).any():
        proportions = units * np.maximum(smooth / largest(smooth), 1 / _MAX_UNIT_SPREAD) * moving
        if (bend := _bending_move(user, x, f, inward * proportions / largest(proportions))) is not None:
            units = np.minimum(np.where(unreached, bend, np.maximum(units, bend)), width)
            unknown = unknown & ~moving
    # Slopes at the start mislead where F is flat or steep there, so they are taken again one unit away.
    direction = np.random.default_rng(0).uniform(0.5, 1.0, user.n) * inward
    for _ in range(_PROPAGATION_ROUNDS if unknown.any() else 0):
        away = user.project(x + unknown * units * direction)
        if (there := user.fun(away)) is None:
            units = np.where(unknown, units / 64, units)
            continue
        # The secant corrects the slopes of a row that levels off or explodes.
        jac = user.jac(away)
        tangent = jac.absolute_product(away - x)
        secant = np.maximum(np.abs(there - f), np.minimum(tangent, terms))
        reach = _reach(jac, terms * np.where(secant > 0, tangent / secant, 1.0))
        change = np.where(unknown, np.minimum(np.nan_to_num(reach / units, nan=1.0), width / units), 1.0)
        if np.abs(np.log2(change)).max() < 1.5:
            break
        units = units * np.sqrt(np.maximum(change, 1e-16))
    return 1 / reciprocal_power(np.clip(units, 1e-100, 1e100))


def _without_leftovers(user: UserSystem, x: Vector, f: Vector) -> tuple[Vector, Vector]:
    """The start and F there, with zeros for what an earlier solve may have left in their place.

    A value of 1e-12 looks like a size if all else in its rows is as small. It is one only if it balances
    something, so that some row is far from zero without it.
    """
    jac = user.jac(x)
    if (listed := jac.entries()) is None:
        return x, f
    terms = np.abs(f) + jac.absolute_product(x)
    shares = np.abs(listed.values * x[listed.columns]) / terms[listed.rows]
    is_small = np.abs(x) <= ACCEPTABLE_TOLERANCE
    is_small[listed.columns[shares <= _ROUNDING_FRACTION]] = True
    if not (is_small & (x != 0)).any() or (without := user.fun(user.project(x * ~is_small))) is None:
        return x, f
    is_unbalanced = np.abs(without) > _SIGNIFICANT_FRACTION * terms
    is_small[listed.columns[(shares >= _SIGNIFICANT_FRACTION) & is_unbalanced[listed.rows]]] = False
    cleared = user.project(x * ~is_small)
    return (x, f) if (there := user.fun(cleared)) is None else (cleared, there)


def _spread(jac: Matrix, units: Vector) -> Vector:
    """Replace NaN by the reach in rows whose other variables have units."""
    for _ in range(_PROPAGATION_ROUNDS):
        if not np.isnan(units).any():
            break
        units = np.where(np.isnan(units), _reach(jac, jac.absolute_product(np.nan_to_num(units))), units)
    return units


def _smooth_move(jac: Matrix, units: Vector, moving: Vector) -> Vector:
    """The sizes, in these units, of the move that changes each of its rows by as much as a unit alone would.

    On a fine grid it is large and smooth, as the solutions are. If there is none, they are all 1.
    """
    if moving.any():
        scaled = jac.scaled(np.ones(jac.n), units)
        move = scaled.solve_combined(1.0 - moving, 1.0 * moving, scaled.row_norms() * moving)
        if move is not None and largest(move) > 0:
            return np.abs(move)
    return np.ones(jac.n)


def _bending_move(user: UserSystem, x: Vector, f: Vector, direction: Vector) -> Vector | None:
    """The sizes of the shortest move this way over which a row ceases to change as a power of its length."""
    was_straight = np.zeros(user.n, dtype=bool)
    logs: list[Vector] = []
    for move in _MOVES:
        there = user.fun(user.project(x + move * direction))
        logs = [*logs[-2:], np.full(user.n, np.nan) if there is None else np.log(np.abs(there - f))]
        if len(logs) == 3:
            bend = np.abs(logs[0] - 2 * logs[1] + logs[2])
            if (was_straight & ~(bend < _BENT)).any():
                return np.asarray(np.abs(move * direction))
            was_straight |= bend < _STRAIGHT
    return None


def _reach(jac: Matrix, terms: Vector) -> Vector:
    """For each variable, the geometric mean of terms / |slope| over its rows. NaN where it has none."""
    listed = jac.entries()
    if listed is None:
        return np.full(jac.n, np.nan)
    logs = np.log(terms[listed.rows] / np.abs(listed.values))
    usable = np.isfinite(logs)
    columns = listed.columns[usable]
    return np.asarray(np.exp(np.bincount(columns, logs[usable], jac.n) / np.bincount(columns, None, jac.n)))


def differenced_in(units: Vector, user: UserSystem) -> Problem:
    """The problem in x / units, for a model without derivatives: difference steps then suit the variables."""
    problem = copy.copy(user.problem)
    problem.fun = lambda y: user.problem.fun(units * y)
    problem.x0, problem.bounds = user.x0 / units, (user.lower / units, user.upper / units)
    return problem
