"""Lemke's method, and Newton's method with pivoting for a nonlinear problem."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._core.driver import Run
from .._core.options import Options, option
from .._core.status import Status
from .._linalg.matrix import Matrix, Vector, largest
from .._reformulations.fischer import Fischer
from .basis import entries, explicit
from .certificate import proves_infeasible
from .path_starts import Pivoter
from .pivoting import Ending, Lcp
from .registry import Method
from .search import Trial, backtrack, trial_at


@dataclass(frozen=True, eq=False, repr=False)
class LemkeOptions(Options):
    start: str = option("current", "Where the first path starts.", choices=("current", "ray"))
    covers: int = option(4, "Further paths, with random covering vectors, on a linear problem.")
    pivot_limit: int | None = option(None, "Pivots on one path; by default 1000 + 10 n.", kind=int, low=1)
    proximal: bool = option(True, "Perturb a linearisation that gives no step.")
    memory: int = option(6, "Merit values that the non-monotone search remembers.", low=1)
    seed: int = option(0, "Seed of the covering vectors and of the lexicographic perturbation.")
    ref: float = option(20.0, "")
    pat: int = option(15, "")
    tr: int = option(8, "")
    mu0: float = option(1e-2, "")


def solve(run: Run, options: LemkeOptions) -> Status:
    pivoter = Pivoter(options.seed, options.pivot_limit, run.check_time)
    return _Newton(run, options, pivoter).iterate()


class _Newton:
    def __init__(self, run: Run, options: LemkeOptions, pivoter: Pivoter) -> None:
        self.run, self.options, self.pivoter, self.system = run, options, pivoter, run.system
        self.phi = Fischer(run.system)
        self.failure = Status.STALLED
        self.thorough = run.system.linear
        self.shift = 0.0

    def iterate(self) -> Status:
        run, options = self.run, self.options
        point = best = trial_at(self.phi, run.x0, run.f0)
        merits, idle = [options.ref * point.merit], 0
        mark = point.merit
        while True:
            before = self.pivoter.pivots
            trial = self._step(point, max(merits))
            if trial is None and (point is best or self.failure == Status.INFEASIBLE):
                return self.failure
            if trial is not None:
                point = trial
                run.step(point.x, point.f, point.length, f"{self.pivoter.pivots - before} pivots", self.shift)
                merits = [*merits, point.merit][-options.memory :]
                best = point if point.merit < best.merit else best
            idle += 1
            if best.merit < 0.9 * mark:
                mark, idle = best.merit, 0
            if trial is None or idle == options.pat:
                point, merits = best, [best.merit]
            if idle >= 2 * options.pat:
                return self.failure

    def _step(self, point: Trial, reference: float) -> Trial | None:
        system, options = self.system, self.options
        jac = explicit(system.jac(point.x))
        size = max(largest(jac.row_norms()), 1e-8)
        base = min(options.mu0 * size, largest(point.value))
        shifts = [0.0]
        if options.proximal:
            shifts += [base * 10**k for k in range(14) if base * 10**k < 1e3 * size]

        def accept(trial: Trial) -> bool:
            return trial.merit < reference - 1e-4 * trial.length * point.merit

        for shift in [s for s in shifts if s >= 0.03 * self.shift or (s == 0 and self.shift <= base)]:
            direction = self._direction(point, jac, shift)
            if self.failure == Status.INFEASIBLE:
                return None
            if direction is not None and (
                trial := backtrack(
                    system,
                    self.phi,
                    point.x,
                    direction,
                    accept,
                    trials=options.tr if options.proximal else 30,
                )
            ):
                self.shift = shift
                return trial
        self.shift = 0.0
        return None

    def _direction(self, point: Trial, jac: Matrix, shift: float) -> Vector | None:
        system = self.system
        lcp = Lcp(
            entries(jac.combine(shift) if shift else jac),
            point.f,
            system.lower - point.x,
            system.upper - point.x,
        )
        bar = 0.1 * largest(system.residual(point.x, point.f))
        for ending in self._paths(lcp):
            if ending.status == Status.SOLVED and ending.z is not None and lcp.residual(ending.z) <= bar:
                return ending.z
            if ending.status == Status.RAY and not shift:
                self.failure = Status.RAY
        if self.thorough:
            self.thorough = False
            if proves_infeasible(self.run.driver.user, self.run.driver.best.x, self.pivoter):
                self.failure = Status.INFEASIBLE
        return None

    def _paths(self, lcp: Lcp) -> Iterator[Ending]:
        pivoter = self.pivoter
        if self.options.start == "current":
            yield (first := pivoter.from_current(lcp))
            if first.status == Status.SINGULAR:
                yield pivoter.from_centre(lcp)
        yield pivoter.from_ray(lcp)
        for _ in range(self.options.covers if self.thorough else 0):
            yield pivoter.from_pair(lcp)
            yield pivoter.from_ray(lcp, varied=True)
            yield pivoter.from_centre(lcp, varied=True)


METHOD = Method(solve, LemkeOptions)
