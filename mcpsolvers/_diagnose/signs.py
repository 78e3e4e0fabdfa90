"""The check for rows that are written with the wrong sign, as demand - supply for supply - demand.

Equilibrium and optimality conditions are usually close to monotone: J_ii >= 0, and where J_ii = 0, J_ij and
J_ji have opposite signs. Reversing row i turns both around. The sign matters only where a bound can release
the row, so equations and the rows of free variables are left out.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from .._linalg.matrix import Vector
from .._reporting.findings import NOTE, WARNING, Finding, finding
from .samples import Sample, Samples, line_sizes, rescaled

# A smaller part of a row's largest derivative may be the error of a finite difference.
_NEGLIGIBLE_DERIVATIVE = 1e-7
# The factor from the nearby points to the far ones.
_FAR = 5.0


def reversed_signs(sampled: Samples) -> Iterator[Finding]:
    """The rows that look reversed at every point tried. A nonlinear one may be meant so, and gets a note."""
    user, names = sampled.user, sampled.names
    signed = sampled.movable & (user.has_lower | user.has_upper) & ~sampled.equations
    # At the point itself zeros may hide entries. A model that is merely not monotone rises somewhere far off.
    if not (near := [sample for sample in sampled.others if sample.entries is not None]):
        return
    x = near[-1].x
    far = map(sampled.at, map(user.project, (x / _FAR, x * _FAR, np.where(user.lower < 0, -x, x))))
    is_reversed = signed.copy()
    for sample in chain(near, far):
        if not is_reversed.any():
            return
        if sample is not None and sample.entries is not None:
            is_reversed &= _reversed(sample, signed)
    if not len(rows := is_reversed.nonzero()[0]):
        return
    text = (
        f"The sign of {names.rows(rows)} is probably reversed. At a lower bound F must be positive or zero, "
        f"so {names.row(rows[0])} should rise with {names.variable(rows[0])}, directly or through others, "
        "but it falls. Write a market as supply - demand, and an activity as cost - revenue."
    )
    change = line_sizes(near[0].entries - near[-1].entries, 1)
    if (change <= _NEGLIGIBLE_DERIVATIVE * line_sizes(near[0].entries, 1))[rows].any():
        yield finding("sign", WARNING, text, rows, rows)
    else:
        yield finding("sign", NOTE, f"{text} Increasing returns can have the same effect.", rows, rows)


def _reversed(sample: Sample, signed: Vector) -> Vector:
    sizes = line_sizes(sample.entries, 1)
    signs = rescaled(sample.entries, signed / np.where(sizes > 0, sizes, 1.0), signed)
    signs.data = np.sign(signs.data) * (np.abs(signs.data) > _NEGLIGIBLE_DERIVATIVE)
    diagonal, pairs = signs.diagonal(), signs.multiply(signs.T).tocoo()
    is_pair = pairs.row != pairs.col
    alike, opposite = (is_pair & (pairs.data == sign) for sign in (1, -1))
    has_alike, has_opposite = (
        np.bincount(pairs.row[which], minlength=len(sizes)) > 0 for which in (alike, opposite)
    )
    # In a matrix game all pairs are alike. A reversed row has neighbours that are otherwise in order.
    is_orderly = (diagonal > 0) | has_opposite
    has_odd_neighbour = np.bincount(pairs.row[alike & ~is_orderly[pairs.col]], minlength=len(sizes)) > 0
    marks: Vector = (diagonal < 0) | ((diagonal == 0) & has_alike & ~has_opposite & ~has_odd_neighbour)
    return marks
