"""Time and memory on made-up models of real size, and on convex programs beside Clarabel and PIQP.

    python benchmarks/real_size.py [power roads ...] [--factorizer scipy] [--threads 2] [--scale 0.3]
    python benchmarks/real_size.py --programs FOLDER

Each solve has default options and a fresh process. Modules that load on demand are timed. A model of
markets.py counts as solved if its own check agrees to 1e-6, and a program if its recomputed residual is
within 1e-6 or 1e-14 of a row's terms.

A program is min x'Px/2 + c'x with rl <= Ax <= ru and l <= x <= u, in a .npz file with those vectors and the
triplets Pi, Pj, Pv and Ai, Aj, Av. Each peer runs on one thread to its own default tolerance, and its
answer, projected on the bounds, is then put to the same check as ours. Means are geometric, shifted by 0.1 s,
and charge a failure of ours the whole limit.
"""

import argparse
import math
import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import markets
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

SHIFT = 0.1
FAMILIES = {
    "power": lambda scale: markets.power(20, round(168 * scale)),
    "roads": lambda scale: markets.roads(round(20 * math.sqrt(scale)), 12),
    "zones": lambda scale: markets.roads(14, round(100 * scale)),
    "gas": lambda scale: markets.gas(round(30 * math.sqrt(scale)), 8),
    "trade": lambda scale: markets.trade(20, round(30 * scale)),
    "economy": lambda scale: markets.economy(round(20_000 * scale)),
}


class Peer(NamedTuple):
    seconds: float
    """NaN if it reports no solution."""
    accurate: bool
    """Whether its answer passes our check."""

    def __str__(self):
        return "failed" if math.isnan(self.seconds) else f"{self.seconds:.2f}{'' if self.accurate else '*'}"


class Timing(NamedTuple):
    n: int
    solved: bool
    nit: int
    seconds: float
    megabytes: int
    peers: dict[str, Peer]


def timed(model, options):
    start = time.perf_counter()
    result = model.solve(options=options)
    seconds, megabytes = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    solved = result.success and model.misfit(result.x) <= 1e-6
    return Timing(len(result.x), solved, result.nit, seconds, megabytes, {})


def time_family(name, scale, options):
    timing = timed(FAMILIES[name](scale), options)
    if name != "power":
        return timing
    costs, rows, needs = markets.power_program(20, round(168 * scale))
    start = time.perf_counter()
    success = linprog(costs, -rows, -needs).success
    return timing._replace(peers={"HiGHS": Peer(time.perf_counter() - start if success else math.nan, True)})


