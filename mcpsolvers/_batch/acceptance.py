"""The quick part of the acceptance test, for many members at once.

It confirms only what that test would. A member that it leaves undecided is put before the acceptance test
alone.
"""

from __future__ import annotations

import sys
from itertools import product

import numpy as np

from .._acceptance.backward_error import (
    PERTURBATION_ROUNDINGS,
    PERTURBATIONS,
    RELATIVE_TOLERANCE,
    pair_violation,
    perturbation_factors,
    relative_tolerance,
)
from .._acceptance.rounding import ALLOWED_ROUNDINGS, SWAMPING_RATIO
from .._acceptance.spurious import (
    SIGNAL_TO_NOISE,
    anchors,
    dwarfed_rows,
    exceeds_noise,
    has_grown,
    insensitive_rows,
    noise_levels,
    widely_perturbed,
)
from .._core.records import ACCEPTABLE_TOLERANCE
from .._linalg.matrix import Vector
from .lockstep import Lockstep, Points, any_in_row, solve_each

# Variables below this fraction of a member's largest, or of its start, are tried at zero.
_NEGLIGIBLE_FRACTION = 1e-7
# The fraction of x that rounding may leave undetermined in a regular solution.
_MAX_FORWARD_ERROR = 1e-2
# The relative error of a differenced Jacobian, by which a singular one can pass for regular.
_SLOPE_ERROR = 1e-8
# As in `_acceptance/collapse.py`: the bounds that leave the scale of a price open, the start below which 1
# takes its place, and the fractions of their starts below which variables are guessed to be prices.
_LOW_PRICE_FRACTION = 1e-2
_UNBOUNDED_PRICE = 1e6
_LOWEST_PRICE_LEVEL = 1e-4
_PRICE_FALLS = (1e-3, 0.3)
# A row that misses both degrees by this much is plainly not homogeneous.
_DEGREE_RTOL = 1e-5


