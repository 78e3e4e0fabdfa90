"""The linear systems of an active-set method, with factors reused while the set changes little.

The matrix H has the Jacobian's row for a free variable and a unit row for a bound one, so only the block of
free variables is factored. If k rows have changed since, the new solution is the old factors' plus a
combination of k columns of the old inverse (the Sherman-Morrison-Woodbury formula). An operator, and a block
that would fill heavily, go to a Krylov solver.
"""

from __future__ import annotations

import numpy as np

from ...._linalg.dense import Dense
from ...._linalg.matrix import Matrix, Solve, Vector, largest

# With larger factors, or a larger ratio of fill, a Krylov solver is tried first.
_MAX_FACTOR_ENTRIES = 200_000_000
_MAX_FILL_RATIO = 400
# Accurate enough to tell the signs that decide the next active set.
_KRYLOV_FORCING = 1e-5
# A factorization costs about one solve for every so many entries in a row of its factors.
_FILL_PER_UPDATE = 12
# Large factors are made at the speed of the BLAS, which solves do not reach.
_MAX_UPDATE_RANK = 10


def _has_high_fill(matrix: Matrix) -> bool:
    if matrix.has_pattern and matrix.n > 5000:
        limit = min(_MAX_FILL_RATIO * matrix.export().nnz, _MAX_FACTOR_ENTRIES)
        return bool(matrix.diagonal().min() > 0) and matrix.factor_entries() > limit
    return not matrix.has_entries


class ReducedSolver:
    def __init__(self) -> None:
        self._known: tuple[Matrix, Vector, Solve] | None = None
        self._most_changes = 0.0

    def solve(self, jac: Matrix, free: Vector, rhs: Vector) -> Vector | None:
        """The x with (J x)[free] = rhs[free] and x = rhs elsewhere, or None if there is none."""
        if not free.any():
            return rhs.copy()
        if self._known is not None and self._known[0] is jac:
            changed = (free != self._known[1]).nonzero()[0]
            if len(changed) <= self._most_changes and (x := self._updated(free, changed, rhs)) is not None:
                return x
        self._known = None
        # With few unit rows, the whole pattern and its analysis serve better than a new one.
        whole = jac.has_pattern and np.count_nonzero(free) > 0.8 * jac.n
        block = jac.combine(1.0 - free, 1.0 * free) if whole else jac.submatrix(free)
        if _has_high_fill(block):
            x = (self._krylov(block) if whole else _extended(self._krylov(block), jac, free))(rhs)
            if x is not None or not block.has_entries:
                return x
        factor = block.factor() if whole else _extended(block.factor(), jac, free)
        self._known = jac, free, factor
        # Each changed row costs a solve, and a factorization is worth more of them the more it fills.
        self._most_changes = min(block.factor_entries() / (_FILL_PER_UPDATE * block.n), _MAX_UPDATE_RANK)
        return factor(rhs)

    def _krylov(self, block: Matrix) -> Solve:
        from ...._linalg.iterative import recycling_solve

        return lambda rhs: recycling_solve(block, rhs, _KRYLOV_FORCING)

    def _updated(self, free: Vector, changed: Vector, rhs: Vector) -> Vector | None:
        assert self._known is not None
        jac, _, factor = self._known
        sides = np.zeros((jac.n, len(changed) + 1))
        sides[changed, np.arange(len(changed))], sides[:, -1] = 1.0, rhs
        if (columns := factor(sides)) is None:
            return None
        new_rows = np.where(free[changed, None], jac.export()[changed] @ columns, columns[changed])
        weights = Dense(new_rows[:, :-1]).solve(rhs[changed] - new_rows[:, -1])
        if weights is None:
            return None
        x = np.where(free, columns @ np.append(weights, 1.0), rhs)
        return x if largest((jac.matvec(x) - rhs)[free]) <= 1e-9 * largest(rhs) else None


def _extended(inner: Solve, jac: Matrix, free: Vector) -> Solve:
    """A solver for H, from one for its block of free variables."""

    def solve(rhs: Vector) -> Vector | None:
        x = rhs.copy()
        x[free] = 0.0
        part = inner((rhs - (jac.matvec(x) if x.ndim == 1 else jac.export() @ x))[free])
        if part is None:
            return None
        x[free] = part
        return x

    return solve
