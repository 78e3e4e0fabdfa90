"""What outlives a solve: the checked method and options, and the analysis of the problem's structure.

The state of one solve is elsewhere: its counts in `UserSystem`, its limits and best point in `Driver`, and
what it learns about factoring in `SolveContext`. A result does not depend on the solves before it.
"""

from __future__ import annotations

import copy
import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from .._core.driver import Clock
    from .._core.options import Options
    from .._methods.registry import Method
    from .._model.evaluator import KnownStructure

# The options of the default method that the kernel honours, or that concern only the stages after it.
_COMPATIBLE_OPTIONS = frozenset(
    ("maxiter", "time_limit", "kernel", "restarts", "seed", "factorizer", "exhaustive")
)


class KernelOptions(NamedTuple):
    maxiter: float = math.inf
    time_limit: float = math.inf
    first_stage: str = "newton"

    def start_clock(self) -> Clock:
        from .._core.driver import Clock

        return Clock(self.time_limit)


class Prepared:
    """Serves any number of solves, one at a time. They gain most if their Jacobians have one pattern.

    A `recipe` is a method that is not in the registry, which then runs under the name `method`.
    """

    name = "auto"
    kernel_options: KernelOptions | None = KernelOptions()
    """None if the method or an option asks for the Python methods."""

    def __init__(
        self,
        method: str = "auto",
        tol: float | None = None,
        options: Mapping[str, Any] | None = None,
        recipe: Method | None = None,
    ) -> None:
        if tol is not None:
            check_tolerance(tol)
        self.tol = tol
        # The defaults need no check, so the methods are not even imported until the kernel gives up.
        if options is not None or recipe is not None or type(method) is not str or method != "auto":
            self._check(method, options, recipe)

    def _check(self, method: str, options: Mapping[str, Any] | None, recipe: Method | None) -> None:
        from .._core.options import build_options
        from .._methods.registry import get_method

        self.method = recipe or get_method(method)
        self.name = method.lower()
        self.options = checked = build_options(self.method.options, options)
        if checked.factorizer == "fast":
            from .._linalg.backends import require_extra

            require_extra()
        is_default_method = recipe is None and self.name == "auto"
        self.kernel_options = _for_kernel(checked, options or ()) if is_default_method else None

    @cached_property
    def method(self) -> Method:
        from .._methods.registry import get_method

        return get_method(self.name)

    @cached_property
    def options(self) -> Options:
        from .._core.options import build_options

        return build_options(self.method.options, None)

    @cached_property
    def structure(self) -> KnownStructure:
        from .._model.evaluator import KnownStructure

        return KnownStructure()

    def limited(self, maxiter: int, time_limit: float) -> Prepared:
        """A copy with other limits."""
        other = self._copy()
        other.options = dataclasses.replace(self.options, maxiter=maxiter, time_limit=time_limit)
        other.kernel_options = self.kernel_options and self.kernel_options._replace(
            maxiter=maxiter, time_limit=time_limit
        )
        return other

    def with_recipe(self, recipe: Method) -> Prepared:
        """A copy that runs another method under the same name and options."""
        other = self._copy()
        other.options, other.method, other.kernel_options = self.options, recipe, None
        return other

    def _copy(self) -> Prepared:
        other = copy.copy(self)
        other.structure = self.structure
        return other


def _for_kernel(options: Any, given: Iterable[str]) -> KernelOptions | None:
    for name in given:
        value, default = getattr(options, name), getattr(type(options), name)
        if name not in _COMPATIBLE_OPTIONS and (type(value) is not type(default) or value != default):
            return None
    if options.kernel == "off":
        return None
    return KernelOptions(
        options.maxiter, options.time_limit, "newton" if options.kernel == "on" else options.kernel
    )


def check_tolerance(tol: Any) -> None:
    if tol is not None and not (isinstance(tol, (float, numbers.Real)) and 0 <= float(tol) < math.inf):
        raise ValueError(f"tol must be None or a finite number that is not negative, not {tol!r}")
