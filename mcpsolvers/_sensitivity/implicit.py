"""The derivative of a solution by the implicit function theorem on its active set.

Let A be the variables at a bound b(p), and I the rest. While that split holds,

    dx_A = b'(p) dp    and    J_II dx_I = -(F_p + J_IA b'(p))_I dp,

so one factorization of J_II serves every direction, and one of its transpose every adjoint. The split holds
near p if J_II is regular and no pair has both its variable at a bound and F = 0. For what remains true
otherwise, see `singular` and `one_sided`.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._linalg.matrix import Solve, Vector
from .._model.inputs import Labels, label
from .._reporting.frames import Table, Tabular
from .._reporting.names import Names, grouped
from .one_sided import OneSided
from .point import SolutionPoint


class Flat:
    """One value of p as a vector of floats, and the way back to the form that the user's code takes."""

    def __init__(self, p: Any, names: Sequence[str] | None = None) -> None:
        self._p = p
        self.keys = list(p.keys()) if hasattr(p, "keys") else None
        array = np.array(p if self.keys is None else [p[key] for key in self.keys], dtype=object)
        for k, value in enumerate(array.ravel() if self.keys is None else array):
            if not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
                where = "" if array.ndim == 0 else f" at {k if self.keys is None else self.keys[k]!r}"
                raise ValueError(f"p must hold finite real numbers, but has {value!r}{where}")
        self.shape, self._names = array.shape, self.keys if names is None else names
        self.values = array.astype(float).ravel()

    def name(self, k: int) -> str:
        return label(self._names, k, "p") if self.shape else "p"

    def restore(self, values: Vector) -> Any:
        p = self._p
        if self.keys is not None:
            named = dict(zip(self.keys, values.tolist(), strict=True))
            return named if isinstance(p, Mapping) else type(p)(named)
        if isinstance(p, tuple):
            return getattr(p, "_make", tuple)(values.reshape(self.shape).tolist())
        return values.reshape(self.shape).copy() if self.shape else values[0]


