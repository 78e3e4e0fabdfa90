"""The table of methods: built in, registered by a call, or found through entry points."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from .._core.driver import Run
from .._core.options import Options, suggestion
from .._core.status import Status

ENTRY_POINTS = "mcpsolvers.methods"
# These are entry points too, but reading package metadata takes longer than solving a small model.
_BUILT_IN = ("auto", "homotopy", "interior", "lemke", "lmad", "proxi", "sbdiff", "semismooth", "smooth")


class Method(NamedTuple):
    """`solve(run, options)` reports iterations to `run`, and returns only to say why it failed.

    `scalings` is what the option scaling="auto" means: the method is tried under each in turn. A method
    with none gets the user's system and prepares it itself.
    """

    solve: Callable[[Run, Any], Status]
    options: type[Options] = Options
    scalings: tuple[str, ...] = ("rows", "full", "none")


_methods: dict[str, Method] = {}


def register_method(name: str, solver: Any, options: type | None = None) -> None:
    """Make a solver available as ``method=name``.

    Parameters
    ----------
    name : str
        A name that is not in use. Case is ignored.
    solver : callable
        ``solver(task, options)`` returns its last point, or None. `task` has ``x0``, ``bounds``, ``tol``,
        ``fun(x)`` (NaN where F is undefined), ``jac(x)`` and ``step(x)``, which reports an iteration and
        does not return once the problem is solved or a limit is reached. The task is the presolved and
        scaled problem, and the acceptance test is ours, on the user's own F.
    options : dataclass type, optional
        The solver's own options, each with a default. By default ``solver.options``, if there is one.
        The solver gets an instance of this class, or None.
    """
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f"a method's name must be an identifier, not {name!r}")
    key = name.lower()
    if key in _methods or key in _BUILT_IN:
        raise ValueError(f"there is already a method named {key!r}")
    _methods[key] = _as_method(solver, options)


def get_method(name: str) -> Method:
    if not isinstance(name, str):
        raise TypeError(f"method must be a name, not {type(name).__name__}")
    key = name.lower()
    if key not in _methods:
        if key in _BUILT_IN:
            solver = import_module(f"{__package__}.{key}").METHOD
        elif key in (installed := _installed()):
            solver = _load(key, installed[key])
        else:
            raise ValueError(f"unknown method {name!r}; {suggestion(name, available_methods())}")
        _methods.setdefault(key, solver)
    return _methods[key]


def available_methods() -> list[str]:
    """List the names that `method` accepts.

    Returns
    -------
    list of str
        In alphabetical order, with the methods that you registered and those of other installed packages.
    """
    return sorted({*_BUILT_IN, *_methods, *_installed()})


def _installed() -> dict[str, list[Any]]:
    from importlib.metadata import entry_points

    found: dict[str, list[Any]] = {}
    for entry in entry_points(group=ENTRY_POINTS):
        found.setdefault(entry.name.lower(), []).append(entry)
    return found


def _load(name: str, entries: list[Any]) -> Method:
    targets = sorted({entry.value for entry in entries})
    if len(targets) > 1:
        raise ValueError(f"several installed packages offer the method {name!r}: {', '.join(targets)}")
    try:
        return _as_method(entries[0].load(), None)
    except Exception as error:
        raise ValueError(f"the method {name!r} cannot be loaded from {targets[0]}: {error}") from error


def _as_method(solver: Any, options: type | None) -> Method:
    if isinstance(solver, Method):
        return solver
    from .third_party import adapt

    return Method(*adapt(solver, options), scalings=("rows",))
