"""Seeded families of complementarity problems, to measure robustness away from the corpus.

Every instance has an exact Jacobian and a solution. Either the data are built around a planted solution,
or the family's docstring gives the reason why one exists. The starts know nothing of it.

    python benchmarks/families.py [--method auto] [--seed 0] [--only 'exchange*']
"""

from __future__ import annotations

import argparse
import fnmatch
import math
import time
import zlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from mcpsolvers._model.problem import Problem, linear_problem

# A family is a function of a generator and a rough size. It returns a problem and its planted solution.
SIZES = (6, 10, 18, 30, 55, 100, 170, 280)


def _nonnegative(n, free=0):
    """Bounds for n variables of which the last `free` have none."""
    return np.r_[np.zeros(n - free), np.full(free, -np.inf)], np.full(n, np.inf)


def _sparse_normal(rng, rows, columns, per_row=4):
    matrix = rng.normal(size=(rows, columns))
    keep = rng.random((rows, columns)) < (per_row - 1) / columns
    keep[np.arange(rows), rng.integers(columns, size=rows)] = True
    return matrix * keep


def _saddle(H, A):
    """The Jacobian of (gradient - A'y, A x - b)."""
    return np.block([[H, -A.T], [A, np.zeros((len(A), len(A)))]])


def _complementary_pair(rng, lower, upper, degenerate):
    """A point of the box, and values of F that make it a solution. Some are zero at a bound."""
    n = lower.size
    side = rng.choice([-1, 0, 1], n, p=[0.35, 0.5, 0.15])
    at_lower, at_upper = (side < 0) & np.isfinite(lower), (side > 0) & np.isfinite(upper)
    left = np.where(np.isfinite(lower), lower, -2.0)
    inside = left + rng.uniform(0.1, 0.9, n) * (np.where(np.isfinite(upper), upper, left + 4) - left)
    pressure = rng.uniform(0.1, 2, n) * (rng.random(n) >= degenerate)
    return np.where(at_lower, lower, np.where(at_upper, upper, inside)), pressure * (
        1.0 * at_lower - at_upper
    )


def _plant(rng, fun, jac, x0, bounds, degenerate=0.1):
    """Shift `fun` by the constant that makes a random point of the box a solution."""
    solution, values = _complementary_pair(rng, *bounds, degenerate)
    shift = values - fun(solution)
    return Problem(lambda x: fun(x) + shift, x0, bounds, jac=jac), solution


def _plant_linear(rng, M, bounds, degenerate):
    solution, values = _complementary_pair(rng, *bounds, degenerate)
    return linear_problem(M, values - M @ solution, bounds, np.zeros(len(M))), solution


def _with_margins(rng, row_sums, column_sums):
    """A positive, uneven matrix with the given sums, by alternate scaling."""
    matrix = rng.lognormal(0, 1.5, (row_sums.size, column_sums.size))
    for _ in range(2000):
        matrix *= column_sums / matrix.sum(axis=0)
        matrix *= (row_sums / matrix.sum(axis=1))[:, None]
    return matrix


