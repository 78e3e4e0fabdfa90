"""`root_mcp_batch`: many small problems of one shape, solved as stacked arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.prepared import check_tolerance
from .._api.solve import solve_problem
from .._core.driver import ACCEPTABLE_TOLERANCE, TARGET_TOLERANCE, Run
from .._core.options import Options, build_options, option, verdict_option
from .._core.result import REASONS, with_warnings
from .._core.status import Status
from .._linalg.matrix import Vector
from .._methods.auto import AutoOptions
from .._methods.registry import Method
from .acceptance import BatchAcceptance
from .family import Family
from .lockstep import Lockstep

# Jacobian entries in a chunk: enough to hide the cost of a NumPy call, few enough to stay in the cache.
_CHUNK_ENTRIES = 60_000
# Rounds of further steps for members that are within the tolerance but not confirmed.
_REPAIR_ROUNDS = 3
_SHOWN_FINDINGS = 2


@dataclass(frozen=True, eq=False, repr=False)
class BatchOptions:
    maxiter: int = option(AutoOptions.maxiter, "Iterations for each member.")
    time_limit: float = option(math.inf, "Seconds for the whole batch.")
    chunk_size: int | None = option(None, "Members that advance together.", low=1, kind=int)
    fallback: bool = option(True, "Give the members that are left to the default method, one by one.")
    verdict: str = verdict_option()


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

    The members take Newton steps together, each with its own step length and acceptance test. Those that this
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
        most members in one call of `fun`; ``fallback=False`` to do without the default method;
        ``verdict`` as for `root_mcp`.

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
        self.target_tol, self.acceptable_tol = (
            (TARGET_TOLERANCE, ACCEPTABLE_TOLERANCE) if tol is None else (tol, tol)
        )
        chunk = options.chunk_size or max(1, _CHUNK_ENTRIES // family.n**2)
        self.state = Lockstep(
            family, self.target_tol, options.maxiter, perf_counter() + options.time_limit, chunk
        )
        self.acceptance = BatchAcceptance(
            self.state, self.target_tol, self.acceptable_tol, options.verdict == "absolute"
        )
        # Why a member ended, should it be unsolved.
        self.reason = np.full(family.size, int(Status.TIME_LIMIT))
        self.method = np.full(family.size, "batch")
        self.findings: dict[int, str] = {}
        """The warnings of the members that were judged alone."""
        self._independent = family.size == 1

    def solve_together(self) -> None:
        state, acceptance = self.state, self.acceptance
        state.solve(self.acceptable_tol, self._after_pass)
        pending = acceptance.confirm(
            ((state.residual <= self.acceptable_tol) & ~acceptance.confirmed).nonzero()[0]
        )
        for _ in range(_REPAIR_ROUNDS if len(pending) else 0):
            state.tighten(pending)
            pending = acceptance.confirm(pending)
        if not state.late():
            self.reason = np.select(
                [np.isinf(state.residual), state.nit >= state.maxiter],
                [Status.DOMAIN_ERROR, Status.ITERATION_LIMIT],
                Status.STALLED,
            )
        for member in pending.tolist():
            self._solve_alone(member, Method(partial(_submit, state.x[member]), Options, scalings=()))

    def _after_pass(self, short: Vector) -> None:
        if not self._independent:
            self.acceptance.require_independence()
            self._independent = True
        if len(short) and not self.state.late():
            self.state.targets[self.acceptance.find_rounded(short)] = np.inf

    def solve_stragglers(self) -> None:
        state = self.state
        for member in (~self.acceptance.confirmed & (state.nit < state.maxiter)).nonzero()[0].tolist():
            self._solve_alone(member)

    def _solve_alone(self, member: int, recipe: Method | None = None) -> None:
        """Solve a member from its start, by default with the default method."""
        state, family = self.state, self.family
        if (seconds := state.deadline - perf_counter()) <= 0:
            self.reason[member] = Status.TIME_LIMIT
            return
        iterations = max(state.maxiter - state.nit[member], 1)
        limits = {"maxiter": iterations, "time_limit": seconds, "verdict": self.options.verdict}
        outcome = solve_problem(family.problem(member), tol=self.tol, options=limits, recipe=recipe)
        state.nit[member] += outcome.nit
        family.nfev[member] += outcome.nfev
        family.njev[member] += outcome.njev
        if recipe is None:
            self.method[member] = outcome.method
        suspect = self.reason[member] == Status.SUSPECT
        if outcome.success or outcome.status == Status.SUSPECT or outcome.residual < state.residual[member]:
            state.x[member], state.f[member] = outcome.x, outcome.fun
            state.residual[member] = outcome.residual
            self.findings[member], suspect = " ".join(outcome.warnings), False
        self.reason[member] = Status.SUSPECT if suspect else outcome.status
        self.acceptance.confirmed[member] = outcome.success
        self.acceptance.rounded[member] = outcome.at_rounding

    def result(self) -> OptimizeResult:
        state, family = self.state, self.family
        success = self.acceptance.confirmed & ((state.residual <= self.acceptable_tol) | (self.tol is None))
        status = np.where(state.residual <= self.target_tol, Status.SOLVED, Status.ACCEPTABLE)
        status = np.where(success, status, self.reason)
        mask = (state.x - family.upper >= state.f).astype(int)
        mask[state.x - family.lower <= state.f] = -1
        warnings = self._warnings()
        return OptimizeResult(
            x=state.x,
            fun=state.f,
            success=success,
            status=status,
            message=with_warnings(self._message(success, status), warnings),
            warnings=warnings,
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
        warnings, rounded = [], self.acceptance.rounded & (self.state.residual > self.acceptable_tol)
        if rounded.any():
            precision = " in float32 precision" if self.family.precision > 1e-10 else ""
            warnings.append(f"for {_some(rounded)}, rounding{precision} allows no smaller residual.")
        noted = sorted(member for member, text in self.findings.items() if text and not rounded[member])
        warnings += [f"in member {member}, {self.findings[member]}" for member in noted[:_SHOWN_FINDINGS]]
        return warnings


def _submit(x: Vector, run: Run, options: Options) -> Status:
    """A method that only puts x before the acceptance test, which compares it with the start."""
    if (f := run.system.fun(x)) is not None:
        run.system.jac(x)  # The acceptance test tells the sizes of terms from the latest Jacobian.
        run.offer(x, f)
    return Status.STALLED


def _some(mask: Vector) -> str:
    others = np.count_nonzero(mask) - 1
    return f"member {mask.argmax()}" + (f" and {others} more" if others else "")
