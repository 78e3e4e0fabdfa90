"""Limits, interruption, progress, the table and bad input."""

import itertools
import pickle

import numpy as np
import pytest

from mcpsolvers import Problem, find_solutions, problems, solve
from mcpsolvers._model.problem import linear_problem
from mcpsolvers._solutions import budget
from mcpsolvers._solutions.result import Solutions


def waves(fun=np.sin):
    """It has no end of solutions."""
    return Problem(fun, [1.0])


def corners(n, **keywords):
    """It has 2^n solutions."""
    return linear_problem(-np.eye(n), np.ones(n), **keywords)


@pytest.mark.parametrize("problem", [waves(), corners(4)], ids=["search", "enumeration"])
def test_limit(problem):
    found = find_solutions(problem, limit=5)
    assert len(np.unique(found.x.round(6), axis=0)) == len(found) == 5
    assert not found.complete and "limit" in found.message


def test_an_endless_search_ends():
    found = find_solutions(waves(), options={"starts": 4})
    assert len(found) > 4 and np.abs(np.sin(found.x)).max() < 1e-8


@pytest.mark.parametrize("problem", [waves(), corners(12)], ids=["search", "enumeration"])
def test_the_time_limit_keeps_what_was_found(monkeypatch, problem):
    ticks = itertools.count()
    monkeypatch.setattr(budget, "perf_counter", lambda: float(next(ticks)))
    found = find_solutions(problem, options={"time_limit": 400})
    assert len(found) > 1 and not found.complete and "time limit" in found.message
    assert next(ticks) < 410


def test_no_time_at_all():
    found = find_solutions(problems.kojshin(), options={"time_limit": 0})
    assert found.x.shape == (0, 4) and "time limit" in found.message


def test_ctrl_c_at_any_moment_keeps_what_was_found():
    counts = []
    for last in (0, 3, 20, 40, 100, 1000):
        calls = itertools.count()

        def fun(x, calls=calls, last=last):
            if next(calls) == last:
                raise KeyboardInterrupt
            return np.sin(x)

        found = find_solutions(waves(fun))
        assert "interrupted" in found.message and (np.abs(np.sin(found.x)) < 1e-8).all()
        counts.append(len(found))
    assert counts == sorted(counts) and counts[0] == 0 and counts[-1] > 2


def test_an_error_in_the_users_code_propagates():
    with pytest.raises(KeyError):
        find_solutions(Problem(lambda x: x * x - 1 if x[0] > 0 else {}["price"], [2.0]))


def test_a_failure_is_explained():
    found = find_solutions(Problem(lambda x: x * x + 1, [1.0]), options={"starts": 5, "maxiter": 50})
    assert not found and not found.complete and "Not solved" in found.message
    assert "cannot be evaluated" in find_solutions(Problem(lambda x: x * np.nan, [1.0])).message


def test_a_seed_repeats_the_search_and_the_problem_is_left_alone():
    problem = waves()
    first, again, other = (find_solutions(problem, limit=8, options={"seed": s}).x for s in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert problem.x0 == [1] and problem.fun is np.sin


def test_the_first_solution_is_that_of_solve_and_has_its_fields():
    result, found = solve(problems.kojshin()), find_solutions(problems.kojshin(), limit=1)
    assert np.allclose(found[0].x, result.x, atol=1e-7)
    assert set(found[0]) == {*result, "isolated"}


def test_progress_is_shown_only_if_asked_for(capsys):
    printed = []
    for verbose in (0, 1, 2):
        found = find_solutions(problems.kojshin(), options={"starts": 20}, verbose=verbose)
        printed.append("".join(capsys.readouterr()))
    assert printed[0] == ""
    assert printed[1].count("a new solution") == 2 and printed[1].endswith(f"{found}\n")
    assert "start 20" in printed[2]


def test_the_table_shows_only_where_solutions_differ():
    problem = linear_problem(np.diag([-1e9, 1]), [1, -5], names=["price", "stock"])
    lines = str(find_solutions(problem)).splitlines()
    assert lines[1].split() == ["solution", "0", "1"]
    assert sorted(lines[2].split()) == ["0", "1e-09", "price"]
    assert lines[3:] == ["Not shown: 1 equal variable."]


def test_the_table_has_the_digits_that_tell_solutions_apart():
    found = find_solutions(Problem(lambda x: (x - 1e6) * (x - 1e6 - 1), [1.0]), limit=2)
    assert {"1000000", "1000001"} <= set(str(found).split())


def test_a_long_table_is_cut():
    found = find_solutions(corners(4))
    assert "8 more solutions, 2 less different variables" in found.to_text(max_rows=2)
    assert "Not shown" not in found.to_text(None, None)


def test_the_result_can_be_pickled_and_subclassed():
    class Loadable(Solutions):
        pass

    found = find_solutions(problems.bimatrix())
    for other in (pickle.loads(pickle.dumps(found)), Loadable._like(found)):
        assert other.complete and np.array_equal(other.x, found.x) and str(other) == str(found)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"limit": 0}, "limit must be"),
        ({"limit": 1.5}, "limit must be"),
        ({"tol": -1}, "tol must be"),
        ({"verbose": 3}, "verbose must be"),
        ({"options": {"sead": 1}}, "did you mean 'seed'"),
        ({"options": {"starts": -1}}, "starts must lie"),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises(ValueError, match=words):
        find_solutions(problems.bimatrix(), **keywords)


def test_a_function_is_no_problem():
    with pytest.raises(TypeError, match="expected a Problem"):
        find_solutions(np.sin)
