"""Scaling of rows and variables by powers of two, which is exact.

"rows" divides each row by its largest derivative. "full" is the same in any units: the logarithms r and c
of the row and variable scales minimise

    sum (log|J_ij| + r_i + c_j)^2 + sum (log|x_j| - c_j)^2 + w sum (log|F_i| + r_i)^2

over the nonzero terms at the start (after Curtis and Reid, 1972), and a change of units only shifts that
minimiser. A few balancing sweeps then bring the largest entry of each row and column near one.
"""

from __future__ import annotations

import numpy as np

from .._linalg.context import current_context
from .._linalg.matrix import Matrix, Vector
from .._model.system import System

# The w above. A value of F says less about units than a derivative does.
_VALUE_WEIGHT = 0.1
# Terms this many powers of two below the fit are rounding or a vanishing factor, not a unit.
_OUTLIER_OCTAVES = 10.0
# Scales are rounded to powers of two, so a rough fit will do.
_FIT_ITERATIONS = 40
_FIT_TOLERANCE = 1e-2
# Each halves the logarithm of the imbalance that the fit leaves.
_BALANCING_SWEEPS = 3
_MAX_DENSE_FIT_ORDER = 1500


class Scaled(System):
    """G(y) = rows * F(columns * y)."""

    def __init__(self, inner: System, rows: Vector, columns: Vector | None = None) -> None:
        self.inner, self.rows, self.columns = inner, rows, columns
        super().__init__(self._down(inner.lower), self._down(inner.upper), inner.equations, inner.linear)
        self.floor, self.ceiling = self._down(inner.floor), self._down(inner.ceiling)
        self._last: tuple[Matrix, Matrix] | None = None

    def _down(self, x: Vector) -> Vector:
        return x if self.columns is None else x / self.columns

    def _up(self, y: Vector) -> Vector:
        return y if self.columns is None else y * self.columns

    def point(self, x: Vector, f: Vector) -> tuple[Vector, Vector]:
        """A point of the inner system and F there, in this system's units."""
        return self._down(x), self.rows * f

    def inner_point(self, y: Vector, g: Vector) -> tuple[Vector, Vector]:
        """The reverse of `point`."""
        return self._up(y), g / self.rows

    def fun(self, x: Vector) -> Vector | None:
        f = self.inner.fun(self._up(x))
        return None if f is None else self.rows * f

    def jac(self, x: Vector) -> Matrix:
        matrix = self.inner.jac(self._up(x))
        if self._last is None or self._last[0] is not matrix:
            self._last = matrix, matrix.scaled(self.rows, self.columns)
        return self._last[1]

    def to_user(self, x: Vector) -> Vector:
        return self.inner.to_user(self._up(x))

    def from_user(self, x: Vector) -> Vector:
        return self._down(self.inner.from_user(x))

    def error(self, x: Vector, f: Vector) -> float:
        return self.inner.error(self._up(x), f / self.rows)


def reciprocal_power(sizes: Vector) -> Vector:
    """A power of two near the reciprocal of each size; 1 for a size of zero."""
    return np.asarray(np.ldexp(1.0, -np.frexp(0.75 * sizes)[1]))


def scaled(system: System, x: Vector, f: Vector, kind: str) -> tuple[System, tuple[Vector, Vector]]:
    """The system under a scaling that is chosen at x, and that point in its units."""
    if kind == "none":
        return system, (x, f)
    jac = system.jac(x)
    columns = _variable_scales(system, jac, x, f) if kind == "full" else None
    sizes = (jac if columns is None else jac.scaled(np.ones(system.n), columns)).row_norms()
    # A row that is flat at this point has only its value to go by.
    sizes = np.maximum(sizes, 1e-8 * np.abs(f))
    view = Scaled(system, reciprocal_power(np.clip(sizes, 1e-100 * (sizes > 0), 1e100)), columns)
    return view, view.point(x, f)


def is_too_full(jac: Matrix) -> bool:
    """Whether listing the entries of a dense matrix and fitting scales to them would outlast many solves."""
    return not jac.has_pattern and jac.n > _MAX_DENSE_FIT_ORDER


def _variable_scales(system: System, jac: Matrix, x: Vector, f: Vector) -> Vector | None:
    if is_too_full(jac) or (listed := jac.entries()) is None:
        return None
    n, (rows, columns, values) = system.n, listed
    width = system.ceiling - system.floor
    sizes = np.where(x != 0, np.abs(x), np.where(np.isfinite(width), width, 0.0))
    sized, valued = sizes.nonzero()[0], f.nonzero()[0]
    # Unknowns are r, then c, then a zero that stands for the absent one in a term with a single unknown.
    first = np.concatenate([rows, valued, n + sized])
    second = np.concatenate([n + columns, np.full(len(valued) + len(sized), 2 * n)])
    logs = np.log2(np.concatenate([np.abs(values), np.abs(f[valued]), 1 / sizes[sized]]).clip(1e-100, 1e100))
    weights = np.concatenate([np.ones(len(rows)), np.full(len(valued), _VALUE_WEIGHT), np.ones(len(sized))])
    weights[len(rows) + len(valued) :][x[sized] == 0] = _VALUE_WEIGHT
    scales = fit_logarithms(first, second, logs, weights, np.zeros(2 * n + 1))
    residual = np.abs(logs + scales[first] + scales[second])
    if residual.max(initial=0) > _OUTLIER_OCTAVES / 2:
        scales = fit_logarithms(
            first, second, logs, weights / (1 + (2 * residual / _OUTLIER_OCTAVES) ** 4), scales
        )
    by_row, by_column = np.exp2(scales[:n]), np.exp2(scales[n:-1])
    for _ in range(_BALANCING_SWEEPS):
        balanced = jac.scaled(by_row, by_column)
        for scale, norms in ((by_row, balanced.row_norms()), (by_column, balanced.column_norms())):
            scale /= np.sqrt(np.where(norms > 0, norms, 1.0))
    return reciprocal_power(np.clip(1 / by_column, 1e-30, 1e30))


def fit_logarithms(first: Vector, second: Vector, logs: Vector, weights: Vector, z: Vector) -> Vector:
    """Minimise sum w (log + z[first] + z[second])^2 with z[-1] = 0, by conjugate gradients from z."""

    def gathered(terms: Vector) -> Vector:
        total = np.bincount(first, terms, len(z)) + np.bincount(second, terms, len(z))
        total[-1] = 0
        return total.astype(float, copy=False)

    diagonal = np.maximum(gathered(weights), 1e-12)
    residual = -gathered(weights * (logs + z[first] + z[second]))
    direction, previous = np.zeros(len(z)), 1.0
    context = current_context()
    for _ in range(_FIT_ITERATIONS):
        context.check_interrupt("scaling")
        correction = residual / diagonal
        size = float(residual @ correction)
        if size < _FIT_TOLERANCE * len(z):
            break
        direction = correction + size / previous * direction
        image = gathered(weights * (direction[first] + direction[second]))
        length, previous = size / (direction @ image), size
        z, residual = z + length * direction, residual - length * image
    return z
