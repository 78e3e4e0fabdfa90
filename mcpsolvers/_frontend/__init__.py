"""All that the executables and the Pyomo plugin use of this package beyond its public names."""

from .._api.prepared import Prepared
from .._core.options import describe_options
from .._core.result import Outcome
from .._linalg.pattern import entry_rows
from .._nl.files import file_problem
from .._nl.names import Labels, LazyNames, listed
from .._nl.refusal import INFEASIBLE, NOT_SQUARE, Conflict, ModelError
from .._nl.square import OBJECTIVE_NOTICE, ModelProblem
from .._reporting.names import counted
from .homogeneity import breaks_walras_law, numeraire_warnings, walras_fails
from .running import IIS_TABLE, INTERRUPTED, Log, apply_settings, conflict_of, iis_values, result_code
from .session import Session, prepare, warned
from .settings import DRIVER_KEYWORDS, PATH_EQUIVALENTS, SOLVER_OPTIONS, Settings

__all__ = [
    "DRIVER_KEYWORDS",
    "IIS_TABLE",
    "INFEASIBLE",
    "INTERRUPTED",
    "NOT_SQUARE",
    "OBJECTIVE_NOTICE",
    "PATH_EQUIVALENTS",
    "SOLVER_OPTIONS",
    "Conflict",
    "Labels",
    "LazyNames",
    "Log",
    "ModelError",
    "ModelProblem",
    "Outcome",
    "Prepared",
    "Session",
    "Settings",
    "apply_settings",
    "breaks_walras_law",
    "conflict_of",
    "counted",
    "describe_options",
    "entry_rows",
    "file_problem",
    "iis_values",
    "listed",
    "numeraire_warnings",
    "prepare",
    "result_code",
    "walras_fails",
    "warned",
]
