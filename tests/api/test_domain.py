"""Functions that are not defined everywhere."""

import math

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import linalg

import mcpsolvers
from mcpsolvers import Status, available_methods, root_mcp
from support.small_models import Recorded, assert_solves


def raising(error):
    def fail():
        raise error

    return fail


UNDEFINED = {
    "nan": lambda: np.nan,
    "inf": lambda: np.inf,
    "-inf": lambda: -np.inf,
    "complex": lambda: (-1.0) ** 0.5,
    "zero division": lambda: 1 / 0,
    "overflow": lambda: math.exp(1e9),
    "math.log": lambda: math.log(-1),
    "math.sqrt": lambda: math.sqrt(-1),
    "math.acos": lambda: math.acos(2),
    "math.pow": lambda: math.pow(-1, 0.5),
    "floating point": raising(FloatingPointError()),
    "not positive definite": lambda: np.linalg.cholesky([[-1.0]]),
    "singular": lambda: np.linalg.inv([[0.0]]),
    "singular in SciPy": lambda: linalg.solve([[1.0, 1.0], [1.0, 1.0]], [1.0, 2.0]),
    "overflow before SciPy": lambda: linalg.solve([[np.inf]], [1.0]),
}


@pytest.mark.parametrize("kind", UNDEFINED)
def test_an_undefined_trial_point_shortens_the_step(kind):
    # Newton's step from 10 leads to -13.
    fun = Recorded(lambda x: [math.log(x[0]) if x[0] > 0 else UNDEFINED[kind]()])
    result = root_mcp(fun, [10.0], method="semismooth", jac=lambda x: 1 / x[0])
    assert result.success
    assert result.x == pytest.approx([1])
    assert min(fun.points) < 0


@pytest.mark.parametrize("kind", UNDEFINED)
def test_an_undefined_start_moves_inward(kind):
    result = root_mcp(lambda x: [math.log(x[0] / 2) if x[0] > 0 else UNDEFINED[kind]()], [0.0], (0, None))
    assert result.success
    assert result.x == pytest.approx([2])


@pytest.mark.parametrize("kind", UNDEFINED)
def test_a_function_defined_nowhere_is_a_result(kind):
    fun = Recorded(lambda x: [UNDEFINED[kind]()])
    result = root_mcp(fun, [-1.0], (0, 1))
    assert (result.success, result.status, result.x.tolist()) == (False, Status.DOMAIN_ERROR, [0])
    assert result.nfev == len(fun.points)


@pytest.mark.parametrize("matrix", [np.ones(2), np.ones((2, 3))])
def test_a_matrix_of_the_wrong_shape_is_a_mistake_and_no_domain_error(matrix):
    with pytest.raises(np.linalg.LinAlgError, match="dimension"):
        root_mcp(lambda x: np.linalg.solve(matrix, x), [1.0, 1.0])


def test_a_failed_cholesky_factorization_shortens_the_step_at_every_entry_point():
    tried = []

    def fun(x, p=0.6):
        tried.append(x[0])
        return np.array([p - np.linalg.cholesky([[1, x[0]], [x[0], 1]])[1, 1]])

    def members(x):
        return np.array([fun(row) for row in x])

    bounds = (0, np.inf)
    routes = [
        lambda: root_mcp(fun, [0.1], bounds).x,
        lambda: mcpsolvers.sweep(fun, [0.1], [0.6], bounds)[0]["x"],
        lambda: mcpsolvers.find_solutions(mcpsolvers.Problem(fun, [0.1], bounds), limit=1)[0].x,
        lambda: mcpsolvers.root_mcp_batch(members, [[0.1], [0.7]], bounds).x[0],
        lambda: mcpsolvers.solve_vi(fun, [0.1], (), bounds).x,
    ]
    for route in routes:
        tried.clear()
        assert route() == pytest.approx([0.8])
        assert max(tried) > 1


def test_a_masked_value_is_undefined():
    # Under the mask lies the argument, 0, which would pass for a root.
    result = root_mcp(lambda x: np.ma.log(x), [0.0], (0, None))
    assert result.x == pytest.approx([1])


@pytest.mark.parametrize("method", available_methods())
@pytest.mark.parametrize("jac", ["2-point", "3-point", "exact"])
def test_f_and_its_jacobian_are_evaluated_only_in_the_box(method, jac):
    lower, upper = np.array([0, 0, 1, 2.0]), np.array([np.inf, 1, 3, 2])
    fun = Recorded(lambda x: np.array([x[0] ** 1.5 + x[1], x[1] ** 1.5 - x[2], x[2] ** 2 - 2 * x[3], x[0]]))
    exact = Recorded(
        lambda x: [
            [1.5 * x[0] ** 0.5, 1, 0, 0],
            [0, 1.5 * x[1] ** 0.5, -1, 0],
            [0, 0, 2 * x[2], -2],
            [1, 0, 0, 0],
        ]
    )
    result = root_mcp(fun, [9, -1, 9, 9], (lower, upper), method, jac=exact if jac == "exact" else jac)
    assert_solves(result, fun, lower, upper)
    points = np.array(fun.points + exact.points)
    assert np.all((lower <= points) & (points <= upper))


@given(st.integers(0, 10**6))
def test_markets_with_logarithms_solve_from_any_start(seed):
    random = np.random.default_rng(seed)
    demand, cost = random.uniform(0.5, 5, (2, 4))
    fun = Recorded(lambda p: np.log(p / cost) + 0.1 * p.sum() - demand / np.sqrt(p))
    assert_solves(root_mcp(fun, random.choice([-1, 0, 1e-4, 1, 100], 4), (0, None)), fun)
    assert np.min(fun.points) >= 0


@pytest.mark.parametrize(
    "error", [KeyError("gas"), ValueError("shapes differ"), TypeError(), KeyboardInterrupt()]
)
@pytest.mark.parametrize("culprit", ["start", "trial", "jac"])
def test_any_other_exception_propagates(error, culprit):
    def fun(x):
        if culprit == "start" or (culprit == "trial" and x[0] != 3):
            raise error
        return x**2 - 1

    with pytest.raises(type(error)) as caught:
        root_mcp(fun, [3.0], jac=lambda x: raising(error)() if culprit == "jac" else 2 * x[0])
    assert caught.value is error


@pytest.mark.parametrize("jac", [None, lambda x: 0.5 / np.sqrt(x[0]), lambda x: 0.5 / math.sqrt(x[0])])
def test_an_infinite_derivative_at_the_start_or_the_solution(jac):
    assert root_mcp(lambda x: np.sqrt(x) - 2, [0.0], (0, None), jac=jac).x == pytest.approx([4])
    result = root_mcp(lambda x: np.sqrt(x) + 1, [5.0], (0, None), jac=jac)
    assert (result.success, result.x[0]) == (True, 0)


def test_a_start_on_a_pole_between_variables():
    def fun(x):
        return np.array([1 / (x[0] - x[1]) ** 2 - 1, x[1] - 1])

    assert_solves(root_mcp(fun, [1.0, 1.0]), fun, -np.inf)


def test_numpy_set_to_raise_does_not_break_a_solve():
    with np.errstate(all="raise"):
        result = root_mcp(np.log, [0.0], (0, None))
    assert result.x == pytest.approx([1])
