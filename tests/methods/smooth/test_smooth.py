from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.sparse.linalg import aslinearoperator

from mcpsolvers import Problem, Status, problems, root_mcp, solve, solve_lcp
from mcpsolvers._methods.smooth import _independent_sets
from mcpsolvers._model.problem import linear_problem
from support.problem_checks import dense, residual

BARE = {"presolve": False, "scaling": "none", "preprocessor": "none", "keep_iterates": True}
THESIS = BARE | {
    "plus_function": "softplus",
    "memory": 1,
    "project": False,
    "keep_feasible": False,
    "damped_steps": False,
    "relative_floor": False,
    "stall_change": 0,
}


def run(problem, base=BARE, **options):
    return solve(problem, "smooth", options=base | options)


def notes(result):
    return [record.note for record in result.history[1:]]


def scalar(fun, derivative, x0, bounds=(0, None)):
    return Problem(fun, [x0], bounds, jac=lambda x: np.diag(derivative(x)))


def appendix_c(problem, iterations):
    """Algorithm C.0.1 for x >= 0, transcribed: each iterate with the beta and step that made it."""

    def alpha_of(x):
        size = np.linalg.norm(np.minimum(x, problem.fun(x))) / np.sqrt(len(x))
        return 1 / size if size < 1 else size**-0.5

    def smooth(x):
        return x - np.logaddexp(0, alpha * (x - problem.fun(x))) / alpha

    x, alpha = problem.x0, alpha_of(problem.x0)
    for _ in range(iterations):
        slope = 0.5 + 0.5 * np.tanh(0.5 * alpha * (x - problem.fun(x)))
        d, length = np.linalg.solve(np.diag(1 - slope) + slope[:, None] * problem.jac(x), -smooth(x)), 1.0
        while np.linalg.norm(smooth(x + length * d)) > np.linalg.norm(smooth(x)):
            length *= 0.75
        x = x + length * d
        yield x, 1 / alpha, length
        alpha = max(alpha, alpha_of(x))


@pytest.mark.parametrize("problem", [problems.josephy(1), problems.josephy(2), problems.kojshin(6)])
def test_the_thesis_options_give_the_iterates_of_appendix_c(problem):
    result = run(problem, THESIS)
    assert residual(problem, result.x) <= 1e-8
    for record, (x, beta, length) in zip(result.history[1:5], appendix_c(problem, 4), strict=True):
        np.testing.assert_allclose(record.x, x, atol=1e-7)
        assert (record.parameter, record.step) == pytest.approx((beta, length), rel=1e-5)


@pytest.mark.parametrize("name", ["softplus", "chks", "pinar-zenios", "zang"])
def test_each_plus_function_solves_example_4_3_1(name):
    result = run(problems.chen(), plus_function=name)
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-8)


def test_each_plus_function_takes_its_own_first_step():
    # For F = x at x = 4, beta = 2 and p is taken at 0, so the step ends at p(0) = D1 beta.
    for name, D1 in {"softplus": np.log(2), "chks": 1, "pinar-zenios": 0, "zang": 1 / 8}.items():
        result = run(scalar(lambda x: x, np.ones_like, 4.0), plus_function=name, maxiter=1)
        assert result.history[1].x == pytest.approx(2 * D1)


def test_a_plus_function_of_the_users_own():
    own = SimpleNamespace(
        value=lambda x, beta: (x + np.hypot(x, 2 * beta)) / 2,
        derivative=lambda x, beta: (1 + x / np.hypot(x, 2 * beta)) / 2,
        second_derivative=lambda x, beta: 2 * beta**2 / np.hypot(x, 2 * beta) ** 3,
        D1=1,
        D2=0,
    )
    mine, built_in = (run(problems.josephy(2), plus_function=p) for p in (own, "chks"))
    assert mine.success and mine.nit == built_in.nit
    np.testing.assert_allclose(mine.history[2].x, built_in.history[2].x)
    with pytest.raises(ValueError, match="smooth plus function"):
        run(problems.josephy(2), plus_function=np.exp)


def test_convergence_is_quadratic():
    errors = [record.residual for record in run(problems.josephy(8), THESIS).history]
    assert errors[-1] <= 1e-8 and errors[-1] < 10 * errors[-2] ** 2 and errors[-2] < 10 * errors[-3] ** 2


