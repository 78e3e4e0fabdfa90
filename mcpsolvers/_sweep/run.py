"""A sweep from its first round to its last, with its progress bar."""

from __future__ import annotations

import math
import sys
import warnings
from collections import deque
from collections.abc import Sequence
from contextlib import closing
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from .._core.status import Status
from .._differences import Sparsity
from .._linalg.matrix import Vector
from .continuation import Solved
from .order import coordinates, nearest, rounds
from .scenario import FINAL, Bundle, Record, ScenarioSolver
from .workers import Workers, open_workers

_BAR_WIDTH = 30
_REDRAW_SECONDS = 0.2


def solve_scenarios(
    solver: ScenarioSolver,
    params: list[Any],
    warm_start: bool,
    progress: bool,
    workers: Any,
    finds_sparsity: bool = False,
) -> list[Record]:
    """A record for each of `params`, in their order. Warnings go to the caller's caller."""
    with closing(open_workers(workers)) as pool, closing(ProgressBar(len(params), progress)) as bar:
        run = _Run(solver, params, pool, bar)
        try:
            if warm_start and params:
                run.solve_from_neighbours()
            else:
                run.solve_from_start(finds_sparsity)
        except KeyboardInterrupt:
            notice = f"the sweep was interrupted after {len(run.records)} of {len(params)} scenarios"
            warnings.warn(notice, OptimizeWarning, stacklevel=3)
    records = [run.records.get(k) or solver.unsolved(Status.INTERRUPTED) for k in range(len(params))]
    if records and all(record["error"] for record in records):
        notice = f"every scenario of the sweep raised an exception. The first:\n{records[0]['error']}"
        warnings.warn(notice, OptimizeWarning, stacklevel=3)
    return records


class _Run:
    def __init__(self, solver: ScenarioSolver, params: list[Any], pool: Workers, bar: ProgressBar) -> None:
        self._solver, self._params, self._pool, self._bar = solver, params, pool, bar
        self._packed = pool.pack(solver, lasting=True)
        self.records: dict[int, Record] = {}
        self._solved = np.zeros(len(params), dtype=bool)

    def solve_from_start(self, finds_sparsity: bool) -> None:
        count = len(self._params)
        # The first scenario finds the pattern for all, and the last adds what a zero parameter hid.
        scouts = np.unique([0, count - 1])[:count] if finds_sparsity else np.zeros(0, dtype=int)
        for members in (*scouts[:, None], np.setdiff1d(np.arange(count), scouts)):
            self._solve_round(members, [None] * len(members))

    def solve_from_neighbours(self) -> None:
        points = coordinates(self._params)
        missed: list[int] = []
        for members in rounds(len(self._params)):
            if self._solved.any():
                self._solve_round(members, self._neighbours(points, members))
                continue
            self._solve_round(members, [None] * len(members))
            missed += [k for k in members.tolist() if self.records[k]["status"] not in FINAL]
        # What failed before any scenario was solved has had no warm start yet.
        if missed and self._solved.any():
            members = np.array(missed)
            self._solve_round(members, self._neighbours(points, members))

    def _neighbours(self, points: Vector, members: Vector) -> list[Solved]:
        found = nearest(points, self._solved.nonzero()[0], members).tolist()
        return [Solved(self._params[k], self.records[k]["x"]) for k in found]

    def _solve_round(self, members: Vector, neighbours: Sequence[Solved | None]) -> None:
        size = 1 + int(len(members) / self._pool.most_tasks)
        cases = [
            (self._params[k], neighbour, self.records.get(k))
            for k, neighbour in zip(members.tolist(), neighbours, strict=True)
        ]
        found: deque[Sparsity] = deque(maxlen=1)

        def receive(position: int, value: list[Record] | Exception) -> None:
            scenarios = members[position * size : (position + 1) * size].tolist()
            if isinstance(value, Exception):
                reason = "its worker failed with"
                value = [self._solver.unsolved(Status.ERROR, reason, value) for _ in scenarios]
            for k, record in zip(scenarios, value, strict=True):
                if "sparsity" in record:
                    found.append(record.pop("sparsity"))
                self._bar.advance(record["success"], is_repeat=k in self.records)
                self.records[k], self._solved[k] = record, record["success"]

        parts = (self._pool.pack(cases[k : k + size]) for k in range(0, len(members), size))
        self._pool.run([Bundle(self._packed, part) for part in parts], receive)
        # Only between rounds, so that what a scenario starts from does not depend on the workers.
        if found:
            self._solver.sparsity = found.pop()
            self._packed = self._pool.pack(self._solver, lasting=True)


class ProgressBar:
    def __init__(self, total: int, shown: bool) -> None:
        self._total, self._shown = total, shown
        self._done = self._failed = 0
        self._began, self._drawn, self._length = perf_counter(), -math.inf, 0
        self._draw()

    def advance(self, success: bool, is_repeat: bool) -> None:
        """A repeat is another try of a scenario that was counted as failed."""
        self._done += not is_repeat
        self._failed += (not success) - is_repeat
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
