"""What the Pyomo plugin needs to compile a model once and solve it for many values of its inputs."""

from nlio._build import OPCODES
from nlio._evaluate.operators import OPERATORS
from nlio._tape import IMPORTED_OPCODES
from nlio._template import Compiled, Request, Template, UndefinedConstantError
from nlio._template.circuit import Circuit

__all__ = ["OPCODES", "Circuit", "Compiled", "Request", "Template", "UndefinedConstantError", "imported_name"]


def imported_name(spelling: str) -> str | None:
    """The operator that an imported function of this name is taken for, if there is one."""
    return OPERATORS[IMPORTED_OPCODES[spelling]].name if spelling in IMPORTED_OPCODES else None
