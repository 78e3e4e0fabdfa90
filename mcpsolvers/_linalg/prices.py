"""What each code takes for a factorization and a few solves, from which the quickest is chosen."""

from __future__ import annotations

from typing import NamedTuple

from .matrix import Vector


class Size(NamedTuple):
    """Of an LU factorization, also where symmetry halves the work."""

    entries: int
    flops: float

    @classmethod
    def of_columns(cls, counts: Vector) -> Size:
        """From the entries below the diagonal in each column of L."""
        lengths = counts.astype(float)
        return cls(2 * int(counts.sum()) + len(counts), 2 * float(lengths @ lengths))


class CostModel(NamedTuple):
    """Measured nanoseconds."""

    column: float
    entry: float
    flop: float
    call: float = 0.0

    def of(self, size: Size, columns: int) -> float:
        return self.column * columns + self.entry * size.entries + self.flop * size.flops + self.call


DENSE = CostModel(0, 4, 0.025)
SUPERLU = CostModel(300, 35, 0.14)
# For the columns that are left to fronts. Its plan costs about as much as one of SuperLU's factorizations.
FRONTAL = CostModel(2500, 22, 0.04, 1e6)
SIMPLICIAL = CostModel(60, 10, 0.25)
# By whether the matrix is symmetric. The price of a call repays loading the library and its own analysis.
SUPERNODAL = {True: CostModel(1500, 10, 0.022, 1e7), False: CostModel(2000, 22, 0.04, 1e7)}
