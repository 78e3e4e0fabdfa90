"""A regular part of the equations F = 0 of the free variables, and its factors.

Where the follower's answer is not unique, those equations are singular. Some variables are then superbasic,
as in a reduced-gradient method: the leader moves them along with p. As many rows are left over, and become
the leader's constraints.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import qr

from .._linalg.dense import Dense
from .._linalg.matrix import Matrix, Solve, Vector, largest
from .._linalg.sparse import can_list, with_entries
from .._sensitivity.point import balanced_factor
from .._sensitivity.singular import Pseudoinverse

# In the problem's units, a larger solution for a random right-hand side may be due to differencing error.
_MAX_GROWTH = 1e8
# Sampled null vectors have entries of about one, and leftovers of the other directions far less.
_MIN_NULL_PIVOT = 1e-3
# More samples than the null space has dimensions, so that they span it well.
_OVERSAMPLING = 3
MAX_SUPERBASICS = 500
# With more solves than this, a new factorization would be cheaper.
_MAX_SWITCHED_PAIRS = 60


class Basis:
    """The `basic` variables are solved for from the `rows`. Both are masks with as many members."""

    def __init__(self, jac: Matrix, free: Vector, basic: Vector, rows: Vector) -> None:
        self.jac, self.free, self.basic, self.rows = jac, free, basic, rows
        self.superbasic, self.left_over = (free & ~basic).nonzero()[0], (free & ~rows).nonzero()[0]
        # Rows change places only where they must, which keeps the diagonal.
        order, needy, spare = np.arange(jac.n), (basic & ~rows).nonzero()[0], (rows & ~basic).nonzero()[0]
        order[needy], order[spare] = spare, needy
        self._row_order = order[basic]
        moved = jac.with_rows_in(order) if len(needy) else jac
        self._block = moved.submatrix(basic) if basic.any() else None
        self._solve: Solve = np.copy if self._block is None else balanced_factor(self._block, None)
        self._responses: dict[int, tuple[Vector, Vector]] = {}

    def with_jacobian(self, jac: Matrix) -> Basis:
        """The same choice of rows and columns. A linear follower keeps its factors."""
        return self if is_same(jac, self.jac) else Basis(jac, self.free, self.basic, self.rows)

    def correction(self, f: Vector) -> Vector:
        """The change of the basic variables that takes the rows of f to zero; NaN if singular."""
        change, solved = np.zeros(f.shape), self._solve(-f[self._row_order])
        change[self.basic] = np.nan if solved is None else solved
        return change

    def step_for(self, free: Vector, x_change: Vector, f: Vector) -> Vector | None:
        """The Newton step if these variables are free and the others change so; None if that is too dear.

        Each pair that has changed sides costs one solve, and a row of a Schur complement.
        """
        switched = (free != self.free).nonzero()[0]
        if len({*self._responses, *switched.tolist()}) > _MAX_SWITCHED_PAIRS:
            return None
        step = np.where(free | self.free, 0.0, x_change)
        step += self.correction(f + self.jac.matvec(step))
        if not len(switched):
            return step
        x_responses, f_responses = map(np.array, zip(*map(self._response, switched.tolist()), strict=True))
        is_freed = free[switched]
        schur = np.where(is_freed[:, None], f_responses[:, switched].T, x_responses[:, switched].T)
        gaps = np.where(is_freed, -(f + self.jac.matvec(step))[switched], (x_change - step)[switched])
        weights = Dense(schur).solve(gaps)
        return None if weights is None else np.asarray(step + weights @ x_responses)

    def _response(self, i: int) -> tuple[Vector, Vector]:
        """The changes of x and F for a unit of F[i] if that pair is free, and otherwise of x[i]."""
        if i not in self._responses:
            unit = np.eye(1, self.jac.n, i)[0]
            change = self.correction(-unit) if self.free[i] else unit + self.correction(self.jac.matvec(unit))
            self._responses[i] = change, self.jac.matvec(change)
        return self._responses[i]

    def multipliers(self, gradients: Vector) -> Vector:
        """The adjoint: ``gradients @ correction(f)`` is ``multipliers(gradients) @ f``."""
        found, solved = np.zeros(gradients.shape), self._solve_transposed(-gradients[:, self.basic].T)
        found[:, self._row_order] = np.nan if solved is None else solved.T
        return found

    @cached_property
    def _solve_transposed(self) -> Solve:
        return np.copy if self._block is None else balanced_factor(self._block.transposed(), None)

    def deflated(self, x_units: Vector, f_units: Vector) -> Basis:
        """Without the variable and the row that are largest in the most nearly singular direction."""
        probe = np.random.default_rng(0).normal(size=len(x_units))
        basic, rows = self.basic.copy(), self.rows.copy()
        basic[np.abs(self.correction(probe * f_units) / x_units).argmax()] = False
        rows[np.abs(self.multipliers(np.array([probe / x_units]))[0] * f_units).argmax()] = False
        return Basis(self.jac, self.free, basic, rows) if basic.sum() == rows.sum() else self

    def is_regular(self, x_units: Vector, f_units: Vector) -> bool:
        probe = f_units * np.random.default_rng(0).normal(size=len(f_units))
        return largest(self.correction(probe) / x_units) <= _MAX_GROWTH


def is_same(first: Matrix, second: Matrix) -> bool:
    if first is second:
        return True
    values, others = first.stored(), second.stored()
    same_places = getattr(first, "pattern", None) is getattr(second, "pattern", None)
    return values is not None and others is not None and same_places and np.array_equal(values, others)


def find_basis(
    jac: Matrix, free: Vector, x_units: Vector, f_units: Vector, last: Basis | None
) -> Basis | None:
    """None if there is no telling the rank. The `last` basis lends its factors if nothing has changed."""
    if last is not None and np.array_equal(last.free, free) and is_same(jac, last.jac):
        return last
    whole = Basis(jac, free, free, free)
    if whole.is_regular(x_units, f_units):
        return whole
    if not can_list(jac):
        return None
    jac, indices = with_entries(jac), free.nonzero()[0]
    inverse = Pseudoinverse(jac.submatrix(free), x_units[free])
    count = 2 * _OVERSAMPLING
    while True:
        if not np.isfinite(right := inverse.null_vectors(count)).all() or count > 4 * MAX_SUPERBASICS:
            return None
        if len(superbasic := independent_rows(right, _MIN_NULL_PIVOT)) <= count - _OVERSAMPLING:
            break
        count *= 3
    left = inverse.null_vectors(len(superbasic) + _OVERSAMPLING, transposed=True)
    left_over = superbasic
    if len(independent_rows(left[superbasic], _MIN_NULL_PIVOT)) < len(superbasic):
        left_over = independent_rows(np.nan_to_num(left), 0.0)[: len(superbasic)]
    basic, rows = free.copy(), free.copy()
    basic[indices[superbasic]] = rows[indices[left_over]] = False
    return Basis(jac, free, basic, rows) if len(left_over) == len(superbasic) else None


def independent_rows(array: Vector, least_pivot: float) -> Vector:
    """The indices of a largest independent set of rows, the best first, by QR with pivoting."""
    if not array.size:
        return np.zeros(0, dtype=np.intp)
    triangle, order = qr(array.T, mode="r", pivoting=True)
    return np.asarray(order[: np.count_nonzero(np.abs(triangle.diagonal()) > least_pivot)])
