"""One solve from start to result. Every entry point comes through here, and it needs no SciPy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TextIO

from .._core.records import Outcome
from .._model.problem import Problem
from .compiled import attempt_problem, hand_over
from .prepared import Prepared

if TYPE_CHECKING:
    from .._methods.registry import Method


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
    if callback is None and not verbose:
        found = attempt_problem(prepared, problem, dict, interruptible)
        return Outcome(**found) if type(found) is dict else hand_over(prepared, problem, found, interruptible)
    from .drive import drive

    return drive(prepared, problem, callback, verbose, stream, interruptible)