@pytest.mark.parametrize("growth", [2.0, 3.0])
def test_alpha_grows_on_a_stall(growth):
    # On the CHKS path of F = x, x = beta: the smooth equation is solved and (4.20) proposes no more.
    problem = scalar(lambda x: x, np.ones_like, 0.25)
    result = run(problem, THESIS, plus_function="chks", alpha_growth=growth)
    betas = np.array([record.parameter for record in result.history[1:6]])
    assert result.success
    np.testing.assert_allclose(betas[:-1] / betas[1:], growth)


def test_a_small_change_of_the_merit_counts_as_a_stall():
    betas = [
        [record.parameter for record in run(problems.billups(1), stall_change=change, maxiter=4).history[1:]]
        for change in (0, 1)
    ]
    assert betas[0][0] == betas[1][0] and betas[1][-1] < betas[0][-1]


@pytest.mark.parametrize("factor", [0.75, 0.3])
def test_steps_are_powers_of_the_step_factor(factor):
    result = run(scalar(np.arctan, lambda x: 1 / (1 + x * x), 10.0, None), step_factor=factor)
    first, newton = result.history[1], 101 * np.arctan(10)
    assert first.step == pytest.approx(max(t for t in factor ** np.arange(30) if t * newton < 20))


def test_memory_lets_the_merit_rise():
    def rises(memory):
        result = run(scalar(np.arctan, lambda x: 1 / (1 + x * x), 10.0, None), memory=memory, step_factor=0.1)
        return (np.diff([record.residual for record in result.history]) > 0).any()

    assert rises(5) and not rises(1)


def test_the_diagonal_floor_replaces_a_zero():
    # F is flat at the start, and the bound so far that Zang's slope is 1, so the Newton matrix is 0.
    problem = scalar(lambda x: 1e-9 * np.maximum(x - 1e3, 0) - 1, lambda x: 1e-9 * (x > 1e3), 5.0)
    options = {"plus_function": "zang", "maxiter": 1}
    assert run(problem, THESIS, **options).history[1].x == pytest.approx(5 + 1e9)
    assert run(problem, THESIS, diagonal_floor=0, **options).status == Status.SINGULAR


def test_a_relative_floor_spares_a_row_that_has_become_small():
    # The rows are scaled where F is 1e24 times as steep as at the solution.
    problem = problems.watson(4)
    options = {"scaling": "rows", "maxiter": 150}
    assert residual(problem, run(problem, **options).x) <= 1e-6
    assert not run(problem, relative_floor=False, **options).success


def test_damped_steps_pass_a_singular_matrix():
    problem = linear_problem(np.ones((2, 2)), [-2, -2], None)
    assert run(problem, THESIS).status == Status.SINGULAR
    result = run(problem, THESIS, damped_steps=True)
    assert notes(result)[0] == "damped" and result.x.sum() == pytest.approx(2)


def test_steep_rows_are_scaled_to_a_diagonal_of_ten():
    M, q = np.array([[400.0, 80], [1, 50]]), np.array([-900.0, 2])
    rows = np.array([10 / 400, 1])
    scaled = run(linear_problem(M, q, x0=1), purify=False)
    by_hand = run(linear_problem(rows[:, None] * M, rows * q, x0=1), diagonal_scaling=False, purify=False)
    unscaled = run(linear_problem(M, q, x0=1), diagonal_scaling=False, purify=False)
    np.testing.assert_allclose(scaled.history[1].x, by_hand.history[1].x)
    assert not np.allclose(scaled.history[1].x, unscaled.history[1].x)


@pytest.mark.parametrize("relaxation", [1.0, 1.3])
def test_one_sor_sweep(relaxation):
    M, q, x = np.array([[4.0, -1, 0], [-1, 4, -1], [0, -1, 4]]), np.array([-4.0, -3, 9]), np.zeros(3)
    for i in range(3):
        x[i] = max(0, x[i] - relaxation * (M[i] @ x + q[i]) / 4)
    result = run(linear_problem(M, q), preprocessor="sor", sor_sweeps=1, sor_relaxation=relaxation)
    assert notes(result)[0] == "sor"
    np.testing.assert_allclose(result.history[1].x, x)