class BatchAcceptance:
    def __init__(self, state: Lockstep, target_tol: float, acceptable_tol: float, absolute: bool) -> None:
        self._state, self._family = state, state.family
        self._target_tol, self._acceptable_tol, self._absolute = target_tol, acceptable_tol, absolute
        self.confirmed = np.zeros(state.family.size, dtype=bool)
        self.rounded = np.zeros(state.family.size, dtype=bool)
        """Solutions that only rounding keeps from the target tolerance."""

    def _rtol(self) -> float:
        return relative_tolerance(self._acceptable_tol, self._family.precision)

    def confirm(self, members: Vector) -> Vector:
        """Judge members that are within the tolerance, and return those left undecided."""
        state = self._state
        for chunk in state.chunks(self._confirm_plain(members)):
            points = state.best(chunk)
            gaps = points.gaps()
            gaps[gaps == points.f] = 0.0
            if len(rows := any_in_row(gaps != 0).nonzero()[0]):
                near, gaps = points.take(rows), gaps[rows]
                self._try(near, np.where(gaps > 0, near.lower, np.where(gaps < 0, near.upper, near.x)))
                points = points.where(~self.confirmed[chunk])
            passes = self._passes(points)
            self.confirmed[points.members] = passes
            if not passes.all():
                points = points.where(~passes)
                sizes = np.maximum(np.abs(points.x), np.abs(self._family.x0[points.members]))
                negligible = np.abs(points.x) <= _NEGLIGIBLE_FRACTION * sizes.max(axis=1, keepdims=True)
                self._try(points, np.where(negligible, 0.0, points.x))
        return members[~self.confirmed[members]]

    def _confirm_plain(self, members: Vector) -> Vector:
        """Let the compiled kernel confirm those that one perturbation settles, and return the rest."""
        state, family = self._state, self._family
        if state.kernel is None or self._absolute or family.precision > sys.float_info.epsilon:
            return members
        factors = perturbation_factors(family.n, 0, self._rtol())
        for chunk in state.chunks(members):
            points = state.best(chunk)
            perturbed = state.evaluated(points, points.x * factors)
            self.confirmed[chunk] = state.kernel.plain_solutions(
                points, perturbed.f, family.x0, state.start_f, self._rtol(), self._swamping_change()
            )
        return members[~self.confirmed[members]]

    def _swamping_change(self) -> float:
        """A change in F under a perturbation that shows terms whose rounding swamps the residual."""
        noticeable = max(self._acceptable_tol, RELATIVE_TOLERANCE)
        return SWAMPING_RATIO * noticeable * self._rtol() / self._family.precision

    def _try(self, points: Points, x: Vector) -> None:
        """Replace the points by x in the members for which that is a solution."""
        state = self._state
        trials = state.evaluated(points, x)
        trials = trials.where(
            trials.residual() <= np.maximum(state.residual[points.members], self._target_tol)
        )
        trials = trials.where(self._passes(trials))
        state.keep(trials, self._acceptable_tol)
        self.confirmed[trials.members] = True

    def _passes(self, points: Points) -> Vector:
        if self._absolute or not len(points.members):
            return np.ones(len(points.members), dtype=bool)
        rtol, required = self._rtol(), 2 * pair_violation(points.x, points.f, points.lower, points.upper)
        found = self._perturbed_changes(points, required, rtol)
        passes = ~any_in_row(found < required)
        start_f = self._state.start_f.take(points.members, 0)
        insensitive = insensitive_rows(points.f, found, start_f, rtol, self._family.precision)
        if len(rows := (passes & any_in_row(insensitive)).nonzero()[0]):
            passes[rows] = ~self._may_have_underflowed(points.take(rows), insensitive[rows], found[rows])
        if (large := dwarfed_rows(found, start_f) | (found > self._swamping_change())).any():
            rows = (passes & any_in_row(large)).nonzero()[0]
            passes[rows] = ~self._may_have_diverged(points.take(rows))
        if len(rows := (passes & self._may_be_low(points)).nonzero()[0]):
            passes[rows] = ~self._is_homogeneous(points.take(rows))
        return passes

    def _may_be_low(self, points: Points) -> Vector:
        """Whether some variable has fallen far enough for `find_collapse` to look at the member."""
        x, start = points.x, self._family.x0.take(points.members, 0)
        is_low = np.abs(x) <= _LOW_PRICE_FRACTION * np.maximum(np.abs(start), 1.0)
        return any_in_row(is_low & ((x != 0) | (np.abs(points.f) <= ACCEPTABLE_TOLERANCE)))

    def _is_homogeneous(self, points: Points) -> Vector:
        """Whether every row may be of degree 0 or 1 in the variables that have fallen, as in prices."""
        x, start = points.x, np.abs(np.clip(self._family.x0[points.members], points.lower, points.upper))
        is_candidate = (points.lower <= _LOW_PRICE_FRACTION) & (points.upper >= _UNBOUNDED_PRICE)
        is_candidate &= (x != 0) | (np.abs(points.f) <= ACCEPTABLE_TOLERANCE)
        sound = np.where(start >= _LOWEST_PRICE_LEVEL, start, 1.0)
        factors, found = perturbation_factors(self._family.n, 0, 0.1), np.zeros(len(x), dtype=bool)
        for level, fall in product((np.where(start != 0, start, 1.0), np.maximum(start, 1.0)), _PRICE_FALLS):
            prices = is_candidate & (np.abs(x) < fall * level)
            if len(rows := (prices.sum(axis=1) > 1).nonzero()[0]):
                part, general = points.take(rows), np.where(prices, sound, x)[rows] * factors
                base = self._state.evaluated(part, general).f
                twice = self._state.evaluated(part, general * (1 + prices[rows])).f
                misfit = np.minimum(np.abs(twice - base), np.abs(twice - 2 * base))
                found[rows] |= ~any_in_row((misfit > _DEGREE_RTOL * np.abs(base)) & (part.lower < part.upper))
        return found

    def _may_have_diverged(self, points: Points) -> Vector:
        pending = any_in_row(has_grown(points.x, self._family.x0[points.members]))
        pending[pending] = ~self._determined(points.where(pending), _SLOPE_ERROR)
        return pending

    def _perturbed_changes(self, points: Points, required: Vector, rtol: float) -> Vector:
        """As `perturbed_changes`. Only the members that need them get further perturbations."""

        def perturb(part: Points, number: int) -> Vector:
            moved = self._state.evaluated(part, part.x * perturbation_factors(self._family.n, number, rtol))
            change = np.abs(moved.f - part.f)
            return np.where(change < np.inf, change, 0.0)

        found = perturb(points, 0)
        for number in range(1, PERTURBATIONS):
            if not len(rows := any_in_row(found < required).nonzero()[0]):
                break
            found[rows] = np.maximum(found[rows], perturb(points.take(rows), number))
        return found

    def _may_have_underflowed(self, points: Points, insensitive: Vector, noise: Vector) -> Vector:
        """Whether an insensitive row stays so when x is perturbed, and yet is nonzero elsewhere."""
        state, pending = self._state, np.zeros(len(insensitive), dtype=bool)
        levels = noise_levels(points.f, noise)
        moved = state.evaluated(points, widely_perturbed(points.x, points.upper)).f
        insensitive = insensitive & ~exceeds_noise(
            moved, levels, state.start_f[points.members], self._family.precision
        )
        if len(rows := any_in_row(insensitive).nonzero()[0]):
            points = points.take(rows)
            for anchor in anchors(points.x, self._family.x0[points.members]):
                nonzero = np.abs(state.evaluated(points, anchor).f) > SIGNAL_TO_NOISE * levels[rows]
                pending[rows] |= any_in_row(insensitive[rows] & nonzero)
        return pending

    def _determined(self, points: Points, error: float = 0.0) -> Vector:
        """Whether the matrix is so regular that the model demands the size of x, which has not diverged."""
        if not len(points.members):
            return np.zeros(0, dtype=bool)
        x, n = points.x, self._family.n
        terms = self._family.jac(x, points.f, points.members) * x[:, None, :]
        sums = np.abs(terms).sum(axis=2, keepdims=True)
        held = ((x == points.lower) | (x == points.upper) | (x == 0))[:, :, None]
        matrices = np.where(held, np.eye(n), terms / sums)
        error = max(error, self._family.precision)
        errors = solve_each(matrices, error * np.broadcast_to(perturbation_factors(n, 0, 0.4), x.shape))
        return np.asarray(np.abs(errors).max(axis=1) <= _MAX_FORWARD_ERROR)

    def find_rounded(self, members: Vector) -> Vector:
        """The members, among some that miss the target, that can come no nearer for rounding."""
        state, rtol = self._state, PERTURBATION_ROUNDINGS * self._family.precision
        for chunk in state.chunks(members):
            points = state.best(chunk)
            sizes = pair_violation(points.x, points.f, points.lower, points.upper)
            required = (
                sizes
                * (np.abs(points.gaps()) > self._target_tol)
                * (PERTURBATION_ROUNDINGS / ALLOWED_ROUNDINGS)
            )
            # One perturbation dismisses the members that are simply unsolved.
            first = self._perturbed_changes(points, 0 * required, rtol)
            hopeful = ~any_in_row(1e3 * first < required)
            if hopeful.any():
                points, required = points.where(hopeful), required[hopeful]
                points = points.where(~any_in_row(self._perturbed_changes(points, required, rtol) < required))
                points = points.where(self._passes(points))
                self.rounded[points.members] = self._determined(points)
        self.confirmed |= self.rounded
        return members[self.rounded[members]]

    def require_independence(self) -> None:
        """Raise if F is not the same for a member alone as it was in company."""
        state, defined = self._state, np.isfinite(self._state.residual).nonzero()[0]
        for member in np.unique(defined[[0, len(defined) // 2, -1]]).tolist() if len(defined) else []:
            together = state.best(np.array([member]))
            alone = state.evaluated(together, together.x)
            if np.array_equal(alone.f, together.f):
                continue
            # Rounding may differ with the size of an array, and F may be noisy.
            noise = self._perturbed_changes(alone, np.full(alone.f.shape, np.inf), self._rtol())
            noise += self._rtol() * np.abs(alone.f)
            noise += 1e2 * self._family.precision * np.abs(state.start_f[member]).sum()
            if (differs := ~(np.abs(alone.f - together.f) <= 10 * noise)[0]).any():
                i = int(differs.argmax())
                raise ValueError(
                    f"fun mixes the members: F[{i}] of member {member} is {together.f[0, i]:.6g} among "
                    f"others but {alone.f[0, i]:.6g} alone. Each row of F must depend on its own row of x "
                    "only; look for a sum, mean or max without axis=1."
                )
