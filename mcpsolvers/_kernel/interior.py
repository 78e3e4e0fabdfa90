"""A primal-dual interior-point method with an active-set finish, after `_methods/interior`.

In scaled units, each finite bound has a slack s > 0 and a multiplier z > 0, and the method follows

    F(x) - z_lower + z_upper = 0,    s z = mu

towards mu = 0 by Mehrotra's (1992) predictor and corrector. Eliminating z leaves the matrix J + diag(z / s).
A bound is guessed active if its slack falls faster than its multiplier. Once that guess settles, Newton steps
on the active set try to finish exactly.

This is the variant that does not assume monotonicity: it starts a margin inside the box, shortens its steps
until a merit allows them, and adds a multiple of the identity where that fails.
"""

from math import inf, pow, sqrt

import cython

from .acceptance import Acceptance
from .attempt import Attempt, Point, clipped
from .declarations import Flag, Index, Indices, Vector
from .matrix import Arena
from .newton import MAX_REJECTIONS

_INTERIOR_ITERATIONS = cython.declare(cython.int, 80)
# So many iterations must cut the merit to the fraction below.
_INTERIOR_PATIENCE = cython.declare(cython.int, 15)
_INTERIOR_PROGRESS_FRACTION = cython.declare(cython.double, 0.9)
# Each halves the logarithm of the imbalance between rows and columns (Ruiz, 2001).
_BALANCING_SWEEPS = cython.declare(cython.int, 3)
# A step is compared with twice the worst of so many merits.
_NONMONOTONE_MEMORY = cython.declare(cython.int, 5)
_STEP_HALVINGS = cython.declare(cython.int, 8)
_FRACTION_TO_BOUNDARY = cython.declare(cython.double, 0.97)
# The first multiple of the identity. Each of the further ones is 100 times the last.
_LEAST_SHIFT = cython.declare(cython.double, 1e-5)
_SHIFT_LEVELS = cython.declare(cython.int, 6)
# The finish costs a factorization, so between tries mu must fall to this fraction.
_FINISH_MU_RATIO = cython.declare(cython.double, 1e-2)
# The finish is repeated with the same factors while it gains a digit.
_FINISHING_STEPS = cython.declare(cython.int, 4)


