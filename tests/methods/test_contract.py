"""What every method promises, whatever its mathematics."""

import itertools

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

from mcpsolvers import Problem, Status, available_methods, problems, root_mcp, solve, solve_lcp
from mcpsolvers._core import driver as clock
from mcpsolvers._methods.registry import get_method
from support.planted import planted
from support.problem_checks import residual
from support.small_models import Recorded

INF = np.inf
METHODS = available_methods()
SHORT = {"maxiter": 120}


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


def expect_failure(request, method, known):
    if method in known:
        request.applymarker(pytest.mark.xfail(reason=known[method], strict=True))


def assert_consistent(problem, result):
    """The fields describe the returned point, solved or not."""
    lower, upper = problem.bounds
    assert np.all((lower <= result.x) & (result.x <= upper))
    np.testing.assert_array_equal(result.fun, problem.fun(result.x))
    assert result.residual == residual(problem, result.x)
    assert result.success == (result.status in (Status.SOLVED, Status.ACCEPTABLE))
    assert [record.nit for record in result.history] == list(range(result.nit + 1))
    assert sum(stage.nit for stage in result.stages) == result.nit


def assert_finds(problem, solution, result):
    assert result.status == Status.SOLVED, result.message
    assert_consistent(problem, result)
    np.testing.assert_allclose(result.x, solution, atol=1e-7, rtol=0)


def slow():
    """A triple root and a distant start, so that no method is done in a few steps."""
    return Problem(lambda x: x**3, [40.0, -70.0], jac=lambda x: np.diag(3 * x**2))


def test_all_the_built_in_methods_are_under_contract():
    names = "auto homotopy interior lemke lmad proxi sbdiff semismooth smooth"
    assert set(names.split()) <= set(METHODS)


@pytest.mark.parametrize("scaling", ["auto", "full", "rows", "none"])
def test_every_kind_of_bound(method, scaling):
    problem, solution = planted()
    result = solve(problem, method, options={"scaling": scaling})
    assert_finds(problem, solution, result)
    assert list(result.active_mask[:8]) == [-1, 0, 1, 0, -1, 1, 0, 0]
    assert list(result.x[8:]) == [3, 0.5]
    assert result.method == method


@pytest.mark.parametrize("n", [10, 170])
@pytest.mark.parametrize("form", [csr_array, aslinearoperator, None], ids=["sparse", "operator", "none"])
def test_every_form_of_jacobian(method, form, n):
    problem, solution = planted(n, form)
    assert_finds(problem, solution, solve(problem, method))


@pytest.mark.parametrize("form", [np.asarray, csr_array, aslinearoperator])
def test_a_linear_problem(method, form):
    problem, solution = planted(170, cubic=0)
    zero = np.zeros(170)
    result = solve_lcp(form(problem.jac(zero)), problem.fun(zero), problem.bounds, method)
    assert result.success
    np.testing.assert_allclose(result.x, solution, atol=1e-7)


@pytest.mark.parametrize(
    ("bounds", "solution"),
    [((-INF, INF), 1), ((0, INF), 1), ((2, INF), 2), ((-INF, 0), 0), ((-3, 3), 1), ((1, 4), 1), ((7, 7), 7)],
)
def test_one_variable(method, bounds, solution):
    problem = Problem(lambda x: x**3 + x - 2, [2.5], bounds)
    assert_finds(problem, [solution], solve(problem, method))


def test_no_variables(method):
    result = root_mcp(lambda x: x, [], method=method)
    assert (result.status, result.x.shape, result.nit, result.residual) == (Status.SOLVED, (0,), 0, 0)


def test_a_solution_as_the_start_costs_one_probe(method):
    problem, solution = planted()
    problem.x0 = solution
    result = solve(problem, method)
    assert (result.success, result.nit, result.nfev, result.njev) == (True, 0, 2, 0)


