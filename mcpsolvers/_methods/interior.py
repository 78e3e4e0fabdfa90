"""A primal-dual interior-point method for the box, with an active-set finish.

The predictor-corrector scheme of Mehrotra, "On the implementation of a primal-dual interior point method",
SIAM Journal on Optimization 2 (1992), applied to an MCP.

Each finite bound has a gap s > 0 (x - l or u - x) and a multiplier z > 0. The method follows

    F(x) - z_lower + z_upper = 0,    s z = mu

towards mu = 0. Eliminating z leaves the matrix J + diag(z / s), which has the pattern of J and is regular
for a monotone F however degenerate the solution. Once the guess "z > s" of the active bounds stops changing,
a Newton step on that active set tries to finish exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.driver import Run
from .._core.options import Options, option
from .._core.start import defined_start
from .._core.status import Status
from .._linalg.matrix import Factor, Vector
from .registry import Method
from .steps.active_set import vertex
from .steps.search import Progress, first_accepted

_MEMORY = 5
_SHIFTS = (1e-12, 1e-6, 1e-3, 1e-1, 10.0, 1e3)


@dataclass(frozen=True, eq=False, repr=False)
class InteriorOptions(Options):
    margin: float = option(1.0, "Least distance of the start from a bound, in scaled units.", strict=True)
    corrector: bool = option(True, "Take Mehrotra's second-order correction.")
    finish: bool = option(True, "Try a Newton step on the guessed active set.")
    patience: int = option(25, "Iterations without progress that end an attempt.", low=1)


class _State(NamedTuple):
    x: Vector
    f: Vector
    gaps: Vector
    z: Vector
    infeasibility: Vector
    merit: float


class _Interior:
    def __init__(self, run: Run, options: InteriorOptions) -> None:
        self._run, self._system, self._options = run, run.system, options
        system = run.system
        low, high = system.has_lower.nonzero()[0], system.has_upper.nonzero()[0]
        self._index = np.concatenate([low, high])
        self._sign = np.concatenate([np.ones(len(low)), -np.ones(len(high))])
        self._bound = np.concatenate([system.lower[low], system.upper[high]])
        self._shift = 0

    def _gather(self, terms: Vector) -> Vector:
        """The sum, for each variable, of terms given by bound."""
        return np.bincount(self._index, terms, self._system.n)

    def _state(self, x: Vector, f: Vector, gaps: Vector, z: Vector) -> _State:
        infeasibility, products = f - self._gather(self._sign * z), gaps * z
        return _State(
            x, f, gaps, z, infeasibility, math.sqrt(infeasibility @ infeasibility + products @ products)
        )

    def _start(self) -> _State | None:
        system, margin = self._system, self._options.margin
        start = defined_start(system, system.inward(self._run.x0, margin))
        if start is None:
            return None
        x, f = start
        gaps = np.maximum(self._sign * (x[self._index] - self._bound), 1e-300)
        pull = np.maximum(self._sign * f[self._index], 0.0)
        level = max(margin, float(np.abs(system.residual(x, f)).mean()))
        return self._state(x, f, gaps, pull + level * np.minimum(1.0, np.maximum(margin, 1.0) * 10 / gaps))

    def iterate(self) -> Status:
        state = self._start()
        if state is None:
            return Status.STALLED
        memory, progress = [state.merit] * _MEMORY, Progress(self._options.patience)
        guess, first = state.z > state.gaps, state.merit
        tried: tuple[Vector, float] | None = None
        while not progress.stalled(state.merit):
            step = self._step(state, max(memory))
            if step is None:
                return Status.STALLED
            state, length = step
            memory = [*memory[1:], state.merit]
            self._run.step(state.x, state.f, length, "barrier", _mean(state.gaps * state.z))
            previous, guess = guess, state.z > state.gaps
            settled = np.array_equal(previous, guess) and state.merit < 1e-2 * first
            fresh = tried is None or not np.array_equal(tried[0], guess) or state.merit < 1e-3 * tried[1]
            if self._options.finish and settled and fresh and len(guess):
                tried = guess, state.merit
                self._finish(state, guess)
        return Status.STALLED

    def _step(self, state: _State, reference: float) -> tuple[_State, float] | None:
        """A step with the least diagonal shift that makes it acceptable."""
        jac, barrier = self._system.jac(state.x), self._gather(state.z / state.gaps)
        for level in range(max(self._shift - 1, 0), len(_SHIFTS)):
            self._run.check_time()
            direction = self._direction(state, jac.combine(barrier + _SHIFTS[level]).factor())
            step = None if direction is None else self._search(state, *direction, reference)
            if step is not None:
                self._shift = level
                return step
        return None

    def _direction(self, state: _State, solve: Factor) -> tuple[Vector, Vector, Vector] | None:
        gaps, z = state.gaps, state.z

        def towards(target: Vector | float) -> tuple[Vector, Vector, Vector] | None:
            dx = solve(self._gather(self._sign * target / gaps) - state.f)
            if dx is None:
                return None
            dgaps = self._sign * dx[self._index]
            return dx, dgaps, (target - z * dgaps) / gaps - z

        affine = towards(0.0)
        if affine is None or not len(z):
            return affine
        _, dgaps, dz = affine
        reach, mu = min(1.0, _reach(gaps, dgaps), _reach(z, dz)), _mean(gaps * z)
        centring = min(1.0, _mean((gaps + reach * dgaps) * (z + reach * dz)) / mu) ** 3
        if not self._options.corrector:
            return towards(max(centring, 0.1) * mu)
        # A predictor that is cut short says little about the second-order term.
        return towards(centring * mu - min(1.0, 3 * reach) ** 2 * dgaps * dz)

    def _search(
        self, state: _State, dx: Vector, dgaps: Vector, dz: Vector, reference: float
    ) -> tuple[_State, float] | None:
        fraction = max(0.99, 1 - state.merit)
        length = min(1.0, min(fraction, 0.99999) * min(_reach(state.gaps, dgaps), _reach(state.z, dz)))

        def attempt(length: float) -> tuple[_State, float] | None:
            x = self._system.project(state.x + length * dx)
            if (f := self._system.fun(x)) is None:
                return None
            trial = self._state(x, f, state.gaps + length * dgaps, state.z + length * dz)
            return (trial, length) if self._system.linear or trial.merit <= 2 * reference else None

        return first_accepted(attempt, 8, length=length) if length > 1e-8 else None

    def _finish(self, state: _State, active: Vector) -> None:
        high = self._gather(active & (self._sign < 0)) > 0
        low = (self._gather(active) > 0) & ~high
        # The small shift keeps the step defined, and short, where solutions are not isolated.
        reached = vertex(self._system, self._system.jac(state.x), state.x, state.f, low, high, shift=1e-11)
        if reached is not None:
            self._run.offer(*reached)


def _mean(values: Vector) -> float:
    return float(values.sum()) / max(len(values), 1) + 1e-300


def _reach(values: Vector, changes: Vector) -> float:
    """The longest step along which positive values stay so."""
    worst = float((changes / values).min(initial=0.0))
    return -1 / worst if worst < 0 else math.inf


def solve(run: Run, options: InteriorOptions) -> Status:
    return _Interior(run, options).iterate()


METHOD = Method(solve, InteriorOptions, ("full", "rows", "none"))
