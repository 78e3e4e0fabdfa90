"""Read, evaluate and write AMPL's .nl models and .sol answers."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._contents import Suffix
from ._errors import NLError
from ._format.files import decode_text
from ._format.reader import parse, read
from ._model import Model

if TYPE_CHECKING:
    from ._build import build
    from ._explain import Fault
    from ._format.sol import Solution, read_sol, write_sol
    from ._format.writer import write

__all__ = [
    "Fault",
    "Model",
    "NLError",
    "Solution",
    "Suffix",
    "build",
    "decode_text",
    "parse",
    "read",
    "read_sol",
    "write",
    "write_sol",
]

# What reading a model does not need is imported on first use.
_LAZY = {
    "build": "_build",
    "Fault": "_explain",
    "Solution": "_format.sol",
    "read_sol": "_format.sol",
    "write": "_format.writer",
    "write_sol": "_format.sol",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'nlio' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_LAZY[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
