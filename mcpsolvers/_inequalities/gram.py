"""Solve (J' diag(D) J + B) d = c, where D >= 0, B is semidefinite, and the system may be singular.

Conjugate gradients with the diagonal as preconditioner come first. Once a solve costs more than a
factorization would, the factors become the preconditioner for the rest of the run.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._linalg.arrays import cholesky
from .curvature import Curvature
from .matrix import Array, Matrix

Product = Callable[[Array], Array]

# Rough costs, counted in entries of a sparse product. They only choose between two ways to one answer.
_CALL_COST = 15_000
_DENSE_ENTRY_COST = 0.3
_DENSE_FLOP_COST = 0.04
# Limits on what is ever factored: entries of the factors, and variables of a dense factorization.
_MOST_ENTRIES = 30_000_000
_LARGEST_DENSE = 4000
# Relative shifts of the diagonal that make a singular matrix definite in spite of rounding.
_DIAGONAL_SHIFTS = (1e-13, 1e-9, 1e-5)
# Less curvature, relative to the diagonal, is rounding.
_NULL_CURVATURE = 1e-17
# For this tolerance or a looser one, dense factors keep only the diagonal of rows with a small weight.
_LOOSE_RTOL = 2e-2
_SMALL_WEIGHT_FRACTION = 0.2


class GramSolver:
    """Remembers over a run whether factoring pays. `check_time` raises when time is up."""

    def __init__(self, check_time: Callable[[], None]) -> None:
        self._check_time = check_time
        self._factoring = False
        self._sparse_cost: float | None = None

    def solve(self, J: Matrix, D: Array, rhs: Array, rtol: float, B: Curvature | None = None) -> Array:
        """An approximate d with d'rhs >= 0 and a relative residual of about `rtol`."""

        def product(v: Array) -> Array:
            self._check_time()
            gram = J.transpose_times(D * J.times(v))
            return gram if B is None else gram + B.times(v)

        diagonal = J.gram_diagonal(D) + (0.0 if B is None else B.diagonal)
        diagonal[~(diagonal > 1e-300)] = 1.0
        solver = _ConjugateGradients(product, diagonal, lambda v: v / diagonal, rhs, rtol)
        if not self._factoring:
            # Looking at the sparsity costs about as much as a hundred iterations.
            dense_cost = _dense_cost(J)
            if solver.run(min(dense_cost, 100)):
                return solver.solution
            if self._sparse_cost is None:
                self._sparse_cost = _sparse_cost(J)
            cost = min(dense_cost, self._sparse_cost)
            if solver.run(min(cost, 200 + 10 * rhs.size)) or cost == np.inf:
                return solver.solution
            self._factoring = True
        inverse = self._inverse(J, D, diagonal, rtol) if J.has_entries else None
        if inverse is not None:
            solver = _ConjugateGradients(product, diagonal, inverse, rhs, rtol)
        solver.run(50)
        return solver.solution

    def _inverse(self, J: Matrix, D: Array, diagonal: Array, rtol: float) -> Product | None:
        if J.dense and rtol >= _LOOSE_RTOL:
            weights = D * J.row_norms() ** 2
            dominant = ~(weights < _SMALL_WEIGHT_FRACTION * weights.mean())
            return _dense_factor(J.data[dominant], D[dominant], diagonal)
        factor = _sparse_factor if (self._sparse_cost or np.inf) < _dense_cost(J) else _dense_factor
        return factor(J.data, D, diagonal)


class _ConjugateGradients:
    """Unlike SciPy's, it can be resumed, and it stops cleanly at a direction without curvature."""

    def __init__(self, product: Product, diagonal: Array, inverse: Product, rhs: Array, rtol: float) -> None:
        self._product, self._diagonal, self._inverse = product, diagonal, inverse
        self.solution: Array = np.zeros(rhs.size)
        self._residual = rhs.copy()
        self._direction = inverse(rhs)
        self._error = float(rhs @ self._direction)
        self._target = rtol * rtol * self._error
        self._count = 0

    def run(self, limit: float) -> bool:
        """Iterate until `limit` iterations in all. Tell whether there is nothing more to do."""
        while self._error > self._target:
            if self._count >= limit:
                return False
            self._count += 1
            image = self._product(self._direction)
            curvature = float(self._direction @ image)
            # Along a null vector the right side is rounding alone, and following it would fling x far away.
            least = _NULL_CURVATURE * float(self._diagonal @ self._direction**2)
            if not (curvature > least or self._count == 1):
                break
            length = self._error / np.maximum(curvature, least)
            self.solution += length * self._direction
            self._residual -= length * image
            scaled = self._inverse(self._residual)
            error = float(self._residual @ scaled)
            self._direction = scaled + (error / self._error) * self._direction
            self._error = error
        return True


def _iteration_cost(J: Matrix) -> float:
    return float(_CALL_COST + 2 * J.size * (_DENSE_ENTRY_COST if J.dense else 1))


def _gram_terms(J: Any) -> float:
    """The number of products that forming J'J takes when J is sparse."""
    return float(np.sum(np.diff(J.indptr).astype(float) ** 2))


def _dense_cost(J: Matrix) -> float:
    """The cost of a dense factorization, in iterations."""
    m, n = J.shape
    if not J.has_entries or n > _LARGEST_DENSE:
        return np.inf
    forming = m * n * n * _DENSE_FLOP_COST if J.dense else 5 * _gram_terms(J.data)
    return (forming + n**3 / 3 * _DENSE_FLOP_COST + 3 * n * n) / _iteration_cost(J)


def _sparse_cost(J: Matrix) -> float:
    """The cost of a sparse factorization in iterations, judged by the envelope of J'J after reordering."""
    if not J.has_entries or J.dense or _gram_terms(J.data) > _MOST_ENTRIES:
        return np.inf
    from scipy.sparse import csr_array, eye_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n = J.shape[1]
    sizes = abs(J.data)
    pattern = csr_array(sizes.T @ sizes + eye_array(n))
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = (place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])).astype(float)
    if widths.sum() > _MOST_ENTRIES:
        return np.inf
    return float(
        30 * _CALL_COST + 500 * n + 10 * _gram_terms(J.data) + 0.5 * widths @ widths
    ) / _iteration_cost(J)


def _dense_factor(J: Any, D: Array, diagonal: Array) -> Product | None:
    """The inverse of J' diag(D) J with its diagonal replaced, or None if it is not definite."""
    scaled = J * np.sqrt(D)[:, None]
    gram = scaled.T @ scaled
    gram = gram if isinstance(gram, np.ndarray) else gram.toarray()
    for shift in _DIAGONAL_SHIFTS:
        np.fill_diagonal(gram, (1 + shift) * diagonal)
        if (inverse := cholesky(gram)) is not None:
            return inverse
    return None


def _sparse_factor(J: Any, D: Array, diagonal: Array) -> Product | None:
    from scipy.sparse import csc_array, diags_array

    gram = J.T @ (diags_array(D) @ J)
    return cholesky(csc_array(gram + diags_array((1 + _DIAGONAL_SHIFTS[0]) * diagonal - gram.diagonal())))
