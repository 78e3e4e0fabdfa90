"""The options, the limits, the best point and the acceptance test, on the user's own unscaled values."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from .._core.driver import ACCEPTABLE_TOLERANCE, TARGET_TOLERANCE, Iteration
from .._core.options import iteration_limit, option
from .._core.status import Finished, Status
from .._reformulations.plus import PLUS_FUNCTIONS
from .system import Array, Point


@dataclass(frozen=True, eq=False)
class InequalityOptions:
    maxiter: int = iteration_limit(2000)
    time_limit: float = option(math.inf, "Seconds for the whole solve.")
    norm: int = option(2, "The norm of the violation that is minimised, 1 or 2.", low=1, high=2)
    plus_function: object = option(
        "softplus", "The smooth plus function, or your own.", choices=tuple(PLUS_FUNCTIONS), kind=object
    )
    alpha: float | None = option(
        None,
        "The first alpha; by default it follows from the violation at the start.",
        strict=True,
        kind=float,
    )
    alpha_growth: float | None = option(
        None,
        "A fixed factor on alpha at each iteration; by default it adapts.",
        low=1,
        strict=True,
        kind=float,
    )
    scale_rows: bool = option(True, "Give the rows gradients of equal length while seeking a feasible point.")
    memory: int = option(10, "Steps remembered by lbfgs, and by newton on a nonlinear system.", low=1)


class Monitor:
    """`record` and `check_time` end the solve by raising `Finished`."""

    def __init__(self, options: InequalityOptions, tol: float | None) -> None:
        self.options = options
        self.target_tol = TARGET_TOLERANCE if tol is None else tol
        self.acceptable_tol = ACCEPTABLE_TOLERANCE if tol is None else tol
        self.observers: list[Callable[[Iteration, Point], None]] = []
        self.history: list[Iteration] = []
        self.certificate: Array | None = None
        self.settled = False
        """Whether the minimisation of the violation has converged."""
        self._deadline = perf_counter() + options.time_limit
        self._nearest: Point | None = None
        self._least: Point | None = None
        self._least_norm = math.inf

    @property
    def best(self) -> Point | None:
        """A point within the tolerance if there was one, otherwise the least violation in the chosen norm."""
        return (
            self._nearest if self._nearest and self._nearest.violation <= self.acceptable_tol else self._least
        )

    def record(self, point: Point, stage: str, length: float = math.nan, beta: float = math.nan) -> None:
        if self._nearest is None or point.violation < self._nearest.violation:
            self._nearest = point
        scaled = np.maximum(point.values, 0) / (point.violation or 1.0)
        norm = point.violation * float(np.linalg.norm(scaled, self.options.norm))
        # Of two points that rounding cannot tell apart, the later has the smaller gradient.
        if norm <= self._least_norm * (1 + 1e-14):
            self._least, self._least_norm = point, min(norm, self._least_norm)
        iteration = Iteration(len(self.history), stage, point.violation, length, parameter=beta)
        self.history.append(iteration)
        for observer in self.observers:
            observer(iteration, point)
        if point.violation <= self.target_tol:
            raise Finished(Status.SOLVED)
        if iteration.nit >= self.options.maxiter:
            raise Finished(Status.ITERATION_LIMIT)
        self.check_time()

    def check_time(self) -> None:
        if perf_counter() > self._deadline:
            raise Finished(Status.TIME_LIMIT)

    def final_status(self, status: Status) -> Status:
        """The status to report, where `status` says why the iteration ended."""
        best = self.best
        if best is not None and best.violation <= self.acceptable_tol:
            return Status.SOLVED if best.violation <= self.target_tol else Status.ACCEPTABLE
        return Status.INFEASIBLE if self.certificate is not None and status == Status.STALLED else status
