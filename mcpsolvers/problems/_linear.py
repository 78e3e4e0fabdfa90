"""Small linear complementarity problems: from textbooks, games, networks and mechanics."""

from __future__ import annotations

import numpy as np

from .._model.problem import Problem
from ._common import Array, check_integer, lcp


def _with_multipliers(M: Array, constraints: Array) -> Array:
    """The matrix of F = M x + q - C'y against x, and C x - d >= 0 against y."""
    count = len(constraints)
    return np.block([[M, -constraints.T], [constraints, np.zeros((count, count))]])


def _murty_matrix(n: int) -> Array:
    check_integer("n", n)
    return np.eye(n) + np.triu(np.full((n, n), 2.0), 1)


def chen() -> Problem:
    """The LCP with M = [[1, 2], [2, 5]] and q = (-1, -1), solved by (1, 0).

    Example 4.3.1 of C. Chen, "Smoothing methods in mathematical programming" (1995).
    """
    return lcp(np.array([[1.0, 2], [2, 5]]), [-1, -1])


def murty(n: int = 16) -> Problem:
    """Murty's LCP, on which pivoting methods can take a number of steps exponential in n.

    M is upper triangular, with 1 on the diagonal and 2 above it; q = -1. The solution is the last unit
    vector. See K. G. Murty, "Linear complementarity, linear and nonlinear programming" (1988).

    Parameters
    ----------
    n : int
        The number of variables.
    """
    return lcp(_murty_matrix(n), -np.ones(n))


def fathi(n: int = 16) -> Problem:
    """Fathi's symmetric positive definite counterpart of `murty`.

    M = U'U, where U is Murty's matrix, and q = -1. The solution is the first unit vector.

    Parameters
    ----------
    n : int
        The number of variables.
    """
    triangle = _murty_matrix(n)
    return lcp(triangle.T @ triangle, -np.ones(n))


def bimatrix() -> Problem:
    """The game "battle of the sexes" as an LCP, with two pure equilibria and a mixed one.

    With positive losses A and B, M = [[0, A], [B', 0]] and q = -1. Each half of a solution, scaled to sum
    to one, is a player's strategy. M is not monotone, and Lemke's usual start ends on a ray. See Cottle,
    Pang and Stone, "The linear complementarity problem" (1992), for the formulation.
    """
    first, second = np.array([[1.0, 3], [3, 2]]), np.array([[2.0, 3], [3, 1]])
    zero = np.zeros((2, 2))
    return lcp(np.block([[zero, first], [second.T, zero]]), -np.ones(4))


def braess() -> Problem:
    """Wardrop's traffic equilibrium on the network of Braess's paradox.

    The variables are the flows on three routes and the travel time. Six drivers split evenly and each
    needs 92, against 83 without the shortcut that the third route takes.
    """
    slope, free_flow = np.array([10.0, 1, 1, 10, 1]), np.array([0.0, 50, 50, 0, 10])
    routes = np.array([[1.0, 1, 0, 0, 0], [0, 0, 1, 1, 0], [1, 0, 0, 1, 1]])
    return lcp(_with_multipliers(routes * slope @ routes.T, np.ones((1, 3))), np.r_[routes @ free_flow, -6])


def dantzig() -> Problem:
    """Dantzig's transportation problem as a market equilibrium: a degenerate linear program.

    The variables are six shipments, from Seattle and San Diego to New York, Chicago and Topeka, then the
    prices at the two plants and in the three markets. The least cost is 153.675, and the shipments to
    New York are not unique. The data are those of the GAMS library's model ``transmcp``.
    """
    cost = 0.09 * np.array([2.5, 1.7, 1.8, 2.5, 1.8, 1.4])
    balances = np.vstack([-np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))])
    return lcp(_with_multipliers(np.zeros((6, 6)), balances), np.r_[cost, 350, 600, -325, -300, -275])


def river_basin() -> Problem:
    """Haurie and Krawczyk's river basin pollution game.

    Three firms compete in one market under two shared limits on pollution. The variables are their
    outputs and the two common prices of pollution, which makes this the game's variational equilibrium.
    """
    linear_cost, quadratic_cost = np.array([0.10, 0.12, 0.15]), np.array([0.01, 0.05, 0.01])
    pollution = np.array([[6.5, 5.0, 5.5], [4.583, 6.25, 3.75]]) * [0.5, 0.25, 0.75]
    marginal_loss = 0.01 * (np.eye(3) + 1) + np.diag(2 * quadratic_cost)
    return lcp(_with_multipliers(marginal_loss, -pollution), np.r_[linear_cost - 3, 100, 100])


def friction() -> Problem:
    """One time step of a unit mass that slides on a floor, with Coulomb friction on a polyhedral cone.

    The variables are the normal impulse, the friction impulses to the right and to the left, and the
    sliding speed. Without contact the velocity would be (2, -1); the coefficient of friction is 0.5. M is
    copositive but not monotone. The formulation is Stewart and Trinkle's.
    """
    M = np.array([[1.0, 0, 0, 0], [0, 1, -1, 1], [0, -1, 1, 1], [0.5, -1, -1, 0]])
    return lcp(M, [-1, 2, -2, 0])
