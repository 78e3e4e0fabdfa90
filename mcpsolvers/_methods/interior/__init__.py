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
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._core.driver import Run
from ..._core.options import Options, option
from ..._core.status import Status
from ..._linalg.matrix import Matrix, Vector, norm
from ..._model.system import System
from ..._presolve.reduce import Start
from ..._presolve.rescaling import are_stale, rescaled, variable_sizes
from ..._presolve.scaling import Scaled
from ..._presolve.symmetry import Symmetric
from ..registry import Method
from ..steps import Progress, first_accepted
from .direction import Barrier, Direction, Directions, Lengths, State
from .newton import Pivoted, Regularized
from .start import Starts

# A step is compared with the worst of so many merits.
_NONMONOTONE_MEMORY = 5
# Multiples of the identity, tried in turn where F is not monotone and no step is found.
_DIAGONAL_SHIFTS = (0.0, 1e-6, 1e-3, 1e-1, 10.0, 1e3)
# A problem with no interior has unbounded multipliers, which diverge if the infeasibility falls faster than
# mu. So it may get ahead only by this factor, though a step always aims to halve it.
_INFEASIBILITY_LEAD = 1e-2
_MAX_INFEASIBILITY_KEPT = 0.5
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
# On a nonlinear problem the finish is repeated with the same factors while it gains a digit.
_FINISHING_STEPS = 4
# How often the steps of the nonlinear variables are halved where F is undefined.
_DOMAIN_HALVINGS = 20
# The scales are examined when so many steps have not halved mu.
_SLOW_STEPS = 8
# So many rescaled paths in a row that come no nearer show that the sizes are diverging.
_FUTILE_RESCALINGS = 2
# A rescaled path that got this far had good scales and met a fold, which the next path may miss.
_PROMISING_MU_RATIO = 1e-3
# A path whose mu rises by this factor after the early phase has been lost to rounding.
_MAX_MU_REBOUND = 1e3
# A variable that the finish shrinks to this fraction of its move is zero but for rounding.
_CANCELLATION_RTOL = 1e-7


class _Strategy(NamedTuple):
    """How far the steps trust the linearization."""

    correctors: int
    """Mehrotra's, and then Gondzio's."""
    fraction_to_boundary: float
    max_centring: float
    """A step aims at no more than this fraction of mu."""
    max_merit_growth: float
    first_finish: float
    """How far mu must fall before the active-set finish is worth a factorization."""
    note: str = "barrier"


_MONOTONE = _Strategy(4, 0.995, 1.0, 2.0, 1e-4)
# A start by a margin is at no great mu.
_GENERAL = _Strategy(1, 0.97, 1.0, 2.0, 1e-2)
# Without monotonicity the central path has folds. Steps that keep to it end there, and bolder ones jump over.
_RESCALED = _Strategy(4, 0.9, 0.5, 100.0, 1e-2, "rescaled")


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


class _Step(NamedTuple):
    state: State
    length: float


