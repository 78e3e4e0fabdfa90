"""Seeded generators of monotone linear problems of any size. Every instance has a solution.

The order of the random draws is part of each problem's definition.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._core.problem import Problem, linear_problem
from ._common import Array, check_integer, lcp


def _scattered(rng: np.random.Generator, shape: tuple[int, int], count: int) -> Any:
    """A CSR array with `count` values from [-1, 1] at random places; values that collide add up."""
    from scipy.sparse import coo_array

    values = rng.uniform(-1, 1, count)
    places = tuple(rng.integers(side, size=count) for side in shape)
    return coo_array((values, places), shape=shape).tocsr()


def _diagonal(values: Array) -> Any:
    from scipy.sparse import diags_array

    return diags_array(values, format="csr")


def _planted(M: Any, rng: np.random.Generator) -> Problem:
    """The LCP whose q makes a random point a solution, with half of its variables positive."""
    n = M.shape[0]
    positive = rng.permutation(n) < n // 2
    solution, slack = rng.uniform(0.1, 1, (2, n)) * [positive, ~positive]
    return lcp(M, slack - M @ solution)


def random_lcp(n: int = 1000, seed: int = 0) -> Problem:
    """A sparse monotone LCP with about seven entries a row and no locality, so its factors fill in.

    M = A A' + S - S'. Half of the solution is at its bound.

    Parameters
    ----------
    n : int
        The number of variables.
    seed : int
        The seed of the random data.
    """
    check_integer("n", n)
    rng = np.random.default_rng(seed)
    root = _diagonal(rng.uniform(0.1, 1, n)) + _scattered(rng, (n, n), n)
    twist = _scattered(rng, (n, n), 3 * n // 2)
    return _planted(root @ root.T + twist - twist.T, rng)


def dense_lcp(n: int = 100, seed: int = 0) -> Problem:
    """A dense monotone LCP with M = A A' + S - S', where A and S are square and Gaussian.

    Half of the solution is at its bound.

    Parameters
    ----------
    n : int
        The number of variables.
    seed : int
        The seed of the random data.
    """
    check_integer("n", n)
    rng = np.random.default_rng(seed)
    root, twist = rng.normal(scale=1 / math.sqrt(n), size=(2, n, n))
    return _planted(root @ root.T + twist - twist.T, rng)


def chen_lcp(n: int = 100, seed: int = 0, *, density: float | None = None) -> Problem:
    """A monotone LCP whose symmetric part has a random rank.

    M = A A' + C, where A is n by r for a random r and C is skew. A row and column of zeros get a positive
    diagonal entry. Half of a solution is at its bound. From section 4.5 of C. Chen, "Smoothing methods in
    mathematical programming" (1995), which does not give the distributions; they are uniform here.

    Parameters
    ----------
    n : int
        The number of variables.
    seed : int
        The seed of the random data.
    density : float, optional
        About the share of nonzeros in a sparse M; the thesis has 0.00012 to 0.0015. By default M is dense.
    """
    check_integer("n", n)
    rng = np.random.default_rng(seed)
    rank = int(rng.integers(1, n + 1))
    if density is None:
        root, twist = rng.uniform(-1, 1, (n, rank)), np.triu(rng.uniform(-1, 1, (n, n)), 1)
        return _planted(root @ root.T + twist - twist.T, rng)
    if not 0 < density <= 1:
        raise ValueError(f"density must be None or lie in (0, 1], not {density!r}")
    # Each part gets half of the entries. With k entries in A, A A' has about k + k^2 / rank.
    half = density * n * n / 2
    root = _scattered(rng, (n, rank), round(rank * (math.sqrt(0.25 + half / rank) - 0.5)))
    twist = _scattered(rng, (n, n), round(half / 2))
    M = root @ root.T + twist - twist.T
    empty = abs(M) @ np.ones(n) == 0
    return _planted(M + _diagonal(rng.uniform(0.1, 1, n) * empty), rng)


def control(steps: int = 100, states: int = 4, controls: int = 2, seed: int = 0) -> Problem:
    """The KKT system of a linear-quadratic tracking problem with controls in [-1, 1].

    The variables are all the states, all the controls, then the multipliers of the dynamics. M is sparse,
    has a zero block, and is banded after a reordering.

    Parameters
    ----------
    steps : int
        The number of time steps. The problem has ``steps * (2 * states + controls)`` variables.
    states, controls : int
        Their numbers at each step.
    seed : int
        The seed of the random dynamics.
    """
    from scipy.sparse import block_array, eye_array, kron

    for name, value in [("steps", steps), ("states", states), ("controls", controls)]:
        check_integer(name, value)
    rng, dt = np.random.default_rng(seed), 10 / steps
    spin = rng.normal(size=(states, states))
    transition = np.eye(states) + dt * (spin - spin.T - 0.1 * np.eye(states))
    gain = dt * rng.normal(size=(states, controls))
    nx, nu = steps * states, steps * controls
    by_state = eye_array(nx) - kron(eye_array(steps, k=-1), transition, format="csr")
    by_control = -kron(eye_array(steps), gain, format="csr")
    blocks = [
        [dt * eye_array(nx), None, -by_state.T],
        [None, 0.01 * dt * eye_array(nu), -by_control.T],
        [by_state, by_control, None],
    ]
    target = np.sin(dt * np.arange(steps)[:, None] * np.arange(1, states + 1))
    q = np.r_[-dt * target.ravel(), np.zeros(nu + nx)]
    limit = np.repeat([np.inf, 1.0, np.inf], [nx, nu, nx])
    return linear_problem(block_array(blocks, format="csr"), q, (-limit, limit), np.zeros(q.size))


def transport(nodes: int = 100, arcs: int | None = None, seed: int = 0) -> Problem:
    """A degenerate spatial price equilibrium on a network that is nearly a grid.

    The variables are the flows, half of which have a constant unit cost, then the prices.

    Parameters
    ----------
    nodes : int
        The number of markets.
    arcs : int, optional
        The number of routes; four for each market by default.
    seed : int
        The seed of the random network and costs.
    """
    from scipy.sparse import block_array, eye_array

    check_integer("nodes", nodes)
    arcs = 4 * nodes if arcs is None else arcs
    check_integer("arcs", arcs)
    rng, side = np.random.default_rng(seed), math.isqrt(nodes)
    origin = rng.integers(nodes, size=arcs)
    hop = rng.choice([1, -1, side, -side, side + 1, -side - 1, 2, -2 * side], arcs)
    markets = eye_array(nodes, format="csr")
    price_gain = markets[(origin + hop) % nodes] - markets[origin]
    congestion = rng.uniform(0.1, 1, arcs)
    congestion[rng.random(arcs) >= 0.5] = 0
    supply_slope = rng.uniform(0.5, 2, nodes)
    unit_cost, demand = rng.uniform(0.1, 1, arcs), rng.uniform(0, 10, nodes)
    blocks = [[_diagonal(congestion), -price_gain], [price_gain.T, _diagonal(supply_slope)]]
    return lcp(block_array(blocks, format="csr"), np.r_[unit_cost, -demand])
