"""Scaling is exact, and a change of units leaves nearly the same scaled problem."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

from mcpsolvers import Problem, problems, solve
from mcpsolvers._model.evaluator import UserSystem
from mcpsolvers._presolve.scaling import scaled
from support.planted import planted
from support.problem_checks import dense

SEEDS = st.integers(0, 10**6)
MODELS = st.sampled_from([planted()[0], problems.nash_cournot(), problems.hs071(), problems.josephy(2)])


def in_other_units(problem, seed, decades):
    rows, columns = 10 ** np.random.default_rng(seed).uniform(-decades, decades, (2, problem.x0.size))
    changed = Problem(
        lambda y: rows * problem.fun(columns * y),
        problem.x0 / columns,
        tuple(bound / columns for bound in problem.bounds),
        jac=lambda y: rows[:, None] * dense(problem.jac(columns * y)) * columns,
    )
    return changed, columns


def view(problem, kind):
    user = UserSystem(problem)
    x = user.project(user.x0)
    return user, *scaled(user, x, user.fun(x), kind)


@given(MODELS, SEEDS, st.sampled_from(["rows", "full", "none"]))
def test_scaling_changes_no_digit(problem, seed, kind):
    user, system, (y, f) = view(in_other_units(problem, seed, 4)[0], kind)
    x = user.project(user.x0)
    np.testing.assert_array_equal(system.to_user(y), x)
    np.testing.assert_array_equal(system.from_user(x), y)
    np.testing.assert_array_equal(system.fun(y), f)
    np.testing.assert_array_equal(system.to_user(system.lower), user.lower)
    np.testing.assert_array_equal(system.to_user(system.upper), user.upper)
    assert system.error(y, f) == user.error(x, user.fun(x))


@given(MODELS, SEEDS, st.sampled_from(["rows", "full"]))
def test_the_scaled_jacobian_is_that_of_the_scaled_function_with_rows_near_one(problem, seed, kind):
    _, system, (y, _) = view(in_other_units(problem, seed, 1)[0], kind)
    jac, direction = system.jac(y), 1e-7 * np.random.default_rng(seed).normal(size=system.n) * np.abs(y)
    slopes = (system.fun(y + direction) - system.fun(y - direction)) / 2
    np.testing.assert_allclose(jac.matvec(direction), slopes, atol=1e-5 * np.abs(direction).max())
    assert np.all((jac.row_norms() > 0.5) & (jac.row_norms() < 2))


@given(MODELS, SEEDS)
def test_a_change_of_units_gives_nearly_the_same_scaled_problem(problem, seed):
    def magnitudes(model):
        _, system, (y, f) = view(model, "full")
        numbers = np.concatenate([y, f, system.jac(y).export().ravel()])
        return np.abs(numbers)

    before, after = magnitudes(problem), magnitudes(in_other_units(problem, seed, 6)[0])
    # The units differ by up to 1e12. Rounding to powers of two alone accounts for a factor of four.
    present = before > 1e-10
    assert np.abs(np.log2(after[present] / before[present])).max() <= 3.5


@pytest.mark.parametrize("method", ["auto", "interior", "semismooth", "proxi"])
@pytest.mark.parametrize("seed", range(3))
def test_a_change_of_units_does_not_change_the_answer(method, seed):
    problem, solution = planted()
    changed, columns = in_other_units(problem, seed, 3)
    result = solve(changed, method)
    assert result.success
    np.testing.assert_allclose(result.x * columns, solution, atol=1e-4)


@pytest.mark.parametrize("form", [csr_array, aslinearoperator])
@pytest.mark.parametrize("size", [0.0, 1e-200, 1e150])
def test_extreme_derivatives_give_finite_scales(form, size):
    problem = Problem(lambda x: size * x + 1, np.zeros(130), jac=lambda x: form(size * np.eye(130)))
    with np.errstate(all="ignore"):
        _, system, (y, f) = view(problem, "full")
    assert np.all(np.isfinite(f) & (f > 0)) and np.all(system.to_user(y + 1) > 0)
