"""The quick part of the verdict of `_core.verdict`, for many members at once.

It confirms only what that verdict would. A member that it leaves in doubt is put before the verdict alone.
"""

from __future__ import annotations

import numpy as np

from .._core.fading import LIVELY, anchors, faint_rows, noise_levels, shaken, stirs
from .._core.rounding import PROBE_ROUNDINGS, ROUNDINGS, SWAMPED, dwarfed_rows, has_grown
from .._core.soundness import PROBES, RELATIVE_TOLERANCE, probe_factors, relative_tolerance, unmet
from .._linalg.matrix import Vector
from .lockstep import Lockstep
from .stacked import Points, any_in_row, solve_each

# Variables below this share of a member's largest, or of its start, are tried at zero.
_TRACE = 1e-7
# The share of x that rounding may leave undetermined in a regular solution.
_DETERMINED = 1e-2
# The relative error of a differenced Jacobian, by which a singular one can pass for regular.
_SLOPE_ERROR = 1e-8


class Review:
    def __init__(self, state: Lockstep, aim: float, accept: float, absolute: bool) -> None:
        self._state, self._family = state, state.family
        self._aim, self._accept, self._absolute = aim, accept, absolute
        self.confirmed = np.zeros(state.family.size, dtype=bool)
        self.rounded = np.zeros(state.family.size, dtype=bool)
        """Solutions that only rounding keeps from the aim."""

    def _share(self) -> float:
        return relative_tolerance(self._accept, self._family.precision)

    def confirm(self, members: Vector) -> Vector:
        """Judge members that are within the tolerance, and return those left in doubt."""
        state = self._state
        for chunk in state.chunks(members):
            points = state.best(chunk)
            gaps = points.gaps()
            gaps[gaps == points.f] = 0.0
            if len(rows := any_in_row(gaps != 0).nonzero()[0]):
                near, gaps = points.take(rows), gaps[rows]
                self._try(near, np.where(gaps > 0, near.lower, np.where(gaps < 0, near.upper, near.x)))
                points = points.where(~self.confirmed[chunk])
            sound = self._sound(points)
            self.confirmed[points.members] = sound
            if not sound.all():
                points = points.where(~sound)
                sizes = np.maximum(np.abs(points.x), np.abs(self._family.x0[points.members]))
                traces = np.abs(points.x) <= _TRACE * sizes.max(axis=1, keepdims=True)
                self._try(points, np.where(traces, 0.0, points.x))
        return members[~self.confirmed[members]]

    def _try(self, points: Points, x: Vector) -> None:
        """Replace the points by x in the members for which that is a solution."""
        state = self._state
        trials = state.evaluated(points, x)
        trials = trials.where(trials.residual() <= np.maximum(state.residual[points.members], self._aim))
        trials = trials.where(self._sound(trials))
        state.keep(trials, self._accept)
        self.confirmed[trials.members] = True

    def _sound(self, points: Points) -> Vector:
        if self._absolute or not len(points.members):
            return np.ones(len(points.members), dtype=bool)
        share, needed = self._share(), 2 * unmet(points.x, points.f, points.lower, points.upper)
        found = self._responses(points, needed, share)
        sound = ~any_in_row(found < needed)
        start_f = self._state.start_f.take(points.members, 0)
        faint = faint_rows(points.f, found, start_f, share, self._family.precision)
        if len(rows := (sound & any_in_row(faint)).nonzero()[0]):
            sound[rows] = ~self._may_have_faded(points.take(rows), faint[rows], found[rows])
        swamping = SWAMPED * max(self._accept, RELATIVE_TOLERANCE) * share / self._family.precision
        if (large := dwarfed_rows(found, start_f) | (found > swamping)).any():
            rows = (sound & any_in_row(large)).nonzero()[0]
            sound[rows] = ~self._may_have_run_off(points.take(rows))
        return sound

    def _may_have_run_off(self, points: Points) -> Vector:
        doubtful = any_in_row(has_grown(points.x, self._family.x0[points.members]))
        doubtful[doubtful] = ~self._determined(points.where(doubtful), _SLOPE_ERROR)
        return doubtful

    def _responses(self, points: Points, needed: Vector, share: float) -> Vector:
        """As `soundness.responses`. Only the members that need them get further probes."""

        def probe(part: Points, number: int) -> Vector:
            moved = self._state.evaluated(part, part.x * probe_factors(self._family.n, number, share))
            change = np.abs(moved.f - part.f)
            return np.where(change < np.inf, change, 0.0)

        found = probe(points, 0)
        for number in range(1, PROBES):
            if not len(rows := any_in_row(found < needed).nonzero()[0]):
                break
            found[rows] = np.maximum(found[rows], probe(points.take(rows), number))
        return found

    def _may_have_faded(self, points: Points, faint: Vector, noise: Vector) -> Vector:
        """Whether a faint row stays so when x is shaken, and yet is alive elsewhere."""
        state, doubtful = self._state, np.zeros(len(faint), dtype=bool)
        levels = noise_levels(points.f, noise)
        moved = state.evaluated(points, shaken(points.x, points.upper)).f
        faint = faint & ~stirs(moved, levels, state.start_f[points.members], self._family.precision)
        if len(rows := any_in_row(faint).nonzero()[0]):
            points = points.take(rows)
            for anchor in anchors(points.x, self._family.x0[points.members]):
                alive = np.abs(state.evaluated(points, anchor).f) > LIVELY * levels[rows]
                doubtful[rows] |= any_in_row(faint[rows] & alive)
        return doubtful

    def _determined(self, points: Points, error: float = 0.0) -> Vector:
        """Whether the matrix is so regular that the model demands the size of x, which has not run off."""
        if not len(points.members):
            return np.zeros(0, dtype=bool)
        x, n = points.x, self._family.n
        terms = self._family.jac(x, points.f, points.members) * x[:, None, :]
        sums = np.abs(terms).sum(axis=2, keepdims=True)
        held = ((x == points.lower) | (x == points.upper) | (x == 0))[:, :, None]
        matrices = np.where(held, np.eye(n), terms / sums)
        error = max(error, self._family.precision)
        errors = solve_each(matrices, error * np.broadcast_to(probe_factors(n, 0, 0.4), x.shape))
        return np.asarray(np.abs(errors).max(axis=1) <= _DETERMINED)

    def find_rounded(self, members: Vector) -> Vector:
        """The members, among some that are short of the aim, that can come no nearer for rounding."""
        state, share = self._state, PROBE_ROUNDINGS * self._family.precision
        for chunk in state.chunks(members):
            points = state.best(chunk)
            sizes = unmet(points.x, points.f, points.lower, points.upper)
            needed = sizes * (np.abs(points.gaps()) > self._aim) * (PROBE_ROUNDINGS / ROUNDINGS)
            # One probe dismisses the members that are simply unsolved.
            first = self._responses(points, 0 * needed, share)
            hopeful = ~any_in_row(1e3 * first < needed)
            if hopeful.any():
                points, needed = points.where(hopeful), needed[hopeful]
                points = points.where(~any_in_row(self._responses(points, needed, share) < needed))
                points = points.where(self._sound(points))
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
            noise = self._responses(alone, np.full(alone.f.shape, np.inf), self._share())
            noise += self._share() * np.abs(alone.f)
            noise += 1e2 * self._family.precision * np.abs(state.start_f[member]).sum()
            if (differs := ~(np.abs(alone.f - together.f) <= 10 * noise)[0]).any():
                i = int(differs.argmax())
                raise ValueError(
                    f"fun mixes the members: F[{i}] of member {member} is {together.f[0, i]:.6g} among "
                    f"others but {alone.f[0, i]:.6g} alone. Each row of F must depend on its own row of x "
                    "only; look for a sum, mean or max without axis=1."
                )
