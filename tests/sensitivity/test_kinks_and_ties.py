"""Derivatives where the solution is not unique, or has a kink."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse
from scipy.optimize import OptimizeWarning

from mcpsolvers import root_mcp, sensitivity

pytestmark = pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
NAMES = ["first", "second", "price", "demand"]
CAPACITIES = (0, [40, 40, np.inf, np.inf])


def twin_plants(x, p):
    first, second, price, demand = x
    margin = 20 + p["tax"] - price
    return np.array([margin + p["levy"], margin, first + second - demand, demand - (100 - 2 * price)])


def test_what_a_tie_leaves_open_is_named_and_the_rest_is_given():
    with pytest.warns(OptimizeWarning, match="not determine first, second, so.*change of levy"):
        result = sensitivity(twin_plants, [20, 30, 25, 50], {"tax": 5, "levy": 0}, CAPACITIES, names=NAMES)
    assert result.singular and not result.success and result.undetermined.tolist() == [1, 1, 0, 0]
    np.testing.assert_allclose(result.dxdp, [[np.nan] * 2] * 2 + [[1, np.nan], [-2, np.nan]])
    np.testing.assert_allclose(result.forward([2, 0]), [np.nan, np.nan, 2, -4])
    total, one_plant = result.adjoint([[1, 1, 0, 0], [1, 0, 0, 0]])
    np.testing.assert_allclose([total, one_plant], [[-2, np.nan], [np.nan, np.nan]])


@given(st.integers(0, 10**6))
def test_a_tie_in_any_units(seed):
    rows, units = 10 ** np.random.default_rng(seed).uniform([[-6], [-1]], [[3], [7]], (2, 4))

    def fun(x, tax):
        return rows * twin_plants(x / units, {"tax": tax, "levy": 0})

    slopes = sensitivity(fun, units * [20, 30, 25, 50], 5.0, (0, None)).dxdp
    np.testing.assert_allclose(slopes / units, [np.nan, np.nan, 1, -2], rtol=1e-6)


def test_many_ties_in_a_sparse_model():
    markets = 400
    M = sparse.kron(sparse.identity(markets), [[0, 0, -1], [0, 0, -1], [1, 1, 2.0]], format="csr")

    def fun(x, tax):
        return M @ x + np.tile([20 + tax, 20 + tax, -100], markets)

    result = sensitivity(fun, np.tile([20, 30, 25], markets), 5.0, (0, None), jac=lambda x, tax: M)
    np.testing.assert_allclose(result.dxdp, np.tile([np.nan, np.nan, 1], markets))
    assert result.adjoint(np.tile([1, 1, 0], markets)) == pytest.approx(-2 * markets)


@settings(max_examples=30)
@given(st.integers(1, 6), st.integers(0, 10**6), st.booleans())
def test_one_sided_derivatives_against_solving_again(n, seed, with_jac_p):
    rng = np.random.default_rng(seed)
    A, S = rng.normal(size=(2, n, n))
    M, B, C = A @ A.T + S - S.T + np.eye(n), rng.normal(size=(n, 3)), rng.normal(size=(n, 3)) * [0, 1, 1]
    # Degenerate at the lower bound, the same but a trace inside, degenerate at the upper, free, and active.
    kinds = rng.integers(5, size=n)
    x = np.choose(kinds, [0, 1e-15, 2, 1, 0])
    q = (kinds == 4) - M @ x - x**3

    def fun(x, p):
        return M @ x + x**3 + B @ p + q

    def bounds(p):
        return C @ p, 2 - C @ p

    result = sensitivity(fun, x, np.zeros(3), bounds, jac_p=(lambda x, p: B) if with_jac_p else None)
    assert np.array_equal(result.degenerate, kinds < 3)
    for dp in rng.normal(size=3) * [[1], [-1]]:
        moved = root_mcp(fun, x, bounds(1e-7 * dp), args=(1e-7 * dp,), tol=1e-13)
        np.testing.assert_allclose(result.forward(dp), (moved.x - x) / 1e-7, atol=1e-4)


def test_a_capacity_of_zero_at_a_kink():
    result = sensitivity(lambda x, p: x - p[1], [0], [0, 0], lambda p: (0, p[0]))
    slopes = [result.forward(dp)[0] for dp in ([1, 2], [2, 1], [1, -1], [-1, 0])]
    np.testing.assert_allclose(slopes, [1, 1, 0, np.nan])


def test_a_kink_beside_a_tie():
    """The first plant is full and has no margin. A levy empties it at once, and a subsidy does nothing."""
    result = sensitivity(twin_plants, [40, 10, 25, 50], {"tax": 5, "levy": 0}, CAPACITIES)
    np.testing.assert_allclose(result.forward([1, 0]), [np.nan, np.nan, 1, -2])
    np.testing.assert_allclose(result.forward([1, -1]), [0, -2, 1, -2], atol=1e-9)
    assert np.isnan(result.forward([0, 1])).all()


def test_a_kink_in_every_pair_of_a_large_model():
    M = sparse.diags([-1.0, 4.0, -1.0], [-1, 0, 1], shape=(500, 500), format="csr")
    load = np.sin(np.arange(500) / 9)
    result = sensitivity(lambda x, p: M @ x - p * load, np.zeros(500), 0.0, (0, None), jac=lambda x, p: M)
    change = result.forward(1e-9) * 1e9
    assert np.abs(np.minimum(change, M @ change - load)).max() < 1e-8


def test_the_table_has_the_names_of_variables_and_parameters():
    names = ["flow[a]", "flow[b]"]
    result = sensitivity(lambda x, p: x - [p["u"], 3 * p["v"]], [1, 3], {"u": 1, "v": 1}, names=names)
    assert result.to_frame().loc["flow[b]", "v"] == pytest.approx(3)
    assert result.to_frame("flow")["u"].to_dict() == pytest.approx({"a": 1, "b": 0})


@pytest.mark.parametrize("slope", [2, 3])
def test_a_surplus_equation_must_move_with_the_others(slope):
    def fun(x, p):
        return np.array([x[0] - p, 2 * x[0] - 2 - slope * (p - 1)])

    result = sensitivity(fun, [1, 0], 1.0, ([0, 0], [9, 0]), equations=[False, True])
    assert result.success == (slope == 2) and ("surplus equation F[1]" in result.message) == (slope == 3)
