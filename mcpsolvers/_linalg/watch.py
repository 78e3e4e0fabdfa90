"""What long linear algebra must know of the solve that it serves: its clock, its log and its memory."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple, TypeVar

T = TypeVar("T")

# Less than this is taken to fit without asking the system.
_ALWAYS_AVAILABLE_BYTES = 2**26
# The rest is left for what the forecast omits.
_USABLE_MEMORY_FRACTION = 0.8
# Where the system does not say how much there is.
_ASSUMED_MEMORY = 8 * 2**30


class Shortage(NamedTuple):
    """Bytes. What is needed is not known if the allocation itself failed."""

    needed: float | None
    available: float


class SolveContext:
    """Active within a `with` block, for that thread alone."""

    def __init__(
        self, check_interrupt: Callable[[str], None] = lambda _: None, factorizer: str = "auto"
    ) -> None:
        self.check_interrupt = check_interrupt
        """Called between pieces of work, with the name of that work. It raises to end the solve."""
        self.factorizer = factorizer
        self.shortage: Shortage | None = None
        """Set when a factorization is refused."""

    def __enter__(self) -> SolveContext:
        self._token = _CURRENT.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _CURRENT.reset(self._token)


_CURRENT: ContextVar[SolveContext] = ContextVar("watch")


def current_context() -> SolveContext:
    return _CURRENT.get(None) or SolveContext()


def fits(size: float) -> bool:
    """Whether so many bytes can be had."""
    return size < _ALWAYS_AVAILABLE_BYTES or size <= _USABLE_MEMORY_FRACTION * available_memory()


def note_shortage(needed: float | None = None) -> None:
    """Tell the solve that factors were refused for want of memory."""
    current_context().shortage = Shortage(needed, available_memory())


def within_memory(work: Callable[[], T]) -> T | None:
    """The result of some linear algebra, or None if the memory ran out in spite of the forecast."""
    with suppress(MemoryError):
        return work()
    note_shortage()
    return None


def available_memory() -> float:
    """The least of what the machine has free, what a container may use and what the process may still map."""
    if sys.platform != "linux":
        with suppress(AttributeError, ValueError, OSError):
            return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        return _ASSUMED_MEMORY
    import resource

    limits = [1024 * _number_in("/proc/meminfo", "MemAvailable:", _ASSUMED_MEMORY / 1024)]
    resident = 1024 * _number_in("/proc/self/status", "VmRSS:", 0)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        limits.append(_number_in(f"/sys/fs/cgroup/{name}", "", math.inf) - resident)
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(address_space - 1024 * _number_in("/proc/self/status", "VmSize:", 0))
    return max(min(limits), 0.0)


def _number_in(path: str, label: str, default: float) -> float:
    with suppress(OSError, ValueError, IndexError):
        text = Path(path).read_text()
        return float(text[text.index(label) + len(label) :].split()[0])
    return default
