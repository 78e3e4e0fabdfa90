"""The linear systems (J + D) dx = rhs of the method, with row exchanges or regularized to need none.

For a monotone problem J + D + R has a positive definite symmetric part, so every diagonal pivot exists.
Elimination is stable if R_i R_j is well above eps J_ij^2 for each pair (Gill, Saunders and Shinnerl, "On the
stability of Cholesky factorization for symmetric quasidefinite systems", 1996). That holds in any units for
R = delta (|J| w) / w, where w is the size of each variable's moves. Refinement then takes R out again, and
delta follows whichever of two errors is larger: rounding in the factors, or R itself.
"""

from __future__ import annotations

import sys
from collections.abc import Callable

import numpy as np

from ..._linalg.matrix import Matrix, Solve, Vector, largest
from ..._linalg.refinement import refined
from ..steps import active_set_direction
from .direction import Barrier, State

_EPS = sys.float_info.epsilon
# Near the root of the machine epsilon, as the condition above asks.
_INITIAL_DELTA = 3e-9
_MIN_DELTA = 1e-16
# Refinement could not take a larger R out again.
_MAX_DELTA = 1e-6
_DELTA_DECAY = 0.5
# A variable near zero is taken to move by this fraction of the mean, or of the median on its side.
_MIN_RELATIVE_SIZE = 1e-2
# Of the mean. The median vanishes if most variables do.
_MIN_MEDIAN_RATIO = 1e-12
# The median is taken of about so many.
_MEDIAN_SAMPLE = 500
# A row may be off by this fraction of its multiplier, or by a tenth of that of its infeasibility.
_DIRECTION_RTOL = 0.01
# A direction this many times less accurate is refused, if a larger delta promises better.
_MAX_ERROR_RATIO = 100.0
# The first step only sets orders of magnitude.
_FIRST_STEP_RTOL = 0.01
# The finish needs more, since it aims at full accuracy.
_REFINEMENT_STEPS = 6
_FINISH_REFINEMENT_STEPS = 10
# Keeps a step defined, and short, where solutions are not isolated.
_PROXIMAL_SHIFT = 1e-12


ActiveSetStep = Callable[[Vector, Vector], "Vector | None"]
"""From F and the moves of the active variables to the moves of all."""


class Pivoted:
    """Checked solves with row exchanges, which need no monotonicity."""

    is_exhausted = True
    has_outliers = False

    def factor(self, state: State, jac: Matrix, diagonal: Vector) -> Solve:
        return jac.combine(diagonal + _PROXIMAL_SHIFT).factor()

    def refined(self, rhs: Vector, dx: Vector) -> Vector | None:
        return dx

    def strengthen(self) -> bool:
        return False

    def on_active_set(self, state: State, jac: Matrix, active: Vector) -> ActiveSetStep:
        """Newton's step, in which `active` variables move by `to_bounds` and the other rows go to zero."""
        return lambda f, to_bounds: active_set_direction(
            jac, 1.0 * active, np.where(active, -to_bounds, f), 10 * _PROXIMAL_SHIFT
        )


