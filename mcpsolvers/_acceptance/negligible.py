"""Rows whose terms are all negligible, and which therefore cannot be small beside them.

As Arioli, Demmel and Duff (1989) do for sparse linear systems, we compare such a row with the terms that it
would have at the sizes that its variables could have. Those sizes follow the model's own structure, so that a
part in small units is not taken for round-off from a part in large ones. There are two kinds.

- In a degenerate solution, some rows hold nothing but round-off from other rows. A variable's natural size
  is that at which it would matter in a row that has real terms.
- On a grid, a solution falls to nothing at a free boundary or far from a source. Variables with like
  coefficients in some row are in like units and form a block, whose largest gives the size.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrix import Matrix, Vector, largest
from .._model.evaluator import Point, UserSystem
from .backward_error import violation

# Round-off, relative to the natural sizes, after a solve with a condition number of a million.
_ROUND_OFF = 1e-10
# Natural sizes spread by one row in a round. A limit keeps the time linear.
_PROPAGATION_ROUNDS = 6
# A block is a coarser guide than a row's own terms, so its tolerance is this fraction of rtol.
_BLOCK_RTOL_FRACTION = 1e-2
# A coefficient is like the largest of its row if it is at least this fraction of it.
_LIKE_COEFFICIENT_RATIO = 0.03
# A row that is further from linear, such as a product of small concentrations, has small terms in earnest.
_MAX_BLOCK_NONLINEARITY = 1e-4


def natural_sizes(user: UserSystem, point: Point) -> Vector:
    """The largest size at which each variable matches the terms of one of its rows, up to that of x."""
    jac, sizes, cap = user.jac(point.x), np.abs(point.x), largest(point.x)
    if (listed := jac.entries()) is None:
        return np.full(user.n, cap)
    rows, columns, slopes = listed.rows, listed.columns, np.abs(listed.values)
    own = terms = jac.absolute_product(sizes) + np.abs(point.f)
    reached = np.zeros(user.n, dtype=bool)
    for _ in range(_PROPAGATION_ROUNDS):
        np.maximum.at(sizes, columns, np.minimum(terms[rows] / slopes, cap))
        # Sizes pass on only through rows of round-off, and once through each, or they would grow in circles.
        possible = jac.absolute_product(sizes)
        fresh = (own <= _ROUND_OFF * possible) & ~reached
        if not fresh.any():
            break
        terms, reached = np.where(fresh, possible, terms), reached | fresh
    return np.asarray(sizes)


def hold_only_round_off(user: UserSystem, point: Point, rows: Vector, sizes: Vector, rtol: float) -> bool:
    """Whether changes that are round-off beside the `sizes` would mend each of these rows."""
    x, f, jac = point.x, point.f, user.jac(point.x)
    sizes = _unless_pressed(user, point, sizes, rtol)
    reach = _ROUND_OFF * jac.absolute_product(sizes)
    if (violation(user, x, f) > reach)[rows].any():
        return False
    if user.linear:
        return True
    # F must be linear that far, which an asymptote is not, and no other row may hang on ratios of round-off.
    involved = jac.transposed().absolute_product(rows.astype(float)) > 0
    change, nonlinearity = _after_a_move(user, point, _ROUND_OFF * sizes * involved)
    terms = jac.absolute_product(x) + np.abs(f)
    undisturbed = (change <= rtol * terms) | (terms <= reach)
    return bool(np.where(rows, nonlinearity <= 0.1 * reach, undisturbed).all())


def are_negligible_in_block(user: UserSystem, point: Point, required: Vector, rtol: float) -> bool:
    """Whether changes that are negligible in their blocks would move each row by what is `required`."""
    jac, fraction = user.jac(point.x), max(_BLOCK_RTOL_FRACTION * rtol, 16 * user.precision)
    if (required > fraction * largest(point.x) * jac.row_norms(1)).any():
        return False
    lengths = fraction * _unless_pressed(user, point, _block_sizes(jac, point.x), rtol)
    reach = jac.absolute_product(lengths)
    if (required > reach).any():
        return False
    if user.linear:
        return True
    allowed = _MAX_BLOCK_NONLINEARITY * reach + 10 * user.precision * jac.absolute_product(point.x)
    return bool((_after_a_move(user, point, lengths)[1] <= allowed)[required > 0].all())


def _unless_pressed(user: UserSystem, point: Point, sizes: Vector, rtol: float) -> Vector:
    """Zero for a variable that F presses against its bound, which cannot be the one to change.

    A linear problem is exempt: the change can then be put in its data, as a backward error.
    """
    if user.linear:
        return sizes
    pressure = np.abs(point.f) - violation(user, point.x, point.f)
    return np.asarray(sizes * (pressure <= rtol * user.jac(point.x).absolute_product(sizes)))


def _block_sizes(jac: Matrix, x: Vector) -> Vector:
    """For each variable, the largest size in its block."""
    if (listed := jac.entries()) is None:
        return np.full(jac.n, largest(x))
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    n, alike = jac.n, np.abs(listed.values) >= _LIKE_COEFFICIENT_RATIO * jac.row_norms()[listed.rows]
    # The nodes are the variables, and then the rows.
    ends = listed.columns[alike].astype(np.int32), (n + listed.rows[alike]).astype(np.int32)
    count, blocks = connected_components(coo_array((np.ones(len(ends[0])), ends), (2 * n, 2 * n)), False)
    sizes = np.zeros(count)
    np.maximum.at(sizes, blocks[:n], np.abs(x))
    return np.asarray(sizes[blocks[:n]])


def _after_a_move(user: UserSystem, point: Point, lengths: Vector) -> tuple[Vector, Vector]:
    """The change in each row over a move of about these lengths, and how far that is from linear."""
    x, lengths = point.x, lengths * np.linspace(1.0, 2.0, user.n)
    moved = user.project(np.where(x + lengths <= user.upper, x + lengths, x - lengths))
    if (value := user.fun(moved)) is None:
        return np.full(user.n, np.inf), np.full(user.n, np.inf)
    return np.abs(value - point.f), np.abs(value - point.f - user.jac(x).matvec(moved - x))
