"""A variational inequality as an equation in x alone (de André and Silva 2009, sections 2 and 3).

For constraints g(x) <= 0 with Jacobian A, and G = diag(g), the multiplier estimate and the exact penalty are

    lambda(x) = -(A A' + zeta^2 G^2)^-1 A F,                                          (4)
    W_c(x) = F + A' mu,    mu = max(0, lambda + c g).                                 (6)

Bounds are rows of g like any other. An equality, which the paper leaves out, has a zero in G and no max,
as in Glad and Polak's penalty. Where the active gradients are independent, every KKT point is a root of
W_c; and a root is a KKT point unless the test function (11) is positive, which makes EPDU raise c.

Newton's method on the exact penalty of a variational inequality, under EPDU.

De André and Silva (2009) name no iteration for general constraints. A search on |W_c| jams at the kinks
where a constraint comes into play, and W_c is flat where F is constant and no constraint is near. So a
step d is taken in full if it lowers |W_c| enough, and otherwise as far as W_c points against it, that is,
to a root of d . W_c(x + t d). For a gradient map, that is the exact line search on its potential. Where
Newton's direction does not point against W_c, or is very long, a proximal term is added to the derivative.

A searched step creeps along a curved constraint, so each round of them opens with full Newton steps under a
watchdog. Besides the test function, a stall raises c, since W_c is closer to monotone for a larger c.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._core.driver import Run
from .._core.options import option
from .._core.status import Status
from .._linalg.conversion import MatrixReader, is_operator
from .._linalg.matrix import DENSE_LIMIT, Solve, Vector, finite, largest
from .._linalg.operator import Operator
from .._methods.lmad import PenaltyOptions, raised_penalty
from .._methods.steps import Progress
from .constraints import scale_rows, stack
from .kkt import Kkt, saddle, stays_dense, total

# Keeps the estimate defined where the gradients of active constraints are dependent.
_RIDGE = 1e-13
# About the cube root of the machine epsilon, as suits central differences.
_DIFFERENCE_STEP = 1e-5
_MAX_BISECTIONS = 30
# A search ends once the slope has fallen to this fraction of its size at the start.
_SLOPE_DECREASE = 0.1
# A stall suggests that the penalty is not yet exact.
_PENALTY_INCREASE = 10.0
Shifted = Callable[[float], "Vector | None"]


class Estimate(NamedTuple):
    """At x: its projection onto the bounds, F, g, A, lambda, and the solver behind lambda; all scaled."""

    x: Vector
    inside: Vector
    f: Vector
    g: Vector
    rows: Any
    multipliers: Vector
    factor: Solve


class PenaltyEquation:
    """W_c and its Newton steps, with F and each row of g scaled at the start unless scaling is off."""

    def __init__(self, kkt: Kkt, x0: Vector, options: PenaltyOptions) -> None:
        primal, self._kkt, self._options, self._m = kkt.primal, kkt, options, kkt.constraints.m
        fixed, n = primal.lower == primal.upper, kkt.n
        above, below = primal.has_upper.nonzero()[0], (primal.has_lower & ~fixed).nonzero()[0]
        signs, columns = np.repeat([1.0, -1.0], [len(above), len(below)]), np.concatenate([above, below])
        box_rows = sparse.csr_array((signs, (np.arange(len(signs)), columns)), shape=(len(signs), n))
        self._box_rows = stack([box_rows], n)
        self._box_offset = np.concatenate([primal.upper[above], -primal.lower[below]])
        self._equality = np.concatenate([kkt.constraints.equality, fixed[columns]])
        size = len(self._equality)
        self._readers = MatrixReader(n + size), MatrixReader(2 * (n + size))
        self._f_scale, self._g_scale = 1.0, np.ones(size)
        if options.scaling != "none" and (parts := self._parts(x0)) is not None:
            (_, f, g, rows), reach = parts, max(1.0, largest(x0))
            self._f_scale = 1 / (largest(primal.jac(x0).row_norms(2)) or largest(f) / reach or 1.0)
            norms = np.sqrt(np.asarray((rows * rows).sum(axis=1)).ravel())
            if kkt.constraints.nonlinear:
                # A gradient may vanish at the start, as at the centre of a ball.
                norms[: self._m] = np.maximum(norms, np.abs(g) / reach)[: self._m]
            self._g_scale = 1 / np.where(norms > 0, norms, 1.0)

    def _parts(self, x: Vector) -> tuple[Vector, Vector, Vector, Any] | None:
        """Where F was evaluated, F, g and A. Outside the bounds, F and g are continued linearly."""
        primal = self._kkt.primal
        inside = primal.project(x) if self._options.keep_feasible else x
        f = primal.calls.known_fun(inside) if finite(x) else None
        if f is None or (general := self._kkt.constraints.rows(inside)) is None:
            return None
        g, rows = general
        if (outside := x - inside).any():
            f, g = f + primal.jac(inside).matvec(outside), g + rows @ outside
        g = np.concatenate([g, self._box_rows @ x - self._box_offset])
        return inside, self._f_scale * f, self._g_scale * g, self._all_rows(rows)

    def _all_rows(self, general: Any) -> Any:
        blocks = [general, self._box_rows] if len(self._box_offset) else [general]
        return scale_rows(self._g_scale, stack(blocks, self._kkt.n))

    def _slack(self, g: Vector) -> Vector:
        """zeta^2 G."""
        return np.where(self._equality, 0.0, self._options.zeta**2 * g)

    def estimate(self, x: Vector) -> Estimate | None:
        """Equation (4), through an augmented system, since one dense column would fill A A'."""
        if (parts := self._parts(x)) is None:
            return None
        (inside, f, g, rows), n = parts, len(x)
        identity = np.eye(n) if n <= DENSE_LIMIT else sparse.eye_array(n, format="csr")
        matrix = self._readers[0].read(saddle(identity, rows, self._slack(g) * g + _RIDGE))
        if matrix is None:
            return None
        factor = matrix.factor()
        solution = factor(np.concatenate([-f, np.zeros(len(g))]))
        return None if solution is None else Estimate(x, inside, f, g, rows, solution[n:], factor)

    def _shifted(self, at: Estimate, c: float) -> tuple[Vector, Vector]:
        """Which terms are on, and mu."""
        shifted = at.multipliers + c * at.g
        on = (shifted > 0) | self._equality
        return on, shifted * on

    def value(self, at: Estimate, c: float) -> Vector:
        return np.asarray(at.f + at.rows.T @ self._shifted(at, c)[1])

    def test(self, at: Estimate) -> Callable[[float], float]:
        """The test function (11), as a function of c."""

        def test(c: float) -> float:
            a, value = np.where(self._shifted(at, c)[0], at.g, -at.multipliers / c), self.value(at, c)
            return float(a.dot(a) / np.float64(c) ** self._options.gamma - value.dot(value))

        return test

    def kkt_point(self, at: Estimate) -> tuple[Vector, Vector]:
        """(x, lambda) and the KKT function there, in the user's units and without the bounds' terms."""
        m = self._m
        general = np.where(np.arange(len(at.g)) < m, at.multipliers, 0.0)
        stationarity = (at.f + at.rows.T @ general) / self._f_scale
        point = np.concatenate([at.x, self._unscaled(general)])
        return point, np.concatenate([stationarity, -(at.g / self._g_scale)[:m]])

    def _unscaled(self, multipliers: Vector) -> Vector:
        return np.asarray((multipliers * self._g_scale)[: self._m] / self._f_scale)

    def _hessian(self, at: Estimate, multipliers: Vector) -> Any:
        """The derivative of F + A' multipliers in x."""
        curvatures = self._kkt.constraints.curvatures(at.inside, self._unscaled(multipliers))
        return self._f_scale * total([self._kkt.primal.jac(at.inside).export(), *curvatures])

    def _coupling(self, at: Estimate) -> Any:
        """The last two terms in the bracket of (2). The first is a derivative of A along F + A' lambda."""
        coupling = scale_rows(2 * self._slack(at.g) * at.multipliers, at.rows)
        constraints, along = self._kkt.constraints, at.f + at.rows.T @ at.multipliers
        if not (constraints.nonlinear and along.any()):
            return coupling
        size = _DIFFERENCE_STEP * max(1.0, largest(at.x)) / largest(along)
        for step in (size, -size):
            moved = at.inside + step * along
            allowed = not self._options.keep_feasible or (self._kkt.primal.project(moved) == moved).all()
            if allowed and (general := constraints.rows(moved)) is not None:
                return coupling + (self._all_rows(general[1]) - at.rows) / step
        # The term vanishes at a solution, so Newton's method stays fast without it.
        return coupling

    def newton(self, at: Estimate, c: float) -> Shifted:
        """A function of sigma that solves (W_c' + sigma I) d = -W_c."""
        (on, shifted), n, rhs = self._shifted(at, c), len(at.x), -self.value(at, c)
        outer, inner = self._hessian(at, shifted), self._hessian(at, at.multipliers)
        rows, active, coupling = at.rows, scale_rows(on * 1.0, at.rows), self._coupling(at)

        def derivative(v: Vector) -> Vector:
            """W_c' times a vector or a matrix."""
            change = at.factor(-np.concatenate([inner @ v, coupling @ v]))
            if change is None:
                return np.full(v.shape, np.nan)
            return np.asarray(outer @ v + active.T @ (change[n:] + c * (rows @ v)))

        if is_operator(outer) or is_operator(inner):
            # GMRES needs no transpose.
            return lambda sigma: Operator(n, derivative, derivative).combine(sigma).solve(rhs)
        if not len(on) or stays_dense(outer, len(on)):
            matrix = MatrixReader(n).read(derivative(np.eye(n)) if len(on) else outer)
            return lambda sigma: None if matrix is None else matrix.combine(sigma).solve(rhs)
        return self._sparse_newton(at, c, outer, inner, coupling)

    def _sparse_newton(self, at: Estimate, c: float, outer: Any, inner: Any, coupling: Any) -> Shifted:
        """W_c' is dense, so the changes of F + A' lambda, of lambda and of mu stay as unknowns."""
        on, n, m = 1.0 * self._shifted(at, c)[0], len(at.x), len(at.g)
        outer, inner, rows, coupling = map(sparse.csr_array, (outer, inner, at.rows, coupling))
        blocks = [
            [outer, None, None, rows.T],
            [inner, -sparse.eye_array(n), rows.T, None],
            [coupling, rows, sparse.diags_array(self._slack(at.g) * at.g + _RIDGE), None],
            [scale_rows(-c * on, rows), None, sparse.diags_array(-on), sparse.eye_array(m)],
        ]
        whole, rest = self._readers[1].read(sparse.bmat(blocks, format="csr")), np.zeros(n + 2 * m)
        rhs = np.concatenate([-self.value(at, c), rest])

        def solve(sigma: float) -> Vector | None:
            shift = np.concatenate([np.full(n, sigma), rest])
            step = None if whole is None else whole.combine(shift).solve(rhs)
            return None if step is None else step[:n]

        return solve


