"""Write a model as a text or binary .nl file."""

from __future__ import annotations

import contextlib
import os
import struct
from collections.abc import Iterator, Sequence

import numpy as np

from .._arrays import Array, run_starts, where
from .._contents import REAL_SUFFIX, Contents, Terms, suffix_entries
from .._evaluate.operators import FIXED_BASE, FIXED_EXPONENT
from .._model import Model
from .._tape import (
    ADD,
    CONSTANT,
    DEFINED,
    IMPORTED_NAMES,
    LISTS,
    OBJECTIVE,
    PIECEWISE,
    POWER,
    SQUARE,
    STRING,
    SUM,
    VARIABLE,
    Tape,
)
from .files import PathLike, sibling, write_files
from .segments import AT_LEAST, AT_MOST, EQUAL, FREE, PAIRED, RANGE

# The ASL wants three or more operands for a sum, forall or exists; two take the binary operator.
_BINARY_FORMS = {SUM: ADD, 70: 21, 71: 20}


def write(model: Model, path: PathLike, binary: bool = False) -> None:
    """Write a .nl file, and .row and .col files if the model has names.

    No file is changed unless all can be written. Name files of an earlier model at the same path
    are removed, since they would be taken for this one's.

    Parameters
    ----------
    model : Model
        From `read`, `parse` or `build`.
    path : str or path-like
        The .nl file to write.
    binary : bool
        Whether to use the binary form (little-endian), which is quicker to read.

    Raises
    ------
    OSError
        If a file cannot be written.
    """
    name_lists = {sibling(path, ".row"): model._labels, sibling(path, ".col"): model.variable_names}
    files = {
        name: ["".join(f"{line}\n" for line in lines).encode()] for name, lines in name_lists.items() if lines
    }
    longest = [max((len(name.encode()) for name in names or ()), default=0) for names in name_lists.values()]
    pieces = _file(model._contents, _Binary() if binary else _Text(), longest)
    write_files({**files, os.fspath(path): pieces})
    for name in name_lists.keys() - files.keys():
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name)


class _Text:
    """Encodes records; `fields` has an i for each integer and a d for each real number."""

    letter, arithmetic = "g", 0

    def record(self, letter: bytes, fields: str, *numbers: float) -> bytes:
        return letter + " ".join(map(repr, numbers)).encode() + b"\n"

    def bound(self, kind: int, fields: str, *numbers: float) -> bytes:
        return self.record(b"", fields, kind, *numbers)

    def counted(self, op: int, count: int) -> bytes:
        return b"o%d\n%d\n" % (op, count)

    def string(self, text: bytes) -> bytes:
        return b"h%d:%s\n" % (len(text), text)

    def suffix(self, kind: int, count: int, name: bytes) -> bytes:
        return b"S%d %d %s\n" % (kind, count, name)

    def function(self, index: int, name: bytes) -> bytes:
        return b"F%d 0 1 %s\n" % (index, name)

    def table(self, fields: str, *columns: Array) -> list[bytes]:
        form = b" ".join([b"%r"] * len(fields)) + b"\n"
        return [form % row for row in zip(*(column.tolist() for column in columns), strict=True)]


class _Binary(_Text):
    letter, arithmetic = "b", 1

    def record(self, letter: bytes, fields: str, *numbers: float) -> bytes:
        return letter + struct.pack("<" + fields, *numbers)

    def bound(self, kind: int, fields: str, *numbers: float) -> bytes:
        return self.record(b"%d" % kind, fields, *numbers)

    def counted(self, op: int, count: int) -> bytes:
        return self.record(b"o", "ii", op, count)

    def string(self, text: bytes) -> bytes:
        return self.record(b"h", "i", len(text)) + text

    def suffix(self, kind: int, count: int, name: bytes) -> bytes:
        return self.record(b"S", "iii", kind, count, len(name)) + name

    def function(self, index: int, name: bytes) -> bytes:
        return self.record(b"F", "iiii", index, 0, 1, len(name)) + name

    def table(self, fields: str, *columns: Array) -> list[bytes]:
        return list(map(struct.Struct("<" + fields).pack, *(column.tolist() for column in columns)))