@cython.final
@cython.cclass
class Interior:
    attempt: Attempt
    acceptance: Acceptance
    count: Index
    mu: float
    shift_level: Index
    # By finite bound. The sign is 1 for a lower bound.
    variables: Indices
    is_active: Indices
    signs: Vector
    slacks: Vector
    z: Vector
    slack_steps: Vector
    z_steps: Vector
    targets: Vector
    """Where a full step would take the products s z."""
    merits: Vector

    def __init__(self, attempt: Attempt, acceptance: Acceptance, arena: Arena) -> None:
        self.attempt, self.acceptance, self.merits = attempt, acceptance, arena.vector(_NONMONOTONE_MEMORY)
        size = 2 * attempt.n
        self.variables, self.is_active = arena.indices(size), arena.indices(size)
        self.signs, self.slacks, self.z = arena.vector(size), arena.vector(size), arena.vector(size)
        self.slack_steps, self.z_steps, self.targets = (
            arena.vector(size),
            arena.vector(size),
            arena.vector(size),
        )

    @cython.cfunc
    def solve(self, is_scaled: Flag) -> Flag:
        attempt = self.attempt
        if not self._scale(is_scaled) or not self._start():
            return False
        mark, finish_below = attempt.point.merit, _FINISH_MU_RATIO * self.mu
        waited: Index = 0
        self.merits[:], self.shift_level = mark, 0
        for iteration in range(_INTERIOR_ITERATIONS):
            length = self._step()
            if length == 0:
                return False
            has_settled = self._move(length)
            attempt.advance(length, "barrier", self.mu)
            self.merits[iteration % _NONMONOTONE_MEMORY] = attempt.point.merit
            if self.acceptance.offer(attempt.point):
                return True
            if has_settled and self.mu < finish_below and length > 0.5:
                finish_below = _FINISH_MU_RATIO * self.mu
                if self._finish():
                    return True
            waited += 1
            if attempt.point.merit < _INTERIOR_PROGRESS_FRACTION * mark:
                mark, waited = attempt.point.merit, 0
            if waited >= _INTERIOR_PATIENCE or self.acceptance.n_rejections >= 2 * MAX_REJECTIONS:
                return False
        return False

    @cython.cfunc
    def _scale(self, is_scaled: Flag) -> Flag:
        """Measure the variables by their sizes at the start, and then balance the rows and columns."""
        attempt, start = self.attempt, self.attempt.start
        rows, columns, norms = attempt.row_scales, attempt.column_scales, attempt.rhs
        for i in range(attempt.n):
            rows[i] = columns[i] = 1.0
        if not is_scaled:
            return True
        if not attempt.differentiate(start):
            return False
        jacobian = attempt.function.jacobian
        for j in range(attempt.n):
            columns[j] = max(abs(start.x[j]), 1.0)
        for sweep in range(_BALANCING_SWEEPS + 1):
            jacobian.row_norms(columns, norms)
            for i in range(attempt.n):
                size = max(norms[i], 1e-8 * abs(start.f[i]))
                if size > 0:
                    rows[i] = 1 / size if sweep in (0, _BALANCING_SWEEPS) else sqrt(rows[i] / size)
            if sweep < _BALANCING_SWEEPS:
                jacobian.column_norms(rows, norms)
                for j in range(attempt.n):
                    if norms[j] > 0:
                        columns[j] = sqrt(columns[j] / norms[j])
        return True

    @cython.cfunc
    def _start(self) -> Flag:
        """One unit inside the box, with multipliers that balance F and exceed it by the mean residual."""
        attempt, point = self.attempt, self.attempt.point
        rows, columns = attempt.row_scales, attempt.column_scales
        for i in range(attempt.n):
            point.x[i] = attempt.inward(i, point.x[i], columns[i])
        if not attempt.evaluate(point):
            return False
        level = 0.0
        for i in range(attempt.n):
            below, above = (
                (point.x[i] - attempt.lower[i]) / columns[i],
                (attempt.upper[i] - point.x[i]) / columns[i],
            )
            level += abs(clipped(rows[i] * point.f[i], -above, below)) / attempt.n
        self.count = 0
        for i in range(attempt.n):
            for side in range(2):
                sign, b = 1.0 - 2 * side, self.count
                slack = sign * (point.x[i] - (attempt.upper[i] if side else attempt.lower[i])) / columns[i]
                if 0 < slack < inf:
                    self.variables[b], self.signs[b], self.slacks[b], self.is_active[b] = i, sign, slack, -1
                    self.z[b] = max(sign * rows[i] * point.f[i], 0.0) + max(level, 1.0) * min(1.0, 10 / slack)
                    self.slack_steps[b] = self.z_steps[b] = 0.0
                    self.count += 1
        self.mu, point.merit = self._mean_product(0.0), self._merit(point, 0.0)
        return True

    @cython.cfunc
    def _mean_product(self, length: float) -> float:
        total = 1e-300
        for b in range(self.count):
            total += (self.slacks[b] + length * self.slack_steps[b]) * (self.z[b] + length * self.z_steps[b])
        return total / max(self.count, 1)

    @cython.cfunc
    def _merit(self, point: Point, length: float) -> float:
        """The norm of the infeasibility and the products together, at the end of a step."""
        attempt, infeasibility, total = self.attempt, self.attempt.rhs, 0.0
        for i in range(attempt.n):
            infeasibility[i] = (
                attempt.row_scales[i] * point.f[i] if attempt.lower[i] < attempt.upper[i] else 0.0
            )
        for b in range(self.count):
            z = self.z[b] + length * self.z_steps[b]
            product = z * (self.slacks[b] + length * self.slack_steps[b])
            infeasibility[self.variables[b]] -= self.signs[b] * z
            total += product * product
        for i in range(attempt.n):
            total += infeasibility[i] * infeasibility[i]
        return sqrt(total)

    @cython.cfunc
    def _step(self) -> float:
        """The length of a step to `trial`, under the least shift that allows one; or else zero."""
        if not self.attempt.differentiate(self.attempt.point):
            return 0.0
        for level in range(max(self.shift_level - 1, 0), _SHIFT_LEVELS):
            if self._factor(_LEAST_SHIFT * pow(100.0, level - 1) if level else 0.0):
                length = self._search(self._predict_and_correct())
                if length > 0:
                    self.shift_level = level
                    return length
        return 0.0

    @cython.cfunc
    def _factor(self, shift: float) -> Flag:
        attempt = self.attempt
        for i in range(attempt.n):
            is_fixed: Flag = attempt.lower[i] == attempt.upper[i]
            attempt.da[i] = 1.0 if is_fixed else shift / attempt.column_scales[i]
            attempt.db[i] = 0.0 if is_fixed else attempt.row_scales[i]
        for b in range(self.count):
            i = self.variables[b]
            attempt.da[i] += self.z[b] / (self.slacks[b] * attempt.column_scales[i])
        return attempt.function.jacobian.factor(attempt.da, attempt.db)

    @cython.cfunc
    def _predict_and_correct(self) -> float:
        """Find the direction, and return the length at which it reaches the boundary."""
        self.targets[:] = 0.0
        longest = self._direction()
        if not self.count:
            return longest
        length = min(longest, 1.0)
        mu = self.mu * min(1.0, self._mean_product(length) / self.mu) ** 3
        # A predictor that is cut short says little about the second-order term.
        trust = min(1.0, 3 * length) ** 2
        for b in range(self.count):
            self.targets[b] = mu - trust * self.slack_steps[b] * self.z_steps[b]
        return self._direction()

    @cython.cfunc
    def _direction(self) -> float:
        attempt, rate = self.attempt, 0.0
        for i in range(attempt.n):
            attempt.rhs[i] = -attempt.db[i] * attempt.point.f[i]
        for b in range(self.count):
            attempt.rhs[self.variables[b]] += self.signs[b] * self.targets[b] / self.slacks[b]
        attempt.function.jacobian.solve(attempt.rhs, attempt.step)
        for b in range(self.count):
            i = self.variables[b]
            self.slack_steps[b] = self.signs[b] * attempt.step[i] / attempt.column_scales[i]
            self.z_steps[b] = (self.targets[b] - self.z[b] * self.slack_steps[b]) / self.slacks[b] - self.z[b]
            rate = max(rate, -self.slack_steps[b] / self.slacks[b], -self.z_steps[b] / self.z[b])
        return 1 / rate if rate > 0 else inf

    @cython.cfunc
    def _search(self, longest: float) -> float:
        attempt, reference = self.attempt, 0.0
        for k in range(_NONMONOTONE_MEMORY):
            reference = max(reference, self.merits[k])
        length = min(1.0, longest * clipped(1 - attempt.point.merit, _FRACTION_TO_BOUNDARY, 0.99999))
        if not length > 1e-8:
            return 0.0
        for _ in range(_STEP_HALVINGS):
            if attempt.try_step(length):
                attempt.trial.merit = self._merit(attempt.trial, length)
                if attempt.function.is_linear or attempt.trial.merit <= 2 * reference:
                    return length
            length *= 0.5
        return 0.0

    @cython.cfunc
    def _move(self, length: float) -> Flag:
        """Move the slacks and multipliers, and say whether the guess of the active set stays the same."""
        has_settled: Flag = self.count > 0
        self.mu = self._mean_product(length)
        for b in range(self.count):
            is_active: Flag = self.slack_steps[b] * self.z[b] < self.z_steps[b] * self.slacks[b]
            has_settled = has_settled and is_active == self.is_active[b]
            self.is_active[b] = is_active
            self.slacks[b] += length * self.slack_steps[b]
            self.z[b] += length * self.z_steps[b]
        return has_settled

    @cython.cfunc
    def _finish(self) -> Flag:
        attempt, point, trial = self.attempt, self.attempt.point, self.attempt.trial
        if not attempt.differentiate(point):
            return False
        trial.assign(point)
        for i in range(attempt.n):
            is_fixed: Flag = attempt.lower[i] == attempt.upper[i]
            attempt.da[i], attempt.db[i] = (1.0, 0.0) if is_fixed else (0.0, attempt.row_scales[i])
        for b in range(self.count):
            if self.is_active[b]:
                i = self.variables[b]
                attempt.da[i], attempt.db[i] = 1.0, 0.0
                trial.x[i] = attempt.lower[i] if self.signs[b] > 0 else attempt.upper[i]
        for number in range(_FINISHING_STEPS):
            before = trial.residual
            for i in range(attempt.n):
                to_bound = trial.x[i] - point.x[i] if number == 0 else 0.0
                attempt.rhs[i] = to_bound if attempt.db[i] == 0 else -attempt.db[i] * trial.f[i]
            attempt.solve_for_step()
            for i in range(attempt.n):
                trial.x[i] += attempt.step[i] if attempt.db[i] != 0 else 0.0
            if not attempt.evaluate(trial):
                return False
            if self.acceptance.offer(trial):
                return True
            if trial.residual > 0.1 * before:
                break
        return False
