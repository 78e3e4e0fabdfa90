"""A progress bar on standard error."""

from __future__ import annotations

import math
import sys
from time import perf_counter

_BAR_WIDTH = 30
_REDRAW_SECONDS = 0.2


class ProgressBar:
    def __init__(self, total: int, shown: bool) -> None:
        self._total, self._shown = total, shown
        self._done = self._failed = 0
        self._began, self._drawn, self._length = perf_counter(), -math.inf, 0
        self._draw()

    def advance(self, success: bool) -> None:
        self._done += 1
        self._failed += not success
        if perf_counter() - self._drawn >= _REDRAW_SECONDS:
            self._draw()

    def close(self) -> None:
        self._draw("\n")

    def _draw(self, end: str = "") -> None:
        if not self._shown:
            return
        self._drawn = perf_counter()
        done, total, seconds = self._done, self._total, self._drawn - self._began
        bar = "#" * (_BAR_WIDTH * done // max(total, 1))
        line = f"[{bar:.<{_BAR_WIDTH}}] {done}/{total}, {self._failed} failed, {seconds:.0f} s"
        if done and not end:
            line += f", about {seconds * (total - done) / done:.0f} s left"
        print("\r" + line.ljust(self._length), end=end, file=sys.stderr, flush=True)
        self._length = len(line)
