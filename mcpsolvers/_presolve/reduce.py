"""Presolve: settle the variables that need no solver.

Each round removes, together with its own row, every variable that is

- fixed by its bounds;
- forced by a row that is constant, or linear in that variable alone;
- free, and a linear function of one other variable by its own row; or
- free, defined by its own row and used linearly in one other row, as Pyomo's auxiliary variables are.

Every such step is forced, so no solution is lost. Pivots are on the diagonal, which keeps a monotone or
symmetric problem so. All but the first rule need to know which Jacobian entries are constant.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.driver import ACCEPTABLE_TOLERANCE
from .._linalg.matrix import Matrix, Vector, largest
from .._linalg.pattern import entry_rows
from .._linalg.sparse import LastLayout, Layout
from .._model.evaluator import UserSystem
from .._model.system import System

# A chain of rows could take one round for each variable. A limit keeps the time linear.
_MAX_ROUNDS = 4
# A constant row this small may be rounding, and then says nothing about its variable.
_NEGLIGIBLE_CONSTANT = 1e-9
# Eliminating by a smaller pivot would magnify errors a millionfold.
_MIN_RELATIVE_PIVOT = 1e-6
# Terms of F above this size leave too much rounding in a constant that is read from F.
_LARGE_TERM = 1e6
# Above this order a round must remove the fraction below, to repay rebuilding the system.
_LARGE_ORDER = 1000
_MIN_REMOVED_FRACTION = 0.02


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

    def __init__(
        self,
        inner: System,
        structure: Structure,
        values: Vector,
        definitions: Definitions,
        layouts: LastLayout,
    ) -> None:
        self._layouts = layouts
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
        indptr = self.structure.rows.searchsorted(np.arange(self.n + 1))
        return self._layouts.of_csr(indptr, self.structure.columns)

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


Start = tuple[Vector, Vector]


class Presolved(NamedTuple):
    system: System
    start: Start
    infeasible: bool
    """A row cannot hold. The rest is still to be solved, so that this row stands out."""


def reduced(user: UserSystem, x: Vector, f: Vector, thorough: bool) -> Presolved:
    """The presolved system and its start. Fixed variables always go; the rest only if `thorough`."""
    infeasible = False
    system: System = user
    structure = _structure(user, x) if thorough else None
    values = None if structure is None else structure.values(x)
    size, slope = largest(x), 0.0
    for number in range(_MAX_ROUNDS):
        if structure is None or values is None or not system.n:
            break
        slope = max(slope, largest(values))
        at = _anchor(system, x, f) if size * slope > _LARGE_TERM else (x, f)
        finder = _Finder(system, structure, values, x, at)
        definitions = finder.definitions(rounding=1e-14 * size * slope)
        size = max(size, largest(definitions.offset))
        if not (finder.contradiction or _worthwhile(system.n - int(definitions.keep.sum()), system.n)):
            break
        smaller = Substituted(system, structure, values, definitions, user.known.presolved[number])
        start = smaller.project(finder.start[definitions.keep])
        if (value := smaller.fun(start)) is None:
            break
        infeasible |= finder.contradiction
        system, structure, x, f = smaller, smaller.structure, start, value
        values = structure.values(x) if system.n else None
    keep = system.lower < system.upper
    if not keep.all():
        system, x, f = Restricted(system, keep, x), x[keep], f[keep]
    return Presolved(system, (x, f), infeasible)


def _worthwhile(removed: int, n: int) -> bool:
    """Rebuilding a large system for a handful of variables costs more than it saves."""
    return removed > (0 if n <= _LARGE_ORDER else _MIN_REMOVED_FRACTION * n)


def _anchor(system: System, x: Vector, f: Vector) -> Start:
    """Where to read the constant terms of linear rows. Far from zero, rounding swamps them."""
    for point in (np.zeros(system.n), np.clip(x, -1.0, 1.0)):
        near = system.project(point)
        if (value := system.fun(near)) is not None:
            return near, value
    return x, f


def _structure(user: UserSystem, x: Vector) -> Structure | None:
    if (known := user.structure) is not None:
        return Structure(entry_rows(known.indptr), known.indices, known.constant, user.entries)
    # Listing a large matrix is slow, and without short lines it offers nothing.
    promising = user.linear and _worthwhile(user.jac(x).short_lines(), user.n)
    listed = user.jac(x).entries() if promising else None
    if listed is None:
        return None
    rows, columns, values = listed
    return Structure(rows, columns, np.ones(len(rows), dtype=bool), lambda _: values)


class _Finder:
    """One round of the rules."""

    def __init__(self, system: System, structure: Structure, values: Vector, x: Vector, at: Start) -> None:
        n, self._system, self._x, self._anchor = system.n, system, x, at
        self._fixed = system.lower == system.upper
        live = ~(self._fixed[structure.columns] | (structure.constant & (values == 0)))
        rows, columns, values = structure.rows[live], structure.columns[live], values[live]
        varying, own = ~structure.constant[live], rows == columns
        self._others = rows[~own], columns[~own], values[~own]
        self._diagonal = np.bincount(rows[own], values[own], n)
        self._row_others = np.bincount(self._others[0], minlength=n)
        self._column_others = np.bincount(self._others[1], minlength=n)
        self._linear_row = np.bincount(rows[varying], minlength=n) == 0
        self._linear_column = np.bincount(columns[varying], minlength=n) == 0
        self._free = ~(system.has_lower | system.has_upper)
        self._equation = self._free if system.equations is None else self._free | system.equations
        self.start = x.copy()
        self.contradiction = False

    def definitions(self, rounding: float) -> Definitions:
        """`rounding` bounds the error in a value of F."""
        n = self._system.n
        found = Definitions(
            ~self._fixed, np.zeros(n, dtype=np.intp), np.zeros(n), self._x.copy(), np.zeros(n)
        )
        alone = found.keep & self._linear_row & (self._row_others == 0)
        if alone.any():
            self._settle(found, alone, rounding)
        candidates = found.keep & self._equation & (self._diagonal != 0)
        if candidates.any():
            self._define(found, candidates)
        return found

    def _settle(self, found: Definitions, alone: Vector, rounding: float) -> None:
        """Rows F = a x + c in their own variable."""
        system, (x, f), slope = self._system, self._anchor, self._diagonal
        constant = alone & (slope == 0)
        root = np.where(constant, np.where(f > 0, -np.inf, np.inf), x - f / slope)
        value = system.project(root)
        # With a negative slope, a bound may be a second solution.
        forced = alone & np.where(
            constant, np.abs(f) > _NEGLIGIBLE_CONSTANT + rounding, (slope > 0) | self._equation
        )
        impossible = forced & (np.isinf(value) | (self._equation & (value != root)))
        value = np.where(np.isinf(value) | (constant & (impossible | ~forced)), self._x, value)
        missed = impossible & (np.abs(f + slope * (value - x)) > ACCEPTABLE_TOLERANCE + rounding)
        self.contradiction = bool(missed.any())
        unused = constant & (self._column_others == 0) & (forced | (np.abs(f) <= _NEGLIGIBLE_CONSTANT))
        settled = (forced & ~(impossible & constant)) | missed | unused
        found.keep[settled], found.offset[settled] = False, value[settled]

    def _define(self, found: Definitions, candidates: Vector) -> None:
        system, (rows, columns, values) = self._system, self._others
        n, x, diagonal = system.n, self._x, self._diagonal
        source = np.bincount(rows, columns, n).astype(np.intp) * (self._row_others == 1)
        slope = -np.bincount(rows, values, n) / diagonal
        at, f = self._anchor
        offset = at - f / diagonal - slope * at[source]
        ends = offset + slope * system.lower[source], offset + slope * system.upper[source]
        implied = (np.minimum(*ends) >= system.lower) & (np.maximum(*ends) <= system.upper)
        alias = candidates & self._linear_row & (self._row_others == 1) & implied
        alias &= np.abs(slope) * _MIN_RELATIVE_PIVOT <= 1
        auxiliary = candidates & ~alias & self._free & self._linear_column & (self._column_others <= 1)
        auxiliary &= np.abs(diagonal) >= _MIN_RELATIVE_PIVOT * np.bincount(columns, np.abs(values), n)
        # A definition may use only variables that stay, and an auxiliary's row also those with a value.
        defined = alias | auxiliary
        blocked = np.zeros(n, dtype=bool)
        blocked[rows[np.where(alias[rows], defined[columns] | ~found.keep[columns], auxiliary[columns])]] = (
            True
        )
        alias, auxiliary = alias & ~blocked, auxiliary & ~blocked
        found.keep[alias | auxiliary] = False
        found.source[alias], found.slope[alias], found.offset[alias] = (
            source[alias],
            slope[alias],
            offset[alias],
        )
        found.offset[auxiliary], found.pivot[auxiliary] = 0.0, diagonal[auxiliary]
        # The start that matters is that of the variable in nonlinear terms, or the one that was given.
        adopt = alias & self._linear_column[source] & (~self._linear_column | (x[source] == 0))
        self.start[source[adopt]] = ((x - offset) / slope)[adopt]
