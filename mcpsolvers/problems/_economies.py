"""Economic equilibria. Prices go into powers and denominators, so F is undefined on part of the boundary."""

from __future__ import annotations

import numpy as np

from .._model.problem import Problem
from ._common import Array, ncp, numbered_start

NASH_STARTS = (
    (1,) * 10,
    (10,) * 10,
    (1, 1.2, 1.4, 1.6, 1.8, 2.1, 2.3, 2.5, 2.7, 2.9),
    (7, 4, 3, 1, 18, 4, 1, 6, 3, 2),
)
OLIGOPOLY_STARTS = ((10,) * 5, (1,) * 5, (1000,) * 5)
MATHIESEN_STARTS = ((1, 1, 1, 1), (1, 15, 4, 100))


def _cournot(cost: Array, scale: float, beta: Array, elasticity: float, x0: Array) -> Problem:
    """Marginal cost ``cost + (scale x)^(1 / beta)`` less marginal revenue at price (5000 / Q)^(1 / e)."""
    power = 1 / elasticity

    def fun(x: Array) -> Array:
        total = x.sum()
        loss: Array = cost + (scale * x) ** (1 / beta) - (5000 / total) ** power * (1 - power * x / total)
        return loss

    def jac(x: Array) -> Array:
        total = x.sum()
        fall = power * (5000 / total) ** power / total
        through_total = fall * (1 - (1 + power) * x / total)
        own = scale / beta * (scale * x) ** (1 / beta - 1) + fall
        matrix: Array = np.diag(own) + through_total[:, None]
        return matrix

    return ncp(fun, jac, x0)


def nash_cournot(start: int = 1) -> Problem:
    """The Nash-Cournot equilibrium of ten firms: ``nash`` in MCPLIB (Dirkse and Ferris, 1995).

    The variables are the firms' outputs. Some marginal costs have an infinite slope at zero output.

    Parameters
    ----------
    start : int
        One of MCPLIB's four starts, from 1.
    """
    cost = np.array([5.0, 3, 8, 5, 1, 3, 7, 4, 6, 3])
    beta = np.array([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75])
    return _cournot(cost, 10.0, beta, 1.2, numbered_start(NASH_STARTS, start))


def oligopoly(start: int = 1) -> Problem:
    """Murphy, Sherali and Soyster's Nash-Cournot equilibrium of five firms.

    Parameters
    ----------
    start : {1, 2, 3}
        Start with every output at 10, 1 or 1000.
    """
    cost, beta = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])
    return _cournot(cost, 0.2, beta, 1.1, numbered_start(OLIGOPOLY_STARTS, start))


def mathiesen(start: int = 1) -> Problem:
    """Mathiesen's Walrasian equilibrium with three goods and one activity.

    The activity makes good 1 from goods 2 and 3. The consumer owns 1 of good 2 and 0.5 of good 3, and
    spends three quarters of the income on good 1 and the rest on good 2. No price is fixed, so the
    solutions form the ray (3 t, t, 2 t, 1 / 2) and the Jacobian is singular on it.

    Parameters
    ----------
    start : {1, 2}
        Start from (1, 1, 1, 1) or (1, 15, 4, 100).
    """
    activity, endowment, share = np.array([1.0, -1, -1]), np.array([0, 1, 0.5]), np.array([0.75, 0.25])

    def fun(x: Array) -> Array:
        supply = endowment + activity * x[3]
        supply[:2] -= share * (endowment @ x[:3]) / x[:2]
        return np.append(supply, -activity @ x[:3])

    def jac(x: Array) -> Array:
        matrix = np.zeros((4, 4))
        matrix[:2, :3] = -np.outer(share / x[:2], endowment)
        matrix[:2, :2] += np.diag(share * (endowment @ x[:3]) / x[:2] ** 2)
        matrix[:3, 3], matrix[3, :3] = activity, -activity
        return matrix

    return ncp(fun, jac, numbered_start(MATHIESEN_STARTS, start), ["p1", "p2", "p3", "y"])


def scarf() -> Problem:
    """Scarf's exchange economy, in which prices that follow excess demand circle for ever.

    Consumer i owns one unit of good i and wants goods i and i + 1 in equal amounts. The first price is
    fixed at 1, and so are the others in the equilibrium with positive prices.
    """
    wants = np.eye(3) + np.roll(np.eye(3), 1, axis=1)

    def fun(x: Array) -> Array:
        supply: Array = 1 - wants.T @ (x / (wants @ x))
        return supply

    def jac(x: Array) -> Array:
        basket = wants @ x
        matrix: Array = -wants.T @ (np.diag(1 / basket) - (x / basket**2)[:, None] * wants)
        return matrix

    bounds = np.array([1.0, 0, 0]), np.array([1, np.inf, np.inf])
    return Problem(fun, np.array([1, 2, 0.5]), bounds, jac=jac, names=["p1", "p2", "p3"])


def _ces(prices: Array, weights: Array, sigma: float) -> tuple[Array, Array, Array]:
    """The unit cost (sum w p^(1 - sigma))^(1 / (1 - sigma)), its gradient and its Hessian."""
    cost = (weights @ prices ** (1 - sigma)) ** (1 / (1 - sigma))
    inputs = weights * (cost / prices) ** sigma
    return cost, inputs, sigma * (np.outer(inputs, inputs) / cost - np.diag(inputs / prices))


def shoven_whalley() -> Problem:
    """Shoven and Whalley's general equilibrium with two goods, two factors and two consumers, untaxed.

    Technologies and preferences have constant elasticities of substitution. The variables are the two
    outputs, their prices, the wage (fixed at 1) and the rent of capital. The published prices are 1.399,
    1.093, 1 and 1.373.
    """
    sectors = [
        (np.array([labour, 1 - labour]) ** sigma * efficiency ** (sigma - 1), sigma)
        for efficiency, labour, sigma in [(1.5, 0.6, 2.0), (2.0, 0.7, 0.5)]
    ]
    consumers = [
        (np.array([0.5, 0.5]), 1.5, np.array([0.0, 25])),
        (np.array([0.3, 0.7]), 0.75, np.array([60.0, 0])),
    ]
    goods, factors = slice(2, 4), slice(4, 6)

    def evaluate(x: Array) -> tuple[Array, Array]:
        f, J = np.zeros(6, dtype=x.dtype), np.zeros((6, 6), dtype=x.dtype)
        f[:2], f[goods] = -x[goods], x[:2]
        J[:2, goods], J[goods, :2] = -np.eye(2), np.eye(2)
        for j, (weights, sigma) in enumerate(sectors):
            cost, inputs, substitution = _ces(x[factors], weights, sigma)
            f[j] += cost
            f[factors] -= x[j] * inputs
            J[j, factors], J[factors, j] = inputs, -inputs
            J[factors, factors] -= x[j] * substitution
        for weights, sigma, endowment in consumers:
            cost, basket, substitution = _ces(x[goods], weights, sigma)
            utility = endowment @ x[factors] / cost
            f[goods] -= utility * basket
            f[factors] += endowment
            J[goods, goods] -= utility * (substitution - np.outer(basket, basket) / cost)
            J[goods, factors] -= np.outer(basket, endowment) / cost
        return f, J

    lower, upper = np.zeros(6), np.full(6, np.inf)
    lower[4] = upper[4] = 1.0
    names = ["q1", "q2", "p1", "p2", "wage", "rent"]
    return Problem(
        lambda x: evaluate(x)[0], np.ones(6), (lower, upper), jac=lambda x: evaluate(x)[1], names=names
    )
