"""An outcome in the form of Pyomo's results, and its loading into the model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from pyomo.core import Suffix
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from mcpsolvers._frontend import result_code

from ._auxiliary import Auxiliary
from ._duals import remember
from ._private import set_symbols
from ._transformed import added_values

if TYPE_CHECKING:
    from mcpsolvers._frontend import Outcome

    from ._translation import Translation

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
    results.solution.insert(solution)
    set_symbols(results, symbols)
    return results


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
