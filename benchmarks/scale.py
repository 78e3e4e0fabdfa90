"""The default method beside PETSc and Siconos on large problems, solved to a residual of 1e-8.

    python benchmarks/scale.py [PROBLEM ...] [--scale 1 10] [--seeds 0 1] [--threads 2] [--plot scale.png]

Each solve runs in a process of its own, which reports its time without imports or set-up, its peak memory and
a recomputed residual. A peer's time is that of its best setting; a setting is stopped once it has taken
longer than the best so far. The ratio is that time over ours. Ours is `root_mcp` with plain functions, and
for a linear problem `solve_lcp` too. The peers come from Debian and run under its Python:

    apt-get install python3-petsc4py python3-petsc4py-real python3-scipy python3-siconos
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcpsolvers import problems

SCRIPTS = Path(__file__).parent / "peers"
# The likeliest winner comes first, so that the others are stopped early.
SYMMETRIC = "rsls-full/icc-loose rsls/icc-loose rsls-full/hypre rsls/icc rsls/cholmod ssls/hypre"
NONSYMMETRIC = "rsls-full/ilu-loose rsls/ilu-loose rsls/hypre rsls/umfpack"
DIRECT = "rsls/umfpack rsls/klu rsls-full/umfpack rsls-full/klu rsls/mumps ssls/klu"
DEGENERATE = "ssls/umfpack ssls/klu ssls/mumps rsls/umfpack"


def arrays_of(problem, source=0.0):
    """What the solver scripts read: see peers/exchange.py."""
    zero = np.zeros(len(problem.x0))
    matrix, (lower, upper) = problem.jac(zero), problem.bounds
    if source:
        matrix = matrix + source * sparse.eye_array(len(zero))
    q = problem.fun(zero) + source
    return {"M": matrix, "q": q, "source": source, "lower": lower, "upper": upper, "x0": problem.x0}


def side(n, dim=2):
    return round(n ** (1 / dim))


def obstacle(n, seed):
    return arrays_of(problems.obstacle(side(n)))


def bratu(n, seed):
    return arrays_of(problems.bratu(side(n), lam=6.0), source=6.0 / (side(n) + 1) ** 2)


def convection(n, seed):
    """The obstacle problem in a steady wind, by upwind differences: a nonsymmetric M-matrix."""
    m, arrays = side(n), obstacle(n, seed)
    wind = np.random.default_rng(seed).uniform(10, 30, 2) / (m + 1)
    slope = sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(m, m))
    return {**arrays, "M": arrays["M"] + sparse.kronsum(wind[0] * slope, wind[1] * slope)}


class Case(NamedTuple):
    """`build(n, seed)` gives a problem with about n variables. A peer is a label, script and settings."""

    build: Callable
    n: int
    peers: tuple = ()
    calls: str = "root_mcp solve_lcp"


def petsc(settings):
    return (("PETSc", "petsc", settings),)


CASES = {
    "obstacle": Case(obstacle, 90_000, petsc(SYMMETRIC)),
    "bratu": Case(bratu, 90_000, petsc(SYMMETRIC), "root_mcp"),
    "transport": Case(
        lambda n, seed: arrays_of(problems.transport(n // 5, seed=seed)), 20_000, petsc(DEGENERATE)
    ),
    "random_lcp": Case(lambda n, seed: arrays_of(problems.random_lcp(n, seed)), 10_000, petsc(DIRECT)),
    "control": Case(lambda n, seed: arrays_of(problems.control(n // 10, seed=seed)), 16_000, petsc(DIRECT)),
    "convection": Case(convection, 90_000, petsc(NONSYMMETRIC)),
    "dense_lcp": Case(
        lambda n, seed: arrays_of(problems.dense_lcp(n, seed)),
        1000,
        (
            ("Siconos Lemke", "siconos", "lemke"),
            ("Siconos Newton", "siconos", "newton-min-fb newton-fb newton-min"),
        ),
    ),
    "obstacle_million": Case(obstacle, 1_000_000),
    "obstacle_3d": Case(lambda n, seed: arrays_of(problems.obstacle(side(n, 3), dim=3)), 216_000),
    "obstacle_operator": Case(obstacle, 90_000, calls="operator"),
}


def save(arrays, path):
    if sparse.issparse(arrays["M"]):
        # PETSc needs every diagonal entry stored.
        listed, line = sparse.coo_array(arrays.pop("M")), np.arange(len(arrays["q"]))
        listed.eliminate_zeros()
        places = np.r_[listed.row, line].astype(np.int32), np.r_[listed.col, line].astype(np.int32)
        matrix = sparse.csr_array((np.r_[listed.data, 0.0 * line], places), shape=listed.shape)
        arrays.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)
    np.savez(path, **arrays)


class Bench:
    def __init__(self, options):
        self.options = options
        self.clock = "cpu" if options.cpu else "wall"
        self.curves = {}

    def run(self, script, path, setting, limit, threads=1):
        """The record of one solve, or the reason why there is none."""
        python = sys.executable if script == "mcpsolvers" else self.options.peer_python
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": str(threads), "OMP_NUM_THREADS": str(threads)}
        for folder in sorted(Path("/usr/lib/petscdir").glob("petsc*/*-real")):
            environment.setdefault("PETSC_DIR", str(folder))
        command = [python, "-B", str(SCRIPTS / f"run_{script}.py"), str(path), setting, str(limit)]
        try:
            done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        except OSError as error:
            return str(error)
        if done.returncode < 0 and not done.stderr:
            return f"stopped after {limit:.2f} s"
        if done.returncode:
            return done.stderr.strip().splitlines()[-1]
        record = json.loads(done.stdout.splitlines()[-1])
        return record if record["solved"] else f"failed, with residual {record['residual']:.0e}"

    def show(self, label, record, reference=None):
        if isinstance(record, str):
            print(f"  {label:<36}{record}", flush=True)
            return
        seconds = record[self.clock]
        ratio = f"{seconds / reference[self.clock]:7.1f}" if isinstance(reference, dict) else ""
        counts = f"{record['megabytes']:7.0f}{record['iterations']:12d}{record['residual']:10.0e}"
        print(f"  {label:<36}{seconds:8.3f}{counts}{ratio}", flush=True)

    def best(self, script, path, settings):
        """A peer's best setting and its record."""
        winner, limit = (settings[0], None), self.options.limit
        for setting in settings:
            record = self.run(script, path, setting, limit)
            if self.options.verbose:
                self.show(f"  tried {setting}", record)
            if isinstance(record, dict) and (
                not isinstance(winner[1], dict) or record[self.clock] < winner[1][self.clock]
            ):
                # A first solve also loads libraries, hence the margin.
                winner, limit = (setting, record), 1.1 * record["cpu"] + 0.1
            elif winner[1] is None:
                winner = setting, record
        return winner

    def compare(self, name, size, seed, path):
        case = CASES[name]
        arrays = case.build(size, seed)
        n = len(arrays["q"])
        save(arrays, path)
        print(f"{name}, n = {n:,}, seed {seed}")
        calls = case.calls.split()
        ours = [self.run("mcpsolvers", path, call, 10 * self.options.limit) for call in calls]
        for call, record in zip(calls, ours, strict=True):
            self.show(f"mcpsolvers {call}", record)
        self.note(name, "mcpsolvers", n, ours[0])
        if (threads := self.options.threads) > 1:
            record = self.run("mcpsolvers", path, calls[0], 10 * self.options.limit, threads)
            self.show(f"mcpsolvers {calls[0]}, {threads} threads", record, ours[0])
        for label, script, settings in () if self.options.alone else case.peers:
            setting, record = self.best(script, path, settings.split())
            self.show(f"{label} {setting}", record, ours[0])
            self.note(name, label, n, record)

    def note(self, name, solver, n, record):
        if isinstance(record, dict):
            self.curves.setdefault(name, {}).setdefault(solver, {}).setdefault(n, []).append(
                record[self.clock]
            )


