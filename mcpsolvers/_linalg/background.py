"""Long calls into compiled code, made in a thread so that the clock and Ctrl-C still count.

If those end the solve, the call is cancelled where the library allows it, or else left to finish unheeded.
Only the end of the process waits for it.
"""

from __future__ import annotations

import atexit
import math
import weakref
from collections.abc import Callable
from threading import Event, Thread, current_thread
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from .matrix import Vector
from .watch import current_context

T = TypeVar("T")

# Short enough for Ctrl-C to feel immediate.
_POLL_SECONDS = 0.05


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

    def wait(self, name: str, seconds: float = math.inf) -> None:
        context, deadline = current_context(), perf_counter() + seconds
        while not self._done.wait(_POLL_SECONDS):
            context.check_interrupt(name)
            if perf_counter() > deadline:
                raise TimeoutError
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
    """SuperLU's factors, or TimeoutError after so many seconds.

    SciPy frees their memory only in the thread that made them, which therefore lives as long as this object.
    """

    def __init__(self, factor: Callable[[], Any], seconds: float = math.inf) -> None:
        self._call = _Call(factor)
        weakref.finalize(self, self._call.release)
        self._call.wait("factoring", seconds)
        self.nnz: int = self._call.value.nnz

    @property
    def perm_r(self) -> Vector:
        # A copy, since SciPy's array would keep the factors alive in this thread.
        return np.array(self._call.value.perm_r)

    def solve(self, rhs: Vector, trans: str = "N") -> Vector:
        x: Vector = self._call.value.solve(rhs, trans)
        return x
