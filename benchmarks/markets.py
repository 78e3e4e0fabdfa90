"""Made-up models of any size, of the kinds that PATH is bought for. Each is checked in its own terms.

`real_size.py` times large members, and the tests solve small ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import dijkstra

from mcpsolvers import Problem, solve, solve_lcp


class Lcp(NamedTuple):
    matrix: sparse.csr_array
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Model(NamedTuple):
    problem: Problem | Lcp
    misfit: Callable[[np.ndarray], float]
    """A relative error of a point, found in the model's own terms."""

    def solve(self, x0=None, **keywords):
        if isinstance(self.problem, Problem):
            return solve(self.problem, **keywords)
        matrix, q, *bounds = self.problem
        return solve_lcp(matrix, q, tuple(bounds), x0=x0, **keywords)


def _incidence(tails, heads, nodes):
    """Outflow minus inflow at each node."""
    arcs = np.arange(len(tails))
    signs = np.repeat([1.0, -1.0], len(arcs))
    return sparse.csr_array((signs, (np.append(tails, heads), np.tile(arcs, 2))), shape=(nodes, len(arcs)))


def _grid(side):
    """The tails and heads of a square grid of two-way streets."""
    node = np.arange(side * side).reshape(side, side)
    first = np.append(node[:, :-1], node[:-1])
    second = np.append(node[:, 1:], node[1:])
    return np.append(first, second), np.append(second, first)


def power_program(zones, hours, seed=0):
    """Costs, A and b of min c'x with A x >= b and x >= 0: plants, batteries and a grid under a carbon cap.

    It is in MW and euros a year, so the data span nine powers of ten.
    """
    random, cells, weight = np.random.default_rng(seed), zones * hours, 8760 / hours
    day = np.sin(2 * np.pi * np.arange(hours) / 24)
    load = (
        10 ** random.uniform(3, 4.5, (zones, 1)) * (1 + 0.25 * day + random.normal(0, 0.04, (zones, hours)))
    ).ravel()
    sun = (np.maximum(day, 0) * random.uniform(0.5, 0.9, (zones, 1))).ravel()
    wind = random.beta(2, 3, cells)
    available = [np.full(cells, 0.9), np.full(cells, 0.95), wind, sun]
    fuel, building, carbon = [25, 70, 0, 0], [160e3, 60e3, 130e3, 50e3], [0.95, 0.4, 0, 0]
    each, of_zone = sparse.eye_array(cells), sparse.kron(sparse.eye_array(zones), np.ones((hours, 1)))
    ring = np.arange(zones)
    lines = _incidence(np.tile(ring, 2), np.append(np.roll(ring, 1), np.roll(ring, -2)), zones)
    imports = -sparse.kron(lines, sparse.eye_array(hours))
    earlier = sparse.kron(sparse.eye_array(zones), np.roll(np.eye(hours), 1, axis=0))
    plants, flows = sparse.eye_array(4 * cells), sparse.eye_array(2 * cells)
    capacities = sparse.block_diag([sparse.diags_array(share) @ of_zone for share in available])
    # Columns: output, plant size, flows, charging, discharging, stored energy, battery size, lost load.
    rows = [
        [sparse.hstack([each] * 4), None, imports, -each, each, None, None, each],
        [-plants, capacities, None, None, None, None, None, None],
        [None, None, -flows, None, None, None, None, None],
        [None, None, None, 0.88 * each, -each, earlier - each, None, None],
        [None, None, None, None, None, -each, of_zone, None],
        [sparse.csr_array(-weight * np.repeat(carbon, cells)[None]), *[None] * 7],
    ]
    limits = np.repeat(random.uniform(200, 2000, 2 * zones), hours)
    b = np.concatenate(
        [load, np.zeros(4 * cells), -limits, np.zeros(2 * cells), [-0.12 * weight * load.sum()]]
    )
    costs = [
        weight * np.repeat(fuel, cells),
        np.repeat(building, zones),
        np.full(2 * cells, 0.5 * weight),
        np.zeros(3 * cells),
        np.full(zones, 15e3),
        np.full(cells, 5000 * weight),
    ]
    return np.concatenate(costs), sparse.block_array(rows, format="csr"), b


def linear_program(costs, rows, needs):
    """The optimality conditions of min c'x with A x >= b and x >= 0. The check is HiGHS's value."""
    matrix = sparse.block_array([[None, -rows.T], [rows, None]], format="csr")
    n = matrix.shape[0]

    def misfit(x):
        return abs(costs @ x[: len(costs)] / linprog(costs, -rows, -needs).fun - 1)

    return Model(Lcp(matrix, np.append(costs, -needs), np.zeros(n), np.full(n, np.inf)), misfit)


