"""What `find_solutions` returns, and its table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._linalg.matrix import Vector
from .._model.inputs import label
from .._reporting.frames import Table, Tabular
from .._reporting.names import aligned, counted, number, paragraph, printable

# Values that agree to this fraction of their size do not differ.
_EQUAL_RTOL = 1e-7
# A value below this fraction of its variable's unit is rounding.
_ZERO_FRACTION = 1e-12
_ISOLATED = {True: "yes", False: "no", None: "untested"}


class Solutions(list[OptimizeResult], Tabular):
    """The distinct solutions of a problem. It prints as a table of where they differ.

    Each item is a result as from `solve`, with the further field ``isolated``. That is False for a point that
    stands for a continuum, and None if the search was stopped before it could tell. ``to_frame()`` is a
    pandas DataFrame with a row for each variable and a column for each solution.

    Attributes
    ----------
    x : ndarray
        One row for each solution.
    complete : bool
        Whether it was proved that there is no other solution.
    message : str
        How many were found, and why the search ended.
    warnings : list of str
        Those of the solutions, each with its number.
    nfev : int
        Calls of F in the whole search.
    names : sequence of str or None
        The variables' names in the table.
    """

    def __init__(
        self,
        results: Iterable[OptimizeResult],
        units: Vector,
        *,
        complete: bool = False,
        message: str = "",
        warnings: Sequence[str] = (),
        nfev: int = 0,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(results)
        self._units, self.names = units, names
        self.complete, self.message, self.warnings, self.nfev = complete, message, list(warnings), nfev

    @classmethod
    def _like(cls, other: Solutions) -> Any:
        """The same solutions as an instance of a subclass."""
        copied = cls.__new__(cls)
        copied.extend(other)
        vars(copied).update(vars(other))
        return copied

    @property
    def x(self) -> Vector:
        return np.array([result.x for result in self], dtype=float).reshape(len(self), len(self._units))

    def to_text(self, max_rows: int | None = 20, max_solutions: int | None = 8) -> str:
        """The message, and a table of the variables that differ.

        Parameters
        ----------
        max_rows : int or None, optional
            Show only so many variables, those that differ most.
        max_solutions : int or None, optional
            Show only the first so many solutions.

        Returns
        -------
        str
        """
        lines = [paragraph(self.message)]
        if len(self) < 2:
            return lines[0]
        x, shown = self.x, self[:max_solutions]
        x[np.abs(x) < _ZERO_FRACTION * self._units] = 0.0
        spread = np.ptp(x, axis=0) / np.maximum(np.abs(x).max(axis=0), _ZERO_FRACTION * self._units)
        differing = np.flatnonzero(spread > min(_EQUAL_RTOL, 0.5 * spread.max()))
        listed = np.sort(differing[np.argsort(-spread[differing], kind="stable")[:max_rows]])
        rows = [["solution", *map(str, range(len(shown)))]]
        for j in listed:
            digits = max(6, 2 - int(np.log10(spread[j])))
            values = [number(value, digits) for value in x[: len(shown), j]]
            rows.append([printable(label(self.names, int(j))), *values])
        if not all(result.isolated for result in shown):
            rows.append(["isolated", *(_ISOLATED[result.isolated] for result in shown)])
        lines.append(aligned(rows, "<" + ">" * len(shown)))
        left_out = {
            "more solution": len(self) - len(shown),
            "less different variable": len(differing) - len(listed),
            "equal variable": x.shape[1] - len(differing),
        }
        if notes := [counted(count, noun) for noun, count in left_out.items() if count]:
            lines.append(f"Not shown: {', '.join(notes)}.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.to_text()

    def _table(self) -> Table:
        names = [label(self.names, j) for j in range(len(self._units))]
        return Table([("variable", names)], list(enumerate(self.x)))
