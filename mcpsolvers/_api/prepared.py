"""What outlives a solve: the checked method and options, and the analysis of the problem's structure.

The state of one solve is elsewhere: its counts in `UserSystem`, its limits and best point in `Driver`, and
what it learns about factoring in `SolveContext`.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

from .._core.options import build_options
from .._methods.registry import Method, get_method
from .._model.evaluator import KnownStructure


class Prepared:
    """Serves any number of solves, one at a time. They gain most if their Jacobians have one pattern.

    A `recipe` is a method that is not in the registry, which then runs under the name `method`.
    """

    def __init__(
        self,
        method: str = "auto",
        tol: float | None = None,
        options: Mapping[str, Any] | None = None,
        recipe: Method | None = None,
    ) -> None:
        check_tolerance(tol)
        self.tol = tol
        self.method = recipe or get_method(method)
        self.name = method.lower()
        self.options = build_options(self.method.options, options)
        self.structure = KnownStructure()
        if self.options.factorizer == "fast":
            from .._linalg.backends import require_extra

            require_extra()


def check_tolerance(tol: Any) -> None:
    if tol is not None and not (isinstance(tol, (float, numbers.Real)) and 0 <= float(tol) < math.inf):
        raise ValueError(f"tol must be None or a finite number that is not negative, not {tol!r}")
