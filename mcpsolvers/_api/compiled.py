"""Gives a problem to the compiled kernel, and what that does not finish to the Python methods.

They then begin afresh, so the result is the one that they would have reached alone. Only its counts of
evaluations and its clock include the kernel's attempt. There are two exceptions, in which the kernel's
iterations stay in the result: a point that only the Python test accepts, and a solve that is cut short.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from .._core.records import ACCEPTABLE_TOLERANCE, Iteration, Outcome, Stage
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
    history: list[Iteration]
    stages: list[Stage]
    nfev: int
    njev: int
    clock: Clock | None
    """None without a time limit."""
    was_interrupted: bool = False


# Each attempt gives the result as a dict of `result_type`, or else its `Progress`. It gives None if the
# problem or the options do not suit the kernel.


def attempt_problem(
    prepared: Prepared, problem: Problem, result_type: type, interruptible: bool = False
) -> Any:
    if prepared.kernel_options is None or (workspace := take_workspace(problem.x0)) is None:
        return None
    try:
        return (
            _attempt(workspace, prepared, result_type, interruptible)
            if load_problem(workspace, problem)
            else None
        )
    finally:
        if (tape := workspace.release()) is not None:
            problem.jac.tape = tape
        _put_back(workspace, len(problem.x0))


def load_problem(workspace: Any, problem: Problem) -> bool:
    """Give the workspace the problem, and say whether it takes it."""
    if not (workspace.set_start(problem.x0) and workspace.set_bounds(problem.bounds, problem.equations)):
        return False
    if isinstance(problem.jac, PatternJacobian):
        return bool(workspace.set_tape(_take_tape(problem)))
    if (offset := problem._offset) is not None:
        return bool(workspace.set_lcp(problem._matrix, offset, problem.x0))
    if not _has_plain_callbacks(problem):
        return False
    workspace.set_callbacks(problem.fun, None if isinstance(problem.jac, str) else problem.jac)
    return True


def attempt_functions(prepared: Prepared, fun: Any, jac: Any, x0: Any, bounds: Any, result_type: type) -> Any:
    """Without a `Problem` and its checks, so only if the start and the bounds are plainly valid."""
    if prepared.kernel_options is None or (workspace := take_workspace(x0)) is None:
        return None
    try:
        is_plain = workspace.set_start(x0) and workspace.set_bounds(bounds, None)
        if not is_plain or (jac is None and len(x0) > _MAX_DIFFERENCED_ORDER):
            return None
        workspace.set_callbacks(fun, jac)
        return _attempt(workspace, prepared, result_type, False)
    finally:
        workspace.release()
        _put_back(workspace, len(x0))


def attempt_lcp(prepared: Prepared, M: Any, q: Any, bounds: Any, x0: Any, result_type: type) -> Any:
    """The same for M x + q."""
    if prepared.kernel_options is None or (workspace := take_workspace(q)) is None:
        return None
    found = None
    if M is not None and workspace.set_lcp(M, q, x0) and workspace.set_bounds(bounds, None):
        found = workspace.solve(prepared.tol, prepared.kernel_options, result_type) or progress_of(workspace)
    _put_back(workspace, len(q))
    return found


def _attempt(workspace: Any, prepared: Prepared, result_type: type, interruptible: bool) -> Any:
    try:
        return workspace.solve(prepared.tol, prepared.kernel_options, result_type) or progress_of(workspace)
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


def prepare_tape(problem: Problem) -> None:
    """Translate a small model now, rather than in its first solve."""
    if (
        load_kernel() is not None
        and len(problem.x0) <= MAX_ORDER
        and (tape := _take_tape(problem)) is not None
    ):
        problem.jac.tape = tape


def _take_tape(problem: Problem) -> Any:
    """The model's tape, which is this solve's until it is put back. None if it is beyond the kernel."""
    jac = problem.jac
    if (stated := jac.model_rows) is None or stated.fun != problem.fun or jac.tape is False:
        return None
    if (tape := vars(jac).pop("tape", None)) is not None:
        return tape
    contents, kernel = stated.model._contents, load_kernel()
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
    prepared: Prepared, problem: Problem, progress: Progress | None, interruptible: bool = False
) -> Outcome:
    """Solve by the Python methods, which take longer to import than the kernel takes to solve."""
    from .drive import drive

    if progress is None:
        return drive(prepared, problem, None, 0, None, interruptible)

    def driven(solve: Any) -> Outcome:
        timed = partial(_unless_cut_short, progress, solve)
        recipe = prepared.method._replace(solve=timed)
        return drive(prepared.with_recipe(recipe), problem, None, 0, None, interruptible)

    outcomes = []
    is_within_tolerance = progress.residual <= (
        ACCEPTABLE_TOLERANCE if prepared.tol is None else prepared.tol
    )
    # The Python methods judge the start in any case.
    if is_within_tolerance and len(progress.history) > 1:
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
