"""The semismooth Newton method.

Munson, Facchinei, Ferris, Fischer and Kanzow, "The semismooth algorithm for large scale complementarity
problems" (1999).

Newton's method on Phi(x) = 0, the penalized Fischer-Burmeister equations, with the merit function
Psi = |Phi|^2 / 2. A step solves H d = -Phi for an element H of the B-subdifferential, and is searched
against the largest of a few recent merit values. When it is no descent direction, or its search fails, the
method returns to its best point and takes a gradient step. A projected-gradient crash may come first, and
three restarts with other settings come last (Table 7).

Two departures are on by default. Trial points are projected onto the box. And since projection can spoil a
Newton step, Levenberg-Marquardt steps in the variables that can move come before the gradient step.

Section 3 of Munson et al. (1999). A matrix that is not to be factored is never factored for a least-squares
step either.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core.driver import Run
from .._core.options import Options, iteration_limit, option
from .._core.status import Status
from .._linalg.matrix import Matrix, Vector, norm
from .._model.system import Extended, System
from .._reformulations.fischer import Fischer
from .registry import Method
from .steps import Progress, Trial, armijo, backtrack, trial_at

# Keeps the scale of an empty row or column finite.
_MIN_NORM = 1e-10
# The paper gives no values for the Armijo factor and the descent test; these are the customary ones.
SIGMA = 1e-4
RHO = 1e-8
POWER = 2.1
# The crash only picks a start, so it gets few steps, and none shorter than the tolerance.
_CRASH_STEPS = 10
_CRASH_TOLERANCE = 1e-5
_KRYLOV = ("lsqr", "gmres", "qmr")


@dataclass(frozen=True, eq=False, repr=False)
class LinearOptions(Options):
    linear_solver: str = option(
        "auto",
        "For the Newton system; auto is direct unless J is an operator or the factors are too large.",
        choices=("auto", "direct", *_KRYLOV),
    )
    factor_limit: int = option(200_000_000, "Entries in the factors above which auto turns to large_solver.")
    large_solver: str = option("gmres", "The Krylov solver that auto turns to.", choices=_KRYLOV)
    preconditioner: str = option("ilu", "For Krylov solvers, if there is a matrix.", choices=("ilu", "none"))
    inexact: bool = option(True, "Stop a Krylov solver at a relative residual of min(0.01, |Phi|).")
    singular: str = option(
        "least_squares",
        "The direction when the Newton matrix is singular. A perturbation adds a tenth of the merit to "
        "the diagonal.",
        choices=("least_squares", "lsqr", "perturbation", "gradient"),
    )


class NewtonSystem:
    """H d = -value, with H = diag(da) + diag(db) J."""

    def __init__(self, jac: Matrix, da: Vector, db: Vector, value: Vector, options: LinearOptions) -> None:
        self._jac, self._da, self._db, self._value, self._options = jac, da, db, value, options
        self._solver = _chosen_solver(jac, options)
        self.gradient: Vector = da * value + jac.rmatvec(db * value)
        """Of the merit |value|^2 / 2."""

    @cached_property
    def _matrix(self) -> Matrix:
        return self._jac.combine(self._da, self._db)

    def direction(self, shift: float = 0.0) -> Vector | None:
        """The solution with H + shift I, or None if there is none."""
        if self._solver == "direct":
            return self._jac.solve_combined(self._da + shift if shift else self._da, self._db, -self._value)
        matrix = self._matrix.combine(shift) if shift else self._matrix
        return _krylov_direction(matrix, self._value, self._solver, self._options)

    def singular_direction(self, merit: float) -> Vector | None:
        """The paper's stand-in for a Newton direction (3.2.2). None calls for a gradient step."""
        remedy = self._options.singular
        if remedy == "gradient":
            return None
        if remedy == "lsqr":
            return _lsqr(self._matrix, -self._value, 0.0)
        if remedy == "perturbation":
            shift = min(max(merit / 10, 1e-8), 1.0)
            for multiple in (1, 10):
                if (direction := self.direction(multiple * shift)) is not None:
                    return direction
        return self.least_squares(1e-10 * min(1.0, math.sqrt(merit)) + 1e-20)

    def least_squares(self, damping: float, movable: Vector | None = None) -> Vector | None:
        """The damped least-squares solution, in which only the `movable` variables change."""
        matrix = self._matrix
        if movable is not None:
            matrix = matrix.scaled(np.ones(matrix.n), movable.astype(float))
        if self._solver == "direct":
            return matrix.least_squares(-self._value, damping)
        return _lsqr(matrix, -self._value, damping)


def _chosen_solver(jac: Matrix, options: LinearOptions) -> str:
    solver, limit = options.linear_solver, options.factor_limit
    if solver in _KRYLOV:
        return solver
    if jac.has_entries and (solver == "direct" or jac.n * jac.n <= limit or jac.factor_entries() <= limit):
        return "direct"
    return options.large_solver


