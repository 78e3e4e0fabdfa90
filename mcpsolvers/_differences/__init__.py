"""Jacobians from values of F alone, all taken inside the bounds."""

from __future__ import annotations

from typing import Any

from .._linalg.matrix import DENSE_LIMIT
from .colouring import ColumnColouring
from .detection import DetectingDifferences, Sparsity, SparsityNote
from .directional import Box, Function
from .quotients import Differences

__all__ = [
    "ColumnColouring",
    "DetectingDifferences",
    "Differences",
    "Sparsity",
    "SparsityNote",
    "differences_for",
    "is_searched",
]


def is_searched(n: int, pattern: Any) -> bool:
    """Whether differences find a pattern. With fewer variables, that would cost about what it saves."""
    return pattern is None and n > 2 * DENSE_LIMIT


def differences_for(
    fun: Function, scheme: str, box: Box, pattern: Any, note: SparsityNote | None, *, exact: bool
) -> Differences:
    """Differences on the given pattern, or if there is none and F is large, on one that they find."""
    if is_searched(len(box[0]), pattern):
        return DetectingDifferences(fun, scheme, box, note or SparsityNote(), exact=exact)
    return Differences(fun, scheme, *box, pattern)
