"""Rows of a large model that are negligible within their block.

On a grid, a solution falls to nothing at a free boundary or far from a source. No iterative method makes such
rows small beside their own terms, and to do so by factorizations would cost many times the solve. Variables
that have like coefficients in some row are in like units, and form a block. A row is compared with the terms
that it would have if its variables were as large as the largest in their blocks.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrix import Matrix, Vector, largest
from .boundary import Point
from .user_system import UserSystem

# A coefficient is like the largest of its row if it is at least this share of it.
_ALIKE = 0.03
_CURVATURE = 1e-4


def are_negligible(user: UserSystem, point: Point, needed: Vector, share: float) -> bool:
    """Whether changes that are this share of their blocks would move each row by as much as is `needed`."""
    jac = user.jac(point.x)
    if (needed > share * largest(point.x) * jac.row_norms(1)).any():
        return False
    lengths = share * _block_sizes(jac, point.x)
    reach = jac.absolute_product(lengths)
    if (needed > reach).any():
        return False
    if user.linear:
        return True
    allowed = _CURVATURE * reach + 10 * user.precision * jac.absolute_product(point.x)
    return bool((_curvatures(user, point, lengths) <= allowed)[needed > 0].all())


def _block_sizes(jac: Matrix, x: Vector) -> Vector:
    """For each variable, the largest size in its block."""
    if (listed := jac.entries()) is None:
        return np.full(jac.n, largest(x))
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    n, alike = jac.n, np.abs(listed.values) >= _ALIKE * jac.row_norms()[listed.rows]
    # The nodes are the variables, and then the rows.
    ends = listed.columns[alike].astype(np.int32), (n + listed.rows[alike]).astype(np.int32)
    count, blocks = connected_components(coo_array((np.ones(len(ends[0])), ends), (2 * n, 2 * n)), False)
    sizes = np.zeros(count)
    np.maximum.at(sizes, blocks[:n], np.abs(x))
    return np.asarray(sizes[blocks[:n]])


def _curvatures(user: UserSystem, point: Point, lengths: Vector) -> Vector:
    """How far each row is from linear over such a move. A product of small concentrations is far from it."""
    x, lengths = point.x, lengths * np.linspace(1.0, 2.0, user.n)
    moved = user.project(np.where(x + lengths <= user.upper, x + lengths, x - lengths))
    if (value := user.fun(moved)) is None:
        return np.full(user.n, np.inf)
    return np.asarray(np.abs(value - point.f - user.jac(x).matvec(moved - x)))