def _file(contents: Contents, out: _Text, longest_names: Sequence[int]) -> Iterator[bytes]:
    n = contents.header.n_variables
    row_kinds = np.where(contents.partners >= 0, PAIRED, _bound_kinds(contents.row_lower, contents.row_upper))
    yield _header(contents, out, row_kinds, longest_names)
    for index, op in enumerate(_imported(contents.tape)):
        yield out.function(index, IMPORTED_NAMES[op][0].encode())
    for suffix in contents.suffixes:
        kind, name, indices, values = suffix_entries(suffix, contents.header)
        if indices.size:
            yield out.suffix(kind, len(indices), name.encode())
            yield from out.table("id" if kind & REAL_SUFFIX else "ii", indices, values)
    yield from _expressions(contents.tape, out, n)
    for letter, start in ((b"d", contents.duals), (b"x", contents.x0)):
        if start is not None and start.size:
            indices = where(start != 0) if start.any() else np.zeros(1, int)
            yield out.record(letter, "i", len(indices))
            yield from out.table("id", indices, start[indices])
    if row_kinds.size:
        yield out.record(b"r", "")
        is_paired = row_kinds == PAIRED
        firsts = np.where(is_paired, contents.partner_flags, contents.row_lower)
        yield from _bounds(
            out, row_kinds, firsts, np.where(is_paired, contents.partners + 1, contents.row_upper)
        )
    yield out.record(b"b", "")
    yield from _bounds(out, _bound_kinds(contents.lower, contents.upper), contents.lower, contents.upper)
    yield out.record(b"k", "i", n - 1)
    yield from out.table("i", np.bincount(contents.jacobian.columns, minlength=n).cumsum()[:-1])
    yield from _terms(out, b"J", contents.jacobian)
    yield from _terms(out, b"G", contents.gradients)


def _header(contents: Contents, out: _Text, row_kinds: Array, longest_names: Sequence[int]) -> bytes:
    header = contents.header
    counts = np.bincount(row_kinds, minlength=PAIRED + 1)
    nonlinear_pairs = np.count_nonzero(row_kinds[: header.n_nonlinear_rows] == PAIRED)
    paired = contents.partners[row_kinds == PAIRED]
    lower, upper = contents.lower[paired], contents.upper[paired]
    pairs = (
        counts[PAIRED] - nonlinear_pairs,
        nonlinear_pairs,
        np.count_nonzero(np.isfinite(lower) & np.isfinite(upper)),
        np.count_nonzero(np.isfinite(lower) & (lower != 0)),
    )
    lines = (
        (len(header.options), *header.options, *([] if header.vbtol is None else [header.vbtol])),
        (
            header.n_variables,
            header.n_rows,
            header.n_objectives,
            counts[RANGE],
            counts[EQUAL],
            header.n_logical,
        ),
        (header.n_nonlinear_rows, header.n_nonlinear_objectives, *pairs),
        header.network_rows,
        header.nonlinear_variables,
        # The last flag asks for a result code.
        (header.network_variables, len(_imported(contents.tape)), out.arithmetic, 1),
        header.discrete,
        (len(contents.jacobian.rows), len(contents.gradients.rows)),
        longest_names,
        header.defined,
    )
    return (out.letter + "\n ".join(" ".join(map(str, line)) for line in lines) + "\n").encode()


def _imported(tape: Tape) -> list[int]:
    """The opcodes that are written as imported functions, in the order of their F segments."""
    return [op for op in IMPORTED_NAMES if op in tape.ops]


