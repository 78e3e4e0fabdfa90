"""The BLAS runs on one thread during a solve, except in the user's code and in large dense operations.

A threaded BLAS shares out even a dot product of 10,000 entries, and then waits for all its threads. Beside
one busy process, each such call costs a time slice of the scheduler, and a sparse solve takes several times
as long. The calls are everywhere, also within SciPy, so the library itself is told to use one thread.

That setting belongs to the whole process. It is put back when the last solve that needs it ends. OpenBLAS
and MKL are known here; any other BLAS is left as it is.
"""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from itertools import product
from pathlib import Path
from threading import Lock
from typing import ParamSpec, TypeVar

from .matrix import DENSE_LIMIT

P = ParamSpec("P")
T = TypeVar("T")

# An operation of this size takes long enough for the waiting not to matter.
_MIN_THREADED_FLOPS = 2e9
# The getter and the setter. The wheels of NumPy and SciPy rename OpenBLAS's.
_BLAS_FUNCTIONS = [
    *(
        (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
        for prefix, suffix in product(("scipy_", ""), ("64_", ""))
    ),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
]

_IN_SOLVE = ContextVar("in_solve", default=False)
_IN_WORKER = ContextVar("in_worker", default=False)


class ThreadLimit:
    """A library's number of threads, which is lowered for as long as anyone holds the limit."""

    def __init__(self, get_count: Callable[[], int], set_count: Callable[[int], object]) -> None:
        self._get_count, self._set_count = get_count, set_count
        self._holders, self._lock = 0, Lock()
        self._original: int | None = None
        """The count to put back, if it has been changed."""
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew_lock)

    def _renew_lock(self) -> None:
        self._lock = Lock()

    def hold(self, most: int = 1) -> None:
        with self._lock:
            self._holders += 1
            if (count := self._get_count()) > most:
                self._original = self._original or count
                self._set_count(most)

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders and self._original is not None:
                self._set_count(self._original)
                self._original = None


_LIMITS: dict[object, ThreadLimit] = {}


def limit_of(
    library: object, get_count: Callable[[], int], set_count: Callable[[int], object]
) -> ThreadLimit:
    """The library's only limit, even if several threads first ask for it at the same time."""
    return _LIMITS.setdefault(library, ThreadLimit(get_count, set_count))


@cache
def _blas_limits() -> list[ThreadLimit]:
    """One for each BLAS in use: NumPy and SciPy may share one, or each bring their own."""
    import numpy
    import scipy
    from numpy.linalg import lapack_lite
    from scipy.linalg import cython_blas

    # A symbol is also sought in the libraries that a module links to, except on Windows.
    files = [getattr(module, "__file__", "") for module in (lapack_lite, cython_blas)]
    if sys.platform == "win32":
        folders = [Path(f"{package.__path__[0]}.libs") for package in (numpy, scipy)]
        files = [str(file) for folder in folders for file in folder.glob("*openblas*.dll")]
    by_address = {}
    for file, (getter, setter) in product(files, _BLAS_FUNCTIONS):
        with suppress(OSError, AttributeError):
            library = ctypes.CDLL(file)
            functions = library[getter], library[setter]
            by_address[ctypes.cast(functions[0], ctypes.c_void_p).value] = functions
    return [limit_of(address, *functions) for address, functions in by_address.items()]


def _limit_blas(is_limited: bool) -> None:
    for limit in _blas_limits():
        if is_limited:
            limit.hold()
        else:
            limit.release()


@contextmanager
def _switched(flag: ContextVar[bool], is_limited: bool) -> Iterator[None]:
    """Hold or release the limit for one of its two reasons, and undo that afterwards."""
    if flag.get() == is_limited:
        yield
        return
    _limit_blas(is_limited)
    token = flag.set(is_limited)
    try:
        yield
    finally:
        flag.reset(token)
        _limit_blas(not is_limited)


def one_blas_thread(n: int) -> AbstractContextManager[None]:
    """For work on a problem of n variables. A small one starts no threads."""
    # The executables start with one thread, and should not import SciPy just to learn that.
    has_one_already = "scipy" not in sys.modules and os.environ.get("OMP_NUM_THREADS") == "1"
    return nullcontext() if n <= DENSE_LIMIT or has_one_already else _switched(_IN_SOLVE, True)


def single_threaded() -> AbstractContextManager[None]:
    """For one of several workers that share the processors. It binds the user's code and rslab too."""
    return _switched(_IN_WORKER, True)


def threads_for(flops: float) -> AbstractContextManager[None]:
    """Lift a solve's limit for one dense operation, if that is large enough."""
    return _switched(_IN_SOLVE, False) if flops >= _MIN_THREADED_FLOPS else nullcontext()


def with_blas_threads(function: Callable[P, T]) -> Callable[P, T]:
    """The function, freed from the limit of the present solve. The user's code may well profit."""
    if not _IN_SOLVE.get():
        return function

    def unlimited(*arguments: P.args, **keywords: P.kwargs) -> T:
        with _switched(_IN_SOLVE, False):
            return function(*arguments, **keywords)

    return unlimited


def factorizer_threads() -> int:
    """How many threads a factorizer with a pool of its own may use."""
    if _IN_WORKER.get():
        return 1
    limit = os.environ.get("RAYON_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    if limit.isdigit() and int(limit):
        return int(limit)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
