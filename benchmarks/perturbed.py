"""Solve problems again from other starts, in other units and in another order.

    python benchmarks/perturbed.py                   # the generated families
    python benchmarks/perturbed.py --dir FOLDER      # a folder of .nl files

Each answer is checked here, on the changed problem's own F. One whose rows are off by more than 1e-6, but by
less than 1e-14 of their terms, is "at rounding": it counts neither as solved nor as a false claim.
"""

import argparse
import zlib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import families
import numpy as np
from scipy.sparse import csr_array

import mcpsolvers
from mcpsolvers._model.problem import PatternJacobian

CHANGES = ("original", "moved", "rescaled", "permuted")
TOLERANCE, ROUNDING = 1e-6, 1e-14


def moved(problem, random):
    """Each start times a factor between 1/2 and 2, plus noise of 0.1."""
    n = len(problem.x0)
    x0 = problem.x0 * 2 ** random.uniform(-1, 1, n) + 0.1 * random.normal(size=n)
    return mcpsolvers.Problem(problem.fun, x0, problem.bounds, jac=problem.jac, equations=problem.equations)


def transformed(problem, rows, columns, order):
    """G(y) = rows * F(x)[order], where x[order] = columns * y."""
    n, back, jac = len(order), order.argsort(), problem.jac
    lower, upper = problem.bounds

    def point(y):
        return np.clip((columns * y)[back], lower, upper)

    if isinstance(jac, PatternJacobian):
        places = csr_array((np.arange(1, len(jac.indices) + 1), jac.indices, jac.indptr), shape=(n, n))
        places = places[order, :][:, order].sorted_indices()
        source = places.data - 1
        factors = rows.repeat(np.diff(places.indptr)) * columns[places.indices]
        derivative = PatternJacobian(
            places.indptr,
            places.indices,
            lambda y: jac.values(point(y))[source] * factors,
            jac.constant[source],
        )
    else:

        def derivative(y):
            return rows[:, None] * jac(point(y))[order, :][:, order] * columns

    return mcpsolvers.Problem(
        lambda y: rows * problem.fun(point(y))[order],
        problem.x0[order] / columns,
        (lower[order] / columns, upper[order] / columns),
        jac=derivative,
        equations=None if problem.equations is None else problem.equations[order],
    )


def changed(problem, change, name, seed):
    n, random = len(problem.x0), np.random.default_rng([seed, zlib.crc32(name.encode())])
    if change == "moved":
        return moved(problem, random)
    if change == "rescaled":
        return transformed(problem, *10.0 ** random.integers(-2, 3, (2, n)), np.arange(n))
    if change == "permuted":
        return transformed(problem, np.ones(n), np.ones(n), random.permutation(n))
    return problem


def verdict(problem, result):
    if not result.success:
        return "unsolved"
    x, (lower, upper) = result.x, problem.bounds
    f = problem.fun(x)
    residual = np.clip(f, x - upper, x - lower)
    if problem.equations is not None:
        residual = np.where(problem.equations, f, residual)
    if (x < lower).any() or (x > upper).any():
        return "false claim"
    if np.abs(residual).max() <= TOLERANCE:
        return "solved"
    allowed = np.maximum(TOLERANCE, ROUNDING * (abs(problem.jac(x)) @ np.abs(x)))
    return "at rounding" if (np.abs(residual) <= allowed).all() else "false claim"


def load(source, seed):
    if source is None:
        return families.instances(seed)
    return ((path.stem, mcpsolvers.read_nl(path)) for path in sorted(source.glob("*.nl")))


def run_share(args, share):
    verdicts = {}
    for index, (name, problem) in enumerate(load(args.dir, args.seed)):
        if index % args.jobs == share:
            for change in args.changes:
                version = changed(problem, change, name, args.seed)
                result = mcpsolvers.solve(version, args.method, options={"time_limit": args.limit})
                verdicts[name, change] = verdict(version, result)
    return verdicts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--dir", type=Path)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=30, help="seconds for each solve")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--changes", nargs="+", choices=CHANGES[1:], default=CHANGES[1:])
    args = parser.parse_args()
    args.changes = [CHANGES[0], *args.changes]
    with ProcessPoolExecutor(args.jobs) as pool:
        verdicts = {
            k: v for share in pool.map(partial(run_share, args), range(args.jobs)) for k, v in share.items()
        }
    names = sorted({name for name, _ in verdicts})
    solved = {name for name in names if verdicts[name, "original"] == "solved"}
    for change in args.changes:
        counts = Counter(verdicts[name, change] for name in names)
        missed = [name for name in names if verdicts[name, change] != "solved"]
        lost = [name for name in missed if name in solved]
        print(
            f"{change}: solved {counts['solved']} of {len(names)}, {counts['at rounding']} at rounding, "
            f"{counts['false claim']} false claims",
            end="",
        )
        print(
            f"; lost {len(lost)} ({len(lost) / max(len(solved), 1):.1%}):" if change != "original" else ":",
            end=" ",
        )
        print(*(missed if change == "original" else lost))
    return int("false claim" in verdicts.values())


if __name__ == "__main__":
    raise SystemExit(main())
