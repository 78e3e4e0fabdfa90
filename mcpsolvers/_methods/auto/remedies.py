"""Stages of the default method that run once, and only when the trouble that they cure has shown itself."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from ..._core.doubt import Cause
from ..._core.driver import Driver, Run
from ..._core.options import build_options
from ..._core.status import Status
from ..._core.system import System
from ..._presolve.reduce import Start
from ..._presolve.scaling import scaled
from ..registry import get_method
from . import retreat

# Up to this size a dense Jacobian, or a stage that is tried in vain, costs little.
_SMALL_ORDER = 300
# Where a remedy applies, it converges like Newton's method.
_REMEDY_ITERATIONS = 60


class Remedy(NamedTuple):
    name: str
    solver: Callable[[Run], Status]
    system: System
    start: Start
    budget: int = _REMEDY_ITERATIONS


class Remedies:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._has_measured = self._has_retreated = False

    def due(self, system: System, start: Start) -> Iterator[Remedy]:
        """What is worth a try before the next stage."""
        system = system.freed()
        if not self._has_measured:
            self._has_measured = True
            yield from self._in_own_units(system, start)
        if not self._has_retreated and not system.linear and self._may_underflow():
            self._has_retreated = True
            for point in retreat.starts(system, start[0]):
                yield Remedy("retreat", retreat.solve, system, point)

    def _in_own_units(self, system: System, start: Start) -> Iterator[Remedy]:
        user = self._driver.user
        if not isinstance(user.problem.jac, str) or user.problem.jac == "cs" or system.n > _SMALL_ORDER:
            return
        from .own_units import OwnUnits, fitted_units

        if (units := fitted_units(system, *start)) is None:
            return
        view = scaled(OwnUnits(system, units, user.calls), *start, "full")
        for name in ("semismooth", "interior"):
            yield Remedy(f"{name}/own units", partial(_with_defaults, name), *view)

    def _may_underflow(self) -> bool:
        user, rejection = self._driver.user, self._driver.incumbent.rejection
        if rejection is None:
            return False
        if user.n <= _SMALL_ORDER or rejection.cause is Cause.UNDERFLOW:
            return True
        return bool(user.jac(rejection.point.x).diagonal()[rejection.row] < 0)


def _with_defaults(name: str, run: Run) -> Status:
    method = get_method(name)
    return method.solve(run, build_options(method.options, None))
