"""The derivative of a solution by the implicit function theorem on its active set.

Let A be the variables at a bound b(p), and I the rest. While that split holds,

    dx_A = b'(p) dp    and    J_II dx_I = -(F_p + J_IA b'(p))_I dp,

so one factorization of J_II serves every direction, and one of its transpose every adjoint. The split holds
near p if J_II is regular and no pair has both its variable at a bound and F = 0.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._core.driver import ACCEPTABLE_TOLERANCE
from .._differences import differences_for
from .._differences.directional import typical_sizes
from .._linalg.conversion import MatrixReader
from .._linalg.iterative import krylov_solve
from .._linalg.matrix import Matrix, Solve, Vector, largest, singular
from .._model.evaluator import UserSystem
from .._model.inputs import Labels, label
from .._model.problem import Problem
from .._reporting.names import Names, grouped

# For Krylov solves. With differenced products the tolerance follows their error, up to the loosest.
_EXACT_RTOL = 1e-10
_LOOSEST_RTOL = 1e-3
# A solve counts if its relative residual is this small, or is within the factor below of its tolerance.
_ACCEPTABLE_RESIDUAL = 1e-6
_ACCEPTABLE_RTOL_FACTOR = 10
# The relative change of the derivatives, within what is known of the Jacobian, that makes them worthless.
_MAX_DERIVATIVE_ERROR = 1e-2
# The error of a Jacobian's entry, and the residual that cannot be helped, in roundings of F.
_ENTRY_ROUNDINGS = 45
_RESIDUAL_ROUNDINGS = 8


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


def balanced_factor(block: Matrix, precision: float | None) -> Solve:
    """`precision` is that of F if the block comes from its differences, and otherwise None."""
    norms = block.row_norms()
    if not norms.all():
        return singular
    # Rows in different units would mislead the pivoting.
    balanced = block.scaled(1 / norms)
    if block.has_entries:
        solve = balanced.factor()
    else:
        # GMRES would never get below the noise of differenced products.
        rtol = _EXACT_RTOL if precision is None else min(1e3 * precision ** (2 / 3), _LOOSEST_RTOL)
        solve = partial(_converged_solve, balanced, rtol)
    return lambda rhs: solve((rhs.T / norms).T)


def _converged_solve(block: Matrix, rtol: float, rhs: Vector) -> Vector | None:
    """An unfinished solution may do for a Newton step, but would be a wrong derivative."""
    columns, allowed = [], max(_ACCEPTABLE_RESIDUAL, _ACCEPTABLE_RTOL_FACTOR * rtol)
    for column in rhs.reshape(block.n, -1).T:
        x = krylov_solve(block, column, "gmres", rtol)
        if x is None or np.linalg.norm(block.matvec(x) - column) > allowed * np.linalg.norm(column):
            return None
        columns.append(x)
    return np.array(columns).T.reshape(rhs.shape)


_SINGLE = float(np.finfo(np.float32).eps)


class SolutionPoint:
    """A solution's active set, the factors of its free block, and the reasons to distrust them."""

    def __init__(self, problem: Problem, tol: float | None) -> None:
        system = self.system = UserSystem(problem)
        self.tol = ACCEPTABLE_TOLERANCE if tol is None else tol
        x = self.x = system.project(system.x0)
        if (f := system.fun(x)) is None:
            raise ValueError("x is not a solution: F is undefined there")
        self.f, self.precision = f, self._precision(f)
        self._differences = None
        if isinstance(problem.jac, str):
            box = system.lower, system.upper
            self._differences = differences_for(
                system.fun, problem.jac, box, problem.jac_sparsity, None, exact=True
            )
            self._differences.allow_for(self.precision)
        self.jac = self._jacobian(x, 1.0)
        self._require_solution(up_to_rounding=tol is None)
        fixed = self.fixed = system.lower == system.upper
        self.paired = np.ones(system.n, dtype=bool) if system.equations is None else fixed | ~system.equations
        self.mask = np.where(x - system.lower <= f, -1, x - system.upper >= f) * self.paired
        self.free = self.mask == 0
        self.distance = np.minimum(x - system.lower, system.upper - x)
        self.degenerate = np.zeros(system.n, dtype=bool)
        block = self._block = self.jac.submatrix(self.free) if self.free.any() else None
        self.solve: Solve = np.copy if block is None else self._factor(block)
        onto = np.where(self.mask < 0, system.lower, np.where(self.mask > 0, system.upper, x))
        self.newton_step = onto - x
        correction = self.solve(-(f + self.jac.matvec(self.newton_step))[self.free])
        self.newton_step[self.free] = np.nan if correction is None else correction
        self.singular = block is not None and (correction is None or not self._is_regular(block))

    @cached_property
    def solve_transposed(self) -> Solve:
        return np.copy if self._block is None else self._factor(self._block.transposed())

    @cached_property
    def has_transpose(self) -> bool:
        """An operator that comes without one is taken to be symmetric, which here would be a wrong answer."""
        if self.jac.has_entries:
            return True
        u, v = np.random.default_rng(0).normal(size=(2, self.jac.n))
        terms = u * self.jac.matvec(v)
        return bool(abs(terms.sum() - self.jac.rmatvec(u) @ v) <= 1e-12 * np.abs(terms).sum())

    def _factor(self, block: Matrix) -> Solve:
        return balanced_factor(block, None if self._differences is None else self.precision)

    def _precision(self, f: Vector) -> float:
        """That of F's type; or single, if F only converts its result to double, as a wrapper of JAX may."""
        system, stated = self.system, self.system.precision
        if stated >= _SINGLE or not np.array_equal(f, f.astype(np.float32)):
            return stated
        move = 1e-2 * typical_sizes(self.x) * np.random.default_rng(0).uniform(0.5, 1, system.n)
        other = system.fun(system.inward(self.x + move, move))
        single = other is not None and (other != f).any() and np.array_equal(other, other.astype(np.float32))
        return _SINGLE if single else stated

    def _require_solution(self, up_to_rounding: bool) -> None:
        system, names = self.system, self.system.problem.names
        errors = system.errors(system.x0, self.f)
        if up_to_rounding:
            errors[errors <= _RESIDUAL_ROUNDINGS * self.precision * self.term_sizes()] = 0.0
        errors = np.maximum(errors, np.abs(self.x - system.x0))
        if largest(errors) > self.tol:
            worst = label(names, int(errors.argmax()))
            raise ValueError(
                f"x is not a solution at these parameters: the residual of {worst} "
                f"is {errors.max():.1e}, above tol = {self.tol:g}. Solve first."
            )

    def _jacobian(self, x: Vector, stretch: float) -> Matrix:
        """`stretch` scales every step that stands in for a derivative, so that two values can be compared."""
        system, differences = self.system, self._differences
        if differences is None:
            inside = system.inward(x, stretch * 1e-10 * np.maximum(1.0, np.abs(x)))
            return system.calls.jac(x) or system.jac(inside)
        differences.relative_step *= stretch
        f = system.fun(x)
        matrix = MatrixReader(system.n).read(differences(x, self.f if f is None else f), repair=True)
        assert matrix is not None
        return matrix

    def _is_regular(self, block: Matrix) -> bool:
        """Whether the block stays regular within rounding, differencing error and the error of x.

        A Newton step estimates the error of x, and a second Jacobian is taken at its end. With E the
        change, the test is on the spectral radius of J^-1 E, which does not depend on units. A condition
        number would, and would pass x^2 = 0 solved to x = 1e-4.
        """
        other = self._jacobian(self.system.project(self.x + self.newton_step), 1.7).submatrix(self.free)
        random = np.random.default_rng(0)
        noise, v = (
            _ENTRY_ROUNDINGS * self.precision * random.normal(size=block.n),
            random.normal(size=block.n),
        )
        growth = []
        for _ in range(6):
            image = self.solve(other.matvec(v) - block.matvec(v) + noise * block.absolute_product(v))
            if image is None:
                return False
            growth.append(largest(image))
            v = image / (growth[-1] or 1.0)
        return growth[-1] * growth[-2] < _MAX_DERIVATIVE_ERROR**2

    def term_sizes(self) -> Vector:
        """About how large the terms of each F are, which sets its rounding error."""
        return np.asarray(np.abs(self.f) + self.jac.absolute_product(self.x))


