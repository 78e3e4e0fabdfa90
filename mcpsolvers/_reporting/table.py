"""The table of pairs: x, bounds, F and the case that applies. And two such tables compared."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.driver import ACCEPTABLE_TOLERANCE
from .._linalg.matrix import Vector
from .._model.evaluator import UserSystem
from .._model.inputs import as_vector, require_finite
from .._model.problem import Problem
from .failure import evaluate
from .frames import Column, Component, Table, Tabular, numbered
from .names import aligned, counted, number
from .pairs import CASES, Pairs

_HEADINGS = ("variable", "lower", "x", "upper", "row", "F", "residual", "case")
_SIDES = "<>>><>><"
_DEFAULT_ROWS = 60


def pair_table(problem: Problem, x: Any) -> PairTable:
    """Tabulate each variable with its bounds, its row of F, and the case that applies.

    Parameters
    ----------
    problem : Problem
        Its names label the variables and rows.
    x : array_like or result
        A point, or the result of a solve. F is evaluated there once.

    Returns
    -------
    PairTable
        It prints as text, and shows as HTML in a notebook. Of more than 60 pairs it shows the worst and the
        first. ``to_text(max_rows=None)`` gives them all, and ``to_dict()`` the columns. ``to_frame()`` gives
        a pandas DataFrame, and ``compare(before)`` the changes from another solution.

    Examples
    --------
    >>> from mcpsolvers import Problem
    >>> problem = Problem(lambda x: x - [3, 1], [0, 0], (0, 2), names=["coal", "gas"])
    >>> print(pair_table(problem, [2, 1]))
    variable  lower  x  upper  row       F  residual  case
    coal          0  2      2  F[coal]  -1         0  at upper, F <= 0
    gas           0  1      2  F[gas]    0         0  between, F = 0
    """
    user = system_of(problem)
    point = point_of(user, x)
    # A solve with a loose `tol` is not marked as violated.
    solved = is_result(x) and x.success
    tolerance = max(ACCEPTABLE_TOLERANCE, getattr(x, "residual", 0.0)) if solved else ACCEPTABLE_TOLERANCE
    return PairTable(Pairs(user, point, evaluate(user, point).f, tolerance))


def system_of(problem: Problem) -> UserSystem:
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a Problem, such as Problem(fun, x0, bounds), not {type(problem).__name__}")
    with np.errstate(all="ignore"):
        return UserSystem(problem)


def is_result(value: Any) -> bool:
    # A pandas Series has its labels as attributes.
    return hasattr(value, "x") and hasattr(value, "success") and not hasattr(value, "__array__")


def point_of(user: UserSystem, x: Any) -> Vector:
    user.problem._known_labels().add(x, "x")
    point = as_vector(x.x if is_result(x) else x, "x")
    if point.size != user.n:
        raise ValueError(f"x has {point.size} entries for {user.n} variables")
    require_finite(point, "x", user.problem.names)
    return point


class Levels(NamedTuple):
    """The columns of a solution's DataFrame. What is no variable has NaN but for its level."""

    lower: Vector
    level: Vector
    upper: Vector
    F: Vector

    def columns(self) -> list[Column]:
        return list(zip(self._fields, self, strict=True))


class PairTable(Tabular):
    """What `mcpsolvers.pair_table` returns. It prints as text, and shows as HTML in a notebook.

    As a DataFrame it has the columns ``lower``, ``level``, ``upper`` and ``F``.
    """

    def __init__(self, pairs: Pairs) -> None:
        self._pairs = pairs

    def __len__(self) -> int:
        return len(self._pairs.x)

    def __repr__(self) -> str:
        return self.to_text()

    def to_text(self, max_rows: int | None = _DEFAULT_ROWS) -> str:
        """The table as aligned text, with at most `max_rows` pairs, or all if that is None."""
        which, footer = self._selection(max_rows)
        return text_table(self._pairs, which) + (f"\n{footer}" if footer else "")

    def to_dict(self) -> dict[str, Any]:
        """All pairs by column, as `pandas.DataFrame` takes them.

        The keys are the headings. A case is "lower", "between", "upper", "fixed", "equation" or "outside".
        """
        pairs, everything = self._pairs, range(len(self))
        columns = (
            [pairs.names.variable(i) for i in everything],
            *(part.copy() for part in (pairs.lower, pairs.x, pairs.upper)),
            [pairs.names.row(i) for i in everything],
            *(part.copy() for part in (pairs.f, pairs.errors)),
            [CASES[case] for case in pairs.cases()],
        )
        return dict(zip(_HEADINGS, columns, strict=True))

    def compare(self, before: PairTable) -> Comparison:
        """The changes from an earlier solution to this one, as a counterfactual is reported.

        Parameters
        ----------
        before : PairTable
            Its entries are matched by name. One that is in only one of the two has NaN in the other.

        Returns
        -------
        Comparison
            It prints as text, and has ``to_frame``, ``to_frames`` and ``to_csv``. Its columns are
            ``before``, ``after``, ``change`` and ``percent``, which is 100 change / abs(before), and NaN for
            a change from zero.
        """
        if not isinstance(before, PairTable):
            raise TypeError(f"before must be a table from pair_table, not {type(before).__name__}")
        return Comparison(before, self)

    def _entries(self) -> tuple[list[str], Levels]:
        pairs = self._pairs
        names = [pairs.names.variable(i) for i in range(len(self))]
        return names, Levels(pairs.lower, pairs.x, pairs.upper, pairs.f)

    def _table(self) -> Table:
        names, levels = self._entries()
        return Table([("variable", names)], levels.columns())

    def _repr_html_(self) -> str:
        which, footer = self._selection(_DEFAULT_ROWS)
        return html_table(self._pairs, which) + (f"<p>{footer}</p>" if footer else "")

    def _selection(self, max_rows: int | None) -> tuple[Vector, str]:
        pairs, n = self._pairs, len(self)
        if max_rows is None or n <= max_rows:
            return np.arange(n), ""
        if max_rows < 0:
            raise ValueError(f"max_rows must be None or at least 0, not {max_rows}")
        worst = pairs.worst(max_rows)
        which = np.array(list(dict.fromkeys([*worst.tolist(), *range(max_rows)]))[:max_rows], dtype=int)
        counts = np.bincount(pairs.cases(), minlength=len(CASES))
        tally = ", ".join(f"{count} {case}" for count, case in zip(counts, CASES, strict=True) if count)
        shown = f"{max_rows} of {counted(n, 'pair')} shown{', the worst first' if len(worst) else ''}"
        return which, f"{shown}. In all: {tally}; {pairs.violated() or 'none'} violated."


