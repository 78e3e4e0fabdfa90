"""Run solvers on a folder of .nl files, check every answer, and compare them.

    python benchmarks/corpus.py FOLDER 'mcpsolve time_limit={limit}' 'PATH=pathampl' --plot profile.png
    python benchmarks/corpus.py FOLDER method:auto method:proxi --reference path.csv --csv ours.csv
    python benchmarks/corpus.py --load ours.csv more.csv --plot profile.png --by jacobians

A solver is the command of any AMPL-protocol solver with its options, where {limit} stands for --limit; the
whole process is timed. Or it is method:NAME with its options: that method of mcpsolvers, timed without
start-up and reading. LABEL= in front names either kind. The exit status is 1 after a false claim, a crash
or a hang.
"""

import argparse
import csv
import math
import os
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from runs import FAULTS, Record, Runner, Solver, read_records, read_reference

import nlio

MEASURES = {"seconds": "time", "jacobians": "Jacobian evaluations"}
# Fewer Jacobians than one, or less time than a clock resolves, would make a ratio infinite.
FLOORS = {"seconds": 1e-6, "jacobians": 1}


def readable(path):
    """Whether we can check an answer to this file."""
    try:
        nlio.read(path)
    except nlio.NLError as error:
        print(f"left out: {error}")
        return False
    return True


def run_all(solver, files, limit, jobs):
    """The solver's record on each file. Failures are printed as they come."""
    waiting, records = list(reversed(files)), []

    def work(_):
        with Runner(solver, limit) as runner:
            while path := next_file():
                records.append(record := runner.run(path))
                if record.verdict != "solved":
                    print(f"{solver.label}: {record.name} {record.verdict}, residual {record.residual:.1e}")

    def next_file():
        try:
            return waiting.pop()
        except IndexError:
            return None

    with ThreadPoolExecutor(jobs) as pool:
        try:
            list(pool.map(work, range(jobs)))
        finally:
            waiting.clear()  # so that Ctrl-C does not wait for the whole folder
    return sorted(records)


def by_solver(records):
    """Records by solver and instance; a later one replaces an earlier."""
    results = {}
    for record in records:
        results.setdefault(record.solver, {})[record.name] = record
    return results


def save(results, path):
    with path.open("w", newline="", encoding="utf-8") as stream:
        rows = (record for records in results.values() for record in records.values())
        csv.writer(stream).writerows([Record._fields, *rows])


def solved(records):
    return {name for name, record in records.items() if record.verdict == "solved"}


def print_table(results, label, reference):
    header = ["solver", "solved"]
    if reference:
        header += [f"of those that {label} ran", f"only {label} solves"]
    rows, notes = [[*header, "false claims", "crashes", "hangs"]], []
    for solver, records in results.items():
        row = [solver, f"{len(solved(records))} of {len(records)}"]
        if reference:
            both = records.keys() & reference.keys()
            lost = sorted(both & solved(reference) - solved(records))
            row += [f"{len(both & solved(records))} of {len(both)}", len(lost)]
            notes += [f"Solved by {label} but not by {solver}: {' '.join(lost)}"] if lost else []
        counts = Counter(record.verdict for record in records.values())
        rows.append(row + [counts[fault] for fault in FAULTS])
    if reference:
        rows.append([label, "", f"{len(solved(reference))} of {len(reference)}", "", "", "", ""])
    rows.insert(1, ["---"] * len(rows[0]))
    print("", *(f"| {' | '.join(map(str, row))} |" for row in rows), "", *notes, sep="\n")


def performance_ratios(results, measure):
    """For each solver, its cost over the least on the instances that all ran; infinite where it failed."""
    names = sorted(set.intersection(*map(set, results.values())))
    if not names:
        raise ValueError("no instance was run by every solver in the plot")
    costs = {}
    for solver, records in results.items():
        good = {name: getattr(records[name], measure) for name in solved(records)}
        if any(map(math.isnan, good.values())):
            raise ValueError(f"{solver} has no record of {MEASURES[measure]}; leave it out with --show")
        costs[solver] = [max(good.get(name, math.inf), FLOORS[measure]) for name in names]
    least = [min(column) for column in zip(*costs.values(), strict=True)]
    return {
        solver: sorted(
            cost / best if cost < math.inf else cost for cost, best in zip(row, least, strict=True)
        )
        for solver, row in costs.items()
    }


