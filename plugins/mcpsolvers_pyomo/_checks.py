"""Compare an answer with the model as its author wrote it, and say where the two can differ."""

from __future__ import annotations

from math import isfinite, nan
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.core.expr.numvalue import value

from mcpsolvers._nl.names import listed
from mcpsolvers._reporting.names import counted

if TYPE_CHECKING:
    from mcpsolvers._core.outcome import Outcome

    from ._translation import Translation

_TOLERANCE = 1e-6
_SHOWN = 3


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


def released_warnings(translation: Translation, outcome: Outcome, loaded: bool) -> list[str]:
    """Name the conditions that fixing a variable has switched off and that the answer does not meet."""
    released, dropped = translation.statement.released, translation.dropped
    if not (released or dropped):
        return []
    values = {} if loaded else dict(zip(map(id, translation.variables), outcome.x.tolist(), strict=False))
    unmet = []
    for pair in released:
        f, x = _evaluate(pair.body, values) - pair.offset, _evaluate(pair.variable, {})
        if not (isfinite(f) and abs(min(max(f, x - pair.upper), x - pair.lower)) <= _TOLERANCE):
            unmet.append((pair.condition, f))
    for row in dropped:
        if not abs(f := _evaluate(row.body, values)) <= _TOLERANCE:
            unmet.append((row.condition, f))
    if not unmet:
        return []
    shown = ", ".join(f"{condition.name} (F = {f:.6g})" for condition, f in unmet[:_SHOWN])
    return [
        f"A fixed variable releases its condition, and the solution does not meet "
        f"{counted(len(unmet), 'such condition')}: {shown}{', ...' if len(unmet) > _SHOWN else '.'}"
    ]


def _evaluate(expression: Any, values: dict[int, float]) -> float:
    """The value, with `values` in place of the variables' own; NaN if there is none."""
    try:
        result = value(replace_expressions(expression, values) if values else expression, exception=False)
        return nan if result is None else float(result)
    except (ArithmeticError, ValueError, TypeError):
        return nan


def undefined_constant(expression: Any) -> str:
    """Why a part of `expression` that no variable can change has no value; '' if every such part has one."""
    for variable in identify_variables(expression):
        if variable.fixed and variable.value is None:
            return f"{variable.name} is fixed but has no value"
    parts = [expression]
    while parts:
        part = parts.pop()
        if isinstance(part, str):
            continue
        if any(True for _ in identify_variables(part, include_fixed=False)):
            parts.extend(part.args if part.is_expression_type() else ())
        elif not isfinite(_evaluate(part, {})):
            return f"{part} has no finite value"
    return ""
