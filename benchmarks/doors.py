"""What the executable costs on top of the solver.

python benchmarks/doors.py startup [MODEL.nl]   a whole small run against `python -c "import numpy"`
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
from pathlib import Path
from typing import Any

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
    parser.add_argument("what", choices=["startup", "squaring"])
    parser.add_argument("model", nargs="?", type=Path, help="for startup; by default Josephy's problem")
    parser.add_argument("--repeats", type=int, default=21)
    parser.add_argument("--side", type=int, default=500, help="the models have side * side variables")
    arguments = parser.parse_args()
    if arguments.what == "startup":
        startup(arguments.model, arguments.repeats)
    else:
        squaring(arguments.side**2)


if __name__ == "__main__":
    main()
