"""`root_mcp_batch`: many small problems of one shape, solved as stacked arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.solve import check_tolerance, solve_problem
from .._core.driver import ACCEPTED_TOLERANCE, AIMED_TOLERANCE
from .._core.options import build_options, option
from .._core.outcome import REASONS, with_warnings
from .._core.status import Status
from .._linalg.matrix import Vector
from .._methods.auto.method import AutoOptions
from .family import Family
from .lockstep import Lockstep

# Jacobian entries in a chunk: enough to hide the cost of a NumPy call, few enough to stay in the cache.
_CHUNK_ENTRIES = 100_000
SUSPECT_PRODUCT = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class BatchOptions:
    maxiter: int = option(AutoOptions.maxiter, "Iterations for each member.")
    time_limit: float = option(math.inf, "Seconds for the whole batch.")
    chunk_size: int | None = option(None, "Members that advance together.", low=1, kind=int)
    fallback: bool = option(True, "Give the members that are left to the default method, one by one.")


def root_mcp_batch(
    fun: Callable[..., Any],
    x0: Any,
    bounds: Any = (-np.inf, np.inf),
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    jac: Any = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Solve B mixed complementarity problems in n variables each.

    The members take Newton steps together, each with its own step length and verdict. Those that this
    leaves unsolved go to the default method of `root_mcp`, one by one.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` maps an array of shape (k, n) to F of the same shape, row by row. It is
        called on any k of the members, inside their bounds. An undefined value means what it does for
        `root_mcp`, and concerns its own member alone.
    x0 : array_like, shape (B, n)
        The starts.
    bounds : tuple, list of tuples or Bounds, optional
        As for `root_mcp`, or ``(lb, ub)`` with arrays that broadcast to (B, n).
    args : tuple, optional
        Each array in it has B rows, and `fun` and `jac` get the rows that belong to x. Scalars and other
        objects are passed as they are.
    kwargs : dict, optional
        Passed as they are: the place for arrays that all members share.
    jac : callable, True, "2-point", "3-point" or "cs", optional
        A callable returns shape (k, n, n), with the derivative of F[b, i] by x[b, j] at [b, i, j].
    tol : float, optional
        As for `root_mcp`, for each member.
    options : dict, optional
        ``maxiter`` for each member; ``time_limit`` in seconds for the whole batch; ``chunk_size``, the
        most members in one call of `fun`; ``fallback=False`` to do without the default method.

    Returns
    -------
    OptimizeResult
        ``x``, ``fun`` and ``active_mask`` of shape (B, n); ``success``, ``status``, ``residual``, ``nit``,
        ``nfev``, ``njev`` and ``method`` ("batch" or "auto") of shape (B,); ``message`` and ``warnings``.

    Examples
    --------
    >>> c = np.array([[4.0], [9.0], [-1.0]])
    >>> root_mcp_batch(lambda x, c: x**2 - c, np.ones((3, 1)), (0, None), args=(c,)).x.round(6).ravel()
    array([2., 3., 0.])
    """
    check_tolerance(tol)
    settings = build_options(BatchOptions, options)
    with np.errstate(all="ignore"):
        batch = _Batch(Family(fun, x0, bounds, args, kwargs, jac), tol, settings)
        batch.solve_together()
        if settings.fallback:
            batch.solve_stragglers()
        return batch.result()


class _Batch:
    def __init__(self, family: Family, tol: float | None, options: BatchOptions) -> None:
        self.family, self.tol, self.options = family, tol, options
        aim, self.accept = (AIMED_TOLERANCE, ACCEPTED_TOLERANCE) if tol is None else (tol, tol)
        chunk = options.chunk_size or max(1, _CHUNK_ENTRIES // family.n**2)
        self.state = Lockstep(family, aim, options.maxiter, perf_counter() + options.time_limit, chunk)
        # Why a member ended, should it be unsolved.
        self.reason = np.full(family.size, int(Status.TIME_LIMIT))
        self.method = np.full(family.size, "batch")
        self.suspect = np.zeros(family.size, dtype=bool)

    def solve_together(self) -> None:
        state = self.state
        state.solve(self.accept)
        if not state.late():
            self.reason = np.select(
                [np.isinf(state.residual), state.nit >= state.maxiter],
                [Status.DOMAIN_ERROR, Status.ITERATION_LIMIT],
                Status.STALLED,
            )
        for members in state.chunks((state.residual <= self.accept).nonzero()[0]):
            self._tidy(members)

    def _tidy(self, members: Vector) -> None:
        """Put variables that all but touch a bound on it, in the members that stay solved there."""
        state = self.state
        points = state.best(members)
        gaps = points.gaps()
        gaps[gaps == points.f] = 0.0
        rows = np.unique(gaps.nonzero()[0])
        if len(rows):
            points, gaps = points.take(rows), gaps[rows]
            snapped = np.where(gaps > 0, points.lower, np.where(gaps < 0, points.upper, points.x))
            state.keep(state.evaluated(points, snapped), state.aim)
            self._note_suspects(points.members)

    def _note_suspects(self, members: Vector) -> None:
        points = self.state.best(members)
        gaps = points.gaps()
        self.suspect[members] = ((gaps != points.f) & (np.abs(gaps * points.f) > SUSPECT_PRODUCT)).any(1)

    def solve_stragglers(self) -> None:
        state, family = self.state, self.family
        stragglers = ((state.residual > self.accept) & (state.nit < state.maxiter)).nonzero()[0]
        self.reason[stragglers] = Status.TIME_LIMIT
        for member in stragglers.tolist():
            seconds = state.deadline - perf_counter()
            if seconds <= 0:
                break
            limits = {"maxiter": state.maxiter - state.nit[member], "time_limit": seconds}
            outcome = solve_problem(family.problem(member), tol=self.tol, options=limits)
            self.reason[member], self.method[member] = outcome.status, outcome.method
            state.nit[member] += outcome.nit
            family.nfev[member] += outcome.nfev
            family.njev[member] += outcome.njev
            if outcome.residual < state.residual[member]:
                state.x[member], state.f[member] = outcome.x, outcome.fun
                state.residual[member] = outcome.residual
        self._note_suspects(stragglers[state.residual[stragglers] <= self.accept])

    def result(self) -> OptimizeResult:
        state, family = self.state, self.family
        success = state.residual <= self.accept
        status = np.select(
            [state.residual <= state.aim, success], [Status.SOLVED, Status.ACCEPTABLE], self.reason
        )
        mask = (state.x - family.upper >= state.f).astype(int)
        mask[state.x - family.lower <= state.f] = -1
        return OptimizeResult(
            x=state.x,
            fun=state.f,
            success=success,
            status=status,
            message=with_warnings(self._message(success, status), self._warnings()),
            warnings=self._warnings(),
            nit=state.nit,
            nfev=family.nfev,
            njev=family.njev,
            residual=state.residual,
            active_mask=mask,
            method=self.method,
        )

    def _message(self, success: Vector, status: Vector) -> str:
        sentences = [f"Solved {np.count_nonzero(success)} of {len(success)} members."]
        for code in np.unique(status[~success]):
            sentences.append(f"For {_some(status == code)}, {REASONS[Status(code)]}.")
        return " ".join(sentences)

    def _warnings(self) -> list[str]:
        if not self.suspect.any():
            return []
        return [
            f"for {_some(self.suspect)}, the residual is small but the distance to a bound "
            "times F is not; F may be unbounded there, and there may be no exact solution."
        ]


def _some(mask: Vector) -> str:
    others = np.count_nonzero(mask) - 1
    return f"member {mask.argmax()}" + (f" and {others} more" if others else "")
