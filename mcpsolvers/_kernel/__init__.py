"""The compiled kernel: a quick first attempt at a small problem. It is optional, and never reports a failure.

The other modules here are its source, in Cython's pure-Python syntax. Nothing imports them: `hatch_build.py`
joins them and compiles them into the one extension module `_compiled`. It runs this file by itself, so this
file imports only the standard library.
"""

from __future__ import annotations

import os
import zlib
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

SWITCH = "MCPSOLVERS_KERNEL"
# Each may use those before it.
SOURCES = (
    "declarations.pxi",
    "matrix.py",
    "function.py",
    "tape.py",
    "attempt.py",
    "acceptance.py",
    "collapse.py",
    "newton.py",
    "interior.py",
    "lemke.py",
    "solver.py",
    "batch.py",
)


class _Found(NamedTuple):
    module: Any
    state: str


def read_sources() -> list[str]:
    texts = []
    for name in SOURCES:
        with open(os.path.join(os.path.dirname(__file__), name), encoding="utf-8") as file:
            texts.append(file.read())
    return texts


def checksum(texts: list[str]) -> int:
    return zlib.crc32("".join(texts).encode())


def load_kernel() -> Any:
    """The extension module, or None if it is not to be used."""
    return _find().module


def describe_kernel() -> str:
    return f"compiled kernel: {_find().state}"


@cache
def _find() -> _Found:
    if (setting := os.environ.get(SWITCH, "")).lower() in ("0", "no", "false", "off"):
        return _Found(None, f"turned off by {SWITCH}={setting}")
    name = f"{__name__}._compiled"
    try:
        module = import_module(name)
        is_current = checksum(read_sources()) == module.SOURCE_CHECKSUM
    except (ImportError, AttributeError, OSError) as error:
        is_absent = isinstance(error, ModuleNotFoundError) and error.name == name
        return _Found(None, "not built" if is_absent else f"cannot be loaded ({error})")
    return _Found(module, "in use") if is_current else _Found(None, "built from older sources, so not in use")
