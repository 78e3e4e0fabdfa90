"""rslab, of the extra `fast`: threaded supernodal LU and LDL' for high fill, with nested dissection.

Its pools of threads live as long as the process. A fork inherits the pools without their threads, and would
wait for ever, so a process that was forked after rslab's first use leaves its matrices to SciPy.
"""

from __future__ import annotations

import math
import os
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from ..context import current_context, fits, in_background
from ..matrix import Solve, UncheckedSolve, Vector
from ..pattern import Pattern
from ..symbolic import Size, Tree
from ..threads import ThreadLimit, factorizer_threads, limit_of
from . import RSLAB_LDL_COST, RSLAB_LU_COST, Operand, installed
from .multifrontal import Multifrontal
from .superlu import SuperLU

# A smaller pivot is raised to this, after rslab's own equilibration, and refinement takes that out again.
_MIN_PIVOT = 1e-15
# Below this much work under minimum degree, trying nested dissection costs more than it saves.
_MIN_DISSECTION_FLOPS = 1e9
# The tree of a mesh has fewer wide branches.
_MANY_BLOCKS = 30
# Nested dissection hardly divides the fill of minimum degree by more.
_MAX_DISSECTION_GAIN = 4


class Rslab:
    library = "rslab"

    def __init__(self) -> None:
        self._plans: dict[bool, Plan] = {}

    def cost(self, operand: Operand) -> float:
        if current_context().factorizer == "fast":
            return 0.0 if _is_usable() else math.inf
        analysis = operand.analysis
        if analysis.is_small:
            return math.inf
        size, n = analysis.tree.size, analysis.pattern.n
        model = RSLAB_LDL_COST if operand.is_symmetric else RSLAB_LU_COST
        rivals = min(SuperLU.static_cost(analysis), Multifrontal().cost(operand))
        # Its own analysis is worth making if it wins in our ordering, or may find a much better one.
        if not _may_gain_by_dissection(analysis.tree) and model.of(size, n) >= rivals:
            return math.inf
        # That takes time and memory in proportion to the fill, and cannot be cancelled.
        if not self._plans and not fits(8 * size.entries / _MAX_DISSECTION_GAIN):
            return math.inf
        return model.of(self._plan(operand).size, n) if _is_usable() else math.inf

    def factor(self, operand: Operand) -> Solve | None:
        return self._plan(operand).factor(operand.values)

    def _plan(self, operand: Operand) -> Plan:
        analysis, symmetric = operand.analysis, operand.is_symmetric
        if symmetric not in self._plans:
            self._plans[symmetric] = Plan(analysis.pattern, _may_gain_by_dissection(analysis.tree), symmetric)
        return self._plans[symmetric]


def _may_gain_by_dissection(tree: Tree) -> bool:
    """Not for little work, nor where minimum degree has found many blocks that the same rows tie together."""
    if tree.size.flops <= _MIN_DISSECTION_FLOPS:
        return False
    wide = tree.counts >= tree.counts.max() / 2
    # The last column of such a block is a wide one with a wide sibling.
    wide_children = np.bincount(tree.parents[wide])
    return bool(np.maximum(wide_children - 1, 0).sum() < _MANY_BLOCKS)


def _is_usable() -> bool:
    return installed("rslab") is not None and _first_process() == os.getpid()


@cache
def _first_process() -> int:
    """The process that first came to use rslab. A fork inherits the answer."""
    return os.getpid()


@cache
def _shared_pool() -> ThreadLimit | None:
    """Release 2 has one pool for the process, where release 1 takes a number of threads with each call."""
    rslab = installed("rslab")
    return limit_of("rslab", rslab.threads, rslab.set_threads) if hasattr(rslab, "set_threads") else None


def _limit_threads() -> dict[str, int]:
    """Apply our limit to rslab, and return the settings that a call needs for that."""
    if (pool := _shared_pool()) is None:
        return {"threads": factorizer_threads()}
    # Resizing the pool takes as long as a solve with the factors, so the limit stays for the whole solve.
    if (cleanups := current_context().cleanups) is not None and pool.release not in cleanups:
        pool.hold(factorizer_threads())
        cleanups.append(pool.release)
    return {}


class Plan:
    """The analysis of one pattern. If `symmetric`, only the lower triangle of each matrix is read.

    With `search`, several orders are tried, nested dissection among them.
    """

    def __init__(self, pattern: Pattern, search: bool, symmetric: bool) -> None:
        n, rslab = pattern.n, installed("rslab")
        kept = (pattern.rows >= pattern.indices).nonzero()[0] if symmetric else np.arange(len(pattern.rows))
        numbered = csc_array(
            (kept + 1.0, (pattern.rows.take(kept), pattern.indices.take(kept))), shape=(n, n)
        )
        self._entries = numbered.data.astype(np.intp) - 1
        ordering = "auto" if search else "amd"
        settings: dict[str, Any] = {"ordering": ordering, "preconditioner": _MIN_PIVOT}
        settings |= {"path": "ldlt"} if symmetric else {"path": "lu", "matching": False}
        if _shared_pool() is None:
            # Release 2 has dropped these.
            settings |= {"nemin": 8, "race_nd_min_n": 0, "race_nd_min_work": 0}
        settings |= _limit_threads()
        self._symbolic = in_background(lambda: rslab.analyze(numbered, **settings), "ordering")
        self._bytes = float(self._symbolic.memory_plan()["peak_bytes"])
        pivots, sizes = np.array(self._symbolic.front_dims, dtype=float).T
        flops = float(2 / 3 * (sizes**3 - (sizes - pivots) ** 3).sum())
        self.size = Size(int(self._symbolic.factor_nnz) * (2 if symmetric else 1), flops)

    def factor(self, values: Vector) -> UncheckedSolve | None:
        if not fits(self._bytes):
            return None
        data, interrupt = values.take(self._entries), installed("rslab").Interrupt()
        factor = partial(self._symbolic.factor, data, interrupt=interrupt, **_limit_threads())
        try:
            factors = in_background(factor, "factoring", interrupt.cancel)
        except (RuntimeError, ValueError, MemoryError):
            return None
        solve: UncheckedSolve = factors.solve
        return solve
