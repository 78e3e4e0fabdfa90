"""Newton's method on the minimum map, as the primal-dual active-set method.

Hintermueller, Ito and Kunisch, "The primal-dual active set strategy as a semismooth Newton method" (2002).

A step holds some variables on their bounds and solves the linearized equations of the rest. A free variable
that lands outside the box is bound next time, and a bound one whose F has the wrong sign is freed. F is
evaluated at the projection and continued linearly from there. When variables of a linear problem
go back and forth, a seeded random half of them stay put, which breaks the cycle. The method ends once neither
the residual nor the number of exchanges falls quickly.

The first guess of the active set.

Projected reflected-gradient steps, x <- mid(l, u, x - s F(2 x - x_before)), converge for any monotone F
(Malitsky, "Projected reflected gradient methods for monotone variational inequalities", 2015). They are slow
to give digits, but often find the active set for less than the price of one factorization.

The linear systems of an active-set method, with factors reused while the set changes little.

The matrix H has the Jacobian's row for a free variable and a unit row for a bound one, so only the block of
free variables is factored. If k rows have changed since, the new solution is the old factors' plus a
combination of k columns of the old inverse (the Sherman-Morrison-Woodbury formula). An operator goes to a
Krylov solver, and so does a block that would fill, for as long as that promises to be quicker.
"""

from __future__ import annotations

import math

import numpy as np

from ..._core.driver import Run
from ..._core.status import Status
from ..._linalg.dense import Dense
from ..._linalg.matrix import Matrix, Solve, Vector, largest, norm
from .features import LinearModel
from .relaxation import factorization_in_sweeps, relax, spectral_radius

# With larger factors, or a larger ratio of fill, a Krylov solver may take as long as it makes progress.
_MAX_FACTOR_ENTRIES = 200_000_000
_MAX_FILL_RATIO = 400
# Up to this order even factors that fill heavily are quick.
_MAX_ALWAYS_FACTORED_ORDER = 5000
# A Krylov step costs as much as this many entries of a product for each variable, beside its product.
_KRYLOV_VECTOR_COST = 50
# An entry of the factors costs as much as this many, with its share of the ordering and of the flops.
_FACTOR_ENTRY_COST = 100
# Few systems are solved in fewer Krylov steps.
_MIN_KRYLOV_STEPS = 200
# Accurate enough to tell the signs that decide the next active set.
_KRYLOV_FORCING = 1e-5
# A factorization costs about one solve for every so many entries in a row of its factors.
_FILL_PER_UPDATE = 12
# Large factors are made at the speed of the BLAS, which solves do not reach.
_MAX_UPDATE_RANK = 10
# The active set has settled if so many steps change it by at most one variable.
_GRADIENT_STEPS_PER_CHECK = 25
_MAX_GRADIENT_STEPS = 1000
# Where a factorization costs fewer sweeps than this, Newton's method finds the set sooner.
_MIN_SWEEPS_PER_FACTORIZATION = 500
# Steps without progress after which the interior-point method is the better bet.
_PROGRESS_WINDOW = 4
_RANDOMIZED_PROGRESS_WINDOW = 25
# Random choices help only near the end, where steps are also cheap because they reuse the factors.
_FEW_EXCHANGES = 50
# The steps are not damped, so those of a nonlinear problem may raise the first residual only by this factor.
_MAX_RESIDUAL_GROWTH = 1e3


def _affordable_krylov_steps(matrix: Matrix) -> float:
    """About how many take as long as one factorization; infinite where that is out of the question."""
    if not matrix.has_entries:
        return math.inf
    if not matrix.has_pattern or matrix.n <= _MAX_ALWAYS_FACTORED_ORDER or not matrix.diagonal().min() > 0:
        return 0.0
    entries, fill = int(matrix.export().nnz), matrix.factor_entries()
    if fill > min(_MAX_FILL_RATIO * entries, _MAX_FACTOR_ENTRIES):
        return math.inf
    return _FACTOR_ENTRY_COST * fill / (3 * entries + _KRYLOV_VECTOR_COST * matrix.n)


