"""Strongly monotone problems with a planted solution, which is therefore the only one."""

import numpy as np
from scipy.sparse import csr_array

from mcpsolvers import Problem

INF = np.inf
# Lower bound, upper bound, solution and F there: every kind of bound in each of its cases.
PAIRS = np.array([
    (0, INF, 0, 2), (0, INF, 1.5, 0), (-INF, 2, 2, -1), (-INF, 2, -1, 0), (-1, 1, -1, 0.5),
    (-1, 1, 1, -3), (-1, 1, 0.25, 0), (-INF, INF, -2, 0), (3, 3, 3, -4), (0.5, 0.5, 0.5, 1),
])  # fmt: skip


def planted(n=10, form=np.asarray, cubic=0.1):
    """The problem and its solution. `form` makes the Jacobian from a dense array; None takes differences."""
    lower, upper, solution, value = np.resize(PAIRS, (n, 4)).T
    matrix = 4 * np.eye(n) - 1.5 * np.eye(n, k=1) + 0.5 * np.eye(n, k=-1)
    sparse = csr_array(matrix)

    def fun(x):
        return sparse @ (x - solution) + cubic * (x**3 - solution**3) + value

    def jac(x):
        return form(matrix + np.diag(3 * cubic * x**2))

    return Problem(fun, np.full(n, 5.0), (lower, upper), jac=form and jac), solution
