from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from mcpsolvers import Status, solve_inequalities
from mcpsolvers._reformulations.plus import CHKS

# x + y = 3 and x - y = 1, which takes several iterations.
A, B = np.array([[1, 1], [-1, -1], [1, -1], [-3, 3]]), np.array([3, -3, 1, -3])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.float32,
        np.matrix,
        sparse.coo_matrix,
        sparse.csc_array,
        sparse.lil_array,
        sparse.dok_array,
    ],
)
def test_arrays_are_taken_as_people_pass_them(form):
    np.testing.assert_allclose(solve_inequalities(form(A), B[:, None], x0=(0, 0)).x, [2, 1], atol=1e-7)


def test_the_callers_arrays_stay_whole():
    # Unsorted, with a duplicate: the one row is (1, 2).
    matrix = sparse.csr_array(([1.0, 1.0, 1.0], [1, 0, 1], [0, 3]), shape=(1, 2))
    b, x0 = np.array([-1.0]), np.ones(2)
    b.flags.writeable = x0.flags.writeable = False
    assert solve_inequalities(matrix, b, x0).x @ [1, 2] <= -1 + 1e-8
    assert matrix.indices.tolist() == [1, 0, 1]


def test_a_feasible_start_is_returned_at_once():
    result = solve_inequalities(A, B + np.array([0, 1, 1, 1]), [2, 1])
    assert (result.x.tolist(), result.nit, result.residual) == ([2, 1], 0, 0)
    assert result.active_mask.tolist() == [1, 0, 0, 0]


def test_empty_systems_and_infinite_bounds():
    assert solve_inequalities(np.zeros((0, 3)), []).x.tolist() == [0, 0, 0]
    assert solve_inequalities(np.zeros((2, 0)), [1, -1]).status is Status.INFEASIBLE
    assert solve_inequalities([[1], [-1], [1]], [np.inf, -5, 1e20]).x[0] >= 5 - 1e-8
    conflict = solve_inequalities([[1], [-1], [1]], [np.inf, -5, 3])
    np.testing.assert_allclose(conflict.certificate, [0, 0.5, 0.5])
    assert conflict.x[0] == pytest.approx(4)


@pytest.mark.parametrize(
    ("options", "status", "nit"),
    [
        ({"maxiter": 0}, Status.ITERATION_LIMIT, 0),
        ({"maxiter": 2}, Status.ITERATION_LIMIT, 2),
        ({"time_limit": 0}, Status.TIME_LIMIT, 0),
    ],
)
def test_a_limit_gives_the_best_point(options, status, nit):
    result = solve_inequalities(A, B, options=options)
    assert (result.status, result.success, result.nit) == (status, False, nit)
    assert result.residual == (A @ result.x - B).max() <= 3
    assert "not shown to be inconsistent" in result.message


def test_a_limit_after_the_proof_keeps_the_proof_but_claims_no_least_violation():
    system = [[1], [-10]], [0, -20]
    stages = [step.stage for step in solve_inequalities(*system).history]
    result = solve_inequalities(*system, options={"maxiter": stages.index("least violation")})
    assert result.status is Status.ITERATION_LIMIT
    np.testing.assert_allclose(result.certificate, [10 / 11, 1 / 11])
    assert "may not have the least violation" in result.message


def test_callbacks_come_in_three_forms_and_can_stop():
    points, pairs, states = [], [], []
    result = solve_inequalities(A, B, callback=lambda x: points.append(x))
    solve_inequalities(A, B, callback=lambda x, f: pairs.append(f - (A @ x - B)))
    assert len(points) == result.nit
    assert points[-1].tolist() == result.x.tolist()
    assert np.abs(pairs).max() < 1e-14

    def stop(intermediate_result):
        states.append(intermediate_result.nit)
        intermediate_result.x[:] = np.nan
        raise StopIteration

    stopped = solve_inequalities(A, B, callback=stop)
    assert (stopped.status, states) == (Status.CALLBACK, [1])
    assert stopped.x.tolist() == points[0].tolist()


@pytest.mark.parametrize("verbose", [0, 1, 2])
def test_it_prints_only_when_asked(verbose, capsys):
    result = solve_inequalities(A, B, verbose=verbose)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == [0, 1, result.nit + 3][verbose]
    assert lines[-1:] == [result.message][:verbose]


def test_a_users_own_plus_function_is_used():
    choices = [SimpleNamespace(**vars(CHKS)), "chks", "softplus"]
    own, same, other = (solve_inequalities(A, B, options={"plus_function": p}).x.tolist() for p in choices)
    assert own == same != other


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((A,), {}, "b is needed"),
        ((A, [1, 2]), {}, "b has 2 entries for 4 inequalities"),
        ((A, [1, 2, np.nan, 4]), {}, r"b\[2\] is nan"),
        ((A, -np.inf), {}, r"b\[0\] is -inf"),
        ((A, B, [1, 2, 3]), {}, "x0 has 3 entries, but A has 2 columns"),
        ((A, B, [1, np.inf]), {}, "x0 must be finite"),
        (([1, 2], 1), {}, "must be two-dimensional"),
        (([[1, np.nan]], 1), {}, r"A\[0, 1\] is nan"),
        ((sparse.csr_array([[0, 1], [1j, 0]]), 1), {}, r"A\[1, 0\] is 1j"),
        (([["one"]], 1), {}, "matrix of numbers"),
        ((LinearOperator((4, 2), A.dot), B), {}, "without rmatvec"),
        ((A, B), {"jac": "cs"}, "belong to a function"),
        ((A, B), {"method": "lbgfs"}, "did you mean 'lbfgs'"),
        ((A, B), {"options": {"nrom": 1}}, "did you mean 'norm'"),
        ((A, B), {"options": {"norm": 3}}, "norm must lie in"),
        ((A, B), {"options": {"plus_function": np.exp}}, "smooth plus function"),
        ((A, B), {"tol": -1}, "tol must be"),
        ((A, B), {"verbose": 3}, "verbose must be"),
        ((np.exp,), {}, "needs a start"),
        ((np.exp, 0, [1, 2]), {"jac": lambda x: np.ones((2, 3))}, r"shape \(2, 3\), but must be \(2, 2\)"),
        ((lambda x: None, 0, 1), {}, "g must return"),
        ((lambda x: (x, np.eye(2)), 0, [1, 2]), {}, "jac=True"),
        ((np.abs, 0, 1), {"jac": "cs"}, "complex values"),
        ((lambda x: np.ones(1 + (x[0] != 1)), 0, 1), {}, "returned 2 values after it had returned 1"),
    ],
)
def test_bad_input_is_named(arguments, keywords, message):
    with pytest.raises(ValueError, match=message):
        solve_inequalities(*arguments, **keywords)


def test_differences_find_a_slope_beside_a_huge_constant():
    result = solve_inequalities(lambda x: 1e12 - x, x0=[0.0])
    assert result.success and result.x[0] >= 1e12 - 1e-3
