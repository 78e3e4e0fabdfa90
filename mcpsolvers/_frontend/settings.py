"""Options as AMPL and Pyomo users give them: a flat list, with PATH's names and option files."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

import nlio

from .._core.options import build_options, describe_options, suggestion
from .._methods.registry import get_method

PATH_EQUIVALENTS = {
    "convergence_tolerance": "tol",
    "major_iteration_limit": "maxiter",
    "cumulative_iteration_limit": "cumulative_iteration_limit",
    "time_limit": "time_limit",
    "output": "output",
}
# These have no effect, unless the method has an option of the same name.
_OTHERS = """
    chen_lambda crash_iteration_limit crash_method crash_minimum_dimension crash_nbchange_limit crash_perturb
    crash_searchtype debug factorization_library_name factorization_method gradient_searchtype
    gradient_step_limit interrupt_limit lemke_rank_deficiency_iterations lemke_start lemke_start_type license
    maxfwd merit_function minor_iteration_limit nms nms_initial_reference_factor nms_maximum_watchdogs
    nms_memory_size nms_mstep_frequency nms_searchtype preprocess proximal_perturbation restart_limit
    return_best_point sqwarn statusfile version
"""
DRIVER_KEYWORDS = {
    "convtol": "convergence_tolerance",
    "crashchglim": "crash_nbchange_limit",
    "crashiterlim": "crash_iteration_limit",
    "crashmethod": "crash_method",
    "crashmindim": "crash_minimum_dimension",
    "cumuliterlim": "cumulative_iteration_limit",
    "lemkestart": "lemke_start",
    "majiterlim": "major_iteration_limit",
    "miniterlim": "minor_iteration_limit",
    "nmsmemsize": "nms_memory_size",
    "nmsmstepfreq": "nms_mstep_frequency",
    "nmsreffactor": "nms_initial_reference_factor",
    "nmssearchtype": "nms_searchtype",
    "outcrashiter": "output_crash_iterations",
    "outcrashiteraf": "output_crash_iterations_frequency",
    "outerrors": "output_errors",
    "outlinearmodel": "output_linear_model",
    "outmajiter": "output_major_iterations",
    "outmajiterf": "output_major_iterations_frequency",
    "outminiter": "output_minor_iterations",
    "outminiterf": "output_minor_iterations_frequency",
    "outoptions": "output_options",
    "outwarnings": "output_warnings",
    "proxpertur": "proximal_perturbation",
    "restartlim": "restart_limit",
    "timelim": "time_limit",
}
# The driver numbers the crash methods, from 0 for none.
_PATH_ONLY_VALUES = {
    "crash_method": ("pnewton", "1", "2", "3", "4"),
    "merit_function": ("normal",),
    "restart_limit": ("3",),
}


def _abbreviated(name: str) -> str:
    """PATH reads three letters of each word."""
    return "_".join(word[:3] for word in name.split("_"))


_BY_ABBREVIATION = {_abbreviated(name): name for name in (*PATH_EQUIVALENTS, *_OTHERS.split())}


def path_name(key: str) -> str | None:
    """The library's name for any spelling of one of its options; None if `key` is none of them."""
    if key in DRIVER_KEYWORDS:
        return DRIVER_KEYWORDS[key]
    if _abbreviated(key).startswith("out_"):
        return key
    full = _BY_ABBREVIATION.get(_abbreviated(key), "")
    # A single word must be a true prefix, or a misspelt 'outlev' would pass for 'output'.
    return full if full and ("_" in key or full.startswith(key)) else None


def shared_value(name: str, value: object) -> object:
    """PATH's value as a method with an option of that name takes it; None if only PATH knows it."""
    if (name, str(value)) == ("crash_method", "0"):
        return "none"
    return None if str(value).lower() in _PATH_ONLY_VALUES.get(name, ()) else value


SOLVER_OPTIONS = {
    "method": "The method, for mcpsolve: any name in mcpsolvers.available_methods().",
    "tol": "Largest residual accepted. By default 1e-8 is sought and 1e-6 accepted.",
    "outlev": "0 the result only, 1 a summary, 2 the iteration log too.",
    "logfile": "Write the log to this file.",
    "optfile": "Read options from this file, one 'name value' on each line.",
    "sideineq": "Inequalities without a partner: 0 allow, 1 allow with a notice, 2 refuse.",
    "wantsol": "Executables without -AMPL; a sum of 1 write the .sol, 2 print x, 4 print F, 8 no message.",
}
_OTHER_SPELLINGS = {"timelimit": "time_limit", "max_iter": "maxiter", "verbose": "outlev"}
_SWITCH = {"yes": 2, "true": 2, "on": 2, "1": 2, "no": 0, "false": 0, "off": 0, "0": 0}


