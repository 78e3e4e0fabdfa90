"""Gives a problem to the compiled kernel, and what that does not finish to the Python methods.

They then begin afresh, so the result is the one that they would have reached alone. Only its counts of
evaluations and its clock include the kernel's attempt. There are two exceptions, in which the kernel's
iterations stay in the result: a doubtful point that the Python test accepts, and a solve that is cut short.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from .._core.records import ACCEPTABLE_TOLERANCE, History, Outcome, Stage
from .._core.status import Status
from .._kernel import load_kernel
from .._linalg.matrix import DENSE_LIMIT, Vector
from .._model.problem import PatternJacobian, Problem
from .prepared import Prepared

if TYPE_CHECKING:
    from .._core.driver import Clock, Driver, Run

# Above this order factorizations dominate, and the Python methods have better ones.
MAX_ORDER = 300
# Above this order the Python methods look for the Jacobian's pattern before they difference F.
_MAX_DIFFERENCED_ORDER = 2 * DENSE_LIMIT
# Allocating work arrays takes longer than solving a small LCP, so those of a few sizes are kept. A solve
# takes its own out of the table, which makes it safe for threads and for a solve within a user's function.
_MAX_SPARE_WORKSPACES = 8
_spare_workspaces: dict[int, Any] = {}


class Progress(NamedTuple):
    """How far an attempt came that did not end in a solution."""

    x: Vector
    residual: float
    history: History
    stages: list[Stage]
    nfev: int
    njev: int
    clock: Clock | None
    """None without a time limit."""
    was_interrupted: bool = False


def solve_with_kernel(prepared: Prepared, problem: Problem, interruptible: bool) -> Outcome | None:
    """None if the problem or its options do not suit the kernel."""
    if prepared.kernel_options is None or (workspace := take_workspace(problem.x0)) is None:
        return None
    found = None
    try:
        if load_problem(workspace, problem):
            # Overflow and NaN at trial points are ordinary events in the user's F.
            with np.errstate(all="ignore"):
                found = _attempt(workspace, prepared, interruptible)
    finally:
        if (tape := workspace.release()) is not None:
            problem.jac.tape = tape
        _put_back(workspace, len(problem.x0))
    if isinstance(found, Progress):
        return hand_over(prepared, problem, found, interruptible)
    return None if found is None else Outcome(**found)


def load_problem(workspace: Any, problem: Problem) -> bool:
    """Give the workspace the problem, and say whether it takes it."""
    if not (workspace.set_start(problem.x0) and workspace.set_bounds(problem.bounds, problem.equations)):
        return False
    if isinstance(problem.jac, PatternJacobian):
        return bool(workspace.set_tape(_take_tape(problem)))
    if (offset := problem._offset) is not None:
        return bool(workspace.set_matrix(problem._matrix) and workspace.set_offset(offset))
    if not _has_plain_callbacks(problem):
        return False
    workspace.set_callbacks(problem.fun, None if isinstance(problem.jac, str) else problem.jac)
    return True


def attempt_lcp(prepared: Prepared, M: Any, q: Any, bounds: Any, x0: Any, result_type: type) -> Any:
    """The result, or else the `Progress`, from unchecked data. None unless they are plainly valid."""
    if prepared.kernel_options is None or (workspace := take_workspace(q)) is None:
        return None
    found = None
    is_plain = workspace.set_matrix(M) and workspace.set_offset(q) and workspace.set_bounds(bounds, None)
    if is_plain and workspace.set_start(x0):
        found = workspace.solve(prepared.tol, prepared.kernel_options, result_type) or progress_of(workspace)
    _put_back(workspace, len(q))
    return found


def _attempt(workspace: Any, prepared: Prepared, interruptible: bool) -> dict[str, Any] | Progress:
    try:
        return workspace.solve(prepared.tol, prepared.kernel_options, dict) or progress_of(workspace)
    except KeyboardInterrupt:
        if not interruptible:
            raise
        return progress_of(workspace)._replace(was_interrupted=True)


def progress_of(workspace: Any) -> Progress:
    return Progress(*workspace.progress())


def take_workspace(vector: Any) -> Any:
    """One for problems of this vector's size. None if there is no kernel, or it does not take that size."""
    if type(vector) not in (np.ndarray, list, tuple) or (kernel := load_kernel()) is None:
        return None
    try:
        n = len(vector)
    except TypeError:
        return None
    return _spare_workspaces.pop(n, None) or (kernel.Workspace(n) if 0 < n <= MAX_ORDER else None)


