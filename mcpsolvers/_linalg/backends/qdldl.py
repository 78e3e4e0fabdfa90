"""QDLDL, of the extra `fast`: LDL' for symmetric matrices with low fill, in minimum-degree order.

It repeats only the arithmetic for new values, where SuperLU searches for the structure of its factors again.
Its pivots are the diagonal's, as ours are. At one that cancels to zero it gives up. It then gets one more try
with a shifted diagonal, before SciPy takes over.
"""

from __future__ import annotations

import math
import sys
import weakref
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from ..analysis import SymbolicAnalysis
from ..context import fits, in_background
from ..matrix import Solve, UncheckedSolve, Vector
from ..pattern import Pattern, entry_rows, inverse_permutation
from ..symbolic import QUICK_ENTRIES, Size
from . import QDLDL_COST, RSLAB_LDL_COST, SUPERLU_COST, Operand, installed
from .lapack import ALWAYS_DENSE_ORDER, dense_cost

# A call cannot be interrupted, so it gets no more work than takes it about a second.
_MAX_FLOPS = 2e9
_BYTES_PER_ENTRY = 24
# With less work than this in the envelope, factoring costs little more than forecasting the fill.
_FLOPS_WITHOUT_FORECAST = 1e9
# Rows this many times longer than the mean, which a mesh lacks, widen the envelope far more than they add
# fill. The second limit then applies.
_LONG_ROW_RATIO = 10
_FLOPS_WITHOUT_FORECAST_IF_UNEVEN = 6e9
# The least shift, relative to the terms of a pivot, that survives their rounding.
_PIVOT_ROUNDING = 2 * sys.float_info.epsilon


class Qdldl:
    library = "qdldl"

    def __init__(self) -> None:
        self._plan: Plan | None = None

    def cost(self, operand: Operand) -> float:
        """Infinite wherever a rival is cheaper, so that the rivals' own analyses are not needed."""
        analysis, n = operand.analysis, operand.analysis.pattern.n
        if not operand.may_be_symmetric or n <= ALWAYS_DENSE_ORDER:
            return math.inf
        cost = 0.0
        if (size := self._forecast(analysis)) is not None:
            cost = QDLDL_COST.of(size, n)
            dense = dense_cost(n) if analysis.is_small else math.inf
            if size.flops > _MAX_FLOPS or cost >= min(
                dense, SUPERLU_COST.of(size, n), RSLAB_LDL_COST.of(size, n)
            ):
                return math.inf
            if not fits(_BYTES_PER_ENTRY * size.entries):
                return math.inf
        return cost if installed("qdldl") and operand.is_symmetric else math.inf

    def _forecast(self, analysis: SymbolicAnalysis) -> Size | None:
        """None where the first factors may as well tell their own size."""
        if self._plan is not None and self._plan.size is not None:
            return self._plan.size
        if analysis.is_small:
            return None
        if analysis.band is not None:
            return analysis.band.size
        # Minimum degree seldom fills more than the envelope, and as a rule far less.
        lengths = np.diff(analysis.pattern.indptr)[~analysis.dense_lines]
        is_uneven = lengths.max() > _LONG_ROW_RATIO * lengths.mean()
        limit = _FLOPS_WITHOUT_FORECAST_IF_UNEVEN if is_uneven else _FLOPS_WITHOUT_FORECAST
        return None if analysis.envelope.flops <= limit else analysis.tree.size

    def factor(self, operand: Operand) -> Solve | None:
        self._plan = self._plan or Plan(operand.analysis.pattern)
        return self._plan.factor(operand.values)


class Plan:
    """Only the lower triangle of each matrix is read."""

    def __init__(self, pattern: Pattern) -> None:
        self._entries = (pattern.rows >= pattern.indices).nonzero()[0]
        # The rows of the lower triangle are the columns of the upper one, which is what QDLDL takes.
        self._indices = pattern.indices.take(self._entries).astype(np.int64)
        self._indptr = self._entries.searchsorted(pattern.indptr).astype(np.int64)
        # New values overwrite a solver's factors, so it is used again only when nobody holds them.
        self._idle: list[_Solver] = []
        self.size: Size | None = None
        """Of its own factors, once it has made some."""

    def factor(self, values: Vector) -> UncheckedSolve | None:
        """None if a pivot vanishes."""
        data = values.take(self._entries)
        try:
            solver = self._idle.pop()
        except IndexError:
            if (new := self._new_solver(csc_array((data, self._indices, self._indptr)))) is None:
                return None
            solver = new
        else:
            if not (solver.update(data) or solver.update(solver.with_rounding_added(data))):
                self._idle.append(solver)
                return None
        inverse: UncheckedSolve = partial(solver.compiled.solve)
        weakref.finalize(inverse, self._idle.append, solver)
        return inverse

    def _new_solver(self, triangle: csc_array) -> _Solver | None:
        create = partial(installed("qdldl").Solver, triangle, upper=True)
        try:
            compiled = create() if triangle.nnz <= QUICK_ENTRIES else in_background(create, "factoring")
        except (RuntimeError, ValueError):
            return None
        lower, _, order = compiled.factors()
        self.size = self.size or Size.of_columns(np.diff(lower.indptr))
        return _Solver(compiled, triangle, order)


class _Solver:
    """One of QDLDL's objects, with its order of elimination."""

    def __init__(self, compiled: Any, triangle: csc_array, order: Vector) -> None:
        self.compiled, self._triangle, self._last = compiled, triangle, int(order[-1])
        self._order = order
        self._last_reciprocal = self._reciprocal_of_last_pivot()

    def _reciprocal_of_last_pivot(self) -> float:
        unit = np.zeros(self._triangle.shape[0])
        unit[self._last] = 1.0
        return float(self.compiled.solve(unit)[self._last])

    def update(self, data: Vector) -> bool:
        """Factor new values, and say whether that succeeded.

        QDLDL stops at a zero pivot in silence, and leaves the rest of the old factors. So a new last pivot
        shows success, for far less than the copy of the factors that comes with all the pivots.
        """
        self._triangle.data = data
        self.compiled.update(self._triangle, upper=True)
        before, self._last_reciprocal = self._last_reciprocal, self._reciprocal_of_last_pivot()
        return abs(self._last_reciprocal - before) > 0 or bool(self.compiled.factors()[1].all())

    def with_rounding_added(self, data: Vector) -> Vector:
        """The values of a failed update, with each diagonal entry raised by the rounding error of its pivot.

        A pivot is a_ii less the terms a_ij^2 / d_j of earlier pivots. It cancels to zero where it is smaller
        than their rounding, so a shift of that size loses nothing that was left.
        """
        indptr, columns = self._triangle.indptr, self._triangle.indices
        rows, diagonal, places = entry_rows(indptr), indptr[1:] - 1, inverse_permutation(self._order)
        # The pivots after the failure are zeros, and the diagonal stands in for them.
        pivots = np.maximum(np.abs(data.take(diagonal)), np.abs(self.compiled.factors()[1]).take(places))
        pivots[pivots == 0] = np.inf
        is_row_later = places.take(rows) > places.take(columns)
        later, earlier = np.where(is_row_later, rows, columns), np.where(is_row_later, columns, rows)
        terms = np.bincount(later, data**2 / pivots.take(earlier))
        shifted = data.copy()
        shifted[diagonal] += np.copysign(_PIVOT_ROUNDING * terms, data.take(diagonal))
        return shifted
