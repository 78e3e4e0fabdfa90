"""rslab in a forked process.

rslab keeps pools of threads for as long as its process lives. A fork inherits the pools but not their
threads, so its first factorization would wait for ever. A second copy of the library has no pools yet, and
gives the same factors.
"""

from __future__ import annotations

import os
import sys
from importlib import import_module
from typing import Any

_THREADED = "rslab"
_inherited: list[Any] = []
"""The parent's module, until this process has one of its own."""


def import_unshared(name: str) -> Any:
    """As `import_module`, but never a module whose threads stayed behind in a parent process."""
    if name != _THREADED or not _inherited:
        return import_module(name)
    import shutil
    import tempfile

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        shutil.copytree(os.path.dirname(_inherited[0].__file__), os.path.join(folder, name))
        for loaded in [key for key in sys.modules if key.partition(".")[0] == name]:
            del sys.modules[loaded]
        sys.path.insert(0, folder)
        try:
            module = import_module(name)
        finally:
            sys.path.remove(folder)
    _inherited.clear()
    return module


def _note_fork() -> None:
    if getattr(module := sys.modules.get(_THREADED), "__file__", None):
        _inherited[:] = [module]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
