"""Levenberg-Marquardt with alternative directions.

T. A. de André and P. J. S. Silva, "Exact penalties for variational inequalities with applications to
nonlinear complementarity problems" (2009), section 5.

The direction comes from one system of equations, G(x) = 0, and the merit function Psi = |Phi|^2 / 2 from
another, Fischer and Burmeister's. G is the exact penalty W_c, the minimum map, or Phi itself. With H in the
B-subdifferential of G, the direction solves

    (H'H + mu I) d = -H'G.

The full step is taken if it halves Psi. Otherwise Armijo's search runs along d, or along the gradient of Psi
if d does not descend. The Modified Alternative Direction foresees a poor d, from the angle between H'G and
that gradient, and then puts Phi in the place of G. Before each step c grows until the test function (11) is
not positive (EPDU).

The defaults depart from the paper in a penalized Phi, a non-monotone search, and further directions before
the gradient. Each departure is an option.
"""

from __future__ import annotations

import math
import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.driver import Run
from .._core.options import Options, option
from .._core.status import Status
from .._linalg.matrix import Matrix, Vector, largest, norm
from .._model.system import Extended
from .._reformulations.exact_penalty import ExactPenalty
from .._reformulations.fischer import Fischer
from .._reformulations.minmap import MinMap
from .registry import Method
from .steps import Progress, Reformulation, Trial, armijo, backtrack, damped_directions, trial_at

_EPS = sys.float_info.epsilon
# Section 5.1, where alpha1 = alpha2.
SIGMA1, SIGMA2, ALPHA = 0.5, 1e-4, math.sqrt(_EPS)
# The shortest steps tried: with another direction to fall back on, and without.
_MIN_STEP_BEFORE_FALLBACK = 1e-3
_MIN_STEP = 1e-15
_LARGEST_PENALTY = 1e12


@dataclass(frozen=True, eq=False, repr=False)
class PenaltyOptions(Options):
    """What `lmad` shares with the exact penalty for variational inequalities."""

    penalty: float = option(5.0, "The first penalty parameter c.", strict=True, high=_LARGEST_PENALTY)
    penalty_growth: float = option(2.0, "Multiplies c while the test function is positive.", low=1, high=1e6)
    zeta: float = option(0.2, "Weight of complementarity in the multiplier estimate.", strict=True, high=1e6)
    gamma: float = option(2.0, "The power of c in the test function.", strict=True, high=10)


@dataclass(frozen=True, eq=False, repr=False)
class LmadOptions(PenaltyOptions):
    direction: str = option("exact", "The equations that give the step.", choices=("exact", "min", "fischer"))
    modified: bool = option(True, "Step by the merit's own equations when the two gradients disagree.")
    angle: float = option(30.0, "The angle from which they disagree, in degrees.", high=90)
    search: bool = option(
        True, "Search on the merit function; if not, shorten a step only where F is undefined."
    )
    damping: float = option(1e-16, "The Levenberg-Marquardt parameter mu.", high=1e6)
    singular_damping: float = option(1e-2, "Over the iteration number, mu at a singular matrix.", strict=True)
    chen_lambda: float = option(0.8, "Weight of the plain Fischer-Burmeister function.", low=0.01, high=1)
    step_factor: float = option(0.55, "Shortens a refused step.", low=0.01, high=0.99)
    memory: int = option(5, "Merit values that the search remembers; 1 is monotone.", low=1)
    project: bool = option(
        False,
        "Project trial points onto the bounds. Otherwise keep_feasible continues F linearly outside them, "
        "at the cost of a Jacobian for each such point.",
    )
    damped_steps: bool = option(
        True,
        "Before a step below 0.001 or a gradient step, try the merit's own Newton step and then more "
        "damped ones.",
    )
    patience: int = option(50, "Iterations without progress that end an attempt.", low=1)


def raised_penalty(c: float, test: Callable[[float], float], options: PenaltyOptions) -> float:
    """Step 2 of EPDU: the first of c, xi c, xi^2 c, ... at which the test function is not positive."""
    # The cap on the count matters only for a growth factor close to 1.
    for _ in range(100 if options.penalty_growth > 1 else 0):
        if c >= _LARGEST_PENALTY or not test(c) > 0:
            break
        c *= options.penalty_growth
    return c


def solve(run: Run, options: LmadOptions) -> Status:
    return _Lmad(run, options).iterate()


class _Model(NamedTuple):
    """Equations G at a point, with the diagonals of H = diag(da) + diag(db) J and with H'G."""

    name: str
    value: Vector
    da: Vector
    db: Vector
    gradient: Vector


def _model(name: str, equations: Reformulation, point: Trial, value: Vector, jac: Matrix) -> _Model:
    da, db = equations.diagonals(point.x, point.f, jac)
    return _Model(name, value, da, db, da * value + jac.rmatvec(db * value))