@pytest.mark.parametrize("solvable", [True, False])
@pytest.mark.parametrize("differences", [True, False])
def test_calls_stay_in_the_box_and_are_counted(method, solvable, differences):
    problem = planted()[0]
    if not solvable:
        problem.fun, problem.jac = lambda x: -1 - np.sin(x) ** 2, lambda x: np.diag(-np.sin(2 * x))
    fun, jac, (lower, upper) = Recorded(problem.fun), Recorded(problem.jac), problem.bounds
    result = root_mcp(fun, problem.x0, problem.bounds, method, jac=not differences and jac, options=SHORT)
    assert result.success == solvable
    assert result.nfev == len(fun.points)
    assert differences or result.njev == len(jac.points)
    points = np.array(fun.points + jac.points)
    assert np.all((lower <= points) & (points <= upper) & np.isfinite(points))


def test_an_undefined_start_and_undefined_trial_points(method):
    problem = Problem(lambda x: np.log(x) + np.array([3.0, -1.0]), [50.0, 0.0], (0, INF))
    assert_finds(problem, np.exp([-3, 1]), solve(problem, method))


def test_a_function_that_is_defined_nowhere(method):
    assert root_mcp(lambda x: x * np.nan, [1.0], method=method).status == Status.DOMAIN_ERROR


def test_an_error_in_the_users_code_propagates(method):
    calls = itertools.count()
    with pytest.raises(KeyError):
        root_mcp(lambda x: x**3 if next(calls) < 6 else {}[0], [40.0], method=method)


@pytest.mark.parametrize("maxiter", [0, 1, 2])
def test_the_iteration_limit(method, maxiter):
    result = solve(slow(), method, tol=1e-12, options={"maxiter": maxiter})
    assert (result.status, result.nit) == (Status.ITERATION_LIMIT, maxiter)
    assert_consistent(slow(), result)


@pytest.mark.parametrize("limit", [0, 2.5])
def test_the_time_limit(method, limit, monkeypatch):
    """On a clock that gains a second with each call of F."""
    problem = slow()
    fun = problem.fun = Recorded(problem.fun)
    monkeypatch.setattr(clock, "perf_counter", lambda: float(len(fun.points)))
    result = solve(problem, method, tol=1e-12, options={"time_limit": limit})
    assert result.status == Status.TIME_LIMIT
    assert limit < result.nfev <= limit + 25
    assert_consistent(problem, result)


def test_an_explicit_tolerance_is_strict(method):
    # The residual is nowhere below 1e-7.
    problem = Problem(lambda x: x - 1 + np.where(x < 1, -1e-7, 1e-7), [3.0], jac=lambda x: [[1.0]])
    assert solve(problem, method, options=SHORT).status == Status.ACCEPTABLE
    assert solve(problem, method, tol=1e-6, options=SHORT).status == Status.SOLVED
    strict = solve(problem, method, tol=9e-8, options=SHORT)
    assert not strict.success
    assert_consistent(problem, strict)


def test_a_tight_tolerance_is_met_and_a_loose_one_saves_work(method):
    problem = planted()[0]
    tight, loose = solve(problem, method, tol=1e-13), solve(problem, method, tol=1.0)
    assert tight.success and residual(problem, tight.x) <= 1e-13
    assert loose.success and residual(problem, loose.x) <= 1 and loose.nit < tight.nit


def test_the_callback_sees_each_iteration_and_cannot_spoil_it(method):
    (problem, solution), seen = planted(), []

    def callback(x, f):
        seen.append(np.array_equal(f, problem.fun(x)) and residual(problem, x) < INF)
        x[:] = f[:] = np.nan

    result = solve(problem, method, callback=callback)
    assert_finds(problem, solution, result)
    assert seen == [True] * solve(problem, method).nit


def test_the_callback_stops_the_solve(method):
    def callback(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    result = solve(slow(), method, callback=callback)
    assert (result.status, result.nit) == (Status.CALLBACK, 2)
    assert_consistent(slow(), result)


def test_a_failure_returns_the_best_point(method):
    problem, seen = Problem(lambda x: 1 + (x - 2) ** 2, [5.0, -4.0]), []
    result = solve(problem, method, callback=lambda x: seen.append(residual(problem, x)), options=SHORT)
    assert_consistent(problem, result)
    assert 1 <= result.residual <= min([*seen, residual(problem, problem.x0)])


def test_equations_hold_even_at_a_bound(method):
    options = SHORT | {"equations": [True, False]}
    result = root_mcp(lambda x: x - [2, -1], [0.0, 4.0], (0, INF), method, options=options)
    assert result.success
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-7)
    # Zero solves this MCP, but the first row has no root in the box.
    result = root_mcp(lambda x: x + 1, [0.0, 4.0], (0, INF), method, options=options)
    assert not result.success and result.residual >= 1


