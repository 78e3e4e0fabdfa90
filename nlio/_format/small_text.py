"""Read a small text file line by line, since the array operations of the general reader would cost far more.

Only what AMPL, Pyomo and JuMP commonly write is read here. Anything else, and any damage, is left to the
general reader, which alone words the errors. What is accepted here, that reader reads to the same contents.
"""

from __future__ import annotations

import re
from math import inf
from operator import lt

import numpy as np

from .._arrays import Array
from .._contents import Contents, Terms
from .._header import Header
from .._tape import ARITY, CONSTANT, COUNTED, DEFINED, LAST_OPCODE, OBJECTIVE, PIECEWISE, ROW, VARIABLE, Tape
from .segments import AT_LEAST, AT_MOST, EQUAL, FREE, PAIRED, RANGE, add_linear_parts

# In bytes. Beyond this, the general reader's array operations are the quicker.
LARGEST_FILE = 12_000

# With no other characters, int() and float() accept no word that the general reader would refuse.
_CHARACTERS = b"0123456789.+-eE \nonvCVOJGxdkrb"
_COMMENT = re.compile(rb"[ \t]*#.*")
_SEGMENT_START = re.compile(rb"\n(?=[CVOJGxdk]\d|[rb]\n)")
_OPERATORS = {
    b"o%d" % op: (op, arity)
    for op, arity in enumerate(ARITY[: LAST_OPCODE + 1].tolist())
    if arity >= COUNTED and op != PIECEWISE
}
_NUMBER_LETTER, _VARIABLE_LETTER = b"nv"
_LARGEST_INTEGER = 2**31 - 1


def read_small_text(data: bytes, start: int, header: Header) -> Contents | None:
    """The contents of `data`, whose segments begin at `start`; None if it takes the general reader."""
    text = data[start - 1 :]
    if b"#" in text:
        text = _COMMENT.sub(b"", text)
    if text.translate(None, _CHARACTERS) or not text.endswith(b"\n") or header.n_logical:
        return None
    try:
        return _Reader(header).read(text[:-1])
    except (ValueError, LookupError, StopIteration):
        return None


def _require(holds: object) -> None:
    if not holds:
        raise ValueError


def _pairs(words: list[bytes], count: int, size: int) -> tuple[list[int], list[float]]:
    """A table of `count` indices below `size`, each with a number."""
    indices = list(map(int, words[::2]))
    _require(len(words) == 2 * count and (not indices or 0 <= min(indices) <= max(indices) < size))
    return indices, list(map(float, words[1::2]))


