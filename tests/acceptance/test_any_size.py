"""The size of a problem changes how hard a point is repaired, and never what counts as a solution."""

import numpy as np
import pytest
from scipy import sparse

from mcpsolvers import Problem, root_mcp
from mcpsolvers._acceptance.negligible import are_negligible_in_block, hold_only_round_off
from mcpsolvers._model.evaluator import UserSystem, evaluated


def padded(fun, x0, bounds, extra):
    """The same problem beside some rows x = 1, which start at their solution."""
    n = len(x0)
    return {
        "fun": lambda x: np.append(fun(x[:n]), x[n:] - 1),
        "x0": np.append(x0, np.ones(extra)),
        "bounds": bounds,
        "jac_sparsity": sparse.block_diag([np.ones((n, n)), sparse.eye_array(extra)]),
    }


def cusp(v):
    x, y, price = v
    return np.array([2 * (x - 2) + 3 * price * (1 - x) ** 2, 2 * y + price, (1 - x) ** 3 - y])


NO_SOLUTION = {
    "asymptote": (lambda x: -np.exp(-x), [1.0], (0, None)),
    "cusp": (cusp, [0.0, 0.0, 0.0], (0, None)),
    "contradiction": (lambda x: 1e-9 * (x.sum() - [1, 2]) * [1, 1.3], [0.0, 0.0], (None, None)),
}


@pytest.mark.parametrize("extra", [1, 400])
@pytest.mark.parametrize("name", NO_SOLUTION)
def test_healthy_rows_do_not_make_a_solution_of_what_is_none(name, extra):
    assert not root_mcp(**padded(*NO_SOLUTION[name], extra), options={"restarts": 0, "maxiter": 300}).success


def at(fun, x, jac):
    user = UserSystem(Problem(fun, x, jac=jac))
    return user, evaluated(user, user.x0)


@pytest.mark.parametrize(("error", "negligible"), [(3e-9, True), (3e-8, False)])
def test_a_row_is_negligible_within_a_hundred_millionth_of_its_block(error, negligible):
    matrix = np.array([[1.0, 1.0], [0.0, 1.0]])
    user, point = at(lambda x: matrix @ x - [1, 0], [1 - error, error], lambda x: matrix)
    assert are_negligible_in_block(user, point, np.array([0, 2 * error]), 1e-6) == negligible


@pytest.mark.parametrize(
    ("row", "slope", "x", "is_round_off"),
    [
        (lambda t: t, lambda t: 1.0, 1e-12, True),
        (lambda t: t, lambda t: 1.0, 1e-8, False),
        # Its value is that of round-off, but it is an asymptote on a scale of 1e-13.
        (lambda t: 1e-13 * np.exp(-1e13 * t), lambda t: -np.exp(-1e13 * t), 1e-12, False),
    ],
)
def test_round_off_is_tiny_and_in_a_row_that_is_linear_that_far(row, slope, x, is_round_off):
    user, point = at(
        lambda v: [v[0] + v[1] - 1, row(v[1])], [1 - x, x], lambda v: [[1.0, 1.0], [0.0, slope(v[1])]]
    )
    assert hold_only_round_off(user, point, np.array([False, True]), np.ones(2), 1e-6) == is_round_off


@pytest.mark.parametrize(("constant", "solved"), [(0.0, True), (1e-20, False)])
def test_a_root_at_a_removable_pole(constant, solved):
    def fun(x):
        return x * (2 + x[::-1] / np.hypot(*x)) + [0, constant * (1 + 1e12 * abs(x[1]))] * np.sign(x)

    assert root_mcp(fun, [1e-10, 2e-10], options={"maxiter": 0}).success == solved
