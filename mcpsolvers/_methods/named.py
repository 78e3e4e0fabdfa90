"""A named method under the shared presolve and scaling."""

from __future__ import annotations

from .._core.driver import Run
from .._core.options import Options
from .._core.status import Status
from .._model.system import System
from .._presolve.reduce import Start, reduced
from .._presolve.scaling import scaled
from .registry import Method


def presolve(run: Run, options: Options) -> tuple[System, Start]:
    """The presolved system and its start, after telling the driver what was found."""
    driver = run.driver
    system, (x, f), driver.infeasible = reduced(driver.user, run.x0, run.f0, options.presolve)
    if system is not driver.user:
        driver.offer(system, x, system.error(x, f))
    return system, (x, f)


def under_scaling(system: System, start: Start, kind: str) -> tuple[System, Start]:
    """The system and its start under any of the scalings that a method may ask for."""
    if kind != "symmetric":
        return scaled(system, *start, kind)
    from .._presolve.symmetry import symmetric

    return symmetric(system, *start)


def run_named(run: Run, name: str, method: Method, options: Options) -> Status:
    """Try the method under each of its scalings, and return why the first attempt failed."""
    driver = run.driver
    system, start = presolve(run, options)
    if not system.n:
        return Status.STALLED
    kinds = method.scalings if options.scaling == "auto" else (options.scaling,)
    views = system.readings()
    attempts = [(kind, view) for kind in kinds for view in views]
    failures = []
    for index, (kind, view) in enumerate(attempts):
        driver.check_solved(driver.acceptable_tol if index else driver.target_tol)
        working, point = under_scaling(view, start, kind)
        failures.append(
            run.attempt(
                name if index == 0 else f"{name}/{kind}",
                lambda stage: method.solve(stage, options),
                system=working,
                start=point,
                # An attempt that only creeps must leave iterations for the others.
                patience=options.maxiter / 4 if index < len(attempts) - 1 else options.maxiter,
                recipe=(name, {"scaling": kind}),
            )
        )
    return failures[0]
