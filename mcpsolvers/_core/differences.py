"""Finite-difference Jacobians that stay inside the bounds.

Columns that share no row are differenced together (Curtis, Powell and Reid, 1974). One dense row would
put every column in a group of its own, so dense rows are left out of the grouping: their last values are
kept while a random probe confirms them, as it does for a budget or a market total.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._linalg.matrix import Vector
from .._linalg.pattern import entry_rows
from .jacobian import as_array

_EPS = sys.float_info.epsilon
_RELATIVE_STEP = {"2-point": math.sqrt(_EPS), "3-point": _EPS ** (1 / 3), "cs": 1e-20}
_RESOLUTION = 1e3 * _EPS


class Differences:
    """The m by n Jacobian of `fun`, which returns None where it is undefined.

    For the scheme "cs" it must take complex points. `sparsity` is None, a square pattern or `ColumnGroups`.
    """

    def __init__(
        self, fun: Callable[[Vector], Vector | None], scheme: str, lower: Vector, upper: Vector, sparsity: Any
    ) -> None:
        self._fun, self._scheme, self._box = fun, scheme, (lower, upper)
        if sparsity is not None and not isinstance(sparsity, ColumnGroups):
            sparsity = ColumnGroups(
                as_array(sparsity, (len(lower), len(lower)), "jac_sparsity"), spare_dense_rows=True
            )
        self._groups: ColumnGroups | None = sparsity
        self.relative_step = _RELATIVE_STEP[scheme]
        # The least change that counts, relative to F. It is 0 for rows that have proved constant.
        self._resolution: Vector | float = 0.0 if scheme == "cs" else _RESOLUTION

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
        transposed = np.zeros((len(x), len(f)))
        columns = steps.nonzero()[0].tolist()
        if self._scheme != "2-point":
            for j in columns:
                transposed[j] = self._change(x, f, j, steps[j]) / steps[j]
            return transposed.T
        # The usual case has a loop of its own, since on a small model the overhead is most of the cost.
        ahead = np.minimum(np.maximum(x + steps, self._lower), self._upper)
        for j in columns:
            point = x.copy()
            point[j] = ahead[j]
            if (value := self._fun(point)) is not None:
                transposed[j] = (value - f) / steps[j]
            else:
                behind = self._at(x, j, -steps[j])
                transposed[j] = np.nan if behind is None else (f - behind) / steps[j]
        return transposed.T

    def _steps(self, x: Vector, relative: float) -> Vector:
        # The floor is low so that a small price in a logarithm still gets a small step.
        size = relative * np.maximum(np.abs(x), np.where(x == 0, 1.0, 0.1))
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
        if ahead is not None and self._scheme == "2-point":
            return np.asarray(ahead - f)
        behind = self._at(x, columns, -steps)
        if ahead is None:
            return np.full(len(f), np.nan) if behind is None else f - behind
        if behind is not None:
            return np.asarray(0.5 * (ahead - behind))
        further = self._at(x, columns, 2 * steps)
        return np.asarray(ahead - f if further is None else 2 * (ahead - f) - 0.5 * (further - f))

    def _grouped(self, groups: ColumnGroups, x: Vector, f: Vector, steps: Vector) -> Any:
        array = groups.array.copy()
        divisors = np.where(steps == 0, np.inf, steps)
        for columns, entries in groups.members:
            change = self._change(x, f, columns, steps[columns])
            array.data[entries] = change[groups.rows[entries]] / divisors[array.indices[entries]]
        if len(groups.dense_rows):
            array.data[groups.in_dense_row] = self._dense_rows(groups, x, f, steps).data
        return array

    def _dense_rows(self, groups: ColumnGroups, x: Vector, f: Vector, steps: Vector) -> Any:
        block, rows, everything = groups.dense_block, groups.dense_rows, slice(None)
        probes = steps * np.random.default_rng(0).uniform(0, 1, (2, len(x))) ** 3
        changes = [self._change(x, f, everything, probe)[rows] for probe in probes]

        def confirmed(candidate: Any) -> bool:
            # The probes move many variables at once, so one wrong entry shows as about one step's worth.
            slack = 1e-3 * (abs(candidate) @ np.abs(steps)) / np.diff(block.indptr)
            slack += 4 * _EPS * (abs(candidate) @ np.abs(x) + np.abs(f[rows])) * (self._scheme != "cs")
            return all(
                (np.abs(candidate @ p - c) <= slack).all() for p, c in zip(probes, changes, strict=True)
            )

        if confirmed(block):
            return block
        total = block.copy()
        total.data[:] = 1.0
        total.data[:] = (changes[0] / (total @ probes[0])).repeat(np.diff(block.indptr))
        if not confirmed(total):
            full = np.zeros(block.shape)
            for j in np.intersect1d(block.indices, steps.nonzero()[0]):
                full[:, j] = self._change(x, f, j, steps[j])[rows] / steps[j]
            total.data[:] = full[entry_rows(block.indptr), block.indices]
        groups.dense_block = total
        return total


class ColumnGroups:
    """A sparsity pattern, its dense rows, and groups of columns that share none of the other rows.

    Without `spare_dense_rows` no row counts as dense, so that every entry is differenced every time.
    """

    def __init__(self, pattern: Any, *, spare_dense_rows: bool) -> None:
        from scipy.sparse import csr_array

        self.array = csr_array(pattern, dtype=float, copy=True)
        self.array.eliminate_zeros()
        self.rows = entry_rows(self.array.indptr)
        counts = np.diff(self.array.indptr)
        dense = counts > (max(50, 10 * np.median(counts)) if spare_dense_rows and len(counts) else np.inf)
        self.dense_rows, self.in_dense_row = dense.nonzero()[0], dense[self.rows]
        self.dense_block = self.array[self.dense_rows, :] * 0.0
        entries = (~self.in_dense_row).nonzero()[0]
        columns = self.array.indices[entries]
        colours = _colours(
            csr_array((np.ones(len(entries)), (columns, self.rows[entries])), shape=self.array.shape[::-1])
        )
        self.members = [
            (same, entries[where])
            for same, where in zip(_classes(colours), _classes(colours[columns]), strict=False)
        ]


def _classes(labels: Vector) -> list[Vector]:
    return np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])


def _colours(by_column: Any) -> Vector:
    """The first colour for each column that none of its rows has yet. A row's colours are a bit set."""
    starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    used, colours = [0] * by_column.shape[1], []
    for start, end in zip(starts, starts[1:], strict=False):  # noqa: RUF007
        taken = 0
        for row in rows[start:end]:
            taken |= used[row]
        free = ~taken & (taken + 1)
        for row in rows[start:end]:
            used[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours, dtype=np.intp)
