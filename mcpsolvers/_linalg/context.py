"""The solve that long linear algebra serves: its clock, its log and its memory.

Long calls into compiled code are made in a thread, so that the clock and Ctrl-C still count. If those end the
solve, the call is cancelled where the library allows it, or else left to finish unheeded. Only the end of the
process waits for it. Where no thread can be started, the caller makes the call, and notices them after it.
"""

from __future__ import annotations

import atexit
import weakref
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from threading import Event, Thread, current_thread
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .memory import available_memory

# Less than this is taken to fit without asking the system.
_ALWAYS_AVAILABLE_BYTES = 2**26
# The rest is left for what the forecast omits.
_USABLE_MEMORY_FRACTION = 0.8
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
        self.cleanups: list[Callable[[], None]] | None = None
        """What to call when the block ends; None outside a block."""

    def __enter__(self) -> SolveContext:
        self._token, self.cleanups = _CURRENT.set(self), []
        return self

    def __exit__(self, *_: object) -> None:
        _CURRENT.reset(self._token)
        cleanups, self.cleanups = self.cleanups or [], None
        for cleanup in cleanups:
            cleanup()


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


class _Call:
    """The thread keeps the result until it is released, and then destroys it."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self._released, self._done = Event(), Event()
        self.value: Any = None
        self._errors: list[BaseException] = []
        self._thread: Thread | None = Thread(target=self._run_and_keep, args=([work],), daemon=True)
        try:
            self._thread.start()
        except RuntimeError:  # as in a browser, or at a container's limit on processes
            self._thread = None
            self._run([work])

    def _run(self, work: list[Callable[[], Any]]) -> None:
        try:
            self.value = work.pop()()
        except BaseException as error:
            self._errors.append(error)
        self._done.set()

    def _run_and_keep(self, work: list[Callable[[], Any]]) -> None:
        self._run(work)
        self._released.wait()
        self.value = None

    def release(self) -> None:
        self._released.set()
        if self._thread is None:
            self.value = None
        elif not self._done.is_set():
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
        if self._thread is None:
            context.check_interrupt(name)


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
