"""Plant one mistake in each of several models, and see how soon the solver says where it is.

Each model is solved as it should be, and again with a mistake that leaves it without a solution. A case is
good if that second solve fails within three times the first one's time, or a second, and its certificate
includes the place of the mistake. With --decades, each row and variable is in a unit of its own.
"""

import argparse
import time
from fnmatch import fnmatch
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcpsolvers import Status, root_mcp, solve_lcp


class Model(NamedTuple):
    """F(x) = M x + q + bend * x^1.5, and the rows at the place of the mistake."""

    M: object
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    place: list
    bend: np.ndarray | None = None


def program(cost, A, b, upper, place, free_rows=False, slope=0.0):
    """The optimality conditions of min cost'x + slope x'x / 2 with A x >= b and 0 <= x <= upper."""
    m, n = A.shape
    M = sparse.block_array([[slope * sparse.eye_array(n), -A.T], [A, None]], format="csr")
    lower = np.r_[np.zeros(n), np.full(m, -np.inf if free_rows else 0.0)]
    return Model(M, np.r_[cost, -b], lower, np.r_[np.broadcast_to(upper, n), np.full(m, np.inf)], place)


def grid_network(side):
    """The node-arc matrix of a square grid with an arc each way between neighbours, and the arcs' ends."""
    nodes = np.arange(side * side).reshape(side, side)
    one, other = (
        np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()],
        np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()],
    )
    tails, heads, arcs = np.r_[one, other], np.r_[other, one], np.arange(2 * len(one))
    signs = np.repeat([1.0, -1.0], len(arcs))
    return sparse.csr_array((signs, (np.r_[heads, tails], np.r_[arcs, arcs]))), tails, heads


