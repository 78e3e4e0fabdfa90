"""Josephy's Newton method, with each linearized problem solved inexactly by sweeps.

Sweeps go on while they promise to cost less than the few factorizations that would replace them.

Projected dynamic relaxation for a box-constrained LCP, in single precision.

With A the Jacobian scaled to a unit diagonal and then to a spectral radius of 1, and g the residual scaled
likewise, one sweep is

    x <- mid(l, u, x + beta v - alpha g(x + theta v)),    v <- the change in x.

This is a damped wave equation whose rest state solves the LCP: Polyak's heavy ball for theta = 0 and
Nesterov's method for theta = beta. A small theta damps the shortest waves and still allows nearly the heavy
ball's step, alpha < 2 (1 + beta) / (1 + 2 theta). The damping -log(beta) is set just under the critical one,
2 sqrt(alpha lambda), where lambda is the Rayleigh quotient of the recent movement. If it is too large, slow
modes come to dominate the movement and lower it; if too small, as under convection, fast ones raise it.
The number of sweeps goes with the square root of the condition number, however far the free boundary moves.

Sweeps run in blocks on the correction to a double-precision point, so single precision limits no accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.driver import Run
from ..._core.status import Status
from ..._linalg.matrix import Matrix, Vector, largest
from ..._model.system import System
from ..steps import Progress, first_accepted
from .features import LinearModel, is_like_diffusion

# theta / beta above.
_LOOKAHEAD = 0.15
# Of the largest stable alpha, since the spectral radius is an estimate.
_STEP_SAFETY = 0.95
# Of the critical damping. Too little costs less than too much.
_UNDERDAMPING = 0.85
# The fewest and the most between two residuals in double precision.
_SWEEPS_PER_BLOCK = (16, 100)
# Enough for the tenth by which the spectral radius is padded.
_POWER_STEPS = 30
# Keeps the tails of a spreading front clear of subnormal numbers, which are slow on many processors.
_SUBNORMAL_GUARD = 1e-30
# A factorization spends about as long on an entry of its factors as a sweep does on this many entries.
_ENTRY_COST = 60
# The NumPy calls of a sweep, in the same entries.
_SWEEP_OVERHEAD = 15_000
# The fraction of the residual that an inexact Newton step may leave.
_FORCING_TERM = 0.03
# Momentum raises the residual for a while, but not this far.
_DIVERGENCE_FACTOR = 1e4
# Below this order, further sweeps cost less than further Newton steps.
_CHEAP_SWEEP_ORDER = 20_000
# Where a factorization costs fewer sweeps than this, as on a line, Newton's method is quicker.
_MIN_SWEEPS_PER_FACTORIZATION = 100


def factorization_in_sweeps(jac: Matrix) -> float:
    """About how many sweeps take as long as one factorization."""
    if jac.has_pattern:
        return _ENTRY_COST * jac.factor_entries() / (int(jac.export().nnz) + 2 * jac.n + _SWEEP_OVERHEAD)
    return jac.n / 20 if jac.has_entries else math.inf


class Sweeps:
    """The moving state: a velocity and a damping, which outlive a change of Jacobian."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._velocity = np.zeros(system.n, dtype=np.float32)
        self._jac: Matrix | None = None
        self.damping = 0.5
        self.count = 0

    def use(self, jac: Matrix) -> bool:
        """Take a new Jacobian, unless it has no positive diagonal."""
        if jac is self._jac:
            return True
        diagonal = jac.diagonal() if jac.has_entries else _operator_scale(jac)
        if not diagonal.min() > 0:
            return False
        self._jac, self.weights = jac, 1 / diagonal
        self._product = jac.scaled(self.weights).float32_product()
        bound = largest(jac.row_norms(1) * self.weights) if jac.has_entries else math.inf
        self._radius = bound if bound < 2.2 else min(bound, 1.1 * spectral_radius(self._product, jac.n))
        return self._radius > 0

    def halt(self) -> None:
        self._velocity[:] = 0

    def block(self, x: Vector, f: Vector) -> tuple[Vector, Vector]:
        """The point after some more sweeps, and the linear model of F there."""
        system, jac = self._system, self._jac
        assert jac is not None
        beta = math.exp(-self.damping)
        alpha = _STEP_SAFETY * 2 * (1 + beta) / (1 + 2 * _LOOKAHEAD * beta) / self._radius
        count = int(min(max(1.5 / self.damping, _SWEEPS_PER_BLOCK[0]), _SWEEPS_PER_BLOCK[1]))
        # Slightly wide bounds, so that rounding never leaves a variable just short of one.
        room = [_single(bound - x, 1 + 1e-6) for bound in (system.floor, system.ceiling)]
        force = _single(f * self.weights, -alpha) + _SUBNORMAL_GUARD
        point = system.project(x + self._sweep(force, room[0], room[1], alpha, beta, count))
        moved = point - x
        change = jac.matvec(moved)
        moved *= (point > system.floor) & (point < system.ceiling)
        curvature, length = float(moved @ (change * self.weights)), float(moved @ moved)
        if curvature > 0 and length > 0:
            critical = 2 * math.sqrt(alpha * curvature / length)
            self.damping = min(max(_UNDERDAMPING * critical, 0.25 * self.damping), 3.0)
        self.count += count
        return point, f + change

    def _sweep(
        self, force: Vector, low: Vector, high: Vector, alpha: float, beta: float, count: int
    ) -> Vector:
        v, d, ahead = self._velocity, np.zeros_like(force), np.empty_like(force)
        has_low, has_high = low.max() > -np.inf, high.min() < np.inf
        for _ in range(count):
            np.multiply(v, _LOOKAHEAD * beta, out=ahead)
            ahead += d
            new = self._product(ahead)
            new *= -alpha
            new += force
            v *= beta
            new += v
            new += d
            if has_low:
                np.maximum(new, low, out=new)
            if has_high:
                np.minimum(new, high, out=new)
            np.subtract(new, d, out=v)
            d = new
        return d


