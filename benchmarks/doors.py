"""What the executable and the Pyomo plugin cost on top of the solver.

python benchmarks/doors.py startup [MODEL.nl]   a whole small run against `python -c "import numpy"`
python benchmarks/doors.py pyomo [--side 500]   our share outside the solver against Pyomo's writer
python benchmarks/doors.py squaring             reading and squaring at two sizes, ten times apart
"""

from __future__ import annotations

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import mcpsolvers
import mcpsolvers_ampl
import nlio


def process_seconds(command: list[Any]) -> tuple[float, float]:
    """The wall time and the processor time of a command."""
    import resource

    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    return wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def startup(model: Path | None, repeats: int) -> None:
    for package in (mcpsolvers, mcpsolvers_ampl, nlio):  # as an installer does
        compileall.compile_dir(package.__path__[0], quiet=2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "small.nl"
        problem = mcpsolvers.read_nl(model) if model else mcpsolvers.problems.classics()["josephy_1"]
        mcpsolvers.write_nl(problem, path)
        script = Path(sysconfig.get_path("scripts")) / "mcpsolve"
        commands = {
            "import numpy": [sys.executable, "-c", "import numpy"],
            "mcpsolve model.nl": [script, path],
            "mcpsolve model -AMPL": [script, path, "-AMPL"],
        }
        runs = [[process_seconds(command) for command in commands.values()] for _ in range(repeats)]
    print(f"{'median of ' + str(repeats):22} {'wall ms':>8} {'ratio':>6} {'cpu ms':>8} {'ratio':>6}")
    for k, name in enumerate(commands):
        cells = []
        for clock in (0, 1):
            cells.append(f"{1e3 * statistics.median(run[k][clock] for run in runs):8.1f}")
            cells.append(f"{statistics.median(run[k][clock] / run[0][clock] for run in runs):6.2f}")
        print(f"{name:22}", *cells)


def bratu_model(side: int) -> Any:
    """The obstacle Bratu problem on a square grid, with one two-sided condition at each node."""
    import pyomo.environ as pyo
    from pyomo.mpec import Complementarity, complements

    m = pyo.ConcreteModel()
    m.nodes = pyo.RangeSet(side) * pyo.RangeSet(side)
    m.u = pyo.Var(m.nodes, initialize=0)
    source = 6 / (side + 1) ** 2

    def balance(m: Any, i: int, j: int) -> Any:
        around = [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]
        flux = 4 * m.u[i, j] - sum(m.u[node] for node in around if min(node) >= 1 and max(node) <= side)
        return complements(pyo.inequality(0, m.u[i, j], 0.5), flux - source * pyo.exp(m.u[i, j]))

    m.balance = Complementarity(m.nodes, rule=balance)
    return m


def pyomo(side: int, maxiter: int | None) -> None:
    import pyomo.environ as pyo
    from pyomo.repn.plugins.nl_writer import NLWriter

    import mcpsolvers_pyomo  # noqa: F401
    from mcpsolvers._frontend import running

    model = bratu_model(side)
    seconds: dict[str, float] = {}

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            start = time.process_time()
            result = function(*arguments, **keywords)
            seconds[name] = time.process_time() - start
            return result

        return call

    with (
        mock.patch.object(NLWriter, "write", timed("writer", NLWriter.write)),
        mock.patch.object(running, "solve_problem", timed("solver", running.solve_problem)),
    ):
        results = timed("all", pyo.SolverFactory("mcpsolve").solve)(model, options={"maxiter": maxiter})
    ours = seconds["all"] - seconds["writer"] - seconds["solver"]
    print(f"{side * side} variables, {results.solver.termination_condition}; processor seconds:")
    print(f"solver {seconds['solver']:.2f}, Pyomo's writer {seconds['writer']:.2f}, our share {ours:.2f}")
    print(f"our share / writer = {ours / seconds['writer']:.2f}")


def squaring(size: int) -> None:
    """Shuffled equations with three entries of like size, so that the matching has real work."""
    print(f"{'variables':>10} {'read s':>8} {'square s':>9} {'us per nonzero':>15}")
    for n in (size // 10, size):
        random = np.random.default_rng(0)
        columns = np.column_stack([random.permutation(n), random.integers(n, size=(n, 2))]).tolist()
        weights = random.uniform(1, 2, (n, 3)).tolist()
        rows = [
            ("sum", *(("*", a, ("x", j)) for a, j in zip(*row, strict=True)))
            for row in zip(weights, columns, strict=True)
        ]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "shuffled.nl"
            nlio.write(nlio.build(rows, x0=np.zeros(n)).model, path)
            times = [time.process_time()]
            nonzeros = len(nlio.read(path).indices)
            times.append(time.process_time())
            mcpsolvers.read_nl(path)
            times.append(time.process_time())
        read, both = np.diff(times)
        print(f"{n:10} {read:8.3f} {both - read:9.3f} {1e6 * both / nonzeros:15.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["startup", "pyomo", "squaring"])
    parser.add_argument("model", nargs="?", type=Path, help="for startup; by default Josephy's problem")
    parser.add_argument("--repeats", type=int, default=21)
    parser.add_argument("--side", type=int, default=500, help="the models have side * side variables")
    parser.add_argument("--maxiter", type=int, help="cut the Pyomo model's solve short")
    arguments = parser.parse_args()
    if arguments.what == "startup":
        startup(arguments.model, arguments.repeats)
    elif arguments.what == "pyomo":
        pyomo(arguments.side, arguments.maxiter)
    else:
        squaring(arguments.side**2)


if __name__ == "__main__":
    main()
