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

from ..._linalg.matrix import Factor, Matrix, Vector, largest
from ..._linalg.refinement import refined
from ..steps.active_set import active_set_direction
from .barrier import Barrier, State

_EPS = sys.float_info.epsilon
# The range of delta, and how it falls back after a rise.
_FIRST, _LEAST, _MOST, _DECAY = 3e-9, 1e-16, 1e-6, 0.5
# A variable near zero is taken to move by this share of the mean.
_LEAST_SIZE = 1e-2
# A row may be off by this share of its multiplier, or by a tenth of this share of its infeasibility.
_ACCURACY = 0.01
# A direction this many times less accurate is refused, if a larger delta promises better.
_USELESS = 100.0
_ROUGH = 0.01
_STEPS, _FINISHING_STEPS = 6, 10
# Keeps a step defined, and short, where solutions are not isolated.
_SHIFT = 1e-12


ActiveSetStep = Callable[[Vector, Vector], "Vector | None"]
"""From F and the moves of the held variables to the moves of all."""


class Pivoted:
    """Checked solves with row exchanges, which need no monotonicity."""

    def factor(self, state: State, jac: Matrix, diagonal: Vector) -> Factor:
        return jac.combine(diagonal + _SHIFT).factor()

    def refined(self, rhs: Vector, dx: Vector) -> Vector | None:
        return dx

    def strengthen(self) -> bool:
        return False

    def on_active_set(self, state: State, jac: Matrix, held: Vector) -> ActiveSetStep:
        """Newton's step, in which the `held` variables move by `to_bounds` and the other rows go to zero."""
        return lambda f, to_bounds: active_set_direction(
            jac, 1.0 * held, np.where(held, -to_bounds, f), 10 * _SHIFT
        )


class Regularized:
    def __init__(self, barrier: Barrier) -> None:
        self._barrier, self._delta = barrier, _FIRST
        self._system: _System | None = None

    def factor(self, state: State, jac: Matrix, diagonal: Vector) -> Factor:
        """Rough solves, with R still in the matrix."""
        sizes = self._sizes(state)
        wanted = _ACCURACY * (0.1 * np.abs(state.infeasibility) + state.mu / sizes)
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
        better = refined(system.product, system.roughly, rhs, weights, 1.0, most_steps=_STEPS, x=dx)
        if better is None or (by_rounding > by_bias and better.error > _USELESS and not self.is_exhausted):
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
        return self._delta >= _MOST

    def strengthen(self) -> bool:
        """Raise delta after a failure, and say whether that was still possible."""
        possible = not self.is_exhausted
        self._multiply(100.0)
        return possible

    def on_active_set(self, state: State, jac: Matrix, held: Vector) -> ActiveSetStep:
        """The same step as with row exchanges. Where it is not unique, the barrier's weights choose it."""
        barrier, loose = self._barrier, 1.0 - held
        sizes, damping = np.where(held, 1.0, self._sizes(state)), loose * barrier.gather(state.z / state.gaps)
        system = _System(jac.scaled(loose, loose), 1.0 * held, sizes, self._delta, barrier.sides, damping)
        allowed = _rounding(state, jac)
        allowed += 0.01 * allowed.mean() + 1e-100

        def step(f: Vector, to_bounds: Vector) -> Vector | None:
            rhs = -loose * (f + jac.matvec(to_bounds))
            found = refined(
                system.product, system.roughly, rhs, 1 / allowed, 1.0, most_steps=_FINISHING_STEPS
            )
            return None if found is None else to_bounds + loose * found.x

        return step

    def _relax(self) -> None:
        """One bad pivot must not leave delta high for good."""
        if self._delta > _FIRST:
            self._multiply(_DECAY)

    def _multiply(self, factor: float) -> None:
        self._delta = min(max(self._delta * factor, _LEAST), _MOST)

    def _sizes(self, state: State) -> Vector:
        magnitudes = np.abs(state.x)
        return self._barrier.least(state.gaps, magnitudes + (_LEAST_SIZE * float(magnitudes.mean()) or 1.0))


def first_step(jac: Matrix, diagonal: Vector, rhs: Vector, sides: Vector | None) -> Vector | None:
    """A rough solution, before anything is known of the sizes.

    None if pivots on the diagonal do not give one, which shows that the problem is far from monotone.
    """
    system = _System(jac, diagonal, np.ones(jac.n), 3 * _FIRST, sides)
    if (dx := system.roughly(rhs)) is None:
        return None
    return dx if largest(system.product(dx) + system.shift * dx - rhs) <= _ROUGH * largest(rhs) else None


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


def _rounding(state: State, jac: Matrix) -> Vector:
    return np.asarray(_EPS * (jac.absolute_product(state.x) + np.abs(state.f)))
