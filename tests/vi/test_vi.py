import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    approx_fprime,
    linprog,
)
from scipy.sparse.linalg import aslinearoperator

from mcpsolvers import Problem, Status, available_methods, solve_vi
from mcpsolvers._model.evaluator import UserSystem
from mcpsolvers._vi.constraints import Constraints
from mcpsolvers._vi.kkt import Kkt
from mcpsolvers._vi.penalty import ExactPenaltyOptions, PenaltyEquation

both = pytest.mark.parametrize("method", ["auto", "exact_penalty"])
DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)


def to_3_4(x):
    return x - [3, 4]


def assert_kkt(result, fun, constraints, bounds=(-np.inf, np.inf), tol=1e-7):
    """The KKT conditions, recomputed from x and the multipliers alone."""
    x = result.x
    sides = [(x, *bounds, result.bound_multipliers)]
    gradient = fun(x) + result.bound_multipliers
    for constraint, v in zip(constraints, result.multipliers, strict=True):
        linear = isinstance(constraint, LinearConstraint)
        rows = constraint.A if linear else constraint.jac(x).reshape(len(v), -1)
        sides.append((rows @ x if linear else constraint.fun(x), constraint.lb, constraint.ub, v))
        gradient = gradient + rows.T @ v
    assert result.success and abs(gradient).max() <= tol
    for value, lower, upper, v in sides:
        assert abs(value - np.clip(value + v, lower, upper)).max() <= tol


@pytest.mark.parametrize("method", [*available_methods(), "exact_penalty"])
def test_every_method_projects_onto_the_disc(method):
    result = solve_vi(to_3_4, [1, 1], DISC, method=method)
    assert result.success and result.method == method
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=1e-7)
    np.testing.assert_allclose(result.fun, [-2.4, -3.2], atol=1e-7)
    np.testing.assert_allclose([result.multipliers, result.constr], [[[2]], [[1]]], atol=1e-7)


@both
def test_rosen_and_suzukis_published_solution_and_multipliers(method):
    squares = np.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    linear = np.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    constraint = NonlinearConstraint(lambda x: squares @ x**2 + linear @ x, -np.inf, [8, 10, 5])
    result = solve_vi(lambda x: [2, 2, 4, 2] * x + [-5, -5, -21, 7], np.zeros(4), constraint, method=method)
    np.testing.assert_allclose(result.x, [0, 1, 2, -1], atol=1e-7)
    np.testing.assert_allclose(result.multipliers[0], [1, 0, 2], atol=1e-7)


@both
def test_signs_of_multipliers_for_every_kind_of_side(method):
    # Lower side, upper side, equality, range at each end, slack range, no side; then three bounds.
    lb = [1, -np.inf, 2, 1, -3, -1, -np.inf]
    ub = [np.inf, -1, 2, 3, -2, 1, np.inf]
    bounds = Bounds([*[-np.inf] * 7, 4, -9, -6], [*[np.inf] * 7, 9, -5, -6])
    result = solve_vi(lambda x: x, np.ones(10), LinearConstraint(np.eye(7, 10), lb, ub), bounds, method)
    np.testing.assert_allclose(result.x, [1, -1, 2, 1, -2, 0, 0, 4, -5, -6], atol=1e-8)
    np.testing.assert_allclose(result.multipliers[0], [-1, 1, -2, -1, 2, 0, 0], atol=1e-8)
    np.testing.assert_allclose(result.bound_multipliers, [*[0] * 7, -4, 5, 6], atol=1e-8)
    assert result.active_mask[:9].tolist() == [*[0] * 7, -1, 1]


@both
def test_a_linear_program_agrees_with_highs(method):
    random = np.random.default_rng(0)
    A, b, cost = random.normal(size=(8, 5)), random.uniform(1, 2, 8), random.normal(size=5)
    result = solve_vi(lambda x: cost, np.zeros(5), LinearConstraint(A, ub=b), (-2, 2), method)
    reference = linprog(cost, A, b, bounds=(-2, 2))
    np.testing.assert_allclose(result.x, reference.x, atol=1e-7)
    np.testing.assert_allclose(result.multipliers[0], -reference.ineqlin.marginals, atol=1e-7)