class ReducedSolver:
    def __init__(self) -> None:
        self._known: tuple[Matrix, Vector, Solve] | None = None
        self._most_changes = 0.0
        self._min_krylov_steps: float = _MIN_KRYLOV_STEPS
        """Raised after a failure, so that the same attempt is not made again."""

    def solve(self, jac: Matrix, free: Vector, rhs: Vector) -> Vector | None:
        """The x with (J x)[free] = rhs[free] and x = rhs elsewhere, or None if there is none."""
        if not free.any():
            return rhs.copy()
        if self._known is not None and self._known[0] is jac:
            changed = (free != self._known[1]).nonzero()[0]
            if len(changed) <= self._most_changes and (x := self._updated(free, changed, rhs)) is not None:
                return x
        self._known = None
        # With few unit rows, the whole pattern and its analysis serve better than a new one.
        whole = jac.has_pattern and np.count_nonzero(free) > 0.8 * jac.n
        block = jac.combine(1.0 - free, 1.0 * free) if whole else jac.submatrix(free)
        if (steps := _affordable_krylov_steps(block)) >= self._min_krylov_steps:
            iterative = self._krylov(block, steps)
            x = (iterative if whole else _extended(iterative, jac, free))(rhs)
            if x is not None or not block.has_entries:
                return x
            self._min_krylov_steps = 4 * steps
        factor = block.factor() if whole else _extended(block.factor(), jac, free)
        self._known = jac, free, factor
        # Each changed row costs a solve, and a factorization is worth more of them the more it fills.
        self._most_changes = min(block.factor_entries() / (_FILL_PER_UPDATE * block.n), _MAX_UPDATE_RANK)
        return factor(rhs)

    def _krylov(self, block: Matrix, max_steps: float) -> Solve:
        from ..._linalg.iterative import recycling_solve

        return lambda rhs: recycling_solve(block, rhs, _KRYLOV_FORCING, max_steps)

    def _updated(self, free: Vector, changed: Vector, rhs: Vector) -> Vector | None:
        assert self._known is not None
        jac, _, factor = self._known
        sides = np.zeros((jac.n, len(changed) + 1))
        sides[changed, np.arange(len(changed))], sides[:, -1] = 1.0, rhs
        if (columns := factor(sides)) is None:
            return None
        new_rows = np.where(free[changed, None], jac.export()[changed] @ columns, columns[changed])
        weights = Dense(new_rows[:, :-1]).solve(rhs[changed] - new_rows[:, -1])
        if weights is None:
            return None
        x = np.where(free, columns @ np.append(weights, 1.0), rhs)
        return x if largest((jac.matvec(x) - rhs)[free]) <= 1e-9 * largest(rhs) else None


def _extended(inner: Solve, jac: Matrix, free: Vector) -> Solve:
    """A solver for H, from one for its block of free variables."""

    def solve(rhs: Vector) -> Vector | None:
        x = rhs.copy()
        x[free] = 0.0
        part = inner((rhs - (jac.matvec(x) if x.ndim == 1 else jac.export() @ x))[free])
        if part is None:
            return None
        x[free] = part
        return x

    return solve


def sides_of(at_lower: Vector, at_upper: Vector) -> Vector:
    """-1 at the lower bound, 1 at the upper, and 0 for a free variable."""
    return np.asarray(at_upper.astype(np.int8) - at_lower)


def first_guess(run: Run, model: LinearModel, *, search: bool) -> Vector:
    """The bounds that a scaled gradient step would cross, after more such steps if `search` and they pay."""
    system, jac = run.system, model.jac
    step = 0.5 / np.maximum(jac.row_norms(1), 1e-100)
    trial = model.x - step * model.f
    if search and (system.has_lower | system.has_upper).any():
        factor_cost = factorization_in_sweeps(jac)
        if not jac.has_entries:
            step *= 0.4 / max(spectral_radius(lambda v: step * jac.matvec(v.astype(float)), jac.n), 1e-100)
        if factor_cost >= _MIN_SWEEPS_PER_FACTORIZATION:
            trial = _reflected_steps(run, model, step, trial, min(factor_cost / 4, _MAX_GRADIENT_STEPS))
    return sides_of(trial < system.lower, trial > system.upper)


