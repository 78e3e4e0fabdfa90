"""Orders of elimination that keep the factors sparse, from the routines that SuperLU carries."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import spilu

from .background import in_background
from .matrix import Vector
from .pattern import Pattern, inverse_permutation
from .watch import current_context

# Exact degrees take quadratic time on a large graph with long rows, but are quick up to this order.
_MAX_EXACT_DEGREE_ORDER = 3000
# With this many entries to a row, rows come in like groups, which the exact method merges at once.
_LONG_ROW_ENTRIES = 40
# A matrix with no more entries is ordered too quickly to need a thread.
QUICK_ENTRIES = 100_000
# So small that the incomplete factorization which yields the ordering drops it.
_OFF_DIAGONAL_VALUE = 1e-12


def graph(pattern: Pattern, form: Any = csr_array) -> Any:
    """A matrix of this pattern that is nearly the identity. In CSC form it is transposed."""
    current_context().check_interrupt("ordering")
    values = np.full(len(pattern.indices), _OFF_DIAGONAL_VALUE)
    values[pattern.diagonal] = 1.0
    return form((values, pattern.indices, pattern.indptr), shape=(pattern.n, pattern.n))


def symmetric_order(pattern: Pattern) -> Vector:
    """Minimum degree on A + A', for pivots on the diagonal."""
    n = pattern.n
    if n <= _MAX_EXACT_DEGREE_ORDER or len(pattern.indices) > _LONG_ROW_ENTRIES * n:
        return _superlu_order(graph(pattern, csc_array), "MMD_AT_PLUS_A")
    # Approximate degrees are offered only for B'B. That has the pattern of A + A' if B has a row for each
    # edge, as in SYMAMD (Davis, Gilbert, Larimore and Ng, 2004). Unit columns make B square.
    closure = (graph(pattern) + graph(pattern, csc_array)).tocoo()
    current_context().check_interrupt("ordering")
    once = closure.row < closure.col
    edges = np.count_nonzero(once)
    indices = np.column_stack([closure.row[once], closure.col[once], np.arange(n, n + edges)]).ravel()
    indptr = np.append(np.arange(n), n + 3 * np.arange(edges + 1))
    incidence = Pattern(indptr.astype(np.intc), np.append(np.arange(n), indices).astype(np.intc))
    order = column_order(incidence)
    return np.asarray(order[order < n])


def column_order(pattern: Pattern) -> Vector:
    """Approximate minimum degree on A'A, for any row exchanges."""
    return _superlu_order(graph(pattern).tocsc(), "COLAMD")


def _superlu_order(matrix: Any, kind: str) -> Vector:
    def find() -> Vector:
        # SciPy gives its orderings only with a factorization, and one that drops everything is the cheapest.
        settings = {"diag_pivot_thresh": 0.0, "panel_size": 1, "relax": 1}
        return inverse_permutation(
            spilu(matrix, drop_tol=0.5, fill_factor=1, permc_spec=kind, **settings).perm_c
        )

    return find() if matrix.nnz <= QUICK_ENTRIES else in_background(find, "ordering")