class Comparison(Tabular):
    """What `PairTable.compare` returns."""

    def __init__(self, before: PairTable, after: PairTable) -> None:
        (old_names, old), (new_names, new) = before._entries(), after._entries()
        old_keys, new_keys = numbered(old_names), numbered(new_names)
        position = {key: k for k, key in enumerate(dict.fromkeys(new_keys + old_keys))}
        old_positions = [position[key] for key in old_keys]
        self._names = [name for name, _ in position]
        self._before, self._after = np.full((2, len(position)), np.nan)
        self._before[old_positions], self._after[: len(new_keys)] = old.level, new.level

        self._merged = dict(after._components())
        for name, (sets, indices, positions) in before._components().items():
            moved = zip(indices, (old_positions[k] for k in positions), strict=True)
            if gone := [(index, k) for index, k in moved if k >= len(new_keys)]:
                kept = self._merged.get(name, Component(sets, [], []))
                self._merged[name] = Component.of(
                    sets, [*zip(kept.indices, kept.positions, strict=True), *gone]
                )

    def __repr__(self) -> str:
        names, columns = self._names, self._table().columns
        rows = [
            (name, *(number(values[k]) for _, values in columns))
            for k, name in enumerate(names[:_DEFAULT_ROWS])
        ]
        text = aligned([("variable", *(heading for heading, _ in columns)), *rows], "<>>>>")
        return text + (f"\n{len(rows)} of {len(names)} shown." if len(rows) < len(names) else "")

    def _table(self) -> Table:
        with np.errstate(all="ignore"):
            change = self._after - self._before
            percent = 100 * change / np.abs(self._before)
        percent[self._before == 0] = np.nan
        percent[change == 0] = 0.0
        columns = {"before": self._before, "after": self._after, "change": change, "percent": percent}
        return Table([("variable", self._names)], list(columns.items()))

    def _components(self) -> Mapping[str, Component]:
        return self._merged


def _cells(pairs: Pairs, which: Vector) -> list[tuple[str, ...]]:
    return [
        (
            pairs.names.variable(i),
            *(number(part[i], 8) for part in (pairs.lower, pairs.x, pairs.upper)),
            pairs.names.row(i),
            number(pairs.f[i]),
            number(pairs.errors[i], 2),
            pairs.verdict(i, case),
        )
        for i, case in zip(which.tolist(), pairs.cases(which).tolist(), strict=True)
    ]


def text_table(pairs: Pairs, which: Vector, indent: str = "") -> str:
    return aligned([_HEADINGS, *_cells(pairs, which)], _SIDES, indent)


def html_table(pairs: Pairs, which: Vector) -> str:
    from html import escape

    def line(cells: tuple[str, ...], tag: str, style: str = "") -> str:
        sides = ("left" if side == "<" else "right" for side in _SIDES)
        inner = "".join(
            f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr{style}>{inner}</tr>"

    body = "\n".join(
        line(cells, "td", ' style="font-weight:bold"' if pairs.errors[i] > pairs.tolerance else "")
        for i, cells in zip(which, _cells(pairs, which), strict=True)
    )
    return f"<table {NO_MATH}><thead>{line(_HEADINGS, 'th')}</thead><tbody>\n{body}\n</tbody></table>"


# Notebooks would typeset whatever stands between two dollar signs in a name.
NO_MATH = 'class="tex2jax_ignore mathjax_ignore"'