UNSOLVABLE = {
    "no root": (lambda x: x**2 + 1e-3, [1.0], (-INF, INF)),
    "negative": (lambda x: -1 - x, [1.0], (0, INF)),
    "swallowed by a large x": (lambda x: np.full(1, -1e-3), [1e17], (0, INF)),
    "jump": (lambda x: np.where(x < 1, -1.0, 1.0), [0.0], (-5, 5)),
    "inconsistent": (lambda x: x.sum() - np.array([1, 1.001]), [0.0, 0.0], (-INF, INF)),
    "root outside the domain": (lambda x: np.sqrt(x) + 1, [1.0], (-INF, INF)),
    "huge": (lambda x: 1e300 * (2 + np.sin(x)), [1.0], (-INF, INF)),
    "steep": (lambda x: 1e12 * x**2 + 1e-4, [1.0], (-INF, INF)),
    "pole at the bound": (lambda x: -1e-2 - 1 / x, [1.0], (0, INF)),
}


@pytest.mark.parametrize("name", UNSOLVABLE)
def test_an_unsolvable_problem_is_never_reported_solved(method, name):
    problem = Problem(*UNSOLVABLE[name])
    result = solve(problem, method, options=SHORT)
    assert not result.success and result.message.startswith("Not solved")
    assert_consistent(problem, result)


def test_a_method_gives_up_by_itself(method):
    result = root_mcp(lambda x: x**2 + 1, [1.0], method=method, jac=lambda x: 2 * x)
    assert not result.success and result.nit < get_method(method).options().maxiter / 2


def test_a_wrong_jacobian_cannot_give_a_wrong_answer(method):
    problem = planted()[0]
    for scale in (0.0, -1.0, 1e30):
        problem.jac = lambda x, scale=scale: scale * np.eye(10)
        result = solve(problem, method, options={"maxiter": 30})
        assert_consistent(problem, result)
        assert result.success == (result.residual <= 1e-6) and result.status != Status.INFEASIBLE


def test_a_solve_is_repeatable_silent_and_leaves_its_input_alone(method, capsys):
    problem = problems.billups()
    arrays = problem.x0, *problem.bounds
    for array in arrays:
        array.flags.writeable = False
    first, second = (solve(problem, method, options=SHORT) for _ in range(2))
    assert [record.residual for record in first.history] == [record.residual for record in second.history]
    assert (first.x.tobytes(), first.nfev) == (second.x.tobytes(), second.nfev)
    assert not any(np.shares_memory(first.x, array) for array in arrays)
    assert capsys.readouterr() == ("", "")


def test_the_last_stage_repeats_a_success(method):
    repeated = 0
    for problem in (problems.billups(), problems.josephy(), problems.bimatrix(), problems.hs071(), slow()):
        result = solve(problem, method)
        if result.success:
            last = result.stages[-1]
            again = solve(problem, last.method, options=last.options)
            assert again.success and again.nit <= result.nit
            repeated += 1
    assert repeated


def test_the_local_minimum_of_billups(method, request):
    descent = "descent alone stops at a local minimum of the merit"
    expect_failure(request, method, dict.fromkeys(["lmad", "sbdiff", "semismooth", "smooth"], descent))
    problem = problems.billups()
    assert_finds(problem, [1 + np.sqrt(1.01)], solve(problem, method))


def test_solutions_that_are_not_isolated(method, request):
    expect_failure(request, method, {"sbdiff": "it stops at a singular matrix"})
    problem = Problem(lambda x: np.full(2, x.sum() - 2), [5.0, 4.0], jac=lambda x: np.ones((2, 2)))
    result = solve(problem, method)
    assert result.success and result.x.sum() == pytest.approx(2)
