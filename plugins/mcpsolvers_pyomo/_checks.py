"""Compare an answer with the model as its author wrote it, and say where the two can differ."""

from __future__ import annotations

from math import inf, isfinite
from typing import TYPE_CHECKING

import numpy as np

from mcpsolvers import Status
from mcpsolvers._frontend import counted, entry_rows, listed

from ._statement import Pair, Row
from ._values import value_at
from ._writer import writer_is_sound

if TYPE_CHECKING:
    from mcpsolvers._frontend import Outcome

    from ._translation import Translation

_TOLERANCE = 1e-6
_SHOWN = 3
# Walking a large model's expressions once more would take longer than solving it.
_CHECKED_ROWS = 2000
# Two evaluators add a row's terms in different orders; this is relative to the terms' size.
_ROUNDING = 1e-12


def confirmed(translation: Translation, outcome: Outcome) -> Outcome:
    """`outcome`, or a failure if its point solves the compiled rows but not the model's own expressions."""
    if not outcome.success:
        return outcome
    problem, model = translation.problem, translation.model
    rows = np.arange(len(translation.sources))
    if rows.size > _CHECKED_ROWS and writer_is_sound():
        rows = np.sort(np.random.default_rng(0).choice(rows, _CHECKED_ROWS, replace=False))
    point = _point(translation, outcome)
    errors = np.array([_error(translation, row, point) for row in rows.tolist()])
    # NaN passes: the writer rightly drops a term such as 0 * log(x), which Pyomo cannot evaluate.
    excess = errors - max(_TOLERANCE, 2 * outcome.residual)
    if (excess > 0).any():
        x = outcome.x[: len(model.x0)]
        with np.errstate(all="ignore"):
            terms = np.nan_to_num(np.abs(model.jacobian_values(x) * x[model.indices]))
        excess -= _ROUNDING * np.bincount(entry_rows(model.indptr), terms, len(translation.sources))[rows]
    if not (unmet := excess > 0).any():
        return outcome
    message = (
        f"Not solved: the point solves the model as it was compiled, but the model's own expressions miss "
        f"{listed(problem.labels.rows, rows[unmet])} by up to {errors[unmet].max():.2g}. Either rounding "
        "decides there, as at the jump of an Expr_if, or the translation is at fault. An earlier error in "
        "Pyomo's .nl writer can cause that; solve again in a new Python process."
    )
    return outcome._replace(
        success=False, status=Status.ERROR, message=message, residual=float(errors[unmet].max())
    )


def _point(translation: Translation, outcome: Outcome) -> dict[int, float]:
    return dict(zip(map(id, translation.variables), outcome.x.tolist(), strict=False))


def _error(translation: Translation, row: int, point: dict[int, float]) -> float:
    """The natural residual of a pair, or else how far the row is outside its bounds."""
    source = translation.sources[row]
    body = value_at(source.body, point)
    if isinstance(source, Pair):
        column, x = translation.model.partners[row], point[id(source.variable)]
        lower, upper = (float(bounds[column]) for bounds in translation.problem.bounds)
        return abs(min(max(body - source.offset, x - upper), x - lower))
    low, high = (source.lower, source.upper) if isinstance(source, Row) else (source.lb, source.ub)
    return float(max((-inf if low is None else low) - body, body - (inf if high is None else high)))


def declared_bound_warnings(translation: Translation, outcome: Outcome) -> list[str]:
    """Name the variables held by a bound of their own that their condition does not mention."""
    problem, pairs = translation.problem, translation.statement.pairs
    if not pairs:
        return []
    columns = translation.pair_columns
    x, f = outcome.x[columns], outcome.fun[columns]
    lower, upper = np.array([pair.lower for pair in pairs]), np.array([pair.upper for pair in pairs])
    as_written = np.minimum(np.maximum(f, x - upper), x - lower)
    held = columns[np.abs(as_written) > max(_TOLERANCE, outcome.residual)]
    if not held.size:
        return []
    return [
        f"The solution has {listed(problem.names or (), held)} at a declared bound, with F nonzero in "
        f"{listed(problem.row_names or (), held)}. That solves the MCP over the variable's bounds, but not "
        "the condition as written, which does not mention that bound."
    ]


def equation_hints(translation: Translation, outcome: Outcome) -> list[str]:
    """After a failure, name the unmet conditions written as `f == 0` against a bounded variable."""
    problem = translation.problem
    lower, upper = problem.bounds
    stated = np.isin(problem.rows, np.flatnonzero(translation.preferred >= 0))
    bounded = np.isfinite(lower) | np.isfinite(upper)
    unmet = np.flatnonzero(stated & bounded & (np.abs(outcome.fun) > _TOLERANCE))
    if not unmet.size:
        return []
    return [
        f"The form complements(f == 0, x) of {listed(problem.row_names or (), unmet)} forces equality even "
        "when x is at a bound. If the bound should release the equation, as in a GAMS MCP, write "
        "complements(inequality(lower, x, upper), f)."
    ]


def released_warnings(translation: Translation, outcome: Outcome) -> list[str]:
    """Name the conditions that fixing a variable has switched off and that the answer does not meet."""
    released, dropped = translation.statement.released, translation.dropped
    if not (released or dropped):
        return []
    values = _point(translation, outcome)
    unmet = []
    for pair in released:
        f, x = value_at(pair.body, values) - pair.offset, value_at(pair.variable, {})
        if not (isfinite(f) and abs(min(max(f, x - pair.upper), x - pair.lower)) <= _TOLERANCE):
            unmet.append((pair.condition, f))
    for row in dropped:
        if not abs(f := value_at(row.body, values)) <= _TOLERANCE:
            unmet.append((row.condition, f))
    if not unmet:
        return []
    shown = ", ".join(f"{condition.name} (F = {f:.6g})" for condition, f in unmet[:_SHOWN])
    return [
        f"A fixed variable releases its condition, and the solution does not meet "
        f"{counted(len(unmet), 'such condition')}: {shown}{', ...' if len(unmet) > _SHOWN else '.'}"
    ]
