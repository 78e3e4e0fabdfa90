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
not depend on the signs and the order of the equations, and its curves tend to be shorter. Its retry
smooths on the scale of the residual, from deeper inside the box.

The end game of the homotopy method: Newton's method on the Fischer-Burmeister equations.

Billups and Watson, Figure 2.1, and Step 3' of section 4.1 for iterates that stay in the box.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._core.driver import Run
from ..._core.options import Options, iteration_limit, option
from ..._core.status import Status
from ..._linalg.matrix import Matrix, Vector, largest
from ..._model.system import Extended, System
from ..._reformulations.fischer import Fischer
from ..registry import Method
from ..steps import Trial, backtrack, trial_at
from .maps import MAPS, FischerSmoother, Smoother, anchor, smoothing_scale
from .tracker import LEAST_STEP, Control, Tracker

# Strict, so that the end game fails early unless Newton's method is converging.
_ARMIJO_CONSTANT = 0.5
_MAX_HALVINGS = 20
# The damped end game gives up after this many steps in a row that each gain less than a fifth.
_MAX_SLOW_STEPS = 4
# Beyond this size a least-squares step costs too much to be tried beside a Newton step that works.
_MAX_LEAST_SQUARES_ORDER = 500
# A curve this many times farther out than its anchor has gone to infinity.
_DIVERGENCE_RATIO = 1e10
# So has one that runs this far backwards.
_MIN_LAMBDA = -1e3
# A curve whose end game fails so often is given up for another.
_MAX_END_GAMES = 12
# Almost every anchor has a smooth curve, so a small move is enough for a retry.
_ANCHOR_PERTURBATION = 1e-2
Step = Callable[[System, Fischer, Trial, Matrix], "Trial | None"]


def end_game(run: Run, system: System, x: Vector, step: Step, iterations: int) -> None:
    """Iterate from x. Returns only if that fails."""
    x = system.project(x)
    if (f := system.fun(x)) is None:
        return
    run.offer(x, f)
    phi, slow = Fischer(system), 0
    point = trial_at(phi, x, f)
    for _ in range(iterations):
        jac = system.jac(point.x)
        trial = step(system, phi, point, jac.combine(*phi.diagonals(point.x, point.f, jac)))
        if trial is None:
            return
        run.step(trial.x, trial.f, trial.length, "end game", parameter=1.0)
        slow = slow + 1 if trial.merit > 0.8 * point.merit else 0
        if slow == _MAX_SLOW_STEPS and step is damped_step:
            return
        point = trial


def _search(
    system: System, phi: Fischer, point: Trial, direction: Vector | None, sigma: float, trials: int
) -> Trial | None:
    def accept(trial: Trial) -> bool:
        return trial.merit < (1 - sigma * trial.length) * point.merit

    return backtrack(system, phi, point.x, direction, accept, trials=trials)


def armijo_step(system: System, phi: Fischer, point: Trial, newton: Matrix) -> Trial | None:
    """Steps 2 and 3 of Figure 2.1."""
    return _search(system, phi, point, newton.solve(-point.value), _ARMIJO_CONSTANT, _MAX_HALVINGS + 1)


def projected_step(system: System, phi: Fischer, point: Trial, newton: Matrix) -> Trial | None:
    """Step 3': the whole projected Newton step, or else a projected gradient step."""
    gradient = newton.rmatvec(point.value)

    def accept(trial: Trial) -> bool:
        return bool(trial.merit < point.merit - _ARMIJO_CONSTANT * gradient.dot(point.x - trial.x))

    return _search(system, phi, point, newton.solve(-point.value), _ARMIJO_CONSTANT, 1) or backtrack(
        system, phi, point.x, -gradient, accept, trials=_MAX_HALVINGS + 1
    )


def damped_step(system: System, phi: Fischer, point: Trial, newton: Matrix) -> Trial | None:
    """A searched Newton step, or else a damped least-squares step, which needs no isolated solution."""
    trial = _search(system, phi, point, newton.solve(-point.value), 1e-4, 6)
    if trial is not None and (trial.merit < 0.5 * point.merit or system.n > _MAX_LEAST_SQUARES_ORDER):
        return trial
    damping = min(point.merit, 1e-4) + 1e-20
    other = _search(system, phi, point, newton.least_squares(-point.value, damping), 1e-4, 10)
    return other if trial is None or (other is not None and other.merit < trial.merit) else trial


