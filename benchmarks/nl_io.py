"""Time nlio beside the AMPL Solver Library: reading, the rows, and their Jacobian.

    python benchmarks/nl_io.py                    # each family with 250,000 variables
    python benchmarks/nl_io.py --size 25000 250000 2500000 --family grid
    python benchmarks/nl_io.py model.nl ...       # your own files

Needs gcc and Debian's libamplsolver-dev. Each file is measured in a new process, in processor time.
Reading includes compiling, and importing SciPy where the model needs it; memory is the growth of
that process's peak, from before the read until after the Jacobian, over the size of the text file.
"""

import argparse
import json
import random
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import nlio

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.asl import compile_oracle


def grid_rows(x, rng):
    """Bratu's equation: every row has the same shape, and few nonlinear terms."""
    side = int(len(x) ** 0.5)
    for i, own in enumerate(x):
        neighbours = [("neg", x[j]) for j in (i - side, i - 1, i + 1, i + side) if 0 <= j < len(x)]
        yield ("sum", ("*", 4, own), *neighbours, ("*", -6 / len(x), ("exp", own)))


def random_expression(leaf, depth, rng):
    """An expression that is positive wherever its leaves are."""
    if depth == 0 or rng.random() < 0.15:
        return leaf()
    a, choice = random_expression(leaf, depth - 1, rng), rng.randrange(10)
    if choice < 3:
        return ("*/+"[choice], a, random_expression(leaf, depth - 1, rng))
    forms = (
        ("^", a, round(rng.uniform(-1, 1), 2)),
        ("^", a, 2),
        ("*", rng.random() + 0.5, a),
        ("exp", ("neg", ("sqrt", a))),
        ("log", ("+", a, 2)),
        ("+", ("sin", a), 1.5),
        ("sum", a, leaf(), leaf()),
    )
    return forms[choice - 3]


def near(items, i, rng):
    return items[(i + rng.randrange(-300, 300)) % len(items)]


def mixed_rows(x, rng):
    """No two rows are alike."""
    for i, own in enumerate(x):
        body = random_expression(lambda i=i: near(x, i, rng), rng.randrange(1, 5), rng)
        yield ("sum", body, ("*", rng.randrange(2, 9), own), -1)


def defined_rows(x, rng):
    """Mixed rows over two layers of shared defined variables, with a branch in every tenth row."""
    pool = x
    for _ in range(2):
        below, pool = pool, list(x)
        for i in range(0, len(x), 4):
            pool[i] = ("+", random_expression(lambda i=i, below=below: near(below, i, rng), 2, rng), x[i])
    for i, own in enumerate(x):
        body = random_expression(lambda i=i: near(pool, i, rng), 2, rng)
        if i % 10 == 0:
            body = ("if", (">", own, 1), ("log", ("-", own, 1)), body)
        yield ("+", body, own)


FAMILIES = {"grid": grid_rows, "mixed": mixed_rows, "defined": defined_rows}


def generate(family, n, folder):
    rng = random.Random(0)
    rows = FAMILIES[family]([("x", j) for j in range(n)], rng)
    x0 = np.random.default_rng(0).uniform(0.5, 1.5, n).round(3)
    model = nlio.build(rows, x0=x0, lower=0, partners=range(n)).model
    nlio.write(model, folder / "text.nl")
    nlio.write(model, folder / "binary.nl", binary=True)


def peak_bytes():
    """The peak of this process alone: getrusage would count that of its parent too."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(path):
    before, start = peak_bytes(), time.process_time()
    model = nlio.read(path)
    reading, rows, slopes, x = time.process_time() - start, [], [], model.x0.copy()
    for _ in range(7):
        x[0] += 1e-9
        start = time.process_time()
        model.evaluate(x)
        middle = time.process_time()
        model.jacobian_values(x)
        rows.append(middle - start)
        slopes.append(time.process_time() - middle)
    print(json.dumps([reading, min(rows), min(slopes), peak_bytes() - before]))


def report(label, path, text_size, oracle):
    *ours, memory = json.loads(subprocess.check_output([sys.executable, __file__, "--measure", path]))
    pairs = zip(ours, oracle.times(path), strict=True)
    cells = "".join(f"{1e3 * own:10.1f} {own / max(asl, 1e-6):5.2f}x" for own, asl in pairs)
    print(f"{label:24}{path.stat().st_size / 1e6:7.1f}{cells}{memory / text_size:8.1f}x", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--size", type=int, nargs="+", default=[250_000])
    parser.add_argument("--family", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(arguments.measure)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        oracle = compile_oracle(folder) or sys.exit("needs gcc and libamplsolver-dev")
        print(f"{'':24}{'MB':>7}{'read ms, /ASL':>17}{'rows':>17}{'Jacobian':>17}{'memory':>9}")
        for path in arguments.files:
            report(path.name, path, path.stat().st_size, oracle)
        for family in [] if arguments.files else arguments.family:
            for n in arguments.size:
                generate(family, n, folder)
                text_size = (folder / "text.nl").stat().st_size
                for form in ("text", "binary"):
                    report(f"{family} {n} {form}", folder / f"{form}.nl", text_size, oracle)


if __name__ == "__main__":
    main()