class Sensitivity:
    """The derivatives of a solution x with respect to parameters p.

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
        The system on the active set is singular, and the free variables' derivatives are NaN.
    degenerate : ndarray of bool
        The pairs with the variable at a bound and F zero.
    active_mask : ndarray
        The active set that was used: -1 at a lower bound, 1 at an upper one, otherwise 0.
    """

    _keys: list[Any] | None = None

    def __init__(
        self, point: SolutionPoint, forcing: Any, flat: Flat, rough: list[int], faults: list[str]
    ) -> None:
        """`forcing` has F_p + J_IA b' in the free rows and b' in the others; `rough` columns have none.

        `faults` are what checks have found wrong with the derivatives of F.
        """
        self._point, self._forcing, self._shape, self._rough = point, forcing, flat.shape, rough
        self._keys = flat.keys
        self.singular, self.degenerate, self.active_mask = point.singular, point.degenerate, point.mask
        cautions = faults + _cautions(point, [flat.name(k) for k in rough])
        self.success, self.warnings = not cautions, cautions
        self.message = " ".join(cautions) or "The solution is differentiable."

    def __repr__(self) -> str:
        return f"<Sensitivity: {self.message}>"

    @cached_property
    def dxdp(self) -> Vector:
        forcing = self._forcing
        columns = self._through(self._point.solve, forcing.toarray())
        columns[:, self._rough] = np.nan
        return columns.reshape(len(columns), *self._shape)

    def forward(self, dp: Any) -> Vector:
        """The change of x along `dp`, which has the shape of p: dx/dp times dp, for one solve."""
        Labels(p=self._keys).add(dp, "dp")
        direction = np.asarray(dp, dtype=float)
        if direction.shape != self._shape and not direction.size == self._forcing.shape[1] == 1:
            raise ValueError(f"dp has shape {direction.shape}, but p has shape {self._shape}")
        change = self._through(self._point.solve, self._forcing @ direction.ravel())
        return change * np.nan if direction.ravel()[self._rough].any() else change

    def adjoint(self, weights: Any) -> Vector:
        """The gradient of ``weights @ x`` with respect to p, for one solve; one for each row if 2-D."""
        self._point.system.problem._known_labels().add(weights, "weights", [max(np.ndim(weights) - 1, 0)])
        array = np.array(weights, dtype=float, ndmin=1)
        if array.ndim > 2 or array.shape[-1] != len(self.active_mask):
            raise ValueError(f"weights has shape {array.shape}, but x has {len(self.active_mask)} entries")
        if not self._point.has_transpose:
            return np.tensordot(array, self.dxdp, 1)
        gradients = self._forcing.T @ self._through(self._point.solve_transposed, array.T)
        gradients[self._rough] = np.nan
        return np.asarray(gradients.T * (np.nan if self.singular else 1.0)).reshape(
            array.shape[:-1] + self._shape
        )

    def _through(self, solve: Solve, rhs: Vector) -> Vector:
        """Overwrite the free rows of `rhs` with the negated solution for them."""
        free = self._point.free
        solved = None if self.singular or not rhs.size else solve(rhs[free])
        rhs[free] = np.nan if solved is None else 0.0 - solved
        return rhs


def _cautions(point: SolutionPoint, rough: list[str]) -> list[str]:
    cautions = []
    if point.singular:
        cautions.append(
            "The system on the active set is singular, or too nearly so for the accuracy of x and the "
            "Jacobian, so the derivatives are NaN. The solution may not be isolated (prices without a "
            "numeraire, tied costs), or may be at a fold."
        )
        if not point.jac.has_entries:
            cautions.append(
                "Or GMRES did not converge on products with the Jacobian: pass it as a sparse jac."
            )
    if point.degenerate.any():
        pairs = Names(point.system.problem).variables(point.degenerate.nonzero()[0])
        cautions.append(
            f"Degenerate at {pairs}: the variable is at a bound and F is zero, so the solution may "
            "have a kink. The derivatives hold only for changes that keep the active set."
        )
    if rough:
        listed = grouped(rough.__getitem__, range(len(rough)))
        cautions.append(f"F or a bound has no derivative with respect to {listed}, so those are NaN.")
    return cautions
