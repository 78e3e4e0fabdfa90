"""Solve (J' diag(D) J + B) d = c, where D >= 0, B is semidefinite, and the system may be singular.

Conjugate gradients with the diagonal as preconditioner come first. Once a solve costs more than a
factorization would, the factors become the preconditioner for the rest of the run.

A limited-memory BFGS model of sum_i y_i Hessian(g_i), the part of Newton's matrix that J does not give.

The multipliers y change quickly while the smoothing shrinks. So the memory holds Jacobians, not gradient
differences, and each model is built from the secants z = (J_after - J_before)'y for the current y.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.analysis import analysis_of
from .._linalg.arrays import cholesky
from .._linalg.pattern import pattern_of
from .system import Array, Matrix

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


@dataclass(frozen=True)
class Curvature:
    """The matrix diag(diagonal) + rows' diag(signs) rows."""

    diagonal: Array
    rows: Array
    signs: Array

    def times(self, v: Array) -> Array:
        return self.diagonal * v + (self.signs * (self.rows @ v)) @ self.rows


class JacobianMemory:
    """The latest steps along which g was seen to bend."""

    def __init__(self, length: int) -> None:
        self._steps: deque[tuple[Array, Callable[[Array], Array]]] = deque(maxlen=length)

    def clear(self) -> None:
        self._steps.clear()

    def record(self, step: Array, before: Matrix, after: Matrix, y: Array, noise: float) -> None:
        """Keep the step unless its bend is lost in `noise`, the relative error of a Jacobian."""
        change = after.change_from(before)
        bend, errors = step @ change(y), 100 * noise * np.abs(step)
        if bend > errors @ after.rough_term_sizes(y, bend / errors.sum()):
            self._steps.append((step, change))

    def model(self, y: Array) -> Curvature | None:
        """The model for the multipliers y, or None if nothing that they weigh was seen to bend."""
        pairs = []
        for step, change in self._steps:
            secant = change(y)
            bend = step @ secant
            if 0 < bend < np.inf:
                pairs.append((step / np.sqrt(bend), secant / np.sqrt(bend)))
        if not pairs:
            return None
        steps, secants = np.array(pairs).transpose(1, 0, 2)
        model = Curvature(_first_guess(steps, secants), np.zeros((0, steps.shape[1])), np.zeros(0))
        for step, secant in pairs:
            image = model.times(step)
            bend = step @ image
            if bend > 0:
                rows = np.vstack([model.rows, secant, image / np.sqrt(bend)])
                model = Curvature(model.diagonal, rows, np.append(model.signs, [1.0, -1.0]))
        return model


def _first_guess(steps: Array, secants: Array) -> Array:
    """A diagonal that follows the units of each variable, and is zero for one that enters linearly."""
    moved = np.linalg.norm(steps, axis=0)
    diagonal: Array = np.linalg.norm(secants, axis=0) / np.where(moved > 0, moved, np.inf)
    return diagonal / float(diagonal @ steps[-1] ** 2)


Product = Callable[[Array], Array]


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
    n, sizes = J.shape[1], abs(J.data)
    gram = (sizes.T @ sizes).tocoo()
    envelope = analysis_of(pattern_of(n, gram.row, gram.col)[0]).envelope
    if envelope.entries / 2 > _MOST_ENTRIES:
        return np.inf
    cost = 30 * _CALL_COST + 500 * n + 10 * _gram_terms(J.data) + envelope.flops / 4
    return float(cost) / _iteration_cost(J)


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
