"""Solve problems with planted solutions whose rows and variables are rescaled by factors from 1e-12 to 1e12.

    OPENBLAS_NUM_THREADS=1 python benchmarks/units.py [--count 400] [--methods auto batch] [--differences]

Each problem is strongly monotone before it is rescaled, and has 1 to 8 variables (4 in a batch). An answer
is right if it is within 1e-3 of the planted solution, in the units in which that is of order one. The exit
status is 1 after a success that is not right.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from mcpsolvers import Status, solve

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support import rescaled


def answers(method, seeds, exact, decades):
    """The status of each solve, and its distance from the solution."""
    if method == "batch":
        case = rescaled.stacked(seeds, 4, decades)
        result = case.solve_together(exact)
        return result.status, case.error(result.x)
    cases = [rescaled.rescaled(seed, decades=decades) for seed in seeds]
    results = [solve(case.problem(exact), method) for case in cases]
    errors = [case.error(result.x) for case, result in zip(cases, results, strict=True)]
    return np.array([result.status for result in results]), np.array(errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--decades", type=float, default=12)
    parser.add_argument("--methods", nargs="+", default=["auto", "batch"])
    parser.add_argument("--differences", action="store_true", help="give no Jacobian")
    args = parser.parse_args()
    seeds, kinds, false = np.arange(args.first, args.first + args.count), rescaled.KINDS, 0
    print("| method | solved |", " | ".join(kinds), "| false successes |")
    print("|---" * (len(kinds) + 3) + "|")
    notes = []
    for method in args.methods:
        statuses, errors = answers(method, seeds, not args.differences, args.decades)
        success = statuses <= Status.ACCEPTABLE
        right = success & (errors <= rescaled.RIGHT)
        shares = [right.mean(), *(right[seeds % len(kinds) == kind].mean() for kind in range(len(kinds)))]
        false += (count := np.count_nonzero(success & ~right))
        print(f"| {method} |", " | ".join(f"{share:.1%}" for share in shares), f"| {count} |", flush=True)
        missed = [f"{seeds[k]} {Status(statuses[k]).name} {errors[k]:.0e}" for k in (~right).nonzero()[0]]
        notes.append(f"{method} missed (seed, status, distance): {', '.join(missed[:20]) or 'none'}")
    print("", *notes, sep="\n")
    return int(false > 0)


if __name__ == "__main__":
    sys.exit(main())
