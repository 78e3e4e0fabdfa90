"""The modeller's names in messages, and plain text that survives any name: columns and paragraphs."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import TextIO

from .._linalg.matrix import Vector
from .._model.inputs import label
from .._model.problem import Problem, label_of_row

_SHOWN_COMPONENTS = 8
_SHOWN_MEMBERS = 3
# The names of a large model are made on demand, so a list reads only this many.
_NAMES_READ = 100_000
WIDTH = 100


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


def emit(text: str, stream: TextIO | None = None) -> None:
    """Write a line and flush it. What the stream cannot encode is written as backslash escapes."""
    stream = sys.stdout if stream is None else stream
    try:
        print(text, file=stream, flush=True)
    except UnicodeEncodeError:
        encoding = getattr(stream, "encoding", None) or "ascii"
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def printable(name: str) -> str:
    """A name with its line breaks and other control characters escaped."""
    if name.isprintable():
        return name
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)


def number(value: float, digits: int = 6) -> str:
    """A value to so many digits, without the sign of a negative zero."""
    return f"{value + 0.0:.{digits}g}"


def paragraph(text: str, lead: str = "") -> str:
    """Wrapped text that hangs after `lead`. Names are never split."""
    from textwrap import fill

    indents = {"initial_indent": lead, "subsequent_indent": " " * len(lead)}
    return fill(text, WIDTH, break_long_words=False, break_on_hyphens=False, **indents)  # type: ignore[arg-type]


def aligned(rows: Sequence[Sequence[str]], sides: str, indent: str = "") -> str:
    """Rows of cells as columns. `sides` has "<" or ">" for each column."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = (
            format(cell, f"{side}{width + len(cell) - _width(cell)}")
            for cell, side, width in zip(row, sides, widths, strict=True)
        )
        lines.append((indent + "  ".join(cells)).rstrip())
    return "\n".join(lines)


def _width(cell: str) -> int:
    """Terminal columns: two for a wide character, none for a combining accent."""
    if cell.isascii():
        return len(cell)
    from unicodedata import combining, east_asian_width

    return sum(0 if combining(c) else 2 if east_asian_width(c) in "WF" else 1 for c in cell)
