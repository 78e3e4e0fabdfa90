"""What the Pyomo plugin's analyses of a model use. It stands apart because it loads SciPy."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from .._core.status import Status
from .._linalg.matrix import Vector, norm
from .._linalg.sparse import Layout
from .._model.problem import ParametricProblem
from .._sensitivity import differentiate
from .._sensitivity.implicit import Flat, Sensitivity
from .._solutions.result import Solutions
from .._sweep import ProgressBar, SweepResult, _row, _Run
from .._sweep.scenario import Record, Solver
from .._sweep.workers import open_workers

__all__ = [
    "Flat", "ParametricProblem", "Record", "Sensitivity", "Solutions", "Solver", "SweepResult",
    "differentiate", "lowest_direction", "run_sweep",
]  # fmt: skip

# Keeps the projection defined where the constraints are dependent.
_PROJECTION_DAMPING = 1e-12
# An extreme eigenvalue shows its sign long before.
_LANCZOS_STEPS = 80


def run_sweep(
    solver: Solver, cases: list[Any], names: Sequence[str], warm_start: bool, progress: bool, workers: Any
) -> SweepResult:
    """Solve the cases in the rounds of `sweep`, and return its table."""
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


def lowest_direction(curvature: Any, walls: Any) -> Vector | None:
    """A unit d with ``walls @ d = 0`` and d'Hd about as low as can be; None if there is none.

    Both matrices are sparse. This is Lanczos's method on the projected H, with full orthogonalisation.
    """
    (m, n), entries = walls.shape, walls.tocoo()
    diagonal = np.arange(n + m)
    rows = np.concatenate([diagonal, n + entries.row, entries.col])
    columns = np.concatenate([diagonal, entries.col, n + entries.row])
    values = np.concatenate([np.where(diagonal < n, 1.0, -_PROJECTION_DAMPING), entries.data, entries.data])
    solve = Layout(n + m, rows, columns).matrix(values).factor()
    basis = np.zeros((0, n))
    vector = np.random.default_rng(0).standard_normal(n)
    for _ in range(_LANCZOS_STEPS):
        size = norm(vector)
        for _ in range(2):  # once is not enough where most of the vector cancels
            if (projected := solve(np.append(vector, np.zeros(m)))) is None:
                return None
            vector = projected[:n] - (basis @ projected[:n]) @ basis
        if norm(vector) <= 1e-6 * size:
            break
        basis = np.vstack([basis, vector / norm(vector)])
        vector = curvature @ basis[-1]
    if not len(basis):
        return None
    direction: Vector = np.linalg.eigh(basis @ (curvature @ basis.T))[1][:, 0] @ basis
    return direction if np.abs(walls @ direction).max(initial=0.0) <= 1e-8 else None
