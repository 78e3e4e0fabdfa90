"""Vectorised building blocks for ragged arrays, forests and sparse sums."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]

# From here on SciPy's compiled product repays the time that importing it takes.
_SCIPY_TERMS = 30_000


def where(mask: Array) -> Array:
    """The indices at which a one-dimensional mask is true."""
    return mask.nonzero()[0]


def offsets(counts: Array) -> Array:
    """Where each of consecutive runs of the given lengths starts, and where the last one ends."""
    result = np.zeros(len(counts) + 1, np.intp)
    counts.cumsum(out=result[1:])
    return result


def ranges(starts: Array, counts: Array, step: int = 1) -> Array:
    """Concatenate the progressions ``start, start + step, ...`` of `counts` terms each."""
    before = offsets(counts)
    result: Array = (starts - step * before[:-1]).repeat(counts)
    result += np.arange(0, step * before[-1], step, dtype=np.intp)
    return result


def run_starts(keys: Array) -> Array:
    """Mark each element that differs from the one before it."""
    mask = np.ones(len(keys), bool)
    mask[1:] = keys[1:] != keys[:-1]
    return mask


def stable_order(keys: Array) -> Array:
    """A stable argsort of nonnegative integers in linear time: NumPy radix-sorts 16 bits at once."""
    largest = int(keys.max(initial=0))
    order = keys.astype(np.uint8 if largest < 256 else np.uint16).argsort(kind="stable")
    for shift in range(16, largest.bit_length(), 16):
        order = order[(keys >> shift).astype(np.uint16)[order].argsort(kind="stable")]
    return order


def distinct(keys: Array) -> tuple[Array, Array]:
    """The sorted distinct keys and each key's place among them; quick on nearly sorted input."""
    order = keys.argsort(kind="stable")
    keys = keys[order]
    is_new = run_starts(keys)
    places = np.empty(len(keys), np.intp)
    places[order] = is_new.cumsum() - 1
    return keys[is_new], places


def follow(link: Array, label: Array, combine: Callable[[Array, Array], Array]) -> None:
    """Point every element of a forest at its root, combining the labels on the way, in place.

    A root links to itself and has the neutral label. Each round doubles the distance covered.
    """
    active = where(link[link] != link)
    while active.size:
        parent = link[active]
        label[active] = combine(label[active], label[parent])
        above = link[parent]
        link[active] = above
        active = active[link[above] != above]


class WeightedSums:
    """The map from v to the sums ``sum(weight * v[column])`` by row; `rows` is sorted.

    Terms are added in the order given, as the ASL adds them, so that cancellation rounds alike.
    """

    def __init__(self, rows: Array, columns: Array, weights: Array, shape: tuple[int, int]) -> None:
        self._size = shape[0]
        self._matrix = None
        if len(rows) >= _SCIPY_TERMS:
            from scipy.sparse import csr_array

            index = np.int32 if max(len(rows), *shape) < 2**31 else np.int64
            starts = offsets(np.bincount(rows, minlength=shape[0])).astype(index)
            self._matrix = csr_array((weights.copy(), columns.astype(index), starts), shape=shape)
        else:
            self._rows, self._columns = rows.astype(np.intp), columns.astype(np.intp)
            self._weights = weights.copy()

    def __call__(self, values: Array) -> Array:
        if self._matrix is not None:
            sums: Array = self._matrix @ values
            return sums
        terms = values[self._columns]
        if not terms.size:
            return np.zeros(self._size)
        terms *= self._weights
        return np.bincount(self._rows, terms, self._size)
