"""The probability-one homotopy method.

Billups and Watson, "A probability-one homotopy algorithm for nonsmooth equations and mixed complementarity
problems".

With F^mu a smoother of the Fischer-Burmeister equations and mu = alpha (1 - lambda), the zeros of

    rho(x, lambda) = lambda F^mu(x) + (1 - lambda) (x - a)

form, for almost every a, a smooth curve from (a, 0) that stays inside the box and reaches a solution at
lambda = 1 unless it goes to infinity. The curve is followed by arc length, so lambda may fall on the way and
no merit function has to. Newton's method finishes from the predicted crossing of lambda = 1; if that fails,
tracking resumes. A failed curve is tried again with conservative settings and a slightly different a.

The Newton homotopy F^mu(x) - (1 - lambda) F^alpha(a) is a second map. It has no such guarantee, but it does
not depend on the signs and the order of the equations, and its curves tend to be shorter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.driver import Run
from .._core.options import Options, iteration_limit, option
from .._core.status import Status
from .._core.system import Extended, System
from .._linalg.matrix import Vector, largest
from . import end_game
from .homotopy_maps import (
    MAPS,
    FischerSmoother,
    SmoothedProblem,
    Smoother,
    UserSmoother,
    anchor,
    smoothing_scale,
)
from .registry import Method
from .tracker import LEAST_STEP, Control, Tracker

# A curve this many times farther out than its anchor has gone to infinity.
_FAR = 1e10
_LOWEST_LAMBDA = -1e3
_END_GAMES = 12


@dataclass(frozen=True, eq=False, repr=False)
class HomotopyOptions(Options):
    maxiter: int = iteration_limit(5000)
    map: str = option("both", "The homotopy map; both tries each in turn.", choices=("both", *MAPS))
    kappa_min: float = option(0.1, "Sets the anchor's distance from two bounds.", high=1, strict=True)
    nu: float = option(1e-2, "The anchor's least distance from a single bound.", strict=True)
    c: float = option(1.0, "The largest smoothing parameter at lambda = 0.", strict=True)
    boundary: str = option(
        "extend", "At a point outside the box, continue F or halve the step.", choices=("extend", "halve")
    )
    metric: str = option("relative", "How arc length is measured.", choices=("relative", "euclidean"))
    abserr: float = option(1e-4, "Absolute tolerance of the corrector.", strict=True)
    relerr: float = option(1e-4, "Relative tolerance of the corrector.")
    lideal: float = option(0.5, "Ideal contraction factor.", strict=True)
    rideal: float = option(0.1, "Ideal residual factor.", strict=True)
    dideal: float = option(0.5, "Ideal distance factor.", strict=True)
    hmax: float = option(1e5, "Longest step along the curve.", strict=True)
    corrector_steps: int = option(6, "Newton steps in one correction.", low=1)
    curve_steps: int = option(300, "Steps along one curve.", low=1)
    end_game: str = option("damped", "The steps of the end game.", choices=("damped", "paper"))
    end_game_steps: int = option(30, "Newton steps in one end game.", low=1)
    retries: int = option(1, "Conservative retries of each map.")
    seed: int = option(0, "Seed of the anchor's perturbation in a retry.")


def solve(run: Run, options: HomotopyOptions) -> Status:
    """Follow each map's curve, then retry them. Returns the first curve's outcome."""
    system, random = run.system, None
    lengths = dict.fromkeys(MAPS if options.map == "both" else [options.map], 0.0)
    failures, x = [], run.x0
    for retry in range(options.retries + 1):
        if retry:
            random = random or np.random.default_rng(options.seed)
            x = anchor(system, run.x0, options.kappa_min, options.nu)
            x = x + 1e-2 * retry * (np.abs(x) + options.nu) * random.uniform(-1, 1, system.n)
        a = anchor(system, x, options.kappa_min, options.nu)
        for name, length in lengths.items():
            rho = MAPS[name](_smoother(run, options, name), a, smoothing_scale(system, a, options.c))
            tracker = Tracker(rho, a, _control(options, length if retry else None))
            failures.append(_follow(run, options, tracker, name))
            lengths[name] = tracker.length
    return failures[0]


def _smoother(run: Run, options: HomotopyOptions, name: str) -> Smoother:
    user = run.driver.user
    if isinstance(user.problem, SmoothedProblem):
        return UserSmoother(user, user.problem)
    # Only the fixed-point curve is known to stay inside the box.
    confined = options.keep_feasible and options.boundary == "halve" and name == "fixed-point"
    return FischerSmoother(run.system if confined else Extended(run.system, options.keep_feasible))


def _control(options: HomotopyOptions, failed_length: float | None) -> Control:
    """The user's settings or, after a failed curve of this length, the conservative ones of section 5."""
    values = options.abserr, options.relerr, options.lideal, options.rideal, options.dideal, options.hmax
    if failed_length is not None:
        caps = 1e-6, 1e-6, 0.01, 0.005, 0.01, max(0.1, failed_length / 100)
        values = tuple(map(min, values, caps))  # type: ignore[assignment]
    return Control(*values, options.corrector_steps, options.metric == "relative")


def _follow(run: Run, options: HomotopyOptions, tracker: Tracker, name: str) -> Status:
    """Track one curve, and say how it failed."""
    system = run.system if options.keep_feasible else Extended(run.system, keep_feasible=False)
    far = _FAR * max(1.0, largest(tracker.node.y))
    lowest = -options.abserr if name == "fixed-point" else _LOWEST_LAMBDA
    status, steps, end_games = Status.CURVE_LOST, 0, 0
    while tracker.started and tracker.h >= LEAST_STEP and end_games < _END_GAMES:
        run.check_time()
        h, event = tracker.h, tracker.advance()
        if event == "crossed":
            _finish(run, options, system, tracker.crossing())
            tracker.tighten()
            end_games += 1
        elif event == "moved":
            y, steps = tracker.node.y, steps + 1
            x = system.project(y[:-1])
            if (f := system.fun(x)) is not None:
                run.step(x, f, h, name, parameter=float(y[-1]))
            if largest(y) > far or y[-1] < lowest:
                status = Status.CURVE_LOST if name == "fixed-point" and y[-1] < 0 else Status.DIVERGED
                break
            if steps == options.curve_steps:
                status = Status.ITERATION_LIMIT
                break
    _finish(run, options, system, tracker.node.y[:-1])
    return status


def _finish(run: Run, options: HomotopyOptions, system: System, x: Vector) -> None:
    step = end_game.damped_step
    if options.end_game == "paper":
        step = end_game.projected_step if options.keep_feasible else end_game.armijo_step
    end_game.play(run, system, x, step, options.end_game_steps)


METHOD = Method(solve, HomotopyOptions)
