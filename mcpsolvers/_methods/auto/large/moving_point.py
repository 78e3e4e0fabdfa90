"""The current point of the large-scale methods, and its Jacobian."""

from __future__ import annotations

import math

import numpy as np

from ...._core.system import System
from ...._linalg.matrix import Matrix, Vector, largest

# A linear model with a smaller relative error is exact but for rounding.
_AFFINE_RTOL = 1e-9


class LinearModel:
    """A point of the box with F and a Jacobian, which is kept for as long as it predicts F to rounding.

    That spares the work on a linear problem that is given as plain functions.
    """

    def __init__(self, system: System, x: Vector, f: Vector) -> None:
        self._system, self.x, self.f = system, x, f
        self._jac: Matrix | None = None
        self.model_error = 0.0 if system.linear else math.inf
        """The relative error of the linear model along the last move."""

    @property
    def exact(self) -> bool:
        return self.model_error <= _AFFINE_RTOL

    @property
    def jac(self) -> Matrix:
        if self._jac is None:
            self._jac = self._system.jac(self.x)
        return self._jac

    def move(self, x: Vector, f: Vector) -> None:
        self.model_error = 0.0 if self._system.linear else self._model_error(x, f)
        if not self.exact:
            self._jac = None
        self.x, self.f = x, f

    def looks_affine(self) -> bool:
        """Whether F is affine along a random move of every variable."""
        system = self._system
        if system.linear:
            return True
        reach = np.random.default_rng(0).uniform(0.05, 0.1, system.n) * (1 + np.abs(self.x))
        x = system.inward(self.x + reach, reach)
        return (f := system.fun(x)) is not None and self._model_error(x, f) <= _AFFINE_RTOL

    def _model_error(self, x: Vector, f: Vector) -> float:
        change = self.jac.matvec(x - self.x)
        return largest(f - self.f - change) / max(largest(change), 1e-300)
