"""One iteration of a batch's first pass, which `_batch/lockstep.py` describes and takes without the kernel.

With G the scaled rows of F, a member's step d solves (I - D + D G') d = -mid(x - l, x - u, G), where the
diagonal D is the derivative of the smoothed projection onto the box. F and its Jacobian are still evaluated
for all members at once. Only the arithmetic between those calls is done here, member by member.

`plain_solutions` is the commonest case of the batch's acceptance test, in which one perturbation settles all.
"""

from math import inf, isnan, nan, sqrt
from typing import Any

import cython
import numpy as np

from .acceptance import SIGNAL_TO_NOISE
from .attempt import clipped
from .collapse import PROTECTIVE_LOWER_BOUND, ZERO_ROW
from .declarations import Flag, GivenStack, GivenTable, Index, Indices, Table, Vector
from .matrix import PIVOT_THRESHOLD

_SMOOTHING_WIDTH = cython.declare(cython.double, 1.6)
_NEGLIGIBLE_WEIGHT = cython.declare(cython.double, 1e-4)
_ARMIJO_CONSTANT = cython.declare(cython.double, 1e-4)
_BACKTRACKING_FACTOR = cython.declare(cython.double, 0.35)
_OVERSHOOT_RATIO = cython.declare(cython.double, 10.0)
_SLOW_MERIT_FRACTION = cython.declare(cython.double, 0.8)
_KEPT_DISTANCE = cython.declare(cython.double, 0.1)


