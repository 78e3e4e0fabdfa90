"""The linear problem behind one Newton step, and its proximal perturbations."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..._core.system import System
from ..._linalg.matrix import Vector, largest
from .basis import entries, explicit
from .pivoting import Lcp

_REMAINDER_WEIGHT = 1e-2
# The polar factor takes a dense singular value decomposition.
_MAX_POLAR_ORDER = 500
# The product may have this many times the entries of the Jacobian, and in any case this many.
_MAX_PRODUCT_FILL = 10
_ALWAYS_ALLOWED_ENTRIES = 100_000


class Subproblem:
    """F(x) + (J + shift P) z on the box of steps z from x.

    P is the identity, except among the equations, that is the rows and columns E of free variables. Their
    signs and order are arbitrary, so the identity could ruin a problem that is monotone in some other order.
    There P is -J[E, B] J[B, E], where B is the bounded variables: this changes sign and order with the
    equations, and is positive semidefinite for the optimality conditions of a convex program. Where it is
    singular, the orthogonal polar factor of the block stands in for the identity, if that is cheap to find.
    """

    def __init__(self, system: System, x: Vector, f: Vector) -> None:
        jac = self.jac = explicit(system.jac(x))
        self.size = largest(jac.row_norms()) or 1.0
        self._free = ~(system.has_lower | system.has_upper)
        self._exact = Lcp(entries(jac), f, system.lower - x, system.upper - x)

    def shifted(self, shift: float, plain: bool) -> Lcp:
        """The linear problem. With `plain`, P is the identity throughout."""
        lcp = self._exact
        if not shift:
            return lcp
        return lcp._replace(
            matrix=lcp.matrix + shift * (self._diagonal(np.ones(len(lcp.q))) if plain else self._perturbation)
        )

    def _diagonal(self, values: Vector) -> Any:
        if isinstance(self._exact.matrix, np.ndarray):
            return np.diag(values)
        from scipy.sparse import diags_array

        return diags_array(values, format="csc")

    @cached_property
    def _perturbation(self) -> Any:
        matrix, free = self._exact.matrix, self._free
        if not free.any():
            return self._diagonal(np.ones(len(free)))
        into, out_of = matrix * free[:, None] * ~free, matrix * ~free[:, None] * free
        dense = isinstance(matrix, np.ndarray)
        if not dense:
            into = into * _affordable((into != 0).sum(axis=0), (out_of != 0).sum(axis=1), matrix.nnz)
            # Masks leave zeros in place, which would still be multiplied.
            into.eliminate_zeros()
            out_of.eliminate_zeros()
        coupling = into @ out_of
        sizes = abs(coupling) @ np.ones(len(free))
        coupling = coupling * (-1 / np.where(sizes > 0, sizes, 1.0))[:, None]
        rest = np.where(sizes > 0, _REMAINDER_WEIGHT, 1.0)
        if not dense or np.count_nonzero(free) > _MAX_POLAR_ORDER:
            return coupling + self._diagonal(rest)
        block = np.ix_(free, free)
        try:
            left, _, right = np.linalg.svd(matrix[block] / self.size + coupling[block])
        except np.linalg.LinAlgError:
            return coupling + self._diagonal(rest)
        coupling[block] += rest[free, None] * (left @ right)
        return coupling + self._diagonal(1.0 * ~free)


def _affordable(column_lengths: Vector, row_lengths: Vector, entries: int) -> Vector:
    """The bounded variables that keep the product sparse. One in many equations would fill the block."""
    terms = column_lengths.astype(float) * row_lengths
    order = terms.argsort()
    kept = np.zeros(len(terms), dtype=bool)
    kept[order] = terms[order].cumsum() <= max(_MAX_PRODUCT_FILL * entries, _ALWAYS_ALLOWED_ENTRIES)
    return kept
