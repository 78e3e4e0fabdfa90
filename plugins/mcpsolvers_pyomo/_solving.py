"""Solve a compiled model, and hold the answer to what its modeller meant beyond the MCP.

Nothing here needs Pyomo's objects, so the workers of a sweep can do it too.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mcpsolvers import Status
from mcpsolvers._frontend import breaks_walras_law, counted, listed, walras_fails

from ._curvature import Direction, improving_directions, no_optimum
from ._translate.assembly import PAIR, ROW, Array, Instance, assemble

if TYPE_CHECKING:
    from mcpsolvers._frontend import Outcome, Session

# As in the solve itself.
ACCEPTABLE_TOLERANCE = 1e-6
_SHOWN_CONDITIONS = 3
# Each move may leave another agent, or another direction, at a maximum of its cost.
_MAX_FURTHER_SOLVES = 8
# An agent's move, relative to its variables or to 1. It grows until the objective stops improving.
_MOVE_LENGTHS = 0.01 * 1.5 ** np.arange(36)


def solve_instance(instance: Instance, session: Session) -> tuple[Outcome, list[str]]:
    """The outcome, and for a success the warnings that it does not hold itself."""
    outcome = first = session.solve(instance.problem)
    if outcome.success and (directions := improving_directions(instance, outcome.x, outcome.fun)):
        outcome = _with_agents_moved(instance, session, outcome, directions)
    outcome, warnings = reviewed(instance, outcome)
    if first.success and not outcome.success:
        session.note(outcome.message)
    return outcome, warnings


def reviewed(instance: Instance, outcome: Outcome) -> tuple[Outcome, list[str]]:
    """The same for an outcome from elsewhere. It fails if the released row of a numeraire is violated."""
    if not outcome.success:
        return outcome, []
    unmet, values = _unmet_released(instance, outcome)
    warnings = _declared_bound_warnings(instance, outcome)
    if unmet.size != 1 or not _breaks_walras_law(instance, outcome, source := int(unmet[0])):
        return outcome, warnings + _released_warnings(instance, unmet, values)
    variables, rows = instance.blueprint.labels
    numeraire = variables[instance.blueprint.partners[source]]
    finding = f"the numeraire {numeraire} fixed, {walras_fails(rows[source], values[0])}"
    if _allows_slack(instance, source, values[0]):
        return outcome, [*warnings, f"With {finding}"]
    message = f"Not solved: with {finding} If this market is not meant to clear, deactivate its condition."
    return _suspect(outcome, message)._replace(residual=abs(float(values[0]))), []


def _allows_slack(instance: Instance, source: int, f: float) -> bool:
    """Whether the row holds as it is written, as supply >= demand does under a rigid price."""
    bounds = instance.inputs.source_lower if f > 0 else instance.inputs.source_upper
    return bool(instance.blueprint.kinds[source] == PAIR and np.isfinite(bounds[source]))


def _suspect(outcome: Outcome, message: str) -> Outcome:
    return outcome._replace(success=False, status=Status.SUSPECT, message=message)


def _with_agents_moved(
    instance: Instance, session: Session, first: Outcome, directions: dict[int, Direction]
) -> Outcome:
    """Solve again from where the failing agents do better, depth first, until none of them can."""
    starts = _better_starts(instance, first.x, directions)
    visited = [first.x]
    for _ in range(_MAX_FURTHER_SOLVES):
        if not starts or not session.may_go_on():
            break
        session.note("An agent is not at a local optimum. Solving again from a better response.")
        outcome = session.solve(instance.problem, starts.pop(0))
        if not outcome.success or any(np.allclose(outcome.x, x, atol=ACCEPTABLE_TOLERANCE) for x in visited):
            continue
        if not (further := improving_directions(instance, outcome.x, outcome.fun)):
            return outcome
        visited.append(outcome.x)
        starts[:0] = _better_starts(instance, outcome.x, further)
    return _suspect(session.counted(first), f"Not solved: {no_optimum(instance, directions)}")


def _better_starts(instance: Instance, x: Array, directions: dict[int, Direction]) -> list[Array]:
    """All failing agents move in turn, one way and then the other.

    Their multipliers belong to the point that they leave, and would lead back to it, so those start afresh.
    """
    ownership = instance.blueprint.ownership
    multipliers = instance.columns[ownership.multipliers[np.isin(ownership.sources, list(directions))]]
    starts = []
    for sign in (1, -1) if any(direction.is_reversible for direction in directions.values()) else (1,):
        start = x
        for columns, steps, is_reversible in directions.values():
            start = _line_minimum(instance, start, columns, sign * steps if is_reversible else steps)
        start[multipliers[multipliers >= 0]] = 0.0
        starts.append(start)
    return starts


def _line_minimum(instance: Instance, x: Array, columns: Array, steps: Array) -> Array:
    """Near the first minimum of an agent's Lagrangian, whose gradient is F, on a line within the bounds."""
    problem = instance.problem
    lower, upper = (side[columns] for side in problem.bounds)
    steps = steps / np.abs(steps / np.maximum(np.abs(x[columns]), 1.0)).max()
    best = x.copy()
    for length in _MOVE_LENGTHS:
        trial = x.copy()
        trial[columns] = np.clip(x[columns] + length * steps, lower, upper)
        slope = problem.fun(trial)[columns] @ (trial - best)[columns]
        if not np.isfinite(slope):
            break
        best = trial
        if slope >= 0:
            break
    return best


