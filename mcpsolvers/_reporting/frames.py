"""Results as labelled tables: pandas DataFrames, and CSV files that need no pandas."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .names import component as without_indices

# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_SHOWN_COMPONENTS = 20

Column = tuple[Any, Any]
"""A heading, and a list or array with an entry for each row."""


class Table(NamedTuple):
    labels: list[Column]
    """The levels of the index."""
    columns: list[Column]


class Component(NamedTuple):
    """The entries of a result that differ only in their indices, such as the members of a Pyomo Var."""

    sets: list[str]
    """A heading for each place of an index. A scalar has none."""
    indices: list[tuple[Any, ...]]
    positions: list[int]
    """Of the members among all entries of the result."""

    @classmethod
    def of(cls, sets: Sequence[str], members: Sequence[tuple[tuple[Any, ...], int]]) -> Component:
        """From pairs of index and position. Short indices are padded, and equal headings numbered."""
        width = max(len(index) for index, _ in members)
        sets = [*sets, *["index"] * width][:width]
        headings = [f"{name}_{count}" if sets.count(name) > 1 else name for name, count in numbered(sets)]
        indices = [index + ("",) * (width - len(index)) for index, _ in members]
        return cls(headings, indices, [position for _, position in members])

    def labels(self) -> list[Column]:
        return list(zip(self.sets, map(list, zip(*self.indices, strict=True)), strict=True))


def numbered(names: Iterable[str]) -> list[tuple[str, int]]:
    """Each name with the count of its uses so far, which tells equal names apart."""
    seen: Counter[str] = Counter()
    keys = []
    for name in names:
        seen[name] += 1
        keys.append((name, seen[name]))
    return keys


def components_by_name(names: Iterable[str]) -> dict[str, Component]:
    """Read the indices off names such as ``flow[a,b]``. They stay text, but for whole numbers."""
    members = defaultdict(list)
    for position, name in enumerate(names):
        stem, bracket, rest = name.partition("[")
        if bracket and rest.endswith("]") and without_indices(name) == stem:
            parts = (part.strip().strip("'") for part in rest[:-1].split(","))
            members[stem].append((tuple(map(_whole_or_text, parts)), position))
        else:
            members[name].append(((), position))
    return {stem: Component.of((), found) for stem, found in members.items()}


def _whole_or_text(part: str) -> int | str:
    # A code such as "007" is no number.
    return int(part) if part.removeprefix("-").isdecimal() and str(int(part)) == part else part


class Tabular:
    """A result that has tables. A subclass defines `_table`, and `_components` if it knows index sets."""

    def _table(self) -> Table:
        """All entries, with their names as the index."""
        raise NotImplementedError

    def _components(self) -> Mapping[str, Component]:
        return components_by_name(self._table().labels[0][1])

    def _parts(self, components: Iterable[Component]) -> list[Table]:
        whole = self._table()
        return [
            Table(part.labels() or _rows(whole.labels, part.positions), _rows(whole.columns, part.positions))
            for part in components
        ]

    def to_frame(self, component: Any = None) -> Any:
        """The result as a pandas DataFrame.

        Parameters
        ----------
        component : str or Pyomo component, optional
            Give the table of this component alone, with its indices as the index. Its name has no indices:
            ``"flow"`` for the variables ``flow[a,b]``, and ``"firm.output"`` for ``firm[1].output[t]``.

        Returns
        -------
        DataFrame
        """
        return _frame(self._chosen(component))

    def to_frames(self) -> dict[str, Any]:
        """A pandas DataFrame for each component, by its name."""
        components = self._components()
        return dict(zip(components, map(_frame, self._parts(components.values())), strict=True))

    def to_csv(self, path: str | os.PathLike[str], component: Any = None) -> None:
        """Write the table of `to_frame` to a CSV file. This needs no pandas.

        Text that a spreadsheet would run as a formula, such as a name that begins with ``=``, gets a leading
        apostrophe.

        Parameters
        ----------
        path : str or path-like
        component : str or Pyomo component, optional
            As for `to_frame`.
        """
        import csv
        import io

        table = self._chosen(component)
        columns = [[heading, *entries] for heading, entries in (*table.labels, *table.columns)]
        text = io.StringIO()
        # Quoted, text stays in one cell even where the spreadsheet splits at semicolons.
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows(map(as_cell, row) for row in zip(*columns, strict=True))
        data = text.getvalue().encode("utf-8", "backslashreplace")
        with open(path, "wb") as file:
            file.write(data)

    def _chosen(self, component: Any) -> Table:
        if component is None:
            return self._table()
        components, name = self._components(), str(getattr(component, "name", component))
        if name in components:
            return self._parts([components[name]])[0]
        if without_indices(name) in components:
            raise KeyError(f"{name} is only a part of {without_indices(name)!r}; ask for that, and use .loc")
        known = ", ".join(list(components)[:_SHOWN_COMPONENTS])
        more = ", ..." if len(components) > _SHOWN_COMPONENTS else ""
        raise KeyError(f"there is no table for {name}, only for {known}{more}")


def _rows(columns: list[Column], positions: list[int]) -> list[Column]:
    return [
        (heading, entries[positions] if isinstance(entries, np.ndarray) else [entries[k] for k in positions])
        for heading, entries in columns
    ]


def _frame(table: Table) -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("a DataFrame needs pandas: run `pip install pandas`, or use to_csv") from None
    names, levels = zip(*table.labels, strict=True)
    if len(levels) == 1:
        index = pd.Index(levels[0], name=names[0], tupleize_cols=False)
    else:
        # Levels in the order of their first use, so that `unstack` keeps the model's order.
        factors = [pd.factorize(pd.Index(level, tupleize_cols=False)) for level in levels]
        index = pd.MultiIndex([labels for _, labels in factors], [codes for codes, _ in factors], names=names)
    # By position, since two headings may be equal.
    frame = pd.DataFrame(dict(enumerate(entries for _, entries in table.columns)), index=index)
    frame.columns = [heading for heading, _ in table.columns]
    return frame


def as_cell(entry: Any) -> Any:
    """What to write to a CSV file so that a spreadsheet shows the entry, and does not run it."""
    if isinstance(entry, np.generic):
        entry = entry.item()
    if isinstance(entry, (int, float)):
        return "" if entry != entry else entry
    text = str(entry)
    return f"'{text}" if text.startswith(_FORMULA_STARTS) or text.lstrip().startswith("=") else text
