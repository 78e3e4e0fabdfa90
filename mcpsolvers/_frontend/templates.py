"""What the Pyomo plugin needs to compile a model once and solve it for many values of its inputs."""

from nlio._build import OPCODES
from nlio._template import Compiled, Request, Template, UndefinedConstantError
from nlio._template.circuit import Circuit

__all__ = ["OPCODES", "Circuit", "Compiled", "Request", "Template", "UndefinedConstantError"]
