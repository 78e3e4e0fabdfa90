"""The schedule of the default method, after its first Newton steps.

Each stage begins at the user's start and ends as soon as it stalls. `benchmarks/stages.py` measures what each
is worth, by leaving it out. Beside the table, three things happen when they are due: the `remedies`, a
`resume` from a point that is far better than any before, and at the end the seeded restarts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._acceptance.rounding import is_in_noise
from ..._core.driver import Run
from ..._core.options import Options, build_options
from ..._core.status import Finished, Status
from ..._linalg.matrix import Matrix, Vector
from ..._linalg.sparse import can_list, with_entries
from ..._model.system import System, View, defined_start, scattered
from ..._presolve.reduce import Start, reduced
from ..._presolve.scaling import scaled
from ..named import presolve, under_scaling
from ..registry import get_method
from .features import Features
from .remedies import Remedies

Shortcut = tuple[str, Mapping[str, Any]]


class Stage(NamedTuple):
    method: str
    scaling: str
    budget: float
    """Iterations, after which it goes on only while it converges quickly."""
    applies: Callable[[Features], bool]
    options: Mapping[str, Any] = {}


_ONCE = {"restart_limit": 0}

# fmt: off
SCHEDULE = (
    # A smooth start on a fine grid also satisfies most rows, so diffusion comes before continuation.
    Stage("continuation", "none",      math.inf, lambda the: not the.is_diffusive),
    Stage("large",        "none",      math.inf, lambda the: the.is_diffusive or the.suits_active_sets),
    Stage("continuation", "none",      math.inf, lambda the: the.is_diffusive),
    Stage("semismooth",   "full",      4,        lambda the: the.is_small_and_near, _ONCE),
    Stage("interior",     "symmetric", math.inf, lambda the: the.suits_interior),
    Stage("interior",     "full",      150,      lambda the: True),
    Stage("lemke",        "full",      2,        lambda the: the.suits_pivoting, {"restarts": 0}),
    Stage("relative",     "none",      100,      lambda the: the.may_have_local_minima),
    Stage("semismooth",   "full",      100,      lambda the: True, _ONCE),
    Stage("interior",     "none",      150,      lambda the: True),
    Stage("lemke",        "none",      100,      lambda the: the.suits_pivoting),
)
# fmt: on
# For the option `skip`, these count as one with the first Newton steps.
_FIRST_ATTEMPTS = 3
# A stage that has come this much closer than any before it gets a few Newton steps from its best point.
_RESUME_RESIDUAL_RATIO = 1e-3
_RESUME_ITERATIONS = 30
# A restart that has not begun to converge by then is less likely to than the next.
_RESTART_ITERATIONS = 120


class _Explicit(View):
    """The entries of a matrix-free Jacobian of modest size. Krylov solvers fail on degenerate problems."""

    _last: tuple[Matrix, Matrix] | None = None

    def jac(self, x: Vector) -> Matrix:
        operator = self.inner.jac(x)
        if self._last is None or self._last[0] is not operator:
            self._last = operator, with_entries(operator)
        return self._last[1]


class Schedule:
    def __init__(self, run: Run, options: Options, seed: int) -> None:
        self._run, self._options, self._seed, self._driver = run, options, seed, run.driver
        self._driver.check_solved(self._driver.acceptable_tol)
        self._system, self._start = presolve(run, options)
        self._driver.check_solved(self._driver.target_tol)
        if not self._system.n:
            raise Finished(Status.STALLED)
        self._scaled: dict[tuple[int, str], tuple[System, Start]] = {}
        self._features = Features(self._system, self._start)
        self._mark = run.driver.history[0].residual

    def first_attempts(self) -> None:
        """The stages that have no name in the registry, and work on the problem in its own units."""
        features = self._features
        for stage in SCHEDULE[:_FIRST_ATTEMPTS]:
            if not stage.applies(features):
                continue
            if stage.method == "continuation":
                self._follow_from_start()
            else:
                from . import active_set

                self._attempt(
                    "large", active_set.solve, features.system, features.start, stage.budget, ("auto", {})
                )

    def _follow_from_start(self) -> None:
        """Presolve may move a calibrated start to satisfy one row at the cost of many, so it comes second."""
        run = self._run
        if self._system.linear:
            return
        for features in (Features(*reduced(run.driver.user, run.x0, run.f0, False)[:2]), self._features):
            if features.is_calibrated:
                from . import continuation

                self._attempt(
                    "continuation",
                    continuation.solve,
                    features.system,
                    features.start,
                    math.inf,
                    ("auto", {}),
                )
                return

    def solve(self, first: int, restarts: int) -> Status:
        """Run the stages and then the restarts, from number `first` on."""
        jac = self._system.jac(self._start[0])
        if not jac.has_entries and can_list(jac):
            self._system = _Explicit(self._system)
            self._features = Features(self._system, self._start)
        remedies, stages = Remedies(self._driver), SCHEDULE[_FIRST_ATTEMPTS:]
        for number in range(first, len(stages) + restarts):
            for remedy in remedies.due(self._system, self._start):
                self._attempt(*remedy, ("auto", {"skip": first + 1} if first else {}))
            shortcut, before = ("auto", {"skip": number + 1}), self._driver.settle()
            if number < len(stages):
                self._stage(stages[number], shortcut)
            elif self._features.may_have_local_minima and not self._features.has_high_fill:
                self._restart(number - len(stages) + 1, shortcut)
            if self._driver.settle() is not before:
                self._resume(shortcut)
            if self._has_reached_noise():
                break
        return Status.STALLED

    def _has_reached_noise(self) -> bool:
        """Another stage could only draw the rounding errors again, which on a large problem is dear."""
        driver, best = self._driver, self._driver.settle()
        if best is None or not self._features.is_large:
            return False
        return is_in_noise(driver.user, best, driver.history[0].residual, driver.acceptable_tol)

    def _stage(self, stage: Stage, shortcut: Shortcut) -> None:
        system = self._system
        if not stage.applies(self._features):
            return
        kind = self._scaling(stage.scaling)
        if stage.method != "relative":
            shortcut = stage.method, {**stage.options, "scaling": kind}
        for index, view in enumerate(system.readings()):
            if (index, kind) not in self._scaled:
                is_known = (index, kind) == (0, "symmetric")
                self._scaled[index, kind] = (
                    self._features.symmetric if is_known else under_scaling(view, self._start, kind)
                )
            solver = self._solver(stage.method, stage.options)
            self._attempt(
                f"{stage.method}/{kind}", solver, *self._scaled[index, kind], stage.budget, shortcut
            )

    def _restart(self, number: int, shortcut: Shortcut) -> None:
        """Two in three take relative steps with drawn settings, the third the interior-point method."""
        from .log_newton import Settings

        random = np.random.default_rng([self._seed, number])
        system = self._system.freed() if random.random() < 0.5 else self._system
        start = defined_start(
            system, scattered(system, self._start[0], random.choice([0.1, 0.5, 1.5]), random)
        )
        if start is None:
            return
        if number % 3:
            solver = self._solver("relative", Settings.drawn(random)._asdict())
        else:
            solver = self._solver("interior", {"margin": 10 ** random.uniform(-1, 2)})
        kind = self._scaling("full" if random.random() < 0.5 else "none")
        self._attempt(
            f"restart {number}", solver, *scaled(system, *start, kind), _RESTART_ITERATIONS, shortcut
        )

    def _resume(self, shortcut: Shortcut) -> None:
        """Scales taken at the start may be far from those near a solution, so take them again there."""
        best = self._driver.settle()
        if best is None or best.residual > _RESUME_RESIDUAL_RATIO * self._mark:
            return
        self._mark, system = best.residual, self._system.freed()
        start = defined_start(system, system.from_user(best.x))
        if start is not None:
            solver = self._solver("semismooth", _ONCE)
            self._attempt(
                "resume", solver, *scaled(system, *start, self._scaling("full")), _RESUME_ITERATIONS, shortcut
            )

    def _scaling(self, preferred: str) -> str:
        return preferred if self._options.scaling == "auto" else self._options.scaling

    def _solver(self, name: str, options: Mapping[str, Any]) -> Callable[[Run], Status]:
        if name == "relative":
            from . import log_newton

            return partial(log_newton.solve, settings=log_newton.Settings(**options))
        method = get_method(name)
        if not self._options.keep_feasible:
            options = {**options, "keep_feasible": False}
        settings = build_options(method.options, options)
        return lambda run: method.solve(run, settings)

    def _attempt(
        self,
        name: str,
        solver: Callable[[Run], Status],
        system: System,
        start: Start,
        budget: float,
        shortcut: Shortcut,
    ) -> None:
        self._run.attempt(name, solver, system=system, start=start, budget=budget, recipe=shortcut)
        self._driver.check_solved(self._driver.acceptable_tol)
