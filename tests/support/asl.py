"""The AMPL Solver Library (Debian's libamplsolver-dev) as an independent judge of .nl and .sol files."""

import os
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

INCLUDE = Path(os.environ.get("MCPSOLVERS_ASL_INCLUDE", "/usr/include/ampl-netlib-solvers"))


class AcceptanceTest(NamedTuple):
    """A .sol as the ASL reads it. `residual` is the worst violation of a bound, row or pair, or inf.

    The ASL's reader does not reach the code of an answer without a point, and gives -1.
    """

    code: int
    x: np.ndarray | None
    residual: float
    duals: np.ndarray | None
    message: str


class Evaluation(NamedTuple):
    """A model as the ASL reads it; `bodies` and `jacobians` are by point, None where it reports an error."""

    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    partners: np.ndarray
    bodies: list
    jacobians: list


class Oracle:
    def __init__(self, program):
        self.program = program

    def run(self, command, path, data=b""):
        done = subprocess.run([self.program, command, path], input=data, capture_output=True, timeout=300)
        assert done.returncode == 0, f"the ASL refuses {path} ({done.returncode}): {done.stderr.decode()}"
        return done.stdout

    def check(self, nl_path):
        """Read the .sol beside a .nl file and judge its point."""
        head, x, duals, message = self.run("sol", nl_path).decode().split("\n", 3)
        x, duals = (np.array(line.split(), float) if line else None for line in (x, duals))
        return AcceptanceTest(int(head.split()[0]), x, float(head.split()[1]), duals, message.rstrip("\n"))

    def evaluate(self, nl_path, points=()):
        """Read a .nl file and evaluate its rows and their Jacobian (CSR) at each point."""
        from scipy.sparse import csr_array

        numbers = np.frombuffer(self.run("eval", nl_path, np.array(points, float).tobytes()))
        n, m, nonzeros = numbers[:3].astype(int)
        cuts = np.cumsum([n, 2 * n, 2 * m, m, 3 * nonzeros])
        x0, bounds, row_bounds, partners, pattern, results = np.split(numbers[3:], cuts)
        rows, columns, places = pattern.reshape(-1, 3).astype(int).T
        bodies, jacobians = [], []
        for result in results.reshape(len(points), m + nonzeros + 2):
            bodies.append(None if result[0] else result[1 : m + 1])
            values = result[m + 2 :][places]
            jacobians.append(None if result[m + 1] else csr_array((values, (rows, columns)), shape=(m, n)))
        limits = bounds[::2], bounds[1::2], row_bounds[::2], row_bounds[1::2]
        return Evaluation(x0, *limits, partners.astype(int), bodies, jacobians)

    def answer(self, nl_path):
        """Have the ASL write a .sol: the start as x, the row bodies as duals, and code 402."""
        self.run("answer", nl_path)
        return Path(nl_path).with_suffix(".sol")

    def times(self, nl_path):
        """Processor seconds to read the file, to evaluate the rows, and then the Jacobian."""
        return tuple(map(float, self.run("time", nl_path).split()))


def compile_oracle(folder):
    """Compile the oracle in `folder`; None if gcc or the library is absent."""
    if not shutil.which("gcc") or not (INCLUDE / "getstub.h").exists():
        return None
    program, source = Path(folder) / "asl_oracle", Path(__file__).with_name("asl_oracle.c")
    subprocess.run(
        ["gcc", "-O1", f"-I{INCLUDE}", source, "-o", program, "-lamplsolver", "-lm", "-ldl"], check=True
    )
    return Oracle(program)


def build_oracle(folder):
    """Compile the oracle in `folder`, or skip the test that needs it."""
    import pytest

    return compile_oracle(folder) or pytest.skip("needs gcc and the AMPL Solver Library (libamplsolver-dev)")