class _Lmad:
    def __init__(self, run: Run, options: LmadOptions) -> None:
        self._run, self._options, self._count = run, options, 0
        self._system = run.system if options.project else Extended(run.system, options.keep_feasible)
        self._phi = Fischer(run.system, options.chen_lambda)
        exact = options.direction == "exact"
        self._penalty = ExactPenalty(run.system, options.penalty, options.zeta) if exact else None
        # At a tie the row is that of F, as in the exact penalty. The paper's step counts show this choice.
        self._alternative = MinMap(run.system, np.less) if options.direction == "min" else self._penalty

    def iterate(self) -> Status:
        options, penalty = self._options, self._penalty
        point = trial_at(self._phi, self._run.x0, self._run.f0)
        merits = deque([point.merit], options.memory)
        progress = Progress(options.patience)
        while not progress.stalled(point.merit):
            self._count += 1
            # EPDU: raise c until the test function is not positive.
            if penalty is not None:
                penalty.c = raised_penalty(penalty.c, penalty.test(point.x, point.f, options.gamma), options)
            # Steps 2a and 2b: the equations G, and their Levenberg-Marquardt direction.
            jac, reference = self._system.jac(point.x), max(merits)
            own = _model("fischer", self._phi, point, point.value, jac)
            chosen = self._choose(point, jac, own)
            direction, note = self._direction(jac, chosen), chosen.name
            # Steps 2c to 3: the full step or a search, and in the end the gradient.
            trial = self._follow(point, direction, own.gradient, reference)
            if trial is None and options.search and options.damped_steps:
                trial, note = self._further_steps(point, jac, own, chosen, reference)
            if trial is None and options.search:
                trial, note = self._gradient_step(point, own.gradient), "gradient"
            if trial is None:
                break
            point = trial
            merits.append(point.merit)
            self._run.step(point.x, point.f, point.length, note, math.nan if penalty is None else penalty.c)
        return Status.STALLED

    def _choose(self, point: Trial, jac: Matrix, own: _Model) -> _Model:
        """The Modified Alternative Direction: G, unless H'G points too far from the gradient of Psi."""
        options, equations = self._options, self._alternative
        if equations is None:
            return own
        other = _model(options.direction, equations, point, equations.value(point.x, point.f), jac)
        if not (options.modified and options.search):
            return other
        least = math.cos(math.radians(options.angle)) * norm(other.gradient) * norm(own.gradient)
        return other if other.gradient.dot(own.gradient) > least else own

    def _direction(self, jac: Matrix, model: _Model) -> Vector | None:
        """Step 2b. H itself is factored unless mu matters, and the step's size shows when it does."""
        options, rhs = self._options, -model.value
        newton = jac.solve_combined(model.da, model.db, rhs)
        # At most the norm of the inverse of H.
        growth = math.inf if newton is None else largest(newton) / max(largest(rhs), 1e-300)
        if growth < 1e6 and options.damping * growth * growth < 1e-4:
            return newton
        matrix = jac.combine(model.da, model.db)
        if newton is None or growth * largest(matrix.row_norms(1)) * _EPS > 0.01:
            return matrix.least_squares(rhs, options.singular_damping / self._count)
        return matrix.least_squares(rhs, options.damping) if options.damping else newton

    def _follow(
        self, point: Trial, direction: Vector | None, gradient: Vector, reference: float
    ) -> Trial | None:
        if direction is None or not self._options.search:
            # The pure Newton variant shortens a step only to stay where F is defined.
            return self._search(point, direction, lambda _: True, _MIN_STEP)
        size, steepness = norm(direction), norm(gradient)
        descends = size >= ALPHA * steepness and direction.dot(gradient) <= -ALPHA * size * steepness
        sufficient = armijo(point, gradient, SIGMA2, reference)

        def accept(trial: Trial) -> bool:
            halves = trial.length == 1 and trial.merit <= SIGMA1 * point.merit
            return halves or (descends and sufficient(trial))

        shortest = _MIN_STEP_BEFORE_FALLBACK if self._options.damped_steps else _MIN_STEP
        return self._search(point, direction, accept, shortest if descends else 1.0)

    def _further_steps(
        self, point: Trial, jac: Matrix, own: _Model, tried: _Model, reference: float
    ) -> tuple[Trial | None, str]:
        """Newton's step on the merit's own equations, and then damped ones."""
        if tried is not own and (
            trial := self._follow(point, self._direction(jac, own), own.gradient, reference)
        ):
            return trial, own.name
        system, matrix = self._system, jac.combine(own.da, own.db)
        if self._options.project:
            # A variable that descent would push out of the box cannot help.
            held = np.where(own.gradient > 0, point.x <= system.floor, point.x >= system.ceiling)
            matrix = matrix.scaled(np.ones(system.n), 1.0 - held)
        accept = armijo(point, own.gradient, SIGMA2, reference)
        for direction in damped_directions(self._run, matrix, -point.value, point.merit):
            if (trial := self._search(point, direction, accept, 10 * _MIN_STEP_BEFORE_FALLBACK)) is not None:
                return trial, "damped"
        return None, ""

    def _gradient_step(self, point: Trial, gradient: Vector) -> Trial | None:
        steepness = norm(gradient)
        if not 0 < steepness < math.inf:
            return None
        return self._search(
            point, -gradient / steepness, armijo(point, gradient, SIGMA2, point.merit), _MIN_STEP
        )

    def _search(
        self, point: Trial, direction: Vector | None, accept: Callable[[Trial], bool], shortest: float
    ) -> Trial | None:
        factor = self._options.step_factor
        trials = 1 + int(math.log(shortest, factor))
        return backtrack(self._system, self._phi, point.x, direction, accept, trials=trials, factor=factor)


METHOD = Method(solve, LmadOptions)
