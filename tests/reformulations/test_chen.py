import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import approx_fprime, root

from mcpsolvers import Problem, problems
from mcpsolvers._linalg.dense import Dense
from mcpsolvers._model.evaluator import UserSystem
from mcpsolvers._reformulations.chen import SmoothEquations
from mcpsolvers._reformulations.plus import CHKS, PLUS_FUNCTIONS, SOFTPLUS, ZANG

# Free, lower bound, upper bound, two boxes, fixed.
BOUNDS = np.array([-np.inf, 0, -np.inf, -1, 0, 1]), np.array([np.inf, np.inf, 2, 1, 3, 1])
seeds = st.integers(0, 10**6)


def equations(plus, bounds=BOUNDS):
    return SmoothEquations(UserSystem(Problem(abs, np.zeros(len(bounds[0])), bounds)), plus)


@pytest.mark.parametrize("plus", PLUS_FUNCTIONS.values(), ids=list(PLUS_FUNCTIONS))
def test_the_equations_are_4_15(plus):
    y, f = np.split(np.random.default_rng(1).normal(size=16), [10])
    x, w, v = np.split(y, [6, 8])
    a, b = x - BOUNDS[0], BOUNDS[1] - x
    expected = [
        f[:1],
        a[1:2] - plus.value(a[1:2] - f[1], 0.7),
        -b[2:3] + plus.value(b[2:3] + f[2], 0.7),
        f[3:5] - w + v,
        a[5:],
        a[3:5] - plus.value(a[3:5] - w, 0.7),
        b[3:5] - plus.value(b[3:5] - v, 0.7),
    ]
    np.testing.assert_allclose(equations(plus).value(y, f, 0.7), np.concatenate(expected), atol=1e-14)


@given(seeds, st.sampled_from([SOFTPLUS, CHKS]))
def test_the_reduced_step_and_the_gradient_are_those_of_the_full_system(seed, plus):
    random = np.random.default_rng(seed)
    M, y, smooth = random.normal(size=(6, 6)) + 5 * np.eye(6), random.normal(size=10), equations(plus)
    f, jac = M @ y[:6], Dense(M)
    full = approx_fprime(y, lambda y: smooth.value(y, M @ y[:6], 2.0), 1e-7)
    value = smooth.value(y, f, 2.0)
    linear = smooth.linearise(y, f, value, jac, 2.0, 0.0, False)
    step = smooth.complete(jac.solve_combined(linear.da, linear.db, linear.rhs), linear, value, jac)
    np.testing.assert_allclose(full @ step, -value, atol=1e-4 * (1 + abs(step).max()))
    np.testing.assert_allclose(smooth.gradient(y, f, value, jac, 2.0), value @ full, atol=1e-3)


def test_a_slope_of_zero_still_gives_the_step_in_w():
    # F = x + 5 on [0, 1], from w = 9: the solution is x = 0, w = 5, v = 0.
    smooth, jac = equations(ZANG, (np.zeros(1), np.ones(1))), Dense(np.eye(1))
    y, f = np.array([0.1, 9.0, 0.0]), np.array([5.1])
    value = smooth.value(y, f, 0.01)
    linear = smooth.linearise(y, f, value, jac, 0.01, 0.0, False)
    step = smooth.complete(jac.solve_combined(linear.da, linear.db, linear.rhs), linear, value, jac)
    np.testing.assert_allclose(y + step, [0, 5, 0], atol=1e-12)


def test_a_large_x_does_not_swallow_a_small_f():
    smooth = equations(SOFTPLUS, (np.zeros(1), np.full(1, np.inf)))
    assert smooth.value(np.array([1e17]), np.array([1e-3]), 1e-3) == 1e-3


def on_the_path(plus, beta):
    """The root of the smooth equations of Example 4.3.1, found by SciPy, and F there."""
    example = problems.chen()
    smooth, x = equations(plus, example.bounds), np.ones(2)
    for stage in np.geomspace(1, beta, 8):
        x = root(lambda x, stage=stage: smooth.value(x, example.fun(x), stage), x, tol=1e-13).x
    np.testing.assert_allclose(smooth.value(x, example.fun(x), beta), 0, atol=1e-12)
    return x, example.fun(x)


@pytest.mark.parametrize("beta", [1.0, 0.3, 0.1])
def test_the_paths_of_example_4_3_1(beta):
    central, central_f = on_the_path(CHKS, beta)
    x, f = on_the_path(SOFTPLUS, beta)
    np.testing.assert_allclose(central * central_f, beta**2)
    assert (x > 0).all() and (f > 0).all() and (x * f <= 2 * beta**2).all()
    # Figure 4.2.
    assert np.linalg.norm(x - [1, 0]) < np.linalg.norm(central - [1, 0])