def _single(values: Vector, factor: float) -> Vector:
    single = values.astype(np.float32)
    single *= factor
    return single


def _operator_scale(jac: Matrix) -> Vector:
    """A stand-in for the diagonal. Estimated row norms are noisy, so only large differences count."""
    norms = jac.row_norms(2)
    return np.full(jac.n, norms.mean()) if norms.max() < 3 * np.median(norms) else norms


def spectral_radius(product: Callable[[Vector], Any], n: int) -> float:
    """By the power method. The maximum norm shows a localized eigenvector long before the 2-norm does."""
    v = np.random.default_rng(0).standard_normal(n, dtype=np.float32)
    for _ in range(_POWER_STEPS):
        last = v / max(largest(v), 1e-30)
        v = product(last)
    return max(largest(v), float(np.linalg.norm(v)) / max(float(np.linalg.norm(last)), 1.0))


def relax(run: Run, model: LinearModel) -> Status:
    """Iterate from the model's point, and leave the model at the last good one."""
    if (
        not is_like_diffusion(model.jac)
        or (factor_cost := factorization_in_sweeps(model.jac)) < _MIN_SWEEPS_PER_FACTORIZATION
    ):
        return Status.STALLED
    system, sweeps, progress = run.system, Sweeps(run.system), Progress(6)
    error = system.error(model.x, model.f)
    while not progress.stalled(error) and sweeps.use(model.jac):
        point, status = _solve_linearized(run, model, sweeps, _tolerance(run, error), factor_cost)
        step = None if status == Status.DIVERGED else _search(run, model, point, sweeps.weights)
        if step is None:
            return Status.DIVERGED
        x, f, length = step
        if length < 1:
            sweeps.halt()
        error = run.step(x, f, length, f"{sweeps.count} sweeps")
        model.move(x, f)
        if status != Status.SOLVED:
            return status
    return Status.STALLED


def _tolerance(run: Run, error: float) -> float:
    """The residual to work towards. A point within the solve's was rejected, as happens in small units."""
    return run.tol if error > run.tol else _FORCING_TERM**2 * error


def _target(run: Run, model: LinearModel, error: float, tolerance: float) -> float:
    """The residual at which sweeps on this linearization stop."""
    cheap = run.system.n < _CHEAP_SWEEP_ORDER
    # A long solve keeps its steps short even when F is linear, so that a limit finds its progress on record.
    # Within the solve's tolerance, though, the first accurate point ends it, and should be an accurate one.
    short = not cheap and error > run.tol
    target = error * (_FORCING_TERM if short else min(_FORCING_TERM, model.model_error))
    if target > 3 * tolerance:
        return target
    # A small residual allows a large error on a fine grid, so where sweeps are cheap they go further.
    return tolerance * (1e-3 if cheap else 0.5)


def _solve_linearized(
    run: Run, model: LinearModel, sweeps: Sweeps, tolerance: float, factor_cost: float
) -> tuple[Vector, Status]:
    system, x, f = run.system, model.x, model.f
    first = least = system.error(x, f)
    target = _target(run, model, first, tolerance)
    size, patience = _size(run, x, f, sweeps.weights), 500 + 4 * math.sqrt(system.n)
    least_at = promising = sweeps.count
    while True:
        run.check_time()
        x, f = sweeps.block(x, f)
        error = system.error(x, f)
        if error <= target or least < error <= tolerance:
            return x, Status.SOLVED
        if (
            not error < _DIVERGENCE_FACTOR * first
            and not _size(run, x, f, sweeps.weights) < _DIVERGENCE_FACTOR * size
        ):
            return x, Status.DIVERGED
        if error < 0.7 * least:
            least, least_at = error, sweeps.count
        # The error shrinks by about exp(-damping / 2) in a sweep.
        forecast = 2 * math.log(max(error / max(tolerance, 1e-16 * first), 1.0)) / sweeps.damping
        if forecast <= 15 * factor_cost:
            promising = sweeps.count
        costly = sweeps.count > min(promising + factor_cost, 25 * factor_cost)
        if costly or sweeps.count - least_at > patience:
            return x, Status.STALLED if _size(run, x, f, sweeps.weights) < size else Status.DIVERGED


def _size(run: Run, x: Vector, f: Vector, weights: Vector) -> float:
    return float(np.linalg.norm(run.system.residual(x, weights * f)))


def _search(
    run: Run, model: LinearModel, point: Vector, weights: Vector
) -> tuple[Vector, Vector, float] | None:
    """Towards the point, until the residual falls or F no longer pushes back hard.

    The second test is the natural one where F is the gradient of a convex function, whose residual often
    rises along a good step.
    """
    direction = point - model.x
    size, slope = _size(run, model.x, model.f, weights), float(direction @ model.f)

    def attempt(length: float) -> tuple[Vector, Vector, float] | None:
        x = point if length == 1 else run.system.project(model.x + length * direction)
        if (f := run.system.fun(x)) is None:
            return None
        return (x, f, length) if _size(run, x, f, weights) < size or direction @ f < -0.5 * slope else None

    return first_accepted(attempt, 10)
