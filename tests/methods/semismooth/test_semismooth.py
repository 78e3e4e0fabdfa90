"""The semismooth method: each variant of Munson et al. does what their paper says."""

from dataclasses import asdict
from itertools import pairwise

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from mcpsolvers import Problem, problems, solve
from mcpsolvers._linalg import iterative
from mcpsolvers._linalg.dense import Dense
from mcpsolvers._linalg.sparse import Sparse
from mcpsolvers._methods import semismooth
from mcpsolvers._methods.semismooth import LinearOptions, NewtonSystem, balancing
from support.planted import planted
from support.problem_checks import residual
from support.small_models import Recorded

INF = np.inf
BARE = {"scaling": "none", "presolve": False, "keep_iterates": True, "restart_limit": 0}
PAPER = {
    "crash_method": "gradient", "project": False, "keep_feasible": False, "damped_steps": False,
    "descent_test": "absolute", "singular": "lsqr", "factor_limit": 12_000_000, "large_solver": "lsqr",
    "preconditioner": "none", "inexact": False, "presolve": False, "scaling": "none",
}  # fmt: skip


def run(problem, **options):
    return solve(problem, "semismooth", options=BARE | options)


def notes(result):
    return [record.note for record in result.history[1:]]


def merits(problem, result):
    """Of a problem without bounds."""
    return [0.5 * np.sum(problem.fun(record.x) ** 2) for record in result.history]


