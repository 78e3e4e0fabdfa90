"""The two preprocessors of the smoothing method (Chen 1995, section 4.5).

Each takes a point of the box with F there, and returns one with a natural residual that is no larger.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.driver import Run
from ..._linalg.matrix import Vector
from ..._reformulations.minmap import MinMap
from ..steps.active_set import active_set_direction
from ..steps.search import Trial, backtrack, trial_at

Sweep = Callable[[Vector], None]

# A preprocessor goes on only while each step cuts the squared residual to this fraction.
_SOR_PROGRESS = 0.999
_NEWTON_PROGRESS = 0.9
_NEWTON_TRIALS = 4


def projected_newton(run: Run, x: Vector, f: Vector, steps: int) -> tuple[Vector, Vector]:
    """Newton steps in the variables that F does not press against a bound, projected onto the box."""
    system = run.system
    natural = MinMap(system)
    point = trial_at(natural, x, f)
    for _ in range(steps):
        held = ((point.x <= system.lower) & (point.f >= 0)) | ((point.x >= system.upper) & (point.f <= 0))
        direction = active_set_direction(system.jac(point.x), held, np.where(held, 0.0, point.f))
        accept = _below(_NEWTON_PROGRESS * point.merit)
        trial = backtrack(system, natural, point.x, direction, accept, trials=_NEWTON_TRIALS)
        if trial is None:
            break
        point = trial
        run.step(point.x, point.f, point.length, "projected newton")
    return point.x, point.f


def _below(merit: float) -> Callable[[Trial], bool]:
    return lambda trial: trial.merit < merit


def projected_sor(run: Run, x: Vector, f: Vector, sweeps: int, relaxation: float) -> tuple[Vector, Vector]:
    """Successive overrelaxation on the linearised problem, if its matrix has a positive diagonal."""
    system = run.system
    jac = system.jac(x)
    if not jac.has_entries or not (jac.diagonal() > 0).all():
        return x, f
    natural, array = MinMap(system), jac.export()
    offset, gains = f - jac.matvec(x), relaxation / jac.diagonal()
    build = _sparse_sweep if jac.has_pattern else _dense_sweep
    sweep = build(
        array, offset, gains, np.maximum(system.lower, system.floor), np.minimum(system.upper, system.ceiling)
    )
    start = point = trial_at(natural, x, f)
    for count in range(sweeps):
        swept = point.x.copy()
        sweep(swept)
        trial = trial_at(natural, swept, jac.matvec(swept) + offset)
        # The first sweep may raise the residual as it moves variables off their bounds.
        if not trial.merit < (_SOR_PROGRESS * point.merit if count else np.inf):
            break
        point = trial
        run.check_time()
    value = system.fun(point.x)
    if value is None or not trial_at(natural, point.x, value).merit < start.merit:
        return x, f
    run.step(point.x, value, 1.0, "sor")
    return point.x, value


def _dense_sweep(array: Vector, offset: Vector, gains: Vector, lower: Vector, upper: Vector) -> Sweep:
    rows = list(zip(array, offset.tolist(), gains.tolist(), lower.tolist(), upper.tolist(), strict=True))

    def sweep(x: Vector) -> None:
        for i, (row, constant, gain, low, high) in enumerate(rows):
            x[i] = min(max(x[i] - gain * (row.dot(x) + constant), low), high)

    return sweep


def _sparse_sweep(array: Any, offset: Vector, gains: Vector, lower: Vector, upper: Vector) -> Sweep:
    """Variables that do not touch each other are relaxed at once, which is SOR in another order."""
    blocks = [
        (group, array[group, :], offset[group], gains[group], lower[group], upper[group])
        for group in _independent_sets(array)
    ]

    def sweep(x: Vector) -> None:
        for group, rows, constant, gain, low, high in blocks:
            x[group] = np.minimum(np.maximum(x[group] - gain * (rows @ x + constant), low), high)

    return sweep


def _independent_sets(array: Any) -> list[Vector]:
    """In each round, the variables that outrank all their waiting neighbours in a fixed shuffle."""
    entries, n = array.tocoo(), array.shape[0]
    rank = np.random.default_rng(0).permutation(n)
    rows, columns = entries.row[entries.row != entries.col], entries.col[entries.row != entries.col]
    behind = rank[rows] < rank[columns]
    losers, winners = np.where(behind, rows, columns), np.where(behind, columns, rows)
    waiting, groups = np.ones(n, dtype=bool), []
    while waiting.any():
        ready = waiting.copy()
        ready[losers] = False
        groups.append(ready.nonzero()[0])
        waiting &= ~ready
        losers, winners = losers[waiting[winners]], winners[waiting[winners]]
    return groups
