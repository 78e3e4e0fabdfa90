"""The scaling that finds a program's structure again, however its rows were written."""

import numpy as np
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from mcpsolvers import Problem, solve
from mcpsolvers._model.evaluator import UserSystem
from mcpsolvers._presolve.symmetry import symmetric

SEEDS = st.integers(0, 10**6)
PRIMAL, EQUATIONS = 24, 8


def program(random):
    """The conditions of a convex quadratic program with equations, no two in the same variables."""
    root = random.normal(size=(PRIMAL, PRIMAL)) * (random.random((PRIMAL, PRIMAL)) < 0.1)
    rows = random.normal(size=(EQUATIONS, PRIMAL)) * (random.random((EQUATIONS, PRIMAL)) < 0.3)
    rows[:, :EQUATIONS] = np.eye(EQUATIONS)
    matrix = np.block([[root @ root.T + 0.1 * np.eye(PRIMAL), -rows.T], [rows, np.zeros((EQUATIONS,) * 2)]])
    return matrix, np.append(random.normal(size=PRIMAL), -rows @ random.random(PRIMAL))


def problem_of(matrix, q):
    lower = np.append(np.zeros(PRIMAL), np.full(EQUATIONS, -np.inf))
    return Problem(lambda x: matrix @ x + q, np.zeros(len(q)), (lower, np.inf), jac=lambda x: matrix)


def rewritten(random, matrix, q):
    """With rows in other units, and the equations in another order and with other signs."""
    order = np.append(np.arange(PRIMAL), PRIMAL + random.permutation(EQUATIONS))
    factors = 10 ** random.uniform(-4, 4, len(q)) * np.append(
        np.ones(PRIMAL), random.choice([-1, 1], EQUATIONS)
    )
    return factors[:, None] * matrix[order], factors * q[order]


def scaled_matrix(matrix, q):
    with np.errstate(all="ignore"):
        view, (x, _) = symmetric(UserSystem(problem_of(matrix, q), None), np.zeros(len(q)), q)
    return view, view.jac(x).export()


@given(SEEDS)
def test_a_rewritten_program_becomes_monotone_and_symmetric_again(seed):
    random = np.random.default_rng(seed)
    view, scaled = scaled_matrix(*rewritten(random, *program(random)))
    assert view.is_symmetrizable
    assert_allclose(view.signs[:, None] * scaled, (view.signs[:, None] * scaled).T, atol=1e-12)
    assert np.linalg.eigvalsh(scaled + scaled.T).min() > -1e-12
    assert 0.1 < np.abs(scaled).max() < 10


@given(SEEDS)
def test_a_rewritten_program_has_the_same_solution(seed):
    random = np.random.default_rng(seed)
    matrix, q = program(random)
    plain = solve(problem_of(matrix, q), "lemke")
    other = solve(problem_of(*rewritten(random, matrix, q)), "interior", options={"scaling": "symmetric"})
    assert other.success
    assert_allclose(other.x[:PRIMAL], plain.x[:PRIMAL], atol=1e-5)


def test_noise_in_the_data_does_not_steer_the_scales():
    random = np.random.default_rng(0)
    matrix, q = program(random)
    q[::3] = 0
    noise = 1e-17 * random.normal(size=matrix.shape)
    noise[PRIMAL:] = noise[:, PRIMAL:] = 0
    clean, noisy = scaled_matrix(matrix, q)[0], scaled_matrix(matrix + noise, q + 1e-17)[0]
    assert_allclose(noisy.rows, clean.rows, rtol=1e-6)
    assert_allclose(noisy.columns, clean.columns, rtol=1e-6)


def test_rows_in_other_units_are_found_in_a_matrix_that_is_only_nearly_symmetric():
    random = np.random.default_rng(0)
    matrix, q = program(random)
    matrix *= random.uniform(0.9, 1.1, matrix.shape)
    factors = 10 ** random.uniform(-4, 4, len(q))
    view, scaled = scaled_matrix(factors[:, None] * matrix, factors * q)
    ratios = np.abs(scaled / np.where(scaled == 0, 1, scaled).T)[scaled != 0]
    assert not view.is_symmetrizable and ratios.max() < 2
