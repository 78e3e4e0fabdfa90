"""Lemke's (1965) method on a box, for F(x) = M x + q, in a dense tableau.

It follows the solutions of the problem with w = M x + q + t d from large t down to t = 0. Along that path,
every pair but one has x_i on a bound or w_i = 0. The tableau expresses the basic variables in the others.
When one reaches its bound and leaves the basis, its partner enters. If an entering x_i crosses its whole
range, w_i enters in its place.

Variables without bounds are made basic first, and d is chosen in that basis. Ties are broken by a second,
slightly perturbed set of values (Charnes, 1952).
"""

from math import inf, nan

import cython
import numpy as np

from .acceptance import Acceptance
from .attempt import Attempt
from .declarations import Flag, Index, Indices, Table, Vector
from .matrix import Arena, pivot
from .newton import newton, scale_rows

# Paths are seldom longer than this many pivots for each variable, and some are exponentially long.
_PIVOTS_PER_VARIABLE = cython.declare(cython.int, 8)
# An entry this small beside the largest of its column is taken for zero.
_ZERO_PIVOT_RATIO = cython.declare(cython.double, 1e-11)
# Far above rounding, and far below any tolerance. It is relative to the largest value.
_TIE_PERTURBATION = cython.declare(cython.double, 1e-11)


