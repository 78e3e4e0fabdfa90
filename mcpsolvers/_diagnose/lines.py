"""Checks of single rows and columns: empty ones, and badly scaled ones."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._core.records import ACCEPTABLE_TOLERANCE
from .._linalg.matrix import Vector
from .._reporting.findings import ERROR, NOTE, WARNING, Finding, finding
from .._reporting.names import counted
from .samples import Samples, line_sizes, rescaled

# Derivatives this far from 1, or from those of the typical row, get a warning; or else a note.
_WARNING_SCALE_RATIO = 1e8
_NOTE_SCALE_RATIO = 1e5


class Lines:
    """The largest derivative in each row and column, at each sample. Fixed pairs are left out."""

    def __init__(self, sampled: Samples) -> None:
        self._sampled = sampled
        self._live = sampled.movable | sampled.equations
        parts = [rescaled(sample.entries, self._live, sampled.movable) for sample in sampled.samples]
        self._rows = np.array([line_sizes(part, 1) for part in parts])
        self._columns = np.array([line_sizes(part, 0) for part in parts])
        unchanged = np.all([sample.f == sampled.here.f for sample in (sampled.here, *sampled.others)], axis=0)
        self.constant = self._live & unchanged & ~self._rows.any(axis=0)
        self.unused = sampled.movable & ~self._columns.any(axis=0)
        self._confirm()

    def _confirm(self) -> None:
        """Look much further away, since a row such as max(0, x - 50) is only flat nearby."""
        sampled = self._sampled
        base = (sampled.others or [sampled.here])[-1]
        for size in (1.0, 1e2, -1e2, 1e5, -1e5):
            step = size * np.maximum(1.0, np.abs(base.x)) * sampled.random.uniform(0.5, 1.0, len(base.x))
            far = sampled.user.project(base.x + step)
            if self.constant.any() and (f := sampled.user.fun(far)) is not None:
                self.constant &= f == base.f
            if self.unused.any() and (f := sampled.user.fun(np.where(self.unused, far, base.x))) is not None:
                self._clear_used_columns(base.x, base.f, far, f)

    def _clear_used_columns(self, x: Vector, f: Vector, far: Vector, f_far: Vector) -> None:
        """Clear the suspected columns whose move changes F: one by one if they are few, or else all."""
        if not (f_far != f)[self._live].any():
            return
        suspects = self.unused.nonzero()[0]
        if len(suspects) > 200:
            self.unused[:] = False
            return
        for j in suspects:
            point = x.copy()
            point[j] = far[j]
            value = self._sampled.user.fun(point)
            self.unused[j] = value is not None and not (value != f)[self._live].any()

    @property
    def hidden(self) -> bool:
        """Whether some row or column is flat at every sample, though not further away."""
        rows = self._live & ~self.constant & ~self._rows.any(axis=0)
        return bool(rows.any() or (self._sampled.movable & ~self.unused & ~self._columns.any(axis=0)).any())

    def empty(self) -> Iterator[Finding]:
        sampled, f = self._sampled, self._sampled.here.f
        user, names = sampled.user, sampled.names
        zero = self.constant & (np.abs(f) <= ACCEPTABLE_TOLERANCE)
        settled = self.constant & ~zero & ~sampled.equations & np.where(f > 0, user.has_lower, user.has_upper)
        if len(rows := (self.constant & ~zero & ~settled).nonzero()[0]):
            certain = user.linear or user.structure is not None
            text = (
                f"Constant, not zero, and with no bound that allows its sign: {names.rows(rows)}. "
                f"{names.row(rows[0])} is {f[rows[0]]:.6g} at every point tried, so the model "
                f"{'has' if certain else 'seems to have'} no solution. Check its data and index sets."
            )
            yield finding("constant_row", ERROR, text, rows, rows)
        if len(rows := (zero & sampled.movable).nonzero()[0]):
            text = (
                f"{counted(len(rows), 'zero row')}, 0 at every point tried: {names.rows(rows)}. Nothing "
                f"then determines {names.variables(rows)}. Fix such variables, or leave the pairs out."
            )
            yield finding("zero_row", WARNING, text, rows, rows)
        if len(rows := settled.nonzero()[0]):
            text = (
                f"{counted(len(rows), 'constant row')}: {names.rows(rows)}. "
                f"The sign alone puts {names.variables(rows)} on a bound."
            )
            yield finding("constant_row", NOTE, text, rows, rows)
        if len(columns := (self.unused & ~settled).nonzero()[0]):
            # A bounded one is often a slack that only switches its own row on and off.
            free = ~(user.has_lower | user.has_upper) | sampled.equations
            text = (
                f"{counted(len(columns), 'zero column')}: no row depends on {names.variables(columns)}. "
                "Check for a missing term, or fix such variables."
            )
            yield finding("zero_column", WARNING if free[columns].any() else NOTE, text, None, columns)

    def flat(self) -> Iterator[Finding]:
        """Rows and columns that vanish at the point, though not everywhere."""
        sampled = self._sampled
        if sampled.here.entries is None:
            return
        rows = (self._live & ~self.constant & (self._rows[0] == 0)).nonzero()[0]
        columns = (sampled.movable & ~self.unused & (self._columns[0] == 0)).nonzero()[0]
        parts = [f"{counted(len(rows), 'zero row')} ({sampled.names.rows(rows)})"] * bool(len(rows))
        if len(columns):
            parts.append(f"{counted(len(columns), 'zero column')} ({sampled.names.variables(columns)})")
        if parts:
            text = f"At this point, but not everywhere, the Jacobian has {' and '.join(parts)}."
            yield finding("flat", NOTE, f"{text} If a solve stalls, start elsewhere.", rows, columns)

    def scaling(self) -> Iterator[Finding]:
        names = self._sampled.names
        for noun, sizes, listing, name in (
            ("row", self._rows, names.rows, names.row),
            ("column", self._columns, names.variables, names.variable),
        ):
            size, typical, excess = _extremes(sizes)
            which = (excess >= _NOTE_SCALE_RATIO).nonzero()[0]
            if not len(which):
                continue
            which = which[np.argsort(-excess[which], kind="stable")]
            worst = which[0]
            text = (
                f"{counted(len(which), f'badly scaled {noun}')}: {listing(which)}. The largest derivative "
                f"{'of' if noun == 'row' else 'with respect to'} {name(worst)} is {size[worst]:.1e}; "
                f"the typical {noun} has {typical:.1e}. Choose units that bring these nearer to 1, "
                "because the tolerance is absolute."
            )
            # A derivative that changes steeply with the point tells of the start, not of the units.
            steady = sizes.max(axis=0)[which] <= 1e2 * sizes.min(axis=0)[which]
            grave = (steady & (excess[which] >= _WARNING_SCALE_RATIO)).any()
            indices = (which, None) if noun == "row" else (None, which)
            yield finding(f"{noun}_scale", WARNING if grave else NOTE, text, *indices)


def _extremes(sizes: Vector) -> tuple[Vector, float, Vector]:
    """Each line's mildest size over the samples, the typical size, and by what factor each is extreme."""
    present = sizes.any(axis=0)
    if not present.any():
        return sizes[0], 1.0, np.ones(sizes.shape[1])
    least, most = sizes.min(axis=0), sizes.max(axis=0)
    ordered = np.sort(np.clip(1.0, least, most)[present])
    typical = float(np.clip(1.0, ordered[(len(ordered) - 1) // 2], ordered[len(ordered) // 2]))
    size = np.where(present, np.clip(typical, least, most), typical)
    from_one = np.maximum(least, 1 / np.where(present, most, 1.0))
    # A line near 1 is never the one to rescale, and sizes that are all alike matter only when extreme.
    relative = np.where(from_one > 1e2, np.maximum(size / typical, typical / size), 1.0)
    return size, typical, np.where(from_one >= _WARNING_SCALE_RATIO, np.maximum(from_one, relative), relative)
