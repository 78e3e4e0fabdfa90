"""Why a solve failed, where, and what to try next."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._acceptance.rounding import is_in_noise
from .._core.driver import Driver
from .._core.records import ACCEPTABLE_TOLERANCE, Outcome
from .._core.result import reason
from .._core.status import Status
from .._linalg.context import Shortage
from .._linalg.matrix import Vector, largest
from .._model.evaluator import Point, UserSystem, is_domain_error
from .._model.inputs import as_vector
from .conflict import describe_conflict
from .names import Names, counted, printable
from .pairs import Pairs

_NAMED_PAIRS = 3
# A variable this many times larger than the whole start is reported as diverging.
_DIVERGENCE_RATIO = 1e8
# Above this size, dense differences take most of a solve's time.
_MANY_VARIABLES = 300
_SHOWN_CAUSES = 3
# Fewer iterations than this do not show whether more would help.
_FEW_ITERATIONS = 30
_STOPPED = (Status.CALLBACK, Status.INTERRUPTED)


def explain_failure(driver: Driver, outcome: Outcome) -> str:
    """The message of a failed solve: the reason, the place, and one next step.

    After a domain error it evaluates F once more, and counts that in `user.calls`.
    """
    user, notes = driver.user, [printable(note) for note in driver.notes]
    if driver.context.shortage is not None:
        return _out_of_memory(driver.context.shortage)
    sentences = [reason(outcome.status)]
    if outcome.certificate is not None:
        return " ".join([*sentences, describe_conflict(user, outcome.certificate), *notes])
    if outcome.status == Status.SUSPECT and outcome.warnings:
        return " ".join([*sentences, *map(printable, outcome.warnings)])
    pairs = failed_pairs(user, outcome)
    if outcome.status == Status.DOMAIN_ERROR and not math.isfinite(outcome.residual):
        causes = why_undefined(user, outcome.x)
        sentences.append(causes and f"At the start: {causes}")
    elif math.isfinite(outcome.residual):
        worst = "; ".join(pairs.phrase(i) for i in pairs.worst(_NAMED_PAIRS))
        if driver.options.maxiter == 0:
            return (
                f"Not solved: maxiter=0 only checks the start. {extent(pairs, outcome, 'It')} Worst: {worst}."
            )
        sentences.append(f"{extent(pairs, outcome)} Worst: {worst}.")
    findings = [printable(warning) for warning in outcome.warnings]
    advice = next(step for step in next_steps(user, outcome, pairs) if step not in findings)
    return " ".join(filter(None, [*sentences, *findings, *notes, advice]))


def _out_of_memory(shortage: Shortage) -> str:
    from .._linalg.backends import installed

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


def extent(pairs: Pairs, outcome: Outcome, subject: str = "The best point") -> str:
    return (
        f"{subject} has residual {outcome.residual:.1e}, "
        f"with {pairs.violated()} of {counted(len(pairs.x), 'pair')} violated."
    )


def next_steps(user: UserSystem, outcome: Outcome, pairs: Pairs) -> Iterator[str]:
    """At least one thing to try, the most promising first."""
    status = outcome.status
    yield from map(printable, outcome.warnings)
    if status == Status.SUSPECT and outcome.warnings:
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
    if status == Status.APPEARS_INFEASIBLE:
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
    # More of the same is no advice once progress has ceased.
    if len(residuals) <= _FEW_ITERATIONS or min(residuals[half:]) < 0.5 * min(residuals[:half]):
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
        yield f"{names.variable(j)} diverged to {x[j]:.1e}{cause}: look for a wrong sign or a wrong bound."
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


class Evaluation(NamedTuple):
    f: Vector
    """Not finite in the undefined rows; NaN throughout after an exception."""
    exception: str
    events: list[str]
    """NumPy's floating-point errors, each with its operation and line."""


class _Events(list[str]):
    """What `np.errstate` logs to."""

    def write(self, message: str) -> None:
        if len(self) < _SHOWN_CAUSES:
            from traceback import extract_stack

            event = message.removeprefix("Warning: ").strip() + _place(extract_stack(limit=2)[0])
            if event not in self:
                self.append(event)


def _place(frame: Any) -> str:
    code = f": `{frame.line[:120]}`" if frame.line else ""
    return f" ({os.path.basename(frame.filename)}, line {frame.lineno}{code})"


def evaluate(user: UserSystem, x: Vector) -> Evaluation:
    """F at x, keeping the rows that are defined. Only a domain error is caught."""
    events = _Events()
    user.calls.nfev += 1
    try:
        with np.errstate(all="log", under="ignore", call=events):
            value = user.problem.fun(x.copy())
    except (ArithmeticError, ValueError) as error:
        if not is_domain_error(error):
            raise
        from traceback import extract_tb

        place = _place(extract_tb(error.__traceback__)[-1])
        return Evaluation(np.full(user.n, np.nan), f"{type(error).__name__}: {error}{place}", events)
    if not isinstance(value, tuple) and np.iscomplexobj(value) and not hasattr(value, "toarray"):
        value = np.asarray(value)
        if value.imag.any():
            events.append("a value is complex")
        value = np.where(value.imag == 0, value.real, np.nan)
    f = as_vector(value, "the value of fun")
    if f.size != user.n:
        raise ValueError(f"fun returned {f.size} values for {user.n} variables")
    return Evaluation(f, "", events)


def why_undefined(user: UserSystem, x: Vector, evaluation: Evaluation | None = None) -> str:
    """Sentences that name the rows and the operation that fail at x."""
    if causes := stated_causes(user, x):
        return causes
    f, exception, events = evaluation or evaluate(user, x)
    if exception:
        return f"F raised {exception}."
    rows = (~np.isfinite(f)).nonzero()[0]
    if not len(rows):
        return ""
    kinds = sorted(str(value) for value in np.unique(f[rows]))
    listing = Names(user.problem).rows(rows)
    text = f"{listing} {'is' if len(rows) == 1 else 'are'} {' or '.join(kinds).replace('nan', 'NaN')}"
    return text + (f": {'; '.join(events)}." if events else ".")


def stated_causes(user: UserSystem, x: Vector) -> str:
    """What a problem that knows its own expressions says about x."""
    explain = user.problem.explain
    causes = [] if explain is None else explain(x.copy())
    sentences = [cause.rstrip(".") + "." for cause in causes[:_SHOWN_CAUSES]]
    if len(causes) > _SHOWN_CAUSES:
        sentences.append("More rows fail too.")
    return " ".join(sentences)
