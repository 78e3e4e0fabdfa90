"""The corpus benchmark is a judge, so it must catch a solver that lies, crashes or hangs."""

import importlib
import math
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import nlio
from mcpsolvers import Problem, write_nl

BENCHMARKS = Path(__file__).resolve().parents[1] / "benchmarks"
ANSWER = (
    "import nlio, sys; stub = sys.argv[1]; "
    "nlio.write_sol(stub + '.sol', nlio.read(stub + '.nl'), [{x}], message='mock', code={code})"
)


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module


@pytest.fixture
def folder(tmp_path):
    write_nl(Problem(lambda x: x - 2, [0.0], (0, None)), tmp_path / "easy.nl")
    write_nl(Problem(lambda x: -1 - x, [0.0], (0, None)), tmp_path / "impossible.nl")
    return tmp_path


def test_the_residual_is_the_asls(script, asl, tmp_path):
    rows = [("-", ("x", 0), ("x", 1)), ("*", ("x", 1), ("x", 2)), ("+", ("x", 0), ("x", 2))]
    bounds = {"lower": [0, -np.inf, -1], "upper": [1, np.inf, 1], "row_lower": [0, 0.2, -np.inf]}
    model, *_ = nlio.build(rows, x0=np.zeros(3), partners=[0, -1, -1], row_upper=[0, 0.2, 0.5], **bounds)
    nlio.write(model, tmp_path / "m.nl")
    for x in np.random.default_rng(0).uniform(-1.5, 1.5, (30, 3)):
        nlio.write_sol(tmp_path / "m.sol", model, x, message="trial", code=0)
        assert script("runs").violation(model, x) == approx(asl.check(tmp_path / "m.nl").residual, rel=1e-3)


@pytest.mark.parametrize(
    ("program", "verdict"),
    [
        (ANSWER.format(x=2.0, code=0), "solved"),
        (ANSWER.format(x=2.00001, code=0), "false claim"),
        (ANSWER.format(x=2.0, code=400), "unsolved"),
        (ANSWER.format(x=2.0, code=0) + "; sys.exit(1)", "crashed"),
        ("pass", "crashed"),
        ("import time; time.sleep(60)", "hung"),
    ],
    ids=["honest", "liar", "modest", "error", "no answer", "asleep"],
)
def test_verdicts(script, folder, program, verdict):
    runs = script("runs")
    (folder / "mock.py").write_text(program)
    solver = runs.Solver.parse("mock=" + shlex.join([sys.executable, str(folder / "mock.py")]))
    with runs.Runner(solver, 30) as runner:
        if verdict == "hung":
            runner.timeout = 0.2
        assert runner.run(folder / "easy.nl")[:3] == ("mock", "easy", verdict)


def test_a_profile_compares_with_the_best_that_solved(script):
    record = script("runs").Record
    costs = {"a": [1, 6, None, None], "b": [3, 2, 5, None]}
    results = script("corpus").by_solver(
        record(solver, str(i), "solved" if cost else "unsolved", 0, cost or 0.1, math.nan, "")
        for solver, row in costs.items()
        for i, cost in enumerate(row)
    )
    ratios = script("corpus").performance_ratios(results, "seconds")
    assert ratios == {"a": [1, 3, math.inf, math.inf], "b": [1, 1, 3, math.inf]}


def test_a_run_is_saved_merged_and_compared_with_a_reference(script, folder, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    corpus = script("corpus")
    monkeypatch.chdir(folder)
    Path("other.csv").write_text("name,solved,solve_ms\neasy,1,0.5\nimpossible,1,2\nabsent,1,1\n")
    Path("empty.nl").touch()
    for line in (". method:lemke --csv ours.csv", "--load ours.csv --reference other.csv --plot profile.png"):
        assert not corpus.compare(corpus.command_line().parse_intermixed_args(line.split()))
    printed = capsys.readouterr().out
    assert "left out: empty.nl" in printed
    assert "| lemke | 1 of 2 | 1 of 2 | 1 | 0 | 0 | 0 |" in printed
    assert "Solved by other but not by lemke: impossible" in printed
    assert Path("profile.png").read_bytes().startswith(b"\x89PNG")