def rosenbrock():
    def fun(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    return Problem(fun, [-1.2, 1.0], jac=lambda x: [[-20 * x[0], 10], [-1, 0]])


def arctangent(start):
    """From beyond 1.39, Newton's full step overshoots further each time."""
    return Problem(np.arctan, [start], jac=lambda x: 1 / (1 + x**2))


def redundant():
    return Problem(lambda x: np.array([1, 2]) * (x @ [3, 4] - 25), [0.0, 0.0], jac=lambda x: [[3, 4], [6, 8]])


@pytest.mark.parametrize("name", ["josephy", "kojshin", "nash_cournot", "mathiesen"])
def test_the_papers_settings_solve_what_its_tables_9_and_10_do(name):
    for label, problem in problems.classics().items():
        if label.startswith(name):
            assert residual(problem, solve(problem, "semismooth", options=PAPER).x) <= 1e-6, label


@pytest.mark.parametrize("options", [{}, {"merit_function": "fischer"}, {"linear_solver": "gmres"}])
def test_convergence_is_quadratic(options):
    problem, solution = planted(8)
    problem.x0 = solution + 0.3
    result = solve(problem, "semismooth", tol=1e-13, options=BARE | options | {"preconditioner": "none"})
    errors = [np.abs(record.x - solution).max() for record in result.history]
    assert result.success and 3 <= result.nit <= 6
    assert all(after <= 5 * before**2 + 1e-14 for before, after in pairwise(errors))


@pytest.mark.parametrize(
    ("options", "weight"), [({}, 0.8), ({"chen_lambda": 0.6}, 0.6), ({"merit_function": "fischer"}, 1)]
)
def test_the_first_step_is_newtons_on_the_chosen_function(options, weight):
    # At x = 3, F = x + 1 is 4 and the root in phi is 5.
    value, slope = weight * 2 + (1 - weight) * 12, weight * 0.6 + (1 - weight) * 7
    result = run(Problem(lambda x: x + 1, [3.0], (0, INF)), project=False, **options)
    assert result.history[1].x == pytest.approx(3 - value / slope)


def test_the_crash_is_ten_projected_gradient_steps():
    problem = rosenbrock()
    result, x = run(problem, crash_method="gradient"), problem.x0
    assert result.success and notes(result)[:11] == ["crash"] * 10 + ["newton"]
    gradient = problem.fun(x) @ problem.jac(x)
    np.testing.assert_allclose(result.history[1].x, x - result.history[1].step * gradient)
    assert np.all(np.diff(merits(problem, result)[:11]) < 0)
    assert "crash" not in notes(run(problem, crash_method="none"))


def test_only_the_crash_stays_in_the_box_without_projection():
    problem = problems.josephy(2)
    result = run(problem, project=False, crash_method="gradient")
    assert all(record.x.min() >= 0 for record in result.history if record.note == "crash")
    for options, inside, calls_inside in [
        ({}, True, True),
        ({"project": False}, False, True),
        ({"project": False, "keep_feasible": False}, False, False),
    ]:
        fun = problem.fun = Recorded(problem.fun)
        result = run(problem, **options)
        assert result.success and (np.min(fun.points) >= 0) == calls_inside
        assert (min(record.x.min() for record in result.history) >= 0) == inside


def test_the_search_is_against_the_largest_of_four_merits():
    problem = rosenbrock()
    remembering, monotone = (merits(problem, run(problem, nms_memory_size=size)) for size in (4, 1))
    assert np.all(np.diff(monotone) < 0) and np.any(np.diff(remembering) > 0)
    memory = [remembering[0]] * 4
    for merit in remembering[1:]:
        assert merit < max(memory)
        memory[np.argmax(memory)] = merit


def test_the_reference_factor_lets_the_first_step_climb():
    assert run(arctangent(1.5)).history[1].step == 0.5
    assert run(arctangent(1.5), nms_initial_reference_factor=5).history[1].step == 1


def test_the_watchdog_passes_a_short_step_and_takes_it_back_if_it_leads_nowhere():
    # The slope given at 10 sends the full step over a wall, onto a plateau.
    problem = Problem(
        lambda x: np.where(x < 8, 9, x - 9), [10.0], jac=lambda x: np.where(x == 10, 0.4, x > 8)
    )
    watched, plain = run(problem, nms_mstep_frequency=4), run(problem)
    assert [record.x[0] for record in watched.history] == [10, 7.5, 8.75, 9]
    assert notes(watched)[1] == "newton (watchdog)"
    assert [record.x[0] for record in plain.history] == [10, 8.75, 9]


@pytest.mark.parametrize("frequency", [1, 2, 3])
def test_the_watchdog_enforces_a_decrease_every_m_steps(frequency):
    problem = Problem(lambda x: np.arctan(x - 1000), [1001.4], jac=lambda x: 1 / (1 + (x - 1000) ** 2))
    result = run(problem, nms_mstep_frequency=frequency)
    values = np.array(merits(problem, result))
    assert result.success and np.argmax(values < values[0]) == frequency


def test_a_gradient_step_starts_from_the_best_point():
    # From 10 the iterates go to 5, and then climb to 3, where the slope is zero.
    def fun(x):
        return np.interp(x, [3, 4, 5, 10], [2, 0.5, 1, 4])

    problem = Problem(fun, [10.0], jac=lambda x: np.interp(x, [3, 5, 10], [0, 0.5, 0.8]))
    result = run(problem, singular="gradient", maxiter=3)
    assert [record.x[0] for record in result.history] == [10, 5, 3, 5 - 0.5 * 1]
    assert notes(result)[2] == "gradient"


def test_damped_steps_come_before_a_gradient_step():
    problem = Problem(lambda x: [x[0] ** 2 + 1, x[1] - 1], [1e-3, 0.0], jac=lambda x: np.diag([2 * x[0], 1]))
    damped = run(problem, maxiter=1)
    assert notes(damped) == ["damped"] and damped.history[1].x[1] > 0.2
    assert run(problem, damped_steps=False, maxiter=1).history[1].x[1] < 0.01


def test_the_absolute_descent_test_refuses_a_long_step():
    problem = Problem(lambda x: 1e-6 * x - 1, [2e6], jac=lambda x: [[1e-6]])
    assert run(problem).nit == 1
    assert "newton" not in notes(run(problem, descent_test="absolute", maxiter=1))


@pytest.mark.parametrize("crashes", [True, False])
def test_the_restarts_are_those_of_table_7(crashes, monkeypatch):
    runs, iterate = [], semismooth._Descent.iterate
    monkeypatch.setattr(
        semismooth._Descent, "iterate", lambda self: runs.append(asdict(self._options)) or iterate(self)
    )
    problem = Problem(lambda x: x**2 + 1, [3.0 * crashes], jac=lambda x: 2 * x)
    run(problem, crash_method="gradient", restart_limit=3)
    changes = [{key: value for key, value in later.items() if value != runs[0][key]} for later in runs[1:]]
    assert all(change.pop("crash_method") == "none" for change in changes)
    assert changes == [
        {} if crashes else {"chen_lambda": 0.95},
        {"chen_lambda": 0.95, "nms_mstep_frequency": 4, "nms_initial_reference_factor": 5},
        {"merit_function": "fischer"},
    ]


@pytest.mark.parametrize("limit", range(4))
def test_each_restart_begins_at_the_users_start(limit):
    result = run(Problem(lambda x: x**2 + 1, [3.0], jac=lambda x: 2 * x), restart_limit=limit)
    firsts = [record for record in result.history if "restart" in record.note]
    expected = ["crash (restart 1)", "newton (restart 2)", "newton (restart 3)"]
    assert [record.note for record in firsts] == expected[:limit]
    assert all(record.x == pytest.approx(3 - 10 / 6) for record in firsts[1:])


@pytest.mark.parametrize("remedy", ["least_squares", "lsqr"])
def test_a_singular_system_gets_the_step_of_least_norm(remedy):
    result = run(redundant(), singular=remedy)
    assert result.success and notes(result)[0] == remedy.replace("_", " ")
    np.testing.assert_allclose(result.history[1].x, [3, 4])


def test_a_singular_system_gets_a_gradient_step():
    result = run(redundant(), singular="gradient")
    assert set(notes(result)) == {"gradient"}
    np.testing.assert_allclose(result.history[1].x, result.history[1].step * 125 * np.array([3, 4]))


@pytest.mark.parametrize(("corner", "merit", "shift"), [(1, 50, 1), (1, 2, 0.2), (1, 0, 1e-8), (-1, 50, 10)])
def test_the_perturbation_is_a_tenth_of_the_merit_within_limits(corner, merit, shift):
    options = LinearOptions(singular="perturbation")
    model = NewtonSystem(Dense(np.diag([0.0, corner])), np.zeros(2), np.ones(2), np.ones(2), options)
    np.testing.assert_allclose(model.singular_direction(merit), [-1 / shift, -1 / (corner + shift)])
    assert notes(run(redundant(), singular="perturbation"))[0] == "perturbation"


def test_the_scaling_of_equations_5_and_6():
    matrix, value = np.array([[3.0, 0, 0], [1e4, 2e4, 0], [0, 0, 0]]), np.array([4.0, 2e4, 0])
    rows, columns = balancing(Dense(matrix), value)
    np.testing.assert_allclose(rows, [1 / 5, 1 / 3e4, 1e10])
    np.testing.assert_allclose(columns, [1 / np.hypot(3 / 5, 1 / 3), 3 / 2, 1e10])


@pytest.fixture
def krylov(monkeypatch):
    """The name and keywords of each call of a Krylov solver. Factoring a sparse matrix is listed too."""
    calls = []

    def watch(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append((name, k)) or original(*a, **k))

    for name in ("lsqr", "gmres", "qmr"):
        watch(iterative, name)
    watch(Sparse, "factor")
    return calls


@pytest.mark.parametrize("preconditioner", ["ilu", "none"])
@pytest.mark.parametrize("solver", ["lsqr", "gmres", "qmr"])
def test_each_krylov_solver_follows_the_direct_iterates(solver, preconditioner, krylov):
    problem = planted(200, csr_array)[0]
    result = run(problem, linear_solver=solver, preconditioner=preconditioner, inexact=False)
    assert result.success and {name for name, _ in krylov} == {solver}
    for ours, direct in zip(result.history, run(problem).history, strict=True):
        np.testing.assert_allclose(ours.x, direct.x, atol=1e-6)


def test_lsqr_stops_by_the_rules_of_section_3_1_2(krylov):
    run(planted(8)[0], linear_solver="lsqr", inexact=False, maxiter=1)
    eps = np.finfo(float).eps
    rules = {"atol": eps ** (2 / 3), "btol": eps ** (2 / 3), "conlim": 0.1 / eps**0.5, "iter_lim": 160}
    assert krylov == [("lsqr", pytest.approx(rules | {"damp": 0}, abs=0))]


def test_preconditioning_and_inexact_steps_save_products(monkeypatch):
    products, matvec, counts = [], Sparse.matvec, []
    monkeypatch.setattr(Sparse, "matvec", lambda self, v: products.append(1) or matvec(self, v))
    for preconditioner, inexact in [("none", False), ("none", True), ("ilu", True)]:
        products.clear()
        result = run(
            problems.bratu(15), linear_solver="gmres", preconditioner=preconditioner, inexact=inexact
        )
        assert result.success
        counts.append(len(products))
    assert counts[0] > 1.5 * counts[1] > 4 * counts[2]


@pytest.mark.parametrize(
    ("options", "used"),
    [
        ({"factor_limit": 20_000}, "factor"),
        ({"factor_limit": 100}, "gmres"),
        ({"factor_limit": 100, "large_solver": "lsqr"}, "lsqr"),
        ({"factor_limit": 100, "linear_solver": "direct"}, "factor"),
    ],
)
def test_the_switch_on_the_size_of_the_factors(options, used, krylov):
    assert run(planted(400, csr_array)[0], **options).success
    assert {name for name, _ in krylov} == {used}


def test_a_singular_system_that_is_too_large_is_not_factored_for_least_squares(krylov):
    matrix = csr_array(np.eye(200, k=1))
    problem = Problem(lambda x: matrix @ x - 1, np.zeros(200), jac=lambda x: matrix)
    result = run(problem, factor_limit=100, maxiter=2)
    np.testing.assert_allclose(result.history[1].x[1:], 1, atol=1e-6)
    assert "factor" not in {name for name, _ in krylov}


@pytest.mark.parametrize("solver", ["auto", "direct", "lsqr", "qmr"])
def test_an_operator_is_never_made_a_matrix(solver):
    n, products = 3000, []
    target = np.cos(np.arange(n))

    def product(v):
        products.append(1)
        return 3 * v + v.mean()

    operator = LinearOperator((n, n), product, product, dtype=float)
    problem = Problem(lambda x: 3 * x + x.mean() - target, np.ones(n), (0, INF), jac=lambda x: operator)
    result = solve(problem, "semismooth", options={"linear_solver": solver})
    assert residual(problem, result.x) <= 1e-8 and len(products) < n / 4


def test_a_step_that_barely_lowers_the_merit_is_shortened():
    # Newton's method on arctan cycles at 1.3917452; from just inside, the full step gains under 2 sigma.
    problem = Problem(np.arctan, [1.39174], jac=lambda x: 1 / (1 + x**2))
    assert run(problem).history[1].step == 0.5


def test_after_a_gradient_step_the_search_has_forgotten_the_earlier_merits():
    # The second Jacobian is singular, and the later ones are so small that a full step overshoots.
    slopes = iter([0.6, 0.0])

    problem = Problem(lambda x: x, [4.0, 4.0], jac=lambda x: np.diag([0.6, next(slopes, 0.45)]))
    result = run(problem, singular="gradient", damped_steps=False, maxiter=6)
    after = merits(problem, result)[notes(result).index("gradient") + 1 :]
    assert len(after) > 2 and max(after[1:]) < after[0]
