"""The libraries of the extra `fast`, each loaded when it is first wanted."""

from __future__ import annotations

from functools import cache
from importlib import import_module
from typing import Any


@cache
def installed(name: str) -> Any:
    """The module, or None if it is missing or cannot be loaded."""
    try:
        return import_module(name)
    except (ImportError, OSError):
        return None


def require_extra() -> None:
    if installed("rslab") is None:
        raise ValueError('factorizer="fast" needs the extra of that name: pip install "mcpsolvers[fast]"')