class _Interior:
    def __init__(self, run: Run, options: InteriorOptions, system: System, start: Start) -> None:
        """`system` is that of the run, or else a `Scaled` view of it."""
        self._run, self._options, self._system, self._given = run, options, system, start
        symmetric = system if isinstance(system, Symmetric) else None
        self._barrier = Barrier(system, None if symmetric is None else symmetric.signs)
        self._starts = Starts(system, self._barrier, *start)
        self._start = "margin" if options.start == "auto" and symmetric is None else options.start
        self._newton: Regularized | Pivoted = Pivoted()
        self._strategy = _GENERAL
        self._shift, self._lead = 0, _INFEASIBILITY_LEAD
        self._first: State
        self._last: State | None = None
        self._least_residual = self._least_mu = math.inf
        # The scalings that leave the variables alone were chosen for that.
        has_scales = isinstance(system, Scaled) and system.columns is not None
        self._may_rescale = has_scales and not system.linear and self._barrier.count > 0

    @property
    def _monotone(self) -> bool:
        """Whether the problem is treated as monotone."""
        return self._strategy is _MONOTONE

    def _adopt(self, strategy: _Strategy) -> None:
        self._strategy = strategy
        self._newton = Pivoted() if strategy is _GENERAL else Regularized(self._barrier)

    def solve(self) -> Status:
        start, starts = self._start if self._barrier.count else "margin", self._starts
        if start == "warm" or (start == "auto" and starts.is_warm()):
            self._adopt(_MONOTONE)
            self._follow(starts.warm(), _MAX_SHORT_STEPS_WHEN_WARM if start == "auto" else math.inf)
        if start == "warm":
            return Status.STALLED
        if start != "margin" and self._seems_monotone_from_sized_starts():
            self._rescale_if_stale()
            self._retry_without_lead()
            return Status.STALLED
        self._adopt(_GENERAL)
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
            path._adopt(_RESCALED)
            path._follow(path._starts.within(1.0))
            if path._last is None or run.holds_a_solution():
                return
            is_on_its_way = not progress.stalled(path._least_residual) and path._has_stale_scales()
            if not (is_on_its_way or path._has_cut_mu(_PROMISING_MU_RATIO)):
                return
            point = view.inner_point(path._last.x, path._last.f)

    def _for_run(self, x: Vector, f: Vector) -> Start:
        """A point in the units of the run."""
        system = self._system
        return (
            system.inner_point(x, f)
            if system is not self._run.system and isinstance(system, Scaled)
            else (x, f)
        )

    def _has_cut_mu(self, ratio: float) -> bool:
        return self._last is not None and self._least_mu < ratio * self._first.mu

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
            self._adopt(_MONOTONE)
            self._lead = 1.0
            self._follow(self._first)

    def _seems_monotone_from_sized_starts(self) -> bool:
        """Follow the path from ever larger starts. False if what stopped it was not their size."""
        self._adopt(_MONOTONE)
        if (state := self._starts.sized()) is None:
            return False
        for _ in range(_LINEAR_STARTS if self._system.linear else _NONLINEAR_STARTS):
            if (blocked := self._follow(state, _MAX_SHORT_STEPS)) is None:
                return True
            if self._newton.is_exhausted or (state := self._starts.larger(blocked)) is None:
                return False
        if self._system.linear:
            self._follow(state)
        return self._system.linear

    def _follow(self, first: State | None, max_short_steps: float = math.inf) -> State | None:
        """Follow the path from this start. Returns the state where its steps became short, if they did."""
        if first is None:
            return None
        state, merits, short_steps = first, deque([first.merit], _NONMONOTONE_MEMORY), 0
        self._first, self._least_mu = first, first.mu
        overall, complementarity = Progress(self._options.patience), Progress(self._options.patience)
        ending = Progress(_STEPS_AFTER_NEGLIGIBLE_MU)
        halving = Progress(_SLOW_STEPS, 0.5)
        guess, finish_below = None, self._first_fall() * first.mu
        while (step := self._step(state, max(merits))) is not None:
            before, (state, length) = state, step
            merits.append(state.merit)
            residual = self._run.step(*self._for_run(state.x, state.f), length, self._strategy.note, state.mu)
            self._least_mu = min(self._least_mu, state.mu)
            self._last, self._least_residual = state, min(self._least_residual, residual)
            short_steps = short_steps + 1 if length < _SHORT_STEP_LENGTH else 0
            if short_steps >= max_short_steps and state.mu > _EARLY_PHASE_MU_RATIO * first.mu:
                return state
            previous, guess = guess, state.slacks * before.z < state.z * before.slacks
            if state.mu < finish_below and length > 0.5 and self._has_settled(previous, guess):
                finish_below = _NEXT_FINISH_MU_RATIO * state.mu
                self._finish(state, guess)
            # With monotonicity a falling mu is progress, even while the infeasibility rises.
            stalled = overall.stalled(norm(state.infeasibility) if self._monotone else state.merit)
            if (complementarity.stalled(state.mu) or self._strategy is _GENERAL) and stalled:
                break
            if halving.stalled(state.mu):
                halving = Progress(_SLOW_STEPS, 0.5)
                if isinstance(self._system, Symmetric):
                    self._rescale_if_stale()
                elif self._strategy is _RESCALED and (state.mu > 0.5 * first.mu or self._has_stale_scales()):
                    break
            is_late = self._monotone and self._has_cut_mu(_EARLY_PHASE_MU_RATIO)
            if is_late and state.mu > _MAX_MU_REBOUND * self._least_mu:
                break
            if state.mu < _NEGLIGIBLE_MU_RATIO * first.mu and ending.stalled(residual):
                break
        return None

    def _first_fall(self) -> float:
        """How far mu must fall before the finish is worth a factorization."""
        is_later = self._monotone and not self._system.linear
        return self._strategy.first_finish * (_NEXT_FINISH_MU_RATIO if is_later else 1.0)

    def _step(self, state: State, reference: float) -> _Step | None:
        """A step with the least diagonal shift that makes it acceptable."""
        jac, weights = self._system.jac(state.x), self._barrier.gather(state.z / state.slacks)
        for level in range(max(self._shift - 1, 0), len(_DIAGONAL_SHIFTS)):
            direction = self._direction(state, jac, weights + _DIAGONAL_SHIFTS[level])
            step = None if direction is None else self._search(state, direction, reference)
            if step is not None:
                self._shift = level
                return step
        return None

    def _direction(self, state: State, jac: Matrix, diagonal: Vector) -> Direction | None:
        strategy = self._strategy
        correctors = strategy.correctors * self._options.corrector
        while True:
            self._run.check_time()
            directions = Directions(self._barrier, state, self._newton.factor(state, jac, diagonal))
            best = directions.best(correctors, partial(self._kept, state), strategy.max_centring)
            if best is not None:
                if strategy is _RESCALED:
                    best = directions.curved(best, self._system, jac, strategy.fraction_to_boundary)
                rough = best.direction
                dx = self._newton.refined(directions.rhs(best.target), rough.dx)
                if dx is not None:
                    return rough if dx is rough.dx else directions.completed(best.target, dx)
            if not self._newton.strengthen():
                return None

    def _kept(self, state: State, mu: float) -> Vector | float:
        """The infeasibility to aim at together with this mu."""
        if not self._monotone:
            return 0.0
        first = self._first
        fraction = norm(state.infeasibility) / (norm(first.infeasibility) + 1e-300)
        return min(self._lead * mu / first.mu, _MAX_INFEASIBILITY_KEPT * fraction) * first.infeasibility

    def _search(self, state: State, direction: Direction, reference: float) -> _Step | None:
        longest = self._barrier.longest(state, direction)
        lengths = longest.times(self._fraction_to_boundary(min(*longest, 1.0), state.merit))
        length, ceiling = min(lengths), self._strategy.max_merit_growth * reference
        if lengths.primal != lengths.dual and (trial := self._trial(state, direction, lengths)) is not None:
            # Unequal lengths leave an error in the rows where F couples the two sides.
            feasible = norm(trial.infeasibility) <= (1 - 0.9 * length) * norm(state.infeasibility)
            if feasible and trial.merit < ceiling:
                return _Step(trial, length)

        def attempt(length: float) -> _Step | None:
            trial = self._trial(state, direction, Lengths(length, length))
            accepted = trial is not None and (self._system.linear or trial.merit <= ceiling)
            return _Step(trial, length) if trial is not None and accepted else None

        return first_accepted(attempt, 8, length=length) if length > 1e-8 else None

    def _fraction_to_boundary(self, longest: float, merit: float) -> float:
        """How far to go towards the boundary: less when it is near, and all but the whole way at the end."""
        usual = self._strategy.fraction_to_boundary
        if not self._monotone:
            return min(max(usual, 1 - merit), 0.99999)
        fraction = 0.9 + (usual - 0.9) * longest
        if merit < 1e-2:
            fraction = max(fraction, 1 - 10 * (1 - longest))
        return min(fraction, max(usual, 1 - merit), 0.99999)

    def _trial(self, state: State, direction: Direction, lengths: Lengths) -> State | None:
        """Where F is undefined, only the variables in which it is nonlinear are held back."""
        system, barrier = self._system, self._barrier
        length: Vector | float = lengths.primal
        if barrier.sides is not None and lengths.primal != lengths.dual:
            length = np.where(barrier.sides > 0, *lengths)
        for _ in range(_DOMAIN_HALVINGS if self._monotone else 1):
            x = system.project(state.x + length * direction.dx)
            if (f := system.fun(x)) is not None:
                return barrier.state(x, f, *barrier.moved(state, direction, lengths))
            if self._monotone:
                dx = np.where(self._starts.nonlinear, 0.5 * direction.dx, direction.dx)
                direction = Direction(dx, barrier.inward(dx), direction.dz)
        return None

    def _has_settled(self, previous: Vector | None, guess: Vector) -> bool:
        if previous is None or not (self._options.finish and len(guess)):
            return False
        return int(np.count_nonzero(previous != guess)) <= _SETTLED_GUESS_FRACTION * len(guess)

    def _finish(self, state: State, active: Vector) -> None:
        system, barrier = self._system, self._barrier
        on_bounds = state.x.copy()
        on_bounds[barrier.index[active]] = barrier.bound[active]
        active = barrier.gather(active) > 0
        step = self._newton.on_active_set(state, system.jac(state.x), active)
        x, f, error = state.x, state.f, system.error(state.x, state.f)
        for _ in range(1 if system.linear else _FINISHING_STEPS):
            if (dx := step(f, active * (on_bounds - x))) is None:
                return
            is_cancelled = system.linear & (np.abs(x + dx) < _CANCELLATION_RTOL * np.abs(dx))
            x = system.project(np.where(active, on_bounds, np.where(is_cancelled, 0.0, x + dx)))
            if (value := system.fun(x)) is None:
                return
            self._run.offer(*self._for_run(x, f := value))
            error, before = system.error(x, f), error
            if error > 0.1 * before:
                return


def solve(run: Run, options: InteriorOptions) -> Status:
    return _Interior(run, options, run.system, (run.x0, run.f0)).solve()


METHOD = Method(solve, InteriorOptions, ("symmetric", "full", "rows", "none"))
