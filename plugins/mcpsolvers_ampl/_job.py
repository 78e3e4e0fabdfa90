"""Read a model, solve or examine it, and answer in the .sol file and on the screen."""

from __future__ import annotations

import os
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import nlio
from mcpsolvers import __version__
from mcpsolvers._frontend import (
    DRIVER_KEYWORDS,
    IIS_TABLE,
    INTERRUPTED,
    NOT_SQUARE,
    PATH_EQUIVALENTS,
    SOLVER_OPTIONS,
    Log,
    ModelError,
    Session,
    Settings,
    apply_settings,
    conflict_of,
    describe_options,
    file_problem,
    iis_values,
    numeraire_warnings,
    prepare,
    result_code,
    warned,
)

from ._command import CANNOT_WRITE, Console, Failure, Interrupts

if TYPE_CHECKING:
    from mcpsolvers._frontend import Conflict, ModelProblem

    from ._command import Command

# Bits of the option wantsol; Command has already read the first.
_PRINT_X = 2
_PRINT_F = 4
_NO_MESSAGE = 8


class _Answer(NamedTuple):
    code: int
    lines: list[str]
    """The message, verdict first."""
    problem: ModelProblem | None = None
    x: Any = None
    f: Any = None
    conflict: Conflict | None = None


def _is_licence(key: str) -> bool:
    """Whether `key` is PATH's `license` or short for it. Its value is a secret that no log may show."""
    return len(key) >= 3 and "license".startswith(key.lower())


