"""Read a .nl file, and the name files beside it."""

from __future__ import annotations

import codecs
import os

from .._contents import Contents
from .._errors import NLError
from .._header import read_header
from .._model import Model
from .files import PathLike, decode_text, sibling, wide_encoding
from .scan_text import scan_text
from .segments import read_segments
from .small_text import LARGEST_FILE, read_small_text


def read(path: PathLike) -> Model:
    """Read a text or binary .nl file, ready to evaluate.

    Parameters
    ----------
    path : str or path-like
        The file. Names are taken from the .row and .col files beside it, where they exist.

    Returns
    -------
    Model

    Raises
    ------
    NLError
        If one of the files is malformed, or the model uses an unknown imported function.
    OSError
        If one of them cannot be opened.
    """
    try:
        with open(path, "rb") as stream:
            contents = _read_contents(stream.read())
        header = contents.header
        n_labels = header.n_rows + header.n_logical + header.n_objectives
        variable_names = _read_names(sibling(path, ".col"), header.n_variables, sum(header.defined))
        labels = _read_names(sibling(path, ".row"), header.n_rows, n_labels - header.n_rows)
        return Model(contents, variable_names and variable_names[: header.n_variables], labels)
    except NLError as error:
        raise NLError(f"{os.fspath(path)}: {error}") from None


def parse(data: bytes) -> Model:
    """Read a model from the bytes of a text or binary .nl file.

    Parameters
    ----------
    data : bytes
        The contents of a text or binary .nl file.

    Returns
    -------
    Model
        Without names.

    Raises
    ------
    NLError
        If the data is malformed, or the model uses an unknown imported function.
    """
    if isinstance(data, str):
        raise TypeError("parse takes the bytes of a .nl file; use read for a path")
    return Model(_read_contents(bytes(data)))


def _read_contents(data: bytes) -> Contents:
    if wide_encoding(data):
        data = decode_text(data).encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    if data[:1].isspace() and data.lstrip()[:1] in (b"g", b"G"):
        raise NLError("line 1: blank space stands before the header, which must open the file")
    if data[:1] in (b"g", b"G") and b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    header, start = read_header(data)
    if header.letter == "g":
        contents = read_small_text(data, start, header) if len(data) <= LARGEST_FILE else None
        return contents or read_segments(scan_text(data, start), header)
    from .scan_binary import scan_binary

    return read_segments(scan_binary(data, start, header), header)


def _read_names(path: str, count: int, optional: int) -> list[str] | None:
    """One name a line: `count` of them, which up to `optional` more may follow."""
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as stream:
        data = stream.read()
    name = os.path.basename(path)
    try:
        names = [line for line in map(str.strip, decode_text(data).split("\n")) if line]
    except NLError as error:
        raise NLError(f"{name}: {error}") from None
    if not count <= len(names) <= count + optional:
        raise NLError(
            f"{name} has {len(names)} name(s) where the model needs {count}; "
            "it is damaged or belongs to another model, so write it again or remove it"
        )
    return names
