"""The linear MCP of one Newton step: g + J d against below <= d <= above, in units of order one.

Exchanging all wrong bounds at once usually solves it in a factorization or two. But they can cycle, or free
two activities with constant returns whose prices cannot both hold, which is singular. The interior-point
method minds neither.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.driver import Run
from ..._core.system import System
from ..._linalg.matrix import Matrix, Vector, largest
from .large.guess import sides_of
from .large.reduced import ReducedSolver

# If block pivoting has not ended by then, it is probably cycling.
_MAX_BLOCK_PIVOTS = 6
# The interior-point method must identify the active set, and gets the iterations below to do so.
_SUBPROBLEM_RTOL = 1e-7
_SUBPROBLEM_ITERATIONS = 30


class Step(NamedTuple):
    relative: Vector
    sides: Vector
    """-1 where it ends on the lower bound, 1 on the upper, and 0 elsewhere."""


class Linearized(System):
    def __init__(self, jac: Matrix, g: Vector, below: Vector, above: Vector) -> None:
        super().__init__(below, above, None, True)
        self._jac, self._g = jac, g

    def fun(self, x: Vector) -> Vector:
        return np.asarray(self._g + self._jac.matvec(x))

    def jac(self, x: Vector) -> Matrix:
        return self._jac

    def to_user(self, x: Vector) -> Vector:
        return x

    def from_user(self, x: Vector) -> Vector:
        return x

    def by_exchanges(self, solver: ReducedSolver) -> Step | None:
        below, above, g = self.lower, self.upper, self._g
        sides = sides_of(g > -below, -g > above)
        for _ in range(_MAX_BLOCK_PIVOTS):
            free = sides == 0
            step = solver.solve(self._jac, free, np.where(free, -g, np.where(sides < 0, below, above)))
            if step is None:
                return None
            proposed = free * sides_of(step < below, step > above) + sides * (sides * self.fun(step) < 0)
            if (proposed == sides).all():
                return Step(step, sides)
            sides = proposed
        return None

    def by_interior_point(self, outer: Run) -> Step | None:
        from ..interior import method as interior

        run = _Subproblem(outer, self)
        try:
            interior.solve(run, interior.InteriorOptions(margin=min(run.first_error, 0.5), patience=8))
        except _Ended as ended:
            return ended.step
        return None


class _Ended(Exception):
    def __init__(self, step: Step | None) -> None:
        self.step = step


class _Subproblem(Run):
    """A run whose points are no iterations of the solve."""

    def __init__(self, outer: Run, system: Linearized) -> None:
        origin = np.zeros(system.n)
        super().__init__(outer.driver, system, origin, system.fun(origin), outer.stage)
        self.first_error, self._count = system.error(self.x0, self.f0), 0

    def step(
        self, x: Vector, f: Vector, length: float = 1.0, note: str = "", parameter: float = math.nan
    ) -> float:
        self.offer(x, f)
        self._count += 1
        if self._count >= _SUBPROBLEM_ITERATIONS:
            raise _Ended(None)
        return self.system.error(x, f)

    def offer(self, x: Vector, f: Vector) -> None:
        system = self.system
        if largest(system.residual(x, f)) <= _SUBPROBLEM_RTOL * self.first_error + 1e-14:
            raise _Ended(Step(x, sides_of(f > x - system.lower, -f > system.upper - x)))
