"""Blocks in order, for a model whose Jacobian is block triangular.

Row i depends on variable j if J_ij is not zero. The strongly connected components of that graph have an order
in which each depends only on those before it (Tarjan, "Depth-first search and linear graph algorithms",
1972). Each is then an MCP of its own once the earlier variables are known: a year of a recursive-dynamic
model, or the reporting variables that feed nothing back. It gets a whole solve, with its own scales.

Every step still evaluates all of F, so this is tried only after a stage has failed on the whole model.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.driver import Driver, Iteration, Run
from ..._core.status import Finished, Status
from ..._infeasibility import InfeasibilityMonitor
from ..._linalg.matrix import Vector
from ..._model.evaluator import Point, UserSystem
from ..._model.problem import Problem
from ..._model.system import System, defined_start
from ..._presolve.reduce import Restricted
from ..._presolve.scaling import is_too_full
from ..registry import get_method
from .newton import LARGE
from .notes import note_unsolved_block

# Small components are solved together, up to the larger of these sizes, which bounds the number of solves.
_MIN_BLOCK_ORDER = 20
_MIN_BLOCK_FRACTION = 0.005
# A block that is more of the model than this would fail as the model did.
_MAX_BLOCK_FRACTION = 0.95
# Of a variable's size. A dependence may vanish at the start, but not at a random point.
_RANDOM_MOVE = 0.01


def find_blocks(system: System, x: Vector) -> list[Vector]:
    """The variables of each block, in the order of solving. Empty if splitting the model gains nothing."""
    if is_too_full(system.jac(x)):
        return []
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    reach = _RANDOM_MOVE * np.random.default_rng(0).uniform(1, 2, system.n) * np.where(x == 0, 1.0, np.abs(x))
    moved = defined_start(system, system.inward(x + reach, reach))
    if moved is None or (entries := system.jac(moved[0]).entries()) is None:
        return []
    graph = csr_array((entries.values, (entries.rows, entries.columns)), shape=(system.n, system.n))
    components = connected_components(graph, connection="strong")[1]
    # Its search numbers a component after all that it depends on, though SciPy does not promise so.
    is_ordered = (components[entries.rows] >= components[entries.columns]).all()
    sizes = np.bincount(components)
    if not is_ordered or sizes.max() > _MAX_BLOCK_FRACTION * system.n:
        return []
    least = max(_MIN_BLOCK_ORDER, _MIN_BLOCK_FRACTION * system.n)
    return np.split(components.argsort(kind="stable"), _cuts(sizes.tolist(), least))


def _cuts(sizes: list[int], least: float) -> list[int]:
    """Where blocks begin: around each component of the `least` size, and after that many smaller ones."""
    cuts, position = [0], 0
    for size in sizes:
        if position > cuts[-1] and max(size, position - cuts[-1]) >= least:
            cuts.append(position)
        position += size
    return cuts[1:]


def solve(run: Run, blocks: list[Vector]) -> Status:
    system, x = run.system, run.x0
    for number, variables in enumerate(blocks, 1):
        keep = np.zeros(system.n, dtype=bool)
        keep[variables] = True
        part = Restricted(system, keep, x)
        try:
            best, is_solved = _solve_block(run, part, x[keep], f"block {number}/{len(blocks)}")
        except Finished as finished:
            # Any other ending says nothing about this block.
            if finished.status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT):
                note_unsolved_block(run, number, len(blocks), variables)
            raise
        x = x if best is None else part.expand(best.x)
        if (f := system.fun(x)) is None:
            break
        run.offer(x, f)
        if not is_solved:
            errors = np.abs(system.violations(x, f))[variables]
            note_unsolved_block(run, number, len(blocks), variables[np.argsort(-errors, kind="stable")])
            break
    return Status.STALLED


class _WholeSolveEnded(BaseException):
    """Carries `Finished` through the solve of a block, which would take it for its own."""

    def __init__(self, finished: Finished) -> None:
        self.finished = finished


def _solve_block(run: Run, part: Restricted, x0: Vector, note: str) -> tuple[Point | None, bool]:
    """The block's best point, and whether it is a solution. Its iterations count as the run's."""

    def report(iteration: Iteration, point: Point) -> None:
        x = part.expand(point.x)
        try:
            if iteration.nit and (f := run.system.fun(x)) is not None:
                run.step(x, f, iteration.step, note, iteration.parameter)
        except Finished as finished:
            raise _WholeSolveEnded(finished) from None

    outer, user = run.driver, _as_model(part, x0)
    given: Any = outer.options
    options = replace(
        given,
        time_limit=outer.clock.seconds_left(),
        keep_iterates=False,
        skip=0,
        # A step costs as much as one on the whole model.
        restarts=given.restarts * LARGE // run.system.n,
    )
    tol = outer.target_tol if outer.target_tol == outer.acceptable_tol else None
    driver = Driver(user, options, tol, [report], outer.context)
    driver.monitor = InfeasibilityMonitor(driver, may_give_up=True)
    try:
        with suppress(Finished):
            start = driver.begin()
            get_method("auto").solve(Run(driver, user, start.x, start.f, "auto"), options)
    except _WholeSolveEnded as ended:
        raise ended.finished from None
    finally:
        outer.context.check_interrupt = outer.check_time
    outer.check_time()
    return driver.incumbent.finish(closely=True), driver.incumbent.reached(driver.acceptable_tol)


def _as_model(part: System, x0: Vector) -> UserSystem:
    problem = Problem(
        lambda x: np.full(part.n, np.nan) if (f := part.fun(x)) is None else f,
        x0,
        (part.lower, part.upper),
        jac=lambda x: part.jac(x).export(),
        equations=part.equations,
    )
    user = UserSystem(problem)
    user.linear = part.linear
    return user