@both
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_monotone_problems_on_convex_sets(method, seed):
    random = np.random.default_rng(seed)
    B, q = random.normal(size=(5, 5)), random.normal(0, 4, 5)
    constraints = [
        LinearConstraint(random.normal(size=(3, 5)), -1, 0.5),
        LinearConstraint(random.normal(size=5), 0, 0),
        DISC,
    ]

    def fun(x):
        return (B - B.T) @ x + x + x**3 + q

    result = solve_vi(fun, random.normal(size=5), constraints, (-0.7, 2), method)
    assert_kkt(result, fun, constraints, (-0.7, 2))


@both
def test_no_constraints(method):
    result = solve_vi(to_3_4, [0, 0], method=method)
    assert result.multipliers == [] and np.allclose(result.x, [3, 4])
    assert np.allclose(solve_vi(to_3_4, [0, 0], None, (0, 3.5), method).bound_multipliers, [0, 0.5])


@both
def test_a_repeated_constraint_shares_its_multiplier(method):
    result = solve_vi(to_3_4, [0, 0], [DISC, DISC], method=method)
    assert_kkt(result, to_3_4, [DISC, DISC])


@both
def test_an_empty_set_is_no_success(method):
    result = solve_vi(
        to_3_4, [0, 0], [DISC, LinearConstraint([1, 1], 3)], method=method, options={"maxiter": 60}
    )
    assert not result.success and result.residual > 0.1 and "constraints[" in result.message


@both
def test_nothing_is_evaluated_outside_the_bounds(method):
    def inside(function):
        return lambda x: function(x) if x.min() >= 0 else pytest.fail(f"evaluated at {x}")

    budget = NonlinearConstraint(inside(lambda x: (x**2.5).sum()), -np.inf, 1)
    result = solve_vi(inside(lambda x: x**1.5 + [1, -6]), [2, 2], budget, (0, None), method)
    np.testing.assert_allclose([*result.x, *result.multipliers[0]], [0, 1, 2], atol=1e-6)


@both
def test_a_constraint_that_is_undefined_at_the_start(method):
    utility = NonlinearConstraint(lambda x: np.log(x).sum(), 0, np.inf, jac=lambda x: 1 / x)
    result = solve_vi(lambda x: np.array([1.0, 4.0]), [0, 0], utility, (0, None), method)
    np.testing.assert_allclose(result.x, [2, 0.5], atol=1e-7)


@pytest.mark.parametrize(
    "constraint",
    [
        NonlinearConstraint(lambda x: x @ x, -np.inf, 1),
        NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac="cs"),
        NonlinearConstraint(lambda x: [x @ x], [1], [1], jac=lambda x: sparse.coo_matrix(2 * x)),
        NonlinearConstraint(DISC.fun, -np.inf, 1, jac=DISC.jac, hess=lambda x, v: 2 * v[0] * np.eye(2)),
        NonlinearConstraint(DISC.fun, -1e20, 1, hess=lambda x, v: aslinearoperator(2 * v[0] * np.eye(2))),
        {"type": "ineq", "fun": lambda x, r: r - x @ x, "jac": lambda x, r: -2 * x, "args": (1,)},
        {"type": "eq", "fun": lambda x: x @ x - 1},
    ],
)
@both
def test_forms_of_a_constraint(method, constraint):
    result = solve_vi(to_3_4, [1, 1], constraint, method=method)
    assert result.success and np.allclose(result.x, [0.6, 0.8], atol=1e-7)


