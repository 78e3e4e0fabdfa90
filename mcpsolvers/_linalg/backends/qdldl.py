"""The extra `fast` for light symmetric factors: QDLDL's LDL', column by column in minimum-degree order.

It repeats only the arithmetic for new values, where SuperLU searches for the structure of its factors again.
Its pivots are the diagonal's, as ours are. At one that cancels to zero it gives up, and SciPy must take over.
"""

from __future__ import annotations

import weakref
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from ..context import in_background
from ..matrix import UncheckedSolve, Vector
from ..pattern import Pattern
from ..symbolic import QUICK_ENTRIES, Size
from . import installed


class Simplicial:
    """The plan for one pattern. Only the lower triangle of each matrix is read."""

    def __init__(self, pattern: Pattern) -> None:
        self._entries = (pattern.rows >= pattern.indices).nonzero()[0]
        # The rows of the lower triangle are the columns of the upper one, which is what QDLDL takes.
        self._indices = pattern.indices.take(self._entries).astype(np.int64)
        self._indptr = self._entries.searchsorted(pattern.indptr).astype(np.int64)
        # New values overwrite a solver's factors, so it is used again only when nobody holds them.
        self._idle: list[tuple[Any, csc_array]] = []
        self.size: Size | None = None
        """Of its own factors, once it has made some."""

    def factor(self, values: Vector) -> UncheckedSolve | None:
        """None if a pivot vanishes."""
        data = values.take(self._entries)
        try:
            solver, triangle = self._idle.pop()
        except IndexError:
            triangle = csc_array((data, self._indices, self._indptr))
            if (solver := self._new_solver(triangle)) is None:
                return None
        else:
            triangle.data = data
            solver.update(triangle, upper=True)
            # An update stops at such a pivot in silence, and leaves the rest of the old factors.
            _, pivots, _ = solver.factors()
            if not pivots.all():
                self._idle.append((solver, triangle))
                return None
        inverse: UncheckedSolve = partial(solver.solve)
        weakref.finalize(inverse, self._idle.append, (solver, triangle))
        return inverse

    def _new_solver(self, triangle: csc_array) -> Any:
        create = partial(installed("qdldl").Solver, triangle, upper=True)
        try:
            solver = create() if triangle.nnz <= QUICK_ENTRIES else in_background(create, "factoring")
        except (RuntimeError, ValueError):
            return None
        self.size = self.size or Size.of_columns(np.diff(solver.factors()[0].indptr))
        return solver
