"""Many small square systems at once, each with a bound on its error, and its null space if it has one."""

from __future__ import annotations

import sys
from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Vector

# The relative rounding of the data and of a small solve, with room to spare.
ROUNDING = 200 * sys.float_info.epsilon
# A singular value below this fraction of the largest is zero.
_RANK_RTOL = 1e-14


class Solved(NamedTuple):
    x: Vector
    error: Vector
    null: Vector
    """Square, with a column of zeros for each unit of rank."""
    consistent: Vector
    unclear: Vector
    """Whether rounding leaves the rank open, so that the other fields mean nothing."""


def solve_stack(A: Vector, rhs: Vector, rhs_terms: Vector) -> Solved:
    """Solve a stack of square systems, in the least-squares sense where they are singular."""
    rows = _reciprocal(np.abs(A).max(axis=2, initial=0.0))
    A = A * rows[:, :, None]
    columns = _reciprocal(np.abs(A).max(axis=1, initial=0.0))
    A *= columns[:, None, :]
    rhs, rhs_terms = rhs * rows, rhs_terms * rows

    # An inverse costs a fifth of a singular value decomposition, and serves where it is of modest size.
    inverse, null, left_null = np.zeros_like(A), np.zeros_like(A), np.zeros_like(A)
    regular = np.abs(np.linalg.det(A)) > 1e-13
    inverse[regular] = np.linalg.inv(A[regular])
    regular &= np.abs(inverse).max(axis=(1, 2), initial=0.0) < 1e8
    if not regular.all():
        left, values, right = np.linalg.svd(A[~regular])
        zero = (values <= _RANK_RTOL * values[:, :1])[:, None, :]
        right = right.transpose(0, 2, 1)
        inverse[~regular] = np.where(zero, 0.0, right / values[:, None, :]) @ left.transpose(0, 2, 1)
        null[~regular], left_null[~regular] = right * zero, left * zero

    x = _times(inverse, rhs)
    # The residual is measured, so the bound holds however accurate the inverse is.
    residual = np.abs(_times(A, x) - rhs)
    noise = ROUNDING * (_times(np.abs(A), np.abs(x)) + rhs_terms)
    # A decomposition spreads its rounding over all entries, even those that should be zero.
    condition = np.maximum(np.abs(inverse).max(axis=(1, 2), initial=0.0), 1.0)[:, None]
    spread = ~regular[:, None] * noise.max(axis=1, initial=0.0, keepdims=True)
    inconsistency = np.abs(_times(left_null.transpose(0, 2, 1), rhs))
    null[np.abs(null) <= np.minimum(ROUNDING * condition, 1e-9)[:, :, None]] = 0.0
    error = _times(np.abs(inverse), 2 * residual + noise) + condition * spread
    # A long chain of ratios has a tiny singular value too, but rounding cannot make it singular.
    unclear = np.zeros(len(A), dtype=bool)
    singular, vectors = A[~regular], null[~regular]
    image, terms = np.abs(singular @ vectors).sum(axis=2), (np.abs(singular) @ np.abs(vectors)).sum(axis=2)
    unclear[~regular] = (image > 1e-4 * terms).any(axis=1)
    consistent = (inconsistency <= 10 * spread).all(axis=1)
    return Solved(columns * x, columns * error, columns[:, :, None] * null, consistent, unclear)


def _times(matrices: Vector, vectors: Vector) -> Vector:
    return np.asarray(np.einsum("kij,kj->ki", matrices, vectors))


def _reciprocal(sizes: Vector) -> Vector:
    return np.asarray(1 / np.where(sizes > 0, sizes, 1.0))
