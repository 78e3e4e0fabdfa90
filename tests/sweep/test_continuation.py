"""A sweep puts in values of p where a step fails or crawls."""

from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from pytest import approx

from mcpsolvers import Status, sweep
from mcpsolvers._sweep.continuation import GiveUp, between, follow

FAR = [1e3, -1e3]


def window(x, p):
    """The solution is x = p FAR, and F is defined only within a tenth of FAR of it."""
    gap = (x - p * np.array(FAR)) / 100
    return np.arctanh(gap)


def test_a_case_that_no_solve_reaches_is_reached_from_an_easy_one():
    assert not sweep(window, [0, 0], [1], options={"maxiter": 300}).success.any()
    result = sweep(window, [0, 0], [0, 1])
    assert result.success.all() and result.x[1] == approx(FAR)
    assert [row.p for row in result] == [0, 1] and result.inserted[0] == 0 and result.inserted[1] >= 9
    assert result[0].keys() == result[1].keys() and "inserted" not in result[1]


def test_the_easy_case_may_come_last(capsys):
    result = sweep(window, [0, 0], [1, 0.5, 0], progress=True)
    assert result.x[:, 0] == approx([1e3, 500, 0], abs=1e-6)
    assert "3/3, 0 failed" in capsys.readouterr().err.split("\r")[-1]


def test_workers_put_in_the_same_points():
    params = [0, 0.3, 0.7, 1, 1.5]
    serial = sweep(window, [0, 0], params)
    with ThreadPoolExecutor(2) as pool:
        parallel = sweep(window, [0, 0], params, workers=pool)
    assert serial.success.all() and np.array_equal(parallel.x, serial.x)
    assert np.array_equal(parallel.inserted, serial.inserted)


def test_the_counts_hold_all_the_work_and_an_easy_step_puts_in_nothing():
    seen = []

    def fun(x, p):
        seen.append(p)
        return window(x, p)

    result = sweep(fun, [0, 0], [0, 0.01])
    assert set(seen) == {0, 0.01} and not result.inserted.any()
    seen.clear()
    result = sweep(fun, [0, 0], [0, 1])
    assert sum(row.nfev for row in result) == len(seen) and min(seen) >= 0 and max(seen) <= 1


def test_a_step_that_crawls_is_cut_and_one_that_the_user_limits_is_not():
    """Newton's method comes down an exponential by one unit in each iteration."""

    def fun(x, p):
        return np.exp(x + 600 * p) - 1

    keywords = {"method": "proxi", "jac": lambda x, p: np.diag(np.exp(x + 600 * p))}
    result = sweep(fun, [0.0], [0, 1], **keywords)
    assert result.x[1] == approx(-600) and result.inserted[1] > 0
    limited = sweep(fun, [0.0], [0, 1], options={"maxiter": 20}, **keywords)
    assert (limited[1].status, limited[1].nit) == (Status.ITERATION_LIMIT, 20)


def test_a_failure_says_how_far_the_continuation_got():
    result = sweep(lambda x, p: x**2 - 0.6 + p["tax"], [1.0], [{"tax": 0, "n": 3}, {"tax": 1, "n": 3}])
    assert result.success.tolist() == [True, False] and result[1].residual >= 0.4 - 1e-9
    assert "59% of the way, to tax = 0.59" in result[1].message


def test_a_value_that_the_model_cannot_take_only_ends_the_continuation():
    def fun(x, k):
        return x - 1e9 if [True, False][k] else np.where(np.abs(x - 7.5) < 0.1, x - 7.55, np.nan)

    result = sweep(fun, [7.5], [0, 1])
    assert result.x.ravel() == approx([1e9, 7.55]) and result[1].error is None


Pair = namedtuple("Pair", "a b")


@dataclass
class Case:
    a: float
    b: int


@pytest.mark.parametrize(
    "form",
    [
        lambda a: (a, 2),
        lambda a: [a, 2],
        lambda a: Pair(a, 2),
        lambda a: Case(a, 2),
        lambda a: {"a": {"deep": a}, "b": "text", "c": None, "d": np.inf},
    ],
)
def test_a_value_between_two_has_their_form_and_keeps_what_they_share(form):
    assert repr(between(form(1), form(5), 0.25)) == repr(form(2.0))


def test_arrays_and_pandas_objects_lie_between_too():
    assert between(np.array([0, np.inf]), np.array([4, np.inf]), 0.25).tolist() == [1, np.inf]
    assert between(pd.Series({"a": 0, "b": 1}), pd.Series({"a": 4, "b": 1}), 0.25).to_dict() == {
        "a": 1,
        "b": 1,
    }
    rows = np.array([(0.0, 3), (4.0, 3)], dtype=[("a", float), ("b", int)])
    assert between(*rows, 0.25).tolist() == (1.0, 3) and rows["a"].tolist() == [0, 4]


@pytest.mark.parametrize(
    ("first", "last"),
    [("low", "high"), (False, True), (1, np.inf), ({"a": 1}, {"b": 1}), ((1,), (1, 2)), (object(), object())],
)
def test_nothing_lies_between_values_that_are_no_finite_numbers(first, last):
    with pytest.raises(GiveUp):
        between(first, last, 0.5)


@given(st.floats(0.03, 1), st.floats(0.01, 1.5))
def test_steps_reach_the_end_or_come_close_to_where_the_solution_ends(longest, end):
    def step(t, start):
        return np.array([t]) if t - start[0] <= longest and t <= end else None

    reached = follow(step, np.zeros(1))
    assert reached.x[0] == reached.t and min(end, 1) - 0.01 <= reached.t <= min(end, 1)
    assert reached.t == 1 or end < 1
