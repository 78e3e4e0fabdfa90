"""The three kinds of `workers` behind one interface. Scheduling is the pool's or the cluster's job."""

from __future__ import annotations

import math
import numbers
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from functools import lru_cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from scipy.optimize import OptimizeWarning

from .._linalg.threads import single_threaded

# Enough to keep a cluster busy, few enough that sending them costs little.
_MOST_TASKS = 256
# The largest process pool that Windows can wait on.
_MOST_ON_WINDOWS = 61
_PICKLING_REMEDIES = (
    "Define functions at the top level of a module, install cloudpickle, or pass a thread pool."
)

Task = Callable[[], Any]
Receiver = Callable[[int, Any], None]
"""Gets a task's position and its value, or the exception with which its executor lost it."""


def call(task: Task) -> Any:
    """Run a task on a worker, where the threads of the linear algebra would compete with the others'."""
    with single_threaded():
        return task()


class Workers:
    """The calling process."""

    most_tasks = math.inf
    """The tasks into which a round is cut."""

    def pack(self, value: Any, lasting: bool = False) -> Any:
        """What a task should hold so that its worker gets `value`. A `lasting` one serves many tasks."""
        return value

    def run(self, tasks: Sequence[Task], receive: Receiver) -> None:
        for position, task in enumerate(tasks):
            receive(position, task())

    def close(self) -> None:
        pass


class _Mapped(Workers):
    """A map-like callable."""

    most_tasks = _MOST_TASKS

    def __init__(self, mapper: Callable[..., Any]) -> None:
        self._map = mapper

    def run(self, tasks: Sequence[Task], receive: Receiver) -> None:
        values = iter(self._map(call, tasks))
        for position in range(len(tasks)):
            value = next(values, None)
            if value is None:
                raise ValueError("workers(function, items) must return one value for each item")
            # Dask's Client.map gives futures.
            receive(position, _outcome(value) if hasattr(value, "result") else value)


class _Submitted(Workers):
    """The user's executor, which is left running."""

    most_tasks = _MOST_TASKS

    def __init__(self, executor: Any) -> None:
        # Dask would otherwise hash every task, and might answer from the cache of an earlier sweep.
        self._executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor

    def run(self, tasks: Sequence[Task], receive: Receiver) -> None:
        futures: dict[int, Any] = {}
        try:
            for position, task in enumerate(tasks):
                futures[position] = self._submit(task)
            for position, task in enumerate(tasks):
                receive(position, self._wait(futures[position], task))
                del futures[position]
        except KeyboardInterrupt:
            for position, future in futures.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    receive(position, future.result())
            raise
        finally:
            self._abandon(list(futures.values()))

    def _submit(self, task: Task) -> Any:
        return self._executor.submit(call, task)

    def _wait(self, future: Any, task: Task) -> Any:
        """The task's value. A task that its executor lost is sent once more.

        A worker that dies takes innocent tasks with it: all that wait in a process pool, and on Dask those
        whose results were being fetched. Sent again alone, only the task that killed it fails.
        """
        value = _outcome(future)
        if not isinstance(value, Exception):
            return value
        try:
            return _outcome(self._submit(task))
        except RuntimeError:  # the executor is broken or shut down
            return value

    def _abandon(self, futures: list[Any]) -> None:
        for future in futures:
            future.cancel()


class _Processes(_Submitted):
    """A pool of our own."""

    def __init__(self, count: int) -> None:
        self._count = min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count
        self._busy = self._started = False
        self._executor = self._new_pool()

    def _new_pool(self) -> Any:
        # Not every platform can import this.
        from concurrent.futures import ProcessPoolExecutor

        return ProcessPoolExecutor(self._count, initializer=_set_up_worker)

    def pack(self, value: Any, lasting: bool = False) -> Any:
        return _Pickled(value, _load_once if lasting else pickle.loads)

    def run(self, tasks: Sequence[Task], receive: Receiver) -> None:
        if tasks and not self._started:
            self._start()
        super().run(tasks, receive)

    def _start(self) -> None:
        """A worker that cannot even start would otherwise be replaced for every task."""
        try:
            self._executor.submit(int).result()
        except BrokenExecutor:
            raise RuntimeError(
                "the worker processes cannot start. Unless it is forked, each runs the main script again, "
                'so call sweep under `if __name__ == "__main__":` in a script file, or pass a thread pool.'
            ) from None
        self._started = True

    def _submit(self, task: Task) -> Any:
        # As bytes, since a worker dies of a task that its pool cannot unpickle.
        data = pickle.dumps(task)
        try:
            return self._executor.submit(_load_and_call, data)
        except BrokenExecutor:
            self._executor = self._new_pool()
            return self._executor.submit(_load_and_call, data)

    def _wait(self, future: Any, task: Task) -> Any:
        if isinstance(error := _outcome(future), _NotReceivedError):
            raise TypeError(
                "fun, jac, bounds, args or params cannot be found in the worker processes, as happens to "
                f"what a notebook defines: {error}. {_PICKLING_REMEDIES}"
            )
        return super()._wait(future, task)

    def _abandon(self, futures: list[Any]) -> None:
        self._busy = bool(futures)

    def close(self) -> None:
        self._executor.shutdown(wait=not self._busy, cancel_futures=True)


def open_workers(workers: Any) -> Workers:
    if hasattr(workers, "submit"):
        return _Submitted(workers)
    if callable(workers):
        return _Mapped(workers)
    if not isinstance(workers, numbers.Integral) or isinstance(workers, bool):
        raise TypeError(
            f"workers must be an integer, a map-like callable or an executor, not {type(workers).__name__}"
        )
    count = int(workers)
    if count < 1 and count != -1:
        raise ValueError(f"workers must be positive, or -1 for all processors, not {count}")
    if count == -1:
        count = _usable_processors()
    if count == 1:
        return Workers()
    try:
        # A pool needs a thread of its own, and would find that out only after it has forked its workers.
        (trial := threading.Thread()).start()
        trial.join()
        return _Processes(count)
    except (RuntimeError, ImportError, OSError) as error:
        notice = f"the sweep runs in this process, because it cannot have workers here: {error}"
        warnings.warn(notice, OptimizeWarning, stacklevel=4)
        return Workers()


def _usable_processors() -> int:
    """An affinity mask, as taskset, a container's cpuset or Slurm sets it, may allow only some."""
    if hasattr(os, "process_cpu_count"):
        return os.process_cpu_count() or 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _outcome(future: Any) -> Any:
    try:
        return future.result()
    except Exception as error:
        return error


class _NotReceivedError(Exception):
    """A worker could not unpickle its task."""


def _load_and_call(data: bytes) -> Any:
    try:
        task = pickle.loads(data)
    except Exception as error:
        raise _NotReceivedError(repr(error)) from None
    return call(task)


@lru_cache(maxsize=1)
def _load_once(data: bytes) -> Any:
    """Runs only in our own workers, which so keep a model's analysis from one task to the next."""
    return pickle.loads(data)


def _set_up_worker() -> None:
    # Ctrl-C reaches the workers too, and should end them at once and without a traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)


class _Pickled:
    """A value that is pickled once, however many tasks hold it, and arrives as itself."""

    def __init__(self, value: Any, load: Callable[[bytes], Any]) -> None:
        self._load = load
        # cloudpickle also takes lambdas, closures and the functions of a notebook.
        pickler = import_module("cloudpickle") if find_spec("cloudpickle") else pickle
        try:
            self._data = pickler.dumps(value)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"fun, jac, bounds, args and params must be picklable to reach other processes: {error}. "
                + _PICKLING_REMEDIES
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return self._load, (self._data,)
