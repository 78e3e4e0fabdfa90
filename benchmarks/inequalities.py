"""`solve_inequalities` beside SciPy's solvers, on the random systems of Chen's thesis (1995, section 3.5).

    OPENBLAS_NUM_THREADS=1 python benchmarks/inequalities.py [--seeds 3] [--scale 0.5] [--methods auto lbfgs]

The peers get a zero objective, exact derivatives and the thesis's tolerance, 1e-7, which is HiGHS's
default. SLSQP gets the same start. Of HiGHS's simplex and interior-point methods the faster counts. Every
violation is recomputed here, and counts as solved up to 1e-6. Times are CPU seconds. The thesis gives the
systems' forms but not the distributions, the vector l of (3.35) or the rank of M in (3.37). Here they are
uniform, all ones, and 10.
"""

from __future__ import annotations

import argparse
import statistics
import time

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, minimize

from mcpsolvers import solve_inequalities

TOLERANCE = 1e-7
# Rows, variables and density. The thesis has m = n, 2n and 4n, and its best ratios at the first of each list.
LINEAR = [(2000, 1000, 0.02), (250, 250, 1.0), (500, 250, 1.0), (1000, 250, 1.0)]
CONVEX = [(210, 400), (800, 400)]


def _slacks(rng, size):
    """About half are zero, so that half of the inequalities are tight at the planted point."""
    return rng.uniform(0, 1, size) * (rng.random(size) < 0.5)


def linear_system(m, n, density=1.0, seed=0):
    """A and b of (3.35). Its first block of rows is confined to a slab of width 1e-5."""
    rng = np.random.default_rng(seed)
    A = rng.uniform(-1, 1, (m - 2, n)) * (rng.random((m - 2, n)) < density)
    thin = max(1, round(m * (0.05 if density == 1 else 0.01)))
    b = A @ rng.uniform(-1, 1, n) + np.r_[np.zeros(thin), _slacks(rng, m - 2 - thin)]
    total, level = A[:thin].sum(axis=0), b[:thin].sum()
    A, b = np.vstack([A, total, -total]), np.r_[b, 1e-5 + level, 1e-5 - level]
    return (A if density == 1 else sparse.csr_array(A)), b


def convex_system(m, n, seed=0):
    """g and its Jacobian for (3.36). A tenth of the rows add exp(x'M x + q'x - c), with M of rank 10."""
    rng = np.random.default_rng(seed)
    curved, planted = max(1, m // 10), rng.uniform(-1, 1, n)
    A = rng.uniform(-1, 1, (m, n))
    roots, q = rng.uniform(-1, 1, (curved, 10, n)) / np.sqrt(n), rng.uniform(-1, 1, (curved, n)) / np.sqrt(n)

    def exponent(x):
        return ((roots @ x) ** 2).sum(axis=1) + q @ x

    c = exponent(planted) - rng.uniform(0, 2, curved)

    def left(x):
        values = A @ x
        values[:curved] += np.exp(exponent(x) - c)
        return values

    def jacobian(x):
        matrix = A.copy()
        matrix[:curved] += np.exp(exponent(x) - c)[:, None] * (
            2 * np.einsum("ik,ikj->ij", roots @ x, roots) + q
        )
        return matrix

    b = left(planted) + _slacks(rng, m)
    return (lambda x: left(x) - b), jacobian


def timed(solve, values):
    """The seconds that `solve` takes, the best of three if it is quick, and whether its point is feasible."""
    times = []
    while len(times) < 3 and sum(times) < 1:
        began = time.process_time()
        x = solve().x
        times.append(time.process_time() - began)
    return min(times), x is not None and values(x).max() <= 10 * TOLERANCE


def linear_case(m, n, density, seed, methods):
    A, b = linear_system(m, n, density, seed)

    def values(x):
        return A @ x - b

    def highs(method):
        return linprog(np.zeros(n), A, b, bounds=(None, None), method=method, options={"time_limit": 60})

    ours = [timed(lambda k=k: solve_inequalities(A, b, method=k, tol=TOLERANCE), values) for k in methods]
    peers = [timed(lambda k=k: highs(k), values) for k in ("highs-ds", "highs-ipm")]
    return ours, min(peers, key=lambda run: (not run[1], run[0]))


def convex_case(m, n, seed, methods):
    g, jacobian = convex_system(m, n, seed)
    x0, constraint = np.zeros(n), {"type": "ineq", "fun": lambda x: -g(x), "jac": lambda x: -jacobian(x)}

    def slsqp():
        settings = {"ftol": TOLERANCE, "maxiter": 500}
        return minimize(
            lambda x: 0.0, x0, jac=np.zeros_like, method="SLSQP", constraints=constraint, options=settings
        )

    ours = [
        timed(lambda k=k: solve_inequalities(g, None, x0, k, jac=jacobian, tol=TOLERANCE), g) for k in methods
    ]
    return ours, timed(slsqp, g)


def _summary(name, runs):
    seconds, solved = zip(*runs, strict=True)
    return f"{name:6} {statistics.median(seconds):7.3f} s, {sum(solved)}/{len(runs)} solved"


def report(label, peer_name, methods, runs):
    """Medians over the seeds, and the range of the ratios."""
    peers = [peer for _, peer in runs]
    for k, method in enumerate(methods):
        ours = [run[0][k] for run in runs]
        ratios = [peer[0] / own[0] for own, peer in zip(ours, peers, strict=True)]
        sides = [_summary(method, ours), _summary(peer_name, peers)]
        spread = f"{statistics.median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})"
        print(f"{label:22} {' | '.join(sides)} | ratio {spread}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, help="by default 3, and 1 for the sparse system")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on every size")
    parser.add_argument("--methods", nargs="+", default=["auto"])
    parser.add_argument("--only", choices=["linear", "convex"])
    args = parser.parse_args()
    for m, n, density in LINEAR * (args.only != "convex"):
        m, n = round(args.scale * m), round(args.scale * n)
        seeds = range(args.seeds or (3 if density == 1 else 1))
        runs = [linear_case(m, n, density, seed, args.methods) for seed in seeds]
        report(f"{'dense' if density == 1 else 'sparse'} {m} by {n}", "HiGHS", args.methods, runs)
    for m, n in CONVEX * (args.only != "linear"):
        m, n = round(args.scale * m), round(args.scale * n)
        runs = [convex_case(m, n, seed, args.methods) for seed in range(args.seeds or 3)]
        report(f"convex {m} by {n}", "SLSQP", args.methods, runs)


if __name__ == "__main__":
    main()
