"""What Python calls: a `Workspace` takes a problem, runs the stages, and builds the fields of the result.

Each stage begins at the start. Newton's method comes first. Then a linear problem of modest size gets Lemke's
method and the interior-point method, and any other gets them in the reverse order. The attempt ends at the
first solution, or as soon as it holds a doubtful one.
"""

from math import copysign, inf, isfinite
from time import perf_counter
from typing import Any

import cython
import numpy as np

from .._core.records import ACCEPTABLE_TOLERANCE, TARGET_TOLERANCE
from .._core.status import Status
from .._model.inputs import INFINITE_BOUND
from .acceptance import Acceptance
from .attempt import Attempt
from .declarations import Flag, Index, Indices, Vector
from .function import Affine, Callbacks, Function, GiveUp, all_finite, is_double_array, read_vector
from .interior import Interior
from .lemke import Lemke
from .newton import newton

# Beyond this order, the pivots of a dense tableau cost more than interior-point steps.
_MAX_PIVOTING_FIRST_ORDER = cython.declare(cython.int, 150)
_SOLVED = cython.declare(object, Status.SOLVED)
_STALLED = cython.declare(object, Status.STALLED)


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
    mask_array: Any
    mask: Indices

    def __init__(self, n: Index) -> None:
        self.attempt, self.mask_array = Attempt(n), np.zeros(n, np.intp)
        self.acceptance, self.mask = Acceptance(self.attempt), self.mask_array

    def set_matrix(self, matrix: Any) -> bool:
        if self.affine is None:
            self.affine = Affine(self.attempt.n)
        try:
            return self.affine.read_matrix(matrix)
        except GiveUp:
            return False

    def set_offset(self, offset: Any) -> bool:
        """F is now M x + q, with the latest matrix."""
        self.function = self.affine
        return (
            self.affine is not None
            and read_vector(offset, self.affine.offset)
            and all_finite(self.affine.offset)
        )

    def set_callbacks(self, fun: Any, jac: Any) -> None:
        if self.callbacks is None:
            self.callbacks = Callbacks(self.attempt.n)
        self.function, self.callbacks.fun, self.callbacks.jac = self.callbacks, fun, jac

    def set_tape(self, tape: Function) -> bool:
        self.function = tape
        return tape is not None and tape.n == self.attempt.n

    def release(self) -> None:
        """Let go of the user's functions and model."""
        self.function = self.attempt.function = None  # type: ignore[assignment]
        if self.callbacks is not None:
            self.callbacks.fun = self.callbacks.jac = None

    def set_bounds(self, bounds: Any, equations: Any) -> bool:
        """From (lb, ub), and None or a mask of the rows that must be zero."""
        attempt = self.attempt
        if type(bounds) is not tuple or len(bounds) != 2:
            return False
        if not _read_side(bounds[0], -inf, attempt.floor) or not _read_side(bounds[1], inf, attempt.ceiling):
            return False
        if equations is None:
            attempt.is_equation[:] = 0
        elif np.shape(equations) == (attempt.n,):
            attempt.is_equation = np.asarray(equations, dtype=bool).astype(np.intp)
        else:
            return False
        for i in range(attempt.n):
            if not attempt.ceiling[i] - attempt.floor[i] >= 0:
                return False
        return True

    def set_start(self, x0: Any) -> bool:
        """None means zero."""
        x = self.attempt.start.x
        if x0 is None:
            x[:] = 0.0
            return True
        return read_vector(x0, x) and all_finite(x)

    def solve(self, tol: Any, limits: Any) -> dict[str, Any] | None:
        """The fields of the result, or None if the kernel gives up."""
        attempt = self.attempt
        self._set_limits(tol, limits.maxiter, limits.time_limit)
        try:
            if not attempt.begin(self.function) or not self._run_stages():
                return None
        except GiveUp:
            return None
        attempt.close_stage(_SOLVED)
        return self._fields()

    def progress(self) -> tuple[Any, ...]:
        """After an attempt that gave up: its best x and residual, history, stages, nfev and njev."""
        attempt, function = self.attempt, self.attempt.function
        attempt.close_stage(_STALLED)
        x = attempt.best.x_array.copy()
        return x, attempt.best.residual, attempt.history, attempt.stages, function.nfev, function.njev

    def accepts(self, x: Any, tol: Any) -> bool:
        """Whether the acceptance test passes x, as if a stage had just reached it."""
        attempt, point = self.attempt, self.attempt.point
        self._set_limits(tol, 0, inf)
        is_defined = attempt.begin(self.function) and read_vector(x, point.x) and attempt.evaluate(point)
        return is_defined and attempt.differentiate(point) and self.acceptance.passes(point)

    @cython.cfunc
    def _set_limits(self, tol: Any, maxiter: float, time_limit: float) -> None:
        attempt = self.attempt
        if self.function is None:
            raise ValueError("the workspace has no function")
        attempt.target_tol = TARGET_TOLERANCE if tol is None else tol
        attempt.acceptable_tol = ACCEPTABLE_TOLERANCE if tol is None else tol
        attempt.maxiter, self.acceptance.n_doubts = cython.cast(Index, min(maxiter, 1e9)), 0
        self.function.deadline = perf_counter() + time_limit if isfinite(time_limit) else inf

    @cython.cfunc
    def _run_stages(self) -> Flag:
        attempt = self.attempt
        if self.acceptance.offer(attempt.start):
            return True
        if self.acceptance.n_doubts or not attempt.maxiter:
            return False
        has_two_readings = attempt.pair_equations(False)
        pivots_first: Flag = self.function is self.affine and attempt.n <= _MAX_PIVOTING_FIRST_ORDER
        attempt.open_stage("newton")
        if newton(attempt, self.acceptance, pivots_first):
            return True
        if self.interior is None:
            self.interior, self.lemke = Interior(attempt, self.acceptance), Lemke(attempt, self.acceptance)
        if pivots_first and self._goes_on("lemke/compiled") and self.lemke.solve():
            return True
        if self._goes_on("interior/compiled") and self.interior.solve(True):
            return True
        if has_two_readings:
            attempt.pair_equations(True)
            if self._goes_on("interior/paired") and self.interior.solve(True):
                return True
        if self._goes_on("interior/none") and self.interior.solve(False):
            return True
        return not pivots_first and self._goes_on("lemke/compiled") and self.lemke.solve()

    @cython.cfunc
    def _goes_on(self, stage: str) -> Flag:
        """Begin the next stage, unless the last has left a point for the Python test."""
        if self.attempt.best.residual <= self.attempt.acceptable_tol:
            return False
        self.attempt.close_stage(_STALLED)
        self.attempt.open_stage(stage)
        return True

    @cython.cfunc
    def _fields(self) -> dict[str, Any]:
        attempt, best = self.attempt, self.attempt.best
        for i in range(attempt.n):
            x, f = best.x[i], best.f[i]
            self.mask[i] = -1 if x - attempt.floor[i] <= f else 1 if x - attempt.ceiling[i] >= f else 0
        return {
            "x": best.x_array.copy(),
            "fun": best.f_array.copy(),
            "success": True,
            "status": _SOLVED,
            "message": f"Solved: residual {best.residual:.1e}.",
            "nit": attempt.nit,
            "nfev": self.function.nfev,
            "njev": self.function.njev,
            "residual": best.residual,
            "active_mask": self.mask_array.copy(),
            "method": "auto",
            "stages": attempt.stages,
            "history": attempt.history,
            "warnings": [],
            "certificate": None,
        }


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