def test_sor_needs_a_positive_diagonal():
    result = run(linear_problem([[0, 1], [-1, 1]], [-1, 1]), preprocessor="sor")
    assert result.success and "sor" not in notes(result)


def test_sparse_sor_relaxes_only_unconnected_variables_together_and_converges():
    problem = problems.obstacle(12)
    matrix = problem.jac(problem.x0)
    groups = _independent_sets(matrix)
    assert sorted(np.concatenate(groups)) == list(range(144))
    assert all(np.count_nonzero(dense(matrix)[np.ix_(group, group)]) == len(group) for group in groups)
    result = run(problem, preprocessor="sor", sor_sweeps=2000, sor_relaxation=1.5)
    assert notes(result) == ["sor"] and residual(problem, result.x) <= 1e-8


def test_projected_newton_holds_the_variables_that_f_presses_on_a_bound():
    problem = linear_problem([[2, -1, 0], [-1, 2, -1], [0, -1, 2]], [-4, 1, 5])
    result = run(problem, preprocessor="newton")
    assert notes(result) == ["projected newton"] * 2
    np.testing.assert_allclose([r.x for r in result.history[1:]], [[2, 0, 0], [7 / 3, 2 / 3, 0]])
    assert notes(run(problem, preprocessor="newton", newton_steps=1))[:2] == ["projected newton", "newton"]
    assert notes(run(problem, preprocessor="both", sor_sweeps=1))[:2] == ["sor", "projected newton"]


def test_purification_is_exact_and_saves_iterations():
    problem = problems.chen_lcp(30)
    exact, smooth = run(problem), run(problem, purify=False)
    assert notes(exact)[-1] == "purified" and "purified" not in notes(smooth)
    assert exact.nit < smooth.nit and smooth.success
    last = exact.history[-1].x
    assert residual(problem, last) < 1e-11 and (last[problem.fun(last) > 1e-6] == 0).all()


@pytest.mark.parametrize("project", [True, False])
@pytest.mark.parametrize("keep_feasible", [True, False])
def test_where_the_iterates_lie_and_where_f_is_evaluated(project, keep_feasible):
    problem, least = problems.josephy(3), []
    fun = problem.fun
    problem.fun = lambda x: least.append(x.min()) or fun(x)
    result = run(problem, project=project, keep_feasible=keep_feasible, maxiter=30)
    assert (min(record.x.min() for record in result.history) >= 0) == project
    assert (min(least) >= 0) == (project or keep_feasible)


def test_patience_ends_a_hopeless_solve():
    short, long = (run(problems.billups(1), patience=patience) for patience in (2, 30))
    assert short.status == long.status == Status.STALLED and short.nit < long.nit


@given(st.integers(0, 10**6), st.sampled_from(["none", "sor", "newton", "both"]))
def test_monotone_problems_with_every_kind_of_bound(seed, preprocessor):
    random = np.random.default_rng(seed)
    A, q = random.normal(size=(8, 8)), random.normal(0, 5, 8)
    M = A @ A.T / 8 + A - A.T + 0.1 * np.eye(8)
    bounds = random.choice([-np.inf, -1, 0], 8), random.choice([0, 0.01, 2, np.inf], 8)
    problem = Problem(lambda x: M @ x + q + x**3, np.ones(8), bounds, jac=lambda x: M + np.diag(3 * x**2))
    assert residual(problem, solve(problem, "smooth", options={"preprocessor": preprocessor}).x) <= 1e-8


def test_sparse_and_matrix_free_problems():
    problem = problems.bratu(12)
    free = root_mcp(
        problem.fun, problem.x0, problem.bounds, "smooth", jac=lambda x: aslinearoperator(problem.jac(x))
    )
    assert residual(problem, free.x) <= 1e-8 and residual(problem, solve(problem, "smooth").x) <= 1e-8
    lcp = problems.random_lcp(200)
    result = solve_lcp(aslinearoperator(lcp.jac(lcp.x0)), lcp.fun(np.zeros(200)), method="smooth")
    assert residual(lcp, result.x) <= 1e-8
