"""Differences in the units that F itself suggests.

The usual steps assume that a small variable may well grow to one. Where it lives at 1e-10 they are far too
long, and where it starts at zero and lives at 1e10 they are lost in rounding. A variable's unit here is the
move by which it would change some row by as much as that row's value at the start.
"""

from __future__ import annotations

import numpy as np

from ..._core.differences import Differences
from ..._core.differences.directional import typical_sizes
from ..._core.system import System, View
from ..._core.user_system import Evaluator
from ..._linalg.dense import Dense
from ..._linalg.matrix import Matrix, Vector, largest

# About that of forward differences.
_RELATIVE_STEP = 1e-7
# Differences tolerate a unit that is off by this factor, so units are sought in such steps.
_UNIT_FACTOR = 1e3
_MAX_UNIT_CHANGES = 8


class OwnUnits(View):
    """The same system, with a Jacobian that is differenced in the given units."""

    def __init__(self, inner: System, units: Vector, calls: Evaluator) -> None:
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
