"""All that the executables and the Pyomo plugin use of this package beyond its public names."""

from .._api.prepared import Prepared
from .._core.options import describe_options
from .._core.result import Outcome
from .._linalg.pattern import entry_rows
from .._nl.files import file_problem
from .._nl.names import Labels, LazyNames, listed
from .._nl.refusal import INFEASIBLE, NOT_SQUARE, ModelError
from .._nl.square import OBJECTIVE_NOTICE, ModelProblem
from .._reporting.names import counted
from .running import INTERRUPTED, Log, apply_settings, limited, prepare, result_code, solve_logged
from .settings import DRIVER_KEYWORDS, PATH_EQUIVALENTS, SOLVER_OPTIONS, Settings

__all__ = [
    "DRIVER_KEYWORDS",
    "INFEASIBLE",
    "INTERRUPTED",
    "NOT_SQUARE",
    "OBJECTIVE_NOTICE",
    "PATH_EQUIVALENTS",
    "SOLVER_OPTIONS",
    "Labels",
    "LazyNames",
    "Log",
    "ModelError",
    "ModelProblem",
    "Outcome",
    "Prepared",
    "Settings",
    "apply_settings",
    "counted",
    "describe_options",
    "entry_rows",
    "file_problem",
    "limited",
    "listed",
    "prepare",
    "result_code",
    "solve_logged",
]  # fmt: skip
