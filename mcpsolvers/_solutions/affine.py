"""A small problem as dense arrays M and q, if it is linear or looks so."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.system import System
from .._linalg.matrix import Vector
from .landscape import sizes_at

# F is affine if it matches M x + q to rounding, at each of the distances below.
_AFFINE_RTOL = 1e-11
_AFFINE_TEST_RADII = (0.03, 0.3, 1.0, 3.0, 30.0)


class Affine(NamedTuple):
    """F(x) = M x + q. The rounding in q is a few eps times `q_terms`."""

    M: Vector
    q: Vector
    q_terms: Vector

    def agrees(self, x: Vector, f: Vector | None) -> bool:
        """Whether F, which is f at x, has this form there."""
        terms = np.abs(self.M) @ sizes_at(x) + self.q_terms
        return f is not None and bool((np.abs(self.M @ x + self.q - f) <= _AFFINE_RTOL * terms).all())


def affine_form(system: System, x: Vector, random: np.random.Generator) -> Affine | None:
    """The form of a system that is known to be linear, or that is so at several points around x."""
    # Nearest to the origin, the least of q is lost in rounding.
    base = system.project(np.zeros(system.n))
    if (f := system.fun(base)) is None:
        return None
    M = _stated_matrix(system, base) if system.linear else _secants(system, base, f, sizes_at(x))
    if M is None:
        return None
    form = Affine(M, f - M @ base, np.abs(f) + np.abs(M) @ np.abs(base))
    for radius in () if system.linear else _AFFINE_TEST_RADII:
        offset = radius * sizes_at(x) * random.standard_normal(system.n)
        for point in (system.project(x + offset), system.project(x - offset)):
            if not form.agrees(point, system.fun(point)):
                return None
    return form


def _stated_matrix(system: System, x: Vector) -> Vector:
    jac = system.jac(x)
    return np.column_stack([jac.matvec(unit) for unit in np.eye(system.n)])


def _secants(system: System, x: Vector, f: Vector, sizes: Vector) -> Vector | None:
    """Differences over long steps, which for a linear F are exact but for rounding."""
    M = np.zeros((system.n, system.n))
    upward = system.ceiling - x >= x - system.floor
    ends = system.project(x + 1024 * np.where(upward, sizes, -sizes))
    for j in np.flatnonzero(ends != x):
        point = x.copy()
        point[j] = ends[j]
        if (there := system.fun(point)) is None:
            return None
        M[:, j] = (there - f) / (ends[j] - x[j])
    return M
