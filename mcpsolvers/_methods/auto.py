"""The default method: a list of stages, the cheapest first, and then seeded restarts.

The methods fail on different problems, and scaling changes which, so a short run of each solves more than a
long run of any one. Every stage starts from the user's point and ends as soon as it stalls. A stage's module
is imported, and its scaling computed, only when its turn comes.
"""

from __future__ import annotations

from dataclasses import dataclass

from .._core.driver import Run
from .._core.options import Options, iteration_limit, option
from .._core.status import Status
from . import opening
from .registry import Method

# Above this size factorizations dominate, and the first stage is chosen to save them.
LARGE = 300


@dataclass(frozen=True, eq=False, repr=False)
class AutoOptions(Options):
    maxiter: int = iteration_limit(50_000)
    restarts: int = option(40, "Seeded restarts after every stage has failed.")
    first_restart: int = option(0, "Skip the stages and begin with this restart; 0 skips nothing.")
    seed: int = option(0, "Of the restarts.")


def solve(run: Run, options: AutoOptions) -> Status:
    if run.system.n <= LARGE and not options.first_restart:
        # Presolve would cost an easy problem more than it saves.
        system = run.system if run.system.equations is None else run.system.freed()
        run.attempt("newton", opening.solve, system=system, recipe=("auto", {}))
    from .portfolio import Portfolio

    return Portfolio(run, options).solve()


METHOD = Method(solve, AutoOptions, scalings=())
