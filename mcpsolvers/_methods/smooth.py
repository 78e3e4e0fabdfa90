"""The smoothing method.

C. Chen, "Smoothing Methods in Mathematical Programming" (1995), Algorithm 4.4.5 as in Appendix C.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core.driver import Run
from .._core.options import Options, option
from .._core.status import Status
from .._core.system import Extended
from .._linalg.matrix import Matrix, Vector
from .._presolve.scaling import Scaled
from .._reformulations.chen import SmoothEquations
from .._reformulations.minmap import MinMap
from .._reformulations.plus import PLUS_FUNCTIONS, plus_function
from .registry import Method
from .smooth_preprocessors import projected_newton, projected_sor

_STEEP_DIAGONAL, _SCALED_DIAGONAL = 100.0, 10.0


@dataclass(frozen=True, eq=False, repr=False)
class SmoothOptions(Options):
    plus_function: Any = option(
        "softplus",
        "The smooth plus function, or an object of your own.",
        choices=tuple(PLUS_FUNCTIONS),
        kind=object,
    )
    preprocessor: str = option(
        "none", "What runs before the smoothing.", choices=("none", "sor", "newton", "both")
    )
    sor_sweeps: int = option(50, "Most sweeps of the SOR preprocessor.")
    sor_relaxation: float = option(1.0, "Its relaxation factor.", high=2, strict=True)
    newton_steps: int = option(20, "Most steps of the projected Newton preprocessor.")
    diagonal_scaling: bool = option(True, "Scale rows whose diagonal entry is 100 or more at the start.")
    diagonal_floor: float = option(1e-9, "Least size of a bounded variable's diagonal entry.", high=1)
    step_factor: float = option(0.75, "Shortens a refused step.", high=1, strict=True)
    alpha_growth: float = option(2.0, "Multiplies alpha on a stall.", low=1, strict=True)
    purify: bool = option(True, "Finish a linear problem exactly on its active set.")
    memory: int = option(1, "A step must improve on the worst of this many merit values.", low=1)
    least_squares: bool = option(True, "Take a damped least-squares step where Newton's fails.")
    project: bool = option(False, "Project trial points onto the box.")
    shortest: float = option(1e-4, "")
    patience: int = option(30, "")
    slow: float = option(0.0, "")
    first: float = option(1.0, "")


class _Point(NamedTuple):
    y: Vector
    f: Vector
    value: Vector
    merit: float
    length: float = 1.0


class _Smoother:
    def __init__(self, run: Run, options: SmoothOptions) -> None:
        self.run, self.options, self.n = run, options, run.system.n
        self.projects = options.project and options.keep_feasible and not run.system.linear
        self.system = run.system if self.projects else Extended(run.system, options.keep_feasible)
        self.equations = SmoothEquations(run.system, plus_function(options.plus_function))
        self.alpha = 0.0
        self._active: Vector | None = None
        self._tried: set[bytes] = set()

    def at(self, y: Vector, f: Vector, length: float = 1.0) -> _Point:
        value = self.equations.value(y, f, 1 / self.alpha)
        return _Point(y, f, value, 0.5 * float(value.dot(value)), length)

    def alpha_at(self, y: Vector, f: Vector) -> float:
        residual = self.equations.value(y, f, 0.0)
        size = min(max(math.sqrt(residual.dot(residual) / len(residual)), 1e-100), 1e100)
        return 1 / size if size < 1 else 1 / math.sqrt(size)

    def search(self, point: _Point, direction: Vector, bar: float, shortest: float) -> _Point | None:
        length, n = 1.0, self.n
        while length >= shortest:
            y = point.y + length * direction
            if self.projects:
                y[:n] = self.system.project(y[:n])
            f = self.system.fun(y[:n])
            if f is not None and (trial := self.at(y, f, length)).merit < bar:
                return trial
            length *= self.options.step_factor
        return None

    def step(self, point: _Point, jac: Matrix, bar: float) -> tuple[_Point | None, str]:
        equations, options = self.equations, self.options
        linear = equations.linearise(
            point.y, point.f, point.value, jac, 1 / self.alpha, options.diagonal_floor
        )
        dx = jac.solve_combined(linear.da, linear.db, linear.rhs)
        if dx is not None:
            shortest = options.shortest if options.least_squares else 1e-12
            trial = self.search(point, equations.complete(dx, linear, point.value, jac), bar, shortest)
            if trial is not None:
                return trial, ""
        if options.least_squares:
            matrix = jac.combine(linear.da, linear.db)
            size = min(1.0, math.sqrt(2 * point.merit))
            for damping in (1e-6, 1e-3, 1.0):
                dx = matrix.least_squares(linear.rhs, damping * size + 1e-20)
                if dx is not None:
                    trial = self.search(
                        point,
                        equations.complete(dx, linear, point.value, jac),
                        bar,
                        1e-2 if damping < 1 else 1e-6,
                    )
                    if trial is not None:
                        return trial, "least squares"
        return None, ""

    def purify(self, x: Vector, f: Vector, jac: Matrix) -> None:
        system = self.run.system
        natural = MinMap(system)
        held, free = natural.diagonals(x, f, jac)
        active = (held * np.where(x - system.lower <= f, -1, 1)).astype(np.int8)
        settled = self._active is not None and np.array_equal(active, self._active)
        self._active = active
        if not (settled or system.error(x, f) <= self.run.tol) or active.tobytes() in self._tried:
            return
        self._tried.add(active.tobytes())
        direction = jac.solve_combined(held, free, -natural.value(x, f))
        if direction is not None:
            exact = system.project(
                np.where(active < 0, system.lower, np.where(active > 0, system.upper, x + direction))
            )
            value = system.fun(exact)
            if value is not None and system.error(exact, value) <= self.run.tol:
                self.run.step(exact, value, 1.0, "purified", 0.0)

    def iterate(self, x: Vector, f: Vector) -> Status:
        run, options, n = self.run, self.options, self.n
        y = self.equations.lift(x, f)
        self.alpha = options.first * self.alpha_at(y, f)
        point = self.at(y, f)
        merits = deque([point.merit], options.memory)
        idle, best = 0, math.inf
        jac = self.system.jac(x)
        while idle < options.patience:
            trial, note = self.step(point, jac, max(merits))
            idle += 1
            slow = trial is None or abs(trial.merit - point.merit) < options.slow * point.merit
            if trial is not None:
                point = trial
                if options.purify and self.system.linear:
                    self.purify(point.y[:n], point.f, jac)
                run.step(point.y[:n], point.f, point.length, note, 1 / self.alpha)
                jac = self.system.jac(point.y[:n])
            else:
                idle += 4
            alpha = self.alpha_at(point.y, point.f)
            if alpha > 1.02 * best or best == math.inf:
                idle, best = 0, alpha
            if alpha >= self.alpha:
                self.alpha = alpha
            elif (
                slow
                or np.linalg.norm(self.equations.gradient(point.y, point.f, point.value, jac, 1 / self.alpha))
                <= run.tol
            ):
                self.alpha *= options.alpha_growth
            point = self.at(point.y, point.f)
            merits.append(point.merit)
        return Status.STALLED


def _preprocess_and_smooth(run: Run, options: SmoothOptions) -> Status:
    smoother, x, f = _Smoother(run, options), run.x0, run.f0
    if options.preprocessor in ("sor", "both"):
        x, f = projected_sor(run, x, f, options.sor_sweeps, options.sor_relaxation)
    if options.preprocessor in ("newton", "both"):
        x, f = projected_newton(run, x, f, options.newton_steps)
    return smoother.iterate(x, f)


def solve(run: Run, options: SmoothOptions) -> Status:
    if options.diagonal_scaling:
        diagonal = np.abs(run.system.jac(run.x0).diagonal())
        if (steep := diagonal >= _STEEP_DIAGONAL).any():
            view = Scaled(run.system, np.where(steep, _SCALED_DIAGONAL / diagonal, 1.0))
            start = view.point(run.x0, run.f0)
            return run.attempt(
                run.stage, lambda stage: _preprocess_and_smooth(stage, options), system=view, start=start
            )
    return _preprocess_and_smooth(run, options)


METHOD = Method(solve, SmoothOptions)
