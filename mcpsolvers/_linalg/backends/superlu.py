"""SciPy's SuperLU in an ordering of ours, with static pivoting or, if the fill is bounded, row exchanges.

It can corrupt memory if it runs out of pivot rows, so it must get a matrix whose diagonal has been shifted.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from ..analysis import MIN_SCIPY_ORDER, SMALL_ORDER, SymbolicAnalysis, experience_with
from ..context import BackgroundFactors, current_context
from ..matrix import Solve, UncheckedSolve, Vector
from ..pattern import inverse_permutation
from . import SUPERLU_COST, Operand

# A call cannot be interrupted, so it gets no more work than takes it under a second.
_MAX_FLOPS = 2.5e9
# Thresholds for a row exchange. With none at all, a chain of small pivots can overflow and crash SuperLU.
_STATIC_THRESHOLD = 1e-30
_RELAXED_THRESHOLD = 1e-3
_PARTIAL_THRESHOLD = 0.1
# A pivot that vanishes forces an exchange at any threshold. Beyond this multiple of the forecast fill, the
# rest of the solve leaves the pattern to the other back ends.
_MAX_UNFORESEEN_FILL = 3.0
# Up to this order a thread adds a quarter to the time, and is spared while no row is exchanged.
_MAX_UNTHREADED_ORDER = 8000
# Wider panels pay once a column of the factors has this many entries.
_LONG_COLUMN_ENTRIES = 60
# A dense row that became a pivot row early would fill every row below it, so it enters this much smaller.
_DENSE_ROW_WEIGHT = 2.0**-20


class SuperLU:
    library = "scipy"

    def __init__(self) -> None:
        self._static: Plan | None = None
        self._pivoting: Plan | None = None

    @staticmethod
    def static_cost(analysis: SymbolicAnalysis) -> float:
        size = analysis.tree.size
        return SUPERLU_COST.of(size, analysis.pattern.n) if size.flops <= _MAX_FLOPS else math.inf

    def cost(self, operand: Operand) -> float:
        if operand.analysis.is_small:
            # No rival applies, so the forecast is spared.
            return 1.0
        return math.inf if operand.tiny_pivots else self.static_cost(operand.analysis)

    def factor(self, operand: Operand, threshold: float = _STATIC_THRESHOLD) -> Solve | None:
        analysis = operand.analysis
        self._static = self._static or Plan(
            analysis, analysis.order if analysis.is_small else analysis.tree.order
        )
        solve = self._static.factor(operand.values, threshold)
        analysis.factored_entries = self._static.entries
        if not analysis.is_small and self._static.entries > _MAX_UNFORESEEN_FILL * analysis.tree.size.entries:
            experience_with(analysis).unsuited.add(SuperLU)
        return solve

    def factor_with_threshold_pivoting(self, operand: Operand) -> Solve | None:
        """For a small matrix, on which the fill from a few exchanges costs less than refinement."""
        return self.factor(operand, _RELAXED_THRESHOLD)

    def factor_with_partial_pivoting(self, operand: Operand) -> Solve | None:
        """None also if the exchanges could cause too much fill."""
        analysis = operand.analysis
        if not analysis.is_small and analysis.pivoting_size.flops > _MAX_FLOPS:
            return None
        self._pivoting = self._pivoting or Plan(analysis, analysis.pivoting_order)
        return self._pivoting.factor(operand.values, _PARTIAL_THRESHOLD)


class Plan:
    """A pattern in CSC form with its rows and columns in a given order."""

    def __init__(self, analysis: SymbolicAnalysis, order: Vector) -> None:
        pattern, dense_lines = analysis.pattern, analysis.dense_lines if analysis.has_dense_lines else None
        current_context().check_interrupt("planning the factors")
        n, self._order, self._inverse = (
            pattern.n,
            order.astype(np.intp),
            inverse_permutation(order.astype(np.intp)),
        )
        rows, columns = self._inverse.take(pattern.rows), self._inverse.take(pattern.indices)
        if n < MIN_SCIPY_ORDER:
            self._entries = (columns * n + rows).argsort()
        else:
            numbered = csr_array((np.arange(len(columns)), columns, pattern.indptr), shape=(n, n))
            self._entries = numbered[order].tocsc().data
        self._indices = rows.take(self._entries).astype(np.intc)
        self._indptr = np.append(0, np.bincount(columns).cumsum()).astype(np.intc)
        self._weights = (
            None if dense_lines is None else np.where(dense_lines.take(order), _DENSE_ROW_WEIGHT, 1.0)
        )
        self.entries = 0
        """The size of the last factors."""
        self._has_kept_its_rows = False

    def factor(self, values: Vector, threshold: float) -> UncheckedSolve | None:
        """Rows are exchanged where the diagonal is below `threshold` times the largest in its column."""
        order, inverse, weights, n = self._order, self._inverse, self._weights, len(self._order)
        data = values.take(self._entries)
        if weights is not None:
            data *= weights.take(self._indices)
        array = csc_array((data, self._indices.copy(), self._indptr.copy()), shape=(n, n))
        array.eliminate_zeros()
        array.has_canonical_format = True
        panel = 8 if self.entries > _LONG_COLUMN_ENTRIES * n else 1
        factor = partial(splu, array, "NATURAL", diag_pivot_thresh=threshold, relax=1, panel_size=panel)
        is_quick = n <= SMALL_ORDER or (n <= _MAX_UNTHREADED_ORDER and self._has_kept_its_rows)
        try:
            factors = factor() if is_quick else BackgroundFactors(factor)
        except RuntimeError:
            return None
        self.entries = factors.nnz
        self._has_kept_its_rows = bool((factors.perm_r == np.arange(n)).all())
        if weights is None:
            return lambda rhs: factors.solve(rhs.take(order)).take(inverse)
        return lambda rhs: factors.solve(rhs.take(order) * weights).take(inverse)