def _lsqr(matrix: Matrix, rhs: Vector, damping: float) -> Vector | None:
    from .._linalg.iterative import lsqr_solve

    return lsqr_solve(matrix.as_operator(), rhs, damping=damping)


def balancing(matrix: Matrix, value: Vector) -> tuple[Vector, Vector]:
    """The scaling (5)-(6), which gives unit length to the rows of [H, Phi] and then to the columns of H."""
    rows = 1 / np.maximum(np.hypot(value, matrix.row_norms(2)), _MIN_NORM)
    return rows, 1 / np.maximum(matrix.scaled(rows).column_norms(2), _MIN_NORM)


def _krylov_direction(matrix: Matrix, value: Vector, solver: str, options: LinearOptions) -> Vector | None:
    from .._linalg.iterative import incomplete_inverse, krylov_solve

    rows, columns = balancing(matrix, value)
    balanced = matrix.scaled(rows, columns)
    # A forcing term that shrinks with |Phi| keeps the convergence quadratic.
    forcing = min(1e-2, max(float(np.linalg.norm(value)), 1e-8)) if options.inexact else 1e-11
    inverse = incomplete_inverse(balanced) if options.preconditioner == "ilu" else None
    solution = krylov_solve(balanced, -rows * value, solver, forcing, inverse)
    return None if solution is None else columns * solution


@dataclass(frozen=True, eq=False, repr=False)
class SemismoothOptions(LinearOptions):
    maxiter: int = iteration_limit(5000)
    merit_function: str = option(
        "chen", "Penalized or plain Fischer-Burmeister.", choices=("chen", "fischer")
    )
    chen_lambda: float = option(
        0.8, "Weight of the plain function in the penalized one.", high=1, strict=True
    )
    crash_method: str = option(
        "none", "Begin with up to ten projected-gradient steps, or not.", choices=("gradient", "none")
    )
    nms_memory_size: int = option(4, "Merit values that the search remembers; 1 is monotone.", low=1)
    nms_initial_reference_factor: float = option(
        1.0, "The memory starts at this times the first merit.", low=1
    )
    nms_mstep_frequency: int = option(
        1,
        "The watchdog: with a value m, up to m - 1 short full steps in a row pass untested, and are taken "
        "back if the next one fails the test.",
    )
    restart_limit: int = option(3, "Restarts with other settings.", high=3)
    project: bool = option(
        True,
        "Project trial points onto the bounds. Otherwise F is continued linearly outside them, or "
        "evaluated there if keep_feasible is off.",
    )
    damped_steps: bool = option(
        True, "Try a Levenberg-Marquardt step after 7 halvings, not a gradient step after 29."
    )
    descent_test: str = option(
        "relative", "Take a direction's length relative to x, or as it is.", choices=("relative", "absolute")
    )
    patience: int = option(20, "Iterations without progress that end an attempt.", low=1)


def solve(run: Run, options: SemismoothOptions) -> Status:
    first = _Descent(run, options)
    status = first.iterate()
    for number, settings in enumerate(_restarts(options, first.crash_steps)[: options.restart_limit], 1):
        run.driver.check_solved(run.driver.acceptable_tol)
        _Descent(run, settings, f"restart {number}").iterate()
    return status


def _restarts(options: SemismoothOptions, crash_steps: int) -> list[SemismoothOptions]:
    """Table 7. A run that had no crash by choice gets one first."""
    base = replace(options, crash_method="none")
    if options.crash_method == "none":
        first = replace(options, crash_method="gradient")
    else:
        first = base if crash_steps else replace(base, chen_lambda=0.95)
    return [
        first,
        replace(base, chen_lambda=0.95, nms_mstep_frequency=4, nms_initial_reference_factor=5.0),
        replace(base, merit_function="fischer", nms_mstep_frequency=1, nms_initial_reference_factor=1.0),
    ]


class _Reference:
    """The non-monotone search's memory of merit values, and its watchdog (4.3.1).

    The watchdog lets up to m - 1 short full steps in a row pass untested. If the step after them cannot get
    below the reference value, the method goes back to the checkpoint: the last point that did.
    """

    def __init__(self, point: Trial, options: SemismoothOptions) -> None:
        self._memory = [options.nms_initial_reference_factor * point.merit] * options.nms_memory_size
        self._allowance = self._untested = options.nms_mstep_frequency - 1
        self._radius = max(1.0, norm(point.x))
        self.checkpoint = point

    @property
    def value(self) -> float:
        return max(self._memory)

    def excuses(self, point: Trial, trial: Trial) -> bool:
        return self._untested > 0 and trial.length == 1 and norm(trial.x - point.x) <= self._radius

    def record(self, point: Trial) -> None:
        if point.merit <= self.value:
            self._memory[self._memory.index(self.value)] = point.merit
            self.checkpoint, self._untested = point, self._allowance
        else:
            self._untested, self._radius = self._untested - 1, self._radius / 2

    def retreat(self) -> Trial:
        self._untested = 0
        return self.checkpoint

    def forget(self, point: Trial) -> None:
        self._memory = [point.merit] * len(self._memory)


