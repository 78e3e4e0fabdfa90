"""The opening of the default method on a large problem: the cheap methods, while they are seen to work."""

from __future__ import annotations

import numpy as np

from ...._core.driver import Run
from ...._core.status import Status
from ...._presolve.scaling import scaled
from ... import interior
from .active_set import active_set_newton
from .moving_point import MovingPoint
from .reduced import factorable
from .relaxation import relax

__all__ = ["opening"]


def opening(run: Run) -> Status:
    """Relaxation if the Jacobian is like a diffusion operator, active-set Newton, then interior point.

    The last is for a linear problem only, where the other two fail by degeneracy or by a free boundary that
    creeps, and neither troubles it.
    """
    system = run.system.freed()
    model = MovingPoint(system, run.x0, run.f0)
    run.attempt("relaxation", lambda stage: relax(stage, model))
    status = run.attempt("active set", lambda stage: active_set_newton(stage, model), system=system)
    if not (model.looks_affine() and factorable(model.jac)):
        return status
    # Scaling the variables slows the method on grids, so it is for those in units that differ widely.
    columns = model.jac.scaled(1 / np.maximum(model.jac.row_norms(), 1e-300)).column_norms()
    kind = "rows" if np.count_nonzero(columns < 0.05) <= 0.05 * system.n else "full"
    working, start = scaled(system, run.x0, run.f0, kind)
    options = interior.InteriorOptions(patience=10)
    return run.attempt("interior", lambda stage: interior.solve(stage, options), system=working, start=start)
