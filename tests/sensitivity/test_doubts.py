"""Wrong derivatives of F, and an F of few digits."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from mcpsolvers import sensitivity

pytestmark = pytest.mark.filterwarnings("error")
M = np.array([[2.0, 1], [0, 2]])


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        ({"jac": lambda x, p: M.T}, "jac disagrees"),
        ({"jac": lambda x, p: 1.01 * M}, "jac disagrees"),
        ({"jac_sparsity": np.eye(2)}, "missing from jac_sparsity"),
        ({"jac_p": lambda x, p: [1, 1]}, "jac_p disagrees"),
    ],
    ids=range(4),
)
def test_a_wrong_derivative_is_no_success(slip, words):
    with pytest.warns(OptimizeWarning, match=words):
        assert not sensitivity(lambda x, p: M @ x - p, [0.25, 0.5], 1.0, **slip).success


def test_a_wrong_column_of_a_variable_at_its_bound_is_found():
    def fun(x, p):
        return M @ x - [3, 0]

    with pytest.warns(OptimizeWarning, match=r"jac disagrees .* in F\[0\],"):
        sensitivity(fun, [1, 1], 1.0, lambda p: ([-9, p], 9), jac=lambda x, p: 2 * np.eye(2))


@given(st.integers(0, 10**6))
def test_right_derivatives_pass_in_any_units(seed):
    random = np.random.default_rng(seed)
    rows, units = 10 ** random.uniform(-6, 6, 2), 10 ** random.uniform(-12, 9, 2)
    unit = 10 ** random.uniform(-9, 9)

    def fun(x, p):
        return rows * (M @ np.tanh(x / units) - np.tanh(p / unit))

    y = np.tanh(1.0) * np.array([0.25, 0.5])
    result = sensitivity(
        fun,
        units * np.arctanh(y),
        unit,
        jac=lambda x, p: rows[:, None] * M * (1 - np.tanh(x / units) ** 2) / units,
        jac_p=lambda x, p: -rows / np.cosh(p / unit) ** 2 / unit,
    )
    expected = np.array([0.25, 0.5]) / np.cosh(1.0) ** 2 / (1 - y**2) * units / unit
    np.testing.assert_allclose(result.dxdp, expected, rtol=1e-9)


@pytest.mark.parametrize("returned", [np.float32, np.float64])
@pytest.mark.parametrize("tax", [0.0, 1e-3, 1.0, 37.3])
def test_steps_suit_single_precision(returned, tax):
    def market(output, tax):
        output, tax = output.astype(np.float32), np.float32(tax)
        return (45 + np.float32(0.4) * tax + 0.5 * output - (150 - 2 * output)).astype(returned)

    result = sensitivity(market, [(105 - 0.4 * tax) / 2.5], tax, (0, None))
    assert result.dxdp == pytest.approx([-0.16], rel=2e-3)


def test_a_curved_f_in_single_precision():
    result = sensitivity(lambda x, p: np.float32(x) ** 3 - np.float32(p) ** 4, [2 ** (4 / 3)], 2.0)
    assert result.dxdp == pytest.approx([4 / 3 * 2 ** (1 / 3)], rel=2e-3)


def test_the_adjoint_of_an_operator_without_a_transpose():
    n = 150
    matrix = 3 * np.eye(n) - np.eye(n, k=1)
    operator, weights = LinearOperator((n, n), matvec=lambda v: matrix @ v), np.arange(n)
    x = np.linalg.solve(matrix, np.ones(n))
    result = sensitivity(lambda x, p: matrix @ x - p, x, 1.0, jac=lambda x, p: operator)
    assert result.adjoint(weights) == pytest.approx(weights @ x, rel=1e-7)
