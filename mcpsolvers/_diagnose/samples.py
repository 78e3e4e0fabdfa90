"""F and its Jacobian at a point and at a few others nearby, which the checks of `diagnose` share.

A derivative that vanishes at one point, as that of x**2 does at 0, is no fault of the model. The other
points tell such an accident from a property of F.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from .._differences import DetectingDifferences, differences_for
from .._linalg.conversion import MatrixReader
from .._linalg.matrix import Matrix, Vector
from .._linalg.sparse import with_entries
from .._model.evaluator import UserSystem
from .._reporting.names import Names

# Relative distances of the other points: one beside the given point, and two well away from it.
_SAMPLE_RADII = (1e-3, 0.3, 0.9)
# The largest dense Jacobian that is built one column at a time.
COLUMNWISE_LIMIT = 2000


class Sample(NamedTuple):
    x: Vector
    f: Vector
    matrix: Matrix | None
    """None where the Jacobian is undefined, or too costly to difference."""
    entries: Any
    """The same as a CSR array without stored zeros; None too for a large operator."""


class Samples:
    """`here` is the given point, `others` lie strictly inside the box, and `samples` have entries."""

    def __init__(self, user: UserSystem, x: Vector, f: Vector) -> None:
        problem = user.problem
        self.user, self.names = user, Names(problem)
        self.random = np.random.default_rng(0)
        self.movable = user.lower < user.upper
        self.equations = np.zeros(user.n, dtype=bool) if user.equations is None else user.equations
        self.exact = not isinstance(problem.jac, str) or problem.jac == "cs"
        self.affordable, self._differences = True, None
        if isinstance(problem.jac, str):
            scheme, box = "cs" if self.exact else "3-point", (user.lower, user.upper)
            differences = differences_for(user.fun, scheme, box, problem.jac_sparsity, None, exact=True)
            differences.allow_for(user.precision)
            if isinstance(differences, DetectingDifferences) and user.n > COLUMNWISE_LIMIT:
                self.affordable = not differences.is_dense(x, f)
            self._differences = differences
        self._linear: Sample | None = None
        self.here = self._sample(x, f)
        points = (self.moved(x, radius, self.movable) for radius in _SAMPLE_RADII)
        self.others = [self._sample(*point) for point in points if point is not None]
        self.samples = [sample for sample in (self.here, *self.others) if sample.entries is not None]

    def moved(self, x: Vector, radius: float, which: Vector) -> tuple[Vector, Vector] | None:
        """A random point of the box that differs from x in the masked variables, with F there."""
        above, below = self.user.upper - x, x - self.user.lower
        for shrink, side in ((1, 1), (1, -1), (0.1, 1), (1e-2, 1), (1e-2, -1), (1e-4, 1), (1e-4, -1)):
            size = shrink * radius * np.maximum(np.abs(x), 1.0 if shrink == 1 else np.where(x == 0, 1.0, 0.0))
            ahead, behind = (above, below) if side > 0 else (below, above)
            forward = (ahead >= size) | (ahead >= behind)
            step = np.where(forward, np.minimum(size, radius * ahead), -np.minimum(size, radius * behind))
            point = x + side * which * step * self.random.uniform(0.2, 1.0, len(x))
            if (f := self.user.fun(point)) is not None:
                return point, f
        return None

    def at(self, x: Vector) -> Sample | None:
        """A further sample, if F is defined at x."""
        return None if (f := self.user.fun(x)) is None else self._sample(x, f)

    def _sample(self, x: Vector, f: Vector) -> Sample:
        if self._linear is not None:
            return self._linear._replace(x=x, f=f)
        if not self.affordable:
            return Sample(x, f, None, None)
        if self._differences is None:
            matrix = self.user.calls.jac(x)
        else:
            matrix = MatrixReader(len(x)).read(self._differences(x, f))
        sample = Sample(x, f, matrix, None if matrix is None else _entries(matrix))
        if self.user.linear:
            self._linear = sample
        return sample


def _entries(matrix: Matrix) -> Any:
    if not matrix.has_entries and matrix.n > COLUMNWISE_LIMIT:
        return None
    entries = csr_array(with_entries(matrix).export(), copy=True)
    entries.eliminate_zeros()
    return entries


def line_sizes(array: Any, axis: int) -> Vector:
    """The largest magnitude in each row (axis 1) or column (axis 0) of a sparse array."""
    listed = array.tocoo()
    sizes = np.zeros(array.shape[1 - axis])
    np.maximum.at(sizes, listed.row if axis else listed.col, np.abs(listed.data))
    return sizes


def rescaled(array: Any, rows: Vector, columns: Vector) -> Any:
    """diag(rows) A diag(columns), without stored zeros."""
    product = csr_array(diags_array(rows.astype(float)) @ array @ diags_array(columns.astype(float)))
    product.eliminate_zeros()
    return product