def _ces_economy(rng, makes, markup, shares, wealth, level, numeraire):
    """Zero profit against activities, supply against prices, and budgets against incomes.

    `shares` has a row of value shares for each activity and then for each household, and `wealth` the
    values that each household owns, both at the planted prices. There the activities run at `level`.
    """
    sectors, (households, goods) = len(makes), wealth.shape
    planted = rng.lognormal(0, 0.8, goods)
    planted[0] = 1.0
    sigma = rng.choice([0.2, 0.5, 0.8, 1.5, 2.0, 4.0], (len(shares), 1))
    output, endowment = makes / planted, wealth / planted
    markup = np.r_[markup, np.ones(households)]

    def state(z):
        activity, price, income = np.split(z, [sectors, sectors + goods])
        index = (shares * (price / planted) ** (1 - sigma)).sum(axis=1, keepdims=True) ** (1 / (1 - sigma))
        inputs = markup[:, None] * shares * (index * planted / price) ** sigma / planted
        cost = markup * index[:, 0]
        return price, income, cost, inputs, np.r_[activity, income / cost[sectors:]]

    def fun(z):
        price, income, cost, inputs, scale = state(z)
        supply = endowment.sum(axis=0) + scale[:sectors] @ output - scale @ inputs
        return np.r_[cost[:sectors] - output @ price, supply, income - endowment @ price]

    def jac(z):
        price, _, cost, inputs, scale = state(z)
        substitution = scale * sigma[:, 0]
        outer = (substitution - np.r_[np.zeros(sectors), scale[sectors:]]) / cost
        by_price = np.diag(substitution @ inputs / price) - inputs.T * outer @ inputs
        net, gap = inputs[:sectors] - output, np.zeros((sectors, households))
        return np.block(
            [
                [np.zeros((sectors, sectors)), net, gap],
                [-net.T, by_price, -inputs[sectors:].T / cost[sectors:]],
                [gap.T, -endowment, np.eye(households)],
            ]
        )

    lower, upper = _nonnegative(sectors + goods + households, free=households)
    if numeraire:
        lower[sectors] = upper[sectors] = 1.0
    x0 = np.r_[np.ones(sectors + goods), endowment.sum(axis=1)]
    return Problem(fun, x0, (lower, upper), jac=jac), np.r_[level, planted, wealth.sum(axis=1)]


