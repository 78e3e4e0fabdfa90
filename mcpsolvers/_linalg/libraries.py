"""The libraries of the extra `fast`, each loaded when it is first wanted."""

from __future__ import annotations

import re
from functools import cache
from importlib import import_module
from typing import Any

# The releases whose interface we know, from the first up to the second. Another package may bring in others.
_KNOWN_RELEASES = {"rslab": ((1, 14), (2, 0))}


@cache
def installed(name: str) -> Any:
    """The module, or None if it is missing, cannot be loaded, or is a release that we cannot drive."""
    try:
        module = import_module(name)
    except (ImportError, OSError):
        return None
    if name not in _KNOWN_RELEASES:
        return module
    first, beyond = _KNOWN_RELEASES[name]
    release = tuple(map(int, re.findall(r"\d+", getattr(module, "__version__", ""))))
    return module if first <= release < beyond else None


def require_extra() -> None:
    if installed("rslab") is None:
        raise ValueError(
            'factorizer="fast" needs the extra of that name, with the release of rslab that it asks for: '
            'pip install "mcpsolvers[fast]"'
        )
