"""What the Pyomo plugin's `sensitivity` uses. It stands apart because it loads SciPy."""

from .._core.parametric import ParametricProblem
from .._sensitivity.flat import Flat
from .._sensitivity.front import differentiate
from .._sensitivity.implicit import Sensitivity

__all__ = ["Flat", "ParametricProblem", "Sensitivity", "differentiate"]
