"""The modeller's names in messages, singly and grouped by component."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from .._core.doubt import label_of_row
from .._core.inputs import label
from .._core.problem import Problem
from .._linalg.matrix import Vector
from .text import printable

_SHOWN_COMPONENTS = 8
_SHOWN_MEMBERS = 3
# The names of a large model are made on demand, so a list reads only this many.
_NAMES_READ = 100_000


class Names:
    """What to call the variables and rows of a problem."""

    def __init__(self, problem: Problem) -> None:
        # Stored tables hold these two attributes.
        self._variables, self._rows = problem.names, problem.row_names

    def variable(self, index: int) -> str:
        return printable(label(self._variables, int(index)))

    def row(self, index: int) -> str:
        return printable(label_of_row(self._variables, self._rows, int(index)))

    def variables(self, which: Vector) -> str:
        return grouped(self.variable, which)

    def rows(self, which: Vector) -> str:
        return grouped(self.row, which)


def counted(count: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def grouped(name_of: Callable[[int], str], which: Sequence[int] | Vector) -> str:
    """Names by component: 'cap, flow[a], flow[b], flow[c] and 97 more of flow'."""
    groups: dict[str, list[str]] = {}
    for index in which[:_NAMES_READ]:
        name = name_of(int(index))
        groups.setdefault(component(name), []).append(name)
    parts, others = [], len(which)
    for stem, members in list(groups.items())[:_SHOWN_COMPONENTS]:
        hidden = len(members) - _SHOWN_MEMBERS
        others -= len(members)
        if hidden > 1:
            parts.append(f"{', '.join(members[:_SHOWN_MEMBERS])} and {hidden} more of {stem}")
        else:
            parts.append(", ".join(members))
    return ", ".join(parts) + (f", and {counted(others, 'other')}" if others else "")


def component(name: str) -> str:
    """A name without its indices: 'region.price' for 'region[1].price[oil]'."""
    kept, depth = [], 0
    for piece in name.split("["):
        *closed, rest = piece.split("]")
        depth -= len(closed)
        if depth <= 0:
            kept.append(rest)
        depth += 1
    return "".join(kept)
