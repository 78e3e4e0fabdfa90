"""The .sol file in which a solver answers. It is read as text or binary, and always written as text."""

from __future__ import annotations

import operator
import os
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._contents import REAL_SUFFIX, SUFFIX_TARGETS, Suffix, suffix_entries
from .._errors import NLError, quoted
from .files import PathLike, decode_text, write_files

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from .._model import Model


# The ASL reads a message through a buffer of 512 bytes, and takes a lone line feed for its end.
_LONGEST_LINE = 500
# Suffixes are stored sparsely, so the size of the file does not bound the arrays that they fill.
_MOST_SUFFIX_VALUES = 100_000_000


def write_sol(
    path: PathLike,
    model: Model,
    x: ArrayLike | None,
    *,
    message: str,
    code: int,
    duals: ArrayLike | None = None,
    suffixes: Iterable[Suffix] | None = None,
    tables: Mapping[str, str] | None = None,
) -> None:
    """Write a solver's answer. The file appears whole or not at all.

    Parameters
    ----------
    path : str or path-like
        The .sol file to write.
    model : Model
        The model that was solved.
    x : array_like or None
        The variables in the order of the model, or None if there is no point to report.
    message : str
        What the modelling system shows to its user; it may have several lines.
    code : int
        AMPL's ``solve_result_num``: below 100 solved, from 200 infeasible, 400 a limit, 500 a failure.
        As in the ASL, it and the suffixes are left out unless the model's header asks for them.
    duals : array_like, optional
        One for each row.
    suffixes : iterable of Suffix, optional
        Suffixes to return to the caller.
    tables : dict, optional
        By the name of a suffix, the lines "value name description" from which AMPL shows its values as words.

    Raises
    ------
    OSError
        If the file cannot be written; one that was there before is then unchanged.
    """
    header = model._contents.header
    primal_values = _vector("x", x, header.n_variables)
    dual_values = _vector("duals", duals, header.n_rows)
    lines: list[object] = [*_message_lines(message), ""]
    # Without options the ASL omits the counts too, which no reader can follow unless all values are there.
    options = header.options if len(header.options) >= 3 else (1, 1, 0)
    vbtol = [header.vbtol] if options[1] == 3 else []
    lines += ["Options", len(options) + 2 * len(vbtol), *options]
    lines += [header.n_rows, len(dual_values), header.n_variables, len(primal_values), *vbtol]
    lines += [*dual_values, *primal_values]
    ending: list[object] = [f"objno 0 {operator.index(code)}"]
    for suffix in suffixes or ():
        kind, name, indices, values = suffix_entries(Suffix(*suffix), header)
        table = (tables or {}).get(name, "").splitlines()
        table_size = sum(len(line.encode()) + 1 for line in table)
        ending += [
            f"suffix {kind} {len(indices)} {len(name.encode()) + 1} {table_size} {len(table)}",
            name,
            *table,
        ]
        ending += [f"{index} {value}" for index, value in zip(indices.tolist(), values.tolist(), strict=True)]
    if header.wants_code:  # a caller that does not, such as CasADi, takes the last lines for x
        lines += ending
    text = "\n".join(map(str, lines)) + "\n"
    write_files({os.fspath(path): [text.encode(errors="replace")]})


def _vector(name: str, values: ArrayLike | None, size: int) -> list[float]:
    if values is None:
        return []
    vector = np.asarray(values, dtype=float)
    if vector.shape != (size,):
        raise ValueError(f"{name} has shape {vector.shape}; the model needs ({size},)")
    result: list[float] = vector.tolist()
    return result


def _message_lines(message: str) -> list[str]:
    """No line may be empty or read "Options": to the ASL or to Pyomo, either ends the message."""
    lines = []
    for line in message.replace("\0", "").strip("\r\n").splitlines() or [""]:
        width = _LONGEST_LINE if line.isascii() else _LONGEST_LINE // 4
        for start in range(0, len(line) or 1, width):
            part = line[start : start + width]
            lines.append(part + ":" if part.strip() == "Options" else part or " ")
    return lines


_BINARY_MARK = struct.pack("=i6si", 6, b"binary", 6)


class Solution(NamedTuple):
    """What a .sol file says; a part that it leaves out is None.

    Attributes
    ----------
    message : str
        The solver's message.
    code : int or None
        AMPL's ``solve_result_num``.
    x, duals : ndarray or None
        The values of the variables and of the duals, if the file has them.
    suffixes : tuple of Suffix
        The suffixes that the solver returned.
    """

    message: str
    code: int | None
    x: Array | None
    duals: Array | None
    suffixes: tuple[Suffix, ...]


def read_sol(path: PathLike) -> Solution:
    """Read a solver's answer.

    Parameters
    ----------
    path : str or path-like
        The .sol file.

    Returns
    -------
    Solution

    Raises
    ------
    NLError
        If the file is malformed, or lacks the ``Options`` section that tells duals from variables.
    """
    with open(path, "rb") as stream:
        data = stream.read()
    try:
        return parse_sol(data)
    except NLError as error:
        raise NLError(f"{os.fspath(path)}: {error}") from None


def parse_sol(data: bytes) -> Solution:
    """Read the bytes of a .sol file."""
    source = _BinarySol(data) if data.startswith(_BINARY_MARK) else _TextSol(decode_text(data))
    try:
        return source.read()
    except (ValueError, OverflowError, struct.error) as error:
        raise NLError(f"{source.place()}: {error}") from None


