"""The default method: what it must treat as ordinary, and what it says about its stages."""

import csv

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.linalg import block_diag
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import mcpsolvers
from mcpsolvers import Problem, Status, problems, root_mcp, solve, solve_lcp
from support.problem_checks import dense, residual

CLASSICS = problems.classics()


def exchange_economy(seed, goods=6):
    """Excess supply under Cobb-Douglas demand. Any multiple of an equilibrium is one."""
    random = np.random.default_rng(seed)
    shares, owned = random.dirichlet(np.ones(goods), 4), random.uniform(0.1, 2, (4, goods))

    def jac(p):
        return np.diag((owned @ p) @ shares / p**2) - shares.T @ owned / p[:, None]

    return Problem(lambda p: owned.sum(0) - (owned @ p) @ shares / p, np.ones(goods), (0, None), jac=jac)


@pytest.mark.parametrize("name", CLASSICS)
def test_every_classic_start_is_solved(name):
    assert residual(CLASSICS[name], solve(CLASSICS[name]).x) <= 1e-6


@given(st.sampled_from(sorted(CLASSICS)), st.integers(0, 1000))
def test_other_units_and_another_order_are_solved_too(name, seed):
    problem, random = CLASSICS[name], np.random.default_rng(seed)
    n, (lower, upper) = len(problem.x0), problem.bounds
    rows, columns, order = *10.0 ** random.integers(-2, 3, (2, n)), random.permutation(n)

    def point(y):
        return np.clip((columns * y)[order.argsort()], lower, upper)

    changed = Problem(
        lambda y: rows * problem.fun(point(y))[order],
        problem.x0[order] / columns,
        (lower[order] / columns, upper[order] / columns),
        jac=lambda y: rows[:, None] * dense(problem.jac(point(y)))[np.ix_(order, order)] * columns,
    )
    assert residual(changed, solve(changed).x) <= 1e-6


def test_an_easy_problem_takes_one_stage():
    result = solve_lcp([[2, 1], [1, 2]], [-4, -5])
    np.testing.assert_allclose(result.x, [1, 2])
    assert ([stage.name for stage in result.stages], result.nit, result.njev) == (["newton"], 1, 1)


@pytest.mark.parametrize("solution", [-2.0, -1.0, 1.0, 2.0])
def test_a_near_start_ends_at_its_own_solution(solution):
    def fun(x):
        return np.array([(x[0] ** 2 - 1) * (x[0] ** 2 - 4), x[1] + x[0] ** 2])

    result = root_mcp(fun, [solution + 1e-5, 1e-5], ([-3, 0], 3))
    np.testing.assert_allclose(result.x, [solution, 0], atol=1e-8)
    assert result.nit <= 2


@given(st.integers(0, 1000))
def test_prices_without_a_numeraire_stay_near_a_near_start(seed):
    economy = exchange_economy(seed)
    prices = solve(economy).x
    assert residual(economy, prices) <= 1e-8
    economy.x0 = prices * (1 + 1e-5 * np.random.default_rng(seed).normal(size=len(prices)))
    result = solve(economy)
    assert result.success and result.nit <= 2
    np.testing.assert_allclose(result.x, prices, rtol=1e-3)


def test_a_near_start_of_a_large_singular_problem_stays_near():
    random = np.random.default_rng(0)
    A = random.normal(size=(400, 30))
    solution = np.maximum(random.normal(size=400), 0)
    M = A @ A.T
    result = solve_lcp(M, (solution == 0) - M @ solution, x0=solution + 1e-6 * random.normal(size=400))
    assert result.success and result.nit <= 2
    np.testing.assert_allclose(result.x, solution, atol=1e-4)


def test_a_zero_jacobian_at_the_start():
    result = root_mcp(lambda x: 1 - x**2, 0.0, (-2, 2), jac=lambda x: np.diag(-2 * x))
    assert result.success and np.abs(result.x[0] - np.array([-1, 1, 2])).min() < 1e-8


def test_a_start_where_f_is_undefined():
    result = root_mcp(lambda x: [np.log(x[0]) - 1, 1 / (x[1] - x[0]) - 0.5], [0.0, 0.0], (0, None))
    assert result.success and result.x[0] == pytest.approx(np.e)


def test_a_solution_where_the_derivative_is_infinite():
    def jac(x):
        return np.array([[0.5, 0], [0.5, 0]]) / np.sqrt(x[0]) + np.diag([0, 3 * x[1] ** 2])

    result = root_mcp(lambda x: np.sqrt(x[0]) + np.array([1, x[1] ** 3 - 8]), [4.0, 1.0], (0, None), jac=jac)
    assert result.x[0] == 0 and result.x[1] == pytest.approx(2)


@pytest.mark.parametrize("copies", [1, 10, 40])
def test_copies_of_a_degenerate_linear_program(copies):
    # A transport problem with tied costs, in which supply equals demand.
    cost = np.array([1.0, 1, 2, 1, 1, 2])
    A = np.vstack([-np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))])
    b = np.array([-3.0, -3, 2, 2, 2])
    M = np.block([[np.zeros((6, 6)), -A.T], [A, np.zeros((5, 5))]])
    result = solve_lcp(block_diag(*[M] * copies), np.tile(np.r_[cost, -b], copies))
    assert result.success
    np.testing.assert_allclose(
        result.x.reshape(copies, 11)[:, :6] @ cost, linprog(cost, -A, -b).fun, atol=1e-6
    )