def draw(curves, path):
    """Median time against size, with a panel for each problem."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    columns = min(3, len(curves))
    rows = -(-len(curves) // columns)
    figure = Figure(figsize=(3.6 * columns, 3 * rows), layout="constrained")
    for index, (name, solvers) in enumerate(curves.items()):
        axes = figure.add_subplot(rows, columns, index + 1, title=name, xlabel="variables", ylabel="seconds")
        for solver, times in solvers.items():
            sizes = sorted(times)
            axes.loglog(sizes, [np.median(times[n]) for n in sizes], "o-", label=solver)
        for axis, steps, style in ((axes.xaxis, (1, 3), "{x:,.0f}"), (axes.yaxis, (1, 2, 5), "{x:g}")):
            axis.set_major_locator(LogLocator(subs=steps))
            axis.set_major_formatter(style)
            axis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="PROBLEM", help=f"any of {', '.join(CASES)}; all by default")
    add("--scale", type=float, nargs="+", default=[1], help="multiples of each problem's usual size")
    add("--seeds", type=int, nargs="+", default=[0], help="for the random problems")
    add("--threads", type=int, default=1, help="also run ours with this many BLAS threads")
    add("--plot", metavar="PNG", help="draw time against size")
    add("--alone", action="store_true", help="leave out the peers")
    add("--cpu", action="store_true", help="report CPU time, for a busy machine; not with --threads")
    add("--limit", type=float, default=30, help="CPU seconds for a peer's solve")
    add("--verbose", action="store_true", help="show every setting that is tried")
    add("--peer-python", default="/usr/bin/python3", help="the Python that has petsc4py and siconos")
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"unknown problem {min(unknown)}; choose from {', '.join(CASES)}")
    bench = Bench(options)
    print(f"{'':<38}{'seconds':>8}{'MB':>7}{'iterations':>12}{'residual':>10}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.names or CASES:
            for scale in options.scale:
                for seed in options.seeds:
                    bench.compare(name, round(scale * CASES[name].n), seed, Path(folder) / "problem.npz")
    if options.plot and bench.curves:
        draw(bench.curves, options.plot)


if __name__ == "__main__":
    main()
