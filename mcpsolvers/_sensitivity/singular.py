"""What a singular system J v = b still determines.

It has a solution only if b is orthogonal to the null space of J'. All solutions then agree on w'v for every w
that is orthogonal to the null space of J. A random vector of each null space settles both questions with
probability one, so a sparse matrix needs no basis of either.

Solutions come from iterated Tikhonov regularisation, v += (J'J + d^2 I)^-1 J'(b - J v), in scaled rows and
columns. Singular values well above d are inverted, and those well below it count as zero.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._linalg.matrix import Matrix, Vector
from .._linalg.sparse import Layout

# The d above: far more than the error of a differenced Jacobian, or of one at a solution to 1e-8.
_DAMPING = 1e-6
# Each step leaves d^2 / (d^2 + s^2) of the error along a singular value s.
_MAX_TIKHONOV_STEPS = 8
_CONVERGED_STEP = 1e-13
# Relative to a null vector of norm one, a smaller entry or product is the error of the Jacobian.
_NEGLIGIBLE = 1e-6
_BALANCING_SWEEPS = 6
# One random vector could be small in some entry by chance.
_NULL_SAMPLES = 2


class Pseudoinverse:
    """Least-squares solves with a matrix that has entries. `sizes` are those of the unknowns, or zero."""

    def __init__(self, matrix: Matrix, sizes: Vector) -> None:
        n = self.n = matrix.n
        self.row_scales, self.column_scales = _balancing_scales(matrix, sizes)
        self._scaled = matrix.scaled(self.row_scales, self.column_scales)
        entries = self._scaled.entries()
        assert entries is not None
        # An augmented system, since J'J would square the condition number.
        rows, columns = [entries.rows, entries.columns + n], [entries.columns + n, entries.rows]
        layout = Layout(2 * n, np.concatenate(rows), np.concatenate(columns))
        shift = np.repeat([_DAMPING, -_DAMPING], n)
        self._solve = layout.matrix(np.tile(entries.values, 2)).combine(shift).factor()
        self._random = np.random.default_rng(0)

    def solve(self, rhs: Vector) -> Vector:
        """One solution for each column of `rhs`; NaN if the factorization has failed."""
        return _times(self.column_scales, self._least_squares(_times(self.row_scales, rhs), False))

    def solve_transposed(self, rhs: Vector) -> Vector:
        return _times(self.row_scales, self._least_squares(_times(self.column_scales, rhs), True))

    def null_vectors(self, count: int, transposed: bool = False) -> Vector:
        """As columns, the null space's parts of so many standard normal vectors, in the scaled units."""
        vectors = self._random.normal(size=(self.n, count))
        return np.asarray(vectors - self._least_squares(self._product(vectors, transposed), transposed))

    @cached_property
    def right(self) -> Vector:
        """Samples of the null space, as rows. Entries that are only errors are zero."""
        return self._samples(False) * self.column_scales

    @cached_property
    def left(self) -> Vector:
        """The same for the transpose."""
        return self._samples(True) * self.row_scales

    def _samples(self, transposed: bool) -> Vector:
        vectors = self.null_vectors(_NULL_SAMPLES, transposed).T
        return np.where(np.abs(vectors) <= _NEGLIGIBLE, 0.0, vectors)

    def is_solvable(self, rhs: Vector) -> Vector:
        """For each column of `rhs`, which may be sparse, whether the system has a solution."""
        return _is_orthogonal(self.left, rhs)

    def determines(self, weights: Vector) -> Vector:
        """For each column of `weights`, whether its product is the same with every solution."""
        return _is_orthogonal(self.right, weights)

    def _product(self, vectors: Vector, transposed: bool) -> Vector:
        array = self._scaled.export()
        return np.asarray((array.T if transposed else array) @ vectors)

    def _least_squares(self, rhs: Vector, transposed: bool) -> Vector:
        solution, zeros = np.zeros(rhs.shape), np.zeros(rhs.shape)
        for _ in range(_MAX_TIKHONOV_STEPS):
            residual = rhs - self._product(solution, transposed)
            both = self._solve(np.concatenate([zeros, residual] if transposed else [residual, zeros]))
            if both is None:
                return solution * np.nan
            step = both[: self.n] if transposed else both[self.n :]
            solution += step
            if (np.abs(step).max(axis=0) <= _CONVERGED_STEP * np.abs(solution).max(axis=0)).all():
                break
        return solution


def _is_orthogonal(samples: Vector, columns: Vector) -> Vector:
    products, terms = columns.T @ samples.T, abs(columns).T @ np.abs(samples.T)
    return np.asarray((np.abs(products) <= _NEGLIGIBLE * terms).all(axis=-1))


def _times(scales: Vector, rows: Vector) -> Vector:
    return np.asarray((scales * rows.T).T)


def _balancing_scales(matrix: Matrix, sizes: Vector) -> tuple[Vector, Vector]:
    """Ruiz's equilibration, begun from the sizes of the unknowns so that their units do not matter."""
    columns = np.where(sizes > 0, sizes, 1.0)
    norms = matrix.scaled(np.ones(matrix.n), columns).row_norms()
    rows = 1 / np.where(norms > 0, norms, 1.0)
    for _ in range(_BALANCING_SWEEPS):
        balanced = matrix.scaled(rows, columns)
        for scales, norms in ((rows, balanced.row_norms()), (columns, balanced.column_norms())):
            scales /= np.sqrt(np.where(norms > 0, norms, 1.0))
    return rows, columns
