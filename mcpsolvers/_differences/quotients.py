"""Difference quotients that stay inside the bounds, by single columns or by groups of them."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

import numpy as np

from .._linalg.conversion import as_array
from .._linalg.matrix import Vector
from .colouring import ColumnColouring
from .dense_rows import DenseRows, Site
from .directional import Directional, Function, typical_sizes

_EPS = sys.float_info.epsilon
# The step that balances rounding and truncation is this power of the precision.
_STEP_POWER = {"2-point": 1 / 2, "3-point": 1 / 3}
# Nothing is subtracted, so the step can be small enough to leave no truncation error.
_COMPLEX_STEP = 1e-20
# A relative change in F below this has under three correct digits.
_RESOLUTION = 1e3 * _EPS


class Differences:
    """The m by n Jacobian of `fun`, which returns None where it is undefined.

    For the scheme "cs" it must take complex points. `sparsity` is None, a pattern or `ColumnColouring`.
    """

    def __init__(self, fun: Function, scheme: str, lower: Vector, upper: Vector, sparsity: Any) -> None:
        self._fun, self._scheme, self._box = fun, scheme, (lower, upper)
        if sparsity is not None and not isinstance(sparsity, ColumnColouring):
            sparsity = ColumnColouring(
                as_array(sparsity, (len(lower), len(lower)), "jac_sparsity"), spare_dense_rows=True
            )
        self._use(sparsity, patience=0)
        self._precision = _EPS
        self.relative_step: float = _COMPLEX_STEP if scheme == "cs" else _EPS ** _STEP_POWER[scheme]
        # The least change that counts, relative to F. It is 0 for rows that have proved constant.
        self._resolution: Vector | float = 0.0 if scheme == "cs" else _RESOLUTION

    def _use(self, groups: ColumnColouring | None, patience: int) -> None:
        self._groups = groups
        self._dense_rows = DenseRows(groups, patience) if groups and len(groups.dense_rows) else None

    def allow_for(self, precision: float) -> None:
        """Lengthen the steps for an F whose values have this relative error."""
        if precision > self._precision and self._scheme != "cs":
            self._precision = precision
            self.relative_step = max(self.relative_step, precision ** _STEP_POWER[self._scheme])

    @property
    def _rounding(self) -> float:
        """The relative error of a change in F. A complex step subtracts nothing."""
        return 0.0 if self._scheme == "cs" else self._precision

    def __call__(self, x: Vector, f: Vector) -> Any:
        """The Jacobian at x, where F is f: an ndarray, or a CSR array if there is a pattern."""
        # Without keep_feasible, x may have left the box.
        self._lower, self._upper = np.minimum(self._box[0], x), np.maximum(self._box[1], x)
        steps = self._steps(x, self.relative_step)
        array = self._differenced(x, f, steps)
        lost = abs(array).dot(np.abs(steps)) < self._resolution * np.abs(f)
        return self._widened(array, x, f, steps, lost) if np.count_nonzero(lost) else array

    def _widened(self, array: Any, x: Vector, f: Vector, steps: Vector, lost: Vector) -> Any:
        """Longer steps for rows whose change was lost in rounding, as that of x - 1e12 is at 0."""
        floor = _RESOLUTION * np.abs(f)
        for factor in (1e4, 1e8):
            longer = self._steps(x, min(1.0, factor * self.relative_step))
            wide = self._differenced(x, f, longer)
            # A slope that the short step would have shown comes from curvature or a kink further on.
            lost = lost & (abs(wide).dot(np.abs(steps)) < 2 * floor)
            if self._groups is None:
                array[lost] = wide[lost]
            else:
                array.data = np.where(lost[self._groups.rows], wide.data, array.data)
            change, steps = abs(wide).dot(np.abs(longer)), longer
            lost &= change < floor
            if not lost.any():
                return array
        self._resolution = np.where(lost & (change == 0), 0.0, self._resolution)
        return array

    def _differenced(self, x: Vector, f: Vector, steps: Vector) -> Any:
        if self._groups is not None:
            return self._grouped(self._groups, x, f, steps)
        return self._by_columns(x, f, steps, steps.nonzero()[0])

    def _by_columns(
        self, x: Vector, f: Vector, steps: Vector, columns: Vector, rows: Vector | None = None
    ) -> Vector:
        """All rows of the Jacobian or the listed ones, with zeros in the columns that are not listed."""
        transposed = np.zeros((len(x), len(f if rows is None else rows)))
        forward = self._scheme == "2-point"
        ahead = np.minimum(np.maximum(x + steps, self._lower), self._upper)
        for j in columns.tolist():
            # The usual case has code of its own, since on a small model the overhead is most of the cost.
            if forward:
                point = x.copy()
                point[j] = ahead[j]
                value = self._fun(point)
                change = self._backward(x, f, j, steps[j]) if value is None else value - f
            else:
                change = self._change(x, f, j, steps[j])
            transposed[j] = change if rows is None else change[rows]
        transposed /= np.where(steps, steps, 1.0)[:, None]
        return transposed.T

    def _backward(self, x: Vector, f: Vector, columns: Any, steps: Any) -> Vector:
        behind = self._at(x, columns, -steps)
        return np.full(len(f), np.nan) if behind is None else f - behind

    def _steps(self, x: Vector, relative: float) -> Vector:
        size = relative * typical_sizes(x)
        if self._scheme == "cs":
            return np.asarray(size)
        above, below = self._upper - x, x - self._lower
        reach = 2 if self._scheme == "3-point" else 1
        upward = (above >= reach * size) | (above >= below)
        steps = np.where(upward, np.minimum(size, above / reach), -np.minimum(size, below / reach))
        return np.asarray((x + steps) - x)

    def _at(self, x: Vector, columns: Any, steps: Any) -> Vector | None:
        point = x.copy()
        point[columns] += steps
        inside = np.minimum(np.maximum(point[columns], self._lower[columns]), self._upper[columns])
        if np.any(np.abs(inside - point[columns]) > 1e-3 * np.abs(steps)):
            return None
        point[columns] = inside
        return self._fun(point)

    def _change(self, x: Vector, f: Vector, columns: Any, steps: Any) -> Vector:
        """J times a step in the given columns; NaN if F is undefined on both sides."""
        if self._scheme == "cs":
            point = x.astype(complex)
            point[columns] += 1j * steps
            value = self._fun(point)
            return np.full(len(f), np.nan) if value is None else value.imag
        ahead = self._at(x, columns, steps)
        if ahead is None:
            return self._backward(x, f, columns, steps)
        if self._scheme == "2-point":
            return np.asarray(ahead - f)
        if (behind := self._at(x, columns, -steps)) is not None:
            return np.asarray(0.5 * (ahead - behind))
        further = self._at(x, columns, 2 * steps)
        return np.asarray(ahead - f if further is None else 2 * (ahead - f) - 0.5 * (further - f))

    def _grouped(self, groups: ColumnColouring, x: Vector, f: Vector, steps: Vector) -> Any:
        array = groups.array.copy()
        array.data[:] = 0.0
        divisors = np.where(steps == 0, np.inf, steps)
        for columns, entries in groups.members:
            change = self._change(x, f, columns, steps[columns])
            array.data[entries] = change[groups.rows[entries]] / divisors[array.indices[entries]]
        if self._dense_rows is not None:
            array.data[groups.in_dense_row] = self._dense_rows.values(self._site(x, f, steps), array)
        return array

    def _site(self, x: Vector, f: Vector, steps: Vector) -> Site:
        # One variable's share in a long sum needs a long step to stand out from the rounding.
        longer = self._steps(x, max(self.relative_step, self._precision ** (1 / 3)))
        return Site(
            x,
            f,
            steps,
            self._rounding,
            accuracy=1e-3 if self._scheme == "2-point" or self._precision > _EPS else 3e-5,
            change=partial(self._change, x, f, slice(None)),
            slopes=partial(self._slopes, x, f),
            by_columns=partial(self._by_columns, x, f, steps if self._scheme == "cs" else longer),
        )

    def _slopes(self, x: Vector, f: Vector) -> Directional:
        return Directional(self._fun, x, len(f), self._box, self._precision ** (1 / 3))
