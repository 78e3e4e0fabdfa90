"""Our time and Jacobian evaluations over a reference solver's, on the instances that it solves.

    OPENBLAS_NUM_THREADS=1 python benchmarks/small.py FOLDER REFERENCE.csv [--only 'josephy*'] [--worst 10]

What is timed is `solve(problem, tol=1e-6)` on a freshly read problem, all in one process, so a module that
loads on demand is charged to the first call that needs it. The figures are medians of ratios. An instance
that we fail counts as infinite, and no Jacobian counts as one. The ratios of times mean something only on
the kind of machine on which the reference was recorded.
"""

import argparse
import math
from pathlib import Path
from statistics import median
from typing import NamedTuple

from runs import TOLERANCE, read_reference, timed_solves, violation

import nlio

SIZES = {
    "all": (0, math.inf),
    "n <= 10": (0, 10),
    "10 < n <= 30": (10, 30),
    "30 < n <= 100": (30, 100),
    "n > 100": (100, math.inf),
}


class Ratios(NamedTuple):
    name: str
    n: int
    reference_ms: float
    ms: float = math.inf
    first: float = math.inf
    best: float = math.inf
    jacobians: float = math.inf


def measure(path, theirs, method, limit):
    result, times = timed_solves(path, 3, method=method, tol=TOLERANCE, options={"time_limit": limit})
    model = nlio.read(path)
    instance = path.stem, len(model.x0), 1e3 * theirs.seconds
    if not result.success or violation(model, result.x[: len(model.x0)]) > TOLERANCE:
        return Ratios(*instance)
    jacobians = max(result.njev, 1) / max(theirs.jacobians, 1)
    return Ratios(
        *instance, 1e3 * min(times), times[0] / theirs.seconds, min(times) / theirs.seconds, jacobians
    )


def print_table(measured):
    print("| size | instances | failed | reference, ms | ours, ms | first call | best of 3 | Jacobians |")
    print("|---" * 8 + "|")
    for size, (low, high) in SIZES.items():
        if group := [ratios for ratios in measured if low < ratios.n <= high]:
            failed = sum(ratios.best == math.inf for ratios in group)
            medians = (f"{median(column):.2f}" for column in list(zip(*group, strict=True))[2:])
            print("|", " | ".join([size, str(len(group)), str(failed), *medians]), "|")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("reference", type=Path, help="columns name, solved, solve_ms, jacobian_evaluations")
    parser.add_argument("--only", default="*", help="a glob on the instances' names")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--limit", type=float, default=30, help="seconds for each solve")
    parser.add_argument("--worst", type=int, default=0, help="list this many instances, the slowest first")
    args = parser.parse_args()
    records = read_reference(args.reference, "reference").values()
    reference = {record.name: record for record in records if record.verdict == "solved"}
    files = [path for path in sorted(args.folder.glob(f"{args.only}.nl")) if path.stem in reference]
    if not files:
        parser.error("the reference solves none of these instances")
    measured = [measure(path, reference[path.stem], args.method, args.limit) for path in files]
    print_table(measured)
    for row in sorted(measured, key=lambda ratios: -ratios.best)[: args.worst]:
        print(f"{row.name}: n = {row.n}, {row.best:.1f} times the time, {row.jacobians:.1f} the Jacobians")


if __name__ == "__main__":
    main()