def _reflected_steps(run: Run, model: LinearModel, step: Vector, first: Vector, budget: float) -> Vector:
    """The last trial point before its projection, or `first` if the steps did not converge."""
    system, jac = run.system, model.jac.scaled(-step)
    x = before = model.x
    offset = first - x - jac.matvec(x)
    trial, bound = first, system.project(first) != first
    size = least = np.linalg.norm(system.project(first) - x)
    for _ in range(int(budget) // _GRADIENT_STEPS_PER_CHECK):
        run.check_time()
        for _ in range(_GRADIENT_STEPS_PER_CHECK):
            trial = x + offset + jac.matvec(2 * x - before)
            before, x = x, system.project(trial)
        size, was_bound, bound = np.linalg.norm(x - before), bound, x != trial
        if not size < least:
            return first
        if np.count_nonzero(bound != was_bound) <= 1:
            break
    return trial


class _Exchanges:
    """Decides which of the exchanges that a step calls for are made, and when to give up."""

    def __init__(self, n: int) -> None:
        self._residual = self._count = math.inf
        self._waited = 0
        self._exchanged = np.zeros(n, dtype=bool)
        self._random: np.random.Generator | None = None

    def choose(self, wanted: Vector, residual: float, linear: bool) -> Vector | None:
        count = int(np.count_nonzero(wanted))
        self._waited += 1
        if residual < 0.5 * self._residual:
            self._residual, self._waited = residual, 0
        if 0 < count < 0.67 * self._count:
            self._count, self._waited = count, 0
        reversals = int(np.count_nonzero(wanted & self._exchanged))
        cycling = linear and self._waited >= 2 and 0 < count <= min(3 * reversals, _FEW_EXCHANGES)
        if cycling and self._random is None:
            self._random, self._waited = np.random.default_rng(0), 0
        patient = self._random is not None and count <= 2 * _FEW_EXCHANGES
        if self._waited >= (_RANDOMIZED_PROGRESS_WINDOW if patient else _PROGRESS_WINDOW):
            return None
        if self._random is not None:
            spared = self._random.permutation((wanted & self._exchanged).nonzero()[0])[: reversals // 2]
            wanted[spared] = False
        self._exchanged = wanted if self._random is None else self._exchanged | wanted
        return wanted


def active_set_newton(run: Run, model: LinearModel) -> Status:
    system, solver, exchanges = run.system, ReducedSolver(), _Exchanges(run.system.n)
    sides = first_guess(run, model, search=model.x is run.x0)
    weights = 1 / np.maximum(model.jac.row_norms(), 1e-300)
    ceiling = _MAX_RESIDUAL_GROWTH * norm(system.residual(model.x, weights * model.f))
    while True:
        free, bounds = sides == 0, np.where(sides < 0, system.lower, system.upper)
        direction = solver.solve(model.jac, free, np.where(free, -model.f, bounds - model.x))
        if direction is None:
            return Status.SINGULAR
        target = np.where(free, model.x + direction, bounds)
        x = system.project(target)
        if (f := system.fun(x)) is None:
            return Status.STALLED
        model.move(x, f)
        if not model.exact and norm(system.residual(x, weights * f)) > ceiling:
            return Status.DIVERGED
        residual = run.step(x, f, 1.0, f"{np.count_nonzero(free)} free")
        pull = f + model.jac.matvec(target - x)
        proposed = sides_of(target < system.lower, target > system.upper) + sides * (sides * pull < 0)
        chosen = exchanges.choose(proposed != sides, residual, model.exact)
        if chosen is None:
            return Status.STALLED
        sides = np.where(chosen, proposed, sides)


def solve(run: Run) -> Status:
    """Relaxation if the Jacobian is like a diffusion operator, and then active-set Newton."""
    model = LinearModel(run.system, run.x0, run.f0)
    run.attempt("relaxation", lambda stage: relax(stage, model))
    return run.attempt("active set", lambda stage: active_set_newton(stage, model))
