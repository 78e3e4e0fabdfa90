"""Check each agent's second-order condition at a solution of the KKT conditions.

At a local optimum the Hessian H of the agent's Lagrangian has d'Hd >= 0 for every direction d that keeps the
limits with a nonzero multiplier tight, and does not violate those that are tight without one. H is the block
of the MCP's Jacobian that belongs to the agent's own variables. An agent is named only if a direction with
d'Hd < 0 has been found; among the weakly active limits the search is greedy, so it can miss one. Where
the curvature along a variable vanishes, as that of x^4 at 0, the slope is sampled to either side instead.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mcpsolvers._frontend import entry_rows, listed

from ._model.rows import EVERYBODY
from ._translate.assembly import Instance

if TYPE_CHECKING:
    Array = np.ndarray[Any, np.dtype[Any]]

# A constraint with a smaller multiplier is only weakly active.
_MIN_ACTIVE_MULTIPLIER = 1e-7
# After scaling H to entries of at most 1. Less may be the error of the solution.
_NEGATIVE_CURVATURE = -1e-6
# Above this, Lanczos's method takes the place of a dense eigenvalue problem.
_MAX_DENSE_ORDER = 400
_MAX_ROUNDS = 8
# Up to this curvature, higher derivatives may decide. A solve leaves x^3 with about 1e-3.
_FLAT_CURVATURE = 1e-2
# Relative to the variable, or to 1. The objective must fall at each of them.
_SAMPLE_DISTANCES = (0.01, 0.02, 0.04)
_MAX_SAMPLED_VARIABLES = 50
# From one distance to the next, a slope that comes from a cubic or higher term grows at least fourfold.
_STEEPENING = 2.0
_NEGLIGIBLE_SLOPE = 1e-12


class Direction(NamedTuple):
    """A move of some of an agent's variables, and whether the opposite move is allowed too."""

    columns: Array
    steps: Array
    is_reversible: bool


class _Entries(NamedTuple):
    rows: Array
    columns: Array
    values: Array

    def where(self, chosen: Array) -> _Entries:
        return _Entries(self.rows[chosen], self.columns[chosen], self.values[chosen])


def improving_directions(instance: Instance, x: Array, f: Array) -> dict[int, Direction]:
    """For each agent who is not at a local optimum at the solution x, a way to do better."""
    return _Point(instance, x, f).improving_directions() if instance.blueprint.ownership.names else {}


def no_optimum(instance: Instance, agents: Iterable[int]) -> str:
    names = listed(instance.blueprint.ownership.names, np.array(sorted(agents), dtype=np.intp))
    return (
        f"the KKT conditions hold, but this is no local optimum for {names}, where a small move would do "
        "better. Check the objective's sense and curvature, or start elsewhere."
    )


