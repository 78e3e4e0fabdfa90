"""The solver object that `SolverFactory` returns."""

from __future__ import annotations

import contextlib
import logging
import os
import shutil
import sys
import sysconfig
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any

import pyomo.opt
from pyomo.common.factory import Factory

from mcpsolvers import __version__

from ._compat import InProcessSolver, new_interface, require_recent_pyomo

if TYPE_CHECKING:
    from mcpsolvers._frontend import Log, Outcome, Prepared, Settings

    from ._translate.translation import Compilation, Translation

# A child of Pyomo's logger, so that warnings appear where Pyomo's own do.
_logger = logging.getLogger("pyomo.mcpsolvers")
# Keywords that Pyomo's file-based solvers and its .nl writer take. There are no files here, names are
# always available, and the variables' values are always the start.
_WITHOUT_EFFECT = frozenset(
    """available column_order export_defined_variables export_nonlinear_variables file_determinism io_options
    keepfiles linear_presolve output_fixed_variable_bounds row_order scale_model select show_section_timing
    skip_trivial_constraints solnfile suffixes symbolic_solver_labels use_signal_handling warmstart
    """.split()  # noqa: SIM905
)


def register() -> None:
    """Give the names to Pyomo's factories. `pyomo.__future__` decides which one is `SolverFactory`."""
    factories: list[tuple[Any, Any]] = [
        (getattr(pyomo.opt.base.solvers, "LegacySolverFactory", pyomo.opt.SolverFactory), MCPSolver)
    ]
    with contextlib.suppress(ImportError):  # an old Pyomo is told so at the first solve
        factories.append((new_interface("factory").SolverFactory, _new_interface_solver))
    for name in ("mcpsolve", "proxi", "semismooth", "smooth", "homotopy", "lmad"):
        doc = f"The {name} solver of mcpsolvers, for mixed complementarity problems"
        for factory, maker in factories:
            # The new factory's own `register` would replace the legacy solver by a wrapper.
            Factory.register(factory, name, doc)(partial(maker, name))


def _new_interface_solver(name: str, /, **keywords: Any) -> Any:
    from ._new_interface import NewInterfaceSolver

    return NewInterfaceSolver(MCPSolver(name), **keywords)


class MCPSolver(InProcessSolver):
    """Solves a model's conditions, constraints and agents as an MCP, in this process.

    It keeps the last model that it compiled, and compiles again only after more than values have changed.
    """

    _compilation: Compilation | None = None
    _prepared: Prepared | None = None
    _named_executable: str | None = None

    def __init__(self, name: str, /, **keywords: Any) -> None:
        numbers = [int(part) for part in __version__.split(".") if part.isdigit()]
        super().__init__((*numbers, 0, 0, 0)[:4], **{**keywords, "type": name})
        self.set_executable(keywords.get("executable"))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_compilation": None, "_prepared": None}

    def available(self, exception_flag: bool = True) -> bool:
        try:
            require_recent_pyomo()
        except ImportError:
            if exception_flag:
                raise
            return False
        return True

    def warm_start_capable(self) -> bool:
        return True

    def executable(self) -> str | None:
        """The program of the same name, for scripts that ask for it. `solve` does not run it."""
        scripts = sysconfig.get_path("scripts")
        return self._named_executable or shutil.which(self.type, path=scripts) or shutil.which(self.type)

    def set_executable(self, name: Any = None, validate: bool = True) -> None:
        """Set what `executable` returns."""
        self._named_executable = None if name is None else os.fspath(name)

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
        require_recent_pyomo()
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
        self.note_log_file(settings.logfile)
        with Log(settings, sys.stdout if tee else None, 2) as log:
            return self._solve(model, settings, log, load_solutions, report_timing)

    def _solve(
        self, model: Any, settings: Settings, log: Log, load_solutions: bool, report_timing: bool
    ) -> Any:
        from mcpsolvers._frontend import Session, apply_settings, prepare

        from ._agents.kkt import remember
        from ._results import confirmed, equation_hints, load, make_results, model_notices
        from ._solving import solve_instance
        from ._translate.translation import translate, using_pyomo

        times = [perf_counter()]
        log.lines([f"{self.type} {__version__}"])
        with using_pyomo():
            translation = translate(model, self._compilation)
            problem, self._compilation = translation.problem, translation.compilation
            # It serves one solve at a time, so a thread that uses this object meanwhile must find none.
            prepared, self._prepared = prepare(settings, self._prepared), None
        apply_settings(problem, settings)
        times.append(perf_counter())
        claimed, warnings = solve_instance(translation.instance, Session(prepared, log, interruptible=False))
        warnings += _numeraire_warnings(translation, claimed)
        self._prepared = prepared
        times.append(perf_counter())

        with using_pyomo():
            remarks = [] if claimed.success else equation_hints(translation, claimed)
            outcome = confirmed(translation, claimed)
            if outcome is not claimed:
                log.lines([outcome.message])
            message = " ".join([outcome.message, *remarks])
            results = make_results(self.type, translation, outcome._replace(message=message))
            if load_solutions:
                load(model, results, translation, outcome.x)
            elif translation.components.programs:
                remember(translation.compilation.statement.derivation, translation.point(outcome.x), False)
        warnings = warnings if outcome.success else []
        log.lines(remarks + warnings)
        warnings += log.failures
        results.solver.message = " ".join([message, *warnings, *problem.notices])
        results.solver.time = times[2] - times[1]
        # Few read the message of an optimal result, so its warnings are logged too.
        cautions = outcome.warnings if outcome.success else []
        for warning in settings.notices + cautions + model_notices(model, translation) + warnings:
            _logger.warning("%s: %s", self.type, warning)
        if report_timing:
            steps = zip(("presolve", "solver", "postsolve"), times, [*times[1:], perf_counter()], strict=True)
            for step, start, end in steps:
                print(f"      {end - start:6.2f} seconds required for {step}")
        return results


def _numeraire_warnings(translation: Translation, outcome: Outcome) -> list[str]:
    """A model that needs no such warning is not examined again until something else is fixed."""
    from mcpsolvers._frontend import numeraire_warnings

    lower, upper = translation.problem.bounds
    closure = translation.instance.inputs.fixed.tobytes() + (lower == upper).tobytes()
    if not outcome.success or closure == translation.compilation.sound_closure:
        return []
    warnings = numeraire_warnings(translation.problem, outcome)
    if not warnings and not outcome.warnings:
        translation.compilation.sound_closure = closure
    return warnings
