"""Every use of Pyomo's private names, and the check of its version. Each has a test."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import pyomo.version
from pyomo.opt import OptSolver

_OLDEST_PYOMO = (6, 7, 3)


def require_recent_pyomo() -> None:
    """Call this before importing a module that needs the names of a recent Pyomo."""
    if (found := tuple(pyomo.version.version_info[:3])) < _OLDEST_PYOMO:
        needed, present = (".".join(map(str, version)) for version in (_OLDEST_PYOMO, found))
        raise ImportError(
            f"mcpsolvers needs Pyomo {needed} or later, but this is Pyomo {present}; "
            "run: python -m pip install --upgrade pyomo"
        )


class InProcessSolver(OptSolver):  # type: ignore[misc]
    """The parts of a solver object that Pyomo reads through private names."""

    def __init__(self, version: tuple[int, ...], **keywords: Any) -> None:
        super().__init__(**keywords)
        self._version = version
        self._capabilities.linear = self._capabilities.quadratic_constraint = True

    def note_log_file(self, path: str | None) -> None:
        """The `pyomo` command looks here for the log."""
        self._log_file = path


def arguments_of(condition: Any) -> Any:
    """The two arguments of `complements`, or None if the condition has not been given any."""
    return getattr(condition, "_args", None)


def may_hold_components(block: Any) -> bool:
    """False only for an empty block. A condition nearly always is one, and a search takes far longer."""
    return bool(getattr(block, "_decl", True))


def plain_slice(item: Any) -> tuple[Any, dict[int, Any], int] | None:
    """For ``component[a, :, b]``: the component, the fixed values by position, and the length of an index."""
    if type(item).__name__ != "IndexedComponent_slice" or item._len != 1:
        return None
    component, fixed, sliced, ellipsis = item._call_stack[0][1]
    return None if not fixed or ellipsis is not None else (component, fixed, len(fixed) + len(sliced))


def applied(node: Any, values: Sequence[Any]) -> Any:
    """The value of an expression whose operands have these values."""
    return node._apply_operation(values)


def function_name(node: Any) -> str:
    """The name of an operator; for an external function also its name in its library."""
    component = getattr(node, "_fcn", None)
    in_library = None if hasattr(component, "_fcn") else getattr(component, "_function", None)
    return f"{node.getname()} ({in_library})" if in_library else str(node.getname())


def external_function(call: Any) -> tuple[Any, list[str], bool]:
    """The ExternalFunction that is called, what it is called, and whether it is written in Python."""
    component = call._fcn
    if not hasattr(component, "_fcn"):
        return component, [str(component._function)], False
    return component, [getattr(component._fcn, "__name__", ""), component.local_name], True


def new_interface(name: str) -> Any:
    """A module of `pyomo.contrib.solver`, whose layout changed in Pyomo 6.9."""
    package = "pyomo.contrib.solver"
    return import_module(
        f"{package}.common.{name}" if find_spec(f"{package}.common") else f"{package}.{name}"
    )


def symbols_of(results: Any) -> Any:
    return results._smap


def set_symbols(results: Any, symbols: Any) -> None:
    """Give `results` the map by which `model.solutions.load_from` finds the components."""
    results._smap, results._smap_id = symbols, None


@contextmanager
def moved(params: Sequence[Any], values: Sequence[float]) -> Iterator[None]:
    """Give mutable Params other values for a while, even outside their domains, as `set_value` would not."""
    saved = [param._value for param in params]
    try:
        for param, value in zip(params, values, strict=True):
            param._value = value
        yield
    finally:
        for param, value in zip(params, saved, strict=True):
            param._value = value