class Sensitivity(Tabular):
    """The derivatives of a solution x with respect to parameters p.

    Its tables have a row for each variable and a column for each parameter.

    Attributes
    ----------
    dxdp : ndarray, shape ``(n, *p.shape)``
        All the derivatives, computed on first use.
    success : bool
        Whether they can be trusted. If not, `message` says why.
    message : str
    warnings : list of str
        The reasons to distrust them, one by one.
    singular : bool
        The system on the active set is singular, and the derivatives that it leaves open are NaN.
    undetermined : ndarray of bool
        The variables that have no derivatives for that reason.
    degenerate : ndarray of bool
        The pairs with the variable at a bound and F zero.
    active_mask : ndarray
        The active set that was used: -1 at a lower bound, 1 at an upper one, otherwise 0.
    """

    _keys: list[Any] | None = None
    _one_sided: OneSided | None = None

    def __init__(
        self, point: SolutionPoint, forcing: Any, flat: Flat, rough: list[int], faults: list[str]
    ) -> None:
        """`forcing` is from `Forcing.matrix`, and its `rough` columns are undefined.

        `faults` are what checks have found wrong with the derivatives of F.
        """
        n, inverse = len(point.x), point.pseudoinverse
        self._point, self._forcing, self._shape, self._rough = point, forcing[:n], flat.shape, rough
        self._keys, self._parameters = flat.keys, flat.name
        if point.degenerate.any():
            self._one_sided = OneSided(point, self._forcing, forcing[n:])
        self.singular, self.degenerate, self.active_mask = point.singular, point.degenerate, point.mask
        self.undetermined = point.free & point.singular
        if inverse is not None:
            self.undetermined[point.free] = inverse.right.any(axis=0)
        self._jumps = ~self._is_solvable(self._forcing)
        cautions = faults + self._cautions()
        self.success, self.warnings = not cautions, cautions
        self.message = " ".join(cautions) or "The solution is differentiable."

    def __repr__(self) -> str:
        return f"<Sensitivity: {self.message}>"

    @cached_property
    def dxdp(self) -> Vector:
        columns = self._forward(self._forcing.toarray())
        columns[:, self._rough] = np.nan
        return columns.reshape(len(columns), *self._shape)

    def forward(self, dp: Any) -> Vector:
        """The change of x along `dp`, which has the shape of p: dx/dp times dp, for one solve.

        With degenerate pairs it is the one-sided derivative, and NaN where there is none or it is not unique.
        """
        Labels(p=self._keys).add(dp, "dp")
        direction = np.asarray(dp, dtype=float)
        if direction.shape != self._shape and not direction.size == self._forcing.shape[1] == 1:
            raise ValueError(f"dp has shape {direction.shape}, but p has shape {self._shape}")
        direction = direction.ravel()
        if direction[self._rough].any():
            return np.full(len(self.active_mask), np.nan)
        if self._one_sided is None or (self.singular and self._point.pseudoinverse is None):
            return self._forward(self._forcing @ direction[:, None])[:, 0]
        with np.errstate(all="ignore"):
            return self._one_sided.along(direction)

    def adjoint(self, weights: Any) -> Vector:
        """The gradient of ``weights @ x`` with respect to p, for one solve; one for each row if 2-D."""
        point = self._point
        point.system.problem._known_labels().add(weights, "weights", [max(np.ndim(weights) - 1, 0)])
        array = np.array(weights, dtype=float, ndmin=1)
        if array.ndim > 2 or array.shape[-1] != len(self.active_mask):
            raise ValueError(f"weights has shape {array.shape}, but x has {len(self.active_mask)} entries")
        if not point.has_transpose and not self.singular:
            return np.tensordot(array, self.dxdp, 1)
        columns = np.atleast_2d(array).T
        is_open = np.full(columns.shape[1], self.singular)
        if point.pseudoinverse is not None:
            is_open = ~point.pseudoinverse.determines(columns[point.free])
        gradients = self._forcing.T @ self._through(point.solve_transposed, columns)
        gradients[self._rough] = gradients[self._jumps] = gradients[:, is_open] = np.nan
        return np.asarray(gradients.T).reshape(array.shape[:-1] + self._shape)

    def _table(self) -> Table:
        names, columns = Names(self._point.system.problem), self.dxdp.reshape(len(self.active_mask), -1).T
        index = [("variable", [names.variable(i) for i in range(len(self.active_mask))])]
        return Table(index, [(self._parameters(k), column) for k, column in enumerate(columns)])

    def _is_solvable(self, forcing: Any) -> Vector:
        """By column, whether the linearised rows can stay zero. If not, the solution jumps or ends."""
        inverse = self._point.pseudoinverse
        if inverse is None:
            return np.ones(forcing.shape[1], dtype=bool)
        return inverse.is_solvable(forcing[self._point.free.nonzero()[0]])

    def _forward(self, forcing: Vector) -> Vector:
        jumps = ~self._is_solvable(forcing)
        changes = self._through(self._point.solve, forcing)
        changes[self.undetermined] = changes[:, jumps] = np.nan
        return changes

    def _through(self, solve: Solve, rhs: Vector) -> Vector:
        """Overwrite the free rows of `rhs` with the negated solution for them."""
        point = self._point
        is_hopeless = self.singular and point.pseudoinverse is None
        solved = None if is_hopeless or not rhs.size else solve(rhs[point.free])
        rhs[point.free] = np.nan if solved is None else 0.0 - solved
        return rhs

    def _cautions(self) -> list[str]:
        point, names, cautions = self._point, Names(self._point.system.problem), []
        if point.pseudoinverse is not None:
            cautions.append(
                "The system on the active set is singular, as with tied costs or prices without a numeraire. "
                f"It does not determine {names.variables(self.undetermined.nonzero()[0])}, so those "
                "derivatives are NaN."
            )
        elif point.singular:
            cautions.append(
                "The system on the active set is singular, or too nearly so for the accuracy of x and the "
                "Jacobian, so the derivatives are NaN. The solution may not be isolated (prices without a "
                "numeraire, tied costs), or may be at a fold."
            )
            if not point.jac.has_entries:
                cautions.append(
                    "Or GMRES did not converge on products with the Jacobian: pass it as a sparse jac."
                )
        if self._jumps.any():
            listed = grouped(self._parameters, self._jumps.nonzero()[0])
            cautions.append(f"A change of {listed} makes the solution jump or end, so those are all NaN.")
        if point.degenerate.any():
            cautions.append(
                f"Degenerate at {names.variables(point.degenerate.nonzero()[0])}: the variable is at a bound "
                "and F is zero, so the solution may have a kink. dxdp and adjoint hold only for changes that "
                "keep the active set; forward gives the one-sided derivative in any direction."
            )
        if self._rough:
            listed = grouped(self._parameters, self._rough)
            cautions.append(f"F or a bound has no derivative with respect to {listed}, so those are NaN.")
        return cautions
