"""Solve a model with surplus equations, and refuse it if the other rows do not imply them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.status import Status
from .._nl.names import listed
from .._nl.refusal import ModelError, not_square
from .._nl.square import ModelProblem

if TYPE_CHECKING:
    from .._core.outcome import Outcome
    from .._linalg.matrix import Vector

    Solve = Callable[[ModelProblem, Mapping[str, Any], bool], Outcome]

# An implied equation can miss the tolerance by a few times the others' error; a step or two mends that.
_POLISHING_STEPS = 10


def solve_overdetermined(problem: ModelProblem, options: Mapping[str, Any], solve: Solve) -> Outcome:
    """Solve the square part first, since a search for a point that meets contradictory rows takes long.

    `solve(problem, options, logged)` runs one solve. Raises ModelError if a surplus equation does not hold.
    """
    stages = _Stages(options, solve)
    square = stages.run(_without_surplus(problem), logged=True)
    if not square.success:
        return square
    whole = stages.run(_started_at(problem, square.x), steps=_POLISHING_STEPS)
    if whole.success:
        return whole
    # Another equation may be the implied one, or this one was implied except where some price is zero.
    n = len(problem.model.x0)
    other = ModelProblem(problem.model.replace(x0=square.x[:n]), problem.labels)
    if not np.array_equal(other.pairing.surplus_rows, problem.pairing.surplus_rows):
        again = stages.run(_without_surplus(_started_at(other, problem.x0)))
        if again.success:
            whole = stages.run(_started_at(problem, again.x), steps=_POLISHING_STEPS)
    if whole.success or whole.status == Status.INTERRUPTED or not stages.may_go_on():
        return whole
    raise _not_implied(problem, square)


class _Stages:
    """Solves that share the limits and the counts of one."""

    def __init__(self, options: Mapping[str, Any], solve: Solve) -> None:
        self._options, self._solve = options, solve
        self._deadline = perf_counter() + float(options.get("time_limit", np.inf))
        self._maxiter = float(options.get("maxiter", np.inf))
        self._counts = {"nit": 0, "nfev": 0, "njev": 0}

    def may_go_on(self) -> bool:
        return perf_counter() < self._deadline and self._counts["nit"] < self._maxiter

    def run(self, problem: ModelProblem, steps: float = np.inf, logged: bool = False) -> Outcome:
        limits: dict[str, float] = {"time_limit": max(0.0, self._deadline - perf_counter())}
        if (left := min(steps, self._maxiter - self._counts["nit"])) < np.inf:
            limits["maxiter"] = int(left)
        outcome = self._solve(problem, {**self._options, **limits}, logged)
        self._counts = {name: count + getattr(outcome, name) for name, count in self._counts.items()}
        return outcome._replace(**self._counts)  # type: ignore[arg-type]


def _without_surplus(problem: ModelProblem) -> ModelProblem:
    """The surplus rows have fixed partners, so without their mark as equations they may take any value."""
    relaxed = copy.copy(problem)
    marked = np.asarray(problem.equations) & ~np.isin(problem.rows, problem.pairing.surplus_rows)
    relaxed.equations = marked if marked.any() else None
    return relaxed


def _started_at(problem: ModelProblem, x: Vector) -> ModelProblem:
    moved = copy.copy(problem)
    moved.x0 = np.clip(x, *problem.bounds)
    return moved


def _not_implied(problem: ModelProblem, square: Outcome) -> ModelError:
    model, pairing = problem.model, problem.pairing
    surplus = np.flatnonzero(np.isin(problem.rows, pairing.surplus_rows))
    gaps = np.abs(square.fun[surplus])
    violated = problem.rows[surplus[gaps >= min(1e-6, gaps.max())]]
    equations = np.flatnonzero((model.partners < 0) & (model.row_lower == model.row_upper))
    unknowns = np.setdiff1d(np.flatnonzero(model.lower != model.upper), model.partners)
    stated = np.setdiff1d(equations, pairing.settled_rows)
    return ModelError(
        f"{not_square(model, problem.labels, stated, unknowns.size, pairing.side_rows.size)}\n"
        f"At a solution of the other rows, {listed(problem.labels.rows, violated)} misses by {gaps.max():.2g}."
    )
