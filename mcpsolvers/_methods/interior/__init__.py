"""A primal-dual interior-point method for the box, with an active-set finish.

The predictor-corrector scheme of Mehrotra, "On the implementation of a primal-dual interior point method",
SIAM Journal on Optimization 2 (1992), applied to an MCP.

Each finite bound has a slack s > 0 (x - l or u - x) and a multiplier z > 0. The method follows

    F(x) - z_lower + z_upper = 0,    s z = mu

towards mu = 0. Eliminating z leaves the matrix J + diag(z / s), which has the pattern of J and is regular
for a monotone F however degenerate the solution. A bound is guessed active if its slack falls faster than its
multiplier. Once that guess settles, a Newton step on the active set tries to finish exactly.

A problem is first treated as monotone: from a warm or a sized start, with regularized factors and Gondzio's
correctors. If that shows itself wrong, or the scaling does not keep monotonicity, it starts a margin inside
the bounds and exchanges rows. A nonlinear problem that has left its scales behind begins again in new ones.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.driver import Run
from ..._core.options import Options, option
from ..._core.status import Status
from ..._linalg.matrix import Vector, norm
from ..._model.system import System
from ..._presolve.reduce import Start
from ..._presolve.rescaling import are_stale, rescaled, variable_sizes
from ..._presolve.scaling import Scaled
from ..._presolve.symmetry import Symmetric
from ..registry import Method
from ..steps import Progress
from .direction import Barrier, State
from .start import Starts
from .step import GENERAL, MONOTONE, RESCALED, Stepper, Strategy

# A step is compared with the worst of so many merits.
_NONMONOTONE_MEMORY = 5
# Short steps early on the central path mean that the start was too near the boundary, so we restart from a
# larger one. The values are empirical.
_MAX_SHORT_STEPS = 2
_SHORT_STEP_LENGTH = 0.1
_EARLY_PHASE_MU_RATIO = 1e-5
# A warm start has more to lose by beginning again.
_MAX_SHORT_STEPS_WHEN_WARM = 5
# Curvature too can shorten the steps, and larger starts then make it worse.
_LINEAR_STARTS = 4
_NONLINEAR_STARTS = 2
# Once mu has fallen this far it has no more effect, and the residual gets these few steps to fall.
_NEGLIGIBLE_MU_RATIO = 1e-20
_STEPS_AFTER_NEGLIGIBLE_MU = 4
# The active-set finish costs a factorization. It is tried when only this fraction of the guesses change, and
# mu has fallen by this ratio since the last try.
_SETTLED_GUESS_FRACTION = 0.002
_NEXT_FINISH_MU_RATIO = 1e-2
# The scales are examined when so many steps have not halved mu.
_SLOW_STEPS = 8
# So many rescaled paths in a row that come no nearer show that the sizes are diverging.
_FUTILE_RESCALINGS = 2
# A rescaled path that got this far had good scales and met a fold, which the next path may miss.
_PROMISING_MERIT_RATIO = 1e-3
# A path whose mu rises by this factor after the early phase has been lost to rounding.
_MAX_MU_REBOUND = 1e3


@dataclass(frozen=True, eq=False, repr=False)
class InteriorOptions(Options):
    scaling: str = option(
        "auto",
        "As for every method, or symmetric, which keeps a monotone problem so.",
        choices=("auto", "symmetric", "full", "rows", "none"),
    )
    start: str = option(
        "auto",
        "At the solution's size, near x0, or `margin` inside; auto is sized under the symmetric scaling.",
        choices=("auto", "sized", "warm", "margin"),
    )
    margin: float = option(1.0, "Least distance of the start from a bound, in scaled units.", strict=True)
    corrector: bool = option(True, "Take Mehrotra's and Gondzio's corrections.")
    finish: bool = option(True, "Try a Newton step on the guessed active set.")
    patience: int = option(25, "Iterations without progress that end an attempt.", low=1)
    rescalings: int = option(6, "How often a nonlinear problem may begin again in the scales of an iterate.")


class _Watch:
    """The progress along one path."""

    def __init__(self, patience: int) -> None:
        self._overall, self._complementarity = Progress(patience), Progress(patience)
        self._ending, self._halving = Progress(_STEPS_AFTER_NEGLIGIBLE_MU), Progress(_SLOW_STEPS, 0.5)

    def has_stalled(self, stepper: Stepper, state: State, residual: float) -> bool:
        # With monotonicity a falling mu is progress, even while the infeasibility rises.
        stalled = self._overall.stalled(norm(state.infeasibility) if stepper.is_monotone else state.merit)
        if (self._complementarity.stalled(state.mu) or stepper.strategy is GENERAL) and stalled:
            return True
        return state.mu < _NEGLIGIBLE_MU_RATIO * stepper.first.mu and self._ending.stalled(residual)

    def is_slow(self, state: State) -> bool:
        """True once for each stretch of steps that has not halved mu."""
        if is_slow := self._halving.stalled(state.mu):
            self._halving = Progress(_SLOW_STEPS, 0.5)
        return is_slow


class _Interior:
    def __init__(self, run: Run, options: InteriorOptions, system: System, start: Start) -> None:
        """`system` is that of the run, or else a `Scaled` view of it."""
        self._run, self._options, self._system, self._given = run, options, system, start
        symmetric = system if isinstance(system, Symmetric) else None
        self._barrier = Barrier(system, None if symmetric is None else symmetric.signs)
        self._starts = Starts(system, self._barrier, *start)
        self._start = "margin" if options.start == "auto" and symmetric is None else options.start
        self._stepper: Stepper
        self._last: State | None = None
        self._least_residual = self._least_mu = self._least_merit = math.inf
        # The scalings that leave the variables alone were chosen for that.
        has_scales = isinstance(system, Scaled) and system.columns is not None
        self._may_rescale = has_scales and not system.linear and self._barrier.count > 0

    @property
    def _is_far_from_monotone(self) -> bool:
        """Whether no regularization makes the pivots of a linear problem safe, and it is no program."""
        system = self._system
        if not (self._stepper.is_monotone and self._stepper.newton.is_exhausted and system.linear):
            return False
        return isinstance(system, Symmetric) and not system.is_symmetrizable and self._start == "auto"

    def _adopt(self, strategy: Strategy) -> None:
        self._stepper = Stepper(self._system, self._barrier, self._starts, strategy, self._options.corrector)

    def solve(self) -> Status:
        start, starts = self._start if self._barrier.count else "margin", self._starts
        if start == "warm" or (start == "auto" and starts.is_warm()):
            self._adopt(MONOTONE)
            self._follow(starts.warm(), _MAX_SHORT_STEPS_WHEN_WARM if start == "auto" else math.inf)
        if start == "warm":
            return Status.STALLED
        if start != "margin" and self._seems_monotone_from_sized_starts():
            self._rescale_if_stale()
            # Far from monotone, the next scaling is the better bet.
            if not self._is_far_from_monotone:
                self._retry_without_lead()
            return Status.STALLED
        self._adopt(GENERAL)
        self._follow(starts.within(self._options.margin))
        self._rescale_if_stale()
        return Status.STALLED

    def _rescale_if_stale(self) -> None:
        """Once in an attempt: follow new paths, each in the scales that the end of the one before shows."""
        run, last = self._run, self._last
        if last is None or run.least <= run.driver.acceptable_tol or not self._has_stale_scales():
            return
        self._may_rescale = False
        point, progress = (last.x, last.f), Progress(_FUTILE_RESCALINGS)
        for _ in range(self._options.rescalings):
            if (view := rescaled(self._system, *point)) is None:
                return
            path = _Interior(run, self._options, view, view.point(*point))
            path._adopt(RESCALED)
            path._follow(path._starts.within(1.0))
            if path._last is None or run.holds_a_solution():
                return
            is_on_its_way = not progress.stalled(path._least_residual) and path._has_stale_scales()
            if not (is_on_its_way or path._least_merit < _PROMISING_MERIT_RATIO * path._stepper.first.merit):
                return
            point = view.inner_point(path._last.x, path._last.f)

    def _for_run(self, x: Vector, f: Vector) -> Start:
        """A point in the units of the run."""
        system = self._system
        if system is not self._run.system and isinstance(system, Scaled):
            return system.inner_point(x, f)
        return x, f

    def _has_cut_mu(self, ratio: float) -> bool:
        return self._last is not None and self._least_mu < ratio * self._stepper.first.mu

    def _has_stale_scales(self) -> bool:
        if not self._may_rescale or (last := self._last) is None:
            return False
        return are_stale(self._first_sizes, variable_sizes(self._system.jac(last.x), last.x, last.f))

    @cached_property
    def _first_sizes(self) -> Vector:
        return variable_sizes(self._system.jac(self._given[0]), *self._given)

    def _retry_without_lead(self) -> None:
        """Once more with the infeasibility in step with mu, if the path was lost only near its end."""
        if self._has_cut_mu(_EARLY_PHASE_MU_RATIO) and not self._run.holds_a_solution():
            first = self._stepper.first
            self._adopt(MONOTONE)
            self._stepper.lead = 1.0
            self._follow(first)

    def _seems_monotone_from_sized_starts(self) -> bool:
        """Follow the path from ever larger starts. False if what stopped it was not their size."""
        self._adopt(MONOTONE)
        if (state := self._starts.sized()) is None:
            return False
        for _ in range(_LINEAR_STARTS if self._system.linear else _NONLINEAR_STARTS):
            if (blocked := self._follow(state, _MAX_SHORT_STEPS)) is None:
                return True
            if self._stepper.newton.is_exhausted or (state := self._starts.larger(blocked)) is None:
                return False
            self._stepper.newton.has_outliers = True
        if self._system.linear:
            self._follow(state)
        return self._system.linear

    def _follow(self, first: State | None, max_short_steps: float = math.inf) -> State | None:
        """Follow the path from this start. Returns the state where its steps became short, if they did."""
        if first is None:
            return None
        stepper, merits, short_steps = self._stepper, deque([first.merit], _NONMONOTONE_MEMORY), 0
        stepper.first, self._least_mu, state = first, first.mu, first
        watch, guess, finish_below = _Watch(self._options.patience), None, self._first_fall() * first.mu
        while (step := stepper.step(state, max(merits))) is not None:
            before, (state, length) = state, step
            merits.append(state.merit)
            residual = self._run.step(
                *self._for_run(state.x, state.f), length, stepper.strategy.note, state.mu
            )
            self._last, self._least_mu = state, min(self._least_mu, state.mu)
            self._least_residual = min(self._least_residual, residual)
            self._least_merit = min(self._least_merit, state.merit)
            short_steps = short_steps + 1 if length < _SHORT_STEP_LENGTH else 0
            if short_steps >= max_short_steps and state.mu > _EARLY_PHASE_MU_RATIO * first.mu:
                return state
            previous, guess = guess, state.slacks * before.z < state.z * before.slacks
            if state.mu < finish_below and length > 0.5 and self._has_settled(previous, guess):
                finish_below = _NEXT_FINISH_MU_RATIO * state.mu
                for point in stepper.finish(state, guess):
                    self._run.offer(*self._for_run(*point))
            if watch.has_stalled(stepper, state, residual) or self._is_lost(state):
                break
            if watch.is_slow(state):
                if isinstance(self._system, Symmetric):
                    self._rescale_if_stale()
                elif stepper.strategy is RESCALED and (not self._has_cut_mu(0.5) or self._has_stale_scales()):
                    break
        return None

    def _is_lost(self, state: State) -> bool:
        is_late = self._stepper.is_monotone and self._has_cut_mu(_EARLY_PHASE_MU_RATIO)
        return (is_late and state.mu > _MAX_MU_REBOUND * self._least_mu) or self._is_far_from_monotone

    def _first_fall(self) -> float:
        """How far mu must fall before the finish is worth a factorization."""
        is_later = self._stepper.is_monotone and not self._system.linear
        return self._stepper.strategy.first_finish * (_NEXT_FINISH_MU_RATIO if is_later else 1.0)

    def _has_settled(self, previous: Vector | None, guess: Vector) -> bool:
        if previous is None or not (self._options.finish and len(guess)):
            return False
        return int(np.count_nonzero(previous != guess)) <= _SETTLED_GUESS_FRACTION * len(guess)


def solve(run: Run, options: InteriorOptions) -> Status:
    return _Interior(run, options, run.system, (run.x0, run.f0)).solve()


METHOD = Method(solve, InteriorOptions, ("symmetric", "full", "rows", "none"))