class Job:
    def __init__(self, name: str, command: Command, console: Console) -> None:
        self._title = f"{name} {__version__}"
        self._command, self._console = command, console
        self._began = perf_counter()
        given = [(key, value) for key, value in command.assignments if key.lower() != "version"]
        try:
            self._settings = Settings(name, [(key, value) for key, value in given if value != "?"])
        except ValueError as error:
            raise Failure(str(error)) from None
        self._wantsol = 0 if command.from_ampl else self._settings.wantsol or 0
        for key, value in dict(given).items():
            if value == "?":
                print(f"{key}={self._current(key.lower())}", file=console)
            elif command.echo and command.action == "solve" and not self._wantsol & _NO_MESSAGE:
                print(f"{key}={'(hidden)' if _is_licence(key) else value}", file=console)

    def _current(self, key: str) -> Any:
        settings, name = self._settings, self._settings.name_for(key)
        if name is None:
            raise Failure(f"unknown option {key!r}; -= lists the options")
        values = {name: default for name, default, _ in describe_options(settings.options_class)}
        values |= {name: getattr(settings, name, None) for name in SOLVER_OPTIONS} | settings.options
        values |= {"output": settings.outlev, "cumulative_iteration_limit": values.get("maxiter")}
        return values.get(name, "(no effect)")

    def list_options(self) -> None:
        entries = dict(SOLVER_OPTIONS)
        for name, default, doc in describe_options(self._settings.options_class):
            if name != "equations":
                entries[name] = f"{doc} Default {default}."
        for name in (*PATH_EQUIVALENTS, *DRIVER_KEYWORDS):
            if (ours := self._settings.name_for(name)) and ours != name:
                entries[name] = f"PATH's name for {ours}."
        entries |= {
            "cumulative_iteration_limit": "PATH's limit on pivots; it caps maxiter, and 0 checks the start.",
            "output": "PATH's switch: yes is outlev=2, no is outlev=0.",
            "version": "Show the version.",
        }
        width = max(map(len, entries))
        for name, doc in sorted(entries.items()):
            print(f"{name:{width}}  {doc}", file=self._console)

    def check(self) -> None:
        from mcpsolvers import diagnose

        try:
            problem = self._squared(self._read())
        except ModelError as error:
            print(error, file=self._console)
            return
        print(diagnose(problem), file=self._console)

    def solve(self, interrupts: Interrupts) -> None:
        command, settings = self._command, self._settings
        if settings.logfile is not None:
            command.protect_input(settings.logfile, "log")
        model = self._read()
        for_person = not command.from_ampl and settings.wantsol is None
        on_screen = settings.outlev if settings.outlev is not None else for_person
        try:
            log = Log(settings, self._console if on_screen else None, 1)
        except OSError as error:
            raise Failure(f"cannot write {settings.logfile}: {error.strerror}", CANNOT_WRITE) from None
        with log:
            answer = self._answer(model, log, interrupts)
        message = "\n".join([f"{self._title}: {answer.lines[0]}", *answer.lines[1:], *log.failures])
        if not (command.from_ampl or self._wantsol & _NO_MESSAGE):
            self._console.writelines(f"{line}\n" for line in (log.failures if on_screen else [message]))
        if command.write_sol:
            self._write_sol(model, answer, message)
        self._print_solution(answer, for_person)

    def _write_sol(self, model: nlio.Model, answer: _Answer, message: str) -> None:
        path, x = self._command.sol_path, None if answer.x is None else answer.x[: len(model.x0)]
        suffixes = []
        if answer.conflict is not None:
            by_variable, by_row = iis_values(model, answer.conflict)
            suffixes = [nlio.Suffix("iis", "variable", by_variable), nlio.Suffix("iis", "row", by_row)]
        try:
            nlio.write_sol(
                path,
                model,
                x,
                message=message,
                code=answer.code,
                suffixes=suffixes,
                tables={"iis": IIS_TABLE},
            )
        except OSError as error:
            raise Failure(f"cannot write {path}: {error.strerror}", CANNOT_WRITE) from None

    def _read(self) -> nlio.Model:
        path = self._command.nl_path
        try:
            return nlio.read(path)
        except OSError as error:
            if not os.path.exists(path) and os.path.isfile(stub := path[:-3]):
                raise Failure(f"{stub} is not a .nl file; in AMPL, 'write gmodel;' makes model.nl") from None
            raise Failure(f"cannot read {error.filename or path}: {error.strerror}") from None
        except nlio.NLError as error:
            raise Failure(str(error) if path in str(error) else f"{path}: {error}") from None

    def _squared(self, model: nlio.Model) -> ModelProblem:
        try:
            return file_problem(model)
        except ModelError:
            raise
        except ValueError as error:  # bad data rather than a bad model, such as an infinite start
            raise Failure(f"{self._command.nl_path}: {error}") from None

    def _answer(self, model: nlio.Model, log: Log, interrupts: Interrupts) -> _Answer:
        log.lines([self._title])
        try:
            return self._solved(self._squared(model), log, interrupts)
        except ModelError as error:
            lines = str(error).splitlines()
            if error.code >= NOT_SQUARE and self._command.from_ampl and (model.partners >= 0).any():
                lines.append(
                    "If AMPL wrote this file, its presolve may be the cause: try 'option presolve 0;'."
                )
            log.lines(lines)
            return _Answer(error.code, lines, conflict=error.conflict)

    def _solved(self, problem: ModelProblem, log: Log, interrupts: Interrupts) -> _Answer:
        apply_settings(problem, self._settings)
        options = self._settings.options
        if "time_limit" in options:  # the caller's clock has been running while the file was read
            options["time_limit"] = max(0.0, float(options["time_limit"]) - (perf_counter() - self._began))
        try:
            with interrupts.raising():
                outcome = Session(prepare(self._settings), log, interruptible=True).solve(problem)
                warnings = numeraire_warnings(problem, outcome)
        except KeyboardInterrupt:
            lines = ["Not solved: interrupted; the point returned is the start."]
            log.lines(lines)
            x = np.clip(problem.x0, *problem.bounds)
            return _Answer(INTERRUPTED, [*lines, *problem.notices], problem, x, problem.fun(x))
        counts = f"{outcome.nit} iterations, {outcome.nfev} function and {outcome.njev} Jacobian evaluations."
        log.lines(warnings)
        lines = [*warned(outcome, warnings).message.splitlines(), counts, *problem.notices]
        conflict = outcome.certificate and conflict_of(problem, outcome.certificate)
        return _Answer(result_code(outcome), lines, problem, outcome.x, outcome.fun, conflict)

    def _print_solution(self, answer: _Answer, for_person: bool) -> None:
        problem = answer.problem
        if problem is None:
            return
        if for_person:
            from mcpsolvers import pair_table

            print(pair_table(problem, answer.x), file=self._console)
        n = len(problem.model.x0)
        if self._wantsol & _PRINT_X:
            self._print_column("variable", problem.names, answer.x[:n])
        if self._wantsol & _PRINT_F:
            self._print_column("row", problem.row_names, answer.f[:n])

    def _print_column(self, heading: str, names: Any, values: Any) -> None:
        labels = [heading, *names[: len(values)]]
        width = max(map(len, labels))
        rows = zip(labels, ["value", *map(repr, values.tolist())], strict=True)
        self._console.write("\n" + "".join(f"{label:{width}}  {value}\n" for label, value in rows))
