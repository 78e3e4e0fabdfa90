"""SuperLU's factors, in an order of ours."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from ..context import BackgroundFactors, current_context
from ..matrix import UncheckedSolve, Vector
from ..pattern import Pattern, inverse_permutation

# Below this order, the fixed costs of SciPy's sparse arrays outweigh the work.
_SMALL = 1000
# Up to this order even full factors are quick.
QUICK_ORDER = 1500
# Up to this order a thread adds a quarter to the time, and is spared while no row is exchanged.
_MODEST = 8000
# Several times what any matrix that is given to SuperLU should take.
_PATIENCE_SECONDS = 4.0
# Wider panels pay once a column of the factors has this many entries.
_LONG_COLUMN = 60
# A long row that became a pivot row early would fill every row below it, so it enters this much smaller.
_CROWDED_WEIGHT = 2.0**-20


class SuperLU:
    """A pattern in CSC form with its rows and columns in a given order."""

    def __init__(self, pattern: Pattern, order: Vector, dense_lines: Vector | None) -> None:
        current_context().check_interrupt("planning the factors")
        n, self._order, self._inverse = (
            pattern.n,
            order.astype(np.intp),
            inverse_permutation(order.astype(np.intp)),
        )
        rows, columns = self._inverse.take(pattern.rows), self._inverse.take(pattern.indices)
        if n < _SMALL:
            self._entries = (columns * n + rows).argsort()
        else:
            numbered = csr_array((np.arange(len(columns)), columns, pattern.indptr), shape=(n, n))
            self._entries = numbered[order].tocsc().data
        self._indices = rows.take(self._entries).astype(np.intc)
        self._indptr = np.append(0, np.bincount(columns).cumsum()).astype(np.intc)
        self._weights = (
            None if dense_lines is None else np.where(dense_lines.take(order), _CROWDED_WEIGHT, 1.0)
        )
        self.entries = 0
        """The size of the last factors."""
        self._has_kept_its_rows = self.has_run_away = False
        """A vanishing pivot makes SuperLU exchange rows at any threshold, and then no forecast holds."""

    def factor(self, values: Vector, threshold: float) -> UncheckedSolve | None:
        """Rows are exchanged where the diagonal is below `threshold` times the largest in its column."""
        order, inverse, weights, n = self._order, self._inverse, self._weights, len(self._order)
        data = values.take(self._entries)
        if weights is not None:
            data *= weights.take(self._indices)
        array = csc_array((data, self._indices.copy(), self._indptr.copy()), shape=(n, n))
        array.eliminate_zeros()
        array.has_canonical_format = True
        panel = 8 if self.entries > _LONG_COLUMN * n else 1
        factor = partial(splu, array, "NATURAL", diag_pivot_thresh=threshold, relax=1, panel_size=panel)
        is_quick = n <= QUICK_ORDER or (n <= _MODEST and self._has_kept_its_rows)
        try:
            factors = factor() if is_quick else BackgroundFactors(factor, _PATIENCE_SECONDS)
        except TimeoutError:
            self.has_run_away = True
            return None
        except RuntimeError:
            return None
        self.entries = factors.nnz
        self._has_kept_its_rows = bool((factors.perm_r == np.arange(n)).all())
        if weights is None:
            return lambda rhs: factors.solve(rhs.take(order)).take(inverse)
        return lambda rhs: factors.solve(rhs.take(order) * weights).take(inverse)
