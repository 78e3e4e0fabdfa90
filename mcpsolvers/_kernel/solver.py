"""What Python calls: a `Workspace` takes a problem, runs the stages, and builds the fields of the result.

Each stage begins at the start. Newton's method comes first. Then comes the interior-point method, scaled and
unscaled. A linear problem also gets Lemke's method, before those if it is a modest M x + q. The attempt ends
at the first solution, or as soon as it holds one that only the Python test can confirm.
"""

from functools import lru_cache
from math import copysign, inf
from typing import Any

import cython
import numpy as np

from .._core.records import ACCEPTABLE_TOLERANCE, TARGET_TOLERANCE, History, Outcome
from .._core.status import Status
from .._model.inputs import INFINITE_BOUND
from .acceptance import Acceptance
from .attempt import Attempt
from .collapse import may_have_collapsed
from .declarations import Flag, Index, Indices, Vector
from .function import Affine, Callbacks, Function, all_finite, is_double_array, read_vector
from .interior import Interior
from .lemke import Lemke
from .matrix import Arena, GiveUp
from .newton import newton
from .tape import Tape

# Beyond this order, the pivots of a dense tableau cost more than interior-point steps.
_MAX_PIVOTING_FIRST_ORDER = cython.declare(cython.int, 150)
_SOLVED = cython.declare(object, Status.SOLVED)
_STALLED = cython.declare(object, Status.STALLED)
_SOLVED_FIELDS = cython.declare(
    object, dict.fromkeys(Outcome._fields) | {"success": True, "status": Status.SOLVED, "method": "auto"}
)


