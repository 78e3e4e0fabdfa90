"""Stages of the default method that run once, and only when the trouble that they cure has shown itself.

Blocks. A large model on which a stage has failed is solved block by block, if it has any (`blocks`).

Own units. The usual difference steps assume that a small variable may well grow to one. Where it lives at
1e-10 they are far too long, and where it starts at zero and lives at 1e10 they are lost in rounding. A
variable's unit here is the move by which it would change some row by as much as that row's value at the
start.

Retreat. In the tail of a row such as (x - 1) exp(-x), F still has the sign that points to the solution, but
its slope has the other, and so Newton's method goes the wrong way. Dividing the row by exp(-r x) would mend
that, and comes to adding r |F| to its diagonal, where r is the rate at which the row was last seen to decay.
The addition vanishes with F, so the last steps are Newton's. A row that has underflowed has no sign left, so
the start is also drawn in towards the origin.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._acceptance.accept import Cause
from ..._core.driver import Driver, Run
from ..._core.options import build_options
from ..._core.status import Status
from ..._linalg.dense import Dense
from ..._linalg.matrix import Matrix, Vector, largest
from ..._model.evaluator import Evaluator
from ..._model.system import System, View, defined_start
from ..._presolve.reduce import Start
from ..._presolve.scaling import scaled
from ..registry import get_method
from ..steps import active_set_direction, first_accepted

# About that of forward differences.
_RELATIVE_STEP = 1e-7
# Differences tolerate a unit that is off by this factor, so units are sought in such steps.
_UNIT_FACTOR = 1e3
_MAX_UNIT_CHANGES = 8
# The start is multiplied by these in turn, to bring back a row that has underflowed.
_START_FRACTIONS = (1.0, 0.3, 0.03)
# Adding more than r |F| keeps the step within the length over which the row decays.
_DECAY_RATE_MARGIN = 1.5
# The fraction of a rate that is remembered for another iteration.
_DECAY_RATE_MEMORY = 0.8
_LINE_SEARCH_TRIALS = 8
# Up to this size a dense Jacobian, or a stage that is tried in vain, costs little.
_SMALL_ORDER = 300
# Where a remedy applies, it converges like Newton's method.
_REMEDY_ITERATIONS = 60


class OwnUnits(View):
    """The same system, with a Jacobian that is differenced in the given units."""

    def __init__(self, inner: System, units: Vector, calls: Evaluator) -> None:
        from ..._differences import Differences

        super().__init__(inner)
        self._units, self._calls = units, calls
        box = inner.floor / units, inner.ceiling / units
        self._differences = Differences(lambda y: inner.fun(y * units), "2-point", *box, None)

    def jac(self, x: Vector) -> Matrix:
        if (f := self.inner.fun(x)) is None:
            return self.inner.jac(x)
        self._calls.njev += 1
        return Dense(np.nan_to_num(self._differences(x / self._units, f) / self._units))


def fitted_units(system: System, x: Vector, f: Vector) -> Vector | None:
    """Powers of two, or None if the usual steps suit every variable."""
    from ..._differences.directional import typical_sizes

    usual = typical_sizes(x)
    units = np.array([_unit(system, x, f, j, usual[j]) for j in range(system.n)])
    return None if (units == usual).all() else np.exp2(np.round(np.log2(units)))


def _unit(system: System, x: Vector, f: Vector, j: int, usual: float) -> float:
    weights = np.where(f == 0, 0.0, 1 / f)
    room = max(system.ceiling[j] - x[j], system.floor[j] - x[j], key=abs)
    unit = usual
    for _ in range(_MAX_UNIT_CHANGES if room else 0):
        point = x.copy()
        point[j] += np.copysign(min(_RELATIVE_STEP * unit, abs(room)), room)
        value = system.fun(system.project(point))
        effect = np.inf if value is None else largest(weights * (value - f)) / _RELATIVE_STEP
        if effect > _UNIT_FACTOR and unit / _UNIT_FACTOR >= abs(x[j]):
            unit /= _UNIT_FACTOR
        elif effect < 1 / _UNIT_FACTOR:
            unit *= _UNIT_FACTOR
        else:
            return unit
    return usual


def _retreat_starts(system: System, x: Vector) -> Iterator[Start]:
    """x, and points ever nearer to the origin."""
    origin = system.project(np.zeros(system.n))
    for share in _START_FRACTIONS if (x != origin).any() else _START_FRACTIONS[:1]:
        if (start := defined_start(system, origin + share * (x - origin))) is not None:
            yield start


def _retreat(run: Run) -> Status:
    system, x, f = run.system, run.x0, run.f0
    rates = np.zeros(system.n)
    while True:
        jac = system.jac(x)
        rates = np.maximum(_DECAY_RATE_MEMORY * rates, np.where(f != 0, -jac.diagonal() / np.abs(f), 0.0))
        step = _step(system, jac.combine(_DECAY_RATE_MARGIN * rates * np.abs(f)), x, f)
        if step is None:
            return Status.SINGULAR
        reached = first_accepted(partial(_moved, system, x, step), _LINE_SEARCH_TRIALS)
        if reached is None or np.array_equal(reached[0], x):
            return Status.STALLED
        x, f = reached
        run.step(x, f, note="retreat")


def _step(system: System, jac: Matrix, x: Vector, f: Vector) -> Vector | None:
    """The active-set step with rows of unit length, so that a decayed row counts as much as any."""
    norms = jac.row_norms()
    weights = 1 / np.maximum(norms, 1e-300)
    residual = system.residual(x, weights * f)
    active = (residual != weights * f) | (norms == 0)
    return active_set_direction(jac.scaled(weights), active.astype(float), residual)


def _moved(system: System, x: Vector, step: Vector, length: float) -> Start | None:
    x = system.project(x + length * step)
    return None if (f := system.fun(x)) is None else (x, f)


class Remedy(NamedTuple):
    name: str
    solver: Callable[[Run], Status]
    system: System
    start: Start
    budget: float = _REMEDY_ITERATIONS


class Remedies:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._has_split = self._has_measured = self._has_retreated = False

    def due(self, system: System, start: Start) -> Iterator[Remedy]:
        """What is worth a try before the next stage."""
        if not self._has_split and system.n > _SMALL_ORDER and self._driver.stages:
            from . import blocks

            self._has_split = True
            if found := blocks.find_blocks(system, start[0]):
                yield Remedy("blocks", partial(blocks.solve, blocks=found), system, start, math.inf)
        system = system.freed()
        if not self._has_measured:
            self._has_measured = True
            yield from self._in_own_units(system, start)
        if not self._has_retreated and not system.linear and self._may_underflow():
            self._has_retreated = True
            for point in _retreat_starts(system, start[0]):
                yield Remedy("retreat", _retreat, system, point)

    def _in_own_units(self, system: System, start: Start) -> Iterator[Remedy]:
        user = self._driver.user
        if not isinstance(user.problem.jac, str) or user.problem.jac == "cs" or system.n > _SMALL_ORDER:
            return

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
