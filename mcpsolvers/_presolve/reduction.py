"""Smaller views of a system, each with an exact way back."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.system import System
from .._linalg.matrix import Matrix, Vector
from .._linalg.sparse import Layout


class Structure(NamedTuple):
    """The entries of a Jacobian in row order: where they are, which are constant, and their values at x."""

    rows: Vector
    columns: Vector
    constant: Vector
    values: Callable[[Vector], Vector]


class _Part(System):
    """A system in the variables of another that a mask keeps."""

    def __init__(self, inner: System, keep: Vector) -> None:
        marked = inner.equations
        equations = marked[keep] if marked is not None and marked[keep].any() else None
        super().__init__(inner.lower[keep], inner.upper[keep], equations, inner.linear)
        self._inner, self._index = inner, keep.nonzero()[0]

    def from_user(self, x: Vector) -> Vector:
        return self._inner.from_user(x).take(self._index)


class Restricted(_Part):
    """A system with some variables held at given values, and their rows dropped."""

    def __init__(self, inner: System, keep: Vector, held: Vector) -> None:
        super().__init__(inner, keep)
        self._keep, self._held = keep, held
        self._last: tuple[Matrix, Matrix] | None = None

    def expand(self, x: Vector) -> Vector:
        full = self._held.copy()
        full[self._index] = x
        return full

    def fun(self, x: Vector) -> Vector | None:
        f = self._inner.fun(self.expand(x))
        return None if f is None else f.take(self._index)

    def jac(self, x: Vector) -> Matrix:
        matrix = self._inner.jac(self.expand(x))
        if self._last is None or self._last[0] is not matrix:
            self._last = matrix, matrix.submatrix(self._keep)
        return self._last[1]

    def to_user(self, x: Vector) -> Vector:
        return self._inner.to_user(self.expand(x))


class Definitions(NamedTuple):
    """How the variables that leave a system follow from those that stay. All arrays are of full length.

    A variable that leaves equals `offset + slope * x[source]`; the slope is zero for a fixed one. If it
    has a `pivot`, that value is only a placeholder: its own row defines it, and it occurs linearly
    everywhere, so adding multiples of that row to the others removes it.
    """

    keep: Vector
    source: Vector
    slope: Vector
    offset: Vector
    pivot: Vector


class Substituted(_Part):
    """G(y) = C F(T y + t), with constant sparse C and T."""

    def __init__(self, inner: System, structure: Structure, values: Vector, definitions: Definitions) -> None:
        keep, source, slope, offset, pivot = definitions
        super().__init__(inner, keep)
        number = np.maximum(keep.cumsum() - 1, 0)
        self._inner_values = structure.values
        self._column = np.where(keep, number, number[source])
        self._slope, self._offset = np.where(keep, 1.0, slope), np.where(keep, 0.0, offset)
        self._aliased = bool(slope[~keep].any())
        self._defined = pivot.nonzero()[0]
        self._pivots = pivot[self._defined]
        rows, columns = structure.rows, structure.columns
        uses = (keep[rows] & (pivot[columns] != 0)).nonzero()[0]
        self._additions = number[rows[uses]], columns[uses], -values[uses] / pivot[columns[uses]]
        self.structure = self._combined(structure, keep, number)
        self._drop_rounding(values)
        self.linear = bool(self.structure.constant.all())
        self._last: tuple[bytes, Matrix] | None = None

    def _combined(self, inner: Structure, keep: Vector, number: Vector) -> Structure:
        """The structure of C J T, each entry of which is a weighted sum of entries of J."""
        targets, added, multiples = self._additions
        starts = inner.rows.searchsorted(np.arange(len(keep) + 1))
        counts = starts[added + 1] - starts[added]
        copied = (starts[added] - (counts.cumsum() - counts)).repeat(counts) + np.arange(counts.sum())
        own = keep[inner.rows].nonzero()[0]
        entries = np.concatenate([own, copied])
        rows = np.concatenate([number[inner.rows[own]], targets.repeat(counts)])
        weights = (
            np.concatenate([np.ones(len(own)), multiples.repeat(counts)])
            * self._slope[inner.columns[entries]]
        )
        live = weights != 0
        self._entries, self._weights = entries[live], weights[live]
        keys = rows[live].astype(np.int64) * self.n + self._column[inner.columns[self._entries]]
        keys, self._places = np.unique(keys, return_inverse=True)
        varying = np.bincount(self._places, ~inner.constant[self._entries], len(keys))
        return Structure(*np.divmod(keys, max(self.n, 1)), varying == 0, self._values)

    def _drop_rounding(self, values: Vector) -> None:
        """Constant entries that cancel become exactly zero, lest a later round take one for a slope."""
        terms, count = values.take(self._entries) * self._weights, len(self.structure.rows)
        sums, sizes = np.bincount(self._places, terms, count), np.bincount(self._places, np.abs(terms), count)
        self._weights[(self.structure.constant & (np.abs(sums) <= 1e-14 * sizes))[self._places]] = 0.0

    def _values(self, x: Vector) -> Vector:
        terms = self._inner_values(self._expand(x)).take(self._entries) * self._weights
        return np.bincount(self._places, terms, len(self.structure.rows)).astype(float, copy=False)

    def _expand(self, x: Vector) -> Vector:
        full: Vector = self._offset + self._slope * x.take(self._column) if self.n else self._offset.copy()
        if self._aliased:
            # Rounding must not carry a substituted variable over its bound.
            full = self._inner.project(full)
            full[self._index] = x
        return full

    def fun(self, x: Vector) -> Vector | None:
        f = self._inner.fun(self._expand(x))
        if f is None:
            return None
        targets, added, multiples = self._additions
        kept = f.take(self._index)
        return kept + np.bincount(targets, multiples * f.take(added), self.n) if len(targets) else kept

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.n, self.structure.rows, self.structure.columns)

    def jac(self, x: Vector) -> Matrix:
        key = b"" if self.linear else x.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._layout.matrix(self._values(x))
        return self._last[1]

    def to_user(self, x: Vector) -> Vector:
        full = self._expand(x)
        if len(self._defined) and (f := self._inner.fun(full)) is not None:
            full[self._defined] -= f[self._defined] / self._pivots
        return self._inner.to_user(full)