class _Point:
    """The Hessian and the active limits of all agents. A limit's normal points to the allowed side."""

    def __init__(self, instance: Instance, x: Array, f: Array) -> None:
        model, (_, variables, sources) = instance.model, instance.compiled
        ownership, n = instance.blueprint.ownership, len(variables)
        self._instance, self._x, self._f = instance, x[:n], f[:n]
        with np.errstate(all="ignore"):
            slopes = model.jacobian_values(self._x)
        self._jacobian = _Entries(
            entry_rows(model.indptr), model.indices, np.where(np.isfinite(slopes), slopes, 0)
        )
        self._side = self._side_of_bounds()
        is_held = (self._side != 0) & (np.abs(self._f) > _MIN_ACTIVE_MULTIPLIER) | (
            model.lower == model.upper
        )
        self._owners = np.where(is_held, -1, ownership.variables[variables])
        self._bound = ownership.sources[sources]
        self._multipliers = instance.columns[ownership.multipliers[sources]]

    def improving_directions(self) -> dict[int, Direction]:
        return self._flat_directions() | self._curved_directions()

    def _curved_directions(self) -> dict[int, Direction]:
        hessian = self._hessian()
        # A dominant diagonal settles most agents, and all whose problem is linear or separable and convex.
        is_diagonal = hessian.rows == hessian.columns
        margins = np.bincount(hessian.rows, np.where(is_diagonal, hessian.values, -np.abs(hessian.values)))
        suspects = np.unique(self._owners[np.flatnonzero(margins < 0)]).tolist()
        if not suspects:
            return {}
        normals, is_weak = self._limits()
        hessians, walls = (_by_agent(entries, self._owners, suspects) for entries in (hessian, normals))
        found = {agent: _improvement(hessians[k], walls[k], is_weak) for k, agent in enumerate(suspects)}
        return {agent: direction for agent, direction in found.items() if direction is not None}

    def _flat_directions(self) -> dict[int, Direction]:
        """Moves of one variable that has no curvature here, and is in no active constraint."""
        model, (rows, columns, values) = self._instance.model, self._jacobian
        is_own = (model.partners[rows] == columns) & (self._owners[columns] >= 0) & ~model.constant_entries
        flat = np.flatnonzero(is_own & (np.abs(values) <= _FLAT_CURVATURE))
        if flat.size:
            normals = self._limits()[0]
            flat = flat[~np.isin(columns[flat], normals.columns[normals.rows < len(model.partners)])]
        found = {}
        for entry in flat[:_MAX_SAMPLED_VARIABLES].tolist():
            signs = [sign for sign in (1.0, -1.0) if self._keeps_falling(rows[entry], columns[entry], sign)]
            if signs:
                direction = Direction(columns[entry : entry + 1], np.array(signs[:1]), len(signs) == 2)
                found[int(self._owners[columns[entry]])] = direction
        return found

    def _keeps_falling(self, row: int, column: int, sign: float) -> bool:
        model, x = self._instance.model, self._x.copy()
        slope = -abs(self._f[column])
        for distance in _SAMPLE_DISTANCES:
            x[column] = self._x[column] + sign * distance * max(1.0, abs(self._x[column]))
            if not model.lower[column] <= x[column] <= model.upper[column]:
                return False
            previous, slope = slope, sign * model.evaluate(x)[row]
            if not slope < _STEEPENING * previous - _NEGLIGIBLE_SLOPE:
                return False
        return True

    def _side_of_bounds(self) -> Array:
        """1 at a lower bound, -1 at an upper bound, and otherwise 0."""
        model, x = self._instance.model, self._x
        near = _MIN_ACTIVE_MULTIPLIER * np.maximum(1.0, np.abs(x))
        return np.where(x - model.lower <= near, 1, np.where(model.upper - x <= near, -1, 0))

    def _hessian(self) -> _Entries:
        partners, owners = self._instance.model.partners, np.append(self._owners, -1)
        entries = self._jacobian._replace(rows=partners[self._jacobian.rows])
        is_own = (owners[entries.rows] >= 0) & (owners[entries.rows] == owners[entries.columns])
        # A multiplier that should be zero leaves a trace of its constraint's curvature.
        is_visible = (
            np.abs(entries.values) * np.maximum(1.0, np.abs(self._x[entries.columns]))
            > _MIN_ACTIVE_MULTIPLIER
        )
        return entries.where(is_own & is_visible)

    def _limits(self) -> tuple[_Entries, Array]:
        """The normals of the active constraints and then of the bounds, and which of them are weak."""
        model, jacobian, x, side = self._instance.model, self._jacobian, self._x, self._side
        y = self._multipliers
        is_pair = model.partners >= 0
        # In a pair, F must have the sign of the side of y's bound. Without a bound the row is an equation.
        signs = np.where(is_pair, np.isfinite(model.lower[y]) * 1.0 - np.isfinite(model.upper[y]), 0.0)
        is_active = (y >= 0) & (np.abs(self._f[y]) <= _MIN_ACTIVE_MULTIPLIER)
        # A range is an equation with a slack, whose bounds are the constraint's.
        sources, slacks, slopes = self._instance.blueprint.definitions
        row_of = np.full(len(self._instance.blueprint.kinds), -1)
        row_of[self._instance.compiled.rows] = np.arange(len(y))
        rows, slacks = row_of[sources], self._instance.columns[slacks]
        rows, slacks, slopes = (part[(rows >= 0) & (slacks >= 0)] for part in (rows, slacks, slopes))
        is_active[rows] &= side[slacks] != 0
        signs[rows] = np.where(model.lower[slacks] == model.upper[slacks], 0.0, -slopes * side[slacks])

        owners, bound = self._owners[jacobian.columns], self._bound[jacobian.rows]
        normals = jacobian.where(
            is_active[jacobian.rows] & (owners >= 0) & ((bound == owners) | (bound == EVERYBODY))
        )
        at_bound = np.flatnonzero((self._owners >= 0) & (side != 0))
        entries = _Entries(
            np.concatenate([normals.rows, len(y) + at_bound]),
            np.concatenate([normals.columns, at_bound]),
            np.concatenate([normals.values * np.where(signs < 0, -1, 1)[normals.rows], side[at_bound]]),
        )
        return entries, np.concatenate(
            [(signs != 0) & (np.abs(x[y]) <= _MIN_ACTIVE_MULTIPLIER), np.ones(len(x), dtype=bool)]
        )


