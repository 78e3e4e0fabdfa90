"""An outcome checked against the model as its author wrote it, put in Pyomo's results, and loaded."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core import Suffix
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from mcpsolvers import Status
from mcpsolvers._frontend import OBJECTIVE_NOTICE, conflict_of, entry_rows, iis_values, listed, result_code

from ._agents.kkt import Stationarity, remember
from ._compat import set_symbols
from ._curvature import improving_directions, no_optimum
from ._model.components import added_values
from ._model.rows import Pair
from ._model.values import Auxiliary, free_variables, value_at
from ._solving import ACCEPTABLE_TOLERANCE, reviewed

if TYPE_CHECKING:
    from mcpsolvers._frontend import Outcome

    from ._translate.translation import Translation


# Evaluating all of a large model in Pyomo would take longer than compiling and solving it.
_CHECKED_OPERATIONS = 2000
# Two evaluators add a row's terms in different orders; this is relative to the terms' size.
_RELATIVE_ROUNDING = 1e-12
Values = list[tuple[Any, float]]
_ENDINGS = {
    0: (TerminationCondition.optimal, SolutionStatus.optimal),
    100: (TerminationCondition.optimal, SolutionStatus.optimal),
    201: (TerminationCondition.infeasible, SolutionStatus.infeasible),
    400: (TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit),
    402: (TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit),
    501: (TerminationCondition.error, SolutionStatus.error),
    503: (TerminationCondition.error, SolutionStatus.error),
}


def make_results(name: str, translation: Translation, outcome: Outcome) -> Any:
    """Results that `model.solutions.load_from` accepts. A failure is a warning with the best point."""
    code = result_code(outcome)
    termination, solution_status = _ENDINGS.get(code, (TerminationCondition.other, SolutionStatus.bestSoFar))
    results = SolverResults()
    solver = results.solver
    solver.name = name
    solver.status = SolverStatus.ok if outcome.success else SolverStatus.warning
    solver.termination_condition = termination
    solver.message = outcome.message
    solver.error_rc = 0
    solver.id = code
    solver.method = outcome.method
    solver.iterations = outcome.nit
    solver.residual = float(outcome.residual)
    results.problem.number_of_variables = len(translation.variables)
    results.problem.number_of_constraints = len(translation.model.partners)
    results.problem.number_of_objectives = len(translation.components.objectives)
    results.problem.number_of_nonzeros = len(translation.model.indices)

    solution, symbols = Solution(), SymbolMap()
    solution.status = solution_status
    solution.message = outcome.message
    values, duals = values_and_duals(translation, outcome.x)
    for entries, letter, field, found in (
        (solution.variable, "v", "Value", values),
        (solution.constraint, "c", "Dual", duals),
    ):
        labels = [f"{letter}{k}" for k in range(len(found))]
        symbols.addSymbols(zip((component for component, _ in found), labels, strict=True))
        entries.update(zip(labels, ({field: value} for _, value in found), strict=True))
    for component, value in _iis_members(translation, outcome):
        entries = solution.variable if component.is_variable_type() else solution.constraint
        entries.setdefault(symbols.getSymbol(component, lambda member: f"i{id(member)}"), {})["iis"] = value
    results.solution.insert(solution)
    set_symbols(results, symbols)
    return results


def _iis_members(translation: Translation, outcome: Outcome) -> Values:
    """The components in a certificate of infeasibility, with their values of the suffix iis."""
    if outcome.certificate is None:
        return []
    by_variable, by_row = iis_values(translation.model, conflict_of(translation.problem, outcome.certificate))
    variables = [(translation.variables[j], int(by_variable[j])) for j in np.flatnonzero(by_variable)]
    origins = [(translation.sources[i].origin, int(by_row[i])) for i in np.flatnonzero(by_row)]
    members = [(origin.agent if isinstance(origin, Stationarity) else origin, k) for origin, k in origins]
    # An added variable stands for one side of a condition, and its own row names that condition.
    return members + [member for member in variables if member[0].__class__ is not Auxiliary]


def values_and_duals(translation: Translation, x: Any) -> tuple[Values, Values]:
    """The user's variables with their values at x, and the agents' constraints with their duals."""
    pairs = zip(translation.variables, x.tolist(), strict=False)
    values = [pair for pair in pairs if pair[0].__class__ is not Auxiliary]
    components, derivation = translation.components, translation.compilation.statement.derivation
    if not (components.transformed or components.programs):
        return values, []
    point = translation.point(x)
    duals = [(m.constraint, point.get(id(m.variable), m.variable.value)) for m in derivation.multipliers]
    duals += [(constraint, 0.0) for constraint in derivation.unpriced]
    return values + added_values(components.transformed, point), duals


def load(block: Any, results: Any, translation: Translation, x: Any) -> None:
    """Set the variables' values, and leave `results` as Pyomo's own solvers do after loading."""
    model = block.model()
    if hasattr(model, "solutions"):
        model.solutions.load_from(results)
    # That fills only the top model's suffixes, and a block that belongs to no model has no loader.
    if not hasattr(model, "solutions") or translation.components.programs:
        load_point(translation, x)
    set_symbols(results, None)
    results.solution.clear()


def load_point(translation: Translation, x: Any) -> None:
    """Put x into the model: the variables' values, and the duals in every Suffix that asks for them."""
    values, duals = values_and_duals(translation, x)
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
    suffixes: dict[int, list[Any]] = {}
    for constraint, dual in duals:
        block = constraint.parent_block()
        if id(block) not in suffixes:
            suffixes[id(block)] = list(dual_suffixes(block))
        for suffix in suffixes[id(block)]:
            suffix[constraint] = dual
    remember(translation.compilation.statement.derivation, translation.point(x), loaded=True)