class _Sol:
    """What the two forms have in common."""

    def __init__(self) -> None:
        self.sizes = (0, 0)
        self.suffixes: list[Suffix] = []

    def counts(self, integers: Callable[[int], Sequence[int]]) -> tuple[int, int, bool]:
        """Read the options; return the numbers of duals and primals, and whether a tolerance follows."""
        (count,) = integers(1)
        if not 0 <= count <= 11:
            raise ValueError(f"{count} options are too many or too few")
        options = integers(min(count, 2))
        has_tolerance = count >= 4 and options[1] == 3
        integers(count - len(options) - 2 * has_tolerance)
        m, n_duals, n, n_primals = integers(4)
        if min(m, n) < 0 or n_duals not in (0, m) or n_primals not in (0, n):
            raise ValueError(f"{n_duals} duals for {m} rows, and {n_primals} values for {n} variables")
        self.sizes = (n, m)
        return n_duals, n_primals, has_tolerance

    def add_suffix(self, kind: int, name: str, indices: Sequence[int], numbers: Sequence[float]) -> None:
        # A row suffix may reach on into the logical constraints, and objectives are not counted anywhere.
        size = max((*self.sizes, 1, 1)[kind & 3], max(indices, default=0) + 1)
        if min(indices, default=0) < 0 or (kind & 3 == 0 and size > self.sizes[0]):
            raise ValueError(f"suffix {quoted(name)} has an index out of range")
        if size + sum(len(suffix.values) for suffix in self.suffixes) > _MOST_SUFFIX_VALUES:
            raise ValueError(f"the suffixes have more than {_MOST_SUFFIX_VALUES} values")
        values = np.zeros(size, float if kind & REAL_SUFFIX else int)
        values[list(indices)] = numbers
        self.suffixes.append(Suffix(name, SUFFIX_TARGETS[kind & 3], values))

    def solution(
        self, message: list[str], code: int | None, x: Sequence[float], duals: Sequence[float]
    ) -> Solution:
        text = "\n".join(line.rstrip() for line in message).lstrip("\b").strip("\n")
        x_array, dual_array = (np.array(values, float) if values else None for values in (x, duals))
        return Solution(text, code, x_array, dual_array, tuple(self.suffixes))


class _TextSol(_Sol):
    def __init__(self, text: str) -> None:
        super().__init__()
        self.lines, self.done = text.rstrip().split("\n"), 0
        self.is_closed = "\n" in text[len(text.rstrip()) :]

    def place(self) -> str:
        return f"line {self.done}"

    def line(self) -> str:
        if self.done == len(self.lines):
            raise ValueError("the file ends too early")
        self.done += 1
        return self.lines[self.done - 1]

    def fields(self, *types: Callable[[str], Any]) -> list[Any]:
        line = self.line()
        try:
            return [convert(word) for convert, word in zip(types, line.split(), strict=True)]
        except ValueError:
            raise ValueError(f"expected {len(types)} field(s), found {quoted(line)}") from None

    def column(self, count: int, convert: Callable[[str], Any] = int) -> list[Any]:
        return [self.fields(convert)[0] for _ in range(count)]

    def read(self) -> Solution:
        start = next((k for k, line in enumerate(self.lines) if line.strip() == "Options"), None)
        if start is None or not self.is_closed:
            self.done = len(self.lines)
            raise ValueError("no Options section" if start is None else "the last line is cut off")
        self.done = start + 1
        n_duals, n_primals, has_tolerance = self.counts(self.column)
        self.column(has_tolerance, float)
        duals, x, code = self.column(n_duals, float), self.column(n_primals, float), None
        if self.done < len(self.lines):
            code = self.fields(["objno"].index, int, int)[2]
        while self.done < len(self.lines):
            _, kind, count, _, _, table_lines = self.fields(["suffix"].index, *[int] * 5)
            name = self.line().strip()
            for _ in range(table_lines):
                self.line()
            entries = [self.fields(int, float if kind & REAL_SUFFIX else int) for _ in range(count)]
            self.add_suffix(kind, name, [entry[0] for entry in entries], [entry[1] for entry in entries])
        return self.solution(self.lines[:start], code, x, duals)


class _BinarySol(_Sol):
    """Each record stands between two copies of its length."""

    def __init__(self, data: bytes) -> None:
        super().__init__()
        self.data, self.position = data, len(_BINARY_MARK)

    def place(self) -> str:
        return f"byte {self.position}"

    def take(self, size: int) -> bytes:
        if not 0 <= size <= len(self.data) - self.position:
            raise ValueError("the file ends too early")
        self.position += size
        return self.data[self.position - size : self.position]

    def integers(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"={count}i", self.take(4 * count))

    def record(self) -> bytes:
        length = self.integers(1)
        payload = self.take(length[0])
        if self.integers(1) != length:
            raise ValueError("a record's two lengths differ")
        return payload

    def read(self) -> Solution:
        message = [decode_text(line) for line in iter(self.record, b"")]
        # The ASL miscounts the length of this record when it has a tolerance, so it is read by content.
        if self.take(11)[4:] != b"Options":
            raise ValueError("no Options section")
        n_duals, n_primals, has_tolerance = self.counts(self.integers)
        self.take(8 * has_tolerance + 4)
        duals = struct.unpack(f"={n_duals}d", self.record())
        x = struct.unpack(f"={n_primals}d", self.record() if self.position < len(self.data) else b"")
        code = struct.unpack("=2i", self.record())[1] if self.position < len(self.data) else None
        while self.position < len(self.data):
            record = self.record()
            mark, kind, count, name_size, table_size = struct.unpack_from("=8s4i", record)
            form = "=id" if kind & REAL_SUFFIX else "=ii"
            entries = list(struct.iter_unpack(form, record[24 + name_size + table_size :]))
            if mark != b"\nSuffix\n" or len(entries) != count:
                raise ValueError("malformed suffix")
            name = decode_text(record[24 : 23 + name_size])
            self.add_suffix(kind, name, [entry[0] for entry in entries], [entry[1] for entry in entries])
        return self.solution(message, code, x, duals)
