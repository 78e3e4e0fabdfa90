"""The fixed pattern of a sparse matrix, which outlives its values and remembers its analysis."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .context import current_context
from .matrix import Vector


class Pattern:
    """A square CSR pattern with sorted indices and a full diagonal."""

    def __init__(self, indptr: Vector, indices: Vector) -> None:
        self.n = len(indptr) - 1
        self.indptr = indptr
        self.indices = indices
        self.analysis: dict[str, Any] = {}
        self.quasi_definite = False
        self.parent: tuple[Pattern, Vector] | None = None
        """The pattern and mask that this one was cut from."""

    def __getstate__(self) -> dict[str, Any]:
        """A copy is analysed anew, since compiled factorizers cannot be pickled."""
        return {**self.__dict__, "analysis": {}}

    def bare(self) -> Pattern:
        """The same entries, with no analysis and no parent."""
        twin = Pattern(self.indptr, self.indices)
        twin.rows, twin.diagonal = self.rows, self.diagonal
        return twin

    @cached_property
    def rows(self) -> Vector:
        """The row of each entry."""
        return entry_rows(self.indptr)

    @cached_property
    def diagonal(self) -> Vector:
        """The position of each diagonal entry."""
        return np.flatnonzero(self.rows == self.indices)

    def restricted(self, keep: Vector) -> tuple[Pattern, Vector]:
        """The principal pattern on a mask, and the positions of its entries in this one."""
        entries = (keep.take(self.rows) & keep.take(self.indices)).nonzero()[0]
        number = keep.cumsum(dtype=self.indices.dtype) - 1
        starts = np.append(self.indptr[:-1][keep], self.indptr[-1])
        indptr = entries.searchsorted(starts).astype(self.indptr.dtype)
        part = Pattern(indptr, number.take(self.indices.take(entries)))
        part.parent = self, keep.copy()
        return part, entries


def entry_rows(indptr: Vector) -> Vector:
    """The row of each entry of a CSR pattern."""
    return np.arange(len(indptr) - 1, dtype=indptr.dtype).repeat(indptr[1:] - indptr[:-1])


def inverse_permutation(order: Vector) -> Vector:
    """The place of each index in a permutation."""
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order), dtype=order.dtype)
    return inverse


def pattern_of(n: int, rows: Vector, columns: Vector) -> tuple[Pattern, Vector]:
    """The pattern that holds these entries, in any order and with repeats, and the position of each."""
    current_context().check_interrupt("sorting entries")
    keys = np.concatenate([rows.astype(np.int64) * n + columns, np.arange(n, dtype=np.int64) * (n + 1)])
    # A stable sort merges runs, so entries that come in order cost linear time.
    order = keys.argsort(kind="stable")
    keys = keys[order]
    first = np.ones(len(keys), dtype=bool)
    first[1:] = keys[1:] != keys[:-1]
    positions = np.empty(len(keys), dtype=np.intp)
    positions[order] = first.cumsum() - 1
    keys = keys[first]
    index_type = np.int32 if len(keys) < 2**31 else np.int64
    indptr = keys.searchsorted(np.arange(n + 1, dtype=np.int64) * n)
    return Pattern(indptr.astype(index_type), (keys % max(n, 1)).astype(index_type)), positions[: len(rows)]


class PermutedRows:
    """A pattern with its rows in another order. Zeros that only held the old diagonal's place are dropped."""

    def __init__(self, pattern: Pattern, values: Vector, rows: Vector) -> None:
        self.rows, self._dropped = rows, pattern.diagonal[values.take(pattern.diagonal) == 0]
        self._kept = np.delete(np.arange(len(values)), self._dropped)
        new_rows = inverse_permutation(rows).take(pattern.rows.take(self._kept))
        self.pattern, self._positions = pattern_of(pattern.n, new_rows, pattern.indices.take(self._kept))

    def values(self, values: Vector) -> Vector | None:
        """The values in the new pattern, if they fit it."""
        if values.take(self._dropped).any():
            return None
        moved = np.zeros(len(self.pattern.indices))
        moved[self._positions] = values.take(self._kept)
        return moved
