"""Inputs that could be read as something else: labels in another order, booleans, complex objects."""

import math

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from mcpsolvers import (
    Problem,
    Status,
    diagnose,
    root_mcp,
    root_mcp_batch,
    sensitivity,
    solve,
    solve_inequalities,
    solve_lcp,
    solve_vi,
    sweep,
)

pd = pytest.importorskip("pandas")
FUELS = ["coal", "gas"]
START = pd.Series(0.0, FUELS)
MATRIX = pd.DataFrame([[2.0, 0], [0, 1]], FUELS, FUELS)


def slopes():
    return sensitivity(lambda x, p: x - [p["coal"], p["gas"]], START + 1, {"coal": 1.0, "gas": 1.0})


def assigned(order):
    problem = Problem(lambda x: x - 9, START)
    problem.bounds = 0, pd.Series({"coal": 1, "gas": 5})[order]
    return solve(problem).x


def by_fuel(order, coal, gas):
    return pd.Series({"coal": coal, "gas": gas})[order]


# Each gives (1, 5) if the order is right.
LABELLED = {
    "q": lambda o: solve_lcp(MATRIX, by_fuel(o, -2, -5)).x,
    "columns of M": lambda o: solve_lcp(MATRIX[o], [-2, -5]).x,
    "start of an LCP": lambda o: solve_lcp(MATRIX, [-2, -5], x0=START[o]).x,
    "upper": lambda o: root_mcp(lambda x: x - 9, START, (0, by_fuel(o, 1, 5))).x,
    "both sides": lambda o: root_mcp(lambda x: x - 9, [0, 0], (START, by_fuel(o, 1, 5))).x,
    "names": lambda o: root_mcp(lambda x: x - [1, 5], START[o], names=FUELS).x,
    "value of F": lambda o: root_mcp(lambda x: by_fuel(o, x[0] - 1, x[1] - 5), START).x,
    "Jacobian": lambda o: root_mcp(lambda x: x * [2, 1] - [2, 5], START, jac=lambda x: MATRIX[o]).x,
    "pattern": lambda o: root_mcp(lambda x: x - [1, 5], START, jac_sparsity=MATRIX.loc[o]).x,
    "assigned": assigned,
    "sweep": lambda o: sweep(lambda x, p: x - p, START, [9], (0, by_fuel(o, 1, 5))).x[0],
    "batch bounds": lambda o: root_mcp_batch(lambda x: x - 9, MATRIX, (0, by_fuel(o, 1, 5))).x[0],
    "batch members": lambda o: root_mcp_batch(
        np.subtract, START.to_frame(), args=by_fuel(o, 1, 5).to_frame()
    ).x[:, 0],
    "forward": lambda o: slopes().forward(by_fuel(o, 1, 5)),
    "adjoint": lambda o: slopes().adjoint(by_fuel(o, 1, 5)),
    "inequalities": lambda o: solve_inequalities(MATRIX, by_fuel(o, 2, 5), x0=[1, 5]).x,
    "vi": lambda o: solve_vi(lambda x: x - 9, START, bounds=(0, by_fuel(o, 1, 5))).x,
}


@pytest.mark.parametrize("case", LABELLED)
def test_the_same_labels_in_another_order_are_refused_by_name(case):
    assert LABELLED[case](FUELS) == pytest.approx([1, 5])
    with pytest.raises(ValueError, match=r"different orders: entry 0 is '(gas|coal)'"):
        LABELLED[case](FUELS[::-1])


def test_other_labels_are_read_by_position():
    assert solve_lcp(MATRIX, pd.Series([-2, -5], ["mine", "well"])).x == pytest.approx([1, 5])


def test_a_sweep_checks_the_labels_of_its_moving_bounds():
    orders = [FUELS, FUELS[::-1]]
    result = sweep(lambda x, k: x - 9, START, [0, 1], lambda k: (0, by_fuel(orders[k], 1, 5)))
    assert result.status.tolist() == [Status.SOLVED, Status.ERROR]
    assert "different orders" in result[1].message


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x**2 == 4,
        lambda x: [x[0] - 1, x[1] == 4],
        lambda x: (float(x[0]) >= 1, x[1]),
        lambda x: pd.Series(x) > 1,
        lambda x: np.array([x[0], x[1] > 1], dtype=object),
    ],
    ids=range(5),
)
def test_a_comparison_is_no_value(fun):
    for call in (
        lambda: root_mcp(fun, [1.0, 1.0]),
        lambda: solve_vi(lambda x: x, [1.0, 1.0], NonlinearConstraint(fun, 0, 0)),
        lambda: solve_inequalities(fun, x0=[1.0, 1.0]),
    ):
        with pytest.raises(TypeError, match="True or False"):
            call()


def test_a_batch_reads_values_as_a_single_solve_does():
    with pytest.raises(TypeError, match="not a comparison"):
        root_mcp_batch(lambda x: x**2 == 4, np.ones((3, 1)))
    sqrt = pytest.importorskip("sympy").sqrt
    result = root_mcp_batch(lambda points: [[sqrt(x) - 0.1] for x in points[:, 0]], [[9.0], [4.0]])
    assert result.success.all() and np.allclose(result.x, 0.01)


def test_a_complex_sympy_value_means_undefined():
    sympy = pytest.importorskip("sympy")

    def root(x):
        return [sympy.sqrt(x[0]) - 0.1]

    for jac in (None, lambda x: sympy.Matrix([[0.5 / sympy.sqrt(x[0])]])):
        assert root_mcp(root, [9.0], jac=jac).x == pytest.approx(0.01, abs=1e-7)
    assert root_mcp(root, [-9.0], (None, -1)).status is Status.DOMAIN_ERROR
    assert diagnose(Problem(root, [-9.0], (None, -1))).findings[0].kind == "undefined"
    with pytest.raises(ValueError, match="real numbers"):
        root_mcp(lambda x: [sympy.Symbol("tax") - x[0]], [1.0])


@pytest.mark.parametrize(
    "message",
    [
        "math domain error",
        "expected a positive input, got 0.0",
        "expected a nonnegative input, got -1.0",
        "expected a number in range from -1 up to 1, got 2.0",
        "expected a number between -1 and 1, got 1.0",
        "expected a finite input, got inf",
        "expected argument value > -1, got -1.0",
        "expected argument value not less than 1, got 0.0",
        "expected a noninteger or positive integer, got 0.0",
    ],
)
def test_every_wording_of_a_domain_error(message):
    def fun(x):
        if x[0] <= 0:
            raise ValueError(message)
        return math.log(x[0]) - 1

    assert root_mcp(fun, [0.0], (0, None)).x == pytest.approx(math.e)


def test_a_like_wording_from_the_users_own_check_propagates():
    def fun(x):
        raise ValueError("expected a number of firms")

    with pytest.raises(ValueError, match="firms"):
        root_mcp(fun, [0.0])
