"""Compare an answer with the model as its author wrote it, and say where the two can differ."""

from __future__ import annotations

from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from mcpsolvers import Status
from mcpsolvers._frontend import OBJECTIVE_NOTICE, counted, entry_rows, listed

from ._assembly import PAIR, Instance
from ._curvature import second_order_warnings
from ._results import dual_suffixes
from ._rows import Pair, name_of
from ._values import constant_value, free_variables, value_at

if TYPE_CHECKING:
    from mcpsolvers._frontend import Outcome

    from ._translation import Translation

# As in the solve itself.
_ACCEPTABLE_TOLERANCE = 1e-6
_SHOWN_CONDITIONS = 3
# Evaluating all of a large model in Pyomo would take longer than compiling and solving it.
_CHECKED_OPERATIONS = 2000
# Two evaluators add a row's terms in different orders; this is relative to the terms' size.
_RELATIVE_ROUNDING = 1e-12


def confirmed(translation: Translation, outcome: Outcome) -> Outcome:
    """`outcome`, or a failure if its point solves the compiled rows but not the model's own expressions."""
    if not outcome.success:
        return outcome
    model = translation.model
    point, checked = translation.point(outcome.x), {}
    budget = len(point) + _CHECKED_OPERATIONS
    for row in np.random.default_rng(0).permutation(len(model.partners)).tolist():
        checked[row] = _error(translation, row, point)
        if len(point) + len(checked) > budget:  # the point gathers the value of each operation
            break
    rows = np.array(sorted(checked))
    errors = np.array([checked[row] for row in rows.tolist()])
    # NaN passes: a term such as 0 * log(x) is rightly dropped, though Pyomo cannot evaluate it.
    excess = errors - max(_ACCEPTABLE_TOLERANCE, 2 * outcome.residual)
    if (excess > 0).any():
        x = outcome.x[: len(model.x0)]
        with np.errstate(all="ignore"):
            terms = np.nan_to_num(np.abs(model.jacobian_values(x) * x[model.indices]))
        excess -= _RELATIVE_ROUNDING * np.bincount(entry_rows(model.indptr), terms, len(model.partners))[rows]
    if not (violated := excess > 0).any():
        return outcome
    message = (
        f"Not solved: the point solves the model as it was compiled, but the model's own expressions miss "
        f"{listed(translation.labels.rows, rows[violated])} by up to {errors[violated].max():.2g}. Either rounding "
        "decides there, as at the jump of an Expr_if, or the translation is at fault."
    )
    return outcome._replace(
        success=False, status=Status.ERROR, message=message, residual=float(errors[violated].max())
    )


def _error(translation: Translation, row: int, point: dict[int, float]) -> float:
    """The natural residual of a pair, or else how far the row is outside its bounds."""
    source, model = translation.sources[row], translation.model
    body = value_at(source.body, point)
    if isinstance(source, Pair):
        column, x = model.partners[row], point[id(source.partner)]
        return float(abs(min(max(body, x - model.upper[column]), x - model.lower[column])))
    return float(max(model.row_lower[row] - body, body - model.row_upper[row]))


def model_notices(block: Any, translation: Translation) -> list[str]:
    """What the model asks for and does not get."""
    notices = []
    if free_variables(objective.expr for objective in translation.components.objectives):
        notices.append(OBJECTIVE_NOTICE)
    if not translation.components.programs and any(True for _ in dual_suffixes(block)):
        notices.append(
            "The Suffix dual stays empty: only an Agent's constraints have duals. In a complementarity "
            "problem the prices are variables."
        )
    return notices


def solution_warnings(translation: Translation, outcome: Outcome) -> list[str]:
    """In what way a solution of the MCP may not be what the modeller meant."""
    return compiled_warnings(translation.instance, outcome) + _released_warnings(translation, outcome)


def compiled_warnings(instance: Instance, outcome: Outcome) -> list[str]:
    """Those of `solution_warnings` that need no Pyomo model, so that a sweep's workers can give them."""
    return _declared_bound_warnings(instance, outcome) + second_order_warnings(
        instance, outcome.x, outcome.fun
    )


def _declared_bound_warnings(instance: Instance, outcome: Outcome) -> list[str]:
    """Name the variables held by a bound of their own that their condition does not mention."""
    problem, sources = instance.problem, instance.compiled.rows
    is_written = sources >= instance.blueprint.n_derived_pairs
    rows = np.flatnonzero(is_written & (instance.blueprint.kinds[sources] == PAIR))
    columns = instance.model.partners[rows]
    x, f = outcome.x[columns], outcome.fun[columns]
    lower, upper = instance.inputs.source_lower[sources[rows]], instance.inputs.source_upper[sources[rows]]
    as_written = np.minimum(np.maximum(f, x - upper), x - lower)
    held = np.sort(columns[np.abs(as_written) > max(_ACCEPTABLE_TOLERANCE, outcome.residual)])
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
    instance = translation.instance
    is_derived = instance.blueprint.ownership.multipliers[instance.compiled.rows] >= 0
    stated = np.isin(problem.rows, np.flatnonzero((instance.preferred >= 0) & ~is_derived))
    bounded = np.isfinite(lower) | np.isfinite(upper)
    violated = np.flatnonzero(stated & bounded & (np.abs(outcome.fun) > _ACCEPTABLE_TOLERANCE))
    if not violated.size:
        return []
    return [
        f"The form complements(f == 0, x) of {listed(problem.row_names or (), violated)} forces equality even "
        "when x is at a bound. If the bound should release the equation, as in a GAMS MCP, write "
        "complements(inequality(lower, x, upper), f)."
    ]


def _released_warnings(translation: Translation, outcome: Outcome) -> list[str]:
    """Name the conditions that fixing a variable has switched off and that the answer does not meet."""
    if not (released := translation.released()):
        return []
    values = translation.point(outcome.x)
    violated = []
    for source in released:
        error = f = value_at(source.body, values)
        if isinstance(source, Pair):
            x, lower, upper = map(constant_value, (source.partner, source.lower, source.upper))
            error = min(max(f, x - upper), x - lower)
        if not (isfinite(f) and abs(error) <= _ACCEPTABLE_TOLERANCE):
            violated.append((source, f))
    if not violated:
        return []
    shown = ", ".join(f"{name_of(source)} (F = {f:.6g})" for source, f in violated[:_SHOWN_CONDITIONS])
    return [
        f"A fixed variable releases its condition, and the solution does not meet "
        f"{counted(len(violated), 'such condition')}: {shown}{', ...' if len(violated) > _SHOWN_CONDITIONS else '.'}"
    ]