class Settings:
    """Checked options for one solve by the executable or Pyomo solver called `solver`.

    Later assignments override earlier ones. Raises ValueError on an unknown name or a bad value.
    """

    def __init__(self, solver: str, assignments: Iterable[tuple[str, Any]]) -> None:
        self.tol: float | None = None
        self.outlev: int | None = None
        self.wantsol: int | None = None
        self.sideineq = 1
        self.logfile: str | None = None
        self.options: dict[str, Any] = {}
        """The method's own options."""
        self.notices: list[str] = []
        entries = list(_with_files_read(assignments))
        self.method = _chosen_method(solver, entries)
        self.options_class = get_method(self.method).options
        self._own = {name.lower(): name for name, _, _ in describe_options(self.options_class)}
        self._total_limit: int | None = None
        ignored: dict[str, None] = {}
        for key, given, place in entries:
            name = self.name_for(key)
            value = shared_value(name, given) if name and name in self._own else given
            if name is None and not place:
                raise ValueError(f"unknown option {key!r}; {suggestion(key, self._names(key))}")
            if name is None:  # PATH, too, reports such a line and goes on
                self.notices.append(f"Skipped the unknown option {key!r} in {place}.")
            elif not name or (value is None and given is not None):
                ignored[key] = None
            else:
                self._set_from(place, name, value)
        if ignored:
            self.notices.append(f"These options of PATH have no effect here: {', '.join(ignored)}.")
        maxiter = getattr(build_options(self.options_class, self.options), "maxiter", 0)
        if self._total_limit is not None and self._total_limit < maxiter:
            self.options["maxiter"] = self._total_limit

    def name_for(self, key: str) -> str | None:
        """Our name for an option; '' for one of PATH's that has no effect; None if it is unknown."""
        key = _OTHER_SPELLINGS.get(key, key)
        if key in self._own or key in SOLVER_OPTIONS:
            return key
        name = path_name(key)
        if name is None or name in self._own:
            return name
        return PATH_EQUIVALENTS.get(name, "")

    def _names(self, key: str) -> set[str]:
        """Candidates for a misspelt key."""
        honoured = (word for word, name in DRIVER_KEYWORDS.items() if name in PATH_EQUIVALENTS)
        known = [*PATH_EQUIVALENTS, *honoured]
        similar = (name for name in known if name[:2] == key[:2])
        return {*SOLVER_OPTIONS, *self._own, *similar} - {"equations"}

    def _set_from(self, place: str, name: str, value: Any) -> None:
        """Set an option; a bad value in a file is reported with its place."""
        try:
            self._set(name, value)
            if place and name in self._own:
                build_options(self.options_class, {self._own[name]: value})
        except ValueError as error:
            raise ValueError(f"{place}: {error}" if place else str(error)) from None

    def _set(self, name: str, value: Any) -> None:
        if name == "tol":
            self.tol = _number(name, value, float)
        elif name == "outlev":
            self.outlev = min(2, int(_number(name, value, int)))
        elif name in ("wantsol", "sideineq"):
            setattr(self, name, int(_number(name, value, int)))
        elif name == "cumulative_iteration_limit":
            self._total_limit = int(_number(name, value, int))
        elif name == "logfile":
            self.logfile = os.fsdecode(value) if isinstance(value, os.PathLike) else str(value)
        elif name == "output":
            if str(value).lower() not in _SWITCH:
                raise ValueError(f"option output must be yes or no, not {value!r}")
            self.outlev = _SWITCH[str(value).lower()]
        elif name == "equations":
            raise ValueError("option equations is for root_mcp; in a model, state the row as an equation")
        elif name != "method":
            self.options[self._own[name]] = value


def _number(name: str, value: Any, kind: type) -> float:
    try:
        number = float({"True": 1, "False": 0}.get(value, value) if kind is int else value)
    except (TypeError, ValueError):
        number = -1.0
    if not 0 <= number < float("inf") or (kind is int and not number.is_integer()):
        wanted = "an integer" if kind is int else "a finite number"
        raise ValueError(f"option {name} must be {wanted} that is not negative, not {value!r}")
    return number


def _chosen_method(solver: str, entries: list[tuple[str, Any, str]]) -> str:
    default = "auto" if solver == "mcpsolve" else solver
    method = next((str(value).lower() for key, value, _ in reversed(entries) if key == "method"), default)
    if solver not in ("mcpsolve", method):
        raise ValueError(f"{solver} runs only its own method; use mcpsolve for method={method}")
    return method


def _with_files_read(assignments: Iterable[tuple[str, Any]]) -> Iterator[tuple[str, Any, str]]:
    """Each name, value and place in a file ('' if given directly), with `optfile` replaced by its lines."""
    for key, value in assignments:
        if key.lower() == "optfile":
            yield from _option_file(value if isinstance(value, os.PathLike) else str(value))
        else:
            yield key.lower(), value, ""


def _option_file(path: str | os.PathLike[str]) -> Iterator[tuple[str, Any, str]]:
    try:
        with open(path, "rb") as file:
            text = nlio.decode_text(file.read())
    except OSError as error:
        raise ValueError(f"cannot read the option file {path}: {error.strerror}") from None
    for number, raw in enumerate(text.splitlines(), 1):
        line = raw.strip()
        if not line or line[0] in "*#":
            continue
        key = line.replace("=", " ").split(maxsplit=1)[0] if line[0] != "=" else line
        value = re.split(r"[\s;][#*]", line[len(key) :].lstrip().removeprefix("="))[0]
        value = value.strip().rstrip("; \t").strip("\"'")
        if key.lower() == "optfile":
            raise ValueError(f"{path}, line {number}: one option file cannot name another")
        yield key.lower().rstrip(";"), value, f"{path}, line {number}"
