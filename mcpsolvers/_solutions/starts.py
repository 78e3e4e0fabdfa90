"""Seeded starts, in the variables' units. No one kind suits every model, so several take turns.

A unit for each variable, so that starts and distances mean the same however the model is scaled.

The unit is the size of the start. Where that is zero, it is the move that changes the variable's rows by
about the size of their terms.
"""

from __future__ import annotations

import copy

import numpy as np

from .._linalg.matrix import Matrix, Vector
from .._model.evaluator import UserSystem
from .._model.problem import Problem
from .._model.system import System
from .._presolve.scaling import reciprocal_power
from .solution_set import sizes_at

# A box wider than this many sizes only stands for no bound.
_WIDE_BOX_RATIO = 1e3
# A smaller value is a zero.
_ZERO_SIZE = 1e-9
# Small problems also get starts very far out, where an asymptotic branch may lie.
_MAX_DISTANT_START_ORDER = 100
_DISTANT_START = 1e5
# A start below this fraction of the variable's reach is a zero with rounding, or a guard against division.
_NEGLIGIBLE_START = 1e-9
# Units spread by one row in a round.
_PROPAGATION_ROUNDS = 8


def opening_starts(system: System, known: Vector) -> list[Vector]:
    """Starts that chance would seldom draw.

    From multiples of the first solution, deflation tends to reach the other branch of a fold. From far out,
    Newton's method comes in to the outermost solution, which may be of another order of magnitude.
    """
    multiples = [factor * x for x in known[:1] for factor in (1.2, 3.0)]
    distant = [
        np.full(system.n, level)
        for level in (_DISTANT_START, -_DISTANT_START)
        if system.n <= _MAX_DISTANT_START_ORDER
    ]
    return [system.project(x) for x in multiples + distant]


def draw_start(system: System, random: np.random.Generator, x0: Vector, known: Vector) -> Vector:
    """A point of the box, given the user's start and the solutions so far, one in each row."""
    anchors = np.vstack([x0, known])
    anchor, other = anchors[random.integers(len(anchors), size=2)]
    sizes = sizes_at(np.maximum(np.abs(anchor), np.abs(other)))
    if random.random() < 0.5:
        # The start, and so the units, may be far larger than the solutions.
        seen = np.abs(known).max(axis=0, initial=0.0)
        sizes = np.where(seen > _ZERO_SIZE, seen, sizes)
    # In a large model, which is often a discretised function, noise is of less use than a change of level.
    kind = random.random() if system.n <= _MAX_DISTANT_START_ORDER else random.random() ** 0.3
    if kind < 0.4:
        x = _scattered(system, random, anchor, sizes)
    elif kind < 0.55:
        # Solutions often differ in a few variables only.
        x = np.where(_some(random, system.n), _scattered(system, random, anchor, sizes), anchor)
    elif kind < 0.75:
        # They also come in clusters, as on either side of a fold.
        radius = sizes * 10 ** random.uniform(-1.3, 0.2)
        x = anchor + _some(random, system.n) * radius * random.standard_normal(system.n)
    elif kind < 0.84:
        # Between two stable equilibria there tends to be an unstable one.
        x = anchor + random.uniform(-0.5, 1.5) * (other - anchor)
    elif kind < 0.94:
        x = anchor * random.choice([-1, 1, 1, 1]) * 10 ** random.uniform(-1, 1.5)
    else:
        x = anchor + sizes * random.choice([-1, 1]) * 10 ** random.uniform(-1.5, 1.5)
    # Off the solutions themselves, and off any plane of symmetry, which Newton's method would never leave.
    noise = 10 ** random.uniform(-3, -1) / np.sqrt(system.n) * random.standard_normal(system.n)
    noise *= np.maximum(np.abs(x), np.minimum(sizes, 1.0))
    return system.project(system.project(x) + noise)


def _some(random: np.random.Generator, n: int) -> Vector:
    """A mask of at least one variable."""
    mask = random.random(n) < random.uniform(0, 0.7)
    mask[random.integers(n)] = True
    return mask


def _scattered(system: System, random: np.random.Generator, anchor: Vector, sizes: Vector) -> Vector:
    """Anywhere in a narrow box, and at any of several scales in a wide one; some variables on a bound."""
    n, floor, ceiling = system.n, system.floor, system.ceiling
    radius = sizes * 10 ** (random.standard_normal() * (0.6 if random.random() < 0.8 else 2.5))
    offset = radius * random.standard_normal(n)
    if random.random() < 0.3:
        offset *= 10 ** random.uniform(-1.5, 0.5, n)
    centre = anchor if random.random() < 0.5 else system.project(np.zeros(n))
    x = centre + offset
    x = np.where(x < floor, 2 * floor - x, np.where(x > ceiling, 2 * ceiling - x, x))
    if random.random() < 0.7:
        x = np.where(
            ceiling - floor < _WIDE_BOX_RATIO * sizes, floor + random.random(n) * (ceiling - floor), x
        )
    bound = np.where(random.random(n) < 0.5, system.lower, system.upper)
    bound = np.where(np.isfinite(bound), bound, np.where(system.has_lower, system.lower, system.upper))
    pinned = (random.random(n) < random.uniform(-0.4, 0.8)) & (np.abs(bound - x) < _WIDE_BOX_RATIO * sizes)
    return np.where(pinned, bound, x)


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
