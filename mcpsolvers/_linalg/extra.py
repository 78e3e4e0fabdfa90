"""Which library of the extra `fast` makes the factors of a pattern, if one is forced or predicted to win."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from .analysis import SymbolicAnalysis, analysis_of
from .libraries import installed
from .matrix import Vector
from .pattern import Pattern
from .prices import DENSE, SIMPLICIAL, SUPERLU, SUPERNODAL, Size
from .simplicial import Simplicial
from .watch import current_context, fits

if TYPE_CHECKING:
    from .supernodal import Supernodal

# Below this much work under minimum degree, trying nested dissection costs more than it saves.
_WORTH_A_SEARCH = 1e9
# A call of QDLDL cannot be stopped, so it gets no more work than takes it about a second.
_SIMPLICIAL_FLOPS = 2e9
_SIMPLICIAL_BYTES = 24
_UNFORESEEN_FLOPS = 1e9


def may_use_qdldl() -> bool:
    return current_context().factorizer != "scipy" and installed("qdldl") is not None


class Extra:
    def __init__(self, analysis: SymbolicAnalysis) -> None:
        self._analysis, self._n = analysis, analysis.pattern.n
        self._simplicial: Simplicial | None = None
        self._supernodal: dict[bool, Supernodal] = {}
        self._shuns_supernodal = self.has_used_supernodal = False
        self.trials = 3
        """How often doubtful supernodal factors may still be compared with SciPy's."""

    def simplicial(self, values: Vector) -> Simplicial | None:
        """QDLDL's plan, if these values are symmetric and their factors light."""
        size = self._simplicial_size()
        if size is not None and not self._simplicial_wins(size):
            return None
        if not self._analysis.is_symmetric(values):
            return None
        self._simplicial = self._simplicial or Simplicial(self._analysis.pattern)
        return self._simplicial

    def _simplicial_size(self) -> Size | None:
        """None where the first factors may tell, since at worst they cost little more than a forecast."""
        analysis = self._analysis
        if self._simplicial is not None and self._simplicial.size is not None:
            return self._simplicial.size
        if analysis.is_small:
            return None
        if analysis.band is not None:
            return analysis.band.size
        # Minimum degree seldom fills more than the envelope, and as a rule far less.
        return None if analysis.envelope.flops <= _UNFORESEEN_FLOPS else analysis.tree.size

    def _simplicial_wins(self, size: Size) -> bool:
        n = self._n
        if size.flops > _SIMPLICIAL_FLOPS or not fits(_SIMPLICIAL_BYTES * size.entries):
            return False
        dense = DENSE.of(Size(n * n, 2 / 3 * n**3), n) if self._analysis.is_small else math.inf
        return SIMPLICIAL.of(size, n) < min(dense, SUPERLU.of(size, n), SUPERNODAL[True].of(size, n))

    def supernodal(self, values: Vector | None) -> Supernodal | None:
        """rslab's plan. `values` are given if they may be symmetric."""
        analysis, choice = self._analysis, current_context().factorizer
        if choice == "scipy" or self._shuns_supernodal:
            return None
        if (choice == "auto" and not self._may_win(values is not None)) or installed("rslab") is None:
            return None
        symmetric = values is not None and analysis.is_symmetric(values)
        if choice == "auto" and not self._may_win(symmetric):
            return None
        if symmetric not in self._supernodal:
            from .supernodal import Supernodal

            search = analysis.tree.size.flops > _WORTH_A_SEARCH
            self._supernodal[symmetric] = Supernodal(analysis.pattern, search, symmetric)
        plan = self._supernodal[symmetric]
        wins = choice == "fast" or SUPERNODAL[symmetric].of(plan.size, self._n) < min(analysis.prices)
        self.has_used_supernodal |= wins
        return plan if wins else None

    def drop_supernodal(self) -> None:
        self._shuns_supernodal, self.has_used_supernodal = True, False
        self._supernodal.clear()

    def _may_win(self, symmetric: bool) -> bool:
        """Whether rslab should beat SciPy in the same order, or may find a much better one."""
        if self._analysis.is_small:
            return False
        size = self._analysis.tree.size
        return size.flops > _WORTH_A_SEARCH or SUPERNODAL[symmetric].of(size, self._n) < min(
            self._analysis.prices
        )


def extra_of(pattern: Pattern) -> Extra:
    if "extra" not in pattern.analysis:
        pattern.analysis["extra"] = Extra(analysis_of(pattern))
    extra: Extra = pattern.analysis["extra"]
    return extra
