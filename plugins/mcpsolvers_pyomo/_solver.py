"""The solver object that `SolverFactory` returns."""

from __future__ import annotations

import logging
import sys
from time import perf_counter
from typing import Any

from pyomo.opt import OptSolver

from mcpsolvers import __version__

# A child of Pyomo's logger, so that warnings appear where Pyomo's own do.
_logger = logging.getLogger("pyomo.mcpsolvers")
# Keywords that Pyomo's file-based solvers take. There are no files here, names are always
# available, and the variables' values are always the start.
_WITHOUT_EFFECT = frozenset(
    {
        "file_determinism",
        "io_options",
        "keepfiles",
        "solnfile",
        "suffixes",
        "symbolic_solver_labels",
        "warmstart",
    }
)


class MCPSolver(OptSolver):  # type: ignore[misc]
    """Solves a model's `Complementarity` conditions and constraints as an MCP, in this process."""

    def __init__(self, name: str, /, **keywords: Any) -> None:
        super().__init__(**{**keywords, "type": name})
        self._capabilities.linear = self._capabilities.quadratic_constraint = True

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def _get_version(self) -> tuple[int, ...]:
        numbers = [int(part) for part in __version__.split(".") if part.isdigit()]
        return (*numbers, 0, 0, 0)[:4]

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        timelimit: float | None = None,
        options: Any = None,
        options_string: str = "",
        load_solutions: bool = True,
        logfile: Any = None,
        report_timing: bool = False,
        **others: Any,
    ) -> Any:
        """Solve `model`, changing nothing in it but the values of its variables.

        Parameters
        ----------
        model : ConcreteModel or Block
        tee : bool
            Print the iteration log.
        timelimit : float, optional
            Seconds for the solver, which then returns its best point.
        options : dict, optional
            The method's options, `tol`, `method` (for "mcpsolve") or PATH's names. They override
            ``solver.options`` for this call.
        options_string : str
            More options, as ``"name=value name=value"``.
        load_solutions : bool
            If False the model keeps its values; ``model.solutions.load_from(results)`` loads them.
        logfile : str or path-like, optional
            Write the log to this file.
        report_timing : bool
            Print the time spent in translating, solving and loading.

        Returns
        -------
        SolverResults
            ``solver.termination_condition`` is ``optimal`` only if the conditions hold.

        Raises
        ------
        ValueError
            If an option is wrong, or the model is not a square MCP; the message names the components.
        """
        from mcpsolvers._frontend import Log, Settings

        if unknown := sorted(set(others) - _WITHOUT_EFFECT):
            raise ValueError(
                f"solve() has no keyword {unknown[0]!r}; a solver option belongs in options={{...}}"
            )
        if isinstance(options, str):
            options = self._options_string_to_dict(options)
        assignments = [
            *self.options.items(),
            *(options or {}).items(),
            *self._options_string_to_dict(options_string or "").items(),
            ("time_limit", timelimit or None),
            ("logfile", logfile),
        ]
        settings = Settings(self.type, [(key, value) for key, value in assignments if value is not None])
        self._log_file = settings.logfile
        with Log(settings, sys.stdout if tee else None, 2) as log:
            return self._solve(model, settings, log, load_solutions, report_timing)

    def _solve(self, model: Any, settings: Any, log: Any, load_solutions: bool, report_timing: bool) -> Any:
        from mcpsolvers._frontend import OBJECTIVE_NOTICE, apply_settings, solve_logged

        from ._checks import confirmed, declared_bound_warnings, equation_hints, released_warnings
        from ._results import load, make_results
        from ._translation import translate, using_pyomo
        from ._values import free_variables

        times = [perf_counter()]
        log.lines([f"{self.type} {__version__}"])
        translation = translate(model)
        problem = translation.problem
        apply_settings(problem, settings)
        times.append(perf_counter())
        outcome = solve_logged(problem, settings, log, interruptible=False)
        times.append(perf_counter())

        remarks = [] if outcome.success else equation_hints(translation, outcome)
        claimed, outcome = outcome, confirmed(translation, outcome)
        if outcome is not claimed:
            log.lines([outcome.message])
        with using_pyomo():
            results = make_results(self.type, translation, outcome, " ".join([outcome.message, *remarks]))
            if load_solutions:
                load(model, results)
        warnings = []
        if outcome.success:
            warnings += declared_bound_warnings(translation, outcome)
            warnings += released_warnings(translation, outcome)
        log.lines(remarks + warnings)
        warnings += log.failures
        results.solver.message = " ".join([outcome.message, *remarks, *warnings, *problem.notices])
        results.solver.time = times[2] - times[1]
        if free_variables(objective.expr for objective in translation.statement.components.objectives):
            warnings.insert(0, OBJECTIVE_NOTICE)
        # Few read the message of an optimal result, so its warnings are logged too.
        for warning in settings.notices + outcome.warnings + warnings:
            _logger.warning("%s: %s", self.type, warning)
        if report_timing:
            steps = zip(("presolve", "solver", "postsolve"), times, [*times[1:], perf_counter()], strict=True)
            for step, start, end in steps:
                print(f"      {end - start:6.2f} seconds required for {step}")
        return results