@cython.final
@cython.cclass
class Lemke:
    """The variables are numbered i for x_i, n + i for w_i, and 2 n for t."""

    attempt: Attempt
    acceptance: Acceptance
    n: Index
    tableau: Table
    """Entry [c, r] is the derivative of the variable `basic[r]` by the variable `nonbasic[c]`."""
    basic: Indices
    nonbasic: Indices
    at_upper: Indices
    values: Vector
    """By variable, and perturbed."""
    exact_values: Vector

    def __init__(self, attempt: Attempt, acceptance: Acceptance, arena: Arena) -> None:
        self.attempt, self.acceptance, n = attempt, acceptance, attempt.n
        self.n, self.tableau = n, np.empty((n + 1, n))
        self.basic, self.nonbasic, self.at_upper = arena.indices(n), arena.indices(n + 1), arena.indices(n)
        self.values, self.exact_values = arena.vector(2 * n + 1), arena.vector(2 * n + 1)

    @cython.cfunc
    def solve(self) -> Flag:
        attempt = self.attempt
        if not attempt.differentiate(attempt.point):
            return False
        scale_rows(attempt)
        if not self._set_up() or not self._follow_path():
            return False
        for i in range(self.n):
            attempt.trial.x[i] = self.exact_values[i]
        if not attempt.evaluate(attempt.trial):
            return False
        attempt.advance(1.0, "pivoting", nan)
        # Newton's method removes the rounding errors of a long path.
        return self.acceptance.offer(attempt.point) or newton(attempt, self.acceptance, True)

    @cython.cfunc
    def _set_up(self) -> Flag:
        """The tableau with each x_i on its nearer bound, or basic if it has none."""
        attempt, n, point, values = self.attempt, self.n, self.attempt.point, self.exact_values
        attempt.function.jacobian.copy_transposed(self.tableau)
        for i in range(n):
            below, above = point.x[i] - attempt.lower[i], attempt.upper[i] - point.x[i]
            self.at_upper[i], self.nonbasic[i], self.basic[i] = above < below, i, n + i
            values[i] = attempt.upper[i] if above < below else attempt.lower[i] if below < inf else point.x[i]
            attempt.step[i], attempt.rhs[i] = values[i] - point.x[i], point.f[i]
        attempt.function.jacobian.add_product(attempt.step, attempt.rhs)
        for i in range(n):
            values[n + i], self.tableau[n, i] = attempt.row_scales[i] * attempt.rhs[i], 0.0
        for c in range(n):
            for r in range(n):
                self.tableau[c, r] *= attempt.row_scales[r]
        self.nonbasic[n], values[2 * n] = 2 * n, 0.0
        for c in range(n):
            if self._is_free(c) and not self._enter_free(c):
                return False
        return True

    @cython.cfunc
    @cython.inline
    def _is_free(self, i: Index) -> Flag:
        return self.attempt.lower[i] == -inf and self.attempt.upper[i] == inf

    @cython.cfunc
    def _enter_free(self, c: Index) -> Flag:
        """Exchange a free variable for the w of a free variable, which becomes zero."""
        row, largest = -1, _ZERO_PIVOT_RATIO * self._column_size(c)
        for r in range(self.n):
            if self.basic[r] >= self.n and self._is_free(r) and abs(self.tableau[c, r]) > largest:
                row, largest = r, abs(self.tableau[c, r])
        if row < 0:
            return False
        self._move(self.exact_values, c, -self.exact_values[self.basic[row]] / self.tableau[c, row])
        self._exchange(c, row)
        return True

    @cython.cfunc
    def _follow_path(self) -> Flag:
        n, t = self.n, 2 * self.n
        row = self._raise_t()
        if row < 0:
            return True
        leaving = self._pivot(n, row, 0.0)
        for _ in range(_PIVOTS_PER_VARIABLE * n + 20):
            self.attempt.function.check_interrupt()
            entering = leaving + n if leaving < n else leaving - n
            column: Index = 0
            while self.nonbasic[column] != entering:
                column += 1
            leaving = self._enter(column, entering % n)
            if leaving < 0 or leaving == t:
                return leaving == t
        return False

    @cython.cfunc
    def _raise_t(self) -> Index:
        """Choose d, and raise t until the basis is feasible. Returns the last row to become so, or -1."""
        n, t = self.n, 0.0
        size: float = 0.0
        for k in range(2 * n + 1):
            self.values[k] = self.exact_values[k]
            size = max(size, abs(self.values[k]) if k >= n else 0.0)
        row: Index = -1
        for r in range(n):
            if self.basic[r] >= n and self.attempt.lower[r] < self.attempt.upper[r]:
                sign = self.tableau[n, r] = -1.0 if self.at_upper[r] else 1.0
                self.values[n + r] += sign * _TIE_PERTURBATION * size * self.acceptance.directions[0, r] ** 2
                if -sign * self.values[n + r] > t:
                    row, t = r, -sign * self.values[n + r]
        return row

    @cython.cfunc
    def _enter(self, column: Index, pair: Index) -> Index:
        """Move a variable off its bound until another reaches one. Returns that other, or -1 on a ray."""
        attempt, n, entering = self.attempt, self.n, self.nonbasic[column]
        sign, negligible = -1.0 if self.at_upper[pair] else 1.0, _ZERO_PIVOT_RATIO * self._column_size(column)
        reach = attempt.upper[pair] - attempt.lower[pair] if entering < n else inf
        row, reached = -1, attempt.lower[pair] if self.at_upper[pair] else attempt.upper[pair]
        for r in range(n):
            rate = sign * self.tableau[column, r]
            if abs(rate) > negligible:
                bound = self._bound(self.basic[r], rate > 0)
                if (bound - self.values[self.basic[r]]) / rate < reach:
                    reach, row, reached = (bound - self.values[self.basic[r]]) / rate, r, bound
        if reach == inf:
            return -1
        if row >= 0:
            leaving = self._pivot(column, row, reached)
        else:
            leaving = entering
            self._move(self.values, column, reached - self.values[entering])
            self._move(self.exact_values, column, reached - self.exact_values[entering])
            self.values[entering] = self.exact_values[entering] = reached
        if leaving < n:
            self.at_upper[leaving] = reached == attempt.upper[leaving]
        return leaving

    @cython.cfunc
    @cython.inline
    def _bound(self, variable: Index, is_upper: Flag) -> float:
        attempt, i = self.attempt, variable - self.n
        if i < 0:
            return attempt.upper[variable] if is_upper else attempt.lower[variable]
        if i == self.n:
            return inf if is_upper else 0.0
        if attempt.lower[i] < attempt.upper[i] and is_upper == self.at_upper[i]:
            return 0.0
        return inf if is_upper else -inf

    @cython.cfunc
    def _column_size(self, column: Index) -> float:
        largest: float = 0.0
        for r in range(self.n):
            largest = max(largest, abs(self.tableau[column, r]))
        return largest

    @cython.cfunc
    def _move(self, values: Vector, column: Index, change: float) -> None:
        values[self.nonbasic[column]] += change
        for r in range(self.n):
            values[self.basic[r]] += change * self.tableau[column, r]

    @cython.cfunc
    def _pivot(self, column: Index, row: Index, bound: float) -> Index:
        """Take the basic variable of this row to the bound and out of the basis, and return it."""
        leaving, rate = self.basic[row], self.tableau[column, row]
        self._move(self.values, column, (bound - self.values[leaving]) / rate)
        self._move(self.exact_values, column, (bound - self.exact_values[leaving]) / rate)
        self.values[leaving] = self.exact_values[leaving] = bound
        self._exchange(column, row)
        return leaving

    @cython.cfunc
    def _exchange(self, column: Index, row: Index) -> None:
        tableau, n = self.tableau, self.n
        reciprocal = 1 / tableau[column, row]
        pivot(tableau, column, row, 0, 0)
        for r in range(n):
            tableau[column, r] *= reciprocal
        tableau[column, row] = reciprocal
        self.basic[row], self.nonbasic[column] = self.nonbasic[column], self.basic[row]