@cython.final
@cython.cclass
class Workspace:
    """Serves problems of one size, one at a time. No result depends on the solves before it.

    The methods that take the user's data return False for any that are not plainly valid.
    """

    attempt: Attempt
    acceptance: Acceptance
    function: Function
    affine: Affine
    callbacks: Callbacks
    interior: Interior
    lemke: Lemke
    arena: Arena
    first_stage: str
    """The stages before it are left out. None once it has begun."""
    solution_array: Any
    """The latest solution. The next one overwrites it."""
    # The `copy` methods of that array, and of those behind `f` and `mask`.
    copy_solution: Any
    copy_f: Any
    copy_mask: Any
    solution: Vector
    f: Vector
    mask: Indices

    def __init__(self, n: Index) -> None:
        self.arena = Arena()
        self.attempt = Attempt(n, self.arena)
        self.acceptance = Acceptance(self.attempt, self.arena)
        self.solution_array, f, mask = np.zeros(n), np.zeros(n), np.zeros(n, np.intp)
        self.solution, self.f, self.mask = self.solution_array, f, mask
        self.copy_solution, self.copy_f, self.copy_mask = self.solution_array.copy, f.copy, mask.copy

    def latest_solution(self) -> Any:
        return self.solution_array

    def set_lcp(self, matrix: Any, offset: Any, x0: Any) -> bool:
        """F is now M x + q. A matrix of None means the one before."""
        if self.affine is None:
            self.affine = Affine(self.attempt.n, self.arena)
        self.function = self.affine
        try:
            if self.affine.jacobian is None if matrix is None else not self.affine.read_matrix(matrix):
                return False
        except GiveUp:
            return False
        return (
            read_vector(offset, self.affine.offset) and all_finite(self.affine.offset) and self._set_start(x0)
        )

    def set_callbacks(self, fun: Any, jac: Any) -> None:
        if self.callbacks is None:
            self.callbacks = Callbacks(self.attempt.n, self.arena)
        self.function, self.callbacks.fun, self.callbacks.jac = self.callbacks, fun, jac

    def set_tape(self, tape: Any) -> bool:
        self.function = tape
        return tape is not None and self.function.n == self.attempt.n

    def release(self) -> Any:
        """Let go of the user's functions and model. Returns the tape, if it had one."""
        function = self.function
        self.function = self.attempt.function = None  # type: ignore[assignment]
        if self.callbacks is not None:
            self.callbacks.fun = self.callbacks.jac = None
        return function if isinstance(function, Tape) else None

    def set_bounds(self, bounds: Any, equations: Any) -> bool:
        """From (lb, ub), and None or a mask of the rows that must be zero."""
        attempt = self.attempt
        if type(bounds) is not tuple or len(bounds) != 2:
            return False
        if not _read_side(bounds[0], -inf, attempt.floor) or not _read_side(bounds[1], inf, attempt.ceiling):
            return False
        if equations is None:
            attempt.is_equation[:] = 0
        elif type(equations) is np.ndarray and equations.dtype == bool and equations.shape == (attempt.n,):
            attempt.is_equation = equations.astype(np.intp)
        else:
            return False
        for i in range(attempt.n):
            if not attempt.ceiling[i] - attempt.floor[i] >= 0:
                return False
        return True

    def set_start(self, x0: Any) -> bool:
        return self._set_start(x0)

    @cython.cfunc
    def _set_start(self, x0: Any) -> Flag:
        """None means zero."""
        x = self.attempt.start.x
        if x0 is None:
            x[:] = 0.0
        elif x0 is self.solution_array:
            for i in range(x.shape[0]):
                x[i] = self.solution[i]
        else:
            return read_vector(x0, x) and all_finite(x)
        return True

    def solve(self, tol: Any, options: Any, result_type: Any) -> Any:
        """The result, as a dict of this type, or None if the kernel gives up."""
        maxiter, time_limit, self.first_stage = options[0], options[1], options[2]
        self._set_limits(tol, maxiter, options.start_clock() if time_limit < inf else None)
        if self.function is self.callbacks:
            # Overflow and NaN at trial points are ordinary events in the user's F.
            with np.errstate(all="ignore"):
                is_solved: Flag = self._is_solved()
        else:
            is_solved = self._is_solved()
        return self._result(result_type) if is_solved else None

    @cython.cfunc
    def _is_solved(self) -> Flag:
        attempt = self.attempt
        try:
            is_solved: Flag = attempt.begin(self.function) and self._run_stages()
            return is_solved and not may_have_collapsed(attempt, attempt.best, self.acceptance)
        except GiveUp:
            return False

    def progress(self) -> tuple[Any, ...]:
        """After an attempt that gave up: its best x and residual, history, stages, counts and clock."""
        attempt, function = self.attempt, self.attempt.function
        attempt.close_stage(_STALLED)
        records = attempt.history, attempt.stages, function.nfev, function.njev
        return np.array(attempt.best.x), attempt.best.residual, *records, function.clock

    def accepts(self, x: Any, tol: Any) -> bool:
        """Whether the acceptance test passes x, as if a stage had just reached it."""
        attempt, point = self.attempt, self.attempt.point
        self._set_limits(tol, 0, None)
        is_defined = attempt.begin(self.function) and read_vector(x, point.x) and attempt.evaluate(point)
        passes = is_defined and attempt.differentiate(point) and self.acceptance.passes(point)
        return passes and not may_have_collapsed(attempt, point, self.acceptance)

    @cython.cfunc
    def _set_limits(self, tol: Any, maxiter: float, clock: Any) -> None:
        attempt = self.attempt
        if self.function is None:
            raise ValueError("the workspace has no function")
        attempt.target_tol = TARGET_TOLERANCE if tol is None else tol
        attempt.acceptable_tol = ACCEPTABLE_TOLERANCE if tol is None else tol
        attempt.maxiter, self.acceptance.n_rejections = cython.cast(Index, min(maxiter, 1e9)), 0
        self.function.clock = clock

    @cython.cfunc
    def _run_stages(self) -> Flag:
        attempt, acceptance = self.attempt, self.acceptance
        if acceptance.offer(attempt.start):
            return True
        if acceptance.n_rejections or not attempt.maxiter:
            return False
        attempt.pair_equations(False)
        pivots_first: Flag = self.function is self.affine and attempt.n <= _MAX_PIVOTING_FIRST_ORDER
        if self._begins("newton", "newton") and newton(attempt, acceptance, pivots_first):
            return True
        if pivots_first and self._begins("lemke/compiled", "lemke") and self._lemke().solve():
            return True
        if self._begins("interior/compiled", "interior") and self._interior().solve(True):
            return True
        attempt.pair_equations(True)
        if self._begins("unscaled/compiled", "unscaled") and self._interior().solve(False):
            return True
        pivots_last: Flag = self.function.is_linear and not pivots_first
        return pivots_last and self._begins("lemke/compiled", "lemke") and self._lemke().solve()

    @cython.cfunc
    def _interior(self) -> Interior:
        if self.interior is None:
            self.interior = Interior(self.attempt, self.acceptance, self.arena)
        return self.interior

    @cython.cfunc
    def _lemke(self) -> Lemke:
        if self.lemke is None:
            self.lemke = Lemke(self.attempt, self.acceptance, self.arena)
        return self.lemke

    @cython.cfunc
    def _begins(self, name: str, option: str) -> Flag:
        """Begin a stage, unless it is left out, or the one before has left a point for the Python test."""
        attempt = self.attempt
        if self.first_stage is None:
            if attempt.best.residual <= attempt.acceptable_tol:
                return False
        elif self.first_stage != option:
            return False
        self.first_stage = None  # type: ignore[assignment]
        attempt.close_stage(_STALLED)
        attempt.open_stage(name, option)
        return True

    @cython.cfunc
    def _result(self, result_type: Any) -> Any:
        attempt, best = self.attempt, self.attempt.best
        attempt.close_stage(_SOLVED)
        for i in range(attempt.n):
            x = self.solution[i] = best.x[i]
            f = self.f[i] = best.f[i]
            self.mask[i] = -1 if x - attempt.floor[i] <= f else 1 if x - attempt.ceiling[i] >= f else 0
        result = result_type(_SOLVED_FIELDS)
        result["x"], result["fun"] = self.copy_solution(), self.copy_f()
        result["residual"], result["active_mask"] = best.residual, self.copy_mask()
        result["nit"], result["nfev"], result["njev"] = attempt.nit, self.function.nfev, self.function.njev
        result["stages"], result["history"] = attempt.stages, History(attempt.history)
        result["message"], result["warnings"] = _message(best.residual), []
        return result


# Residuals at the level of rounding take few values, and writing one costs a tenth of a small solve.
@lru_cache(maxsize=256)
def _message(residual: float) -> str:
    return f"Solved: residual {residual:.1e}."


@cython.cfunc
def _read_side(side: Any, absent: float, out: Vector) -> Flag:
    """All lower or all upper bounds, from None, a number or an array."""
    limit: float = INFINITE_BOUND
    if side is None or type(side) is float or (type(side) is int and abs(side) < INFINITE_BOUND):
        value: float = absent if side is None else side
        out[:] = value
    elif not is_double_array(side, 1) or not read_vector(side, out):
        return False
    for i in range(out.shape[0]):
        if abs(out[i]) >= limit:
            out[i] = copysign(inf, out[i])
    return True
