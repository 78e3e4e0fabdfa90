"""A solution's active set, and the factors of the Jacobian's block on it."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from .._core.driver import ACCEPTABLE_TOLERANCE
from .._differences import differences_for
from .._differences.directional import Box, typical_sizes
from .._linalg.conversion import MatrixReader
from .._linalg.iterative import krylov_solve
from .._linalg.matrix import Matrix, Solve, Vector, largest, singular
from .._linalg.sparse import can_list, with_entries
from .._model.evaluator import UserSystem
from .._model.inputs import label
from .._model.problem import Problem
from .singular import Pseudoinverse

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
        self.differentiate_within((system.lower, system.upper))
        self._require_solution(up_to_rounding=tol is None)
        fixed = self.fixed = system.lower == system.upper
        self.paired = np.ones(system.n, dtype=bool) if system.equations is None else fixed | ~system.equations
        self.mask = np.where(x - system.lower <= f, -1, x - system.upper >= f) * self.paired
        self.free = self.mask == 0
        self.distance = np.minimum(x - system.lower, system.upper - x)
        self.degenerate = np.zeros(system.n, dtype=bool)
        block = self._block = self.jac.submatrix(self.free) if self.free.any() else None
        self.solve: Solve = np.copy if block is None else self._factor(block)
        self.singular = not self._can_be_solved()
        self.pseudoinverse: Pseudoinverse | None = None
        """For a singular block, if its rank is clear. `solve` then gives one solution of many."""
        if self.singular and block is not None and can_list(block):
            inverse = Pseudoinverse(with_entries(block), np.abs(x[self.free]))
            self.solve = inverse.solve
            if inverse.right.any() and self._can_be_solved():
                self.pseudoinverse = inverse

    def differentiate_within(self, box: Box) -> None:
        """Set `jac`. Differences stay in the box, so they leave out the columns that it fixes."""
        system, problem = self.system, self.system.problem
        self._differences = None
        if isinstance(problem.jac, str):
            pattern = problem.jac_sparsity
            self._differences = differences_for(system.fun, problem.jac, box, pattern, None, exact=True)
            self._differences.allow_for(self.precision)
        self.jac = self._jacobian(self.x, 1.0)

    def correction(self, f: Vector) -> Vector:
        """The change of the free variables that takes their rows of f to zero."""
        step, solved = np.zeros(len(f)), self.solve(-f[self.free])
        step[self.free] = np.nan if solved is None else solved
        return step

    def newton_step(self) -> Vector:
        """An estimate of the error of x."""
        system = self.system
        onto = np.where(self.mask < 0, system.lower, np.where(self.mask > 0, system.upper, self.x)) - self.x
        return np.asarray(onto + self.correction(self.f + self.jac.matvec(onto)))

    @cached_property
    def solve_transposed(self) -> Solve:
        if self.pseudoinverse is not None:
            return self.pseudoinverse.solve_transposed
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

    def _can_be_solved(self) -> bool:
        """Whether the block keeps its rank within rounding, differencing error and the error of x.

        A Newton step estimates the error of x, and a second Jacobian is taken at its end. With E the
        change, the test is on the spectral radius of J^-1 E, which does not depend on units. A condition
        number would, and would pass x^2 = 0 solved to x = 1e-4.
        """
        if (block := self._block) is None:
            return True
        if not np.isfinite(step := self.newton_step()).all():
            return False
        other = self._jacobian(self.system.project(self.x + step), 1.7).submatrix(self.free)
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
