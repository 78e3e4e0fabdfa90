"""Back from where F fades, after a stage has run off to there.

A stage of the default method. In the tail of a row such as (x - 1) exp(-x), F still has the sign that points
to the solution, but its slope has the other, and so Newton's method goes the wrong way. Dividing the row by
exp(-r x) would mend that, and comes to adding r |F| to its diagonal. The rate r is the one at which the row
was last seen to fade. The addition vanishes with F, so the last steps are Newton's.

A row that has underflowed has no sign left. So the start is also drawn in towards the origin.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._core.driver import Run
from ..._core.start import defined_start
from ..._core.status import Status
from ..._core.system import System
from ..._linalg.matrix import Matrix, Vector
from ..._presolve.reduce import Start
from ..steps.active_set import active_set_direction
from ..steps.search import first_accepted

# The start is multiplied by these in turn, to bring back a row that has underflowed.
_START_FRACTIONS = (1.0, 0.3, 0.03)
# Adding more than r |F| keeps the step within the length over which the row decays.
_DECAY_RATE_MARGIN = 1.5
# The fraction of a rate that is remembered for another iteration.
_DECAY_RATE_MEMORY = 0.8
_LINE_SEARCH_TRIALS = 8


def starts(system: System, x: Vector) -> Iterator[Start]:
    """x, and points ever nearer to the origin."""
    origin = system.project(np.zeros(system.n))
    for share in _START_FRACTIONS if (x != origin).any() else _START_FRACTIONS[:1]:
        if (start := defined_start(system, origin + share * (x - origin))) is not None:
            yield start


def solve(run: Run) -> Status:
    system, x, f = run.system, run.x0, run.f0
    rates = np.zeros(system.n)
    while True:
        jac = system.jac(x)
        rates = np.maximum(_DECAY_RATE_MEMORY * rates, np.where(f != 0, -jac.diagonal() / np.abs(f), 0.0))
        step = _step(system, jac.combine(_DECAY_RATE_MARGIN * rates * np.abs(f)), x, f)
        if step is None:
            return Status.SINGULAR
        reached = first_accepted(partial(_moved, system, x, step), _LINE_SEARCH_TRIALS)
        if reached is None or np.array_equal(reached[0], x):
            return Status.STALLED
        x, f = reached
        run.step(x, f, note="retreat")


def _step(system: System, jac: Matrix, x: Vector, f: Vector) -> Vector | None:
    """The active-set step with rows of unit length, so that a faded row counts as much as any."""
    norms = jac.row_norms()
    weights = 1 / np.maximum(norms, 1e-300)
    residual = system.residual(x, weights * f)
    active = (residual != weights * f) | (norms == 0)
    return active_set_direction(jac.scaled(weights), active.astype(float), residual)


def _moved(system: System, x: Vector, step: Vector, length: float) -> Start | None:
    x = system.project(x + length * step)
    return None if (f := system.fun(x)) is None else (x, f)
