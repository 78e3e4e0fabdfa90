"""The cheap methods for a large problem with a strong diagonal, which run while they are seen to work."""

from __future__ import annotations

from ...._core.driver import Run
from ...._core.status import Status
from .active_set import active_set_newton
from .moving_point import LinearModel
from .relaxation import relax

__all__ = ["opening"]


def opening(run: Run) -> Status:
    """Relaxation if the Jacobian is like a diffusion operator, and then active-set Newton."""
    model = LinearModel(run.system, run.x0, run.f0)
    run.attempt("relaxation", lambda stage: relax(stage, model))
    return run.attempt("active set", lambda stage: active_set_newton(stage, model))
