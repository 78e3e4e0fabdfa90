"""The one-sided derivative of a solution that has degenerate pairs.

Along dp it solves the linearised problem (Robinson, 1980): a pair that is not degenerate keeps its case, and
at a degenerate one the change of the distance to the bound is complementary to the change of F. Eliminating
the other variables leaves an LCP with one unknown for each degenerate pair: the change of x if the active set
holds it at its bound, and otherwise the change of F.

S. M. Robinson, Strongly regular generalized equations, Mathematics of Operations Research 5 (1980), 43-62.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._api.solve import solve_problem
from .._linalg.dense import Dense
from .._linalg.matrix import Matrix, Vector, largest
from .._model.problem import linear_problem
from .point import SolutionPoint

# Each pair costs a solve and a dense column. With more of them it is cheaper to eliminate nothing.
_MAX_CONDENSED_PAIRS = 200
# The LCP is solved again from random starts, which on a set of solutions lead to other ones.
_FURTHER_STARTS = 3
_AGREEMENT_RTOL = 1e-6
# Relative to the terms of a sum, a smaller value is their rounding or differencing error.
_CANCELLATION = 1e-9


class OneSided:
    """`forcing` is that of `Sensitivity`. `kink_forcing` has three blocks of rows for the degenerate pairs:

    the change of F when the active variables follow their bounds, then those of the two bounds.
    """

    def __init__(self, point: SolutionPoint, forcing: Any, kink_forcing: Any) -> None:
        self._point, self._forcing, self._kink_forcing = point, forcing, kink_forcing
        self._kinks = kinks = point.degenerate.nonzero()[0]
        x, system = point.x[kinks], point.system
        is_lower_nearer = x - system.lower[kinks] <= system.upper[kinks] - x
        self._at_lower, self._at_upper = is_lower_nearer, ~is_lower_nearer | point.fixed[kinks]

    def along(self, dp: Vector) -> Vector:
        """The change of x; NaN in the entries that have none, or more than one."""
        point, kinks = self._point, self._kinks
        forcing = self._forcing @ dp
        carried, f_change = np.where(point.free, 0.0, forcing), np.where(point.free, forcing, 0.0)
        f_change[kinks], lower_change, upper_change = np.split(self._kink_forcing @ dp, 3)
        lower = np.where(self._at_lower, lower_change - carried[kinks], -np.inf)
        upper = np.where(self._at_upper, upper_change - carried[kinks], np.inf)
        if not (lower <= upper).all():
            return np.full(len(carried), np.nan)
        can_condense = not point.singular and len(kinks) <= _MAX_CONDENSED_PAIRS
        changes = (self._condensed if can_condense else self._whole)(f_change, lower, upper)
        if not changes:
            return np.full(len(carried), np.nan)
        sizes = np.abs(changes).max(axis=0)
        noise = _CANCELLATION * largest(sizes / self._units) * self._units
        is_unique = np.ptp(changes, axis=0) <= _AGREEMENT_RTOL * sizes + noise
        return np.where(is_unique, carried + changes[0], np.nan)

    @cached_property
    def _units(self) -> Vector:
        """Changes of the variables that have about equal effects on F."""
        jac = self._point.jac
        rows = jac.row_norms()
        effects = jac.scaled(1 / np.where(rows > 0, rows, 1.0)).column_norms()
        return np.asarray(1 / np.where(effects > 0, effects, 1.0))

    @cached_property
    def _responses(self) -> tuple[Vector, Vector]:
        """The change of x for a unit of each unknown of the LCP, and the LCP's matrix."""
        point, kinks = self._point, self._kinks
        changes, matrix = np.zeros((len(point.x), len(kinks))), np.zeros((len(kinks), len(kinks)))
        for k, i in enumerate(kinks.tolist()):
            unit = np.eye(1, len(point.x), i)[0]
            f_change = -unit if point.free[i] else point.jac.matvec(unit)
            change, matrix[:, k] = self._on_active_set(f_change)
            changes[:, k] = change if point.free[i] else change + unit
        return changes, matrix

    def _on_active_set(self, f_change: Vector) -> tuple[Vector, Vector]:
        """The change of x that undoes `f_change` in the free rows, and that of the LCP's function."""
        point = self._point
        change = point.correction(f_change)
        in_f = point.jac.matvec(change) + f_change
        in_f[np.abs(in_f) <= _CANCELLATION * point.jac.absolute_product(change)] = 0.0
        return change, np.where(point.free, change, in_f)[self._kinks]

    def _condensed(self, f_change: Vector, lower: Vector, upper: Vector) -> list[Vector]:
        responses, matrix = self._responses
        change, offset = self._on_active_set(f_change)
        # For a free variable the roles are exchanged: the change of F is bounded by zero.
        is_free = self._point.free[self._kinks]
        offset -= np.where(is_free, np.where(self._at_lower, lower, upper), 0.0)
        lower, upper = (np.where(is_free & np.isfinite(side), 0.0, side) for side in (lower, upper))
        return [change + responses @ t for t in _solutions(Dense(matrix), offset, lower, upper)]

    def _whole(self, f_change: Vector, kink_lower: Vector, kink_upper: Vector) -> list[Vector]:
        point = self._point
        upper = np.where(point.free, np.inf, 0.0)
        lower = -upper
        lower[self._kinks], upper[self._kinks] = kink_lower, kink_upper
        return _solutions(point.jac, f_change, lower, upper)


def _solutions(matrix: Matrix, offset: Vector, lower: Vector, upper: Vector) -> list[Vector]:
    """Solutions of an LCP from several starts, in units in which the solver's tolerance is a relative one."""
    if not (np.isfinite(offset).all() and np.isfinite(matrix.matvec(np.ones(matrix.n))).all()):
        return []
    norms = matrix.row_norms()
    rows = 1 / np.where(norms > 0, norms, np.where(offset != 0, np.abs(offset), 1.0))
    norms = matrix.scaled(rows).column_norms()
    columns = 1 / np.where(norms > 0, norms, 1.0)
    ends = np.nan_to_num(np.array([lower, upper]), posinf=0.0, neginf=0.0) / columns
    size = max(largest((rows * offset)[lower < upper]), np.abs(ends).max()) or 1.0
    scaled, bounds = matrix.scaled(rows, columns).export(), (lower / columns / size, upper / columns / size)
    starts = np.random.default_rng(0).normal(scale=3.0, size=(1 + _FURTHER_STARTS, matrix.n))
    starts[0] = 0.0
    # Reflected into the box, since many of them would be projected onto the first.
    starts = np.where((starts < bounds[0]) | (starts > bounds[1]), -starts, starts)
    found = []
    for start in starts:
        outcome = solve_problem(linear_problem(scaled, rows * offset / size, bounds, start), tol=1e-10)
        if outcome.success:
            found.append(outcome.x * columns * size)
        elif not found:
            break
    return found
