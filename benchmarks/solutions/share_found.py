"""The share of known solutions that `find_solutions` finds, and how many it invents or repeats."""

import argparse
import time

import numpy as np
from known_solutions import FAMILIES, in_other_units, score

from mcpsolvers import Problem, find_solutions


def measure(family, seeds, decades=0.0, options=None):
    """The totals of solutions known, found, false and repeated."""
    totals = np.zeros(4, dtype=int)
    for seed in seeds:
        random = np.random.default_rng(seed)
        plain = family(random)
        case, factors = in_other_units(plain, random, decades)
        found = find_solutions(Problem(case.fun, case.x0, (case.lower, case.upper)), options=options)
        totals += (len(plain.solutions), *score(plain.solutions, found.x / factors))
    return totals


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="problems in each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--decades", type=float, default=0, help="rescale rows and variables by up to 10^this"
    )
    parser.add_argument("--only", default="", help="the families whose names contain this")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    print(f"{'family':18}  known  found  false  repeated  CPU seconds each")
    for family in FAMILIES:
        if arguments.only in family.__name__:
            began = time.process_time()
            known, found, false, repeated = measure(family, seeds, arguments.decades)
            seconds = (time.process_time() - began) / len(seeds)
            print(
                f"{family.__name__:18} {known:6} {found:6} {false:6} {repeated:9} {seconds:17.2f}", flush=True
            )


if __name__ == "__main__":
    main()