def power(zones, hours, seed=0):
    return linear_program(*power_program(zones, hours, seed))


def roads(side, destinations, seed=0):
    """Wardrop's equilibrium on a grid, by destination. The check is the gap to the shortest paths."""
    random, nodes = np.random.default_rng(seed), side * side
    tails, heads = _grid(side)
    arcs, network = len(tails), _incidence(tails, heads, nodes)
    ends = random.choice(nodes, destinations, replace=False)
    trips = random.uniform(0, 12_000 * side / (nodes * destinations), (destinations, nodes))
    away = np.arange(nodes) != ends[:, None]
    free_time, capacity = random.uniform(1, 4, arcs), random.choice([900.0, 1800.0, 4000.0], arcs)
    balance = sparse.block_diag([network[row.nonzero()[0]] for row in away], format="csr")
    total = sparse.hstack([sparse.eye_array(arcs)] * destinations, format="csr")
    cuts = [destinations * arcs, destinations * arcs + away.sum()]

    def times(volume):
        return free_time * (1 + 0.15 * (volume / capacity) ** 4)

    def fun(x):
        flow, remaining, volume = np.split(x, cuts)
        excess_time = total.T @ times(volume) - balance.T @ remaining
        return np.concatenate([excess_time, balance @ flow - trips[away], volume - total @ flow])

    def jac(x):
        slopes = sparse.diags_array(0.6 * free_time * x[cuts[1] :] ** 3 / capacity**4)
        blocks = [
            [None, -balance.T, total.T @ slopes],
            [balance, None, None],
            [-total, None, sparse.eye_array(arcs)],
        ]
        return sparse.block_array(blocks, format="csr")

    def misfit(x):
        volume = x[cuts[1] :]
        shortest = dijkstra(sparse.csr_matrix((times(volume), (heads, tails))), indices=ends)
        return abs(volume @ times(volume) / (shortest * trips).sum() - 1)

    lower = np.append(np.zeros(cuts[1]), np.full(arcs, -np.inf))
    return Model(Problem(fun, np.zeros(len(lower)), (lower, np.inf), jac=jac), misfit)


def gas(side, firms, seed=0):
    """Cournot firms that share pipelines, with costs that soar near capacity. The check is the profit of
    each firm's best route to each market, by shortest paths."""
    random, nodes = np.random.default_rng(seed), side * side
    tails, heads = _grid(side)
    arcs, network = len(tails), _incidence(tails, heads, nodes)
    fields = random.choice(nodes, firms, replace=False)
    slope, fee = 400 / 10 ** random.uniform(1, 3, nodes), random.uniform(2, 15, arcs)
    most = random.uniform(0.5, 1.5, firms) * (500 / slope).sum() / firms
    base, room = random.uniform(20, 80, firms), random.uniform(0.02, 0.3, arcs) * most.mean()
    wells = sparse.csr_array(
        (np.ones(firms), (np.arange(firms) * nodes + fields, np.arange(firms))), shape=(firms * nodes, firms)
    )
    pipes, sold = sparse.block_diag([network] * firms), sparse.eye_array(firms * nodes)
    shipped = sparse.hstack([sparse.eye_array(arcs)] * firms)
    rivalry = sparse.kron(np.ones((firms, firms)) + np.eye(firms), sparse.diags_array(slope))
    # Variables: output, sales, shipments, the value of each firm's gas at each node, tolls.
    linear = sparse.block_array(
        [
            [None, None, None, -wells.T, None],
            [None, rivalry, None, sold, None],
            [None, None, None, pipes.T, shipped.T],
            [wells, -sold, -pipes, None, None],
            [None, None, -shipped, None, None],
        ],
        format="csr",
    )
    q = np.concatenate(
        [base, np.full(firms * nodes, -600.0), np.tile(fee, firms), np.zeros(firms * nodes), room]
    )
    rest = np.zeros(len(q) - firms)

    def fun(x):
        return linear @ x + q + np.append(-20 * np.log(1 - x[:firms] / most), rest)

    def jac(x):
        return linear + sparse.diags_array(np.append(20 / (most - x[:firms]), rest))

    def misfit(x):
        sales = x[firms : firms + firms * nodes].reshape(firms, nodes)
        carriage = dijkstra(sparse.csr_matrix((fee + x[-arcs:], (tails, heads))), indices=fields)
        cost = (base - 20 * np.log(1 - sales.sum(axis=1) / most))[:, None] + carriage
        revenue = 600 - slope * (sales.sum(axis=0) + sales)
        return np.abs(np.minimum(sales, cost - revenue)).max() / 600

    return Model(Problem(fun, np.zeros(len(q)), (0, np.inf), jac=jac), misfit)


