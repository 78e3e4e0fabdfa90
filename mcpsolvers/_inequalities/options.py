"""The options of `solve_inequalities`."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._core.options import iteration_limit, option
from .._reformulations.plus import PLUS_FUNCTIONS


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
