"""Lemke's method, and Newton's method with pivoting for a nonlinear problem.

Lemke, "Bimatrix equilibrium points and mathematical programming" (1965); Dirkse and Ferris, "The PATH
solver: a non-monotone stabilization scheme for mixed complementarity problems" (1995).

Each iteration replaces F by its linearisation F(x) + J z and solves that complementarity problem by
pivoting, first from the basis of x and then from a ray. A linear problem therefore takes one iteration.
The segment to the solution lies in the box, and is searched against the largest of a few recent values of
the Fischer-Burmeister merit function. When no path ends at a solution, or the search fails, J gets a
growing proximal term. A watchdog returns to the best point, and restarts use other settings.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._core.driver import Run
from ..._core.options import Options, option
from ..._core.status import Status
from ..._linalg.matrix import Vector, largest
from ..._model.system import System
from ..._reformulations.fischer import Fischer
from ..._reformulations.minmap import MinMap
from ..registry import Method
from ..steps import Progress, Trial, active_set_direction, backtrack, trial_at
from .basis import entries, explicit
from .pivoting import Ending, Lcp, Pivoter

_REMAINDER_WEIGHT = 1e-2
# The polar factor takes a dense singular value decomposition.
_MAX_POLAR_ORDER = 500
# The product may have this many times the entries of the Jacobian, and in any case this many.
_MAX_PRODUCT_FILL = 10
_ALWAYS_ALLOWED_ENTRIES = 100_000
# The customary value.
_ARMIJO_CONSTANT = 1e-4
_LINE_SEARCH_TRIALS = 8
# Steps without progress before the search returns to its best point.
_WATCHDOG_STEPS = 15
# One Newton step may spend the pivots of so many paths of full length.
_PATHS_PER_STEP = 3
# This many times beyond the start's scale, rounding would swallow the constant terms of F.
_DIVERGENCE_RATIO = 1e13
# Proximal terms, relative to the largest derivative.
_MIN_SHIFT = 1e-11
_FIRST_SHIFT = 1e-6
# Below this size, pivoting costs less than the factorizations of a crash.
_MIN_CRASH_ORDER = 300
# The crash ends when the active set stops settling, or changes so little that pivoting is cheaper.
_CRASH_PATIENCE = 10
_FEW_CHANGES = 5


class Subproblem:
    """F(x) + (J + shift P) z on the box of steps z from x.

    P is the identity, except among the equations, that is the rows and columns E of free variables. Their
    signs and order are arbitrary, so the identity could ruin a problem that is monotone in some other order.
    There P is -J[E, B] J[B, E], where B is the bounded variables: this changes sign and order with the
    equations, and is positive semidefinite for the optimality conditions of a convex program. Where it is
    singular, the orthogonal polar factor of the block stands in for the identity, if that is cheap to find.
    """

    def __init__(self, system: System, x: Vector, f: Vector) -> None:
        jac = self.jac = explicit(system.jac(x))
        self.size = largest(jac.row_norms()) or 1.0
        self._free = ~(system.has_lower | system.has_upper)
        self._exact = Lcp(entries(jac), f, system.lower - x, system.upper - x)

    def shifted(self, shift: float, plain: bool) -> Lcp:
        """The linear problem. With `plain`, P is the identity throughout."""
        lcp = self._exact
        if not shift:
            return lcp
        return lcp._replace(
            matrix=lcp.matrix + shift * (self._diagonal(np.ones(len(lcp.q))) if plain else self._perturbation)
        )

    def _diagonal(self, values: Vector) -> Any:
        if isinstance(self._exact.matrix, np.ndarray):
            return np.diag(values)
        from scipy.sparse import diags_array

        return diags_array(values, format="csc")

    @cached_property
    def _perturbation(self) -> Any:
        matrix, free = self._exact.matrix, self._free
        if not free.any():
            return self._diagonal(np.ones(len(free)))
        into, out_of = matrix * free[:, None] * ~free, matrix * ~free[:, None] * free
        dense = isinstance(matrix, np.ndarray)
        if not dense:
            into = into * _affordable((into != 0).sum(axis=0), (out_of != 0).sum(axis=1), matrix.nnz)
            # Masks leave zeros in place, which would still be multiplied.
            into.eliminate_zeros()
            out_of.eliminate_zeros()
        coupling = into @ out_of
        sizes = abs(coupling) @ np.ones(len(free))
        coupling = coupling * (-1 / np.where(sizes > 0, sizes, 1.0))[:, None]
        rest = np.where(sizes > 0, _REMAINDER_WEIGHT, 1.0)
        if not dense or np.count_nonzero(free) > _MAX_POLAR_ORDER:
            return coupling + self._diagonal(rest)
        block = np.ix_(free, free)
        try:
            left, _, right = np.linalg.svd(matrix[block] / self.size + coupling[block])
        except np.linalg.LinAlgError:
            return coupling + self._diagonal(rest)
        coupling[block] += rest[free, None] * (left @ right)
        return coupling + self._diagonal(1.0 * ~free)


def _affordable(column_lengths: Vector, row_lengths: Vector, entries: int) -> Vector:
    """The bounded variables that keep the product sparse. One in many equations would fill the block."""
    terms = column_lengths.astype(float) * row_lengths
    order = terms.argsort()
    kept = np.zeros(len(terms), dtype=bool)
    kept[order] = terms[order].cumsum() <= max(_MAX_PRODUCT_FILL * entries, _ALWAYS_ALLOWED_ENTRIES)
    return kept


@dataclass(frozen=True, eq=False, repr=False)
class LemkeOptions(Options):
    start: str = option("current", "Where the first path starts.", choices=("current", "ray"))
    covers: int = option(
        8,
        "Rounds of random starts when a linear problem's first paths fail. They end early after three "
        "times pivot_limit pivots.",
    )
    pivot_limit: int | None = option(None, "Pivots on one path; by default 1000 + 10 n.", kind=int, low=1)
    crash: bool = option(True, "Above 300 variables, guess the first basis by active-set Newton steps.")
    proximal: bool = option(
        True, "Use proximal terms and least-squares steps where a linearisation gives no step."
    )
    memory: int = option(6, "Merit values that the search remembers; 1 makes it monotone.", low=1)
    restarts: int = option(3, "Restarts with other settings.", high=3)
    seed: int = option(0, "Seed of the random starts and of the lexicographic perturbation.")


class _Strategy(NamedTuple):
    allowance: float
    """How many times the first merit value the early iterates may reach."""
    largest_shift: float
    """Beyond this proximal term, a least-squares step is taken instead."""
    plain: bool = False
    """Whether the proximal term is the identity among the equations too."""


_STRATEGIES = (
    _Strategy(20.0, 1e2),
    _Strategy(20.0, 1e-5),
    _Strategy(1e12, 1e2),
    _Strategy(1.0, 1e2, plain=True),
)


def solve(run: Run, options: LemkeOptions) -> Status:
    newton = _Newton(run, options)
    start = trial_at(newton.phi, run.x0, run.f0)
    if options.crash and options.start == "current" and run.system.n > _MIN_CRASH_ORDER:
        start = newton.crash(start)
    for strategy in _STRATEGIES[: options.restarts + 1]:
        newton.iterate(start, strategy)
    return newton.failure


class _Newton:
    def __init__(self, run: Run, options: LemkeOptions) -> None:
        self.run, self.options, self.system = run, options, run.system
        self.pivoter = Pivoter(options.seed, options.pivot_limit, run.check_time)
        self.phi = Fischer(run.system)
        self.failure = Status.STALLED
        # A linear problem's paths all solve the same problem, so the long list of them is tried once.
        self._thorough = run.system.linear
        self._shift = 0.0
        self._far = _DIVERGENCE_RATIO * max(1.0, largest(run.x0), largest(run.f0))

    def crash(self, point: Trial) -> Trial:
        """Active-set Newton steps, each of which may do the work of thousands of pivots.

        The merit may soar while the basis improves, so progress is judged by how much the basis changes.
        """
        minimum, progress, best = MinMap(self.system), Progress(_CRASH_PATIENCE), point
        while True:
            jac = explicit(self.system.jac(point.x))
            held = minimum.diagonals(point.x, point.f, jac)[0]
            direction = active_set_direction(jac, held, minimum.value(point.x, point.f))
            if (trial := self._search(point, direction, math.inf)) is None:
                return best
            point, best = trial, trial if trial.merit < best.merit else best
            self.run.step(point.x, point.f, point.length, "crash")
            changes = np.count_nonzero(minimum.diagonals(point.x, point.f, jac)[0] != held)
            if (changes < _FEW_CHANGES and point is best) or progress.stalled(changes + 1.0):
                return best

    def iterate(self, point: Trial, strategy: _Strategy) -> None:
        """Newton's method from this point. Returns only if it fails."""
        memory, self._shift = self.options.memory, 0.0
        best, merits = point, [point.merit * (strategy.allowance if memory > 1 else 1.0)]
        watchdog, progress = Progress(_WATCHDOG_STEPS), Progress(2 * _WATCHDOG_STEPS)
        while not progress.stalled(best.merit):
            before = self.pivoter.pivots
            trial = self._step(point, max(merits), strategy)
            if trial is not None:
                point, merits = trial, [*merits, trial.merit][-memory:]
                note = f"{self.pivoter.pivots - before} pivots"
                self.run.step(point.x, point.f, point.length, note, self._shift)
                best = point if point.merit < best.merit else best
            elif point is best:
                return
            if trial is None or watchdog.stalled(best.merit):
                point, merits, watchdog = best, [best.merit], Progress(_WATCHDOG_STEPS)

    def _search(self, point: Trial, direction: Vector | None, reference: float) -> Trial | None:
        def accept(trial: Trial) -> bool:
            enough = trial.merit < reference - _ARMIJO_CONSTANT * trial.length * point.merit
            return enough and largest(trial.x) < self._far

        return backtrack(self.system, self.phi, point.x, direction, accept, trials=_LINE_SEARCH_TRIALS)

    def _step(self, point: Trial, reference: float, strategy: _Strategy) -> Trial | None:
        model = Subproblem(self.system, point.x, point.f)
        for shift in self._shifts(model.size, largest(point.value), strategy.largest_shift):
            direction = self._direction(model, shift, strategy.plain)
            if (trial := self._search(point, direction, reference)) is not None:
                self._shift = shift
                return trial
        self._shift = 0.0
        if not self.options.proximal:
            return None
        newton = model.jac.combine(*self.phi.diagonals(point.x, point.f, model.jac))
        damping = min(point.merit, _FIRST_SHIFT * model.size * model.size) + 1e-300
        for factor in (1.0, 1e3, 1e6):
            direction = newton.least_squares(-point.value, factor * damping)
            if (trial := self._search(point, direction, point.merit)) is not None:
                return trial
        return None

    def _shifts(self, size: float, residual: float, ceiling: float) -> Iterator[float]:
        """The proximal terms to try: none unless the last was large, then powers of ten from below it."""
        if self._shift < 1e-2 * size:
            yield 0.0
        shift = max(self._shift / 10 or min(_FIRST_SHIFT * size, residual), _MIN_SHIFT * size)
        while self.options.proximal and shift < ceiling * size:
            yield shift
            shift *= 10

    def _direction(self, model: Subproblem, shift: float, plain: bool) -> Vector | None:
        """The solution of the perturbed linearisation, by the first path that reaches one."""
        lcp, status = model.shifted(shift, plain), Status.STALLED
        enough = 0.1 * lcp.residual(np.zeros(len(lcp.q)))
        for ending in self._paths(model, lcp):
            if ending.status == Status.SOLVED and ending.z is not None and lcp.residual(ending.z) <= enough:
                if not shift and not self.system.linear:
                    self.failure = Status.STALLED
                return ending.z
            if status != Status.RAY and ending.status in (Status.RAY, Status.ITERATION_LIMIT):
                status = ending.status
        if not shift and self.failure != Status.RAY:
            self.failure = status
        return None

    def _paths(self, model: Subproblem, lcp: Lcp) -> Iterator[Ending]:
        pivoter, options = self.pivoter, self.options
        if options.start == "current":
            yield (first := pivoter.from_current(lcp))
            if first.status == Status.SINGULAR and self._thorough and options.proximal:
                yield pivoter.from_current(model.shifted(1e-8 * model.size, plain=False))
        yield pivoter.from_ray(lcp)
        if not self._thorough:
            return
        self._thorough = False
        if self.run.driver.user.linear:
            self.run.driver.monitor.after_hint()
        # Random starts pay when paths are short, so together they get the pivots of a few long ones.
        last_pivot = pivoter.pivots + _PATHS_PER_STEP * pivoter.limit(self.system.n)
        for _ in range(options.covers):
            if pivoter.pivots > last_pivot:
                return
            yield pivoter.from_pair(lcp)
            yield pivoter.from_ray(lcp, varied=True)
            yield pivoter.from_centre(lcp, varied=True)
            yield pivoter.from_random(lcp)


METHOD = Method(solve, LemkeOptions)
