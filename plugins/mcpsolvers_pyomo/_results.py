"""An outcome in the form of Pyomo's results, and its loading into the model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from mcpsolvers._frontend import result_code

if TYPE_CHECKING:
    from mcpsolvers._frontend import Outcome

    from ._translation import Translation

_ENDINGS = {
    0: (TerminationCondition.optimal, SolutionStatus.optimal),
    100: (TerminationCondition.optimal, SolutionStatus.optimal),
    201: (TerminationCondition.infeasible, SolutionStatus.infeasible),
    400: (TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit),
    402: (TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit),
    501: (TerminationCondition.error, SolutionStatus.error),
    503: (TerminationCondition.error, SolutionStatus.error),
}


def make_results(name: str, translation: Translation, outcome: Outcome, message: str) -> Any:
    """Results that `model.solutions.load_from` accepts. A failure is a warning with the best point."""
    code = result_code(outcome)
    termination, solution_status = _ENDINGS.get(code, (TerminationCondition.other, SolutionStatus.bestSoFar))
    results = SolverResults()
    solver = results.solver
    solver.name = name
    solver.status = SolverStatus.ok if outcome.success else SolverStatus.warning
    solver.termination_condition = termination
    solver.message = message
    solver.id = code
    solver.method = outcome.method
    solver.iterations = outcome.nit
    solver.residual = float(outcome.residual)
    results.problem.number_of_variables = len(translation.variables)
    results.problem.number_of_constraints = len(translation.sources)
    results.problem.number_of_objectives = len(translation.statement.components.objectives)
    results.problem.number_of_nonzeros = len(translation.model.indices)

    solution, symbols = Solution(), SymbolMap()
    solution.status = solution_status
    solution.message = message
    auxiliary = translation.statement.auxiliary_ids()
    own = [(f"v{j}", v) for j, v in enumerate(translation.variables) if id(v) not in auxiliary]
    symbols.bySymbol = dict(own)
    symbols.byObject = {id(variable): symbol for symbol, variable in own}
    x = outcome.x.tolist()
    solution.variable.update((symbol, {"Value": x[int(symbol[1:])]}) for symbol, _ in own)
    results.solution.insert(solution)
    results._smap, results._smap_id = symbols, None
    return results


def load(block: Any, results: Any) -> None:
    """Set the variables' values, and leave `results` as Pyomo's own solvers do after loading."""
    solutions = getattr(block.model(), "solutions", None)
    if solutions is not None:
        solutions.load_from(results)
    else:  # a block that belongs to no model
        for symbol, entry in results.solution(0).variable.items():
            results._smap.bySymbol[symbol].set_value(entry["Value"], skip_validation=True)
    results._smap = None
    results.solution.clear()
