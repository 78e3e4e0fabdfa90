"""The sparse direct solvers: right answers, little fill, and singular matrices as an ordinary case."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from mcpsolvers import problems
from mcpsolvers._linalg import symbolic as ordering
from mcpsolvers._linalg.analysis import analysis_of, experience_with
from mcpsolvers._linalg.context import SolveContext
from mcpsolvers._linalg.sparse import Layout


def matrix_of(array):
    listed = sparse.coo_array(array)
    return Layout(listed.shape[0], listed.row, listed.col).matrix(listed.data)


def jacobian(problem):
    return sparse.csr_array(problem.jac(problem.x0))


def shuffled(array):
    order = np.random.default_rng(0).permutation(array.shape[0])
    return array[order][:, order]


def assert_solves(matrix, array):
    expected = np.random.default_rng(1).normal(size=(matrix.n, 2))
    assert_allclose(matrix.factor()(array @ expected), expected, atol=1e-6)


ARRAYS = {
    "line": lambda: jacobian(problems.obstacle(500, dim=1)),
    "shuffled control": lambda: shuffled(jacobian(problems.control(150))),
    "grid": lambda: jacobian(problems.obstacle(50)),
    "small random": lambda: jacobian(problems.random_lcp(300)),
    "random": lambda: jacobian(problems.random_lcp(900)),
    "empty diagonal": lambda: jacobian(problems.obstacle(40))[np.random.default_rng(0).permutation(1600)],
}


@pytest.mark.parametrize("name", ARRAYS)
def test_solves_again_and_again(name):
    array = ARRAYS[name]()
    matrix = matrix_of(array)
    assert (analysis_of(matrix.pattern).band is not None) == (name in ("line", "shuffled control"))
    for seed in range(4):
        rows = 10 ** np.random.default_rng(seed).uniform(-8, 8, matrix.n)
        assert_solves(matrix.scaled(rows), sparse.diags_array(rows) @ array)


@pytest.mark.parametrize("name", ["line", "shuffled control", "grid", "small random"])
@pytest.mark.parametrize("share", [0.6, 0.9])
def test_a_part_solves_in_an_order_from_the_whole(name, share):
    array = ARRAYS[name]()
    array = array + sparse.eye_array(array.shape[0])
    keep = np.random.default_rng(0).random(array.shape[0]) < share
    assert_solves(matrix_of(array).submatrix(keep), array[keep][:, keep])


def test_a_pattern_is_ordered_once(monkeypatch):
    calls, spilu = [], ordering.spilu
    monkeypatch.setattr(ordering, "spilu", lambda *a, **k: calls.append(1) or spilu(*a, **k))
    matrix = matrix_of(ARRAYS["grid"]())
    for shift in (0.0, 1.0, 2.0):
        matrix.combine(shift).solve(np.ones(matrix.n))
    matrix.submatrix(np.arange(matrix.n) > 9).solve(np.ones(matrix.n - 10))
    assert len(calls) == 1


@pytest.mark.parametrize("m", [20, 70])
@pytest.mark.parametrize("pivoting", [False, True])
def test_a_dense_border_does_not_fill_even_around_a_singular_block(m, pivoting):
    grid = jacobian(problems.obstacle(m))
    floating = grid - sparse.diags_array(grid @ np.ones(m * m))
    column, row = np.random.default_rng(0).uniform(50, 100, (2, m * m))
    matrix = matrix_of(floating).bordered(column, row, 0.0)
    with SolveContext():
        experience_with(analysis_of(matrix.pattern)).static_failures = 2 * pivoting
        assert_solves(matrix, sparse.block_array([[floating, column[:, None]], [row[None], None]]))
    assert matrix.factor_entries() < 70 * matrix.n


@pytest.mark.parametrize(
    "problem", [problems.obstacle(60), problems.obstacle(12, dim=3), problems.transport(900)]
)
def test_the_estimate_of_the_fill_is_of_the_right_size(problem):
    matrix = matrix_of(jacobian(problem)).combine(1.0)
    estimate = matrix.factor_entries()
    matrix.factor()
    assert 0.7 < estimate / matrix.factor_entries() < 5


@pytest.mark.parametrize("name", ["line", "grid", "small random"])
@pytest.mark.parametrize("fault", ["row", "column", "nan", "twin"])
def test_singular_is_a_value(name, fault, capfd):
    array = ARRAYS[name]().tolil()
    if fault == "column":
        array[:, 5] = 0
    else:
        array[[5]] = array[[6]] * {"row": 0, "nan": np.nan, "twin": 1}[fault]
    assert matrix_of(array).solve(1.0 * (np.arange(array.shape[0]) == 5)) is None
    assert capfd.readouterr() == ("", "")


def test_a_chain_of_tiny_pivots_does_not_overflow():
    n, rng = 700, np.random.default_rng(0)
    above = sparse.triu(sparse.random_array((n, n), density=2 / n, random_state=rng), 1)
    array = sparse.coo_array(above + sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n))
    rhs = array @ np.ones(n)
    assert_allclose(array @ matrix_of(array).solve(rhs), rhs, atol=1e-8)


@settings(max_examples=120, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(170, 800), st.floats(0.8, 1))
def test_exact_cancellation_neither_crashes_nor_misleads(seed, n, filled):
    """Matrices of small integers with stored zeros, on which SuperLU alone can crash."""
    rng, line = np.random.default_rng(seed), np.arange(n)
    rows, columns = rng.integers(n, size=(2, 2 * n))
    values = np.r_[rng.integers(-1, 2, 2 * n), rng.random(n) < filled, np.ones(n)]
    array = sparse.coo_array((values, (np.r_[rows, line, line], np.r_[columns, line, rng.permutation(n)])))
    rhs = rng.normal(size=n)
    x = matrix_of(array).solve(rhs)
    if x is None:
        assert np.linalg.cond(array.toarray(), 1) > 1e10
    else:
        assert np.abs(array @ x - rhs).max() < 0.01 * np.abs(rhs).max()
