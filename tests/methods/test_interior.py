"""The interior-point method: its path, its finish, and the degenerate problems that it is for."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse
from scipy.optimize import linprog

from mcpsolvers import Problem, problems, solve, solve_lcp
from mcpsolvers._methods.interior import newton
from mcpsolvers._methods.interior.direction import Directions
from mcpsolvers._methods.interior.newton import Regularized
from mcpsolvers._methods.interior.step import Stepper
from support.planted import PAIRS, planted
from support.problem_checks import residual
from support.small_models import Recorded

INF = np.inf
BARE = {"scaling": "none", "presolve": False, "keep_iterates": True}
SEEDS = st.integers(0, 10**6)


def run(problem, **options):
    return solve(problem, "interior", options=BARE | options)


def test_iterates_stay_strictly_inside_while_mu_falls():
    problem = planted(8)[0]
    result, (lower, upper) = run(problem, finish=False), problem.bounds
    assert result.success
    assert all(np.all((lower < record.x) & (record.x < upper)) for record in result.history[1:])
    assert result.history[-1].parameter < 1e-3 * result.history[1].parameter


@pytest.mark.parametrize(("margin", "moved"), [(1, [1, 0.25]), (0.01, [0.01, 0.01])])
def test_the_start_keeps_a_margin_of_at_most_a_quarter_of_the_box(margin, moved):
    fun = Recorded(lambda x: x - 3)
    run(Problem(fun, [0.0, 0.0], ([0, 0], [INF, 1])), margin=margin)
    np.testing.assert_array_equal(fun.points[1], moved)


def test_the_corrector_saves_iterations():
    problem = problems.dense_lcp(60)
    corrected, plain = (run(problem, corrector=corrector, finish=False) for corrector in (True, False))
    assert corrected.success and plain.success and corrected.nit < plain.nit


def test_the_finish_ends_a_linear_problem_early():
    problem = planted(8, cubic=0)[0]
    finished, followed = run(problem), run(problem, finish=False)
    assert followed.success and finished.nit < followed.nit
    assert finished.residual <= 1e-10 < 1e-8 < finished.history[-1].residual


def test_the_iterations_hardly_grow_with_the_size():
    small, large = (run(problems.obstacle(m)) for m in (25, 75))
    assert small.success and large.success and large.nit <= 2 * small.nit <= 30


@given(SEEDS)
def test_a_degenerate_monotone_problem_of_low_rank(seed):
    random = np.random.default_rng(seed)
    lower, upper, x, f = PAIRS[random.integers(0, 8, 12)].T
    factor, skew = random.normal(size=(12, 3)), np.triu(random.normal(size=(12, 12))) * (seed % 2)
    matrix = factor @ factor.T + skew - skew.T
    q = f * (random.random(12) < 0.6) - matrix @ x
    result = solve_lcp(matrix, q, (lower, upper), "interior")
    assert residual(Problem(lambda x: matrix @ x + q, x, (lower, upper)), result.x) <= 1e-6


@given(SEEDS)
def test_a_linear_program_with_a_repeated_row_has_the_value_that_highs_finds(seed):
    random = np.random.default_rng(seed)
    rows = random.integers(0, 4, (4, 7))[[0, 1, 2, 3, 3]]
    rhs, cost = rows @ random.integers(0, 2, 7), random.integers(1, 4, 7)
    matrix = np.block([[np.zeros((7, 7)), -rows.T], [rows, np.zeros((5, 5))]])
    result = solve_lcp(matrix, np.append(cost, -rhs), ([0] * 7 + [-INF] * 5, INF), "interior")
    assert result.success
    assert cost @ result.x[:7] == pytest.approx(linprog(cost, A_eq=rows, b_eq=rhs).fun, abs=1e-5)


def test_an_infinite_derivative_at_the_solution():
    result = run(Problem(lambda x: np.sqrt(x) + 1, [4.0], (0, INF), jac=lambda x: 0.5 / np.sqrt(x)))
    assert result.success and result.x[0] == 0


def test_patience_ends_an_attempt():
    problem = Problem(lambda x: -1 - np.sin(x) ** 2, [1.0], (0, INF))
    brief, long = run(problem, patience=1), run(problem)
    assert not long.success and brief.nit < long.nit


def test_a_sized_start_reaches_a_solution_of_any_magnitude_in_as_few_steps():
    problem = problems.transport(60)
    matrix, q, (lower, upper) = problem.jac(problem.x0), problem.fun(0 * problem.x0), problem.bounds
    results = [
        solve_lcp(matrix, size * q, (size * lower, size * upper), "interior") for size in (1, 1e3, 1e6)
    ]
    assert all(result.success and result.nit <= 15 and len(result.stages) == 1 for result in results)


def test_a_problem_that_needs_row_exchanges_is_noticed_at_the_start():
    """Equations in a random order, on which pivots on the regularized diagonal give nothing."""
    n, random = 2000, np.random.default_rng(0)
    order = np.append(0, 1 + random.permutation(n - 1))
    grid = sparse.csr_array(problems.random_lcp(n).jac(np.zeros(n)))[order]
    expected = random.uniform(1, 2, n)
    lower = np.append(0, np.full(n - 1, -INF))
    result = solve_lcp(grid, -(grid @ expected), (lower, INF), "interior", options={"scaling": "symmetric"})
    assert result.success and result.nit < 15
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


def convex_fit(n):
    """The conditions for the nearest convex sequence, whose constraints are badly conditioned."""
    bends = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    matrix = sparse.bmat([[sparse.eye_array(n), -bends.T], [bends, None]], format="csr")
    data = np.sqrt(np.linspace(0, 1, n)) + 0.1 * np.sin(np.arange(n))
    return matrix, np.append(-data, np.zeros(n - 2)), ([-INF] * n + [0] * (n - 2), INF)


def iterations(problem):
    result = solve_lcp(*problem, "interior", options={"scaling": "symmetric", "maxiter": 200})
    return result.nit if result.success else INF


def test_gondzios_correctors_save_iterations(monkeypatch):
    fits = [convex_fit(n) for n in (200, 500, 1000)]
    with_them = sum(map(iterations, fits))
    monkeypatch.setattr(Directions, "_centred", lambda self, candidate, mu: candidate.target)
    assert with_them < 0.9 * sum(map(iterations, fits))


def test_refinement_saves_iterations_where_the_regularization_matters(monkeypatch):
    fit = convex_fit(4000)
    with_it = iterations(fit)
    monkeypatch.setattr(Regularized, "refined", lambda self, rhs, dx: dx)
    assert with_it < 0.9 * iterations(fit)


def test_refinement_brings_a_rough_direction_within_its_tolerance(monkeypatch):
    refined, errors = newton.refined, []

    def recorded(*arguments, **keywords):
        found = refined(*arguments, **keywords)
        if "x" in keywords and found is not None:
            errors.append(found.error)
        return found

    monkeypatch.setattr(newton, "refined", recorded)
    iterations(convex_fit(4000))
    assert errors and np.median(errors) < 1


def test_a_path_that_is_lost_near_its_end_is_followed_again_with_feasibility_in_step(monkeypatch):
    """It takes a large, badly scaled program to lose the path, so here the first pass is cut short."""
    step = Stepper.step

    def lost_near_the_end(self, state, reference):
        return None if self.lead < 1 and state.mu < 1e-6 * self.first.mu else step(self, state, reference)

    def attempt():
        options = {"scaling": "symmetric", "finish": False, "verdict": "absolute"}
        return solve_lcp(*convex_fit(200), "interior", tol=1e-12, options=options)

    direct = attempt()
    monkeypatch.setattr(Stepper, "step", lost_near_the_end)
    again = attempt()
    assert again.success and again.nit > direct.nit + 10
