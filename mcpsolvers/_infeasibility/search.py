"""Where to seek a certificate: in one or two rows, along a direction, near given rows, or everywhere."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from .._core.driver import Clock
from .._core.records import Certificate
from .._linalg.matrix import Vector
from .farkas import (
    Inequalities,
    impossible_row,
    is_nearly_certificate,
    minimax_weights,
    parallel_rows,
    polished,
    pruned,
)

# A linear program on so many rows takes about as long as it takes to set one up.
LOCAL_ROWS = 400
_LOCAL_ENTRIES = 20_000
_LOCAL_PIVOTS = 4 * LOCAL_ROWS
# Rows that share a variable with more others than this are no neighbours for that.
_MAX_SHARING_ROWS = 50
_NEIGHBOUR_ROUNDS = 6
# A conflict among more rows is reported as it is: reducing it would take longer than the solve.
_MAX_REDUCED_ROWS = 1500
# How often a search is repeated after its result has been refuted.
_MAX_REFUTATIONS = 3

Refutation = Callable[[Inequalities, Certificate], "Inequalities | None"]
"""Tests a certificate of inequalities that may be untrue. It returns those that remain, if it refutes any."""


class Search:
    """For one set of inequalities. Without a `refutation` they are exact, and a certificate is a proof."""

    def __init__(self, system: Inequalities, clock: Clock, refutation: Refutation | None = None) -> None:
        self.system, self._clock, self._refutation = system, clock, refutation
        self.is_consistent = False
        """The inequalities are known to have a solution, so nothing is left to find."""

    def in_short_conflicts(self) -> Certificate | None:
        """One row that the bounds do not allow, or two that are parallel."""
        return self._first(lambda: (find(self.system) for find in (impossible_row, parallel_rows)))

    def along(self, move: Vector) -> Certificate | None:
        """In a monotone problem, iterates diverge along the weights of a certificate.

        That holds in units in which the problem is monotone, so the rows are given those.
        """

        def candidates() -> Iterator[Vector | None]:
            part = pruned(self.system.on_rows(self.system.allowed(move) != 0))
            if _is_local(part):
                yield self._weights(part, _LOCAL_PIVOTS)
            elif is_nearly_certificate(part, y := part.allowed(move * self._row_units)):
                yield y

        return self._first(candidates)

    def near(self, suspects: Vector) -> Certificate | None:
        """Among the rows of a mask and their neighbours."""
        return self._first(lambda: iter([self._weights(self._neighbourhood(suspects), _LOCAL_PIVOTS)]))

    def everywhere(self, max_pivots: int) -> Certificate | None:
        def candidates() -> Iterator[Vector | None]:
            y = self._weights(pruned(self.system), max(max_pivots, _LOCAL_PIVOTS))
            self.is_consistent = y is not None and not y.any()
            yield y

        return self._first(candidates)

    def _first(self, candidates: Callable[[], Iterator[Vector | None]]) -> Certificate | None:
        for _ in range(0 if self.is_consistent else _MAX_REFUTATIONS):
            found = (self._certificate(y) for y in candidates() if y is not None and y.any())
            certificate = next(filter(None, found), None)
            if certificate is None or self._refutation is None:
                return certificate
            if (remaining := self._refutation(self.system, certificate)) is None:
                return certificate
            self.system = remaining
        return None

    def _certificate(self, y: Vector) -> Certificate | None:
        """From rough weights, reduced to an irreducible subsystem."""
        proved = self._refutation is None
        certificate = polished(self.system, y, proved)
        if certificate is None or not 2 < len(certificate.rows) <= _MAX_REDUCED_ROWS:
            return certificate
        support = np.isin(np.arange(len(y)), certificate.rows)
        fewer = self._weights(self.system.on_rows(support), 4 * _MAX_REDUCED_ROWS)
        return (None if fewer is None else polished(self.system, fewer, proved)) or certificate

    def _weights(self, part: Inequalities, max_pivots: int) -> Vector | None:
        if not part.excess(np.clip(0.0, part.lower, part.upper)).any():
            return np.zeros(len(part.lower))
        self._clock.check("seeking rows that conflict")
        return minimax_weights(part, max_pivots, self._clock.seconds_left())

    def _neighbourhood(self, suspects: Vector) -> Inequalities:
        system = self.system.on_rows(self.system.has_sides())
        (rows, columns, _), n = system.entries, len(suspects)
        is_private = (np.bincount(columns, minlength=n) <= _MAX_SHARING_ROWS)[columns]
        for _ in range(_NEIGHBOUR_ROUNDS):
            is_touched = np.bincount(columns, suspects[rows] & is_private, n) > 0
            wider = suspects | (np.bincount(rows, is_touched[columns], n) > 0)
            if np.count_nonzero(wider) > LOCAL_ROWS or np.count_nonzero(wider[rows]) > _LOCAL_ENTRIES:
                break
            suspects = wider
        return pruned(system.on_rows(suspects))

    @cached_property
    def _row_units(self) -> Vector:
        from .._presolve.symmetry import symmetry, transpose_pairs

        (rows, columns, values), n = self.system.entries, len(self.system.lower)
        diagonal = np.bincount(rows, values * (rows == columns), n)
        return symmetry(transpose_pairs(self.system.entries, n), diagonal).weights


def _is_local(part: Inequalities) -> bool:
    return int(np.count_nonzero(part.has_sides())) <= LOCAL_ROWS and len(part.entries.rows) <= _LOCAL_ENTRIES
