"""The stages of the default method that follow its opening."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.driver import Finished, Run
from .._core.options import build_options
from .._core.start import defined_start
from .._core.status import Status
from .._core.system import System
from .._presolve.reduce import Start, reduced
from .._presolve.scaling import scaled
from .auto import LARGE, AutoOptions
from .basis import can_pivot
from .registry import get_method


class Recipe(NamedTuple):
    method: str
    scaling: str
    budget: int
    options: Mapping[str, Any] = {}


_ONCE = {"restart_limit": 0}
STAGES = (
    Recipe("interior", "full", 150),
    Recipe("semismooth", "full", 100, _ONCE),
    Recipe("lemke", "full", 60),
    Recipe("interior", "rows", 150),
    Recipe("homotopy", "full", 500, {"map": "newton", "retries": 0}),
    Recipe("semismooth", "none", 300, _ONCE),
    Recipe("proxi", "rows", 300),
    Recipe("homotopy", "rows", 1000, {"retries": 0}),
    Recipe("lemke", "none", 100),
    Recipe("semismooth", "rows", 1000),
)
RESTARTS = (Recipe("interior", "full", 100), Recipe("semismooth", "full", 100, _ONCE))


class Portfolio:
    def __init__(self, run: Run, options: AutoOptions) -> None:
        self._run, self._options, self._driver = run, options, run.driver
        self._driver.check_solved(self._driver.accept)
        system, self._start = reduced(run.driver, run.x0, run.f0, options.presolve)
        self._driver.check_solved(self._driver.aim)
        # Rows that must be zero are first plain equations. Pairing them with their bounds is the second try.
        self._views = [system] if system.equations is None else [system.freed(), system]
        self._scaled: dict[tuple[int, str], tuple[System, Start]] = {}

    def solve(self) -> Status:
        options = self._options
        if not self._views[0].n:
            return Status.STALLED
        if not options.first_restart:
            if self._run.system.n > LARGE:
                from .large import opening

                self._run.attempt(
                    "large", opening, system=self._views[-1], start=self._start, recipe=("auto", {})
                )
                self._driver.check_solved(self._driver.accept)
            for recipe in STAGES:
                for view in range(len(self._views)):
                    self._stage(recipe, view)
        for number in range(max(options.first_restart, 1), options.restarts + 1):
            self._restart(number)
        return Status.STALLED

    def _stage(self, recipe: Recipe, view: int) -> None:
        kind = recipe.scaling if self._options.scaling == "auto" else self._options.scaling
        if (view, kind) not in self._scaled:
            self._scaled[view, kind] = scaled(self._views[view], *self._start, kind)
        shortcut = recipe.method, {**recipe.options, "scaling": kind}
        self._attempt(f"{recipe.method}/{kind}", recipe, *self._scaled[view, kind], shortcut)

    def _restart(self, number: int) -> None:
        system, x = self._views[number // 2 % len(self._views)], self._start[0]
        random = np.random.default_rng([self._options.seed, number])
        spread = (0.3, 1.0, 2.0)[number % 3]
        point = np.where(x == 0, random.choice([-1.0, 1.0], len(x)), x) * np.exp(
            spread * random.normal(size=len(x))
        )
        point = np.where(system.project(point) == point, point, -point)
        start = defined_start(system, point)
        if start is not None:
            recipe = RESTARTS[number % len(RESTARTS)]
            shortcut = "auto", {"first_restart": number}
            self._attempt(f"restart {number}", recipe, *scaled(system, *start, recipe.scaling), shortcut)

    def _attempt(self, name: str, recipe: Recipe, system: System, start: Start, shortcut: Any) -> None:
        if recipe.method == "lemke" and not can_pivot(system.jac(start[0])):
            return
        method = get_method(recipe.method)
        settings = build_options(
            method.options, {**recipe.options, "keep_feasible": self._options.keep_feasible}
        )
        status = self._run.attempt(
            name,
            lambda run: method.solve(run, settings),
            system=system,
            start=start,
            budget=recipe.budget,
            recipe=shortcut,
        )
        self._driver.check_solved(self._driver.accept)
        if status == Status.INFEASIBLE:
            raise Finished(status)