def pipelines(size, broken, random):
    """A corner of a network has no wells, and the pipes into it are too thin. No single node shows it."""
    side = max(round((size / 6) ** 0.5), 4)
    inflow, tails, heads = grid_network(side)
    in_corner = (np.add.outer(np.arange(side), np.arange(side)) < side // 2 + 1).ravel()
    demand, is_border = random.uniform(1, 2, side**2), in_corner[heads] & ~in_corner[tails]
    pipes = np.full(len(tails), 20.0 * side)
    pipes[is_border] = (0.9 if broken else 1.1) * demand[in_corner].sum() / is_border.sum()
    A = sparse.hstack([inflow, sparse.eye_array(side**2)], format="csr")
    cost = np.r_[random.uniform(0.1, 1, len(tails)), random.uniform(5, 9, side**2)]
    return program(cost, A, demand, np.r_[pipes, 6.0 * ~in_corner], A.shape[1] + in_corner.nonzero()[0])


def arbitrage(size, broken, random):
    """A subsidy on one route makes it pay to ship goods in a circle."""
    side = max(round((size / 6) ** 0.5), 4)
    inflow, tails, _ = grid_network(side)
    cost, arc = random.uniform(1, 2, len(tails)), random.integers(len(tails) // 2)
    cost[arc + len(tails) // 2], cost[arc] = 50, -6.1 if broken else -2.9
    A = sparse.hstack([inflow, sparse.eye_array(side**2)], format="csr")
    return program(
        np.r_[cost, random.uniform(5, 20, side**2)], A, random.uniform(1, 2, side**2), np.inf, [arc]
    )


def drought(size, broken, random):
    """Reservoirs carry water from hour to hour. One is too small for its dry spell."""
    sites, hours = max(size // 600, 1), min(size // 3, 200)
    carry = sparse.kron(sparse.eye_array(sites), sparse.eye_array(hours, k=-1) - sparse.eye_array(hours))
    need, spell = (
        random.uniform(1, 2, sites * hours),
        sites // 2 * hours + np.arange(hours // 2, 3 * hours // 4),
    )
    pump, store = np.full(len(need), 4.0), np.full(len(need), 2.0 * hours)
    pump[spell], store[spell[0] - 1] = 0.0, (0.98 if broken else 1.02) * need[spell].sum()
    A = sparse.hstack([sparse.eye_array(len(need)), carry], format="csr")
    cost = np.r_[random.uniform(1, 3, len(need)), np.full(len(need), 0.01)]
    return program(cost, A, need, np.r_[pump, store], A.shape[1] + spell, free_rows=True, slope=0.01)


def emission_cap(size, broken, random):
    """A cap is just below the least emissions that meet all demands, so the whole model takes part."""
    m, n = size // 3, 2 * size // 3
    rows = np.r_[np.arange(n) % m, (np.arange(n) + random.integers(30, size=n)) % m, (np.arange(n) + 1) % m]
    A = sparse.csr_array((random.uniform(0.2, 1, 3 * n), (rows, np.tile(np.arange(n), 3))))
    levels, prices = random.uniform(1, 2, n) * (random.random(n) < 0.4), random.uniform(1, 2, m)
    emissions = A.T @ prices + (levels == 0) * random.uniform(0.1, 1, n)
    cap = (0.99 if broken else 1.01) * emissions @ levels
    rows_and_cap = sparse.vstack([A, sparse.csr_array(-emissions[None])], format="csr")
    return program(random.uniform(1, 5, n), rows_and_cap, np.r_[A @ levels, -cap], np.inf, [n + m])


def unanchored(size, broken, random):
    """A membrane is pushed off its obstacle, and the support that should hold it is missing."""
    side = round(size**0.5)
    inflow = grid_network(side)[0]
    support = np.where(random.random(side**2) < 0.2, 0.0 if broken else 1.0, 0.0)
    M = sparse.csr_array(inflow @ inflow.T / 2 + sparse.diags_array(support))
    return Model(
        M, -random.uniform(0, 1, side**2), np.zeros(side**2), np.full(side**2, np.inf), range(side**2)
    )


def leontief(size, broken, random):
    """A misplaced decimal point makes three sectors use more of each other than they make."""
    users = np.arange(size).repeat(3)
    suppliers = (users + random.integers(1, 9, 3 * size)) % size
    uses = sparse.lil_array(sparse.csr_array((random.uniform(0, 0.25, 3 * size), (suppliers, users))))
    a, b, c = size // 2 + np.arange(3)
    uses[a, b], uses[b, c], uses[c, a] = 0.4, 0.5, 6.0 if broken else 0.6
    M = sparse.csr_array(sparse.eye_array(size) - uses)
    return Model(M, -random.uniform(1, 2, size), np.zeros(size), np.full(size, np.inf), [c])


def pasted(size, broken, random):
    """In a heat balance, one equation is its neighbour's with another source."""
    model = unanchored(size, False, random)
    M, row = sparse.lil_array(model.M), len(model.q) // 3
    if broken:
        M[row] = M[row + 1]
    return model._replace(M=sparse.csr_array(M), lower=-model.upper, place=[row])


def reversed_sign(size, broken, random):
    """Firms with rising costs share markets. One that would never produce has its condition reversed."""
    markets, firm = size // 5, size // 2
    M = sparse.kron(sparse.eye_array(markets), np.ones((5, 5))) + sparse.eye_array(5 * markets)
    q, signs = (
        random.uniform(10, 40, 5 * markets) - random.uniform(80, 200, markets).repeat(5),
        np.ones(M.shape[0]),
    )
    q[firm], signs[firm] = 5.0, -1.0 if broken else 1.0
    M = sparse.csr_array(sparse.diags_array(signs) @ M)
    return Model(M, signs * q, np.zeros(len(q)), np.full(len(q), np.inf), [firm], 0.1 * signs)


def congested(size, broken, random):
    """The shortage of `pipelines`, where costs rise with flow, so that the solver sees only a function."""
    model = pipelines(size, broken, random)
    return model._replace(bend=0.1 * np.isfinite(model.upper))


FAMILIES = [
    pipelines,
    arbitrage,
    drought,
    emission_cap,
    unanchored,
    leontief,
    pasted,
    reversed_sign,
    congested,
]


def solved(model, decades=0.0, seed=0, **options):
    rows, units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, (2, len(model.q)))
    M = sparse.csr_array(sparse.diags_array(rows) @ model.M @ sparse.diags_array(units))
    q, bounds = rows * model.q, (model.lower / units, model.upper / units)
    if model.bend is None:
        return solve_lcp(M, q, bounds, options=options)
    bend = rows * model.bend * units**1.5
    return root_mcp(
        lambda x: M @ x + q + bend * x**1.5,
        np.zeros(len(q)),
        bounds,
        jac=lambda x: M + sparse.diags_array(1.5 * bend * x**0.5),
        options=options,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="*", help="a pattern of families")
    parser.add_argument("--sizes", nargs="+", type=int, default=[100, 3000, 30000])
    parser.add_argument("--decades", type=float, default=0.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=30.0)
    given = parser.parse_args()
    solved(pipelines(400, True, np.random.default_rng(0)))  # loads the modules
    marks = []
    for family in (family for family in FAMILIES if fnmatch(family.__name__, given.only)):
        for size in given.sizes:
            runs = []
            for broken in (False, True):
                model, began = family(size, broken, np.random.default_rng(given.seed)), time.process_time()
                runs.append(
                    (solved(model, given.decades, time_limit=given.limit), time.process_time() - began)
                )
            (twin, twin_seconds), (result, seconds) = runs
            rows = [] if result.certificate is None else result.certificate.rows
            is_named = np.isin(list(model.place), rows).any()
            is_good = twin.success and is_named and seconds <= max(1.0, 3 * twin_seconds)
            marks.append((is_good, result.status == Status.INFEASIBLE, model.bend is None, result.success))
            print(
                f"{family.__name__:14}{len(model.q):7}"
                f"  twin {twin.status.name:10}{twin.nit:4} its{twin_seconds:6.2f} s"
                f"  broken {result.status.name:19}{result.nit:5} its{seconds:6.2f} s{len(rows):6} rows"
                + "  good"
                * bool(is_good),
                flush=True,
            )
    good, proved, linear, false = np.sum(marks, axis=0)
    print(f"{good} of {len(marks)} good; {proved} of {linear} linear ones proved; {false} false successes")


if __name__ == "__main__":
    main()
