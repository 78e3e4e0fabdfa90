"""`root_mcp(F, x0, bounds)` on large problems, beside the same call with an exact sparse `jac`.

    python benchmarks/no_jacobian.py [PROBLEM ...] [--scale 0.1 1]

Each solve runs in a process of its own, which reports its CPU time without imports or set-up, its peak
memory, and a recomputed residual. The exit status is 1 if a solve fails, or if one without `jac` takes more
than 4 times the time plus 1 s, or twice the memory.
"""

from __future__ import annotations

import argparse
import math
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcpsolvers import Problem, problems, root_mcp


def budget(n):
    """A chain of activities that all pay one price, which clears a budget with unrelated weights."""
    random = np.random.default_rng(0)
    chain = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n - 1, n - 1), format="csr")
    gain, (exposure, weights) = random.uniform(-1, 2, n - 1), random.uniform(0.1, 2, (2, n - 1))

    def fun(x):
        levels, price = x[:-1], x[-1]
        return np.append(chain @ levels + levels**3 - gain + price * exposure, 0.1 * n - weights @ levels)

    def jac(x):
        corner = chain + sparse.diags_array(3 * x[:-1] ** 2)
        return sparse.bmat([[corner, exposure[:, None]], [-weights[None], None]], format="csr")

    return Problem(fun, np.zeros(n), (0, None), jac=jac)


def taxes(n, count=50):
    """The same with many budgets, whose weights differ from what the activities pay by unknown taxes."""
    random, m = np.random.default_rng(0), n - count
    chain = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(m, m), format="csr")
    gain, weights = random.uniform(-1, 2, m), random.uniform(0.1, 2, (count, m))
    exposure, limits = weights.T * random.uniform(0.5, 1.5, (m, count)), 0.15 * weights.sum(axis=1)

    def fun(x):
        levels, prices = x[:m], x[m:]
        return np.append(chain @ levels + levels**3 - gain + exposure @ prices, limits - weights @ levels)

    def jac(x):
        corner = chain + sparse.diags_array(3 * x[:m] ** 2)
        return sparse.bmat([[corner, exposure], [-weights, None]], format="csr")

    return Problem(fun, np.zeros(n), (0, None), jac=jac)


CASES = {
    "obstacle": (90_000, lambda n: problems.obstacle(math.isqrt(n))),
    "bratu": (90_000, lambda n: problems.bratu(math.isqrt(n), lam=6.0)),
    "random_lcp": (10_000, problems.random_lcp),
    "control": (16_000, lambda n: problems.control(n // 10)),
    "transport": (20_000, lambda n: problems.transport(n // 5)),
    "budget": (90_000, budget),
    "taxes": (20_000, taxes),
}


class Record(NamedTuple):
    n: int
    solved: bool
    seconds: float
    megabytes: float
    calls: int


def measure(name, scale, with_jac):
    size, build = CASES[name]
    problem = build(round(scale * size))
    # Plain functions, which tell the solver nothing of the problem's structure.
    jac = (lambda x: problem.jac(x)) if with_jac else None
    began = time.process_time()
    result = root_mcp(lambda x: problem.fun(x), problem.x0, problem.bounds, jac=jac)
    seconds = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    x = result.x
    solved = result.success and np.abs(x - np.clip(x - problem.fun(x), *problem.bounds)).max() <= 1e-6
    return Record(len(result.x), solved, seconds, peak, result.nfev)


def measure_apart(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "names", nargs="*", metavar="PROBLEM", help=f"any of {', '.join(CASES)}; all by default"
    )
    parser.add_argument(
        "--scale", type=float, nargs="+", default=[0.1, 1], help="multiples of the usual size"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"unknown problem {min(unknown)}; choose from {', '.join(CASES)}")
    print("| problem | n | s with `jac` | s without | MB with | MB without | calls of F | passes |")
    print("|---" * 8 + "|")
    passed = True
    for name in options.names or CASES:
        for scale in options.scale:
            given, found = measure_apart(name, scale, True), measure_apart(name, scale, False)
            quick, lean = found.seconds <= 4 * given.seconds + 1, found.megabytes <= 2 * given.megabytes
            within = given.solved and found.solved and quick and lean
            passed &= within
            print(
                f"| {name} | {given.n:,} | {given.seconds:.2f} | {found.seconds:.2f} | {given.megabytes:.0f} "
                f"| {found.megabytes:.0f} | {found.calls} | {'yes' if within else 'NO'} |",
                flush=True,
            )
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
