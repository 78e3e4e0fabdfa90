"""What a sweep returns, and its tables."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._linalg.matrix import Vector
from .._model.inputs import label
from .._reporting.frames import Column, Component, Table, Tabular, components_by_name
from .._reporting.table import Levels
from .order import fields
from .scenario import Record

# A p with more parts than this is data, and no label.
_MAX_INDEX_LEVELS = 8


class _Details(NamedTuple):
    """What is known of a scenario beside its fields, each of which would be a column of its DataFrame."""

    bounds: tuple[Vector, Vector]
    inserted: int
    outputs: Levels | None


def row_of(
    p: Any,
    record: Record,
    names: Sequence[str] | None,
    outputs: Levels | None = None,
    recorded: Iterable[tuple[str, float]] = (),
) -> OptimizeResult:
    """A scenario's result. `outputs` go into the tables after the variables; `recorded` become fields."""
    details = _Details(record.pop("bounds"), record.pop("inserted"), outputs)
    row = OptimizeResult(p=p)
    variables = () if names is None else zip(map(str, names), record["x"].tolist(), strict=True)
    for name, value in (*fields(p).items(), *variables, *recorded):
        while name in row or name in record:
            name += "_"
        row[name] = value
    row.update(record)
    # On the row, so that they follow it when the list is sorted or filtered.
    vars(row)["_details"] = details
    return row


def _details(row: OptimizeResult) -> _Details:
    if "_details" in vars(row):
        details: _Details = vars(row)["_details"]
        return details
    unknown = np.full(len(row["x"]), np.nan)  # in a pickle of an earlier release
    return _Details((unknown, unknown), 0, None)


def _stacked(field: str, dtype: type, wide: bool = False) -> Any:
    def stack(self: SweepResult) -> Vector:
        array: Vector = np.array([row[field] for row in self], dtype=dtype)
        return array.reshape(len(self), self._n) if wide else array

    return property(stack, doc=f"`{field}` of every scenario, as an array.")


class SweepResult(list[OptimizeResult], Tabular):
    """A list of the scenarios' results, in input order, ready for ``pandas.DataFrame``.

    Its tables are indexed by the parts of p. ``to_frame()`` has a column for each variable, and that of a
    component has a row for each scenario and member. Both have NaN for a scenario that was not solved, and
    the column ``success``.

    Attributes
    ----------
    x, fun, active_mask : ndarray, shape (scenarios, n)
        Those fields of all the results, with a row for each scenario.
    success, status, residual, nit : ndarray, shape (scenarios,)
        Likewise, with an entry for each scenario.
    """

    x = _stacked("x", float, wide=True)
    fun = _stacked("fun", float, wide=True)
    active_mask = _stacked("active_mask", int, wide=True)
    success = _stacked("success", bool)
    status = _stacked("status", int)
    residual = _stacked("residual", float)
    nit = _stacked("nit", int)

    # Pickles of earlier releases have neither.
    _output_names: Sequence[str] = ()
    _known_components: Mapping[str, Component] | None = None

    def __init__(
        self,
        rows: list[OptimizeResult],
        n: int,
        names: Sequence[str] | None,
        output_names: Sequence[str] = (),
        components: Mapping[str, Component] | None = None,
    ) -> None:
        super().__init__(rows)
        self._n, self._names = n, names
        self._output_names, self._known_components = output_names, components

    def __repr__(self) -> str:
        return f"<sweep of {len(self)} scenarios, {np.count_nonzero(self.success)} solved>"

    @property
    def inserted(self) -> Vector:
        """For each scenario, how many values of p the sweep put in and solved to reach its solution."""
        return np.array([_details(row).inserted for row in self], dtype=int)

    def _table(self) -> Table:
        names = self._entry_names()
        taken = {"success", *names}
        renamed = "success"
        while renamed in taken:
            renamed += "_"
        headings = [renamed if name == "success" else name for name in names]
        columns = zip(headings, self._levels().level.T, strict=True)
        return Table(self._scenarios(), [*columns, ("success", self.success)])

    def _components(self) -> Mapping[str, Component]:
        return self._known_components or components_by_name(self._entry_names())

    def _parts(self, components: Iterable[Component]) -> list[Table]:
        scenarios, levels, success = self._scenarios(), self._levels(), self.success
        tables = []
        for part in components:
            count = len(part.positions)
            index = [(name, [entry for entry in column for _ in range(count)]) for name, column in scenarios]
            index += [(name, list(column) * len(self)) for name, column in part.labels()]
            members = Levels(*(values[:, part.positions].ravel() for values in levels))
            tables.append(Table(index, [*members.columns(), ("success", success.repeat(count))]))
        return tables

    def _entry_names(self) -> list[str]:
        return [*(label(self._names, j) for j in range(self._n)), *self._output_names]

    def _levels(self) -> Levels:
        """With a row for each scenario."""
        n = self._n
        values = np.full((len(Levels._fields), len(self), n + len(self._output_names)), np.nan)
        for k, row in enumerate(self):
            (lower, upper), _, outputs = _details(row)
            if row["success"]:
                values[:, k, :n] = Levels(lower, row["x"], upper, row["fun"])
                if outputs is not None:
                    values[:, k, n:] = outputs
        return Levels(*values)

    def _scenarios(self) -> list[Column]:
        """The parts of p, or if they cannot serve as labels the scenarios' numbers."""
        rows = [fields(row["p"]) or {"p": row["p"]} for row in self]
        names = list(dict.fromkeys(name for row in rows for name in row))
        are_labels = all(
            len(row) == len(names)
            and all(isinstance(part, (numbers.Real, str, np.bool_)) for part in row.values())
            for row in rows
        )
        if are_labels and 0 < len(names) <= _MAX_INDEX_LEVELS:
            return [(name, [row[name] for row in rows]) for name in names]
        return [("scenario", range(len(self)))]
