"""The sparsity of a Jacobian, as found from F itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from .groups import ColumnColouring


class Sparsity(NamedTuple):
    """It never changes, so that solves can share it."""

    groups: ColumnColouring | None
    """None if the Jacobian is dense."""
    repairs: int = 0
    """How often entries that were hidden had to be added."""
    leaks: bool = False
    """Whether rounding spreads beyond the pattern, as through an FFT."""

    def description(self) -> str:
        groups = self.groups
        if groups is None:
            return "The Jacobian was found to be dense; jac would spare its differences."
        facts = [f"{groups.array.nnz} entries", f"differenced in {len(groups.members)} groups of columns"]
        if len(groups.dense_rows):
            facts.append(f"dense rows: {len(groups.dense_rows)}")
        if self.repairs:
            facts.append(f"repairs of the pattern: {self.repairs}")
        return f"The Jacobian was found to be sparse: {', '.join(facts)}."


@dataclass
class SparsityNote:
    """Where a search leaves its finding, and where a later one looks first."""

    found: Sparsity | None = None