@cython.final
@cython.cclass
class SmoothedIteration:
    """It moves the points in place, and updates the arrays of the `Lockstep`."""

    n: Index
    # By row of the points.
    members: Indices
    x: Table
    f: Table
    scale: Table
    lower: Table
    upper: Table
    weights: Table
    """The diagonal D."""
    steps: Table
    merits: Vector
    lengths: Vector
    has_moved: Indices
    # By member of the batch.
    best_x: Table
    best_f: Table
    best_residual: Vector
    stalls: Indices
    is_interior: Indices
    system: Table
    """One member's Newton matrix, with the right side as its last column."""

    def __init__(self, points: Any, best: Any, stalls: Any, is_interior: Any) -> None:
        self.members, self.x, self.f, self.lower, self.upper, self.scale = points
        self.best_x, self.best_f, self.best_residual = best
        self.stalls, self.is_interior = stalls, is_interior
        count, self.n = self.x.shape[0], self.x.shape[1]
        self.weights, self.steps = np.empty((2, count, self.n))
        self.system = np.empty((self.n, self.n + 1))
        self.merits, self.lengths, self.has_moved = np.empty(count), np.ones(count), np.zeros(count, np.intp)

    def run(self, jacobians: GivenStack, fun: Any, trials: Index) -> None:
        """Take the steps."""
        waiting: Indices = np.empty(self.x.shape[0], np.intp)
        count: Index = 0
        for row in range(self.x.shape[0]):
            self._scale_rows(row, jacobians)
        # In separate loops, the processor works on the roots and quotients of several members at once.
        for row in range(self.x.shape[0]):
            self._smooth(row)
        for row in range(self.x.shape[0]):
            self._form_system(row, jacobians)
            if self._solve_system(row):
                waiting[count] = row
                count += 1
        for _ in range(trials):
            if count:
                count = self._try_steps(waiting[:count], fun)

    def drop_finished(
        self, nit: Indices, last: Indices, targets: Vector, maxiter: float, patience: Index
    ) -> int:
        """Count the iteration. Returns how many rows go on, and puts those first."""
        count: Index = 0
        for row in range(self.x.shape[0]):
            member = self.members[row]
            nit[member] += self.has_moved[row]
            is_hopeful: Flag = (
                self.has_moved[row] and nit[member] < last[member] and self.stalls[member] < patience
            )
            if is_hopeful and self.best_residual[member] > targets[member] and nit[member] < maxiter:
                self.members[count] = member
                for i in range(self.n if count < row else 0):
                    self.x[count, i], self.f[count, i] = self.x[row, i], self.f[row, i]
                    self.lower[count, i], self.upper[count, i] = self.lower[row, i], self.upper[row, i]
                    self.scale[count, i] = self.scale[row, i]
                count += 1
        return count

    @cython.cfunc
    @cython.inline
    def _scale_rows(self, row: Index, jacobians: GivenStack) -> None:
        for i in range(self.n):
            total: float = 0.0
            for j in range(self.n):
                total += jacobians[row, i, j] * jacobians[row, i, j]
            scale: float = 1 / sqrt(total) if total > 0 else 1.0
            earlier = self.scale[row, i]
            has_overshot: Flag = abs(earlier * self.f[row, i]) > _OVERSHOOT_RATIO * (1 + abs(self.x[row, i]))
            self.scale[row, i] = max(scale, earlier) if has_overshot else scale

    @cython.cfunc
    def _smooth(self, row: Index) -> None:
        """Set the merit and D, and put the right side in `steps`."""
        merit: float = 0.0
        for i in range(self.n):
            x, g = self.x[row, i], self.scale[row, i] * self.f[row, i]
            self.steps[row, i] = -clipped(g, x - self.upper[row, i], x - self.lower[row, i])
            merit += self.steps[row, i] * self.steps[row, i]
        self.merits[row] = merit
        width = _SMOOTHING_WIDTH * _SMOOTHING_WIDTH * merit * min(sqrt(merit), 1.0) + 1e-300
        for i in range(self.n):
            target = self.x[row, i] - self.scale[row, i] * self.f[row, i]
            above, beyond = (
                _side(target - self.lower[row, i], width),
                _side(target - self.upper[row, i], width),
            )
            self.weights[row, i] = 0.5 * (above - beyond)

    @cython.cfunc
    @cython.inline
    def _form_system(self, row: Index, jacobians: GivenStack) -> None:
        for i in range(self.n):
            weight: float = self.weights[row, i] if self.weights[row, i] > _NEGLIGIBLE_WEIGHT else 0.0
            factor: float = weight * self.scale[row, i]
            for j in range(self.n):
                self.system[i, j] = factor * jacobians[row, i, j]
            self.system[i, i] += 1 - weight
            self.system[i, self.n] = self.steps[row, i]

    @cython.cfunc
    def _solve_system(self, row: Index) -> Flag:
        """Gaussian elimination with threshold pivoting. Says whether the step is finite."""
        n = self.n
        squares: float = 0.0
        for k in range(n):
            largest: float = 0.0
            for i in range(k + 1, n):
                largest = max(largest, abs(self.system[i, k]))
            if abs(self.system[k, k]) < PIVOT_THRESHOLD * largest:
                best = k + 1
                while abs(self.system[best, k]) != largest:
                    best += 1
                for j in range(k, n + 1):
                    self.system[k, j], self.system[best, j] = self.system[best, j], self.system[k, j]
            reciprocal = 1 / self.system[k, k]
            for i in range(k + 1, n):
                factor = self.system[i, k] * reciprocal
                for j in range(k + 1, n + 1):
                    self.system[i, j] -= factor * self.system[k, j]
        for i in range(n - 1, -1, -1):
            total: float = self.system[i, n]
            for j in range(i + 1, n):
                total -= self.system[i, j] * self.steps[row, j]
            self.steps[row, i] = total / self.system[i, i]
            squares += self.steps[row, i] * self.steps[row, i]
        return squares < inf

    @cython.cfunc
    def _try_steps(self, waiting: Indices, fun: Any) -> Index:
        """One trial for each of these rows. Returns how many must try again, and puts those first."""
        x_array, member_array = np.empty((waiting.shape[0], self.n)), np.empty(waiting.shape[0], np.intp)
        x: Table = x_array
        members: Indices = member_array
        for k in range(waiting.shape[0]):
            row = waiting[k]
            members[k] = self.members[row]
            kept = _KEPT_DISTANCE * min(sqrt(self.merits[row]), 1.0) if self.is_interior[members[k]] else 0.0
            for i in range(self.n):
                here, lower, upper = self.x[row, i], self.lower[row, i], self.upper[row, i]
                # An infinite bound gives NaN, which `clipped` passes over.
                low, high = lower + kept * (here - lower), upper - kept * (upper - here)
                x[k, i] = clipped(here + self.lengths[row] * self.steps[row, i], low, high)
        f: Table = fun(x_array, member_array)
        count: Index = 0
        for k in range(waiting.shape[0]):
            if not self._accepts(waiting[k], x, f, k):
                waiting[count] = waiting[k]
                count += 1
        return count

    @cython.cfunc
    @cython.inline
    def _accepts(self, row: Index, x: Table, f: Table, k: Index) -> Flag:
        member, length, merit = self.members[row], self.lengths[row], 0.0
        residual: float = 0.0
        for i in range(self.n):
            above, below = x[k, i] - self.upper[row, i], x[k, i] - self.lower[row, i]
            value = clipped(self.scale[row, i] * f[k, i], above, below) if abs(f[k, i]) < inf else nan
            merit += value * value
            residual = max(residual, abs(clipped(f[k, i], above, below)))
        if not merit < (1 - _ARMIJO_CONSTANT * length) * self.merits[row]:
            if isnan(merit) and not self.is_interior[member]:
                self.is_interior[member] = True
            else:
                self.lengths[row] *= _BACKTRACKING_FACTOR
            return False
        self.stalls[member] += length < 1 and merit > _SLOW_MERIT_FRACTION * self.merits[row]
        self.has_moved[row] = True
        for i in range(self.n):
            self.x[row, i], self.f[row, i] = x[k, i], f[k, i]
        if residual < self.best_residual[member]:
            self.best_residual[member] = residual
            for i in range(self.n):
                self.best_x[member, i], self.best_f[member, i] = x[k, i], f[k, i]
        return True


