"""The Karush-Kuhn-Tucker system of a variational inequality, as an MCP in z = (x, y).

    F(x) + A(x)' y   against   l <= x <= u,
    -g(x)            against   y >= 0, or y free for an equality,

where A is the Jacobian of g. The MCP is monotone whenever F is, the inequalities are convex and the
equalities linear.
"""

from __future__ import annotations

from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._linalg.conversion import is_operator
from .._linalg.matrix import DENSE_LIMIT, Vector
from .._model.evaluator import UserSystem
from .._model.inputs import label
from .._model.problem import Problem
from .constraints import Constraints, dense


def total(terms: list[Any]) -> Any:
    """The sum of square matrices: an operator if any is, else dense if any is."""
    if any(map(is_operator, terms)):
        return reduce(add, map(aslinearoperator, terms))
    return reduce(add, terms if all(map(sparse.issparse, terms)) else map(dense, terms))


def stays_dense(corner: Any, m: int) -> bool:
    """Whether m more rows and columns around a dense matrix are few enough to be dense too."""
    return isinstance(corner, np.ndarray) and m <= max(2 * len(corner), DENSE_LIMIT)


def saddle(corner: Any, rows: Any, diagonal: Vector | None = None) -> Any:
    """[[corner, rows'], [-rows, diag(diagonal)]], in a form that suits the corner."""
    m, n = rows.shape
    if not m:
        return corner
    lower = np.zeros(m) if diagonal is None else diagonal
    if is_operator(corner):

        def product(z: Vector, head: Any, sign: float) -> Vector:
            x, y = z.ravel()[:n], z.ravel()[n:]
            return np.concatenate([head(x) + sign * (rows.T @ y), lower * y - sign * (rows @ x)])

        return LinearOperator(
            (n + m, n + m),
            matvec=lambda z: product(z, corner.matvec, 1.0),
            rmatvec=lambda z: product(z, corner.rmatvec, -1.0),
            dtype=float,
        )
    if stays_dense(corner, m):
        rows, array = dense(rows), np.diag(np.concatenate([np.zeros(n), lower]))
        array[:n, :n], array[:n, n:], array[n:, :n] = corner, rows.T, -rows
        return array
    rows = sparse.csr_array(rows)
    return sparse.bmat([[sparse.csr_array(corner), rows.T], [-rows, sparse.diags_array(lower)]], format="csr")


class Kkt:
    """`primal` is F on its box, and counts the user's evaluations."""

    def __init__(self, primal: UserSystem, constraints: Constraints) -> None:
        self.primal, self.constraints, self.n = primal, constraints, primal.n

    def problem(self, y0: Vector) -> Problem:
        primal, constraints = self.primal, self.constraints
        lower = np.concatenate([primal.lower, np.where(constraints.equality, -np.inf, 0.0)])
        upper = np.concatenate([primal.upper, np.full(constraints.m, np.inf)])
        variables = [label(primal.problem.names, i) for i in range(self.n)]
        problem = Problem(
            self.fun,
            np.concatenate([primal.x0, y0]),
            (lower, upper),
            jac=self.jac,
            names=variables + [f"the multiplier of {name}" for name in constraints.labels],
            row_names=[f"stationarity in {name}" for name in variables]
            + [f"the slack of {name}" for name in constraints.labels],
        )
        problem._sparsity_note = primal.calls.sparsity_note
        problem._inner_precision = lambda: max(primal.precision, constraints.precision)
        return problem

    def fun(self, z: Vector) -> Vector:
        x, y = z[: self.n], z[self.n :]
        f = self.primal.calls.known_fun(x)
        rows = None if f is None else self.constraints.rows(x)
        if f is None or rows is None:
            return np.full(len(z), np.nan)
        return np.concatenate([f + rows[1].T @ y, -rows[0]])

    def jac(self, z: Vector) -> Any:
        x, y = z[: self.n], z[self.n :]
        rows = self.constraints.rows(x)
        if rows is None:
            raise ArithmeticError("a constraint is undefined here")
        return saddle(total([self.primal.jac(x).export(), *self.constraints.curvatures(x, y)]), rows[1])
