"""The solve that long linear algebra serves: its clock, its log and its memory.

Long calls into compiled code, made in a thread so that the clock and Ctrl-C still count.

If those end the solve, the call is cancelled where the library allows it, or else left to finish unheeded.
Only the end of the process waits for it.
"""

from __future__ import annotations

import atexit
import math
import os
import sys
import weakref
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from threading import Event, Thread, current_thread
from typing import Any, NamedTuple, TypeVar

import numpy as np

# Less than this is taken to fit without asking the system.
_ALWAYS_AVAILABLE_BYTES = 2**26
# The rest is left for what the forecast omits.
_USABLE_MEMORY_FRACTION = 0.8
# Where the system does not say how much there is.
_ASSUMED_MEMORY = 8 * 2**30
# Short enough for Ctrl-C to feel immediate.
_POLL_SECONDS = 0.05
T = TypeVar("T")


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
        self.experience: weakref.WeakKeyDictionary[Any, Any] | None = None
        """What this solve has learnt about each pattern; see `analysis.Experience`."""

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


class _Call:
    """The thread keeps the result until it is released, and then destroys it."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self._released, self._done = Event(), Event()
        self.value: Any = None
        self._errors: list[BaseException] = []
        self._thread = Thread(target=self._run, args=([work],), daemon=True)
        self._thread.start()

    def _run(self, work: list[Callable[[], Any]]) -> None:
        try:
            self.value = work.pop()()
        except BaseException as error:
            self._errors.append(error)
        self._done.set()
        self._released.wait()
        self.value = None

    def release(self) -> None:
        self._released.set()
        if not self._done.is_set():
            # SciPy's SuperLU leaves an error behind if the interpreter ends under it.
            atexit.register(self._thread.join)
        elif self._thread is not current_thread():
            self._thread.join()

    def wait(self, name: str) -> None:
        context = current_context()
        while not self._done.wait(_POLL_SECONDS):
            context.check_interrupt(name)
        if self._errors:
            raise self._errors.pop()


def in_background(work: Callable[[], T], name: str, cancel: Callable[[], None] = lambda: None) -> T:
    call = _Call(work)
    try:
        call.wait(name)
        value: T = call.value
    except BaseException:
        cancel()
        raise
    finally:
        call.release()
    return value


class BackgroundFactors:
    """SuperLU's factors, made in a thread.

    SciPy frees their memory only in the thread that made them, which therefore lives as long as this object.
    """

    def __init__(self, factor: Callable[[], Any]) -> None:
        self._call = _Call(factor)
        weakref.finalize(self, self._call.release)
        self._call.wait("factoring")
        self.nnz: int = self._call.value.nnz

    @property
    def perm_r(self) -> Any:
        # A copy, since SciPy's array would keep the factors alive in this thread.
        return np.array(self._call.value.perm_r)

    def solve(self, rhs: Any, trans: str = "N") -> Any:
        x: Any = self._call.value.solve(rhs, trans)
        return x