def plain_solutions(
    points: Any, perturbed_f: GivenTable, x0: GivenTable, start_f: GivenTable, rtol: float, swamping: float
) -> Any:
    """A mask of the points that are on their bounds and accurate, and that meet none of the further tests."""
    members: Indices = points.members
    x: GivenTable = points.x
    f: GivenTable = points.f
    lower: GivenTable = points.lower
    upper: GivenTable = points.upper
    is_plain: Indices = np.ones(x.shape[0], np.intp)
    for row in range(x.shape[0]):
        for i in range(x.shape[1]):
            value: float = abs(f[row, i])
            change: float = abs(perturbed_f[row, i] - f[row, i])
            first: float = abs(start_f[members[row], i])
            gap: float = clipped(f[row, i], x[row, i] - upper[row, i], x[row, i] - lower[row, i])
            size: float = abs(x[row, i]) / max(abs(x0[members[row], i]), 1.0)
            # Not `and`, whose branches could not be predicted.
            is_accurate: Flag = (gap == 0) | ((gap == f[row, i]) & (change >= 2 * value))
            is_sensitive: Flag = (change > 1e-3 * rtol * first) | (value > change)
            is_modest: Flag = (change <= swamping) & ((first >= SIGNAL_TO_NOISE * change) | (first == 0))
            is_no_price: Flag = (size > PROTECTIVE_LOWER_BOUND) | ((size == 0) & (value > ZERO_ROW))
            is_plain[row] &= is_accurate & is_sensitive & is_modest & is_no_price
    return np.asarray(is_plain) != 0


@cython.cfunc
@cython.inline
def _side(beyond: float, width: float) -> float:
    """The sign of `beyond`, smoothed."""
    beyond = clipped(beyond, -1e150, 1e150)
    return beyond / sqrt(beyond * beyond + width)
