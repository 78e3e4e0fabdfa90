"""The residual, and the views of a system that methods work on."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

from mcpsolvers import Problem
from mcpsolvers._model.evaluator import UserSystem
from mcpsolvers._model.system import Extended, defined_start
from support.planted import planted
from support.small_models import Recorded

INF = np.inf


@given(st.integers(0, 10**6))
def test_the_residual_is_the_natural_one(seed):
    user, (x, f) = UserSystem(planted()[0]), 3 * np.random.default_rng(seed).normal(size=(2, 10))
    np.testing.assert_allclose(user.residual(x, f), x - np.clip(x - f, user.lower, user.upper), atol=1e-14)


def test_a_large_x_does_not_swallow_a_small_f_and_nan_is_no_small_error():
    user = UserSystem(Problem(lambda x: x, [0.0, 0.0], (0, INF)))
    assert user.error(np.array([1e18, 0]), np.array([1e-3, 0])) == 1e-3
    assert np.isnan(user.error(np.ones(2), np.array([0, np.nan])))


def test_a_freed_equation_keeps_its_bounds_as_a_domain():
    user = UserSystem(Problem(lambda x: x + 1, [0.0, 0.0], (0, 5)), equations=[True, False])
    freed, x, f = user.freed(), np.zeros(2), np.array([1.0, 2.0])
    assert list(freed.residual(x, f)) == [1, 0] and list(user.residual(x, f)) == [0, 0]
    assert freed.error(x, f) == user.error(x, f) == 1
    assert list(freed.project(np.array([-1.0, 9.0]))) == [0, 5]
    assert list(freed.has_lower) == [False, True] and user.has_lower.all()


@pytest.mark.parametrize(("keep_feasible", "value", "slope"), [(True, -3, 2), (False, 1, -2)])
def test_the_extension_beyond_the_box(keep_feasible, value, slope):
    fun = Recorded(lambda x: x**2)
    extended = Extended(UserSystem(Problem(fun, [2.0], (1, INF), jac=lambda x: 2 * x)), keep_feasible)
    x = extended.project(np.array([-1.0]))
    assert (extended.fun(x)[0], extended.jac(x).export()[0, 0]) == (value, slope)
    assert (np.min(fun.points) >= 1) == keep_feasible


@pytest.mark.parametrize(
    ("fun", "x0", "bounds"),
    [
        (np.log, [0.0], (0, INF)),
        (lambda x: np.log(x * (1 - x)), [7.0], (0, 1)),
        (lambda x: 1 / (x - x[::-1]), [1.0, 1.0], (0, INF)),
        (lambda x: np.sqrt(-x - 50), [0.0], (-INF, INF)),
        (np.exp, [1e4], (-INF, INF)),
    ],
)
def test_an_undefined_start_is_moved_within_the_box(fun, x0, bounds):
    recorded = Recorded(fun)
    with np.errstate(all="ignore"):
        x, f = defined_start(UserSystem(Problem(recorded, x0, bounds)), np.array(x0))
    assert np.isfinite(f).all() and np.array_equal(f, fun(x))
    assert bounds[0] <= np.min(recorded.points) and np.max(recorded.points) <= bounds[1]


def test_an_infinite_derivative_gets_a_steep_stand_in():
    user = UserSystem(Problem(np.sqrt, [0.0], (0, INF), jac=lambda x: 0.5 / np.sqrt(x)))
    with np.errstate(all="ignore"):
        assert 100 < user.jac(np.zeros(1)).export()[0, 0] < INF
