"""The exact finish of a linear problem from a nearby point (Chen 1995, Theorem 4.2.5).

The theorem needs an alpha that no float can hold. In practice the active set shows far earlier, so it is
tried as soon as two iterates agree on it, and the recomputed residual decides.
"""

from __future__ import annotations

from ..._core.driver import Run
from ..._linalg.matrix import Matrix, Vector
from ..steps.active_set import vertex


class Purifier:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._last = self._tried = b""

    def finish(self, x: Vector, f: Vector, jac: Matrix) -> None:
        """End the solve at the vertex that x points to, if that is worth a factorization and solves."""
        run, system = self._run, self._run.system
        low, high = x - system.lower <= f, x - system.upper >= f
        active = low.tobytes() + high.tobytes()
        settled, self._last = active == self._last, active
        if active == self._tried or not (settled or system.error(x, f) <= run.driver.acceptable_tol):
            return
        self._tried = active
        reached = vertex(system, jac, x, f, low, high)
        if reached is not None and system.error(*reached) <= run.tol:
            run.step(*reached, 1.0, "purified", 0.0)