def draw_profile(results, measure, path):
    """The performance profile of Dolan and Moré (Mathematical Programming 91, 2002)."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    ratios = performance_ratios(results, measure)
    finite = {solver: [ratio for ratio in row if ratio < math.inf] for solver, row in ratios.items()}
    right = 2 * max((row[-1] for row in finite.values() if row), default=1)
    total = len(next(iter(ratios.values())))
    timed = {solver: next(iter(records.values())).timed for solver, records in results.items()}
    mixed = measure == "seconds" and len(set(timed.values())) > 1
    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    axes = figure.subplots()
    for index, (solver, row) in enumerate(sorted(finite.items(), key=lambda item: -len(item[1]))):
        shares = [100 * count / total for count in (*range(len(row) + 1), len(row))]
        label = f"{solver}: {len(row)} solved" + (f" ({timed[solver]})" if mixed else "")
        style = ("-", "--", "-.", ":")[index % 4]
        axes.step([1, *row, right], shares, style, where="post", label=label.replace("$", r"\$"))
    axes.set(xscale="log", xlim=(1, max(right, 10)), ylim=(0, 101), ylabel=f"% of {total} instances solved")
    axes.set_xlabel(f"within this factor of the best solver's {MEASURES[measure]}")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if right < 2000 else (1,)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2 if mixed else 3, frameon=False)
    figure.savefig(path, dpi=130)


def command_line():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("solvers", type=Solver.parse, nargs="*", metavar="solver")
    parser.add_argument("--only", default="*", help="a glob on the instances' names")
    parser.add_argument("--limit", type=float, default=30, help="seconds; killed at twice this plus 10")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    parser.add_argument("--load", type=Path, nargs="+", default=[], help="merge in files written by --csv")
    parser.add_argument("--csv", type=Path, help="write every record here")
    parser.add_argument("--reference", metavar="[LABEL=]CSV", help="recorded results of another solver")
    parser.add_argument("--plot", type=Path, help="draw a performance profile")
    parser.add_argument("--by", choices=MEASURES, default="seconds", help="what the profile compares")
    parser.add_argument("--show", nargs="+", metavar="LABEL", help="plot only these, and the reference")
    return parser


def compare(args):
    results = by_solver(record for path in args.load for record in read_records(path))
    label, reference = "", {}
    if args.reference:
        given, path = re.fullmatch(r"(?:([^=/]*)=)?(.*)", args.reference).groups()
        label = given or Path(path).stem
        reference = read_reference(path, label)
    files = sorted(filter(readable, args.folder.glob(f"{args.only}.nl"))) if args.folder else []
    if (args.folder and not (files and args.solvers)) or not (files or results):
        raise ValueError("give a folder with matching .nl files and at least one solver, or --load")
    for solver in args.solvers:
        solver.check()
    labels = [solver.label for solver in args.solvers]
    if len({*labels, label}) <= len(labels) or label in results:
        raise ValueError("two solvers have the same label; put LABEL= in front of one")
    for solver in args.solvers:
        records = run_all(solver, files, args.limit, args.jobs)
        results.setdefault(solver.label, {}).update((record.name, record) for record in records)
        if args.csv:
            save(results, args.csv)
    if args.csv and not args.solvers:
        save(results, args.csv)
    reference = {
        name: record for name, record in reference.items() if any(name in r for r in results.values())
    }
    print_table(results, label, reference)
    if args.plot:
        if unknown := set(args.show or ()) - set(results):
            raise ValueError(f"no solver is labelled {min(unknown)!r}; there are {', '.join(results)}")
        shown = {solver: results[solver] for solver in args.show or results}
        draw_profile(shown | ({label: reference} if reference else {}), args.by, args.plot)
    return any(record.verdict in FAULTS for records in results.values() for record in records.values())


def main():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parser = command_line()
    try:
        return int(compare(parser.parse_intermixed_args()))
    except (OSError, ValueError) as error:
        parser.exit(2, f"{parser.prog}: {error}\n")


if __name__ == "__main__":
    raise SystemExit(main())
