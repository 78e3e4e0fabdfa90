"""The extra `fast`: rslab's supernodal, threaded LU and LDL', with nested dissection where it fills less."""

from __future__ import annotations

import os
from functools import cache, cached_property
from importlib import import_module
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from .background import in_background
from .matrix import Inverse, Vector
from .pattern import Pattern
from .watch import fits

# A smaller pivot is raised to this, after rslab's own equilibration, and refinement takes that out again.
_LEAST_PIVOT = 1e-15


@cache
def library() -> Any:
    """rslab, or None if it is missing or cannot be loaded."""
    try:
        return import_module("rslab")
    except (ImportError, OSError):
        return None


def require_library() -> None:
    if library() is None:
        raise ValueError('factorizer="fast" needs the extra of that name: pip install "mcpsolvers[fast]"')


def _threads() -> int:
    limit = os.environ.get("RAYON_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    if limit.isdigit() and int(limit):
        return int(limit)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Supernodal:
    """The analysis of one pattern. If `symmetric`, only the lower triangle of each matrix is read.

    With `search`, several orders are tried, nested dissection among them.
    """

    def __init__(self, pattern: Pattern, search: bool, symmetric: bool) -> None:
        n, rslab, self._is_symmetric = pattern.n, library(), symmetric
        kept = (pattern.rows >= pattern.indices).nonzero()[0] if symmetric else np.arange(len(pattern.rows))
        numbered = csc_array(
            (kept + 1.0, (pattern.rows.take(kept), pattern.indices.take(kept))), shape=(n, n)
        )
        self._entries = numbered.data.astype(np.intp) - 1
        ordering = "auto" if search else "amd"
        settings = {"ordering": ordering, "threads": _threads(), "preconditioner": _LEAST_PIVOT, "nemin": 8}
        settings |= {"race_nd_min_n": 0, "race_nd_min_work": 0}
        settings |= {"path": "ldlt"} if symmetric else {"path": "lu", "matching": False}
        self._symbolic = in_background(lambda: rslab.analyze(numbered, **settings), "ordering")
        self._bytes = float(self._symbolic.memory_plan()["peak_bytes"])

    @property
    def entries(self) -> int:
        """Of both triangles, as for `Tree`."""
        return int(self._symbolic.factor_nnz) * (2 if self._is_symmetric else 1)

    @cached_property
    def flops(self) -> float:
        """Of an LU factorization in its order."""
        pivots, sizes = np.array(self._symbolic.front_dims, dtype=float).T
        return float(2 / 3 * (sizes**3 - (sizes - pivots) ** 3).sum())

    def factor(self, values: Vector) -> Inverse | None:
        if not fits(self._bytes):
            return None
        data, interrupt = values.take(self._entries), library().Interrupt()
        try:
            factors = in_background(
                lambda: self._symbolic.factor(data, interrupt=interrupt), "factoring", interrupt.cancel
            )
        except (RuntimeError, ValueError, MemoryError):
            return None
        solve: Inverse = factors.solve
        return solve
