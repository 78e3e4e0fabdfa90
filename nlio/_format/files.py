"""Text as editors really save it, and files that appear whole or not at all."""

from __future__ import annotations

import codecs
import contextlib
import errno
import os
from collections.abc import Iterable, Mapping

from .._errors import NLError

PathLike = str | os.PathLike[str]

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def wide_encoding(data: bytes) -> str | None:
    """Name the UTF-16 or UTF-32 encoding of `data`, from its mark or from where its zero bytes stand."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:48:2].count(0), data[1:48:2].count(0)
    if 4 * abs(even - odd) > len(data[:48]) // 2:  # every ASCII character has a zero byte on the same side
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode_text(data: bytes) -> str:
    """Decode a text file, whichever editor saved it.

    Parameters
    ----------
    data : bytes
        UTF-8 or UTF-16, with or without a byte-order mark, or UTF-32 with one. Bytes that are
        not UTF-8 are taken as Windows-1252.

    Returns
    -------
    str
        The text without a mark, every line ending in a bare line feed.

    Raises
    ------
    NLError
        If UTF-16 or UTF-32 text is damaged.
    """
    encoding = wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise NLError(f"byte {error.start}: damaged {encoding.upper()} text ({error.reason})") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def sibling(path: PathLike, extension: str) -> str:
    """The file with the same stub as the .nl file `path` and another extension."""
    name = os.fspath(path)
    return (name[:-3] if name.lower().endswith(".nl") else name) + extension


def write_files(contents: Mapping[str, Iterable[bytes]]) -> None:
    """Write each file under a temporary name, then rename them all: a failed write changes none."""
    staged: list[tuple[str, str]] = []
    path = ""
    try:
        for path, pieces in contents.items():
            target = os.path.realpath(path)
            if os.path.exists(target) and not os.path.isfile(target):
                with open(path, "wb") as stream:  # renaming would replace the pipe or device itself
                    stream.writelines(pieces)
                continue
            if os.path.exists(target) and not os.access(target, os.W_OK):
                raise OSError(errno.EACCES, os.strerror(errno.EACCES))
            temporary = os.path.join(os.path.dirname(target), f".{os.urandom(8).hex()}.tmp")
            staged.append((temporary, target))
            with open(temporary, "xb") as stream:
                stream.writelines(pieces)
            if os.path.exists(target):
                with contextlib.suppress(OSError):  # not every file system has permissions
                    os.chmod(temporary, os.stat(target).st_mode & 0o777)
        for temporary, path in staged:
            os.replace(temporary, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    finally:
        for temporary, _ in staged:
            with contextlib.suppress(OSError):
                os.unlink(temporary)
