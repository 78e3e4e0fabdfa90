"""Continuation from a calibrated start: past folds, and what it says where the solutions end."""

import re

import numpy as np
import pytest
from scipy import sparse

from mcpsolvers import Problem, solve
from support.problem_checks import residual

FOLLOWERS = 400


def with_followers(row, slope, start):
    """A price with this row and its slope, and many quantities that are its square. All start in balance."""

    def fun(x):
        return np.r_[row(x[0]), x[1:] - x[0] ** 2]

    def jac(x):
        blocks = [[[[slope(x[0])]], None], [np.full((FOLLOWERS, 1), -2 * x[0]), sparse.eye_array(FOLLOWERS)]]
        return sparse.block_array(blocks, format="csr")

    names = ["price", *(f"quantity[{i}]" for i in range(FOLLOWERS))]
    return Problem(
        fun,
        np.r_[start, np.full(FOLLOWERS, start**2)],
        (0, None),
        jac=jac,
        names=names,
        equations=np.ones(len(names), dtype=bool),
    )


def test_a_path_that_turns_back_and_forward_again_is_followed_to_its_end():
    # The row rises to -2 at a price of 2, falls to -6 at 4, and has its root beyond 5.
    problem = with_followers(lambda p: (p - 3) ** 3 - 3 * (p - 3) - 4, lambda p: 3 * (p - 3) ** 2 - 3, 0.5)
    result = solve(problem)
    assert residual(problem, result.x) <= 1e-8 and result.stages[-1].name == "continuation"
    tracked = [record.parameter for record in result.history if record.note == "arc length"]
    assert np.diff(tracked).min() < 0 < np.diff(tracked).max()


@pytest.mark.parametrize("shock", [2.0, 4.0, 10.0])
def test_a_shock_that_is_too_large_says_how_much_of_it_has_a_solution(shock):
    # Before the shock p + 1 / p is 3, and it cannot fall below 2.
    start = (3 + np.sqrt(5)) / 2
    problem = with_followers(lambda p: p + 1 / p - 3 + shock, lambda p: 1 - 1 / p**2, start)
    result = solve(problem, options={"maxiter": 100})
    percent = int(re.search(r"about (\d+)% of that shock", result.message)[1])
    assert percent == pytest.approx(100 / shock, abs=1.5) and "turns back" in result.message
    assert re.search(r"Collapsing there: .*\bprice\b", result.message) and "Growing" not in result.message
    assert sum(record.stage == "continuation" for record in result.history) < 70


def test_the_errors_of_rough_points_do_not_outlast_a_row_that_collapses():
    # The demand for a taxed good falls to 1e-12, far below any error that is allowed on the way.
    def fun(x):
        tax, price, index, demand = x.reshape(4, -1)
        return np.r_[
            tax - 4, price - tax * index, index**-19 - (price**-19 + 1) / 2, demand - (index / price) ** 20
        ]

    result = solve(Problem(fun, np.ones(320), (0, None), equations=np.ones(320, dtype=bool)))
    assert [stage.name for stage in result.stages] == ["continuation"]
    np.testing.assert_allclose(result.x[-80:], 4.0**-20, rtol=1e-5)
