import io
import itertools
import re
import subprocess
import sys

import numpy as np
import pytest

from mcpsolvers import Problem, available_methods, root_mcp
from mcpsolvers._api.solve import solve_problem
from mcpsolvers._reporting import log
from support.small_models import affine, cubic, unwrapped

NAMES = ["coal", "gas", "wind"]


def logged(problem, verbose=2, **keywords):
    stream = io.StringIO()
    return solve_problem(problem, verbose=verbose, stream=stream, **keywords), stream.getvalue()


def iteration_lines(text):
    return [line for line in text.splitlines() if re.match(r"[ \d]{4}\d  \w", line)]


def unsolvable():
    return Problem(lambda x: [x[0] ** 2 + 1, x[1] - 1], [1, 1], names=["price", "output"])


@pytest.mark.parametrize("method", available_methods())
def test_each_iteration_has_an_aligned_line_with_its_residual_and_worst_row(method):
    points = [np.full(3, 3.0)]
    problem = Problem(cubic, points[0], (0, None), names=NAMES)
    outcome, text = logged(problem, method=method, callback=points.append)
    heading = next(line for line in text.splitlines() if "worst row" in line)
    lines = iteration_lines(text)
    assert [int(line.split()[0]) for line in lines] == list(range(outcome.nit + 1))
    for line, x, record in zip(lines, points, outcome.history, strict=True):
        errors = np.abs(np.minimum(x, cubic(x)))
        assert line[heading.index("stage") :].startswith(record.stage)
        assert line[: heading.index("residual") + len("residual")].endswith(f"{errors.max():.2e}")
        assert line[heading.index("worst row") :] == (f"F[{NAMES[errors.argmax()]}]" if errors.any() else "")


def test_logging_does_not_change_the_answer(capsys):
    silent = root_mcp(cubic, [3, 3, 3], (0, None))
    assert capsys.readouterr().out == ""
    for verbose in (1, 2):
        assert np.array_equal(root_mcp(cubic, [3, 3, 3], (0, None), verbose=verbose).x, silent.x)
        assert bool(iteration_lines(capsys.readouterr().out)) == (verbose == 2)


def test_the_summary_of_a_success():
    problem = Problem(affine, [3, 3, 3], (0, None))
    problem.notices = ("The objective cost is ignored.",)
    outcome, text = logged(problem, 1)
    assert "3 variables (3 bounded)" in text
    assert "Note: The objective cost is ignored." in text
    assert f"{outcome.nfev} evaluations of F" in text
    assert "1 of 3 pairs" in text
    assert 'options={"equations": mask}' in text


@pytest.mark.parametrize("bounds", [(None, None), ([0, 5], [9, 5])])
def test_no_hint_when_no_bound_binds(bounds):
    assert "equations" not in logged(Problem(lambda x: x - 1, [3, 3], bounds))[1]


def test_the_summary_of_a_failure():
    outcome, text = logged(unsolvable(), 1, options={"maxiter": 300})
    assert "Not solved" in text
    assert "What to try" in text
    assert re.search(r"price +-inf +\S+ +inf +F\[price\] +1 +1 +between, needs F = 0", text)
    assert "output" not in text
    assert len(outcome.stages) > 1
    for stage in outcome.stages[:5]:
        assert f"{stage.name} {stage.nit} " in unwrapped(text)


def test_a_long_log_is_thinned_but_shows_where_each_stage_ends():
    outcome, text = logged(unsolvable(), options={"maxiter": 500})
    shown = {int(line.split()[0]) for line in iteration_lines(text)}
    ends = {a.nit for a, b in itertools.pairwise(outcome.history) if a.stage != b.stage}
    assert outcome.nit > 300
    assert set(range(101)) | ends | {outcome.nit} <= shown
    assert len(shown) < 110 + 0.4 * (outcome.nit - 100)


def test_a_slow_solve_shows_flushed_progress_at_level_one(monkeypatch):
    class Stream(io.StringIO):
        flushed = ""

        def flush(self):
            self.flushed = self.getvalue()

    stream, seen = Stream(), []
    monkeypatch.setattr(log, "perf_counter", lambda: 0.6 * log.PROGRESS_SECONDS * len(seen))
    problem = Problem(cubic, [30, 30, 30], (0, None))
    outcome = solve_problem(problem, verbose=1, stream=stream, callback=lambda x: seen.append(stream.flushed))
    assert [int(line.split()[0]) for line in iteration_lines(seen[-1])] == list(range(3, outcome.nit + 1, 2))


@pytest.mark.parametrize(("encoding", "shown"), [("ascii", r"s\xfcd \u4ef7\n"), ("cp1252", r"süd \u4ef7\n")])
def test_a_stream_that_cannot_encode_a_name(encoding, shown):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    problem = Problem(lambda x: x**2 + 1, [1], names=["süd 价\n"])
    solve_problem(problem, options={"maxiter": 2}, verbose=2, stream=stream)
    assert f"F[{shown}]" in stream.buffer.getvalue().decode(encoding)


def test_the_log_and_the_table_need_no_scipy():
    code = """
import sys
from mcpsolvers import Problem, pair_table
from mcpsolvers._api.solve import solve_problem
for fun in (lambda x: x - 1, lambda x: -1 - x):
    problem = Problem(fun, [3.0], (0, None))
    print(pair_table(problem, solve_problem(problem, "semismooth", verbose=2).x))
assert "scipy" not in sys.modules
"""
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "Solved" in ran.stdout
    assert "Not solved" in ran.stdout