def _expressions(tape: Tape, out: _Text, n: int) -> Iterator[bytes]:
    tokens = _tokens(tape, out)
    starts = tape.starts.tolist()
    heads = zip(tape.kinds.tolist(), tape.indices.tolist(), tape.tags.tolist(), strict=True)
    for k, (kind, index, tag) in enumerate(heads):
        fields = (n + index, 0, tag) if kind == DEFINED else (index, tag) if kind == OBJECTIVE else (index,)
        yield out.record(bytes([kind]), "i" * len(fields), *fields) + b"".join(
            tokens[starts[k] : starts[k + 1]]
        )


def _tokens(tape: Tape, out: _Text) -> list[bytes]:
    """Each token, encoded in a form that every version of the ASL reads."""
    tokens = np.empty(len(tape.ops), object)
    for op in where(np.bincount(tape.ops)).tolist():
        chosen = where(tape.ops == op)
        values = tape.values[chosen]
        if op == CONSTANT:
            encoded = [b"n" + number for number in out.table("d", values)]
        elif op == VARIABLE:
            encoded = [b"v" + number for number in out.table("i", values.astype(int))]
        elif op == STRING:
            encoded = [out.string(tape.strings[index]) for index in values.astype(int).tolist()]
        elif op in IMPORTED_NAMES:
            encoded = [out.record(b"f", "ii", _imported(tape).index(op), 1)]
        elif op in LISTS:
            encoded = [_list_head(out, op, count) for count in values.astype(int).tolist()]
        else:
            encoded = [out.record(b"o", "i", POWER if op in (FIXED_EXPONENT, SQUARE, FIXED_BASE) else op)]
        tokens[chosen] = np.array(encoded, object)
    result: list[bytes] = tokens.tolist()
    for last in _ends_of_squares(tape):
        result[last] += out.record(b"n", "d", 2.0)
    return result


def _list_head(out: _Text, op: int, count: int) -> bytes:
    if op not in _BINARY_FORMS or count > 2:
        return out.counted(op, count // 2 if op == PIECEWISE else count)
    head = out.record(b"o", "i", _BINARY_FORMS[op])
    return head if count == 2 else head + out.record(b"n", "d", float(op == 70))  # the neutral operand


def _ends_of_squares(tape: Tape) -> Iterator[int]:
    """The last token of each square, after which its exponent belongs."""
    if not (tape.ops == SQUARE).any():
        return
    waiting: list[int] = []
    heights = (tape.arities() - 1).cumsum().tolist()
    for token, (op, height) in enumerate(zip(tape.ops.tolist(), heights, strict=True)):
        while waiting and height < waiting[-1]:
            waiting.pop()
            yield token
        if op == SQUARE:
            waiting.append(height)


def _bound_kinds(lower: Array, upper: Array) -> Array:
    has_lower, has_upper = lower != -np.inf, upper != np.inf
    return np.select(
        [lower == upper, has_lower & has_upper, has_lower, has_upper], [EQUAL, RANGE, AT_LEAST, AT_MOST], FREE
    )


def _bounds(out: _Text, kinds: Array, firsts: Array, seconds: Array) -> Iterator[bytes]:
    for kind, first, second in zip(kinds.tolist(), firsts.tolist(), seconds.tolist(), strict=True):
        if kind == PAIRED:
            yield out.bound(kind, "ii", int(first), int(second))
        elif kind == RANGE:
            yield out.bound(kind, "dd", first, second)
        elif kind == FREE:
            yield out.bound(kind, "")
        else:
            yield out.bound(kind, "d", second if kind == AT_MOST else first)


def _terms(out: _Text, letter: bytes, terms: Terms) -> Iterator[bytes]:
    lines = out.table("id", terms.columns, terms.coefficients)
    starts = where(run_starts(terms.rows))
    cuts = [*starts.tolist(), len(lines)]
    for k, row in enumerate(terms.rows[starts].tolist()):
        yield out.record(letter, "ii", row, cuts[k + 1] - cuts[k]) + b"".join(lines[cuts[k] : cuts[k + 1]])