def exchange(rng, n, numeraire=True):
    """Households with CES preferences trade their endowments."""
    households = max(2, n // 5)
    spending = rng.lognormal(0, 1, (households, n - households))
    wealth = _with_margins(rng, spending.sum(axis=1), spending.sum(axis=0))
    shares = spending / spending.sum(axis=1, keepdims=True)
    return _ces_economy(rng, np.zeros((0, n - households)), [], shares, wealth, [], numeraire)


def production(rng, n, numeraire=True):
    """A CES economy with intermediate goods, factors, and idle backstop technologies."""
    goods, factors, households = max(1, n // 3), max(2, n // 12), max(1, n // 15)
    sectors = max(goods + 1, n - goods - factors - households)
    makes = np.eye(goods + factors)[np.r_[np.arange(goods), rng.integers(goods, size=sectors - goods)]]
    added = rng.uniform(0.3, 0.8, (sectors, 1))
    parts = [np.abs(_sparse_normal(rng, sectors, goods)), rng.lognormal(0, 1, (sectors, factors))]
    recipe = np.hstack(
        [w * p / p.sum(axis=1, keepdims=True) for w, p in zip([1 - added, added], parts, strict=True)]
    )
    spending = np.hstack([rng.lognormal(0, 1, (households, goods)), np.zeros((households, factors))])
    level = np.zeros(sectors)
    level[:goods] = np.linalg.solve(np.eye(goods) - recipe[:goods, :goods].T, spending.sum(axis=0)[:goods])
    owned = _with_margins(rng, spending.sum(axis=1), level @ recipe[:, goods:])
    shares = np.vstack([recipe, spending / spending.sum(axis=1, keepdims=True)])
    markup = np.where(level > 0, 1.0, rng.uniform(1.02, 1.5, sectors))
    wealth = np.hstack([np.zeros((households, goods)), owned])
    return _ces_economy(rng, makes, markup, shares, wealth, level, numeraire)


def cournot(rng, n):
    """Firms with capacities sell in several markets. F is continuous on a compact polyhedron."""
    markets = max(1, round(math.sqrt(n) / 2))
    firms = max(2, n // (markets + 1))
    by_firm, by_market = np.kron(np.eye(firms), np.ones(markets)), np.kron(np.ones(firms), np.eye(markets))
    rivals, size = by_market.T @ by_market, firms * markets
    reach, power = rng.uniform(50, 500, markets) @ by_market, rng.uniform(0.4, 0.95, markets) @ by_market
    cost, slope = rng.uniform(1, 10, size), rng.uniform(0, 0.2, firms) * (rng.random(firms) < 0.6)
    capacity = rng.lognormal(1, 1, firms)
    linear = _saddle(by_firm.T * slope @ by_firm, -by_firm)

    def fun(z):
        total = rivals @ z[:size] + 0.01
        return linear @ z + np.r_[cost - reach * total**-power * (1 - power * z[:size] / total), capacity]

    def jac(z):
        total = rivals @ z[:size] + 0.01
        fall, matrix = reach * power * total ** (-power - 1), linear.copy()
        matrix[:size, :size] += (
            np.diag(fall) + (fall * (1 - (1 + power) * z[:size] / total))[:, None] * rivals
        )
        return matrix

    return Problem(fun, np.r_[np.ones(size), np.zeros(firms)], _nonnegative(size + firms), jac=jac), None


def traffic(rng, n):
    """Wardrop route flows on a grid with BPR link times: a convex program on a compact polyhedron."""
    pairs, side = max(1, n // 6), 3 + math.isqrt(n) // 3
    serves = np.eye(pairs)[:, np.arange(n - pairs) % pairs]
    origins, lengths = rng.integers(side - 2, size=(pairs, 2)), rng.integers(1, 4, size=(pairs, 2))
    uses = np.zeros((n - pairs, side + 1, side + 1, 2))
    for route, pair in enumerate(serves.argmax(axis=0)):
        place = origins[pair].copy()
        for axis in rng.permutation(np.repeat([0, 1], lengths[pair])):
            uses[route, place[0], place[1], axis] = 1
            place[axis] += 1
    uses = uses.reshape(n - pairs, -1)
    free_flow, capacity = rng.uniform(2, 10, uses.shape[1]), rng.uniform(300, 1500, uses.shape[1])
    demand = rng.uniform(500, 3000, pairs)

    def fun(z):
        flow, best = z[:-pairs], z[-pairs:]
        times = free_flow * (1 + 0.15 * (flow @ uses / capacity) ** 4)
        return np.r_[uses @ times - best @ serves, serves @ flow - demand]

    def jac(z):
        slopes = 0.6 * free_flow * (z[:-pairs] @ uses / capacity) ** 3 / capacity
        return _saddle(uses * slopes @ uses.T, serves)

    return Problem(fun, np.zeros(n), _nonnegative(n), jac=jac), None


def program(rng, n, quadratic):
    """The KKT system of a degenerate LP, or convex QP of low rank, with one constraint stated twice."""
    rows = max(2, 2 * n // 5)
    A = _sparse_normal(rng, rows, n - rows) * rng.lognormal(0, 1, (rows, 1))
    A[-1] = 2 * A[-2]
    root = _sparse_normal(rng, max(1, n // 6), n - rows) * quadratic
    lower, upper = _nonnegative(n, free=rows // 2)
    upper[: n // 5] = rng.uniform(1, 10, n // 5)
    return _plant_linear(rng, _saddle(root.T @ root, A), (lower, upper), degenerate=0.4)


def nonconvex(rng, n):
    """The KKT system of an indefinite quartic on a box under indefinite quadratic constraints."""
    rows = max(1, n // 4)
    size = n - rows
    H = _sparse_normal(rng, size, size)
    H += H.T
    A = _sparse_normal(rng, rows, size, per_row=6)
    bend = 0.3 * rng.normal(size=A.shape) * (A != 0)

    def fun(z):
        x, y = z[:size], z[size:]
        return np.r_[H @ x + 0.5 * x**3 - y @ (A + bend * x), (A + 0.5 * bend * x) @ x]

    def jac(z):
        x, y = z[:size], z[size:]
        return _saddle(H + np.diag(1.5 * x**2 - y @ bend), A + bend * x)

    lower, upper = _nonnegative(n, free=rows // 2)
    lower[:size], upper[:size] = -2.0, 2.0
    return _plant(rng, fun, jac, np.r_[rng.uniform(-1, 1, size), np.zeros(rows)], (lower, upper))


def bimatrix(rng, n):
    """Mixed strategies and values of a two-player game with random losses. Nash's theorem applies."""
    first = (n - 2) // 2
    second = n - 2 - first
    losses = rng.uniform(1, 10, (n - 2, n - 2))
    player = np.repeat(np.eye(2), [first, second], axis=1)
    M = _saddle(losses * (1 - player.T @ player), player)
    x0 = np.r_[np.array([1 / first, 1 / second]) @ player, 0, 0]
    return linear_problem(M, np.r_[np.zeros(n - 2), -1, -1], _nonnegative(n, free=2), x0), None


def shared_game(rng, n):
    """A generalised Nash game. Each player prices the shared ball, so solutions are not isolated."""
    players = max(2, n // 5)
    size = n - players
    owns = np.eye(players)[:, np.arange(size) % players]
    same = owns.T @ owns
    root = rng.normal(size=(size, size)) * same
    M = 0.3 * root @ root.T + 0.1 * np.eye(size) + _sparse_normal(rng, size, size) * (1 - same)
    bounds = np.zeros(n), np.r_[np.full(size, 5.0), np.full(players, np.inf)]
    solution, values = _complementary_pair(rng, *bounds, degenerate=0.1)
    values[size:] = 0

    def unshifted(z):
        x = z[:size]
        return np.r_[M @ x + z[size:] @ owns * x, np.full(players, -0.5 * x @ x)]

    def jac(z):
        x, idle = z[:size], np.zeros((players, players))
        return np.block([[M + np.diag(z[size:] @ owns), (owns * x).T], [-np.tile(x, (players, 1)), idle]])

    shift = values - unshifted(solution)
    return Problem(lambda z: unshifted(z) + shift, np.full(n, 0.1), bounds, jac=jac), solution


def contact(rng, n):
    """One step of rigid bodies with Coulomb friction on four-sided cones, more contacts than they need.

    M is copositive and q lies in the range of the contact Jacobian, so Lemke's method finds a solution.
    """
    contacts = max(1, n // 6)
    freedoms = max(3, 2 * contacts)
    normal, first, second = (_sparse_normal(rng, contacts, freedoms, per_row=6) for _ in range(3))
    G = np.vstack([normal, first, -first, second, -second])
    edges = np.tile(np.eye(contacts), 4)
    cone = np.hstack([np.diag(rng.uniform(0.1, 1.2, contacts)), -edges])
    sliding = np.vstack([np.zeros((contacts, contacts)), edges.T])
    M = np.block(
        [[G / rng.lognormal(0, 1.5, freedoms) @ G.T, sliding], [cone, np.zeros((contacts, contacts))]]
    )
    q = np.r_[G @ (rng.normal(size=freedoms) - normal.sum(axis=0)), np.zeros(contacts)]
    return linear_problem(M, q, _nonnegative(q.size), np.zeros(q.size)), None


def electricity(rng, n):
    """Nodal prices under DC power flow with line limits and load shedding: a feasible, bounded QP."""
    nodes = max(2, n // 7)
    start = np.r_[np.arange(1, nodes), rng.integers(nodes, size=nodes // 3)]
    end = np.r_[
        rng.integers(np.arange(1, nodes)), (start[nodes - 1 :] + rng.integers(1, nodes, nodes // 3)) % nodes
    ]
    incidence, lines, plants = np.eye(nodes)[end] - np.eye(nodes)[start], start.size, nodes
    load = rng.uniform(50, 400, nodes)
    sites = np.eye(nodes)[:, rng.integers(nodes, size=plants)]
    angles = rng.uniform(200, 2000, (lines, 1)) * incidence[:, 1:]
    # Columns: generation, shed load, flows, angles. Rows: nodal balances, then Kirchhoff's voltage law.
    A = np.block(
        [
            [sites, np.eye(nodes), incidence.T, np.zeros((nodes, nodes - 1))],
            [np.zeros((lines, plants + nodes)), np.eye(lines), angles],
        ]
    )
    rest = np.zeros(lines + nodes - 1)
    slope = np.r_[rng.uniform(0, 0.05, plants) * (rng.random(plants) < 0.5), np.zeros(nodes), rest]
    q = np.r_[rng.choice([0, 12, 35, 35, 80], plants), np.full(nodes, 3000), rest, -load, np.zeros(lines)]
    upper = np.r_[
        rng.uniform(100, 700, plants), load, rng.uniform(50, 400, lines), np.full(nodes - 1 + len(A), np.inf)
    ]
    lower = np.r_[np.zeros(plants + nodes), -upper[plants + nodes :]]
    return linear_problem(_saddle(np.diag(slope), A), q, (lower, upper), np.zeros(q.size)), None


def wavy(rng, n):
    """A coercive NCP that is far from monotone, so that its merit functions have local minima."""
    M, phases, height = (
        _sparse_normal(rng, n, n),
        _sparse_normal(rng, n, n, per_row=2),
        rng.uniform(0.5, 2, n),
    )

    def fun(x):
        return M @ x + height * np.sin(phases @ x) + 0.1 * x**3

    def jac(x):
        return M + (height * np.cos(phases @ x))[:, None] * phases + np.diag(0.3 * x**2)

    return _plant(rng, fun, jac, rng.uniform(0, 5, n), _nonnegative(n))


def chemistry(rng, n):
    """The least Gibbs energy of an ideal gas, with amounts that span five powers of ten."""
    elements = max(2, n // 6)
    species = n - elements
    atoms = np.ceil(np.abs(_sparse_normal(rng, species, elements, per_row=2))).T
    atoms[:, :elements] = np.eye(elements)
    amounts, potentials = 10 ** rng.uniform(-4, 1, species), rng.uniform(-15, -5, elements)
    energy, totals = potentials @ atoms - np.log(amounts / amounts.sum()), atoms @ amounts

    def fun(z):
        x = z[:species]
        return np.r_[energy + np.log(x / x.sum()) - z[species:] @ atoms, atoms @ x - totals]

    def jac(z):
        return _saddle(np.diag(1 / z[:species]) - 1 / z[:species].sum(), atoms)

    x0 = np.r_[np.full(species, 0.1), np.zeros(elements)]
    return Problem(fun, x0, _nonnegative(n, free=elements), jac=jac), np.r_[amounts, potentials]


def regions(rng, n):
    """Identical exporters and identical importers with one freight rate: the shipments are not unique."""
    count = max(3, round(math.sqrt(n)))
    origin, destination = np.nonzero(1 - np.eye(count))
    arrivals = (np.eye(count)[destination] - np.eye(count)[origin]).T
    exports = np.arange(count) < count // 2
    shipped = rng.uniform(1, 20) * (exports[origin] & ~exports[destination])
    base, freight = rng.uniform(5, 50), rng.uniform(0.5, 5)
    planted, net = base + freight * ~exports, arrivals @ shipped
    demand = np.abs(net).max() * rng.uniform(1.2, 3)
    up, down, routes = rng.uniform(0.3, 2), rng.uniform(0.3, 2), origin.size

    def fun(z):
        ratio = z[routes:] / planted
        excess = (demand - net) * ratio**up - demand * ratio**-down + arrivals @ z[:routes]
        return np.r_[freight - z[routes:] @ arrivals, excess]

    def jac(z):
        ratio, matrix = z[routes:] / planted, _saddle(np.zeros((routes, routes)), arrivals)
        slopes = (demand - net) * up * ratio ** (up - 1) + demand * down * ratio ** (-down - 1)
        matrix[routes:, routes:] = np.diag(slopes / planted)
        return matrix

    x0 = np.r_[np.zeros(routes), np.ones(count)]
    return Problem(fun, x0, _nonnegative(x0.size), jac=jac), np.r_[shipped, planted]


def storage(rng, n):
    """Stocks and prices of a perishable crop under inelastic demand: a concave program on a compact set."""
    periods = (n + 1) // 2
    kept, discount, elasticity = rng.uniform(0.9, 0.99), rng.uniform(0.93, 0.99), rng.uniform(0.15, 0.6)
    harvest = 100 * rng.lognormal(0, 0.5, periods)
    today, tomorrow = np.eye(periods - 1, periods), np.eye(periods - 1, periods, 1)
    linear = _saddle(np.zeros((periods - 1, periods - 1)), (kept * tomorrow - today).T)
    linear[: periods - 1, periods - 1 :] = today - discount * kept * tomorrow

    def fun(z):
        return linear @ z + np.r_[np.full(periods - 1, 0.02), harvest - 100 * z[-periods:] ** -elasticity]

    def jac(z):
        return linear + np.diag(
            np.r_[np.zeros(periods - 1), 100 * elasticity * z[-periods:] ** (-elasticity - 1)]
        )

    lower, upper = _nonnegative(2 * periods - 1)
    upper[: periods - 1] = rng.uniform(30, 150)
    return Problem(fun, np.r_[np.zeros(periods - 1), np.ones(periods)], (lower, upper), jac=jac), None


FAMILIES = {
    "exchange": exchange,
    "exchangeray": partial(exchange, numeraire=False),
    "production": production,
    "productionray": partial(production, numeraire=False),
    "cournot": cournot,
    "traffic": traffic,
    "lp": partial(program, quadratic=False),
    "qp": partial(program, quadratic=True),
    "nonconvex": nonconvex,
    "bimatrix": bimatrix,
    "sharedgame": shared_game,
    "contact": contact,
    "electricity": electricity,
    "wavy": wavy,
    "chemistry": chemistry,
    "regions": regions,
    "storage": storage,
}


def build(family: str, size: int, seed: int) -> tuple[Problem, np.ndarray | None]:
    """One instance and its planted solution, if any. It does not depend on the other instances."""
    return FAMILIES[family](np.random.default_rng([seed, size, zlib.crc32(family.encode())]), size)


def instances(seed: int = 0) -> Iterator[tuple[str, Problem]]:
    """Every family at every size, named ``family_size``. The number of variables is near the size."""
    for family in FAMILIES:
        for size in SIZES:
            yield f"{family}_{size}", build(family, size, seed)[0]


def natural_residual(problem: Problem, x: np.ndarray) -> float:
    """Recomputed here, so that no solver's own word is taken."""
    lower, upper = problem.bounds
    with np.errstate(all="ignore"):
        return float(np.abs(np.clip(problem.fun(x), x - upper, x - lower)).max())


def main() -> None:
    from mcpsolvers import solve

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="*", help="a pattern for the instances' names")
    parser.add_argument("--time-limit", type=float, default=20.0, help="seconds for each instance")
    args = parser.parse_args()
    outcomes = []
    for name, problem in instances(args.seed):
        if fnmatch.fnmatch(name, args.only):
            began = time.process_time()
            result = solve(problem, args.method, options={"time_limit": args.time_limit})
            seconds, residual = time.process_time() - began, natural_residual(problem, result.x)
            outcome = "failed" if not result.success else "solved" if residual <= 1e-6 else "FALSE CLAIM"
            outcomes.append(outcome)
            print(
                f"{name:18} {outcome:11} residual {residual:7.1e} {result.njev:5} Jacobians {seconds:6.2f} s"
            )
    print(
        f"{outcomes.count('solved')} of {len(outcomes)} solved, {outcomes.count('FALSE CLAIM')} false claims"
    )


if __name__ == "__main__":
    main()