def trade(regions, sectors, cost_rise=0.3, seed=0):
    """Armington trade in levels, calibrated and then shocked by dearer freight. It gives no Jacobian.

    Flows span six powers of ten. The check is the wages that a fixed-point iteration finds.
    """
    random, shape = np.random.default_rng(seed), (sectors, regions, regions)
    flows = 10 ** random.uniform(-2, 3, shape)
    flows = flows + flows.transpose(0, 2, 1) + 3e3 * np.eye(regions)
    labour, outlay = flows.sum(axis=(0, 2)), flows.sum(axis=1)
    shares, sigma = flows / outlay[:, None], random.uniform(2, 12, (sectors, 1, 1))
    freight = 1 + cost_rise * (1 - np.eye(regions))
    cuts = np.cumsum([flows.size, outlay.size])

    def index_of(wages):
        return (shares * (freight * wages[:, None]) ** (1 - sigma)).sum(axis=1) ** (1 / (1 - sigma[:, 0]))

    def demand(wages, index):
        return (
            freight
            * flows
            * (index[:, None] / (freight * wages[:, None])) ** sigma
            * (wages / index)[:, None]
        )

    def fun(x):
        sent, index, wages = np.split(x, cuts)
        sent, index = sent.reshape(shape), index.reshape(outlay.shape)
        idle = labour - sent.sum(axis=(0, 2))
        return np.concatenate(
            [(sent - demand(wages, index)).ravel(), (index - index_of(wages)).ravel(), idle]
        )

    def misfit(x):
        wages = np.ones(regions)
        for _ in range(3000):
            wages = wages * (demand(wages, index_of(wages)).sum(axis=(0, 2)) / labour) ** 0.08
            wages /= wages[0]
        return np.abs(x[cuts[1] :] / wages - 1).max()

    x0 = np.append(flows, np.ones(outlay.size + regions))
    lower, upper = np.zeros(len(x0)), np.full(len(x0), np.inf)
    lower[cuts[1]] = upper[cuts[1]] = 1.0
    return Model(Problem(fun, x0, (lower, upper)), misfit)


def economy(sectors, cut=0.5, seed=0):
    """A calibrated economy under a carbon cap. Clean plants start up and dirty ones close on the way.

    Labour is the numeraire. The check is the carbon price that bisection finds.
    """
    random = np.random.default_rng(seed)
    output, sigma = 10 ** random.uniform(0, 4, sectors), random.uniform(0.3, 2, sectors)
    intensity = 10 ** random.uniform(-1, 0.5, sectors)
    # Half of the sectors have a clean plant, which is dearer and can serve a part or all of the market.
    clean = np.arange(0, sectors, 2)
    premium, size = random.uniform(1.1, 2, len(clean)), output[clean] * random.uniform(0.1, 1.5, len(clean))
    cap = (1 - cut) * intensity @ output
    cuts = np.cumsum([sectors, sectors, len(clean)])

    def fun(x):
        dirty, prices, green, carbon = np.split(x, cuts)
        supply = dirty + np.bincount(clean, green, sectors)
        parts = 1 + carbon * intensity - prices, supply - output * prices**-sigma, premium - prices[clean]
        return np.concatenate([*parts, [cap - intensity @ dirty]])

    def emissions(carbon):
        prices = 1 + carbon * intensity
        green = np.bincount(clean, size * (prices[clean] > premium), sectors)
        return intensity @ np.maximum(output * prices**-sigma - green, 0)

    def misfit(x):
        low, high = 0.0, 1e6
        for _ in range(80):
            middle = 0.5 * (low + high)
            low, high = (middle, high) if emissions(middle) > cap else (low, middle)
        return abs(x[-1] / low - 1)

    x0 = np.concatenate([output, np.ones(sectors), np.zeros(len(clean) + 1)])
    upper = np.concatenate([np.full(2 * sectors, np.inf), size, [np.inf]])
    return Model(Problem(fun, x0, (0, upper)), misfit)
