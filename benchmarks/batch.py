"""Time `root_mcp_batch` on seeded nonlinear families, with F and its Jacobian included.

    OPENBLAS_NUM_THREADS=1 python benchmarks/batch.py [--members 20000] [--n 5] [--seed 0]

Times are processor time, the least of several runs, and include the members that go to the default method.
The residuals are recomputed here. The first two families are ordinary; the rest were chosen to be hard.
"""

from __future__ import annotations

import argparse
import time

import numpy as np

from mcpsolvers import root_mcp, root_mcp_batch

BAR = 18.0  # microseconds for each member, at n = 5 with a Jacobian


def add_diagonal(matrices, diagonal):
    np.einsum("bii->bi", matrices)[...] += diagonal
    return matrices


def cournot(rng, members, n):
    """Firms with power costs and capacities, under isoelastic demand. Some stay out; some are at capacity."""

    def fun(x, cost, power, elasticity):
        total = x.sum(axis=1, keepdims=True)
        price = (50 / total) ** (1 / elasticity)
        return cost + (x / 4) ** power - price * (1 - x / (elasticity * total))

    def jac(x, cost, power, elasticity):
        total = x.sum(axis=1, keepdims=True)
        slope = (50 / total) ** (1 / elasticity) / (elasticity * total)
        common = slope * (1 - (1 + 1 / elasticity) * x / total)
        return add_diagonal(common[:, :, None].repeat(n, 2), slope + power / 4 * (x / 4) ** (power - 1))

    shape = members, n
    args = rng.uniform(0.5, 6, shape), rng.uniform(1, 2, shape), rng.uniform(1.1, 2, (members, 1))
    return fun, jac, np.ones(shape), (0, rng.uniform(1.5, 6, shape)), args


def cubic(rng, members, n, shift=0.1):
    """M x + q + c x^3 + arctan x on a box, with a dense, unsymmetric, positive definite M for each member."""

    def fun(x, M, q, c):
        return np.einsum("bij,bj->bi", M, x) + q + c * x * x * x + np.arctan(x)

    def jac(x, M, q, c):
        return add_diagonal(M, 3 * c * x * x + 1 / (1 + x * x))

    A, S = rng.normal(size=(2, members, n, n))
    M = add_diagonal(A @ A.transpose(0, 2, 1) / n + (S - S.transpose(0, 2, 1)) / 2, shift)
    args = M, 3 * rng.normal(size=(members, n)) - 1, rng.uniform(0.1, 1, (members, n))
    return fun, jac, np.zeros((members, n)), (0, np.where(np.arange(n) % 2, 1.0, np.inf)), args


def barrier(rng, members, n):
    """M x + q + log x, which is undefined on the bound that Newton's steps run into."""

    def fun(x, M, q):
        return np.einsum("bij,bj->bi", M, x) + q + np.log(x)

    def jac(x, M, q):
        return add_diagonal(M, 1 / x)

    return fun, jac, np.ones((members, n)), (0, np.inf), cubic(rng, members, n, 1e-3)[4][:2]


def merit_order(rng, members, n):
    """Plants with constant costs, and a price that clears demand. Most Newton matrices are singular."""

    def fun(x, cost, demand):
        return np.column_stack([cost - x[:, -1:], x[:, :-1].sum(axis=1) - demand / np.sqrt(x[:, -1])])

    def jac(x, cost, demand):
        matrices = np.zeros((len(x), n, n))
        matrices[:, :-1, -1], matrices[:, -1, :-1] = -1, 1
        matrices[:, -1, -1] = 0.5 * demand * x[:, -1] ** -1.5
        return matrices

    capacity = np.column_stack([rng.uniform(1, 3, (members, n - 1)), np.full(members, np.inf)])
    args = rng.uniform(1, 5, (members, n - 1)), rng.uniform(2, 15, members)
    return fun, jac, np.ones((members, n)), (0, capacity), args


def kojima_shindo(rng, members, n):
    """The problem of Kojima and Shindo from random starts. It has four variables, whatever n is."""
    quadratic = np.array([[3, 2, 2], [2, 0, 1], [3, 1, 2], [1, 0, 3]])
    linear = np.array([[0, 0, 1, 3], [1, 0, 10, 2], [0, 0, 2, 9], [0, 0, 2, 3]], dtype=float)

    def fun(x):
        a, b = x.T[:2]
        return np.column_stack([a * a, a * b, b * b]) @ quadratic.T + x @ linear.T - [6, 2, 9, 3]

    def jac(x):
        matrices = np.tile(linear, (len(x), 1, 1))
        matrices[:, :, 0] += x[:, :2] * [2, 1] @ quadratic[:, :2].T
        matrices[:, :, 1] += x[:, :2] * [1, 2] @ quadratic[:, 1:].T
        return matrices

    return fun, jac, rng.uniform(0, 5, (members, 4)), (0, np.inf), ()


def nonmonotone(rng, members, n):
    """The cubic family with a Gaussian M and no upper bounds. The merit function has local minima."""
    fun, jac, x0, _, (M, q, c) = cubic(rng, members, n)
    return fun, jac, x0, (0, np.inf), (rng.normal(size=M.shape), q, c)


def wavy(rng, members, n):
    """A monotone map plus 1.5 sin 2x, on a box. Local minima are everywhere."""

    def fun(x, M, q):
        return np.einsum("bij,bj->bi", M, x) + q + 1.5 * np.sin(2 * x)

    def jac(x, M, q):
        return add_diagonal(M, 3 * np.cos(2 * x))

    return fun, jac, np.zeros((members, n)), (0, 5), cubic(rng, members, n, 1.0)[4][:2]


FAMILIES = {f.__name__: f for f in (cournot, cubic, barrier, merit_order, kojima_shindo, nonmonotone, wavy)}


def least_time(work, repeats):
    times = []
    while len(times) < repeats and sum(times) < 1:
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def one_by_one(fun, jac, x0, bounds, args, count):
    lower, upper = (np.broadcast_to(side, x0.shape) for side in bounds)
    for b in range(count):
        root_mcp(
            lambda x, *rows: fun(x[None], *rows)[0],
            x0[b],
            (lower[b], upper[b]),
            args=tuple(array[b : b + 1] for array in args),
            jac=lambda x, *rows: jac(x[None], *(row.copy() for row in rows))[0],
        )


def report(name, fun, jac, x0, bounds, args):
    count = min(len(x0), 50)
    alone = least_time(lambda: one_by_one(fun, jac, x0, bounds, args, count), 1)[0] / count
    for label, given in (("exact", jac), ("differences", None)):
        seconds, result = least_time(lambda j=given: root_mcp_batch(fun, x0, bounds, args=args, jac=j), 5)
        x, each = result.x, seconds / len(x0)
        solved = np.abs(x - np.clip(x - fun(x, *args), *bounds)).max(axis=1) <= 1.01e-8
        shares = "/".join(f"{100 * np.mean(result.active_mask == side):.0f}" for side in (-1, 0, 1))
        print(
            f"{name:15}{label:13}{1e6 * each:8.1f}{alone / each:10.0f}{solved.sum():9}"
            f"{np.sum(result.method == 'auto'):10}{result.nit.mean():7.1f}  {shares}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--members", type=int, default=20_000)
    parser.add_argument("--n", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    given = parser.parse_args()
    print(f"{given.members} members, n = {given.n}; the bar at n = 5 is {BAR:g} us each")
    print("family         Jacobian      us each  vs. loop   solved  fallback  steps  % lower/free/upper")
    for name in given.families:
        report(name, *FAMILIES[name](np.random.default_rng(given.seed), given.members, given.n))


if __name__ == "__main__":
    main()
