"""Plain text: aligned columns, wrapped paragraphs, and output that survives any name."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TextIO

WIDTH = 100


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
