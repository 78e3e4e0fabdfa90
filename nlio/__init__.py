"""Read, evaluate and write AMPL's .nl models and .sol answers."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._contents import Suffix
from ._errors import NLError
from ._files import decode_text
from ._model import Model
from ._reader import parse, read
from ._sol import write_sol

if TYPE_CHECKING:
    from ._build import build
    from ._explain import Fault
    from ._sol_reader import Solution, read_sol
    from ._writer import write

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

# What a solver does not need in order to answer is imported on first use.
_LAZY = {
    "build": "_build",
    "Fault": "_explain",
    "Solution": "_sol_reader",
    "read_sol": "_sol_reader",
    "write": "_writer",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'nlio' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_LAZY[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
