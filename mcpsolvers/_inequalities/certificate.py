"""Evidence that a system has no solution.

If y >= 0, J(x)'y = 0 and y'r(x) > 0, then x minimises the convex function y'r, so y'r > 0 everywhere and no
point has r <= 0. For A x <= b this is Farkas's lemma. The multipliers at a minimiser of the smoothed
violation are such a y, once beta is small enough.

In floating point J'y only nearly vanishes. Each entry is measured against the terms that were summed in it,
so that test does not depend on the units of rows or variables.
"""

from __future__ import annotations

import numpy as np

from .gram import GramSolver
from .system import Array, Point, System

# A'y counts as zero below this fraction of its terms. Gradients are known less exactly than a matrix.
_LINEAR_CANCELLATION = 1e-13
_CONVEX_CANCELLATION = 1e-8
# The factor by which the contradiction must exceed its own uncertainty.
_CONTRADICTION_MARGIN = 100.0
_MAX_REFINEMENTS = 8


def find_certificate(
    system: System, point: Point, y: Array, scale: Array, solver: GramSolver
) -> Array | None:
    """Refine rough multipliers into a certificate that sums to one. `scale` holds the rows' weights."""
    J, proves = point.jacobian, _proves_linear if system.linear else _proves_convex
    y = np.where(y / scale > 1e-12 * np.max(y / scale), y, 0.0)
    for _ in range(_MAX_REFINEMENTS):
        if not y @ point.values > 0:
            break
        y /= y.sum()
        if proves(system, point, y):
            return y
        # The least relative change that makes J'y zero. A row that it all but removes is no part of a proof.
        kept = 1 - scale * J.times(solver.solve(J, y * scale, J.transpose_times(y), 1e-8))
        y = np.where(kept > 1e-3, y * kept, 0.0)
    return None


def _cancels(sums: Array, terms: Array, share: float) -> bool:
    """Terms whose size has overflowed show nothing."""
    return bool(np.all((np.abs(sums) <= share * terms) & (terms < np.inf)))


def _proves_linear(system: System, point: Point, y: Array) -> bool:
    A, terms = point.jacobian, y[y > 0] * system.bound[y > 0]
    cancels = _cancels(A.transpose_times(y), A.term_sizes(y), _LINEAR_CANCELLATION)
    return bool(cancels and -terms.sum() > _CONTRADICTION_MARGIN * _LINEAR_CANCELLATION * np.abs(terms).sum())


def _proves_convex(system: System, point: Point, y: Array) -> bool:
    gap, size = y @ point.values, np.maximum(np.abs(point.x), 1.0)
    sums, terms = np.abs(point.jacobian.transpose_times(y)), point.jacobian.term_sizes(y)
    if not gap > _CONTRADICTION_MARGIN * ((sums + 1e-15 * terms) @ size):
        return False
    offset = np.random.default_rng(0).uniform(0.5, 1, size.size) * size
    for reach in (1e-4, -1e-4, 0.01, -0.01, 0.3, -0.3, 3, -3, 100, -100):
        other = system.at(point.x + reach * offset)
        if other is None:
            continue
        value = y @ other.values
        if value < 0.99 * gap - abs(reach) * (sums @ size):
            return False  # y'r lies below its tangent, so g is not convex.
        if value < 10 * gap and abs(reach) < 1 and other.violation > 0 and other.differentiable():
            # Where one r_i has its own minimum nothing cancels, so the gradients nearby count as terms too.
            terms = np.maximum(terms, other.jacobian.term_sizes(y))
    if not _cancels(sums, terms, max(_CONVEX_CANCELLATION, _CONTRADICTION_MARGIN * system.noise)):
        return False
    # Differences round a very slight slope to zero, so look far along the variables that seem not to matter.
    idle = np.flatnonzero(terms * size < 1e-6 * gap).tolist() if system.noise > 1e-15 else ()
    return not any(_falls_along(system, point, y, j) for j in idle)


def _falls_along(system: System, point: Point, y: Array, j: int) -> bool:
    for reach in (1e7, -1e7, 1e15, -1e15):
        x = point.x.copy()
        x[j] += reach * max(abs(x[j]), 1.0)
        other = system.at(x)
        if other is not None and y @ other.values < (1 - 1e-6) * (y @ point.values):
            return True
    return False