def _by_agent(entries: _Entries, owners: Array, agents: list[int]) -> list[_Entries]:
    order = owners[entries.columns].argsort(kind="stable")
    keys = owners[entries.columns][order]
    cuts = zip(keys.searchsorted(agents), keys.searchsorted(agents, "right"), strict=True)
    return [entries.where(order[start:stop]) for start, stop in cuts]


def _improvement(hessian: _Entries, normals: _Entries, is_weak: Array) -> Direction | None:
    variables = np.unique(np.concatenate([hessian.rows, hessian.columns, normals.columns]))
    limits, rows = np.unique(normals.rows, return_inverse=True)
    n, columns = len(variables), variables.searchsorted(normals.columns)
    left, right = variables.searchsorted(hessian.rows), variables.searchsorted(hessian.columns)
    sizes = np.bincount(left, np.abs(hessian.values), n)
    scales = 1 / np.sqrt(np.where(sizes > 0, sizes, sizes.max()))
    curvature = _matrix(_Entries(left, right, hessian.values * scales[left] * scales[right]), n, n)
    values = normals.values * scales[columns]
    lengths = np.sqrt(np.bincount(rows, values**2, len(limits)))
    walls = _matrix(_Entries(rows, columns, values / np.where(lengths > 0, lengths, 1)[rows]), len(limits), n)

    waiting = [~is_weak[limits]]
    for kept_tight in waiting:  # grows while it is read
        if (direction := _downward_direction(curvature, walls[np.flatnonzero(kept_tight)])) is None:
            continue
        crossed = {
            sign: ~kept_tight & (sign * (walls @ direction) < -_MIN_ACTIVE_MULTIPLIER) for sign in (1, -1)
        }
        if allowed := [sign for sign in crossed if not crossed[sign].any()]:
            return Direction(variables, allowed[0] * scales * direction, len(allowed) == 2)
        waiting += [kept_tight | more for more in crossed.values()][: _MAX_ROUNDS - len(waiting)]
    return None


def _matrix(entries: _Entries, m: int, n: int) -> Any:
    if n > _MAX_DENSE_ORDER:
        from scipy.sparse import csr_array

        return csr_array((entries.values, (entries.rows, entries.columns)), shape=(m, n))
    matrix = np.zeros((m, n))
    matrix[entries.rows, entries.columns] = entries.values
    return matrix


def _downward_direction(curvature: Any, walls: Any) -> Array | None:
    """A unit vector along all the walls with negative curvature, if one is found."""
    if isinstance(curvature, np.ndarray):
        _, singular_values, directions = np.linalg.svd(np.vstack([walls, np.zeros(len(curvature))]))
        basis = directions[np.count_nonzero(singular_values > 1e-10) :].T
        if not basis.size:
            return None
        direction: Array = basis @ np.linalg.eigh(basis.T @ curvature @ basis)[1][:, 0]
    else:
        from mcpsolvers._frontend.analysis import lowest_direction

        if (found := lowest_direction(curvature, walls)) is None:
            return None
        direction = found
    return direction if direction @ (curvature @ direction) < _NEGATIVE_CURVATURE else None
