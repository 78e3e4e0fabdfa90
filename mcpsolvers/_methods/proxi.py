"""PROXI: Newton's method with proximal perturbation.

Billups, "Improving the robustness of descent-based methods for semismooth equations using proximal
perturbations" (1996), Figure 2.

The inner method is sBDIFF on a reformulation H, with merit theta = |H|^2 / 2. When it fails, at a point with
merit theta_best, the outer method solves

    H(y) + lambda (y - y_j) = 0

roughly, for each centre y_j in turn. The centres may climb out of a local minimum of theta, and the inner
method resumes once theta <= 0.99 theta_best. lambda starts at theta_best, and becomes max(0.1, 10 lambda)
after a subproblem that fails and 0.9 lambda after one that succeeds. The older variant (end of section 6)
puts F(y) + lambda (y - y_j) in place of F, so that each subproblem is an MCP on the same box.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._core.driver import Run
from .._core.options import iteration_limit, option
from .._core.status import Status
from .._linalg.matrix import Matrix, Vector
from .._reformulations.fischer import Fischer
from .._reformulations.minmap import MinMap
from .registry import Method
from .sbdiff import RowWeighted, SbdiffOptions, descend, newton_step
from .search import Progress, Reformulation, Trial, trial_at

_ESCAPE, _ETA_DECAY = 0.99, 0.999
_SUBPROBLEM_STEPS = 20
_LARGEST_LAMBDA = 1e12
_FIRST_LAMBDA, _LEAST_RAISED, _QUICK_DECAY = 0.1, 1e-4, 0.5


@dataclass(frozen=True, eq=False, repr=False)
class ProxiOptions(SbdiffOptions):
    maxiter: int = iteration_limit(10_000)
    halvings: int = option(10, "Most halvings of a step.")
    reformulation: str = option("fischer", "The map H.", choices=("min", "fischer"))
    perturb: str = option(
        "function", "Add the proximal term to F or to H.", choices=("function", "reformulation")
    )
    initial_lambda: float | None = option(None, "The first lambda; by default theta_best.", kind=float)
    lambda_decay: float = option(0.9, "Factor on lambda after a solved subproblem.", high=1)
    adaptive: bool = option(True, "Carry lambda between escapes, and let it fall fast after full steps.")
    eta: float = option(1000.0, "A subproblem is solved to lambda eta / (1 + |y|).")
    patience: int = option(200, "Centres without a better merit that end an attempt.", low=1)


class _Perturbed(NamedTuple):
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
    base = MinMap(run.system) if options.reformulation == "min" else Fischer(run.system)
    weighted = RowWeighted(base, options.diagonal_scaling)
    point, progress = trial_at(weighted, run.x0, run.f0), Progress(15)
    carried = _FIRST_LAMBDA
    while not progress.stalled(point.merit):
        point, _ = descend(run, weighted, point, options.halvings, patience=5)
        weight = min(point.merit, carried) if options.adaptive else point.merit
        escaped = _escape(run, weighted, point, options.initial_lambda or weight, options)
        if escaped is None:
            break
        point, carried = escaped
    return Status.STALLED


def _escape(
    run: Run, reformulation: Reformulation, stuck: Trial, weight: float, options: ProxiOptions
) -> tuple[Trial, float] | None:
    """A point with a merit below that at which the inner method failed, and the next lambda."""
    centre, eta = stuck, options.eta
    for _ in range(options.patience):
        subproblem = _Perturbed(reformulation, weight, centre.x, options.perturb == "function")
        tolerance = weight * eta / (1 + math.sqrt(centre.x.dot(centre.x)))
        if options.adaptive:
            tolerance = math.inf
        solved = _solve_subproblem(run, subproblem, centre, tolerance, options.halvings)
        if solved is None:
            weight = max(_LEAST_RAISED if options.adaptive else 0.1, 10 * weight)
            if weight > _LARGEST_LAMBDA * max(1.0, stuck.merit):
                break
            continue
        centre = trial_at(reformulation, solved.x, solved.f)
        quick = options.adaptive and solved.length == 1
        weight, eta = (_QUICK_DECAY if quick else options.lambda_decay) * weight, _ETA_DECAY * eta
        if centre.merit <= _ESCAPE * stuck.merit:
            return centre, weight
    return None


def _solve_subproblem(
    run: Run, problem: _Perturbed, centre: Trial, tolerance: float, halvings: int
) -> Trial | None:
    point = trial_at(problem, centre.x, centre.f)
    for _ in range(_SUBPROBLEM_STEPS):
        run.check_time()
        trial = newton_step(run.system, problem, point, halvings)
        if isinstance(trial, Status):
            break
        point = trial
        solved = math.sqrt(2 * point.merit) <= tolerance
        run.step(point.x, point.f, point.length, "centre" if solved else "perturbed", problem.weight)
        if solved:
            return point
    return None


METHOD = Method(solve, ProxiOptions)