def test_a_degenerate_problem_given_as_an_operator():
    problem = problems.transport(100, 400)
    M, q = problem.jac(problem.x0), problem.fun(problem.x0)
    assert residual(problem, solve_lcp(aslinearoperator(M), q).x) <= 1e-8


def test_prices_that_start_just_off_a_pole():
    def fun(p):
        return np.log(p / [1, 2, 3, 4]) + 0.1 * p.sum() - np.array([2, 1, 3, 1]) / np.sqrt(p)

    problem = Problem(fun, [1, 1e-9, 1e-9, 100], (0, None))
    result = solve(problem)
    assert residual(problem, result.x) <= 1e-8 and result.nit < 200


def test_an_unsolvable_problem_gives_up_by_itself_at_its_best_point():
    result = root_mcp(lambda x: [x[0] ** 2 + 1, x[1] - 1], [3.0, 3.0], options={"exhaustive": True})
    assert result.status == Status.STALLED and result.nit < 10_000
    assert result.residual == pytest.approx(1, abs=1e-3)
    assert result.stages[-1].name == "restart 60"
    assert sum(stage.nit for stage in result.stages) == result.nit


def test_stages_share_the_iteration_limit():
    result = root_mcp(lambda x: x**2 + 1, 3.0, options={"maxiter": 90})
    assert (result.status, result.nit) == (Status.ITERATION_LIMIT, 90) and len(result.stages) > 2


def test_restarts_follow_the_seed():
    def residuals(seed):
        options = {"seed": seed, "skip": 9, "restarts": 3}
        return [record.residual for record in root_mcp(lambda x: x**2 + 1, 3.0, options=options).history]

    assert residuals(1) == residuals(1) != residuals(2)


def test_a_restart_finds_a_root_that_no_slope_points_to_and_says_how_to_go_straight_there():
    def fun(x):
        return 1 - 2 * np.maximum(0, 1 - ((x - 8) / 3) ** 2)

    result = root_mcp(fun, 2.0)
    last = result.stages[-1]
    assert abs(fun(result.x)[0]) <= 1e-8 and last.name.startswith("restart")
    again = root_mcp(fun, 2.0, method=last.method, options=last.options)
    assert (again.x, again.nit) == (result.x, last.nit)


def test_everything_small_that_path_solves(corpus):
    with (corpus / "path.csv").open() as table:
        names = [row["name"] for row in csv.DictReader(table) if row["solved"] == "1"]
    assert len(names) > 300
    for name in names:
        problem = mcpsolvers.read_nl(corpus / "nl" / f"{name}.nl")
        assert residual(problem, solve(problem).x) <= 1e-6, name


def two_sector_economy():
    """Activities, goods prices, wage, rent and income, with no numeraire. Rent over wage is 9 / 11."""
    capital_share, spending, endowment = np.array([0.3, 0.6]), np.array([0.5, 0.5]), 100.0

    def fun(x):
        output, prices, (wage, rent, income) = x[:2], x[2:4], x[4:]
        cost = wage ** (1 - capital_share) * rent**capital_share
        used = [output @ ((1 - capital_share) * cost) / wage, output @ (capital_share * cost) / rent]
        markets = output - spending * income / prices
        return np.r_[cost - prices, markets, endowment - np.array(used), income - endowment * (wage + rent)]

    return Problem(fun, np.ones(7), (0, None))


def test_prices_that_collapse_to_zero_do_not_pass_for_an_equilibrium():
    result = solve(two_sector_economy())
    assert result.success and "Warning" not in result.message
    assert result.x[5] / result.x[4] == pytest.approx(9 / 11, rel=1e-4)


def test_a_collapsed_start_is_left_for_the_equilibrium():
    economy = two_sector_economy()
    economy.x0 = np.array([1, 1, 1e-12, 1e-12, 1e-12, 1e-12, 1e-13])
    result = solve(economy)
    assert result.success and result.x[5] / result.x[4] == pytest.approx(9 / 11, rel=1e-4)


def test_a_lone_variable_may_approach_a_bound_where_f_is_only_a_limit():
    result = root_mcp(lambda x: 1 + x * np.log(x), 0.1, (0, None))
    assert result.success and result.x[0] <= 1e-8 and "Warning" not in result.message


def test_a_tiny_root_is_found_rather_than_taken_for_the_bound():
    result = root_mcp(lambda x: np.log(x / 1e-10), 1e-3, (0, None), jac=lambda x: np.diag(1 / x))
    assert result.x[0] == pytest.approx(1e-10, rel=1e-3, abs=0)


def test_a_double_root():
    result = root_mcp(lambda x: (x - 1) ** 2, 2.0, jac=lambda x: np.diag(2 * (x - 1)))
    assert abs(result.x[0] - 1) <= 1e-4 and result.success


def test_a_double_root_takes_a_doubled_step():
    result = root_mcp(lambda x: (x - 1) ** 2, [3.0], jac=lambda x: np.diag(2 * (x - 1)))
    assert result.success and result.nit <= 3 and result.x[0] == pytest.approx(1, abs=1e-7)
