import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse
from scipy.optimize import linprog, lsq_linear
from scipy.sparse.linalg import aslinearoperator

from mcpsolvers import Status, solve_inequalities

generators = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "inequalities.py"))
FORMS = {"dense": np.asarray, "sparse": sparse.csr_array, "operator": aslinearoperator}


def consistent(seed, spread=0.0):
    """Tight rows, one equation, zero entries, and units that span 10^spread each way."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 12)
    A = rng.normal(size=(3 * n, n)) * (rng.random((3 * n, n)) < 0.6)
    slack = np.r_[0, rng.random(3 * n - 1) * rng.integers(2, size=3 * n - 1), 0]
    A = np.vstack([A, -A[0]])
    rows, columns = 10 ** rng.uniform(-spread, spread, len(A)), 10 ** rng.uniform(-spread, spread, n)
    return rows[:, None] * A * columns, rows * (A @ rng.normal(size=n) + slack)


def inconsistent(seed):
    A, b = consistent(seed)
    y = np.random.default_rng(seed).random(len(b)) ** 3
    return np.vstack([A, -y @ A]), np.r_[b, -y @ b - 0.1]


def least_violation(A, b, norm):
    m, n = A.shape
    if norm == 1:
        bounds = [(None, None)] * n + [(0, None)] * m
        return linprog(np.r_[np.zeros(n), np.ones(m)], np.c_[A, -np.eye(m)], b, bounds=bounds).fun
    lower = np.r_[np.full(n, -np.inf), np.zeros(m)]
    return np.linalg.norm(lsq_linear(np.c_[A, np.eye(m)], b, (lower, np.inf), "bvls", tol=1e-14).fun)


@pytest.mark.parametrize("norm", [1, 2])
@settings(max_examples=30)
@given(seed=st.integers(0, 10_000), form=st.sampled_from(list(FORMS)), spread=st.sampled_from([0, 2]))
def test_a_consistent_system_is_solved_in_any_form_and_units(norm, seed, form, spread):
    A, b = consistent(seed, spread)
    result = solve_inequalities(FORMS[form](A), b, options={"norm": norm})
    assert result.status is Status.SOLVED
    assert (A @ result.x - b).max() <= 1.001e-8
    np.testing.assert_allclose(result.fun, A @ result.x - b, atol=1e-10)


@pytest.mark.parametrize("norm", [1, 2])
@settings(max_examples=20)
@given(seed=st.integers(0, 10_000), form=st.sampled_from(list(FORMS)))
def test_an_inconsistent_system_gives_the_least_violation_and_a_farkas_vector(norm, seed, form):
    A, b = inconsistent(seed)
    result = solve_inequalities(FORMS[form](A), b, options={"norm": norm})
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    violation = np.linalg.norm(np.maximum(A @ result.x - b, 0), norm)
    assert violation == pytest.approx(least_violation(A, b, norm), rel=1e-7)
    y = result.certificate
    assert y.min() >= 0
    assert np.abs(y @ A).max() < 1e-12
    assert y @ b < -1e-4


@pytest.mark.parametrize("plus", ["softplus", "chks", "pinar-zenios", "zang"])
@pytest.mark.parametrize(("norm", "least"), [(1, 0.0), (2, 1.0)])
def test_the_norms_give_the_median_and_the_mean(plus, norm, least):
    # x <= 0 twice, and x >= 3.
    result = solve_inequalities(
        [[1], [1], [-1]], [0, 0, -3], 7, options={"norm": norm, "plus_function": plus}
    )
    assert result.status is Status.INFEASIBLE
    assert result.x[0] == pytest.approx(least, abs=1e-7)
    assert f"least violation in the {norm}-norm" in result.message


@pytest.mark.parametrize("method", ["newton", "bfgs", "lbfgs"])
@pytest.mark.parametrize("plus", ["softplus", "chks", "pinar-zenios", "zang"])
@pytest.mark.parametrize("norm", [1, 2])
def test_every_variant_solves_the_system_of_the_thesis(method, plus, norm):
    A, b = generators["linear_system"](40, 20)
    result = solve_inequalities(A, b, method=method, options={"norm": norm, "plus_function": plus})
    assert (result.success, result.method) == (True, method)
    assert (A @ result.x - b).max() <= 1e-8


def test_the_schedule_of_the_thesis_doubles_alpha_from_1000():
    A, b = generators["linear_system"](200, 100, density=0.1)
    result = solve_inequalities(
        A, b, tol=1e-7, options={"alpha": 1000, "alpha_growth": 2, "scale_rows": False}
    )
    assert (A @ result.x - b).max() <= 1e-7
    assert [1 / step.parameter for step in result.history[1:5]] == pytest.approx([1000, 2000, 4000, 8000])


def test_scaled_rows_make_the_iterates_independent_of_the_rows_units():
    A, b = consistent(3)
    units = 10 ** np.linspace(-2, 2, len(b))

    def second_iterate(rows, scale_rows):
        seen, options = [], {"maxiter": 2, "scale_rows": scale_rows}
        solve_inequalities(rows[:, None] * A, rows * b, callback=seen.append, options=options)
        return seen[1]

    assert np.allclose(second_iterate(units, True), second_iterate(units**0, True))
    assert not np.allclose(second_iterate(units, False), second_iterate(units**0, False))


@pytest.mark.parametrize("angle", [1e-3, 1e-5, 1e-7, 1e-10])
def test_a_thin_wedge_that_opens_far_away_is_never_called_inconsistent(angle):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    A, b = np.array([[-angle, 1], [0, -1]]) @ turn, np.array([-1.0, 0])
    result = solve_inequalities(A, b)
    assert result.certificate is None
    assert result.success == ((A @ result.x - b).max() <= 1e-6)
    assert result.success or angle < 1e-7


def test_the_certificate_names_only_the_rows_in_conflict():
    result = solve_inequalities([[0, 1], [1, 0], [1, 1], [-2, 0]], [5, 0, 9, -4])
    np.testing.assert_allclose(result.certificate, [0, 2 / 3, 0, 1 / 3])
    assert "rows 1, 3 cannot all hold" in result.message
    assert result.active_mask[[1, 3]].tolist() == [1, 1]


def test_a_zero_row_with_a_negative_bound_is_inconsistent():
    result = solve_inequalities([[0, 0], [1, 1]], [-1, -5])
    assert (result.status, result.residual) == (Status.INFEASIBLE, 1)
    assert result.fun[1] <= 1e-8
    assert "row 0 cannot hold" in result.message


def test_a_conflict_below_the_default_tolerance_is_acceptable_but_not_under_a_strict_one():
    A, b = [[1], [-1]], [0, -2e-7]
    assert solve_inequalities(A, b, 5).status is Status.ACCEPTABLE
    assert solve_inequalities(A, b, 5, tol=1e-8).status is Status.INFEASIBLE


@pytest.mark.parametrize(("room", "status"), [(0, Status.SOLVED), (-1, Status.INFEASIBLE)])
def test_a_long_chain_stays_sparse(room, status):
    # x[i] + 1 <= x[i + 1] all the way up, under a limit on the whole rise. Its condition defeats plain CG.
    n = 6000
    ring = sparse.eye_array(n) - sparse.eye_array(n, k=1) - sparse.eye_array(n, k=1 - n)
    result = solve_inequalities(ring, np.r_[-np.ones(n - 1), n - 1 + room])
    assert result.status is status
    np.testing.assert_allclose(np.diff(result.x), 1 + room / n, rtol=0, atol=1e-4 if room == 0 else 1e-8)


@pytest.mark.parametrize("unit", [1e-200, 1e-30, 1e30, 1e160, 1e200])
def test_extreme_units_may_stall_but_never_give_a_false_claim(unit):
    A, b = np.array([[1.0, 1], [-1, 0], [0, -1]]), np.array([3.0, -1, -1])
    for rows, columns in [(unit, 1), (1, unit)]:
        result = solve_inequalities(rows * A * columns, rows * b, tol=1e-9 * rows)
        assert result.certificate is None
        assert result.success == ((A @ (columns * result.x) - b).max() <= 1e-9)
        assert result.success or not 1e-100 < unit < 1e100
    conflict = solve_inequalities([[1], [-1]], [0, -2 * unit], tol=0)
    assert ("x has the least" in conflict.message) == (abs(conflict.x[0] / unit - 1) < 1e-6)
