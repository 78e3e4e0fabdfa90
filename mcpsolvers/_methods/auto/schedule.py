"""The stages of the default method that follow its opening.

Each begins at the user's start and ends as soon as it stalls. The order is by problems solved for the time
spent, among those that the stages before had left.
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
from ..._model.system import System, View, defined_start
from ..._presolve.reduce import Start, reduced
from ..._presolve.scaling import scaled
from ..named import presolve, under_scaling
from ..registry import get_method
from .features import Features
from .remedies import Remedies

Shortcut = tuple[str, Mapping[str, Any]]


class Recipe(NamedTuple):
    method: str
    scaling: str
    budget: float
    options: Mapping[str, Any] = {}
    suits: Callable[[Features], bool] = lambda _: True


_ONCE = {"restart_limit": 0}


def _has_low_fill(features: Features) -> bool:
    return not features.has_high_fill


def _may_have_local_minima(features: Features) -> bool:
    """A monotone problem has no false minima to escape from, so searching for a way round them is no use."""
    return not (features.is_large and features.is_program and features.is_affine)


def _suits_fallbacks(features: Features) -> bool:
    return _has_low_fill(features) and _may_have_local_minima(features)


STAGES = (
    Recipe("semismooth", "full", 4, _ONCE, lambda features: features.is_near and not features.is_large),
    Recipe("interior", "symmetric", math.inf, {}, lambda features: features.suits_interior),
    Recipe("interior", "full", 150),
    Recipe(
        "lemke", "full", 2, {"restarts": 0}, lambda features: features.system.linear and features.can_pivot
    ),
    Recipe("relative", "none", 100, {}, _may_have_local_minima),
    Recipe("semismooth", "full", 100, _ONCE),
    Recipe("interior", "none", 150),
    Recipe("relative", "full", 100, {}, _suits_fallbacks),
    Recipe("interior", "full", 150, {"margin": 100.0}, _has_low_fill),
    Recipe("homotopy", "full", 400, {"map": "newton", "retries": 0}, _may_have_local_minima),
    Recipe(
        "lemke",
        "full",
        60,
        {"restarts": 0},
        lambda features: not features.system.linear and features.can_pivot,
    ),
    Recipe("semismooth", "none", 300, _ONCE, _has_low_fill),
    Recipe("interior", "rows", 150, {}, _has_low_fill),
    Recipe("proxi", "full", 300, {"margin": 1.0, **_ONCE}, _suits_fallbacks),
    Recipe("homotopy", "rows", 600, {"retries": 0}, _suits_fallbacks),
    Recipe("lemke", "none", 100, {}, lambda features: features.can_pivot),
)
# A stage that has come this much closer than any before it gets a few Newton steps from its best point.
_PROMISING = 1e-3


class _Explicit(View):
    """The entries of a matrix-free Jacobian of modest size. Krylov solvers fail on degenerate problems."""

    _last: tuple[Matrix, Matrix] | None = None

    def jac(self, x: Vector) -> Matrix:
        operator = self.inner.jac(x)
        if self._last is None or self._last[0] is not operator:
            self._last = operator, with_entries(operator)
        return self._last[1]


class Portfolio:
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

    def open(self) -> None:
        """The stages that come before the list, for the kinds of problem that they suit."""
        from .relaxation import suitable

        features = self._features
        # A smooth start on a fine grid also satisfies most rows, so diffusion is looked for first.
        diffusive = features.is_large and suitable(features.jac)
        if not diffusive:
            self._follow_from_start()
        if diffusive or (features.is_large and features.suits_active_sets):
            from . import active_set

            self._attempt("large", active_set.solve, features.system, features.start, math.inf, ("auto", {}))
        if diffusive:
            self._follow_from_start()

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
        remedies = Remedies(self._driver)
        for number in range(first, len(STAGES) + restarts):
            for remedy in remedies.due(self._system, self._start):
                self._attempt(*remedy, ("auto", {"skip": first + 1} if first else {}))
            shortcut, before = ("auto", {"skip": number + 1}), self._driver.settle()
            if number < len(STAGES):
                self._stage(STAGES[number], shortcut)
            elif _suits_fallbacks(self._features):
                self._restart(number - len(STAGES) + 1, shortcut)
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

    def _stage(self, recipe: Recipe, shortcut: Shortcut) -> None:
        system = self._system
        if not recipe.suits(self._features):
            return
        if recipe.method == "lemke" and not system.jac(self._start[0]).has_entries:
            return
        kind = self._scaling(recipe.scaling)
        if recipe.method != "relative":
            shortcut = recipe.method, {**recipe.options, "scaling": kind}
        for index, view in enumerate(system.readings()):
            if (index, kind) not in self._scaled:
                is_known = (index, kind) == (0, "symmetric")
                self._scaled[index, kind] = (
                    self._features.symmetric if is_known else under_scaling(view, self._start, kind)
                )
            solver = self._solver(recipe.method, recipe.options)
            self._attempt(
                f"{recipe.method}/{kind}", solver, *self._scaled[index, kind], recipe.budget, shortcut
            )

    def _restart(self, number: int, shortcut: Shortcut) -> None:
        """Two in three take relative steps with drawn settings, the third the interior-point method."""
        from .log_newton import Settings

        random = np.random.default_rng([self._seed, number])
        system = self._system.freed() if random.random() < 0.5 else self._system
        start = defined_start(system, _scattered(system, self._start[0], random))
        if start is None:
            return
        if number % 3:
            solver = self._solver("relative", Settings.drawn(random)._asdict())
        else:
            solver = self._solver("interior", {"margin": 10 ** random.uniform(-1, 2)})
        kind = self._scaling("full" if random.random() < 0.5 else "none")
        self._attempt(f"restart {number}", solver, *scaled(system, *start, kind), 120, shortcut)

    def _resume(self, shortcut: Shortcut) -> None:
        """Scales taken at the start may be far from those near a solution, so take them again there."""
        best = self._driver.settle()
        if best is None or best.residual > _PROMISING * self._mark:
            return
        self._mark, system = best.residual, self._system.freed()
        start = defined_start(system, system.from_user(best.x))
        if start is not None:
            solver = self._solver("semismooth", _ONCE)
            self._attempt("resume", solver, *scaled(system, *start, self._scaling("full")), 30, shortcut)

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
        status = self._run.attempt(name, solver, system=system, start=start, budget=budget, recipe=shortcut)
        self._driver.check_solved(self._driver.acceptable_tol)
        if status == Status.INFEASIBLE:
            raise Finished(status)


def _scattered(system: System, x: Vector, random: np.random.Generator) -> Vector:
    """x with its orders of magnitude shaken, together and one by one, and now and then its signs."""
    spread = random.choice([0.1, 0.5, 1.5])
    factors = np.exp(spread * (random.normal() + random.normal(size=len(x))))
    signs = np.where(random.random(len(x)) < random.choice([0.0, 0.0, 0.5]), -1.0, 1.0)
    point = np.where(x == 0, 1.0, x) * factors * signs
    mirrored = np.where(system.project(point) == point, point, -point)
    width = system.ceiling - system.floor
    across = np.where(np.isfinite(width), system.floor + width * random.random(len(x)), point)
    return np.asarray(np.where(system.project(mirrored) == mirrored, mirrored, across))
