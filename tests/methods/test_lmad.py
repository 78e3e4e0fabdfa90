import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.sparse.linalg import aslinearoperator

from mcpsolvers import Problem, Status, problems, root_mcp, solve
from mcpsolvers._model.problem import linear_problem
from support.problem_checks import residual

PAPER = {
    "chen_lambda": 1,
    "memory": 1,
    "damped_steps": False,
    "keep_feasible": False,
    "presolve": False,
    "scaling": "none",
    "keep_iterates": True,
}
STARTS = [
    *(problems.josephy(start) for start in (1, 2, 4, 6, 7, 8)),
    *(problems.kojshin(start) for start in (1, 3, 4, 6, 7, 8)),
    *(problems.nash_cournot(start) for start in (1, 2, 3, 4)),
]
# The paper's appendix, in the order of STARTS. F is a failure, and ? a count that differs here.
APPENDIX = {
    "FB": ({"direction": "fischer"}, "6 6 5 6 5 3  8 6 4 5 6 3  8 10 7 5"),
    "Exact": ({"modified": False}, "8 4 5 6 ? 2  ? ? 3 5 F 2  6 ? 5 4"),
    "Min": ({"direction": "min", "modified": False}, "6 5 3 7 ? 2  ? ? 3 6 ? 2  6 ? ? 5"),
    "Mod Ex": ({}, "6 5 4 5 5 2  9 9 3 5 5 2  6 8 5 4"),
    "Mod Min": ({"direction": "min"}, "6 5 3 7 4 2  8 ? 3 5 4 2  6 ? ? 5"),
    "New FB": ({"direction": "fischer", "search": False}, "F F 5 F F 3  13 12 4 7 25 3  8 F 7 7"),
    "New Ex": ({"search": False}, "13 4 F 6 5 2  7 28 3 5 5 2  6 8 5 4"),
    "New Min": ({"direction": "min", "search": False}, "F F 3 F F 2  F F 3 F F 2  6 F ? F"),
}


def run(problem, **options):
    return solve(problem, "lmad", tol=1e-12, options=PAPER | options)


def merits(problem, result):
    points = np.array([record.x for record in result.history])
    with np.errstate(all="ignore"):
        values = np.array([problem.fun(x) for x in points])
        return 0.5 * ((np.hypot(points, values) - points - values) ** 2).sum(axis=1)


def notes(result):
    return [record.note for record in result.history[1:]]


@pytest.mark.parametrize("column", APPENDIX)
def test_the_newton_step_counts_of_the_appendix(column):
    options, printed = APPENDIX[column]
    for problem, expected in zip(STARTS, printed.split(), strict=True):
        if expected != "?":
            done = merits(problem, run(problem, maxiter=40, **options)) <= 1e-10
            assert (str(done.argmax()) if done.any() else "F") == expected


def test_epdu_doubles_c_as_in_the_appendix():
    def values_of_c(**options):
        return {record.parameter for record in run(problems.kojshin(3), maxiter=28, **options).history[1:]}

    assert max(values_of_c(search=False)) == 20
    assert max(values_of_c(modified=False)) == 10
    assert values_of_c(search=False, penalty_growth=1) == {5}
    assert values_of_c(search=False, penalty=1000) == {1000}
    assert values_of_c(search=False, penalty_growth=3) <= {5, 15, 45, 135}


@pytest.mark.parametrize(("gamma", "c"), [(0.5, 0.75), (8, 1.125)])
def test_gamma_weighs_the_test_function(gamma, c):
    # At x = 1 with F = 10, (11) is 1 / c^gamma - (c + 5 / 13)^2, which is positive up to a c below 1.
    result = run(linear_problem([[1]], [9], x0=1), penalty=0.5, penalty_growth=1.5, gamma=gamma)
    assert result.history[1].parameter == c


@pytest.mark.parametrize(("c", "zeta"), [(5, 0.2), (2, 1.0)])
def test_the_first_step_is_newtons_on_formula_13(c, zeta):
    def penalty(x):
        return zeta**2 * x**2 / (1 + zeta**2 * x**2) * (x + 30) + c * x

    slope = (penalty(1 + 1e-6) - penalty(1 - 1e-6)) / 2e-6
    result = run(linear_problem([[1]], [30], x0=1), search=False, penalty=c, zeta=zeta)
    assert result.history[1].x == pytest.approx(1 - penalty(1.0) / slope)


def test_the_angle_decides_between_the_two_directions():
    problem = problems.kojshin(3)
    assert set(notes(run(problem))) == {"exact", "fischer"}
    assert set(notes(run(problem, angle=0))[:4]) == {"fischer"}
    assert "fischer" not in notes(run(problem, modified=False))
    assert notes(run(problem, angle=90)) != notes(run(problem))


def test_the_search_is_monotone_unless_it_has_a_memory_or_is_off():
    problem = problems.kojshin(1)

    def rises(**options):
        return (np.diff(merits(problem, run(problem, maxiter=30, **options))) > 1e-12).any()

    assert not rises() and rises(memory=5) and rises(search=False)