def dual_suffixes(block: Any) -> Iterator[Any]:
    """The Suffixes named `dual` that take values from a solver, in a block and those around it."""
    while block is not None:
        suffix = block.component("dual")
        if isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled():
            yield suffix
        block = block.parent_block()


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
    excess = errors - max(ACCEPTABLE_TOLERANCE, 2 * outcome.residual)
    if (excess > 0).any():
        x = outcome.x[: len(model.x0)]
        with np.errstate(all="ignore"):
            terms = np.nan_to_num(np.abs(model.jacobian_values(x) * x[model.indices]))
        excess -= _RELATIVE_ROUNDING * np.bincount(entry_rows(model.indptr), terms, len(model.partners))[rows]
    if not (violated := excess > 0).any():
        return outcome
    message = (
        f"Not solved: the point solves the model as it was compiled, but the model's own expressions miss "
        f"{listed(translation.labels.rows, rows[violated])} by up to {errors[violated].max():.2g}. "
        "Either rounding decides there, as at the jump of an Expr_if, or the translation is at fault."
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
    """How a solution that does not come from `solve_instance` may not be what the modeller meant."""
    instance = translation.instance
    checked, warnings = reviewed(instance, outcome)
    if not checked.success:
        warnings = [checked.message.replace("Not solved:", "Here,", 1)]
    if agents := improving_directions(instance, outcome.x, outcome.fun):
        warnings.append(f"Here, {no_optimum(instance, agents)}")
    return warnings


def equation_hints(translation: Translation, outcome: Outcome) -> list[str]:
    """After a failure, name the unmet conditions written as `f == 0` against a bounded variable."""
    problem = translation.problem
    lower, upper = problem.bounds
    instance = translation.instance
    is_derived = instance.blueprint.ownership.multipliers[instance.compiled.rows] >= 0
    stated = np.isin(problem.rows, np.flatnonzero((instance.preferred >= 0) & ~is_derived))
    bounded = np.isfinite(lower) | np.isfinite(upper)
    violated = np.flatnonzero(stated & bounded & (np.abs(outcome.fun) > ACCEPTABLE_TOLERANCE))
    if not violated.size:
        return []
    return [
        f"The form complements(f == 0, x) of {listed(problem.row_names or (), violated)} "
        "forces equality even when x is at a bound. If the bound should release the equation, as in a GAMS "
        "MCP, write complements(inequality(lower, x, upper), f)."
    ]