@dataclass(frozen=True, eq=False, repr=False)
class ExactPenaltyOptions(PenaltyOptions):
    patience: int = option(10, "Iterations without progress that make a stall.", low=1)
    watchdog: int = option(6, "Full steps without progress before the search takes over.")
    stalls: int = option(6, "Stalls that are answered with a tenfold c.", high=12)


class _Trial(NamedTuple):
    """A point with W_c and its norm there, and the step that led to it."""

    at: Estimate
    value: Vector
    size: float
    length: float = 1.0


def solve(kkt: Kkt, run: Run, options: ExactPenaltyOptions) -> Status:
    """`run` is on the KKT system, which judges each x with its multiplier estimate."""
    x0 = run.x0[: kkt.n]
    equation = PenaltyEquation(kkt, x0, options)
    if (at := equation.estimate(x0)) is None:
        return Status.SINGULAR
    run.offer(*equation.kkt_point(at))
    newton = _Newton(run, equation, options, radius=max(1.0, largest(x0)))
    for _ in range(options.stalls + 1):
        at = newton.iterate(newton.leap(at))
        newton.c *= _PENALTY_INCREASE
    return Status.STALLED


class _Newton:
    def __init__(
        self, run: Run, equation: PenaltyEquation, options: ExactPenaltyOptions, radius: float
    ) -> None:
        self._run, self._equation, self._options, self._radius = run, equation, options, radius
        self.c = options.penalty

    def leap(self, at: Estimate) -> Estimate:
        """Full Newton steps for as long as |W_c| keeps reaching new lows. Returns the best point."""
        equation = self._equation
        point = best = self._trial(at)
        progress = Progress(self._options.watchdog)
        while not progress.stalled(point.size):
            direction = equation.newton(point.at, self.c)(0.0)
            if direction is None or (reached := equation.estimate(point.at.x + direction)) is None:
                break
            point = self._trial(reached)
            self._run.step(*equation.kkt_point(reached), 1.0, "full", self.c)
            if point.size < best.size:
                best = point
        return best.at

    def iterate(self, at: Estimate) -> Estimate:
        """Steps until a stall. Returns the last point."""
        equation, options = self._equation, self._options
        progress, least = Progress(options.patience), math.inf
        while True:
            if (raised := raised_penalty(self.c, equation.test(at), options)) > self.c:
                self.c, progress, least = raised, Progress(options.patience), math.inf
            point = self._trial(at)
            least = min(least, point.size)
            if not 0 < point.size < math.inf or progress.stalled(point.size):
                return at
            for direction, note in self._directions(point):
                if (trial := self._search(point, direction, least)) is not None:
                    at = trial.at
                    self._radius = max(0.5 * self._radius, 2 * largest(at.x - point.at.x))
                    self._run.step(*equation.kkt_point(at), trial.length, note, self.c)
                    break
            else:
                return at

    def _trial(self, at: Estimate, length: float = 1.0) -> _Trial:
        value = self._equation.value(at, self.c)
        return _Trial(at, value, math.sqrt(value.dot(value)), length)

    def _directions(self, point: _Trial) -> Iterator[tuple[Vector, str]]:
        shifted = self._equation.newton(point.at, self.c)
        newton = shifted(0.0)
        if newton is not None and largest(newton) <= 1e3 * max(self._radius, largest(point.at.x)):
            yield newton, "newton"
        sigma = largest(point.value) / self._radius
        for _ in range(8):
            self._run.check_time()
            if (direction := shifted(sigma)) is not None:
                yield direction, "proximal"
            sigma *= 10

    def _search(self, point: _Trial, direction: Vector, least: float) -> _Trial | None:
        """The full step, or a bisection for the root of the slope. An undefined point counts as too far."""
        slope = float(direction.dot(point.value))
        short, far, length, found = 0.0, 1.0, 1.0, None
        for _ in range(_MAX_BISECTIONS):
            at = self._equation.estimate(point.at.x + length * direction)
            trial = None if at is None else self._trial(at, length)
            if trial is not None and trial.size <= (1 - 0.5 * length) * least:
                return trial
            if not slope < 0:
                return None
            ahead = math.inf if trial is None else float(direction.dot(trial.value))
            if abs(ahead) <= -_SLOPE_DECREASE * slope or (ahead <= 0 and length == 1):
                return trial
            if ahead <= 0:
                short, found = length, trial
            else:
                far = length
            length = 0.5 * (short + far) if short else 0.25 * far
        return found