class Regularized:
    def __init__(self, barrier: Barrier) -> None:
        self._barrier, self._delta = barrier, _INITIAL_DELTA
        self._system: _System | None = None
        self.has_outliers = False

    def factor(self, state: State, jac: Matrix, diagonal: Vector) -> Solve:
        """Rough solves, with R still in the matrix."""
        sizes = self._sizes(state)
        wanted = _DIRECTION_RTOL * (0.1 * np.abs(state.infeasibility) + state.mu / sizes)
        self._weights = 1 / (wanted + 4 * _rounding(state, jac) + 1e-100)
        self._system = _System(jac, diagonal, sizes, self._delta, self._barrier.sides)
        return self._system.roughly

    def refined(self, rhs: Vector, dx: Vector) -> Vector | None:
        """A rough solution, improved. None if the factors are useless, and `strengthen` can help."""
        # The factors are let go, so that the next can take their memory.
        system, weights, self._system = self._system, self._weights, None
        assert system is not None
        residual, bias = weights * (rhs - system.product(dx)), weights * system.shift * dx
        if largest(residual) <= 1:
            self._relax()
            return dx
        by_rounding, by_bias = largest(residual - bias), largest(bias)
        better = refined(
            system.product, system.roughly, rhs, weights, 1.0, most_steps=_REFINEMENT_STEPS, x=dx
        )
        if better is None or (
            by_rounding > by_bias and better.error > _MAX_ERROR_RATIO and not self.is_exhausted
        ):
            return None
        if by_rounding > 10 * by_bias:
            self._multiply(10.0)
        elif by_bias > 100 * by_rounding and (better.steps > 1 or better.error > 1):
            self._multiply(0.1)
        else:
            self._relax()
        return better.x

    @property
    def is_exhausted(self) -> bool:
        return self._delta >= _MAX_DELTA

    def strengthen(self) -> bool:
        """Raise delta after a failure, and say whether that was still possible."""
        possible = not self.is_exhausted
        self._multiply(100.0)
        return possible

    def on_active_set(self, state: State, jac: Matrix, active: Vector) -> ActiveSetStep:
        """The same step as with row exchanges. Where it is not unique, the barrier's weights choose it."""
        barrier, inactive = self._barrier, 1.0 - active
        sizes, damping = (
            np.where(active, 1.0, self._sizes(state)),
            inactive * barrier.gather(state.z / state.slacks),
        )
        system = _System(
            jac.scaled(inactive, inactive), 1.0 * active, sizes, self._delta, barrier.sides, damping
        )
        allowed = _rounding(state, jac)
        allowed += 0.01 * allowed.mean() + 1e-100

        def step(f: Vector, to_bounds: Vector) -> Vector | None:
            rhs = -inactive * (f + jac.matvec(to_bounds))
            found = refined(
                system.product, system.roughly, rhs, 1 / allowed, 1.0, most_steps=_FINISH_REFINEMENT_STEPS
            )
            return None if found is None else to_bounds + inactive * found.x

        return step

    def _relax(self) -> None:
        """One bad pivot must not leave delta high for good."""
        if self._delta > _INITIAL_DELTA:
            self._multiply(_DELTA_DECAY)

    def _multiply(self, factor: float) -> None:
        self._delta = min(max(self._delta * factor, _MIN_DELTA), _MAX_DELTA)

    def _sizes(self, state: State) -> Vector:
        """The w above. The few huge variables that enlarged the start must not set the size of the rest."""
        magnitudes, sides = np.abs(state.x), self._barrier.sides
        typical: Vector | float = float(magnitudes.mean()) or 1.0
        if sides is not None and self.has_outliers:
            primal, dual = (_rough_median(magnitudes[side]) for side in (sides > 0, sides < 0))
            typical = np.maximum(np.where(sides > 0, primal, dual), _MIN_MEDIAN_RATIO * typical)
        return self._barrier.least(state.slacks, magnitudes + _MIN_RELATIVE_SIZE * typical)


def first_step(jac: Matrix, diagonal: Vector, rhs: Vector, sides: Vector | None) -> Vector | None:
    """A rough solution, before anything is known of the sizes.

    None if pivots on the diagonal do not give one, which shows that the problem is far from monotone.
    """
    system = _System(jac, diagonal, np.ones(jac.n), 3 * _INITIAL_DELTA, sides)
    if (dx := system.roughly(rhs)) is None:
        return None
    return (
        dx
        if largest(system.product(dx) + system.shift * dx - rhs) <= _FIRST_STEP_RTOL * largest(rhs)
        else None
    )


class _System:
    """`damping` joins R: it is in the factors, but not in the equations."""

    def __init__(
        self,
        jac: Matrix,
        diagonal: Vector,
        sizes: Vector,
        delta: float,
        sides: Vector | None,
        damping: Vector | float = 0.0,
    ) -> None:
        self._jac, self._diagonal = jac, diagonal
        terms = jac.absolute_product(sizes)
        self.shift = delta * (terms / sizes + (terms == 0)) + damping
        self.roughly = jac.combine(diagonal + self.shift).regular_factor(sides)

    def product(self, v: Vector) -> Vector:
        return np.asarray(self._jac.matvec(v) + self._diagonal * v)


def _rough_median(values: Vector) -> float:
    sample = np.sort(values[:: 1 + len(values) // _MEDIAN_SAMPLE])
    return float(sample[len(sample) // 2]) if len(sample) else 0.0


def _rounding(state: State, jac: Matrix) -> Vector:
    return np.asarray(_EPS * (jac.absolute_product(state.x) + np.abs(state.f)))
