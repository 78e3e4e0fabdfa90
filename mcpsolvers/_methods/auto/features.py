"""What is cheap to learn about a problem at its start, from which the default method chooses its stages."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ..._linalg.matrix import Matrix, Vector, largest
from ..._model.system import System
from ..._presolve.reduce import Start
from ..named import under_scaling
from .newton import LARGE, starts_near

# At a calibrated start, this fraction of the variables is nonzero and inside its bounds.
_INTERIOR_FRACTION = 0.7
# After a shock, this fraction of the rows still holds to the relative tolerance below.
_SATISFIED_FRACTION = 0.25
_SATISFIED_RTOL = 1e-4
# With less of its diagonal, a Jacobian is taken for that of a network or a linear program.
_SKEW_DIAGONAL_FRACTION = 0.4
# Factors with this many entries take a few hundredths of a second.
_HIGH_FILL_ENTRIES = 1_000_000
# A few rows without a diagonal, such as budgets, seldom make a guess singular.
_POSITIVE_DIAGONAL_FRACTION = 0.99
# Pivoting takes about n steps, each of which costs at least n operations.
_MAX_PIVOTING_ORDER = 3000
# A linear model with a smaller relative error is exact but for rounding.
_AFFINE_RTOL = 1e-9


class Features:
    """Each fact is found when it is first asked for."""

    def __init__(self, system: System, start: Start) -> None:
        self.system, self.start = system.freed(), start
        self._bounded = self.system.has_lower | self.system.has_upper
        self.is_large = system.n > LARGE

    @cached_property
    def jac(self) -> Matrix:
        return self.system.jac(self.start[0])

    @property
    def is_small_and_near(self) -> bool:
        return not self.is_large and starts_near(self.system, *self.start)

    @cached_property
    def is_affine(self) -> bool:
        return LinearModel(self.system, *self.start).looks_affine()

    @cached_property
    def starts_in_use(self) -> bool:
        """Whether a nonlinear model starts with most of its variables at sizes that someone has chosen."""
        if self.system.linear or np.count_nonzero(self._in_use) < _INTERIOR_FRACTION * self.system.n:
            return False
        return self.jac.has_entries and not self.is_affine

    @cached_property
    def _in_use(self) -> Vector:
        x = self.start[0]
        return np.asarray((x != 0) & (x > self.system.floor) & (x < self.system.ceiling))

    @cached_property
    def is_calibrated(self) -> bool:
        """Whether the start may be the solution of a nonlinear model before a change in its data."""
        if not self.starts_in_use:
            return False
        x, f = self.start
        holding = self._in_use & (np.abs(f) <= _SATISFIED_RTOL * self.jac.absolute_product(x))
        if np.count_nonzero(holding) >= _SATISFIED_FRACTION * self.system.n:
            return True
        # A shock may touch nearly every row. Then only signs of monotonicity speak for another method.
        is_skew = np.count_nonzero(self.jac.diagonal()) < _SKEW_DIAGONAL_FRACTION * self.system.n
        return self.is_large and not is_skew and not self.is_program

    @cached_property
    def suits_active_sets(self) -> bool:
        """Whether any guess of the active set gives a regular matrix, or a wrong guess costs little."""
        if not self.is_large:
            return False
        if not self.jac.has_entries or not self._bounded.any():
            return True
        strong = self.jac.diagonal() > 0
        if strong.mean() >= _POSITIVE_DIAGONAL_FRACTION:
            return True
        return bool(strong[self._bounded].all()) and self.jac.is_banded()

    @cached_property
    def symmetric(self) -> tuple[System, Start]:
        """The problem and its start under the scaling that keeps it monotone."""
        return under_scaling(self.system, self.start, "symmetric")

    @cached_property
    def is_program(self) -> bool:
        """Whether the Jacobian has the signs of a convex program's optimality conditions."""
        from ..._presolve.symmetry import Symmetric

        view, (x, _) = self.symmetric
        if not (isinstance(view, Symmetric) and view.is_symmetrizable):
            return False
        return bool(view.jac(x).diagonal().min() >= 0)

    @property
    def suits_interior(self) -> bool:
        """Whether to treat it as monotone. A small problem would not repay the search for its symmetry."""
        return self.jac.has_entries and self.is_large and (bool(self._bounded.any()) or self.is_program)

    @cached_property
    def has_high_fill(self) -> bool:
        """Whether hundreds of factorizations would take longer than a user will wait for a fallback."""
        return self.is_large and self.jac.factor_entries() > _HIGH_FILL_ENTRIES

    @property
    def suits_pivoting(self) -> bool:
        return self.system.linear and self.system.n <= _MAX_PIVOTING_ORDER and self.jac.has_entries

    @property
    def may_have_local_minima(self) -> bool:
        """The merit of a convex quadratic program has none, so searching for a way round them is no use."""
        return not (self.is_large and self.is_program and self.is_affine)

    @cached_property
    def is_diffusive(self) -> bool:
        return self.is_large and is_like_diffusion(self.jac)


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


def is_like_diffusion(jac: Matrix) -> bool:
    """Whether the diagonal is positive and the matrix is far from skew, in a sense that ignores units."""
    if not jac.has_entries:
        return bool(jac.diagonal().sum() > 0)
    if not jac.has_pattern or not (diagonal := jac.diagonal()).min() > 0:
        return False
    if np.count_nonzero(jac.export().data > 0) == jac.n:
        return True
    unit = jac.scaled(1 / diagonal).export()
    products = unit.multiply(unit.T)
    products.data = np.minimum(products.data, 0.0)
    return bool(products.sum(axis=1).min() > -1)
