"""What the Pyomo plugin costs, in processor seconds.

python benchmarks/pyomo_times.py again    the time outside the solver, and the memory, over many solves
python benchmarks/pyomo_times.py agents   a power market stated by agents, against its hand-derived conditions

`again` moves each member of a mutable Param by 0.01% before every later solve. For a model of your own, give
--model 'FILE.py:EXPRESSION' and --param NAME. `agents` builds and solves each model in a fresh process, and
exits with 1 if their answers differ.
"""

from __future__ import annotations

import argparse
import logging
import multiprocessing
import os
import runpy
import statistics
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pyomo.environ as pyo
import scipy.sparse.linalg  # noqa: F401  (or the first solve would be charged for it)

import mcpsolvers_pyomo  # noqa: F401
from mcpsolvers._frontend import session

MODELS = Path(__file__).with_name("pyomo_models.py")


class Timing(NamedTuple):
    results: Any
    outside: float
    solver: float


def built(recipe: str) -> Any:
    path, _, expression = recipe.partition(".py:")
    sys.path.insert(0, str(Path(path).parent))
    return eval(expression, runpy.run_path(f"{path}.py"))


def timed_solve(solver: Any, model: Any, maxiter: int | None = None) -> Timing:
    inside, solve_prepared = [], session.solve_prepared

    def timed(*arguments: Any, **keywords: Any) -> Any:
        start = time.process_time()
        outcome = solve_prepared(*arguments, **keywords)
        inside.append(time.process_time() - start)
        return outcome

    with mock.patch.object(session, "solve_prepared", timed):
        start = time.process_time()
        results = solver.solve(model, options={"maxiter": maxiter})
        return Timing(results, time.process_time() - start - sum(inside), sum(inside))


def resident_megabytes() -> float:
    """On Linux."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


def again(recipe: str, param: str, solves: int, maxiter: int | None) -> None:
    model, solver = built(recipe), pyo.SolverFactory("mcpsolve")
    print(f"{'solve':>5} {'outside s':>10} {'solver s':>9} {'MB':>6}  ending")
    outside = []
    for count in range(1, solves + 1):
        timing = timed_solve(solver, model, maxiter)
        outside.append(timing.outside)
        if count <= 3 or count % 10 == 0 or count == solves:
            ending = timing.results.solver.termination_condition
            print(
                f"{count:5} {timing.outside:10.3f} {timing.solver:9.3f} {resident_megabytes():6.0f}  {ending}"
            )
        for member in model.find_component(param).values():
            member.set_value(1.0001 * member.value)
    size = timing.results.problem.number_of_variables
    later = f", then a median of {statistics.median(outside[1:]):.3f} s" if solves > 1 else ""
    print(f"{size} variables; outside the solver {outside[0]:.3f} s at first{later}")


def whole_run(recipe: str) -> tuple[list[float], int, np.ndarray]:
    """The seconds in building, outside the solver and in it; the number of variables; the quantities."""
    start = time.process_time()
    model = built(recipe)
    building = time.process_time() - start
    timing = timed_solve(pyo.SolverFactory("mcpsolve"), model)
    pyo.assert_optimal_termination(timing.results)
    answer = [member.value for var in (model.output, model.sale, model.flow) for member in var.values()]
    size = timing.results.problem.number_of_variables
    return [building, timing.outside, timing.solver], size, np.array(answer)


def agents(hours: int, repeats: int) -> bool:
    print(f"median of {repeats:<6} {'variables':>9} {'build':>6} {'outside':>8} {'solver':>7} {'whole':>6}")
    wholes, answers = [], []
    for name in ("power_by_hand", "power_by_agents"):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            runs = pool.map(whole_run, [f"{MODELS}:{name}(hours={hours})"] * repeats, chunksize=1)
        seconds, sizes, points = zip(*runs, strict=True)
        building, outside, solver = np.median(seconds, axis=0)
        wholes.append(np.median(np.sum(seconds, axis=1)))
        answers.append(points[0])
        print(f"{name:16} {sizes[0]:9} {building:6.2f} {outside:8.2f} {solver:7.2f} {wholes[-1]:6.2f}")
    gap = np.abs(answers[0] - answers[1]).max()
    print(f"agents take {wholes[1] / wholes[0]:.2f} times as long; the quantities differ by up to {gap:.1e}")
    return bool(gap <= 1e-4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["again", "agents"])
    parser.add_argument(
        "--model", default=f"{MODELS}:bratu(200)", help="by default pyomo_models.py:bratu(200)"
    )
    parser.add_argument("--param", default="source")
    parser.add_argument("--solves", type=int, default=50)
    parser.add_argument("--maxiter", type=int, help="cut each solve of `again` short")
    parser.add_argument("--hours", type=int, default=54, help="of the power market")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    if given.what == "again":
        again(given.model, given.param, given.solves, given.maxiter)
    elif not agents(given.hours, given.repeats):
        sys.exit(1)


if __name__ == "__main__":
    main()
