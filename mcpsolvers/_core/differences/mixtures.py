"""F at mixtures of two points, and which of its rows a mixture changes.

Any change counts, down to the last bit, so that the units of a variable cannot hide it. But an FFT or a
running sum leaks rounding from each variable into rows that do not depend on it. Where that shows, changes
as small as rounding are passed over.
"""

from __future__ import annotations

import sys

import numpy as np

from ..._linalg.matrix import Vector, largest
from .directional import Function, typical_sizes

LEAKY_PRECISION = 1e-13
"""The relative error that is assumed of an F that leaks."""
# In such an F, a smaller change is taken for rounding.
_MIN_RELATIVE_CHANGE = 100 * LEAKY_PRECISION
# Leaks are sought by moving one variable in so many, which leaves most rows alone.
_LEAK_SAMPLE_SPACING = 64
# Fewer rows with a tiny change may just have tiny coefficients.
_MIN_LEAKING_ROWS = 8


class Mixtures:
    """F between the point `base`, where it is `f`, and `base + moves`."""

    def __init__(self, fun: Function, base: Vector, f: Vector, moves: Vector) -> None:
        self._fun, self.base, self.f, self.moves = fun, base, f, moves
        self.shape = len(f), len(base)
        self.calls = 0
        self._negligible: Vector | None = None

    def change(self, columns: Vector, share: float = 1.0) -> Vector:
        """That of F when these variables move; NaN if it is undefined."""
        point = self.base.copy()
        point[columns] += share * self.moves[columns]
        self.calls += 1
        if (value := self._fun(point)) is None:
            return np.full(len(self.f), np.nan)
        change: Vector = value - self.f
        if self._negligible is not None:
            change[np.abs(change) <= self._negligible] = 0.0
        return change

    def changed(self, columns: Vector) -> Vector:
        """The mask of the rows that these variables move. All do if F is undefined however short the move."""
        for share in (1.0, 1e-2, 1e-4):
            if not np.isnan((change := self.change(columns, share))[:1]).any():
                break
        return np.asarray(change != 0)

    def leaks(self) -> bool:
        """Whether a sample of the variables changes many rows by mere rounding, beside those in earnest."""
        movable = np.random.default_rng(0).permutation(self.moves.nonzero()[0])
        sizes = np.abs(self.change(movable[::_LEAK_SAMPLE_SPACING]))
        earnest = np.count_nonzero(~(sizes <= self._rounding()))
        return bool(np.count_nonzero(sizes) - earnest > max(_MIN_LEAKING_ROWS, earnest / 8))

    def pass_over_leaks(self) -> None:
        self._negligible = self._rounding()

    def _rounding(self) -> Vector:
        """The most that leaks into each row. Its terms are judged by two moves, as in one they may cancel."""
        half = np.random.default_rng(0).random(len(self.base)) < 0.5
        response = sum(np.abs(np.nan_to_num(self.change(part.nonzero()[0]))) for part in (half, ~half))
        reach = largest(self.moves / typical_sizes(self.base)) or 1.0
        return np.asarray(
            _MIN_RELATIVE_CHANGE * response / reach + 4 * sys.float_info.epsilon * np.abs(self.f)
        )
