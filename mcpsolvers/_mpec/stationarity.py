"""The steepest way down from an equilibrium, over all the pieces that meet there.

To first order, a step d in z keeps the active constraints, and at each degenerate pair the change a'd of the
distance to the bound is complementary to the change b'd of F. So the least slope is that of

    minimise g'd   subject to   those constraints,   0 <= a'd  complementary to  b'd >= 0,   |d| <= 1,

a linear program with complementarity constraints. If it is zero the point is B-stationary (Scheel and
Scholtes, 2000). Branch and bound solves it. Without the complementarity it is one linear program, which at a
strongly stationary point already shows that none of the 2^k pieces goes down.

H. Scheel and S. Scholtes, Mathematical programs with complementarity constraints: stationarity, optimality,
and sensitivity, Mathematics of Operations Research 25 (2000), 1-22.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from .._linalg.matrix import Vector, largest
from .basis import MAX_SUPERBASICS
from .equilibria import Point, on_bounds
from .goal import Goal
from .pieces import Tangent, slacks

# A limit is active if it is within this many units of z, or its slack within that fraction of its own unit.
_ACTIVE_DISTANCE = 1e-8
_ACTIVE_SLACK = 1e-12
# The program stands for a step of this length, which the bounds on p limit as they are.
REACH = 1e-3
# Relative to the gradient, a smaller slope is the error of the linear program.
_LEAST_SLOPE = 1e-8
_COMPLEMENTARITY_TOLERANCE = 1e-8
_HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
_MAX_NODES = 3000
# Once a way down is known, a steeper one is worth only this many nodes.
_NODES_FOR_A_STEEPER_WAY = 30


class Descent(NamedTuple):
    point: Point
    """The equilibrium, with the cases of the piece that goes down."""
    p_change: Vector
    x_change: Vector
    slope: float
    gradient_norm: float


class Undecided(Exception):
    """The pieces that meet at a point are too many to examine."""


def steepest_descent(tangent: Tangent, goal: Goal) -> Descent | None:
    """None if no piece goes down."""
    model, n = tangent.model, len(tangent.point.x)
    kinks, cases, walls = _active_limits(tangent)
    if len(kinks) > MAX_SUPERBASICS:
        raise Undecided(f"{len(kinks)} pairs are degenerate there")
    point = tangent.point._replace(cases=cases)
    if len(kinks):
        tangent = Tangent(model, point, released=kinks)
    jacobian, values = goal.jacobian(tangent), goal.program(point)[1:]
    gradient, constraints = jacobian[0], jacobian[1:]
    if (size := largest(gradient)) <= goal.slope_noise:
        return None
    is_active = ~goal.is_equality & (values <= _ACTIVE_DISTANCE)
    program = _Program(
        gradient / size,
        _normalised(np.vstack([constraints[goal.is_equality], tangent.df[tangent.basis.left_over]])),
        _normalised(np.vstack([constraints[is_active], tangent.slack_gradients(walls)])),
        _normalised(tangent.slack_gradients(kinks + n * (cases[kinks] > 0))),
        _normalised(tangent.slack_gradients(kinks + 2 * n)),
        np.column_stack([(side / REACH).clip(-1, 1) for side in tangent.box]),
    )
    step = program.branch_and_bound(-_LEAST_SLOPE - goal.slope_noise / size, model.follower.clock.check)
    if step is None:
        return None
    cases = cases.copy()
    cases[kinks[program.distances @ step > _COMPLEMENTARITY_TOLERANCE]] = 0
    p_change = step[: len(point.p)] * tangent.units.p
    point = point._replace(x=on_bounds(point.x, cases, point.box), cases=cases)
    return Descent(point, p_change, tangent.dx @ step, float(gradient @ step), size)


def _active_limits(tangent: Tangent) -> tuple[Vector, Vector, Vector]:
    """The degenerate pairs, the cases with those at their bounds, and the other slacks that are zero."""
    point, limits = tangent.point, tangent.limits()
    reach = _ACTIVE_DISTANCE * np.abs(tangent.slack_gradients(limits)).sum(axis=1)
    active = limits[slacks(point)[limits] <= reach + _ACTIVE_SLACK * tangent.slack_units(limits)]
    block, pairs = np.divmod(active, len(point.x))
    # An equation cannot leave F = 0, and a variable whose bounds meet has no room to leave them.
    can_switch = ~tangent.model.follower.equations[pairs] & (point.box[0] < point.box[1])[pairs]
    is_kink = can_switch & ((block == 2) | (point.cases[pairs] == 0))
    cases = point.cases.copy()
    reached = is_kink & (block < 2)
    cases[pairs[reached]] = 2 * block[reached] - 1
    # Where the bounds meet, the sign of F only says which of them the variable follows.
    return np.unique(pairs[is_kink]), cases, active[~is_kink & (block < 2)]


def _normalised(rows: Vector) -> Vector:
    norms = np.abs(rows).max(axis=1, initial=0.0)
    return np.asarray(rows / np.where(norms > 0, norms, 1.0)[:, None])


class _Program(NamedTuple):
    gradient: Vector
    equalities: Vector
    inequalities: Vector
    distances: Vector
    """With a row for each degenerate pair, as `forces` has."""
    forces: Vector
    bounds: Vector

    def branch_and_bound(self, ceiling: float, check_time: Callable[[], None]) -> Vector | None:
        """A step with a slope below `ceiling`, the steepest if it is found soon; None if there is none."""
        sides, count = np.vstack([self.distances, self.forces]), len(self.distances)
        best, nodes, limit = None, 0, _MAX_NODES
        waiting: list[list[int]] = [[]]  # each node lists the sides that it holds at zero
        while waiting and nodes < limit:
            check_time()
            nodes, held = nodes + 1, waiting.pop()
            step = self._relaxed(sides, held)
            if (slope := float(self.gradient @ step)) >= ceiling:
                continue
            distances, forces = np.split(sides @ step, 2)
            overlaps = np.minimum(distances, forces)
            overlaps[[side % count for side in held]] = 0.0
            if largest(overlaps.clip(0)) <= _COMPLEMENTARITY_TOLERANCE:
                limit = limit if best is not None else nodes + _NODES_FOR_A_STEEPER_WAY
                best, ceiling = step, 2 * slope
                continue
            pair = int(overlaps.argmax())
            larger, smaller = (pair, pair + count) if distances[pair] > forces[pair] else (pair + count, pair)
            waiting += [[*held, larger], [*held, smaller]]
        if waiting and best is None:
            raise Undecided(f"{count} pairs are degenerate there")
        return best

    def _relaxed(self, sides: Vector, held: list[int]) -> Vector:
        equalities, inequalities = (
            np.vstack([self.equalities, sides[held]]),
            np.vstack([self.inequalities, sides]),
        )
        if not len(equalities) + len(inequalities):
            return np.select([self.gradient > 0, self.gradient < 0], list(self.bounds.T))
        zeros = np.zeros(len(inequalities)), np.zeros(len(equalities))
        for options in (_HIGHS_OPTIONS, {"presolve": False}):
            found = linprog(
                self.gradient, -inequalities, zeros[0], equalities, zeros[1], self.bounds, options=options
            )
            if found.status == 0:
                return np.asarray(found.x)
        raise Undecided("a linear program failed there")
