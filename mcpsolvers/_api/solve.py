"""One solve from start to result. Every entry point comes through here, and it needs no SciPy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TextIO

from .._core.result import Outcome
from .._methods.registry import Method
from .._model.problem import Problem
from .drive import drive
from .prepared import Prepared


def solve_problem(
    problem: Problem,
    method: str = "auto",
    *,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    verbose: int = 0,
    stream: TextIO | None = None,
    interruptible: bool = False,
    recipe: Method | None = None,
) -> Outcome:
    """Prepare for one solve, and run it."""
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a Problem, not {type(problem).__name__}")
    return solve_prepared(
        Prepared(method, tol, options, recipe), problem, callback, verbose, stream, interruptible
    )


def solve_prepared(
    prepared: Prepared,
    problem: Problem,
    callback: Callable[..., Any] | None = None,
    verbose: int = 0,
    stream: TextIO | None = None,
    interruptible: bool = False,
) -> Outcome:
    """With `interruptible`, Ctrl-C gives an outcome that holds the best point."""
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")
    return drive(prepared, problem, callback, verbose, stream, interruptible)