@pytest.mark.parametrize("factor", [0.55, 0.2])
def test_steps_are_powers_of_beta(factor):
    powers = np.log([r.step for r in run(problems.josephy(1), step_factor=factor).history[1:]]) / np.log(
        factor
    )
    assert powers.max() > 0.5
    np.testing.assert_allclose(powers, powers.round(), atol=1e-9)


@pytest.mark.parametrize("mu", [1e-2, 1.0])
def test_mu_at_a_singular_matrix_falls_with_the_iteration(mu):
    M, q, x = np.ones((2, 2)), np.array([-2.0, -2]), np.zeros(2)
    result = run(linear_problem(M, q, None), singular_damping=mu)
    for k in range(3):
        x = x - np.linalg.solve(M.T @ M + mu / (k + 1) * np.eye(2), M.T @ (M @ x + q))
        np.testing.assert_allclose(result.history[k + 1].x, x, rtol=1e-10)


def test_mu_at_a_regular_matrix():
    problem = linear_problem(np.diag([1, 1e-8]), [-1, -1], None)
    np.testing.assert_allclose(run(problem).history[1].x, [1, 0.5e8])
    np.testing.assert_allclose(run(problem, damping=0).history[1].x, [1, 1e8])
    np.testing.assert_allclose(run(problem, damping=1).history[1].x, [0.5, 1e-8])


def test_a_direction_that_does_not_descend_gives_way():
    problem = problems.kojshin(7)
    stuck, rescued = (run(problem, modified=False, damped_steps=more) for more in (False, True))
    assert "gradient" in notes(stuck) and not stuck.success
    assert notes(rescued)[:6] == [*notes(stuck)[:5], "fischer"]
    k = notes(stuck).index("gradient")
    before, after = stuck.history[k : k + 2]
    assert np.linalg.norm(after.x - before.x) == pytest.approx(after.step)


def test_damped_steps_come_before_the_gradient():
    # The Jacobian is nearly singular at the start, so that Newton's step is far too long.
    problem = Problem(
        lambda x: [x[0] - 1, x[1] ** 3 - 1], [0, 1e-3], jac=lambda x: np.diag([1, 3 * x[1] ** 2])
    )
    result = run(problem, damped_steps=True)
    assert notes(result)[0] == "damped" and np.allclose(result.x, 1)
    assert "damped" not in notes(run(problem))


def test_the_penalized_merit_changes_the_fischer_step():
    # At x = 3 with F = x + 1, Phi = 0.8 (3 + 4 - 5) + 0.2 * 12, and its slope is 0.8 * 0.6 + 0.2 * 7.
    result = run(linear_problem([[1]], [1], x0=3), direction="fischer", chen_lambda=0.8)
    assert result.history[1].x == pytest.approx(3 - 4 / 1.88)


@pytest.mark.parametrize("project", [True, False])
def test_f_is_evaluated_inside_the_box_whether_or_not_the_iterates_are(project):
    def fun(x):
        assert x.min() >= 0
        return model.fun(x)

    model = problems.kojshin(3)
    options = {"project": project, "keep_iterates": True}
    result = root_mcp(fun, model.x0, model.bounds, "lmad", jac=model.jac, options=options)
    assert residual(model, result.x) <= 1e-8
    assert all(record.x.min() >= 0 for record in result.history) == project


def test_it_fails_on_billups_as_in_the_paper_and_soon():
    short, long = (run(problems.billups(1), memory=5, patience=patience) for patience in (2, 30))
    assert short.status == long.status == Status.STALLED and short.nit < long.nit < 100


@given(st.integers(0, 10**6), st.sampled_from(["exact", "min", "fischer"]))
def test_strongly_monotone_problems_on_any_box(seed, direction):
    random = np.random.default_rng(seed)
    skew, solution = np.triu(random.normal(size=(6, 6))), random.normal(size=6)
    lower, upper = solution - random.choice([0, 1, np.inf], 6), solution + random.choice([0, 1, np.inf], 6)
    pressure = random.uniform(0, 9, 6) * (1.0 * (lower == solution) - (upper == solution))

    def fun(x):
        return (skew - skew.T) @ (x - solution) + np.sinh(x - solution) + pressure

    options = {"direction": direction, "presolve": False}
    np.testing.assert_allclose(
        root_mcp(fun, np.zeros(6), (lower, upper), "lmad", options=options).x, solution, atol=1e-6
    )


@pytest.mark.parametrize("wrap", [lambda matrix: matrix, aslinearoperator], ids=["sparse", "operator"])
def test_large_problems(wrap):
    model = problems.bratu(12)
    result = root_mcp(model.fun, model.x0, model.bounds, "lmad", jac=lambda x: wrap(model.jac(x)))
    assert residual(model, result.x) <= 1e-8


def test_a_full_step_that_halves_the_merit_needs_no_descent_test():
    # With so steep an F the step is shorter than alpha times the gradient, which fails the test of step 2d.
    problem = Problem(lambda x: 1e6 * (x - 1), [3.0], jac=lambda x: np.array([[1e6]]))
    result = solve(problem, "lmad", options=PAPER)
    assert result.success and result.history[1].note != "gradient" and result.history[1].step == 1

    problem = Problem(lambda x: 1e6 * x**3, [6.0], jac=lambda x: np.diag(3e6 * x**2))
    assert solve(problem, "lmad", options=PAPER).history[1].x == pytest.approx(4.0)
