import numpy as np
import pytest
from hypothesis import given, strategies as st

from mcpsolvers import Problem
from mcpsolvers._model.evaluator import UserSystem
from mcpsolvers._reformulations.exact_penalty import ExactPenalty

LOWER = np.array([-np.inf, 0.0, -np.inf, -1.0, 0.5])
UPPER = np.array([np.inf, np.inf, 2.0, 3.0, 0.6])
seeds, penalties = st.integers(0, 10**6), st.floats(1e-2, 1e3)


def penalty(c, zeta=0.2, lower=LOWER, upper=UPPER):
    return ExactPenalty(UserSystem(Problem(abs, np.zeros(len(lower)), (lower, upper))), c, zeta)


def by_definition(x, f, c, zeta):
    """Equations (4), (6) and (11), with each finite bound as a constraint."""
    low, high = np.isfinite(LOWER), np.isfinite(UPPER)
    g = np.concatenate([(LOWER - x)[low], (x - UPPER)[high]])
    rows = np.vstack([-np.eye(5)[low], np.eye(5)[high]])
    estimate = -np.linalg.solve(rows @ rows.T + zeta**2 * np.diag(g**2), rows @ f)
    a = np.maximum(g, -estimate / c)
    value = f + rows.T @ (estimate + c * a)
    return value, a @ a / c**2 - value @ value


@given(seeds, penalties, st.floats(0.1, 5))
def test_the_closed_form_is_the_definition(seed, c, zeta):
    x, f = np.random.default_rng(seed).normal(0, [[2], [20]], (2, 5))
    value, test = by_definition(x, f, c, zeta)
    np.testing.assert_allclose(penalty(c, zeta).value(x, f), value, rtol=1e-8, atol=1e-8)
    assert penalty(1.0, zeta).test(x, f, 2.0)(c) == pytest.approx(test, rel=1e-7)


@given(seeds, penalties)
def test_it_vanishes_at_every_kkt_point_for_every_c(seed, c):
    random = np.random.default_rng(seed)
    lower, upper = np.append(LOWER, 1.0), np.append(UPPER, 1.0)
    point = random.normal(0, 3, 6)
    x = np.clip(point, lower, upper)
    f = (x - point) * random.choice([0, 1, 1e12], 6)
    np.testing.assert_allclose(penalty(c, 0.2, lower, upper).value(x, f), 0, atol=1e-30)


def test_the_misprinted_example_is_a_root():
    assert penalty(5.0, 0.2, np.zeros(1), np.ones(1)).value(np.zeros(1), np.array([2.0])) == 0


def test_on_the_orthant_it_is_formula_13():
    x, f = np.random.default_rng(0).normal(0, [[1], [30]], (2, 50))
    expected = np.minimum(0.04 * x**2 / (1 + 0.04 * x**2) * f + 5 * x, f)
    np.testing.assert_allclose(penalty(5.0, 0.2, np.zeros(50), np.full(50, np.inf)).value(x, f), expected)


@given(seeds)
def test_the_diagonals_are_the_derivatives(seed):
    x, f = np.random.default_rng(seed).normal(0, [[1], [30]], (2, 5))
    value, h = penalty(2.0).value, 1e-7
    da, db = penalty(2.0).diagonals(x, f, None)
    np.testing.assert_allclose(da, (value(x + h, f) - value(x - h, f)) / (2 * h), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(db, (value(x, f + h) - value(x, f - h)) / (2 * h), rtol=1e-5, atol=1e-5)


def test_the_test_function_exposes_a_false_root():
    # Case 3 in the proof of Theorem 4.1: x < 0 and F = -c (1 + zeta^2 x^2) / (zeta^2 x).
    x, f, orthant = np.array([-5.0]), np.array([50.0]), penalty(5.0, 0.2, np.zeros(1), np.full(1, np.inf))
    assert orthant.value(x, f) == pytest.approx(0, abs=1e-12)
    assert orthant.test(x, f, 2.0)(5.0) > 0 > orthant.test(x, f, 2.0)(10.0)
