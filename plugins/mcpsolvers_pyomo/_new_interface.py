"""The solvers in the manner of `pyomo.contrib.solver`, for scripts that opt in to `solver_factory_v3`."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from typing import Any

from pyomo.common.collections import ComponentMap

from ._compat import new_interface, set_symbols, symbols_of

_base, _config, _results, _util = map(new_interface, ("base", "config", "results", "util"))
_Condition, _Status = _results.TerminationCondition, _results.SolutionStatus
# By result code.
_ENDINGS = {
    0: (_Condition.convergenceCriteriaSatisfied, _Status.optimal),
    100: (_Condition.convergenceCriteriaSatisfied, _Status.optimal),
    201: (_Condition.provenInfeasible, _Status.infeasible),
    400: (_Condition.iterationLimit, _Status.infeasible),
    402: (_Condition.maxTimeLimit, _Status.infeasible),
    501: (_Condition.error, _Status.infeasible),
    503: (_Condition.error, _Status.infeasible),
}


class NewInterfaceSolver(_base.SolverBase):  # type: ignore[misc, name-defined]
    """Takes the keywords of `SolverConfig`, and returns `Results`. Their `extra_info` has the message."""

    CONFIG = _config.SolverConfig()

    def __init__(self, legacy_solver: Any, /, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.name, self._solver = legacy_solver.type, legacy_solver

    def available(self) -> Any:
        # Older versions of Pyomo define it in the class.
        return (getattr(_base, "Availability", None) or self.Availability).FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(self._solver.version())

    def solve(self, model: Any, **keywords: Any) -> Any:
        config = self.config(value=keywords, preserve_implicit=True)
        legacy = self._solver.solve(
            model,
            tee=bool(config.tee),
            timelimit=config.time_limit,
            options=config.solver_options.value(),
            load_solutions=False,
        )
        results = _results.Results()
        ending = _ENDINGS.get(legacy.solver.id, (_Condition.unknown, _Status.infeasible))
        results.termination_condition, results.solution_status = ending
        results.solver_name, results.solver_version = self.name, self.version()
        results.solution_loader = _Loader(model, legacy)
        for field in ("id", "message", "method", "iterations", "residual"):
            setattr(results.extra_info, field, getattr(legacy.solver, field))
        if config.raise_exception_on_nonoptimal_result and results.solution_status != _Status.optimal:
            logging.getLogger("pyomo.mcpsolvers").warning("%s: %s", self.name, legacy.solver.message)
            raise getattr(_util, "NoOptimalSolutionError", RuntimeError)()
        if config.load_solutions:
            results.solution_loader.load_solution()
        return results


class _Loader:
    """The `solution_loader` of the results."""

    def __init__(self, model: Any, legacy_results: Any) -> None:
        self._model, self._results = model, legacy_results

    def get_vars(self, vars_to_load: Iterable[Any] | None = None) -> Any:
        return self._found(self._results.solution(0).variable, "Value", vars_to_load)

    get_primals = get_vars  # its name in older versions of Pyomo

    def get_duals(self, cons_to_load: Iterable[Any] | None = None) -> Any:
        return self._found(self._results.solution(0).constraint, "Dual", cons_to_load)

    def load_vars(self, vars_to_load: Iterable[Any] | None = None) -> None:
        for variable, value in self.get_vars(vars_to_load).items():
            variable.set_value(value, skip_validation=True)

    def load_solution(self) -> None:
        """Load the values, and the suffixes `dual` and `iis`."""
        if not hasattr(model := self._model.model(), "solutions"):
            self.load_vars()
            return
        symbols = symbols_of(self._results)
        model.solutions.load_from(self._results)
        set_symbols(self._results, symbols)  # which loading takes away

    def _found(self, entries: Any, field: str, wanted: Iterable[Any] | None) -> Any:
        components = symbols_of(self._results).bySymbol
        found = ComponentMap(
            (components[key], entry[field]) for key, entry in entries.items() if field in entry
        )
        return (
            found if wanted is None else ComponentMap((component, found[component]) for component in wanted)
        )
