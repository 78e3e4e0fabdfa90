"""What each stage of the default method is worth: the problems and the time that are lost without it.

    python benchmarks/stages.py --dir FOLDER      # a folder of .nl files; by default the generated families

Each problem is solved as given, from a moved start and in other units. It is then solved again without each
of the stages that ran.
"""

import argparse
import time
from collections import defaultdict
from pathlib import Path

import perturbed

import mcpsolvers
from mcpsolvers._methods.auto import schedule

WHOLE = schedule.SCHEDULE


def timed(problem, limit, without=None):
    never = {"applies": lambda _: False}
    schedule.SCHEDULE = tuple(
        stage._replace(**never) if label(stage) == without else stage for stage in WHOLE
    )
    start = time.perf_counter()
    result = mcpsolvers.solve(problem, options={"time_limit": limit})
    return result, time.perf_counter() - start


def label(stage):
    return stage.method if stage.method in ("continuation", "large") else f"{stage.method}/{stage.scaling}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--dir", type=Path)
    parser.add_argument("--limit", type=float, default=10, help="seconds for each solve")
    args = parser.parse_args()
    lost, added = defaultdict(list), defaultdict(float)
    for name, original in perturbed.load(args.dir, 0):
        for change in ("original", "moved", "rescaled"):
            problem = perturbed.changed(original, change, name, 0)
            result, seconds = timed(problem, args.limit)
            ran = {stage.name for stage in result.stages} & set(map(label, WHOLE))
            for stage in ran if result.success else ():
                other, other_seconds = timed(problem, args.limit, stage)
                added[stage] += other_seconds - seconds
                if not other.success:
                    lost[stage].append(f"{name} ({change})")
    for stage, seconds in added.items():
        print(f"without {stage}: {seconds:+.1f} s, {len(lost[stage])} lost", *lost[stage][:5], sep="; ")


if __name__ == "__main__":
    main()
