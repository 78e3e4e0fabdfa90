"""Small nonlinear problems that were made to be awkward for Newton's method."""

from __future__ import annotations

import numpy as np

from .._core.problem import Problem
from ._common import Array, ncp, numbered_start

BILLUPS_STARTS = ((0,), (3,), (0.1,))
KOJIMA_STARTS = (
    (0, 0, 0, 0),
    (1, 1, 1, 1),
    (100, 100, 100, 100),
    (1, 0, 1, 0),
    (1, 0, 0, 0),
    (0, 1, 1, 0),
    (0, 1, 0, 1),
    (1.25, 0, 0, 0.5),
)
WATSON_STARTS = ((0,) * 5, (1,) * 5, (2,) * 5, (3,) * 5, (5, 4, 3, 2, 1), (8,) * 5)


def billups(start: int = 1) -> Problem:
    """F(x) = (x - 1)^2 - 1.01 against x >= 0.

    The solution is 1 + sqrt(1.01). Near 0 the usual merit functions have a local minimum that is no
    solution. From S. C. Billups, "Improving the robustness of complementarity solvers using proximal
    perturbations" (1996).

    Parameters
    ----------
    start : {1, 2, 3}
        Start from 0, 3 or 0.1.
    """
    return ncp(
        lambda x: (x - 1) ** 2 - 1.01, lambda x: np.diag(2 * (x - 1)), numbered_start(BILLUPS_STARTS, start)
    )


def _kojima(linear: Array, constant: Array, start: int) -> Problem:
    """Both of Kojima's problems are one quadratic in (x1, x2) plus an affine part."""
    quadratic: Array = np.array([[3.0, 2, 2], [2, 0, 1], [3, 1, 2], [1, 0, 3]])  # of x1^2, x1 x2, x2^2

    def fun(x: Array) -> Array:
        monomials: Array = np.array([x[0] ** 2, x[0] * x[1], x[1] ** 2])
        return quadratic @ monomials + linear @ x + constant

    def jac(x: Array) -> Array:
        slopes: Array = np.array([[2 * x[0], 0, 0, 0], [x[1], x[0], 0, 0], [0, 2 * x[1], 0, 0]])
        return quadratic @ slopes + linear

    return ncp(fun, jac, numbered_start(KOJIMA_STARTS, start))


def josephy(start: int = 1) -> Problem:
    """Kojima and Josephy's quadratic problem in four variables, solved by (sqrt(6) / 2, 0, 0, 1 / 2).

    From N. H. Josephy, "Newton's method for generalized equations" (1979).

    Parameters
    ----------
    start : int
        One of the eight starts of MCPLIB (Dirkse and Ferris, 1995), from 1.
    """
    linear = np.array([[0.0, 0, 1, 3], [1, 0, 3, 2], [0, 0, 2, 3], [0, 0, 2, 3]])
    return _kojima(linear, np.array([-6.0, -2, -1, -3]), start)


def kojshin(start: int = 1) -> Problem:
    """Kojima and Shindo's variant of `josephy`, which has two solutions.

    They are (1, 0, 3, 0) and (sqrt(6) / 2, 0, 0, 1 / 2). The second is degenerate: x3 = F3 = 0.

    Parameters
    ----------
    start : int
        One of the eight starts of MCPLIB (Dirkse and Ferris, 1995), from 1.
    """
    linear = np.array([[0.0, 0, 1, 3], [1, 0, 10, 2], [0, 0, 2, 9], [0, 0, 2, 3]])
    return _kojima(linear, np.array([-6.0, -2, -9, -3]), start)


def watson(start: int = 1) -> Problem:
    """Watson's problem: F is the gradient of ``exp(|x - c|^2)`` with c = (-1, 0, 1, 2, 3), and x >= 0.

    The solution (0, 0, 1, 2, 3) is degenerate, and F is of order 1e7 at the origin.

    Parameters
    ----------
    start : int
        From 1 to 6: all variables at 0, 1, 2 or 3; (5, 4, 3, 2, 1); all at 8.
    """
    centre = np.arange(-1.0, 4.0)

    def fun(x: Array) -> Array:
        offset = x - centre
        gradient: Array = 2 * np.exp(offset @ offset) * offset
        return gradient

    def jac(x: Array) -> Array:
        offset = x - centre
        hessian: Array = 2 * np.exp(offset @ offset) * (np.eye(5) + 2 * np.outer(offset, offset))
        return hessian

    return ncp(fun, jac, numbered_start(WATSON_STARTS, start))
