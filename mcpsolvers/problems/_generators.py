"""Free-boundary problems on the unit square or cube, by finite differences with zero boundary values.

Seeded generators of monotone linear problems of any size. Every instance has a solution.

The order of the random draws is part of each problem's definition.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._model.problem import PatternJacobian, Problem, linear_problem
from ._common import Array, check_integer, lcp


def _stencil(m: int, dim: int) -> Any:
    """The negative Laplacian times h^2 on m^dim interior points, as a sorted CSR array."""
    from scipy.sparse import csr_array

    n = m**dim
    index_type = np.int32 if (2 * dim + 1) * n < 2**31 else np.int64
    node = np.arange(n, dtype=index_type)
    strides = [m**axis for axis in range(dim)]
    # Candidates in order of column: the neighbours before a node, the node, the neighbours after it.
    offsets = np.array([-stride for stride in reversed(strides)] + [0] + strides, dtype=index_type)
    present = np.ones((n, offsets.size), dtype=bool)
    for axis, stride in enumerate(strides):
        position = node // stride % m
        present[:, dim - 1 - axis], present[:, dim + 1 + axis] = position > 0, position < m - 1
    weights = np.broadcast_to(np.where(offsets == 0, 2.0 * dim, -1.0), present.shape)
    indptr = np.r_[0, np.cumsum(present.sum(axis=1))].astype(index_type)
    return csr_array((weights[present], (node[:, None] + offsets)[present], indptr), shape=(n, n))


def obstacle(m: int = 50, *, dim: int = 2) -> Problem:
    """A membrane under a uniform load between two obstacles: a sparse, symmetric positive definite LCP.

    With s = sin(9.2 x) sin(9.3 y), the membrane lies between s^3 and s^2 + 0.02, as in Dembo and
    Tulowitzki's problem. In three dimensions s has the further factor sin(9.4 z).

    Parameters
    ----------
    m : int
        Grid points along each side. The problem has ``m**dim`` variables.
    dim : {1, 2, 3}
        The dimension of the domain.
    """
    check_integer("m", m)
    check_integer("dim", dim, 1, 3)
    spacing = 1 / (m + 1)
    wave: Any = np.ones(1)
    for frequency in (9.2, 9.3, 9.4)[:dim]:
        wave = np.kron(wave, np.sin(frequency * (spacing * np.arange(1, m + 1))))
    floor, ceiling = wave**3, wave**2 + 0.02
    load = np.full(wave.size, -spacing * spacing)
    return linear_problem(_stencil(m, dim), load, (floor, ceiling), np.maximum(floor, 0))


def bratu(m: int = 50, lam: float = 6.0, upper: float = 0.5) -> Problem:
    """Bratu's equation, -Laplacian(x) = lam exp(x) on the unit square, with 0 <= x <= upper.

    The Jacobian is sparse and symmetric, and only its diagonal changes.

    Parameters
    ----------
    m : int
        Grid points along each side. The problem has ``m**2`` variables.
    lam : float
        The strength of the source.
    upper : float
        The ceiling. The solution touches the default one.
    """
    check_integer("m", m)
    stencil, n, source = _stencil(m, 2), m * m, lam / (m + 1) ** 2
    off_diagonal = stencil.data < 0
    diagonal = np.flatnonzero(~off_diagonal)

    def fun(x: Array) -> Array:
        balance: Array = stencil @ x - source * np.exp(x)
        return balance

    def values(x: Array) -> Array:
        data: Array = stencil.data.copy()
        data[diagonal] -= source * np.exp(x)
        return data

    jac = PatternJacobian(stencil.indptr, stencil.indices, values, off_diagonal)
    return Problem(fun, np.zeros(n), (np.zeros(n), np.full(n, float(upper))), jac=jac)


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
        About the fraction of nonzeros in a sparse M; the thesis has 0.00012 to 0.0015. By default M is dense.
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
