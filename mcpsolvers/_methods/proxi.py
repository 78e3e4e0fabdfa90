"""PROXI: Newton's method with proximal perturbation.

Billups, "Improving the robustness of complementarity solvers using proximal
perturbations" (1996), Figure 2.

The inner method is sBDIFF on a reformulation H, with merit theta = |H|^2 / 2. When it fails, at a point with
merit theta_best, the outer method solves

    H(y) + lambda (y - y_j) = 0

roughly, for each centre y_j in turn. The centres may climb out of a local minimum of theta, and the inner
method resumes once theta <= 0.99 theta_best. lambda starts at theta_best, and becomes max(0.1, 10 lambda)
after a subproblem that fails and 0.9 lambda after one that succeeds. The older variant (end of section 6)
puts F(y) + lambda (y - y_j) in place of F, so that each subproblem is an MCP on the same box.

By default lambda moves faster than that, and a failed run is followed by two restarts: one from a start moved
into the box, and one whose perturbed steps need not descend.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._core.driver import Run
from .._core.options import iteration_limit, option
from .._core.status import Status
from .._linalg.matrix import Matrix, Vector
from .._model.system import defined_start
from .._reformulations.fischer import Fischer
from .._reformulations.minmap import MinMap
from .registry import Method
from .sbdiff import RowWeighted, SbdiffOptions, descend, newton_step
from .steps import Progress, Reformulation, Trial, trial_at

# These two are the paper's.
_ESCAPE_MERIT_FRACTION = 0.99
_ETA_DECAY = 0.999
# A subproblem that needs more has too small a lambda.
_SUBPROBLEM_STEPS = 20
# Relative to the merit. Beyond it no step moves x.
_MAX_LAMBDA = 1e12
# The adaptive rule, whose values are empirical: a large lambda makes the centres creep.
_MAX_INITIAL_LAMBDA = 0.1
_MIN_LAMBDA_AFTER_FAILURE = 1e-4
_FULL_STEP_LAMBDA_FACTOR = 0.5
# For steps that need not descend. After the halvings below, raising lambda does more good.
_NONMONOTONE_MERIT_GROWTH = 4.0
_NONMONOTONE_HALVINGS = 3
# Inner steps, and escapes, that may pass without a tenth off the merit.
_INNER_PATIENCE = 5
_OUTER_PATIENCE = 15


@dataclass(frozen=True, eq=False, repr=False)
class ProxiOptions(SbdiffOptions):
    maxiter: int = iteration_limit(10_000)
    halvings: int = option(10, "Most halvings of a step.")
    reformulation: str = option("fischer", "The map H.", choices=("min", "fischer"))
    perturb: str = option(
        "function",
        "Add the proximal term to F, so that each subproblem is an MCP on the same bounds (end of the "
        "paper's section 6), or to H.",
        choices=("function", "reformulation"),
    )
    initial_lambda: float | None = option(
        None, "The first lambda of every escape, in place of the rule.", kind=float
    )
    lambda_decay: float = option(0.9, "Factor on lambda after a solved subproblem.", high=1)
    adaptive: bool = option(True, "One step for each centre, and a lambda that carries over and falls fast.")
    eta: float = option(
        1000.0,
        "Unless adaptive, a subproblem is solved to lambda eta / (1 + |centre|), and eta shrinks by 0.999 "
        "with each centre.",
    )
    monotone: bool = option(
        True, "If false, a step may multiply its subproblem's merit by 4, and is halved at most 3 times."
    )
    margin: float = option(0.0, "Move the start this far inside the bounds, in scaled units.")
    restart_limit: int = option(
        2, "Restarts: the first adds 1 to margin, and the second reverses monotone.", high=2
    )
    patience: int = option(200, "Subproblems without a better merit that end a run.", low=1)


class Perturbed(NamedTuple):
    """A reformulation with the proximal term added to it, or to F inside it."""

    inner: Reformulation
    weight: float
    centre: Vector
    inside: bool

    def value(self, x: Vector, f: Vector) -> Vector:
        pull = self.weight * (x - self.centre)
        return self.inner.value(x, f + pull) if self.inside else self.inner.value(x, f) + pull

    def diagonals(self, x: Vector, f: Vector, jac: Matrix) -> tuple[Vector, Vector]:
        da, db = self.inner.diagonals(x, f + self.weight * (x - self.centre) if self.inside else f, jac)
        return da + (self.weight * db if self.inside else self.weight), db


def solve(run: Run, options: ProxiOptions) -> Status:
    _iterate(run, options)
    restarts = [replace(options, margin=options.margin + 1), replace(options, monotone=not options.monotone)]
    for settings in restarts[: options.restart_limit]:
        run.driver.check_solved(run.driver.acceptable_tol)
        # A margin changes nothing if the start is far from every bound.
        if settings.margin == options.margin or (run.system.inward(run.x0, settings.margin) != run.x0).any():
            _iterate(run, settings)
    return Status.STALLED


def _iterate(run: Run, options: ProxiOptions) -> None:
    system = run.system
    base = MinMap(system) if options.reformulation == "min" else Fischer(system)
    weighted = RowWeighted(base, options.diagonal_scaling)
    moved = defined_start(system, system.inward(run.x0, options.margin)) if options.margin else None
    point = trial_at(weighted, *(moved or (run.x0, run.f0)))
    carried, progress = _MAX_INITIAL_LAMBDA, Progress(_OUTER_PATIENCE)
    while not progress.stalled(weighted.level(point)):
        point, _ = descend(run, weighted, point, options.halvings, _INNER_PATIENCE)
        weight = min(point.merit, carried) if options.adaptive else point.merit
        escaped = escape(run, weighted, point, options.initial_lambda or weight, options)
        if escaped is None:
            return
        point, carried = escaped


def escape(
    run: Run, reformulation: Reformulation, stuck: Trial, weight: float, options: ProxiOptions
) -> tuple[Trial, float] | None:
    """Step 4: a point with a merit below that at which the inner method failed, and the next lambda."""
    centre, eta = stuck, options.eta
    for _ in range(options.patience):
        subproblem = Perturbed(reformulation, weight, centre.x, options.perturb == "function")
        tolerance = math.inf if options.adaptive else weight * eta / (1 + math.sqrt(centre.x.dot(centre.x)))
        solved = _solve_subproblem(run, subproblem, centre, tolerance, options)
        if solved is None:
            weight = max(_MIN_LAMBDA_AFTER_FAILURE if options.adaptive else 0.1, 10 * weight)
            if weight > _MAX_LAMBDA * max(1.0, stuck.merit):
                break
            continue
        centre = trial_at(reformulation, solved.x, solved.f)
        weight, eta = weight * _lambda_factor(solved.length, options), _ETA_DECAY * eta
        if centre.merit <= _ESCAPE_MERIT_FRACTION * stuck.merit:
            return centre, weight
    return None


def _lambda_factor(length: float, options: ProxiOptions) -> float:
    """After a subproblem whose last step had this length."""
    if options.adaptive and length == 1:
        return _FULL_STEP_LAMBDA_FACTOR
    # A step that is cut short even under the lax test shows that lambda is too small.
    return 1 / _FULL_STEP_LAMBDA_FACTOR if options.adaptive and not options.monotone else options.lambda_decay


def _solve_subproblem(
    run: Run, problem: Perturbed, centre: Trial, tolerance: float, options: ProxiOptions
) -> Trial | None:
    point = trial_at(problem, centre.x, centre.f)
    search = (
        (options.halvings, 1.0)
        if options.monotone
        else (min(options.halvings, _NONMONOTONE_HALVINGS), _NONMONOTONE_MERIT_GROWTH)
    )
    for _ in range(_SUBPROBLEM_STEPS):
        run.check_time()
        trial = newton_step(run.system, problem, point, *search)
        if isinstance(trial, Status):
            break
        point = trial
        solved = math.sqrt(2 * point.merit) <= tolerance
        run.step(point.x, point.f, point.length, "centre" if solved else "perturbed", problem.weight)
        if solved:
            return point
    return None


METHOD = Method(solve, ProxiOptions)
