"""rslab, of the extra `fast`: threaded supernodal LU and LDL' for high fill, with nested dissection."""

from __future__ import annotations

import math
import os

import numpy as np
from scipy.sparse import csc_array

from ..context import current_context, fits, in_background
from ..matrix import Solve, UncheckedSolve, Vector
from ..pattern import Pattern
from ..symbolic import Size
from . import RSLAB_LDL_COST, RSLAB_LU_COST, Operand, installed
from .multifrontal import Multifrontal
from .superlu import SuperLU

# A smaller pivot is raised to this, after rslab's own equilibration, and refinement takes that out again.
_MIN_PIVOT = 1e-15
# Below this much work under minimum degree, trying nested dissection costs more than it saves.
_MIN_DISSECTION_FLOPS = 1e9


class Rslab:
    library = "rslab"

    def __init__(self) -> None:
        self._plans: dict[bool, Plan] = {}

    def cost(self, operand: Operand) -> float:
        if current_context().factorizer == "fast":
            return 0.0
        analysis = operand.analysis
        if analysis.is_small:
            return math.inf
        size, n = analysis.tree.size, analysis.pattern.n
        model = RSLAB_LDL_COST if operand.is_symmetric else RSLAB_LU_COST
        rivals = min(SuperLU.static_cost(analysis), Multifrontal().cost(operand))
        # Its own analysis is worth making if it wins in our ordering, or may find a much better one.
        if size.flops <= _MIN_DISSECTION_FLOPS and model.of(size, n) >= rivals:
            return math.inf
        return model.of(self._plan(operand).size, n) if installed("rslab") else math.inf

    def factor(self, operand: Operand) -> Solve | None:
        return self._plan(operand).factor(operand.values)

    def _plan(self, operand: Operand) -> Plan:
        analysis, symmetric = operand.analysis, operand.is_symmetric
        if symmetric not in self._plans:
            search = analysis.tree.size.flops > _MIN_DISSECTION_FLOPS
            self._plans[symmetric] = Plan(analysis.pattern, search, symmetric)
        return self._plans[symmetric]


def _threads() -> int:
    limit = os.environ.get("RAYON_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    if limit.isdigit() and int(limit):
        return int(limit)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
        settings = {"ordering": ordering, "threads": _threads(), "preconditioner": _MIN_PIVOT, "nemin": 8}
        settings |= {"race_nd_min_n": 0, "race_nd_min_work": 0}
        settings |= {"path": "ldlt"} if symmetric else {"path": "lu", "matching": False}
        self._symbolic = in_background(lambda: rslab.analyze(numbered, **settings), "ordering")
        self._bytes = float(self._symbolic.memory_plan()["peak_bytes"])
        pivots, sizes = np.array(self._symbolic.front_dims, dtype=float).T
        flops = float(2 / 3 * (sizes**3 - (sizes - pivots) ** 3).sum())
        self.size = Size(int(self._symbolic.factor_nnz) * (2 if symmetric else 1), flops)

    def factor(self, values: Vector) -> UncheckedSolve | None:
        if not fits(self._bytes):
            return None
        data, interrupt = values.take(self._entries), installed("rslab").Interrupt()
        try:
            factors = in_background(
                lambda: self._symbolic.factor(data, interrupt=interrupt), "factoring", interrupt.cancel
            )
        except (RuntimeError, ValueError, MemoryError):
            return None
        solve: UncheckedSolve = factors.solve
        return solve
