"""A constraint's Jacobian is part of the KKT system, so a slip in it would move the answer."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from mcpsolvers import Status, solve_vi


def pull(x):
    return x - [3, 4]


def disc(**derivative):
    return NonlinearConstraint(lambda x: x @ x, -np.inf, 1, **derivative)


@pytest.mark.parametrize("method", ["auto", "exact_penalty"])
@pytest.mark.parametrize(
    "derivative",
    [
        {"jac": lambda x: x * [2, 1]},
        {"jac": lambda x: x},
        {"jac": lambda x: x * [2, 2.01]},
        {"finite_diff_jac_sparsity": [[0, 1]]},
    ],
    ids=range(4),
)
def test_a_wrong_gradient_is_no_success(derivative, method):
    result = solve_vi(
        pull, [0.1, 0.1], [LinearConstraint([1, 1], ub=9), disc(**derivative)], (0, [0.7, 0.9]), method
    )
    assert not result.success and result.status in (Status.SUSPECT, Status.STALLED)
    assert "gradient of constraints[1][0]" in result.message


def test_a_wrong_slope_in_a_variable_at_its_bound_is_found():
    # The true answer is (0.5, 1.5), but the wrong sign holds x[0] at 0.
    total = NonlinearConstraint(lambda x: x[0] + x[1], -np.inf, 2, jac=lambda x: [9, 1])
    assert solve_vi(pull, [0, 0], total, (0, None)).status is Status.SUSPECT


def test_slips_that_cannot_move_the_answer_leave_it_a_success():
    slack = NonlinearConstraint(lambda x: x @ x, -np.inf, 50, jac=lambda x: x)
    result = solve_vi(pull, [0, 0], [disc(jac=lambda x: 2 * x), slack], jac=lambda x: 1.1 * np.eye(2))
    assert result.success
    assert result.x == pytest.approx([0.6, 0.8])


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e5])
def test_a_right_gradient_passes_in_any_units(unit):
    cap = NonlinearConstraint(lambda x: np.exp(x / unit).sum(), 0, 4, jac=lambda x: np.exp(x / unit) / unit)
    result = solve_vi(lambda x: x / unit - 3, [0, 0], cap)
    assert result.success
    assert result.x / unit == pytest.approx([np.log(2)] * 2)


def test_equal_sides_of_two_rows_are_not_taken_for_pairs():
    assert solve_vi(pull, [0, 0], NonlinearConstraint(lambda x: x, (1, 2), (1, 2))).x == pytest.approx([1, 2])


def test_an_f_that_only_fades_away_is_no_success():
    result = solve_vi(lambda x: -np.exp(-x), [30.0], LinearConstraint([1], lb=0), options={"maxiter": 100})
    assert result.residual < 1e-8
    assert not result.success


def test_an_f_in_single_precision_is_solved_to_its_rounding():
    result = solve_vi(
        lambda x: 1000 * pull(x.astype(np.float32)).astype(np.float32),
        [0, 0],
        LinearConstraint([1, 1], ub=2.1),
    )
    assert result.success
    assert result.x == pytest.approx([0.55, 1.55], rel=1e-5)