def _values_at(instance: Instance, outcome: Outcome) -> Array:
    values, variables = instance.inputs.values.copy(), instance.compiled.variables
    values[variables] = outcome.x[: len(variables)]
    return values


def _unmet_released(instance: Instance, outcome: Outcome) -> tuple[Array, Array]:
    """The sources that a fixed partner has switched off and that the answer does not meet, with their F."""
    blueprint, inputs = instance.blueprint, instance.inputs
    is_released = blueprint.kinds <= ROW
    is_released[instance.compiled.rows] = False
    is_released &= np.append(blueprint.ownership.variables < 0, True)[blueprint.partners]
    if not (sources := np.flatnonzero(is_released)).size:
        return sources, np.zeros(0)
    f = blueprint.template.root_values(_values_at(instance, outcome))[sources]
    x, lower, upper = inputs.values[blueprint.partners[sources]], inputs.source_lower, inputs.source_upper
    as_pairs = np.minimum(np.maximum(f, x - upper[sources]), x - lower[sources])
    errors = np.where(blueprint.kinds[sources] == PAIR, as_pairs, f)
    is_unmet = ~(np.isfinite(f) & (np.abs(errors) <= ACCEPTABLE_TOLERANCE))
    return sources[is_unmet], f[is_unmet]


def _breaks_walras_law(instance: Instance, outcome: Outcome, source: int) -> bool:
    """Whether the source's partner is the numeraire, judged on the model in which it is free."""
    partner, inputs = instance.blueprint.partners[source], instance.inputs
    if instance.problem.jac.linear or inputs.values[partner] == 0:
        return False
    fixed = inputs.fixed.copy()
    fixed[partner] = False
    try:
        free = assemble(
            instance.blueprint, inputs._replace(fixed=fixed, values=_values_at(instance, outcome))
        )
        problem = free.problem
    except ValueError:
        return False
    return breaks_walras_law(problem, problem.x0, int(free.columns[partner]), outcome.residual)


def _released_warnings(instance: Instance, unmet: Array, values: Array) -> list[str]:
    if not unmet.size:
        return []
    names = instance.blueprint.labels.rows
    shown = [f"{names[i]} (F = {f:.6g})" for i, f in zip(unmet[:_SHOWN_CONDITIONS], values, strict=False)]
    return [
        f"A fixed variable releases its condition, and the solution does not meet "
        f"{counted(unmet.size, 'such condition')}: {', '.join(shown)}"
        f"{', ...' if unmet.size > _SHOWN_CONDITIONS else '.'}"
    ]


def _declared_bound_warnings(instance: Instance, outcome: Outcome) -> list[str]:
    """Name the variables held by a bound of their own that their condition does not mention."""
    problem, sources = instance.problem, instance.compiled.rows
    is_written = sources >= instance.blueprint.n_derived_pairs
    rows = np.flatnonzero(is_written & (instance.blueprint.kinds[sources] == PAIR))
    columns = instance.model.partners[rows]
    x, f = outcome.x[columns], outcome.fun[columns]
    lower, upper = instance.inputs.source_lower[sources[rows]], instance.inputs.source_upper[sources[rows]]
    as_written = np.minimum(np.maximum(f, x - upper), x - lower)
    held = np.sort(columns[np.abs(as_written) > max(ACCEPTABLE_TOLERANCE, outcome.residual)])
    if not held.size:
        return []
    return [
        f"The solution has {listed(problem.names or (), held)} at a declared bound, with F nonzero in "
        f"{listed(problem.row_names or (), held)}. That solves the MCP over the variable's bounds, but not "
        "the condition as written, which does not mention that bound."
    ]
