"""Why a solve failed, where, and what to try next."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator

import numpy as np

from .._core.boundary import Point
from .._core.driver import ACCEPTABLE_TOLERANCE
from .._core.outcome import Outcome, reason
from .._core.rounding import is_in_noise
from .._core.status import Status
from .._core.user_system import UserSystem
from .._linalg.matrix import Vector, largest
from .._linalg.watch import Shortage
from .names import counted
from .pairs import Pairs
from .text import printable
from .undefined import why_undefined

_NAMED_PAIRS = 3
# A variable this many times larger than the whole start is reported as diverging.
_DIVERGENCE_RATIO = 1e8
# Above this size, dense differences take most of a solve's time.
_MANY_VARIABLES = 300
_ABSOLUTE = "The option verdict=absolute accepts any point within the tolerance."
_STOPPED = (Status.CALLBACK, Status.INTERRUPTED)


def explain_failure(user: UserSystem, outcome: Outcome, shortage: Shortage | None = None) -> str:
    """The message of a failed solve: the reason, the worst pairs, and one next step.

    After a domain error it evaluates F once more, and counts that in `user.calls`.
    """
    if shortage is not None:
        return _out_of_memory(shortage)
    sentences = [reason(outcome.status)]
    pairs = failed_pairs(user, outcome)
    if outcome.status == Status.SUSPECT and outcome.warnings:
        return " ".join([*sentences, *map(printable, outcome.warnings), _ABSOLUTE])
    if outcome.status == Status.DOMAIN_ERROR and not math.isfinite(outcome.residual):
        causes = why_undefined(user, outcome.x)
        sentences.append(causes and f"At the start: {causes}")
    elif math.isfinite(outcome.residual):
        worst = "; ".join(pairs.phrase(i) for i in pairs.worst(_NAMED_PAIRS))
        sentences.append(f"{extent(pairs, outcome)} Worst: {worst}.")
    findings = [printable(warning) for warning in outcome.warnings]
    sentences += [*findings, next(step for step in next_steps(user, outcome, pairs) if step not in findings)]
    return " ".join(filter(None, sentences))


def _out_of_memory(shortage: Shortage) -> str:
    from .._linalg.libraries import installed

    needed = "more" if shortage.needed is None else f"about {shortage.needed / 1e9:.2g} GB"
    remedies = ["use a machine with more memory", "give jac as a LinearOperator, which needs no factors"]
    if installed("rslab") is None:
        remedies.insert(0, 'pip install "mcpsolvers[fast]", whose orderings often fill less')
    return (
        f"Not solved: the factors of the Newton matrix do not fit in memory. They need {needed}, and "
        f"{shortage.available / 1e9:.2g} GB is free. Remedies: {'; or '.join(remedies)}."
    )


def failed_pairs(user: UserSystem, outcome: Outcome) -> Pairs:
    """The pairs at the best point. Under a strict `tol` the worst still count as violated."""
    tolerance = ACCEPTABLE_TOLERANCE if outcome.residual > ACCEPTABLE_TOLERANCE else 0.1 * outcome.residual
    return Pairs(user, outcome.x, outcome.fun, tolerance)


def extent(pairs: Pairs, outcome: Outcome) -> str:
    return (
        f"The best point has residual {outcome.residual:.1e}, "
        f"with {pairs.violated()} of {counted(len(pairs.x), 'pair')} violated."
    )


def next_steps(user: UserSystem, outcome: Outcome, pairs: Pairs) -> Iterator[str]:
    """At least one thing to try, the most promising first."""
    status = outcome.status
    yield from map(printable, outcome.warnings)
    if status == Status.SUSPECT:
        yield _ABSOLUTE
        return
    if status in _STOPPED:
        yield "To go on, start again from the returned point."
        return
    if not math.isfinite(outcome.residual):
        yield "Give a start at which F is defined, and bounds that keep the variables in its domain."
        return
    # A warning names an inner limit or rounding, for which more iterations are no cure.
    if status == Status.TIME_LIMIT or (status == Status.ITERATION_LIMIT and not outcome.warnings):
        yield from _after_a_limit(user, outcome)
    yield from _blocked_equation(user, pairs)
    if status == Status.INFEASIBLE:
        yield "Check the signs and bounds of these pairs: F must be >= 0 at a lower bound, <= 0 at an upper."
        return
    yield from _from_the_point(user, outcome, pairs)
    if outcome.method != "auto":
        yield "Try the default method (method=auto), which combines several."
    if status == Status.SINGULAR:
        yield "Look for a redundant row or a missing numeraire."
    yield (
        "Check the signs and bounds of these pairs, since the model may have no solution; "
        f"{_checker(user)} looks for other faults."
    )
    if not user.linear:
        yield "If the model is right, try a start nearer to the solution that you expect."


def _after_a_limit(user: UserSystem, outcome: Outcome) -> Iterator[str]:
    problem = user.problem
    timed = outcome.status == Status.TIME_LIMIT
    if timed and isinstance(problem.jac, str) and problem.jac_sparsity is None and user.n > _MANY_VARIABLES:
        yield f"Give jac or jac_sparsity: differences took most of the {user.calls.nfev} evaluations of F."
    residuals = [record.residual for record in outcome.history]
    half = len(residuals) // 2
    # More of the same is no advice after hundreds of iterations without progress.
    if half < 100 or min(residuals[half:]) < 0.9 * min(residuals[:half]):
        yield f"Raise the option {'time_limit' if timed else 'maxiter'}, or go on from the returned point."


def _blocked_equation(user: UserSystem, pairs: Pairs) -> Iterator[str]:
    """A row that would be satisfied as half of a pair, but has to be zero."""
    if user.equations is None:
        return
    blocked = (pairs.errors > pairs.tolerance) & (np.abs(user.residual(pairs.x, pairs.f)) <= pairs.tolerance)
    if blocked.any():
        i = int(np.where(blocked, pairs.errors, 0.0).argmax())
        yield (
            f"{pairs.names.row(i)} must be zero, but {pairs.names.variable(i)} is stopped by its bound: "
            "widen the bound, or make the two a complementarity pair."
        )


def _from_the_point(user: UserSystem, outcome: Outcome, pairs: Pairs) -> Iterator[str]:
    x, names, i = outcome.x, pairs.names, int(pairs.errors.argmax())
    start = outcome.history[0].residual if outcome.history else 0.0
    small = outcome.residual <= min(1e-2, max(ACCEPTABLE_TOLERANCE, 1e3 * sys.float_info.epsilon * start))
    noisy = is_in_noise(user, Point(x, outcome.fun, outcome.residual), start, ACCEPTABLE_TOLERANCE)
    if small or noisy or (outcome.warnings and outcome.status == Status.STALLED):
        yield (
            f"Rounding in {names.row(i)} may allow no more: "
            f"state it in larger units, or accept tol={2 * outcome.residual:.0e}."
        )
        return
    held = _held_in_row(user, pairs, i)
    limits = f"{names.row(i)} depends on {names.variables(held)}, held at a bound" if len(held) else ""
    if largest(x) > _DIVERGENCE_RATIO * max(1.0, largest(user.x0)):
        j = int(np.abs(x).argmax())
        cause = f", and {limits}" if limits else ""
        yield f"{names.variable(j)} ran off to {x[j]:.1e}{cause}: look for a wrong sign or a wrong bound."
    elif limits:
        yield f"{limits}: see whether the bounds leave room for a solution."


def _held_in_row(user: UserSystem, pairs: Pairs, row: int) -> Vector:
    """The other variables of a row that press against a bound, where the pattern is known for free."""
    if (known := user.structure) is None:
        return np.zeros(0, dtype=int)
    columns = known.indices[known.indptr[row] : known.indptr[row + 1]]
    return np.asarray(columns[pairs.binding(columns)])


def _checker(user: UserSystem) -> str:
    if user.structure is not None:
        return "diagnose (or mcpsolve --check)"
    own = callable(user.problem.jac) and not user.linear
    return "mcpsolvers.diagnose(Problem(...))" + (" tests jac and" if own else "")