class _Reader:
    def __init__(self, header: Header) -> None:
        self.header, self.n, self.m = header, header.n_variables, header.n_rows
        self.ops: list[int] = []
        self.values: list[float] = []
        self.starts = [0]
        self.heads: list[tuple[int, int, int]] = []  # by expression: kind, index and tag
        self.defined: set[int] = set()
        self.linear_parts: list[tuple[list[int], list[float]]] = []  # by defined variable

    def read(self, text: bytes) -> Contents:
        header, n, m = self.header, self.n, self.m
        before, *segments = _SEGMENT_START.split(text)
        _require(not before)
        tables: dict[bytes, list[bytes]] = {b"J": [], b"G": []}
        single: dict[bytes, bytes] = {}
        for segment in segments:
            letter = segment[:1]
            if letter in b"CVO":
                self.expression_segment(segment)
            elif letter in tables:
                tables[letter].append(segment[1:])
            else:
                _require(letter not in single)
                single[letter] = segment[1:]
        jacobian = self.terms(tables[b"J"], m, header.n_jacobian)
        gradients = self.terms(tables[b"G"], header.n_objectives, header.n_gradient)
        column_ends = np.bincount(jacobian.columns, minlength=n).cumsum().tolist()
        _require(list(map(int, single[b"k"].split())) == [n - 1, *column_ends[:-1]])
        x0 = _start(single.get(b"x", b"0"), n)
        duals = _start(single[b"d"], m) if b"d" in single else None
        lower, upper, no_partners, _ = self.bounds(single[b"b"], n)
        _require(no_partners.max() < 0)
        by_row = self.bounds(single[b"r"], m)
        return Contents(header, self.tape(), jacobian, gradients, x0, lower, upper, *by_row, duals)

    def expression_segment(self, segment: bytes) -> None:
        head, *lines = segment.split(b"\n")
        kind, fields = head[0], head[1:].split()
        _require(len(fields) == (1 if kind == ROW else 2 if kind == OBJECTIVE else 3))
        index, tag = int(fields[0]), 0 if kind == ROW else int(fields[-1])
        _require(0 <= tag <= _LARGEST_INTEGER)
        if kind == DEFINED:
            count = int(fields[1])
            words = b" ".join(lines[:count]).split()
            columns, coefficients = _pairs(words, count, self.n + sum(self.header.defined))
            _require(all(j < self.n or j in self.defined for j in columns))
            self.linear_parts.append((columns, coefficients))
            self.expression(lines[count:])
            self.defined.add(index)
            index -= self.n
        else:
            self.expression(lines)
        self.heads.append((kind, index, tag))

    def expression(self, lines: list[bytes]) -> None:
        _require(b" " not in b"".join(lines))
        ops, values, n = self.ops, self.values, self.n
        remaining, owed = iter(lines), 1
        while owed:
            line = next(remaining)
            if line[0] == _NUMBER_LETTER:
                op, value, arity = CONSTANT, float(line[1:]), 0
            elif line[0] == _VARIABLE_LETTER:
                op, value, arity = VARIABLE, int(line[1:]), 0
                if not 0 <= value < n:
                    _require(value in self.defined)
            else:
                op, arity = _OPERATORS[line]
                value = op
                if arity == COUNTED:
                    value = arity = int(next(remaining))
                    _require(arity > 0)
            ops.append(op)
            values.append(value)
            owed += arity - 1
        _require(next(remaining, None) is None)
        self.starts.append(len(ops))

    def tape(self) -> Tape:
        counts = {ROW: self.m, OBJECTIVE: self.header.n_objectives, DEFINED: sum(self.header.defined)}
        promised = [(kind, index) for kind in sorted(counts) for index in range(counts[kind])]
        _require(sorted(head[:2] for head in self.heads) == promised)
        kinds, indices, tags = zip(*self.heads, strict=True)
        tape = Tape(
            np.array(self.ops, np.uint8),
            np.array(self.values, float),
            np.array(self.starts, np.intp),
            np.array(kinds, np.uint8),
            np.array(indices, np.intp),
            np.array(tags, np.intp),
        )
        lengths = [len(columns) for columns, _ in self.linear_parts]
        if not any(lengths):
            return tape
        columns, coefficients = map(np.concatenate, zip(*self.linear_parts, strict=True))
        return add_linear_parts(tape, np.array(lengths), columns, coefficients)

    def terms(self, segments: list[bytes], n_rows: int, promised: int) -> Terms:
        """The entries of all J or all G segments, which must be in order."""
        rows: list[int] = []
        words: list[bytes] = []
        previous = -1
        for segment in segments:
            owner, count, *table = segment.split()
            row, length = int(owner), int(count)
            _require(previous < row < n_rows and len(table) == 2 * length)
            rows += [row] * length
            words += table
            previous = row
        columns, coefficients = _pairs(words, promised, self.n)
        keys = list(zip(rows, columns, strict=True))
        _require(all(map(lt, keys, keys[1:])))
        return Terms(np.array(rows, np.int32), np.array(columns, np.int32), np.array(coefficients, float))

    def bounds(self, segment: bytes, count: int) -> tuple[Array, Array, Array, Array]:
        """Lower bounds, upper bounds, partners and flags of an r or b segment."""
        lines = segment.split(b"\n")[1:]
        _require(len(lines) == count > 0)
        meanings = {line: self.bound(line) for line in set(lines)}
        lower, upper, partners, flags = zip(*[meanings[line] for line in lines], strict=True)
        return np.array(lower), np.array(upper), np.array(partners, np.intp), np.array(flags, np.intp)

    def bound(self, line: bytes) -> tuple[float, float, int, int]:
        word, *fields = line.split(b" ")
        kind = int(word)
        if kind == PAIRED:
            flag, partner = map(int, fields)
            _require(0 <= flag <= 3 and 1 <= partner <= self.n)
            return -inf if flag & 2 else 0.0, inf if flag & 1 else 0.0, partner - 1, flag
        numbers = list(map(float, fields))
        forms = {RANGE: numbers, AT_MOST: [-inf, *numbers], AT_LEAST: [*numbers, inf], EQUAL: 2 * numbers}
        lower, upper = [-inf, inf, *numbers] if kind == FREE else forms[kind]
        return lower, upper, -1, 0


def _start(segment: bytes, size: int) -> Array:
    """The starting point or the starting duals."""
    count, *words = segment.split()
    indices, numbers = _pairs(words, int(count), size)
    values = np.zeros(size)
    values[indices] = numbers
    return values