def _put_back(workspace: Any, n: int) -> None:
    if len(_spare_workspaces) >= _MAX_SPARE_WORKSPACES:
        _spare_workspaces.clear()
    _spare_workspaces[n] = workspace


def _take_tape(problem: Problem) -> Any:
    """The model's tape, which is this solve's until it is put back. None if it is beyond the kernel."""
    jac, kernel = problem.jac, load_kernel()
    if (stated := jac.model_rows) is None or stated.fun != problem.fun or jac.tape is False:
        return None
    if (tape := vars(jac).pop("tape", None)) is not None:
        return tape
    contents = stated.model._contents
    try:
        return kernel.Tape(
            contents.tape, contents.jacobian, len(contents.x0), stated.rows, stated.right_sides
        )
    except (kernel.GiveUp, IndexError):
        jac.tape = False
        return None


def _has_plain_callbacks(problem: Problem) -> bool:
    if problem._inner_precision is not None or problem._recheck is not None:
        return False
    if not isinstance(problem.jac, str):
        return True
    is_small = len(problem.x0) <= _MAX_DIFFERENCED_ORDER
    return problem.jac == "2-point" and problem.jac_sparsity is None and is_small


def hand_over(
    prepared: Prepared, problem: Problem, progress: Progress, interruptible: bool = False
) -> Outcome:
    from .drive import drive

    def driven(solve: Any) -> Outcome:
        timed = partial(_unless_cut_short, progress, solve)
        recipe = prepared.method._replace(solve=timed)
        return drive(prepared.with_recipe(recipe), problem, None, 0, None, interruptible)

    outcomes = []
    is_doubtful = progress.residual <= (ACCEPTABLE_TOLERANCE if prepared.tol is None else prepared.tol)
    # The Python methods judge the start in any case.
    if is_doubtful and len(progress.history) > 1:
        outcomes.append(driven(partial(_submit, progress)))
    if not outcomes or outcomes[0].status not in (Status.SOLVED, Status.TIME_LIMIT, Status.INTERRUPTED):
        outcomes.append(driven(prepared.method.solve))
    return outcomes[-1]._replace(
        nfev=progress.nfev + sum(outcome.nfev for outcome in outcomes),
        njev=progress.njev + sum(outcome.njev for outcome in outcomes),
    )


def _unless_cut_short(progress: Progress, solve: Any, run: Run, options: Any) -> Status:
    """A method that runs `solve`, unless the kernel was interrupted or has used up the time."""
    driver = run.driver
    if progress.clock is not None:
        driver.clock.charge(driver.clock.seconds_left() - progress.clock.seconds_left())
    if not progress.was_interrupted and (progress.clock or driver.clock).seconds_left():
        return cast(Status, solve(run, options))
    status = Status.INTERRUPTED if progress.was_interrupted else Status.TIME_LIMIT
    _adopt(progress, driver, status)
    driver.offer(run.system, progress.x, progress.residual)
    return status


def _submit(progress: Progress, run: Run, options: Any) -> Status:
    """A method that only puts the kernel's best point before the Python test."""
    _adopt(progress, run.driver, Status.SOLVED)
    if (f := run.system.fun(progress.x)) is not None:
        run.system.jac(progress.x)  # The test tells the sizes of terms from the latest Jacobian.
        run.offer(progress.x, f)
    return Status.STALLED


def _adopt(progress: Progress, driver: Driver, status: Status) -> None:
    """Make the kernel's iterations the solve's own. `status` is that of their last stage."""
    driver.history[1:] = progress.history[1:]
    driver.stages[:] = progress.stages[:-1] + [
        stage._replace(status=status) for stage in progress.stages[-1:]
    ]
    driver.nit = len(driver.history) - 1
