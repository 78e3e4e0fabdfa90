"""The external functions that can be compiled: erf, gamma and their kin, which Pyomo itself lacks."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

from pyomo.core import value

from mcpsolvers._frontend.templates import imported_name

from .._compat import external_function


def _digamma(a: float) -> float:
    from scipy.special import digamma

    return float(digamma(a))


SPECIAL_FUNCTIONS: dict[str, Callable[[float], float]] = {
    "erf": math.erf,
    "erfc": math.erfc,
    "gamma": math.gamma,
    "lgamma": math.lgamma,
    "digamma": _digamma,
    "normcdf": lambda a: 0.5 * math.erfc(-a / math.sqrt(2)),
}
# A modeller's own "gamma" may be anything, so a Python function must have the right values here.
_TEST_POINTS = (0.3, 1.4, 2.7, 6.5)
_TEST_RTOL = 1e-12
_names: WeakKeyDictionary[Any, str | None] = WeakKeyDictionary()


def special_name(call: Any) -> str | None:
    """Which of `SPECIAL_FUNCTIONS` a call of an ExternalFunction applies to its first argument, if any."""
    component, stated_names, is_python = external_function(call)
    if len(call.args) != 1 + is_python:  # Pyomo passes a Python function its own number too
        return None
    if component not in _names:
        names = filter(None, map(imported_name, stated_names))
        _names[component] = next((name for name in names if not is_python or _agrees(component, name)), None)
    return _names[component]


def _agrees(component: Any, name: str) -> bool:
    try:
        pairs = [(float(value(component(a))), SPECIAL_FUNCTIONS[name](a)) for a in _TEST_POINTS]
    except (ArithmeticError, ValueError, TypeError):
        return False
    return all(math.isclose(theirs, ours, rel_tol=_TEST_RTOL, abs_tol=1e-15) for theirs, ours in pairs)
