"""Proof that a linear problem has no solution.

At a solution y'F >= 0 for every y in the recession cone of the box: y_i >= 0 where only the lower bound is
finite, y_i <= 0 where only the upper one is, and y_i = 0 between two bounds. So a y in that cone with
y'(M x + q) < 0 on the whole box rules out a solution (Farkas). The check is made on the user's own
problem, so that it does not depend on presolve, scaling or the accuracy of a path.
"""

from __future__ import annotations

import numpy as np

from ..._linalg.matrix import Vector, largest
from ..._model.system import System
from .basis import entries, explicit
from .pivoting import Lcp, Pivoter

# An entry of M'y counts as zero below this fraction of the terms that it sums.
_CANCELLATION_RTOL = 2e-14
# The contradiction must exceed this fraction of its terms, which is far above their rounding.
_CONTRADICTION_RTOL = 1e-9


def _cone(lcp: Lcp) -> tuple[Vector, Vector]:
    return np.where(np.isinf(lcp.lower), -np.inf, 0.0), np.where(np.isinf(lcp.upper), np.inf, 0.0)


def refutes(lcp: Lcp, y: Vector, q_size: Vector) -> bool:
    """Whether y is a certificate. `q_size` is the size of the terms from which q was computed."""
    y = np.clip(np.where(np.abs(y) > 1e-12 * largest(y), y, 0.0), *_cone(lcp))
    slope = y @ lcp.matrix
    slope[np.abs(slope) <= _CANCELLATION_RTOL * (np.abs(y) @ abs(lcp.matrix))] = 0.0
    gains = slope * np.where(slope > 0, lcp.upper, np.where(slope < 0, lcp.lower, 0.0))
    return bool(y @ lcp.q + gains.sum() < -_CONTRADICTION_RTOL * (np.abs(y) @ q_size + gains.sum()))


def proves_infeasible(user: System, x: Vector, pivoter: Pivoter) -> bool:
    """Search for a certificate, by pivoting on the linear program that asks for F of the right signs."""
    x = user.project(x)
    if not user.linear or (f := user.fun(x)) is None:
        return False
    matrix = entries(explicit(user.jac(x)))
    lcp = Lcp(matrix, f, user.lower - x, user.upper - x)
    if isinstance(matrix, np.ndarray):
        skew = np.block([[0 * matrix, -matrix.T], [matrix, 0 * matrix]])
    else:
        from scipy.sparse import block_array

        skew = block_array([[None, -matrix.T], [matrix, None]], format="csc")
    low, high = _cone(lcp)
    program = Lcp(skew, np.append(0 * f, f), np.append(lcp.lower, low), np.append(lcp.upper, high))
    ray = pivoter.from_ray(program).ray
    return ray is not None and refutes(lcp, ray[user.n :], np.abs(f) + abs(matrix) @ np.abs(x))
