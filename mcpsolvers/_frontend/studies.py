"""What the Pyomo plugin's `sweep` and `find_solutions` use. It stands apart because it loads SciPy."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

from scipy.optimize import OptimizeWarning

from .._core.status import Status
from .._solutions.result import Solutions
from .._sweep.front import SweepResult, _row, _Run
from .._sweep.progress_bar import ProgressBar
from .._sweep.scenario import Record, Solver
from .._sweep.workers import open_workers

__all__ = ["Record", "Solutions", "Solver", "SweepResult", "run_sweep"]


def run_sweep(
    solver: Solver, cases: list[Any], names: Sequence[str], warm_start: bool, progress: bool, workers: Any
) -> SweepResult:
    """Solve the cases in the waves of `sweep`, and return its table."""
    with contextlib.closing(open_workers(workers)) as pool:
        run = _Run(solver, cases, pool, ProgressBar(len(cases), progress))
        with contextlib.closing(run.progress), contextlib.suppress(KeyboardInterrupt):
            run.solve(warm_start)
    done = run.records
    if len(done) < len(cases):
        warnings.warn(
            f"the sweep was interrupted after {len(done)} of {len(cases)} scenarios", OptimizeWarning, 3
        )
    elif cases and all(record["error"] for record in done.values()):
        warnings.warn(
            f"every scenario raised an exception. The first:\n{done[0]['error']}", OptimizeWarning, 3
        )
    rows = [_row(p, done.get(k) or solver.unsolved(Status.INTERRUPTED), names) for k, p in enumerate(cases)]
    return SweepResult(rows, len(names), names)