class Program:
    """With its rows as B x = b for the first `equations`, and B x >= b for the rest."""

    def __init__(self, path):
        data = np.load(path)
        self.c, self.lower, self.upper, low, high = (data[name] for name in ("c", "l", "u", "rl", "ru"))
        n, equal = len(self.c), low == high
        self.P = sparse.csr_array((data["Pv"], (data["Pi"], data["Pj"])), shape=(n, n))
        rows = sparse.csr_array((data["Av"], (data["Ai"], data["Aj"])), shape=(len(low), n))
        above, below = ~equal & (low > -np.inf), ~equal & (high < np.inf)
        self.B = sparse.vstack([rows[equal], rows[above], -rows[below]], format="csr")
        self.b = np.concatenate([low[equal], low[above], -high[below]])
        self.equations = int(equal.sum())

    def conditions(self):
        matrix = sparse.block_array([[self.P, -self.B.T], [self.B, None]], format="csr")
        q, is_equation = np.append(self.c, -self.b), np.arange(len(self.b)) < self.equations
        lower = np.append(self.lower, np.where(is_equation, -np.inf, 0.0))
        upper = np.append(self.upper, np.full(len(self.b), np.inf))

        def misfit(x):
            residual = np.clip(matrix @ x + q, x - upper, x - lower)
            return np.abs(residual / np.maximum(1.0, 1e-8 * (abs(matrix) @ np.abs(x)))).max()

        return markets.Model(markets.Lcp(matrix, q, lower, upper), misfit)

    def judged(self, seconds, reports_success, x, multipliers):
        if not reports_success:
            return Peer(math.nan, False)
        model = self.conditions()
        point = np.clip(np.append(x, multipliers), model.problem.lower, model.problem.upper)
        return Peer(seconds, model.misfit(point) <= 1e-6)

    def by_clarabel(self, limit):
        import clarabel

        identity = sparse.eye_array(len(self.c), format="csr")
        floors, ceilings = self.lower > -np.inf, self.upper < np.inf
        rows = sparse.csc_matrix(sparse.vstack([-self.B, -identity[floors], identity[ceilings]]))
        sides = np.concatenate([-self.b, -self.lower[floors], self.upper[ceilings]])
        cones = [clarabel.ZeroConeT(self.equations), clarabel.NonnegativeConeT(len(sides) - self.equations)]
        triangle, settings = sparse.csc_matrix(sparse.triu(self.P)), clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.time_limit = False, 1, limit
        start = time.perf_counter()
        answer = clarabel.DefaultSolver(triangle, self.c, rows, sides, cones, settings).solve()
        seconds, solved = time.perf_counter() - start, answer.status == clarabel.SolverStatus.Solved
        return self.judged(seconds, solved, answer.x, answer.z[: len(self.b)])

    def by_piqp(self):
        """It has no time limit, but stops after 250 iterations."""
        import piqp

        split, solver = self.equations, piqp.SparseSolver()
        P, A, G = map(sparse.csc_matrix, (sparse.triu(self.P), self.B[:split], self.B[split:]))
        start = time.perf_counter()
        solver.setup(P, self.c, A, self.b[:split], G, self.b[split:], None, self.lower, self.upper)
        solved = solver.solve() == piqp.Status.PIQP_SOLVED
        seconds, answer = time.perf_counter() - start, solver.result
        return self.judged(seconds, solved, answer.x, np.append(-answer.y, answer.z_l))


def time_program(path, options):
    program = Program(path)
    timing = timed(program.conditions(), options)
    peers = {"Clarabel": program.by_clarabel(options["time_limit"]), "PIQP": program.by_piqp()}
    return timing._replace(peers=peers)


def shifted_mean(seconds):
    return math.exp(np.mean(np.log(np.add(seconds, SHIFT)))) - SHIFT


def print_summary(timings, limit):
    print(
        f"\nWe solve {sum(timing.solved for timing in timings)} of {len(timings)}. A * misses our tolerance."
    )
    for name in timings[0].peers:
        paired = [timing for timing in timings if not math.isnan(timing.peers[name].seconds)]
        if not paired:
            print(f"{name} solves none.")
            continue
        ours = shifted_mean([timing.seconds if timing.solved else limit for timing in paired])
        theirs = shifted_mean([timing.peers[name].seconds for timing in paired])
        accurate = sum(timing.peers[name].accurate for timing in paired)
        print(
            f"{name} reports {len(paired)} solved, {accurate} of them to our tolerance. "
            f"On all those we take {ours:.3f} s and it {theirs:.3f} s, a ratio of {ours / theirs:.2f}."
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("families", nargs="*", default=list(FAMILIES), help=", ".join(FAMILIES))
    parser.add_argument("--programs", type=Path, help="a folder of .npz files, in place of the families")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor for the number of variables")
    parser.add_argument("--factorizer", default="auto")
    parser.add_argument("--threads", default="1")
    parser.add_argument("--limit", type=float, default=60, help="seconds for each solve")
    args = parser.parse_args()
    os.environ.update(OPENBLAS_NUM_THREADS=args.threads, RAYON_NUM_THREADS=args.threads)
    options = {"time_limit": args.limit, "factorizer": args.factorizer}
    jobs = {name: (time_family, name, args.scale) for name in args.families}
    if args.programs:
        jobs = {path.stem: (time_program, path) for path in sorted(args.programs.glob("*.npz"))}
    print("| model | variables | solved | iterations | seconds | MB | peers, seconds |\n" + "|---" * 7 + "|")
    timings = []
    for name, job in jobs.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            timings.append(timing := pool.submit(*job, options).result())
        peers = ", ".join(f"{peer} {outcome}" for peer, outcome in timing.peers.items())
        print("| {} | {:,} | {} | {} | {:.2f} | {} | {} |".format(name, *timing[:-1], peers), flush=True)
    if args.programs:
        print_summary(timings, args.limit)


if __name__ == "__main__":
    main()
