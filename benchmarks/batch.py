"""Time `root_mcp_batch` on seeded nonlinear families, with F and its Jacobian included.

    OPENBLAS_NUM_THREADS=1 python benchmarks/batch.py [--members 20000] [--n 5] [--seed 0]

Times are processor time, the least of several runs. The residuals are recomputed here.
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


def least_time(work, repeats):
    times = []
    for _ in range(repeats):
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
    count = min(len(x0), 200)
    alone = least_time(lambda: one_by_one(fun, jac, x0, bounds, args, count), 1)[0] / count
    for label, given in (("exact", jac), ("differences", None)):
        seconds, result = least_time(lambda j=given: root_mcp_batch(fun, x0, bounds, args=args, jac=j), 5)
        x, each = result.x, seconds / len(x0)
        solved = np.abs(x - np.clip(x - fun(x, *args), *bounds)).max(axis=1) <= 1.01e-8
        shares = "/".join(f"{100 * np.mean(result.active_mask == side):.0f}" for side in (-1, 0, 1))
        print(
            f"{name:9}{label:13}{1e6 * each:8.1f}{alone / each:10.0f}{solved.sum():9}"
            f"{np.sum(result.method == 'auto'):10}{result.nit.mean():7.1f}  {shares}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--members", type=int, default=20_000)
    parser.add_argument("--n", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    print(f"{given.members} members, n = {given.n}; the bar at n = 5 is {BAR:g} us each")
    print("family   Jacobian      us each  vs. loop   solved  fallback  steps  % lower/free/upper")
    for family in (cournot, cubic):
        report(family.__name__, *family(np.random.default_rng(given.seed), given.members, given.n))


if __name__ == "__main__":
    main()
