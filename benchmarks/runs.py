"""One run of one solver on one .nl file, with a hard time limit and a verdict of our own."""

import contextlib
import csv
import math
import multiprocessing
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mcpsolvers
import nlio

TOLERANCE = 1e-6
FAULTS = ("false claim", "crashed", "hung")


class Record(NamedTuple):
    solver: str
    name: str
    verdict: str
    residual: float
    seconds: float
    jacobians: float
    timed: str


class Answer(NamedTuple):
    claimed: bool
    x: np.ndarray | None
    seconds: float
    jacobians: float = math.nan


class Solver(NamedTuple):
    """A program with its leading arguments, or else a method of ours; and `name=value` options."""

    label: str
    program: list[str]
    method: str | None
    options: list[str]

    @classmethod
    def parse(cls, text):
        label, command = re.fullmatch(r"(?:([^\s=]+)=)?(.*)", text).groups()
        first, *words = shlex.split(command)
        cut = next((i for i, word in enumerate(words) if "=" in word), len(words))
        if first.startswith("method:"):
            return cls(label or command.removeprefix("method:"), [], first.removeprefix("method:"), words)
        label = label or " ".join([Path(first).name, *(word for word in words if "{limit}" not in word)])
        return cls(label, [first, *words[:cut]], None, words[cut:])

    def words(self, limit):
        return [word.replace("{limit}", f"{limit:g}") for word in self.options]

    def keywords(self, limit):
        """The arguments of `mcpsolvers.solve`."""
        options = {"time_limit": limit} | dict(word.partition("=")[::2] for word in self.words(limit))
        tol = float(options.pop("tol")) if "tol" in options else None
        return {"method": self.method, "tol": tol, "options": options}

    def check(self):
        """Raise for a misspelt program, method or option, which would otherwise crash on every file."""
        if self.method is not None:
            mcpsolvers.solve_lcp([[1.0]], [1.0], **self.keywords(1))
        elif not shutil.which(self.program[0]):
            raise ValueError(f"cannot find the program {self.program[0]!r}")


def violation(model, x):
    """The largest natural residual of a pair, or violation of a bound, an equation or an inequality."""
    if x is None or len(x) != len(model.x0) or not np.isfinite(x).all():
        return math.inf
    body, paired = model.evaluate(x), model.partners >= 0
    bounded = ~paired & (np.isfinite(model.row_lower) | np.isfinite(model.row_upper))
    if not np.isfinite(body[paired | bounded]).all():
        return math.inf
    j = model.partners[paired]
    errors = [
        np.clip(body[paired], x[j] - model.upper[j], x[j] - model.lower[j]),
        body[bounded] - np.clip(body[bounded], model.row_lower[bounded], model.row_upper[bounded]),
        x - np.clip(x, model.lower, model.upper),
        (x - np.round(x))[model.integer],
    ]
    return float(np.abs(np.concatenate(errors)).max(initial=0))


def timed_solves(path, repeats, **keywords):
    """The last result and the time of each solve. Only a quick solve is repeated, on a fresh read."""
    times = []
    while len(times) < repeats and min(times, default=0) < 1:
        problem = mcpsolvers.read_nl(path)
        start = time.perf_counter()
        result = mcpsolvers.solve(problem, **keywords)
        times.append(time.perf_counter() - start)
    return result, times


def serve(connection, keywords):
    """A worker that lives through many files, so that imports are paid for once."""
    while True:
        path = connection.recv()
        try:
            mcpsolvers.read_nl(path)
        except ValueError:  # not a square MCP, which an executable would answer with code 504
            connection.send((False, None, math.nan))
            continue
        result, times = timed_solves(path, 3, **keywords)
        # As in a .sol file, a success that holds only at the rounding of F is no claim to the tolerance.
        claimed = result.success and result.residual <= TOLERANCE
        connection.send((claimed, result.x, min(times), result.njev))


class Runner(contextlib.AbstractContextManager):
    """Runs a solver on one file after another, always in another process, so that it can be killed."""

    def __init__(self, solver, limit):
        self.solver, self.limit, self.timeout = solver, limit, 2 * limit + 10
        self.worker = self.connection = None

    def __exit__(self, *_):
        if self.worker is not None:
            self.worker.kill()
            self.worker.join()
            self.worker = None

    def run(self, path):
        model, in_process = nlio.read(path), self.solver.method is not None
        timed = "solve alone" if in_process else "whole process"
        try:
            answer = self.call_method(path, len(model.x0)) if in_process else self.call_program(path)
        except (subprocess.SubprocessError, OSError, EOFError, nlio.NLError) as error:
            self.__exit__()
            verdict = "hung" if isinstance(error, (subprocess.TimeoutExpired, TimeoutError)) else "crashed"
            return Record(self.solver.label, path.stem, verdict, math.inf, math.nan, math.nan, timed)
        residual = violation(model, answer.x)
        verdict = "unsolved" if not answer.claimed else "solved" if residual <= TOLERANCE else "false claim"
        return Record(
            self.solver.label, path.stem, verdict, residual, answer.seconds, answer.jacobians, timed
        )

    def call_program(self, path):
        with tempfile.TemporaryDirectory() as scratch:
            stub = Path(scratch) / "model"
            shutil.copyfile(path, stub.with_suffix(".nl"))
            program, *flags = self.solver.program
            command = [program, *flags, stub, "-AMPL", *self.solver.words(self.limit)]
            streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
            start = time.perf_counter()
            with subprocess.Popen(command, start_new_session=True, **streams) as process:
                try:
                    process.communicate(timeout=self.timeout)
                except subprocess.TimeoutExpired:
                    # The whole group, since the program may be a script around the solver.
                    os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()
                    raise
            seconds = time.perf_counter() - start
            if process.returncode:
                raise subprocess.CalledProcessError(process.returncode, command)
            solution = nlio.read_sol(stub.with_suffix(".sol"))
        return Answer(solution.code is not None and 0 <= solution.code < 100, solution.x, seconds)

    def call_method(self, path, n):
        if self.worker is None:
            context = multiprocessing.get_context("spawn")
            self.connection, theirs = context.Pipe()
            arguments = theirs, self.solver.keywords(self.limit)
            self.worker = context.Process(target=serve, args=arguments, daemon=True)
            self.worker.start()
            theirs.close()
        self.connection.send(path)
        if not self.connection.poll(self.timeout):
            raise TimeoutError
        answer = Answer(*self.connection.recv())
        # Slack variables follow the file's own.
        return answer if answer.x is None else answer._replace(x=answer.x[:n])


def read_rows(path, columns):
    with open(path, newline="", encoding="utf-8-sig") as stream:
        reader = csv.DictReader(stream)
        if missing := [name for name in columns if name not in (reader.fieldnames or ())]:
            raise ValueError(f"{path} lacks the columns {', '.join(missing)}")
        return list(reader)


def read_records(path):
    kinds = Record.__annotations__
    return [Record(*(kind(row[name]) for name, kind in kinds.items())) for row in read_rows(path, kinds)]


def read_reference(path, label):
    """Recorded results by instance. The columns beyond name and solved (0 or 1) are optional."""
    records = {}
    for row in read_rows(path, ["name", "solved"]):
        columns = "residual", "solve_ms", "jacobian_evaluations"
        residual, ms, jacobians = (float(row.get(column) or "nan") for column in columns)
        verdict = "solved" if row["solved"] == "1" else "unsolved"
        records[row["name"]] = Record(
            label, row["name"], verdict, residual, ms / 1e3, jacobians, "solve alone"
        )
    return records
