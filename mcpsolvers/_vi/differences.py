"""Differences of constraints, whose Jacobians are rectangular."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from .._core.differences import Differences, colour_columns
from .._core.system import System
from .._linalg.matrix import DENSE_LIMIT, Vector, finite

Function = Callable[[Vector], "Vector | None"]


class Grouping:
    """The columns of a sparsity pattern, in groups that share no row, each with its entries."""

    def __init__(self, pattern: Any) -> None:
        listed = coo_array(csr_array(pattern) != 0)
        # The colouring keeps one bit set for each row, and expects no more rows than columns.
        size = max(listed.shape)
        colours = colour_columns(csr_array((listed.data, (listed.col, listed.row)), shape=(size, size)))
        order = colours[listed.col].argsort(kind="stable")
        parts = np.split(order, np.bincount(colours[listed.col]).cumsum()[:-1])
        self.groups = [(np.unique(listed.col[part]), listed.row[part], listed.col[part]) for part in parts]


class ConstraintDifferences(Differences):
    """Every entry is differenced, those of dense rows too, since these Jacobians enter the verdict."""

    def __init__(self, fun: Function, scheme: str, box: System, grouping: Grouping | None) -> None:
        super().__init__(fun, scheme, box.lower, box.upper, None)
        self._box, self._grouping = box, grouping

    def __call__(self, x: Vector, f: Vector) -> Any:
        """An ndarray if small, else a CSR array without the zeros. None where the function is undefined."""
        # Without keep_feasible, x may have left the box.
        self._lower, self._upper = np.minimum(self._box.lower, x), np.maximum(self._box.upper, x)
        steps, entries = self._steps(x, self.relative_step), []
        divisors = np.where(steps == 0, np.inf, steps)
        groups = self._grouping.groups if self._grouping else [(j, None, j) for j in range(len(x))]
        for moved, known_rows, columns in groups:
            change = self._change(x, f, moved, steps[moved])
            if not finite(change):
                return None
            rows = change.nonzero()[0] if known_rows is None else known_rows
            entries.append((change[rows] / divisors[columns], rows, np.broadcast_to(columns, rows.shape)))
        data, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        if len(f) * len(x) > DENSE_LIMIT**2:
            return csr_array((data, (rows, columns)), shape=(len(f), len(x)))
        array = np.zeros((len(f), len(x)))
        array[rows, columns] = data
        return array
