"""A unit for each variable, so that starts and distances mean the same however the model is scaled.

The unit is the size of the start. Where that is zero, it is the move that changes the variable's rows by
about the size of their terms.
"""

from __future__ import annotations

import copy

import numpy as np

from .._core.problem import Problem
from .._core.user_system import UserSystem
from .._linalg.matrix import Matrix, Vector
from .._presolve.scaling import reciprocal_power

# A start below this fraction of the variable's reach is a zero with rounding, or a guard against division.
_NEGLIGIBLE_START = 1e-9
# Units spread by one row in a round.
_PROPAGATION_ROUNDS = 8


def variable_units(user: UserSystem, x: Vector, f: Vector) -> Vector:
    """Powers of two, judged at a point x where F is f."""
    jac = user.jac(x)
    terms = np.abs(f) + jac.absolute_product(x)
    width = np.where(user.upper > user.lower, user.upper - user.lower, np.inf)
    reach = _reach(jac, terms)
    unknown = np.abs(x) <= _NEGLIGIBLE_START * np.nan_to_num(reach)
    units = np.minimum(np.where(unknown, np.nan_to_num(reach, nan=1.0), np.abs(x)), width)
    # Slopes at the start mislead where F is flat or steep there, so they are taken again one unit away.
    direction = np.random.default_rng(0).uniform(0.5, 1.0, user.n) * np.where(x < user.upper, 1, -1)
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
