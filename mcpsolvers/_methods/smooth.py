"""The smoothing method.

C. Chen, "Smoothing Methods in Mathematical Programming" (1995), Algorithm 4.4.5 as Appendix C implements it.

In the natural residual r, a smooth function p(x, beta) takes the place of max(x, 0). That gives smooth
equations R(y) = 0, where y holds x and the multipliers w and v of the variables with two bounds. Each
iteration takes one Newton step on them, shortened until |R|^2 / 2 falls, and then sharpens the smoothing.
With s the root mean square of r, alpha = 1 / beta rises to

    1 / s  if s < 1,   1 / sqrt(s)  otherwise                                   (4.20)

or doubles on a stall. So beta vanishes with the residual, and convergence is fast near a regular solution.
A linear problem is finished exactly, on the active set that the iterates settle on (Theorem 4.2.5).

The defaults depart from the thesis in the plus function, projected trial points, a non-monotone search,
damped steps where Newton's fails, a relative diagonal floor, and an earlier test for a stall. Each departure
is an option.

The two preprocessors of the smoothing method (Chen 1995, section 4.5).

Each takes a point of the box with F there, and returns one with a natural residual that is no larger.

The exact finish of a linear problem from a nearby point (Chen 1995, Theorem 4.2.5).

The theorem needs an alpha that no float can hold. In practice the active set shows far earlier, so it is
tried as soon as two iterates agree on it, and the recomputed residual decides.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core.driver import Run
from .._core.options import Options, option
from .._core.status import Status
from .._linalg.matrix import Matrix, Vector, norm
from .._model.system import Extended
from .._presolve.scaling import Scaled
from .._reformulations.chen import SmoothEquations
from .._reformulations.minmap import MinMap
from .._reformulations.plus import PLUS_FUNCTIONS, plus_function
from .registry import Method
from .steps import (
    Progress,
    Trial,
    active_set_direction,
    backtrack,
    damped_directions,
    first_accepted,
    trial_at,
    vertex,
)

# A preprocessor goes on only while each step cuts the squared residual to this fraction.
_SOR_PROGRESS = 0.999
_NEWTON_PROGRESS = 0.9
_NEWTON_TRIALS = 4
# Section 4.5 gives the threshold. The size after scaling is Billups's (1996), for the same rule.
_STEEP_DIAGONAL = 100.0
_SCALED_DIAGONAL = 10.0
# The shortest steps tried: with another direction to fall back on, and without.
_MIN_STEP_BEFORE_FALLBACK = 1e-3
_MIN_STEP = 1e-12
# Searches in a row that may fail, each under a larger alpha.
_MAX_FAILED_SEARCHES = 4
Sweep = Callable[[Vector], None]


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


class Purifier:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._last = self._tried = b""

    def finish(self, x: Vector, f: Vector, jac: Matrix) -> None:
        """End the solve at the vertex that x points to, if that is worth a factorization and solves."""
        run, system = self._run, self._run.system
        low, high = x - system.lower <= f, x - system.upper >= f
        active = low.tobytes() + high.tobytes()
        settled, self._last = active == self._last, active
        if active == self._tried or not (settled or system.error(x, f) <= run.driver.acceptable_tol):
            return
        self._tried = active
        reached = vertex(system, jac, x, f, low, high)
        if reached is not None and system.error(*reached) <= run.tol:
            run.step(*reached, 1.0, "purified", 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class SmoothOptions(Options):
    plus_function: Any = option(
        "chks",
        "The smooth plus function, or an object of your own.",
        choices=tuple(PLUS_FUNCTIONS),
        kind=object,
    )
    preprocessor: str = option(
        "sor", "What runs before the smoothing.", choices=("none", "sor", "newton", "both")
    )
    sor_sweeps: int = option(50, "Most sweeps of the SOR preprocessor.")
    sor_relaxation: float = option(1.0, "The relaxation factor of SOR.", high=2, strict=True)
    newton_steps: int = option(20, "Most steps of the projected Newton preprocessor.")
    diagonal_scaling: bool = option(True, "Scale rows whose diagonal entry is 100 or more at the start.")
    diagonal_floor: float = option(1e-9, "Least size of a bounded variable's diagonal entry.", high=1)
    relative_floor: bool = option(True, "Shrink that floor with a row whose entries are all below 1.")
    step_factor: float = option(0.75, "Shortens a refused step.", high=0.99, low=0.01)
    alpha_growth: float = option(2.0, "Multiplies alpha on a stall.", low=1, high=1e6)
    stall_change: float = option(0.01, "A smaller relative change of the merit is a stall.", high=1)
    purify: bool = option(True, "Finish a linear problem exactly on its active set.")
    memory: int = option(5, "Merit values that the search remembers; 1 is monotone.", low=1)
    project: bool = option(
        True,
        "Project trial points onto the bounds, unless F is linear. Otherwise keep_feasible continues F "
        "linearly outside them.",
    )
    damped_steps: bool = option(True, "Try Levenberg-Marquardt steps where Newton's fails.")
    patience: int = option(30, "Iterations without progress that end an attempt.", low=1)


def solve(run: Run, options: SmoothOptions) -> Status:
    if options.diagonal_scaling:
        diagonal = np.abs(run.system.jac(run.x0).diagonal())
        if (steep := diagonal >= _STEEP_DIAGONAL).any():
            view = Scaled(run.system, np.where(steep, _SCALED_DIAGONAL / diagonal, 1.0))
            start = view.point(run.x0, run.f0)
            return run.attempt(run.stage, lambda stage: _smooth(stage, options), system=view, start=start)
    return _smooth(run, options)


def _smooth(run: Run, options: SmoothOptions) -> Status:
    smoother, x, f = _Smoother(run, options), run.x0, run.f0
    if options.preprocessor in ("sor", "both"):
        x, f = projected_sor(run, x, f, options.sor_sweeps, options.sor_relaxation)
    if options.preprocessor in ("newton", "both"):
        x, f = projected_newton(run, x, f, options.newton_steps)
    return smoother.iterate(x, f)


def alpha_for(mean_square: float) -> float:
    """Rule (4.20), from the mean square of the natural residual."""
    size = min(max(math.sqrt(mean_square), 1e-100), 1e100)
    return 1 / size if size < 1 else 1 / math.sqrt(size)


class _Point(NamedTuple):
    """y with F, R and |R|^2 / 2 there, and the step that led to it."""

    y: Vector
    f: Vector
    value: Vector
    merit: float
    length: float = 1.0


class _Smoother:
    def __init__(self, run: Run, options: SmoothOptions) -> None:
        self._run, self._options, self._n = run, options, run.system.n
        # A linear F is known outside the box for free, and the theory holds for the straight step.
        self._projects = options.project and not run.system.linear
        self._system = run.system if self._projects else Extended(run.system, options.keep_feasible)
        self._equations = SmoothEquations(run.system, plus_function(options.plus_function))
        self._purifier = Purifier(run) if options.purify and run.system.linear else None
        self._beta = math.inf
        self._failure = Status.STALLED

    def iterate(self, x: Vector, f: Vector) -> Status:
        options, y = self._options, self._equations.lift(x, f)
        mean_square = self._mean_square(y, f)
        self._beta = 1 / alpha_for(mean_square)
        point = self._at(y, f)
        merits = deque([point.merit], options.memory)
        progress, failures = Progress(options.patience), 0
        while failures < _MAX_FAILED_SEARCHES and not progress.stalled(mean_square):
            # Steps 3 and 4: Newton's direction for R, shortened until the merit falls.
            trial, note = self._step(point, max(merits))
            if trial is None:
                failures += 1
                self._beta /= options.alpha_growth
            else:
                failures = 0
                self._report(trial, note)
                # Step 5: alpha follows the residual by (4.20), or grows on a stall.
                mean_square = self._mean_square(trial.y, trial.f)
                proposed = 1 / alpha_for(mean_square)
                if proposed <= self._beta:
                    self._beta = proposed
                elif self._stalled(point, trial):
                    self._beta = max(self._beta / options.alpha_growth, 1e-100)
                point = trial
            # R has changed with alpha.
            point = self._at(point.y, point.f)
            merits.append(point.merit)
        return self._failure if failures else Status.STALLED

    def _at(self, y: Vector, f: Vector, length: float = 1.0) -> _Point:
        value = self._equations.value(y, f, self._beta)
        return _Point(y, f, value, 0.5 * float(value.dot(value)), length)

    def _mean_square(self, y: Vector, f: Vector) -> float:
        residual = self._equations.value(y, f, 0.0)
        return float(residual.dot(residual)) / len(residual)

    def _jac(self, point: _Point) -> Matrix:
        return self._system.jac(point.y[: self._n])

    def _report(self, point: _Point, note: str) -> None:
        x = point.y[: self._n]
        if self._purifier is not None:
            self._purifier.finish(x, point.f, self._jac(point))
        self._run.step(x, point.f, point.length, note, self._beta)

    def _stalled(self, before: _Point, after: _Point) -> bool:
        if abs(after.merit - before.merit) < self._options.stall_change * before.merit:
            return True
        gradient = self._equations.gradient(after.y, after.f, after.value, self._jac(after), self._beta)
        return norm(gradient) <= self._run.driver.acceptable_tol

    def _step(self, point: _Point, reference: float) -> tuple[_Point | None, str]:
        equations, options, jac = self._equations, self._options, self._jac(point)
        floor = options.diagonal_floor, options.relative_floor
        linear = equations.linearise(point.y, point.f, point.value, jac, self._beta, *floor)

        def along(dx: Vector) -> _Point | None:
            return self._search(point, equations.complete(dx, linear, point.value, jac), reference)

        self._run.check_time()
        newton = jac.solve_combined(linear.da, linear.db, linear.rhs)
        if newton is not None and (trial := along(newton)) is not None:
            return trial, "newton"
        if not options.damped_steps:
            self._failure = Status.SINGULAR if newton is None else Status.STALLED
            return None, ""
        for dx in damped_directions(self._run, jac.combine(linear.da, linear.db), linear.rhs, point.merit):
            if (trial := along(dx)) is not None:
                return trial, "damped"
        return None, ""

    def _search(self, point: _Point, direction: Vector, reference: float) -> _Point | None:
        """Step 4 of Appendix C, which asks for a decrease but not for a sufficient one."""
        options, n = self._options, self._n

        def attempt(length: float) -> _Point | None:
            y = point.y + length * direction
            if self._projects:
                y[:n] = self._system.project(y[:n])
            if (f := self._system.fun(y[:n])) is None:
                return None
            trial = self._at(y, f, length)
            return trial if trial.merit < reference else None

        trials = 1 + int(
            math.log(_MIN_STEP_BEFORE_FALLBACK if options.damped_steps else _MIN_STEP, options.step_factor)
        )
        return first_accepted(attempt, trials, options.step_factor)


METHOD = Method(solve, SmoothOptions, ("full", "rows", "none"))
