"""The default method: quick first attempts, then a table of stages, then seeded restarts.

A small problem gets plain Newton steps at once. After that a `Features` of the start decides what suits:
continuation for a calibrated model, sweeps or active sets for a strong diagonal, the interior-point method
for the rest. The methods fail on different problems, and scaling changes which, so a short run of each solves
more than a long run of any one. The later stages are not even imported until the first has failed.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..._core.driver import Run
from ..._core.options import Options, iteration_limit, option
from ..._core.status import Status
from ..registry import Method
from . import newton
from .newton import LARGE

# Up to this size, a near start is worth a few direct steps, which stay near it even if they are singular.
_MAX_WARM_NEWTON_ORDER = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class AutoOptions(Options):
    maxiter: int = iteration_limit(50_000)
    restarts: int = option(60, "Seeded restarts after the stages; fewer above 300 variables.")
    skip: int = option(0, "Stages and restarts to leave out. The quick first attempts count as one.")
    seed: int = option(0, "Seed of the restarts.")
    kernel: str = option(
        "on",
        "The compiled kernel, where it is installed: on, off, or the stage at which it begins.",
        choices=("on", "off", "lemke", "interior", "unscaled"),
    )


def solve(run: Run, options: AutoOptions) -> Status:
    large = run.system.n > LARGE
    if not options.skip and (
        not large
        or (run.system.n <= _MAX_WARM_NEWTON_ORDER and newton.starts_near(run.system, run.x0, run.f0))
    ):
        # Presolve would cost an easy problem more than it saves.
        system = run.system if run.system.equations is None else run.system.freed()
        run.attempt("newton", newton.solve, system=system, budget=3 if large else 100, recipe=("auto", {}))
    from .schedule import Schedule

    schedule = Schedule(run, options, options.seed)
    if not options.skip:
        schedule.first_attempts()
    restarts = options.restarts * LARGE // max(run.system.n, LARGE)
    return schedule.solve(max(options.skip - 1, 0), restarts)


METHOD = Method(solve, AutoOptions, scalings=())