def chain(n):
    """Sparse F and constraints, with one dense row."""
    laplacian = sparse.diags_array([-1.2, 3.0, -0.8], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    pairs = sparse.csr_array(sparse.kron(sparse.eye_array(n // 2), np.ones((1, 2))))
    force = 2 * np.sin(np.arange(n) / 5)
    constraints = [
        NonlinearConstraint(
            lambda x: pairs @ x**2, -np.inf, 1, jac=lambda x: pairs @ sparse.diags_array(2 * x)
        ),
        LinearConstraint(sparse.csr_array(np.ones((1, n)) / n), 0.1, 0.1),
    ]
    return (lambda x: laplacian @ x - force), laplacian, constraints, pairs


@both
def test_sparse_stays_sparse(method):
    n = 2000
    fun, laplacian, constraints, _ = chain(n)
    tracemalloc.start()
    result = solve_vi(fun, np.zeros(n), constraints, method=method, jac=lambda x: laplacian)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_kkt(result, fun, constraints)
    assert peak < 0.5 * 8 * n * n


@both
def test_a_matrix_free_jacobian(method):
    fun, laplacian, constraints, _ = chain(130)
    result = solve_vi(
        fun, np.zeros(130), constraints, method=method, jac=lambda x: aslinearoperator(laplacian)
    )
    assert_kkt(result, fun, constraints)


def test_differences_of_a_constraint_are_grouped_by_its_sparsity():
    fun, laplacian, constraints, pairs = chain(1000)
    calls = []
    counted = NonlinearConstraint(
        lambda x: calls.append(1) or pairs @ x**2, -np.inf, 1, finite_diff_jac_sparsity=pairs
    )
    result = solve_vi(fun, np.zeros(1000), [counted, constraints[1]], jac_sparsity=laplacian)
    assert_kkt(result, fun, constraints)
    assert len(calls) < 1000


def penalty_equation(fun, jac, x, constraints, **options):
    primal = UserSystem(Problem(fun, x, jac=jac))
    return PenaltyEquation(Kkt(primal, Constraints(constraints, primal)), x, ExactPenaltyOptions(**options))


def test_the_estimate_and_the_penalty_are_equations_4_6_and_11():
    x, A = np.array([1.0, -0.5]), np.array([[1.0, 2], [-1, 1]])
    equation = penalty_equation(to_3_4, None, x, [DISC, LinearConstraint(A, ub=1)], scaling="none", zeta=0.3)
    rows, g = np.vstack([2 * x, A]), np.append(x @ x - 1, A @ x - 1)
    estimate = -np.linalg.solve(rows @ rows.T + 0.09 * np.diag(g**2), rows @ to_3_4(x))
    a = np.maximum(g, -estimate / 2)
    value, at = to_3_4(x) + rows.T @ (estimate + 2 * a), equation.estimate(x)
    np.testing.assert_allclose(at.multipliers, estimate)
    np.testing.assert_allclose(equation.value(at, 2.0), value)
    assert equation.test(at)(2.0) == pytest.approx(a @ a / 4 - value @ value)


@given(st.floats(1e-3, 1e3))
def test_the_penalty_vanishes_at_a_kkt_point_for_every_c(c):
    x = np.array([0.6, 0.8])
    equation = penalty_equation(to_3_4, None, x, [DISC, LinearConstraint([1, 0], ub=2)])
    np.testing.assert_allclose(equation.value(equation.estimate(x), c), 0, atol=1e-10)


@pytest.mark.parametrize(("n", "wrap"), [(6, np.positive), (130, np.positive), (130, aslinearoperator)])
def test_the_dense_sparse_and_matrix_free_steps_are_newtons(n, wrap):
    fun, laplacian, constraints, _ = chain(n)
    x = np.random.default_rng(0).normal(size=n)
    matrix = laplacian if wrap is np.positive else wrap(laplacian)
    equation = penalty_equation(fun, lambda x: matrix, x, constraints)
    at = equation.estimate(x)
    step = equation.newton(at, 5.0)(0.5)
    slope = approx_fprime([0.0], lambda t: equation.value(equation.estimate(x + t * step), 5.0), 1e-8)
    np.testing.assert_allclose(slope.ravel() + 0.5 * step, -equation.value(at, 5.0), atol=1e-3)


def test_epdu_raises_a_penalty_that_is_too_small():
    options = {"penalty": 1e-3, "stalls": 0, "watchdog": 0}
    result = solve_vi(to_3_4, [9, -9], DISC, method="exact_penalty", options=options)
    doublings = np.log2(result.history[-1].parameter / 1e-3)
    assert result.success and doublings >= 1 and doublings == pytest.approx(round(doublings))


def test_full_steps_come_first_unless_the_watchdog_is_off():
    def notes(watchdog):
        result = solve_vi(to_3_4, [2, 0], DISC, method="exact_penalty", options={"watchdog": watchdog})
        assert_kkt(result, to_3_4, [DISC])
        return [record.note for record in result.history[1:]]

    assert notes(6)[0] == "full" and "full" not in notes(0)


def test_a_warm_start_needs_no_iteration():
    constraints = [DISC, LinearConstraint([0, 1], 0.9, 2)]
    cold = solve_vi(to_3_4, [0, 0], constraints)
    assert cold.multipliers[1] < 0 < cold.nit
    assert solve_vi(to_3_4, cold.x, constraints, multipliers0=cold.multipliers).nit == 0


@both
def test_counts_callbacks_and_history_are_in_terms_of_x(method):
    calls, seen = [], []

    def fun(x, target):
        calls.append(1)
        return x - target

    def stop(intermediate_result):
        seen.append(intermediate_result.multipliers)
        raise StopIteration

    common = {"constraints": DISC, "method": method, "args": ([3, 4],), "options": {"keep_iterates": True}}
    result = solve_vi(fun, [0, 0], callback=lambda x, f: seen.append(x - f), **common)
    assert result.nfev == len(calls) and {record.x.shape for record in result.history} == {(2,)}
    np.testing.assert_allclose(seen, [[3, 4]] * result.nit)
    assert solve_vi(fun, [0, 0], callback=stop, **common).status == Status.CALLBACK
    assert seen[-1][0].shape == (1,)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"constraints": [DISC, to_3_4]}, r"constraints\[1\] must be a LinearConstraint"),
        ({"constraints": LinearConstraint(np.ones((1, 3)), 0, 1)}, r"shape \(1, 3\), but must be \(1, 2\)"),
        ({"constraints": LinearConstraint([1, np.nan], 0, 1)}, "finite real numbers"),
        ({"constraints": LinearConstraint(np.eye(2), [0, 2], 1)}, r"constraints\[0\]\[1\] are crossed"),
        ({"constraints": NonlinearConstraint(abs, 0, [1, 2, 3])}, "2 rows, but 3 entries"),
        ({"constraints": NonlinearConstraint(abs, 0, 1, jac=abs)}, r"Jacobian of constraints\[0\] has shape"),
        ({"constraints": NonlinearConstraint(abs, 0, 1, jac="4-point")}, "must be a callable or one of"),
        ({"constraints": NonlinearConstraint(lambda x: np.nan, 0, 1)}, "cannot be evaluated"),
        ({"constraints": NonlinearConstraint(lambda x: None, 0, 1)}, "returned None"),
        ({"constraints": {"type": "leq", "fun": abs}}, '"eq" or "ineq"'),
        ({"constraints": DISC, "multipliers0": [[1, 2]]}, r"of lengths \[1\]"),
        ({"method": "exact-penalty"}, "did you mean 'exact_penalty'"),
        ({"method": "exact_penalty", "options": {"zetta": 1}}, "did you mean 'zeta'"),
        ({"options": {"equations": True}}, "state an equality"),
    ],
)
def test_bad_input_names_its_cause(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve_vi(to_3_4, [0, 0], **arguments)


def test_keep_feasible_of_a_constraint_is_not_ignored_in_silence():
    with pytest.warns(OptimizeWarning, match="keep_feasible") as caught:
        solve_vi(to_3_4, [0, 0], LinearConstraint([1, 1], ub=1, keep_feasible=True))
    assert caught[0].filename == __file__
