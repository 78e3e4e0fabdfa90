import runpy

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import linprog
from scipy.sparse import issparse

from mcpsolvers import problems
from support.problem_checks import assert_exact_jacobian, dense

RANDOM = {
    "random_lcp": problems.random_lcp,
    "dense_lcp": problems.dense_lcp,
    "chen_lcp": problems.chen_lcp,
    "sparse chen_lcp": lambda n, seed: problems.chen_lcp(n, seed, density=0.05),
    "control": lambda n, seed: problems.control(1 + n // 8, seed=seed),
    "transport": lambda n, seed: problems.transport(n, seed=seed),
}


def matrix(problem):
    return dense(problem.jac(problem.x0))


@pytest.mark.parametrize("name", RANDOM)
@given(n=st.integers(1, 25), seed=st.integers(0, 1000))
def test_random_problems_are_monotone_and_feasible_and_hence_solvable(name, n, seed):
    problem = RANDOM[name](n, seed)
    M, q, (lower, upper) = matrix(problem), problem.fun(0 * problem.x0), problem.bounds
    assert np.linalg.eigvalsh(M + M.T).min() > -1e-10
    signed, free = (upper == np.inf) & (lower == 0), lower == -np.inf
    assert linprog(0 * q, -M[signed], q[signed], M[free], -q[free], np.c_[lower, upper]).status == 0


@pytest.mark.parametrize("name", RANDOM)
def test_the_seed_alone_decides_the_data(name):
    first, again, other = (matrix(RANDOM[name](20, seed)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("m", [1, 2, 5])
def test_the_obstacle_matrix_has_the_eigenvalues_of_the_laplacian(m, dim):
    problem = problems.obstacle(m, dim=dim)
    line = 2 - 2 * np.cos(np.pi * np.arange(1, m + 1) / (m + 1))
    expected = np.sort(sum(np.meshgrid(*[line] * dim)).ravel())
    np.testing.assert_allclose(np.linalg.eigvalsh(matrix(problem)), expected)
    assert np.all(problem.bounds[0] < problem.bounds[1])


def test_bratu_has_an_exact_jacobian_and_knows_its_constant_entries():
    problem = problems.bratu(4)
    assert_exact_jacobian(problem)
    unchanged = problem.jac(np.zeros(16)).data == problem.jac(np.ones(16)).data
    np.testing.assert_array_equal(problem.jac.constant, unchanged)


def test_a_sparse_chen_lcp_has_about_the_density_asked_for_and_no_empty_row():
    problem = problems.chen_lcp(5000, density=0.001)
    M = problem.jac(problem.x0)
    assert issparse(M)
    assert M.nnz == pytest.approx(25_000, rel=0.15)
    assert np.all(abs(M).sum(axis=1) > 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: problems.obstacle(0), "m must be an integer of at least 1"),
        (lambda: problems.obstacle(3, dim=4), "dim must be an integer from 1 to 3"),
        (lambda: problems.random_lcp(1e3), "n must be an integer"),
        (lambda: problems.control(5, states=0), "states must be"),
        (lambda: problems.chen_lcp(5, density=2), "density must be"),
    ],
)
def test_a_wrong_size_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("obstacle", (13,)),
        ("bratu", (9, 5.0, 0.4)),
        ("random_lcp", (301, 3)),
        ("control", (20, 3, 2, 5)),
        ("transport", (50, 170, 4)),
    ],
)
def test_agrees_with_the_reference_generators(name, arguments, corpus):
    script = corpus.parent / "large_problems.py"
    if not script.exists():
        pytest.skip("no reference generators beside the corpus")
    ours, theirs = getattr(problems, name)(*arguments), runpy.run_path(str(script))[name](*arguments)
    x = np.random.default_rng(0).normal(size=theirs.n)
    np.testing.assert_allclose(ours.fun(x), theirs.F(x), rtol=0, atol=1e-13)
    np.testing.assert_allclose(dense(ours.jac(x)), theirs.J(x).toarray(), rtol=0, atol=1e-15)
    np.testing.assert_allclose([*ours.bounds, ours.x0], [theirs.l, theirs.u, theirs.x0], rtol=0, atol=1e-15)
