"""The terminal's side of a run: errors, output that cannot fail, and Ctrl-C."""

from __future__ import annotations

import contextlib
import io
import os
import signal
import sys
from collections.abc import Iterator
from types import FrameType

# Exit statuses beside 0 and 1.
CANNOT_WRITE = 2
INTERRUPTED_EXIT = 130
# AMPL passes one Ctrl-C on twice, so only the third may end the process.
_SIGNALS_TO_ABORT = 3


class Failure(Exception):
    """Ends a run with one line on standard error, and no .sol file."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


class Console(io.TextIOBase):
    """Standard output. A closed pipe, a full disk or an odd name must not cost the user the .sol file."""

    def __init__(self) -> None:
        self.error: OSError | None = None

    def write(self, text: str) -> int:
        if self.error is None and sys.stdout is not None:
            encoding = sys.stdout.encoding or "utf-8"
            try:
                sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
                sys.stdout.flush()
            except OSError as error:
                self.error = error
                # Python would try the unwritten text again at exit, and complain.
                with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
                    os.dup2(nowhere.fileno(), sys.stdout.fileno())
        return len(text)


class Interrupts:
    """Turns the first Ctrl-C into KeyboardInterrupt, but only within `raising()`; elsewhere it waits."""

    def __init__(self) -> None:
        self._count = 0
        self._armed = False

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        try:
            previous = signal.signal(signal.SIGINT, self._handle)
        except ValueError:  # not the main thread, which alone receives signals
            previous = None
        try:
            yield
        finally:
            if previous is not None:
                signal.signal(signal.SIGINT, previous)

    @contextlib.contextmanager
    def raising(self) -> Iterator[None]:
        self._armed = True
        try:
            if self._count:
                raise KeyboardInterrupt
            yield
        finally:
            self._armed = False

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._count += 1
        if self._count >= _SIGNALS_TO_ABORT:
            raise SystemExit(INTERRUPTED_EXIT)
        if self._armed and self._count == 1:
            raise KeyboardInterrupt
