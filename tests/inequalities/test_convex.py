import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from mcpsolvers import Status, solve_inequalities

convex_system = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "inequalities.py"))[
    "convex_system"
]


def balls(x, centres, radii):
    return ((x - centres) ** 2).sum(axis=1) - radii**2


def balls_jacobian(x, centres, radii):
    return 2 * (x - centres)


APART = (np.array([[-2.0, 1], [2, 1]]), np.ones(2))
JACOBIANS = {
    "dense": balls_jacobian,
    "sparse": lambda *args: sparse.coo_matrix(balls_jacobian(*args)),
    "operator": lambda *args: aslinearoperator(balls_jacobian(*args)),
    "default": None,
    "3-point": "3-point",
    "cs": "cs",
}


@pytest.mark.parametrize("method", ["newton", "bfgs", "lbfgs"])
@pytest.mark.parametrize("options", [{}, {"norm": 1}, {"alpha": 5, "alpha_growth": 1.2, "scale_rows": False}])
def test_the_system_of_the_thesis_is_solved(method, options):
    g, jacobian = convex_system(40, 30)
    result = solve_inequalities(g, None, np.zeros(30), method, jac=jacobian, options=options)
    assert result.success
    assert g(result.x).max() <= 1e-8


@pytest.mark.parametrize("room", [0.5, -0.5])
def test_a_mostly_linear_system_may_reuse_one_buffer_while_its_curved_rows_change(room):
    """Row 1 has the same gradient at the first points as at the start, and bends only later."""
    rng = np.random.default_rng(0)
    buffer, unit = rng.normal(size=(300, 80)), np.eye(80)[0]
    A, b = buffer.copy(), 10 + np.abs(buffer[:, 0])

    def g(x):
        return np.r_[(x - unit) @ (x - unit) - room, max(1.5 - x[0], 0) ** 2 - 9, A[2:] @ x - b[2:]]

    def jac(x):
        buffer[:2] = 2 * (x - unit), -2 * max(1.5 - x[0], 0) * unit
        return buffer

    x0 = 3 + rng.random(80)
    shared = solve_inequalities(g, x0=x0, jac=jac)
    plain = solve_inequalities(g, x0=x0, jac=lambda x: jac(x).tolist())
    assert shared.status is plain.status is (Status.SOLVED if room > 0 else Status.INFEASIBLE)
    assert g(shared.x).max() <= max(-room, 0) + 1e-8
    np.testing.assert_allclose(
        *([step.residual for step in r.history[:4]] for r in (shared, plain)), rtol=1e-6
    )


def test_methods_and_memory_change_the_iterates():
    g, jacobian = convex_system(60, 30)
    variants = [("newton", 10), ("newton", 1), ("bfgs", 10), ("lbfgs", 10), ("lbfgs", 1)]
    runs = [
        solve_inequalities(g, 0, np.zeros(30), name, jac=jacobian, options={"memory": k})
        for name, k in variants
    ]
    assert len({run.history[-2].residual for run in runs}) == len(variants)


@settings(max_examples=25)
@given(seed=st.integers(0, 10_000), jac=st.sampled_from(list(JACOBIANS)))
def test_balls_with_a_common_point_are_never_called_inconsistent(seed, jac):
    rng = np.random.default_rng(seed)
    centres = 3 * rng.normal(size=(8, 4))
    radii = np.linalg.norm(centres, axis=1) + 1e-3 * rng.random(8)
    result = solve_inequalities(balls, x0=30 * rng.normal(size=4), args=(centres, radii), jac=JACOBIANS[jac])
    assert result.success
    assert balls(result.x, centres, radii).max() <= 1e-8


@pytest.mark.parametrize("jac", JACOBIANS)
@pytest.mark.parametrize("norm", [1, 2])
def test_disjoint_discs_give_the_point_between_them(jac, norm):
    result = solve_inequalities(balls, x0=[5, -7], args=APART, jac=JACOBIANS[jac], options={"norm": norm})
    assert result.status is Status.INFEASIBLE
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-6)
    y = result.certificate
    assert y @ balls(y @ APART[0], *APART) > 0  # the weighted sum at its minimiser
    assert "given that g is convex" in result.message


@pytest.mark.parametrize("method", ["newton", "bfgs", "lbfgs"])
@pytest.mark.parametrize("x0", [0.0, 3.0])
def test_one_inequality_can_be_inconsistent_by_itself(method, x0):
    result = solve_inequalities(lambda x: x**2 + 1, None, x0, method)
    assert result.status is Status.INFEASIBLE
    assert result.residual == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("exact", [True, False])
def test_a_very_slight_slope_is_not_taken_for_a_minimum(exact):
    jac = (lambda x: [2 * x[0], -1e-12]) if exact else None
    result = solve_inequalities(lambda x: x[0] ** 2 + 1 - 1e-12 * x[1], x0=[1, 0], jac=jac)
    assert result.certificate is None
    assert result.success or not exact


def test_a_local_minimum_of_a_nonconvex_function_is_not_called_inconsistent():
    result = solve_inequalities(lambda x: 1 + x**2 - 0.1 * x**4, x0=0.1)
    assert result.certificate is None


def test_a_single_feasible_point_is_reached_within_the_tolerance():
    result = solve_inequalities(balls, x0=[5, -7], args=(APART[0], np.full(2, 2.0)), jac=balls_jacobian)
    assert result.success
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-3)


def test_a_start_high_on_an_exponential_wall_takes_few_iterations():
    result = solve_inequalities(lambda x: [np.exp(x[0]), -x[0]], [2, 0], 300)
    assert result.success
    assert result.nit < 40


@pytest.mark.parametrize("log", [np.log, math.log, np.emath.log])
@pytest.mark.parametrize("x0", [0.0, 50.0])
def test_undefined_points_shorten_the_step_or_move_the_start(log, x0):
    result = solve_inequalities(lambda x: [-log(x[0]) - 7, x[0] - 1e-3], x0=x0)
    assert result.success
    assert math.exp(-7) - 1e-9 <= result.x[0] <= 1e-3 + 1e-8


def test_a_function_that_is_nowhere_defined_is_a_domain_error():
    result = solve_inequalities(lambda x: np.sqrt(-1 - x**2), x0=[1.0, 2.0])
    assert (result.status, result.residual) == (Status.DOMAIN_ERROR, np.inf)
    assert result.x.tolist() == [1, 2]


def test_g_may_return_its_jacobian_reuse_buffers_and_spoil_its_argument():
    value, matrix = np.empty(2), np.empty((2, 2))

    def g(x, *, shapes):
        value[:], matrix[:] = balls(x, *shapes), balls_jacobian(x, *shapes)
        x[:] = np.nan
        return value, matrix

    result = solve_inequalities(g, x0=[5, -7], jac=True, kwargs={"shapes": APART})
    clean = solve_inequalities(balls, x0=[5, -7], jac=balls_jacobian, args=APART)
    assert result.x.tolist() == clean.x.tolist()


def test_the_counts_are_the_calls():
    calls = []

    def g(x):
        calls.append("g")
        return balls(x, *APART)

    def jac(x):
        calls.append("jac")
        return balls_jacobian(x, *APART)

    result = solve_inequalities(g, 4, [5, -7], jac=jac)
    assert (result.nfev, result.njev) == (calls.count("g"), calls.count("jac"))


def test_an_error_in_the_users_code_propagates():
    with pytest.raises(KeyError, match="typo"):
        solve_inequalities(lambda x: {}["typo"], x0=1)
