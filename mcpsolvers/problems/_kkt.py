"""First-order conditions of nonlinear programs.

For min f(x) over a box, subject to c(x) >= 0 or c(x) = 0, the variables are x and the multipliers y:

    grad f(x) - c'(x)' y   against x in its box,        c(x)   against y >= 0, or y free for an equation.

The programs, their numbers and their starts are those of W. Hock and K. Schittkowski, "Test examples for
nonlinear programming codes" (1981). The multipliers start at zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._core.problem import Problem
from ._common import Array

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