class _Descent:
    """One run from the start, with one choice of settings."""

    def __init__(self, run: Run, options: SemismoothOptions, label: str = "") -> None:
        self._run, self._options, self._label = run, options, label
        self._system = run.system if options.project else Extended(run.system, options.keep_feasible)
        self._phi = Fischer(run.system, options.chen_lambda if options.merit_function == "chen" else 1.0)
        self._damping = 1e-3
        self.crash_steps = 0

    def iterate(self) -> Status:
        options = self._options
        point = trial_at(self._phi, self._run.x0, self._run.f0)
        if options.crash_method == "gradient":
            point = self._crash(point)
        best, reference = point, _Reference(point, options)
        progress = Progress(options.patience)
        while not progress.stalled(best.merit):
            # H d = -Phi, or a stand-in where that gives no descent, and the non-monotone search.
            model = self._linearize(point)
            direction, note = self._direction(point, model)
            trial = self._search(point, model, direction, reference)
            if trial is None and point is not reference.checkpoint:
                point, self._label = reference.retreat(), "watchdog"
                continue
            if trial is None and options.damped_steps and note != "gradient":
                trial, note = self._damped_step(point, model), "damped"
            if trial is None:
                # The last resort is monotone, from the best point, so the memory starts afresh.
                trial, note = self._gradient_step(best, self._system, SIGMA), "gradient"
                if trial is None:
                    break
                reference.forget(trial)
            point = trial
            reference.record(point)
            self._report(point, note)
            if point.merit < best.merit:
                best = point
        return Status.STALLED

    def _report(self, point: Trial, note: str) -> None:
        self._run.step(point.x, point.f, point.length, f"{note} ({self._label})" if self._label else note)
        self._label = ""

    def _linearize(self, point: Trial) -> NewtonSystem:
        jac = self._system.jac(point.x)
        return NewtonSystem(jac, *self._phi.diagonals(point.x, point.f, jac), point.value, self._options)

    def _direction(self, point: Trial, model: NewtonSystem) -> tuple[Vector | None, str]:
        """A direction of descent, if there is one, and its name."""
        if self._descends(point, model, newton := model.direction()):
            return newton, "newton"
        other = model.singular_direction(point.merit)
        return other if self._descends(point, model, other) else None, self._options.singular.replace(
            "_", " "
        )

    def _descends(self, point: Trial, model: NewtonSystem, direction: Vector | None) -> bool:
        if direction is None:
            return False
        # The paper's test (4) refuses every long step, even in a model whose variables are all large.
        size = 1.0 + norm(point.x) if self._options.descent_test == "relative" else 1.0
        return bool(model.gradient.dot(direction) < -RHO * min(norm(direction) / size, 1e100) ** POWER)

    def _search(
        self, point: Trial, model: NewtonSystem, direction: Vector | None, reference: _Reference
    ) -> Trial | None:
        if direction is None:
            return None
        limit, slope = reference.value, float(model.gradient.dot(direction))

        def accept(trial: Trial) -> bool:
            return trial.merit <= limit + SIGMA * trial.length * slope or reference.excuses(point, trial)

        trials = 8 if self._options.damped_steps else 30
        return backtrack(self._system, self._phi, point.x, direction, accept, trials=trials)

    def _damped_step(self, point: Trial, model: NewtonSystem) -> Trial | None:
        system, x, gradient = self._system, point.x, model.gradient
        blocked = ((x <= system.floor) & (gradient > 0)) | ((x >= system.ceiling) & (gradient < 0))
        accept = armijo(point, gradient, SIGMA, point.merit)
        for _ in range(6):
            self._run.check_time()
            damping = self._damping * min(1.0, math.sqrt(point.merit)) + 1e-20
            trial = backtrack(system, self._phi, x, model.least_squares(damping, ~blocked), accept, trials=3)
            if trial is not None:
                self._damping = max(self._damping * (0.1 if trial.length == 1 else 2), 1e-12)
                return trial
            self._damping = min(30 * self._damping, 1e8)
        return None

    def _gradient_step(self, point: Trial, system: System, sigma: float, trials: int = 30) -> Trial | None:
        gradient = self._linearize(point).gradient
        accept = armijo(point, gradient, sigma, point.merit)
        return backtrack(system, self._phi, point.x, -gradient, accept, trials=trials)

    def _crash(self, point: Trial) -> Trial:
        trials = math.ceil(-math.log2(_CRASH_TOLERANCE))
        while self.crash_steps < _CRASH_STEPS:
            trial = self._gradient_step(point, self._run.system, _CRASH_TOLERANCE, trials)
            if trial is None:
                break
            point = trial
            self.crash_steps += 1
            self._report(point, "crash")
        return point


METHOD = Method(solve, SemismoothOptions)
