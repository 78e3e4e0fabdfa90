"""The scaling "symmetric": D J D, which keeps a monotone problem monotone.

First the rows get the order, signs and weights under which the Jacobian mirrors itself, if there are any.
That undoes a modeller's way of writing single rows. Ruiz's sweeps then bring the largest entry of each row
and column near one. They see only large entries, so noise cannot steer them. What they leave open is a factor
between the primal variables and the multipliers, and one between x and F, which are set so that the data are
of order one.
"""

from __future__ import annotations

import math

import numpy as np

from .._core.system import System, View
from .._linalg.matrix import Entries, Matrix, Vector, norm
from .._linalg.pattern import inverse_permutation
from .._linalg.watch import current_context
from .mirror import equation_order, equation_signs, symmetry, transpose_pairs
from .scaling import Scaled, is_too_full, reciprocal_power

# Each halves the logarithm of the imbalance.
_RUIZ_SWEEPS = 6
# Where the right-hand sides are zero, the boxes tell the size of x. They are usually generous.
_BOX_FRACTION = 1e-3


class Symmetric(Scaled):
    def __init__(
        self, inner: System, rows: Vector, columns: Vector, signs: Vector | None, is_symmetrizable: bool
    ) -> None:
        super().__init__(inner, rows, columns)
        self.is_symmetrizable = is_symmetrizable
        """Whether each entry of the Jacobian equals its mirror image, apart from the `signs` of the rows."""
        self.signs = signs
        """For the conditions of a program, 1 for each primal variable and -1 for each multiplier."""


class Reordered(View):
    """A system whose equations are given to other free variables: variable i gets the row `order[i]`."""

    def __init__(self, inner: System, order: Vector) -> None:
        super().__init__(inner)
        self._order, self._place = order, inverse_permutation(order)
        self._last: tuple[Matrix, Matrix] | None = None

    def fun(self, x: Vector) -> Vector | None:
        f = self.inner.fun(x)
        return None if f is None else f.take(self._order)

    def jac(self, x: Vector) -> Matrix:
        matrix = self.inner.jac(x)
        if self._last is None or self._last[0] is not matrix:
            self._last = matrix, matrix.with_rows_in(self._order)
        return self._last[1]

    def error(self, x: Vector, f: Vector) -> float:
        return self.inner.error(x, f.take(self._place))


def symmetric(system: System, x: Vector, f: Vector) -> tuple[Symmetric, tuple[Vector, Vector]]:
    """The system under this scaling, and the point in its terms."""
    jac, n = system.jac(x), system.n
    if is_too_full(jac) or (entries := jac.entries()) is None:
        scales = reciprocal_power(np.sqrt(jac.row_norms()))
        view = Symmetric(system, scales, scales, None, False)
        return view, view.point(x, f)
    pairs, free = transpose_pairs(entries, n), ~(system.has_lower | system.has_upper)
    if pairs.fraction < 1 and np.count_nonzero(free) > 1:
        order = equation_order(entries, free)
        moved = _with_rows_in(order, entries)
        if (other := transpose_pairs(moved, n)).fraction > pairs.fraction:
            system, entries, pairs = Reordered(system, order), moved, other
            f, jac = f.take(order), system.jac(x)
    flips = equation_signs(pairs, jac.diagonal(), free)
    signs, weights, is_symmetrizable = symmetry(pairs.with_rows_times(flips), jac.diagonal())
    if signs is not None and signs.min() > 0:
        signs = None
    rows = flips * weights
    scales = _equilibrated(entries, rows)
    data = _constant_terms(system, jac, x, f)
    if signs is not None:
        scales *= _between_sides(data * rows * scales, (system.upper - system.lower) / scales, signs) ** signs
    scales = reciprocal_power(1 / scales)
    size = reciprocal_power(np.array(norm(data * rows * scales) / math.sqrt(n)))
    view = Symmetric(system, rows * scales * size, scales / size, signs, is_symmetrizable)
    return view, view.point(x, f)


def _constant_terms(system: System, jac: Matrix, x: Vector, f: Vector) -> Vector:
    """The size of the model's data. F itself does not tell it at a start that is nearly a solution."""
    at_origin = f + jac.matvec(system.project(np.zeros(system.n)) - x)
    return at_origin if system.linear else np.maximum(np.abs(at_origin), np.abs(f))


def _with_rows_in(order: Vector, entries: Entries) -> Entries:
    rows = inverse_permutation(order).take(entries.rows)
    by_row = rows.argsort(kind="stable")
    return Entries(rows.take(by_row), entries.columns.take(by_row), entries.values.take(by_row))


def _equilibrated(entries: Entries, row_weights: Vector) -> Vector:
    rows, columns = entries.rows.astype(np.intp), entries.columns.astype(np.intp)
    sizes, scales = np.abs(entries.values * row_weights.take(rows)), np.ones(len(row_weights))
    for _ in range(_RUIZ_SWEEPS):
        current_context().check_interrupt("scaling")
        balanced, greatest = sizes * scales.take(rows) * scales.take(columns), np.zeros(len(scales))
        np.maximum.at(greatest, rows, balanced)
        np.maximum.at(greatest, columns, balanced)
        scales /= np.sqrt(greatest + (greatest == 0))
    return scales


def _between_sides(f: Vector, widths: Vector, signs: Vector) -> float:
    """The factor for the primal variables, and against the multipliers, that makes the two alike in size."""

    def size(side: Vector) -> float:
        boxes = widths[side & np.isfinite(widths)]
        boxed = float(np.percentile(boxes, 25)) * math.sqrt(len(boxes)) if len(boxes) else 0.0
        return max(norm(f[~side]), _BOX_FRACTION * boxed)

    primal, dual = size(signs > 0), size(signs < 0)
    return math.sqrt(primal / dual) if primal and dual else 1.0