@dataclass(frozen=True, eq=False, repr=False)
class HomotopyOptions(Options):
    maxiter: int = iteration_limit(5000)
    map: str = option("both", "The homotopy map; both tries each in turn.", choices=("both", *MAPS))
    kappa_min: float = option(
        0.1,
        "Between two bounds, the anchor keeps kappa_min^2 / 2 of the width from each (4.9).",
        high=1,
        strict=True,
    )
    nu: float = option(1e-2, "The anchor's least distance from a single bound.", strict=True)
    c: float = option(
        1.0,
        "alpha, the first smoothing parameter, unless a narrow box needs a smaller one (4.10).",
        strict=True,
    )
    metric: str = option(
        "relative",
        "Arc length takes each variable relative to its size, or as it is.",
        choices=("relative", "euclidean"),
    )
    abserr: float = option(1e-4, "Absolute tolerance of the corrector.", strict=True)
    relerr: float = option(1e-4, "Relative tolerance of the corrector.")
    lideal: float = option(
        0.5,
        "Ideal ratio of the second correction to the first. Smaller ideals give shorter steps.",
        strict=True,
    )
    rideal: float = option(
        0.1, "Ideal ratio of the residuals after and before the first correction.", strict=True
    )
    dideal: float = option(
        0.5, "Ideal ratio of the distances to the curve after and before the first correction.", strict=True
    )
    hmax: float = option(1e5, "Longest step along the curve.", strict=True)
    corrector_steps: int = option(6, "Newton steps in one correction.", low=1)
    curve_steps: int = option(300, "Steps along one curve.", low=1)
    patience: int = option(
        30,
        "A curve is lost when this many steps add under 2% to its length and take under 10% off 1 - "
        "lambda; 0 is never.",
    )
    end_game: str = option(
        "damped",
        "Searched Newton steps, with least-squares steps where they fail; or the paper's Step 3' of "
        "section 4.1 (Figure 2.1 without keep_feasible).",
        choices=("damped", "paper"),
    )
    end_game_steps: int = option(30, "Newton steps in one end game.", low=1)
    retries: int = option(
        1,
        "Further curves of each map, from a randomly moved anchor. The fixed-point map then has the "
        "settings of the paper's section 5; the Newton map multiplies c by the start's residual, if above "
        "1, and moves the anchor that far inside.",
    )
    seed: int = option(0, "Seed of the anchor's perturbation in a retry.")


def solve(run: Run, options: HomotopyOptions, smoother: Smoother | None = None) -> Status:
    """Follow each map's curve, then retry them. Returns the first curve's outcome."""
    lengths = dict.fromkeys(MAPS if options.map == "both" else [options.map], 0.0)
    failures = []
    for retry in range(options.retries + 1):
        for name, length in lengths.items():
            tracker = _tracker(run, options, smoother or _smoother(run, options, name), name, retry, length)
            failures.append(_follow(run, options, tracker, name, retry))
            lengths[name] = tracker.length
    return failures[0]


def _tracker(
    run: Run, options: HomotopyOptions, smoother: Smoother, name: str, retry: int, last_length: float
) -> Tracker:
    system = run.system
    a = anchor(system, run.x0, options.kappa_min, options.nu)
    if retry:
        noise = np.random.default_rng([options.seed, retry]).uniform(-1, 1, system.n)
        moved = a + _ANCHOR_PERTURBATION * retry * (np.abs(a) + options.nu) * noise
        a = anchor(system, moved, options.kappa_min, options.nu)
    alpha, control = smoothing_scale(system, a, options.c), _control(options)
    if retry and name == "newton":
        alpha = options.c * max(1.0, largest(system.residual(run.x0, run.f0)))
        a = system.inward(a, alpha)
    elif retry:
        control = control.conservative(last_length)
    return Tracker(MAPS[name](smoother, a, alpha), a, control)


def _smoother(run: Run, options: HomotopyOptions, name: str) -> Smoother:
    """The smoother (2.14) of the MCP."""
    # Only the fixed-point curve stays inside the box, so that a shorter step cures a domain violation.
    confined = options.keep_feasible and name == "fixed-point"
    return FischerSmoother(run.system if confined else Extended(run.system, options.keep_feasible))


def _control(options: HomotopyOptions) -> Control:
    shared = {name: getattr(options, name) for name in Control._fields if name != "relative"}
    return Control(**shared, relative=options.metric == "relative")


def _follow(run: Run, options: HomotopyOptions, tracker: Tracker, name: str, retry: int) -> Status:
    """Track one curve, and say how it failed."""
    system = run.system if options.keep_feasible else Extended(run.system, keep_feasible=False)
    far = _DIVERGENCE_RATIO * max(1.0, largest(tracker.node.y))
    status, end_games = Status.CURVE_LOST, 0
    while tracker.started and tracker.h >= LEAST_STEP and end_games < _MAX_END_GAMES:
        run.check_time()
        h, event = tracker.h, tracker.advance()
        if event == "crossed":
            _finish(run, options, system, tracker.crossing())
            tracker.tighten()
            end_games += 1
        elif event == "moved":
            y = tracker.node.y
            x, lam = system.project(y[:-1]), float(y[-1])
            if (f := system.fun(x)) is not None:
                run.step(x, f, h, f"{name}, retry {retry}" if retry else name, parameter=lam)
            # The fixed-point map has one zero at lambda = 0, so its curve never returns there.
            if (name == "fixed-point" and lam < -options.abserr) or tracker.creeping(options.patience):
                break
            if largest(y) > far or lam < _MIN_LAMBDA:
                status = Status.DIVERGED
                break
            if tracker.steps == options.curve_steps:
                status = Status.ITERATION_LIMIT
                break
    _finish(run, options, system, tracker.node.y[:-1])
    return status


def _finish(run: Run, options: HomotopyOptions, system: System, x: Vector) -> None:
    step = damped_step
    if options.end_game == "paper":
        step = projected_step if options.keep_feasible else armijo_step
    end_game(run, system, x, step, options.end_game_steps)


METHOD = Method(solve, HomotopyOptions)
