"""Rows that hold nothing but traces.

In a degenerate solution some rows have no terms but the rounding errors of other rows, or of the data. Such a
row is never small beside its own terms. As Arioli, Demmel and Duff (1989) do for sparse linear systems, we
compare it with the sizes that its variables could have. Here those come from the rows that they share with
real terms, so that a block in small units is no trace of one in large units.

Rows of a large model that are negligible within their block.

On a grid, a solution falls to nothing at a free boundary or far from a source. No iterative method makes such
rows small beside their own terms, and to do so by factorizations would cost many times the solve. Variables
that have like coefficients in some row are in like units, and form a block. A row is compared with the terms
that it would have if its variables were as large as the largest in their blocks.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrix import Matrix, Vector, largest
from .._model.evaluator import Point, UserSystem
from .backward_error import violation

TRACE = 1e-10
_ROUNDS = 6
# A coefficient is like the largest of its row if it is at least this share of it.
_ALIKE = 0.03
_CURVATURE = 1e-4


def natural_sizes(user: UserSystem, point: Point) -> Vector:
    """The largest size at which each variable matches the terms of one of its rows, up to that of x."""
    jac, sizes, cap = user.jac(point.x), np.abs(point.x), largest(point.x)
    if (listed := jac.entries()) is None:
        return np.full(user.n, cap)
    rows, columns, slopes = listed.rows, listed.columns, np.abs(listed.values)
    own = terms = jac.absolute_product(sizes) + np.abs(point.f)
    reached = np.zeros(user.n, dtype=bool)
    for _ in range(_ROUNDS):
        np.maximum.at(sizes, columns, np.minimum(terms[rows] / slopes, cap))
        # Sizes pass on only through rows of traces, and once through each, or they would grow in circles.
        possible = jac.absolute_product(sizes)
        fresh = (own <= TRACE * possible) & ~reached
        if not fresh.any():
            break
        terms, reached = np.where(fresh, possible, terms), reached | fresh
    return np.asarray(sizes)


def only_traces(user: UserSystem, point: Point, rows: Vector, sizes: Vector, share: float) -> bool:
    """Whether changes that are mere traces beside the `sizes` would mend each of these rows."""
    x, f, jac = point.x, point.f, user.jac(point.x)
    if not user.linear:
        # A variable that is pressed against its bound cannot be the one to change.
        sizes = sizes * (np.abs(f) - violation(user, x, f) <= share * jac.absolute_product(sizes))
    reach = TRACE * jac.absolute_product(sizes)
    if (violation(user, x, f) > reach)[rows].any():
        return False
    if user.linear:
        return True
    # F must be linear that far, which a fading row is not, and no other row may hang on ratios of the traces.
    involved = jac.transposed().absolute_product(rows.astype(float)) > 0
    lengths = TRACE * sizes * involved * np.linspace(1.0, 2.0, user.n)
    moved = user.project(np.where(x + lengths <= user.upper, x + lengths, x - lengths))
    if (value := user.fun(moved)) is None:
        return False
    terms = jac.absolute_product(x) + np.abs(f)
    linear = np.abs(value - f - jac.matvec(moved - x)) <= 0.1 * reach
    calm = (np.abs(value - f) <= share * terms) | (terms <= reach)
    return bool(np.where(rows, linear, calm | (terms == 0)).all())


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
