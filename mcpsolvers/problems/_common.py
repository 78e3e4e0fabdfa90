"""Checks of the arguments that the problems share, and the two commonest shapes of problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._model.problem import Problem, linear_problem

Array = NDArray[np.float64]
Function = Callable[[Array], Array]


def check_integer(name: str, value: object, least: int = 1, most: float = np.inf) -> None:
    """Raise ValueError unless `value` is an integer from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, (int, np.integer)) or not least <= value <= most:
        allowed = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {allowed}, not {value!r}")


def numbered_start(starts: Sequence[Sequence[float]], start: int) -> Array:
    """Start number `start`, counted from 1 as the literature does."""
    check_integer("start", start, 1, len(starts))
    return np.array(starts[start - 1], dtype=float)


def ncp(fun: Function, jac: Function, x0: ArrayLike, names: Sequence[str] | None = None) -> Problem:
    """The problem 0 <= x, F(x) >= 0, x'F(x) = 0."""
    n = np.size(x0)
    return Problem(fun, np.array(x0, dtype=float), (np.zeros(n), np.full(n, np.inf)), jac=jac, names=names)


def lcp(M: Any, q: ArrayLike) -> Problem:
    """The problem 0 <= x, M x + q >= 0, x'(M x + q) = 0, started at zero."""
    n = np.size(q)
    return linear_problem(M, np.asarray(q, dtype=float), (np.zeros(n), np.full(n, np.inf)), np.zeros(n))
