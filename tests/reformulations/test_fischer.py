"""The Fischer-Burmeister equations and the minimum map: values, roots and Newton matrices."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given, strategies as st

from mcpsolvers._model.evaluator import UserSystem
from mcpsolvers._model.problem import linear_problem
from mcpsolvers._reformulations.fischer import Fischer, phi
from mcpsolvers._reformulations.minmap import MinMap
from support.planted import PAIRS

INF = np.inf
SEEDS, WEIGHTS = st.integers(0, 10**6), st.sampled_from([1.0, 0.8])
NUMBERS = st.builds(lambda sign, power: sign * 10**power, st.sampled_from([-1, 1]), st.floats(-100, 100))


def papers_phi(a, b, weight=1.0):
    """(1) and (2) of Munson et al., whose sign is the opposite of ours."""
    return weight * (np.sqrt(a * a + b * b) - a - b) - (1 - weight) * max(a, 0) * max(b, 0)


def at(x, f, lower, upper, matrix):
    """A linear system with F(x) = f, and its Jacobian."""
    system = UserSystem(linear_problem(matrix, f - matrix @ x, (lower, upper)))
    return system, system.jac(x)


def newton_matrix(reformulation, x, f, jac):
    return jac.combine(*reformulation.diagonals(x, f, jac)).export()


def differences(reformulation, x, f, matrix, h):
    """The Jacobian of the reformulation at x, where F is f."""
    value = reformulation.value
    steps = h * np.eye(len(x))
    return np.array([value(x + d, f + matrix @ d) - value(x - d, f - matrix @ d) for d in steps]).T / (2 * h)


def test_the_figures_of_section_4_1():
    assert -phi(np.array([1e-4]), np.array([1e4]))[0] == pytest.approx(-1e-4, rel=1e-8)
    assert phi(np.array([1e200]), np.array([1e200]))[0] == pytest.approx((2 - 2**0.5) * 1e200)


@given(NUMBERS, NUMBERS)
def test_phi_is_accurate_at_any_magnitudes(a, b):
    with localcontext() as context:
        context.prec = 450
        exact = Decimal(a) + Decimal(b) - (Decimal(a) ** 2 + Decimal(b) ** 2).sqrt()
    assert phi(np.array([a]), np.array([b]))[0] == pytest.approx(float(exact), rel=1e-14, abs=0)


@given(SEEDS, WEIGHTS)
def test_the_four_kinds_of_bounds_follow_the_paper(seed, weight):
    x, f = 2 * np.random.default_rng(seed).normal(size=(2, 4))
    system, _ = at(x, f, [-1, -INF, -1, -INF], [INF, 1, 1, INF], np.eye(4))
    expected = [
        papers_phi(x[0] + 1, f[0], weight),
        -papers_phi(1 - x[1], -f[1], weight),
        papers_phi(x[2] + 1, papers_phi(1 - x[2], -f[2], weight)),
        -f[3],
    ]
    np.testing.assert_allclose(-Fischer(system, weight).value(x, f), expected, atol=1e-12)


@pytest.mark.parametrize("make", [Fischer, lambda system: Fischer(system, 0.8), MinMap])
def test_the_roots_are_exactly_the_solutions(make):
    lower, upper, x, f = PAIRS.T
    value = make(at(x, f, lower, upper, np.eye(10))[0]).value
    assert not value(x, f).any()
    # The last two variables are fixed, so any F will do for them.
    assert list(value(x, np.where(f == 0, 1e-9, -f)) != 0) == [True] * 8 + [False] * 2
    assert value(x + 1e-9, np.where(f == 0, 1.0, f)).all()


@given(SEEDS, st.sampled_from([1.0, 0.8, None]))
def test_the_newton_matrix_is_the_jacobian_where_there_is_one(seed, weight):
    random, (lower, upper, *_) = np.random.default_rng(seed), PAIRS.T
    x, f, matrix = 2 * random.normal(size=10), random.normal(size=10), random.normal(size=(10, 10))
    system, jac = at(x, f, lower, upper, matrix)
    made = MinMap(system) if weight is None else Fischer(system, weight)
    np.testing.assert_allclose(
        newton_matrix(made, x, f, jac), differences(made, x, f, matrix, 1e-7), atol=1e-5
    )


@given(SEEDS, WEIGHTS)
def test_at_kinks_it_is_a_limit_of_jacobians(seed, weight):
    """That is the definition of the B-subdifferential. One sequence must serve all the rows at once."""
    random = np.random.default_rng(seed)
    lower, upper = np.array([[0, -INF, 0, -1, 0, -1, -INF], [INF, 0, 1, 0, INF, 0, INF]])
    x, f, matrix = np.zeros(7), np.array([0, 0, 0, 0, 2.0, -1, 0]), random.normal(size=(7, 7))
    system, jac = at(x, f, lower, upper, matrix)
    made, inward = Fischer(system, weight), 1e-9 * np.array([1, -1, 1, -1, -1e-9, 1e-9, 0])
    nearby = newton_matrix(made, inward, f + matrix @ inward, jac)
    np.testing.assert_allclose(newton_matrix(made, x, f, jac), nearby, atol=1e-6)


@pytest.mark.parametrize("f", [-1.0, 0.0, 1.0])
def test_a_fixed_variable_has_a_finite_row_that_holds_it(f):
    x, f = np.ones(1), np.array([f])
    system, jac = at(x, f, 1, 1, np.eye(1))
    assert 0 < newton_matrix(Fischer(system, 0.8), x, f, jac)[0, 0] < 10


def test_a_tie_in_the_minimum_map_gives_a_unit_row():
    x, f = np.array([1.0, 1.0, 1.0]), np.array([1.0, -2.0, 0.5])
    system, jac = at(x, f, 0, 3, np.full((3, 3), 7.0))
    np.testing.assert_array_equal(newton_matrix(MinMap(system), x, f, jac), [[1, 0, 0], [0, 1, 0], [7, 7, 7]])
