"""Scales taken from an iterate, for a model whose start says nothing about its units.

At a start of zero the products of variables vanish, and with them all trace of how large their rows will
be. An iterate shows it. The size c_j of a variable is |x_j|, or if that is larger, the move by which it would
change some row by as much as that row's terms. The size t_i of a row is its largest term at those sizes.

An interior-point method drives all products x_i F_i to zero together, so it also needs them in one currency,
as they are in the conditions of a program. The weights w that bring w_i J_ij nearest in size to w_j J_ji
provide that. Variable j is then measured in units of c_j / sqrt(w_j), and row i in units of t_i / sqrt(w_i).
None of this depends on the modeller's units.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrix import Matrix, Vector
from .._model.system import System
from .scaling import Scaled, is_too_full, reciprocal_power
from .symmetry import balancing_levels, transpose_pairs

# Weights that differ from their median by more than e to this power come from a tiny entry.
_MAX_LOG_WEIGHT = 9.0
# Scales are stale once most variables have shrunk by this factor, or the fraction below has grown by it. Many
# variables shrink on the way to any solution.
_STALE_RATIO = 10.0
_GROWN_FRACTION = 0.05


def variable_sizes(jac: Matrix, x: Vector, f: Vector) -> Vector:
    """|x|, but no less than would matter to a row."""
    terms = jac.absolute_product(x) + np.abs(f)
    influence = jac.scaled(np.where(terms > 0, 1 / terms, 0.0)).column_norms()
    return np.asarray(np.maximum(np.abs(x), np.where(influence > 0, 1 / influence, 1.0)))


def are_stale(earlier_sizes: Vector, sizes: Vector) -> bool:
    """Whether the variables have left the orders of magnitude at which scales were taken."""
    middle, high = np.quantile(sizes / earlier_sizes, [0.5, 1 - _GROWN_FRACTION])
    return bool(middle < 1 / _STALE_RATIO or high > _STALE_RATIO)


def rescaled(system: System, x: Vector, f: Vector) -> Scaled | None:
    """The system in the units that this point shows, if the entries of its Jacobian can be had."""
    jac = system.jac(x)
    if not jac.has_entries or is_too_full(jac):
        return None
    sizes = np.minimum(variable_sizes(jac, x, f), system.upper - system.lower).clip(1e-100, 1e100)
    # A variable that is near its bound for now would hide the terms that it multiplies.
    if system.fun(inside := system.inward(x, sizes)) is not None:
        jac = system.jac(inside)
    rows = reciprocal_power(jac.scaled(np.ones(system.n), sizes).row_norms().clip(0, 1e100))
    entries = jac.scaled(rows, sizes).entries()
    assert entries is not None
    levels = balancing_levels(transpose_pairs(entries, system.n), system.n)
    roots = np.exp(0.5 * (levels - np.median(levels)).clip(-_MAX_LOG_WEIGHT, _MAX_LOG_WEIGHT))
    return Scaled(system, reciprocal_power(1 / (rows * roots)), reciprocal_power(roots / sizes))
