"""The end game of the homotopy method: Newton's method on the Fischer-Burmeister equations.

Billups and Watson, Figure 2.1, and Step 3' of section 4.1 for iterates that stay in the box.
"""

from __future__ import annotations

from collections.abc import Callable

from ..._core.driver import Run
from ..._core.system import System
from ..._linalg.matrix import Matrix, Vector
from ..._reformulations.fischer import Fischer
from ..steps.search import Trial, backtrack, trial_at

# Strict, so that the end game fails early unless Newton's method is converging.
_ARMIJO_CONSTANT = 0.5
_MAX_HALVINGS = 20
# The damped end game gives up after this many steps in a row that each gain less than a fifth.
_MAX_SLOW_STEPS = 4
# Beyond this size a least-squares step costs too much to be tried beside a Newton step that works.
_MAX_LEAST_SQUARES_ORDER = 500

Step = Callable[[System, Fischer, Trial, Matrix], "Trial | None"]


def play(run: Run, system: System, x: Vector, step: Step, iterations: int) -> None:
    """Iterate from x. Returns only if that fails."""
    x = system.project(x)
    if (f := system.fun(x)) is None:
        return
    run.offer(x, f)
    phi, slow = Fischer(system), 0
    point = trial_at(phi, x, f)
    for _ in range(iterations):
        jac = system.jac(point.x)
        trial = step(system, phi, point, jac.combine(*phi.diagonals(point.x, point.f, jac)))
        if trial is None:
            return
        run.step(trial.x, trial.f, trial.length, "end game", parameter=1.0)
        slow = slow + 1 if trial.merit > 0.8 * point.merit else 0
        if slow == _MAX_SLOW_STEPS and step is damped_step:
            return
        point = trial


def _search(
    system: System, phi: Fischer, point: Trial, direction: Vector | None, sigma: float, trials: int
) -> Trial | None:
    def accept(trial: Trial) -> bool:
        return trial.merit < (1 - sigma * trial.length) * point.merit

    return backtrack(system, phi, point.x, direction, accept, trials=trials)


def armijo_step(system: System, phi: Fischer, point: Trial, newton: Matrix) -> Trial | None:
    """Steps 2 and 3 of Figure 2.1."""
    return _search(system, phi, point, newton.solve(-point.value), _ARMIJO_CONSTANT, _MAX_HALVINGS + 1)


def projected_step(system: System, phi: Fischer, point: Trial, newton: Matrix) -> Trial | None:
    """Step 3': the whole projected Newton step, or else a projected gradient step."""
    gradient = newton.rmatvec(point.value)

    def accept(trial: Trial) -> bool:
        return bool(trial.merit < point.merit - _ARMIJO_CONSTANT * gradient.dot(point.x - trial.x))

    return _search(system, phi, point, newton.solve(-point.value), _ARMIJO_CONSTANT, 1) or backtrack(
        system, phi, point.x, -gradient, accept, trials=_MAX_HALVINGS + 1
    )


def damped_step(system: System, phi: Fischer, point: Trial, newton: Matrix) -> Trial | None:
    """A searched Newton step, or else a damped least-squares step, which needs no isolated solution."""
    trial = _search(system, phi, point, newton.solve(-point.value), 1e-4, 6)
    if trial is not None and (trial.merit < 0.5 * point.merit or system.n > _MAX_LEAST_SQUARES_ORDER):
        return trial
    damping = min(point.merit, 1e-4) + 1e-20
    other = _search(system, phi, point, newton.least_squares(-point.value, damping), 1e-4, 10)
    return other if trial is None or (other is not None and other.merit < trial.merit) else trial
