"""Small nonlinear problems that were made to be awkward for Newton's method.

First-order conditions of nonlinear programs.

For min f(x) over a box, subject to c(x) >= 0 or c(x) = 0, the variables are x and the multipliers y:

    grad f(x) - c'(x)' y   against x in its box,        c(x)   against y >= 0, or y free for an equation.

The programs, their numbers and their starts are those of W. Hock and K. Schittkowski, "Test examples for
nonlinear programming codes" (1981). The multipliers start at zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._model.problem import Problem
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


# A function's value, gradient and Hessian at x.
Smooth = Callable[[Array], tuple[float, Array, Array]]


def _kkt(
    objective: Smooth,
    x0: Sequence[float],
    box: tuple[float | Array, float | Array],
    inequalities: Sequence[Smooth] = (),
    equations: Sequence[Smooth] = (),
) -> Problem:
    constraints = [*inequalities, *equations]
    n, m = len(x0), len(constraints)

    def stacked(x: Array) -> list[Array]:
        return [np.array(part) for part in zip(*(c(x) for c in constraints), strict=True)]

    def fun(z: Array) -> Array:
        values, gradients, _ = stacked(z[:n])
        return np.concatenate([objective(z[:n])[1] - z[n:] @ gradients, values])

    def jac(z: Array) -> Array:
        _, gradients, hessians = stacked(z[:n])
        lagrangian = objective(z[:n])[2] - np.tensordot(z[n:], hessians, 1)
        return np.block([[lagrangian, -gradients.T], [gradients, np.zeros((m, m))]])

    lower = np.r_[np.full(n, box[0]), np.zeros(len(inequalities)), np.full(len(equations), -np.inf)]
    upper = np.r_[np.full(n, box[1]), np.full(m, np.inf)]
    names = [f"x{i + 1}" for i in range(n)] + [f"y{i + 1}" for i in range(m)]
    return Problem(fun, np.r_[x0, np.zeros(m)], (lower, upper), jac=jac, names=names)


def _polynomial(*terms: tuple[float, str]) -> Smooth:
    """A sum of monomials, each a coefficient and its factors' numbers: (2, "113") is 2 x1^2 x3."""
    monomials = [(coefficient, [int(digit) - 1 for digit in factors]) for coefficient, factors in terms]

    def evaluate(x: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = 0.0, np.zeros_like(x), np.zeros((x.size, x.size), dtype=x.dtype)
        entries = x.tolist()
        for coefficient, factors in monomials:
            value += coefficient * math.prod(entries[i] for i in factors)
            for i, others in _leave_one_out(factors):
                gradient[i] += coefficient * math.prod(entries[k] for k in others)
                for j, rest in _leave_one_out(others):
                    hessian[i, j] += coefficient * math.prod(entries[k] for k in rest)
        return value, gradient, hessian

    return evaluate


def _leave_one_out(factors: list[int]) -> list[tuple[int, list[int]]]:
    return [(factor, factors[:k] + factors[k + 1 :]) for k, factor in enumerate(factors)]


def _separable(squares: Sequence[float], slopes: Sequence[float], constant: float) -> Smooth:
    """The sum of squares_i x_i^2 + slopes_i x_i, plus a constant."""
    a, b = np.array(squares, dtype=float), np.array(slopes, dtype=float)
    return lambda x: (((a * x + b) @ x).item() + constant, 2 * a * x + b, np.diag(2 * a))


def hs035() -> Problem:
    """The KKT system of Beale's convex quadratic program: three variables and one multiplier."""
    objective = _polynomial(
        (-8, "1"), (-6, "2"), (-4, "3"), (2, "11"), (2, "22"), (1, "33"), (2, "12"), (2, "13")
    )
    return _kkt(objective, [0.5] * 3, (0.0, np.inf), [_separable([0, 0, 0], [-1, -1, -2], 3)])


def hs043() -> Problem:
    """The KKT system of Rosen and Suzuki's convex program: four free variables and three multipliers."""
    inequalities = [
        _separable([-1, -1, -1, -1], [-1, 1, -1, 1], 8),
        _separable([-1, -2, -1, -2], [1, 0, 0, 1], 10),
        _separable([-2, -1, -1, 0], [-2, 1, 0, 1], 5),
    ]
    return _kkt(_separable([1, 1, 2, 1], [-5, -5, -21, 7], 0), [0.0] * 4, (-np.inf, np.inf), inequalities)


def hs071() -> Problem:
    """The KKT system of a nonconvex program in [1, 5]^4 with one inequality and one equation.

    The minimum is 17.0140173. Other stationary points solve the system too.
    """
    objective = _polynomial((1, "114"), (1, "124"), (1, "134"), (1, "3"))
    product, sphere = _polynomial((1, "1234"), (-25, "")), _separable([1] * 4, [0] * 4, -40)
    return _kkt(objective, [1.0, 5, 5, 1], (1.0, 5.0), [product], [sphere])


def hs080() -> Problem:
    """The KKT system of Powell's program: minimise exp(x1 x2 x3 x4 x5) subject to three equations.

    The minimum is 0.0539498. Other stationary points solve the system too.
    """
    exponent = _polynomial((1, "12345"))

    def objective(x: Array) -> tuple[float, Array, Array]:
        inner, gradient, hessian = exponent(x)
        value = np.exp(inner)
        return value, value * gradient, value * (hessian + np.outer(gradient, gradient))

    equations = [
        _separable([1] * 5, [0] * 5, -10),
        _polynomial((1, "23"), (-5, "45")),
        _polynomial((1, "111"), (1, "222"), (1, "")),
    ]
    limit = np.array([2.3, 2.3, 3.2, 3.2, 3.2])
    return _kkt(objective, [-2.0, 2, 2, -1, -1], (-limit, limit), equations=equations)
