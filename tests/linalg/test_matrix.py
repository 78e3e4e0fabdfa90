"""Every kind of matrix against the same NumPy array."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mcpsolvers._linalg.dense import Dense
from mcpsolvers._linalg.iterative import incomplete_inverse, krylov_solve, recycling_solve
from mcpsolvers._linalg.operator import Operator
from mcpsolvers._linalg.pattern import pattern_of
from mcpsolvers._linalg.sparse import Layout, Sparse, float32_array

N = 200


def sparse_of(array):
    rows, columns = array.nonzero()
    return Layout(len(array), rows, columns).matrix(array[rows, columns])


def array_of(matrix):
    return np.array([matrix.matvec(unit) for unit in np.eye(matrix.n)]).T


KINDS = {"dense": Dense, "sparse": sparse_of, "operator": lambda a: Operator(len(a), a.dot, a.T.dot)}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def array(rng):
    return rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.02) + 6 * np.eye(N)


@pytest.fixture(params=KINDS)
def matrix(request, array):
    return KINDS[request.param](array)


def test_derived_matrices(matrix, array, rng):
    a, b, v = rng.normal(size=(3, N))
    keep = rng.random(N) < 0.8
    for derived, expected in [
        (matrix.combine(a, b), np.diag(a) + b[:, None] * array),
        (matrix.combine(2.0), array + 2 * np.eye(N)),
        (matrix.scaled(a, b), a[:, None] * array * b),
        (matrix.submatrix(keep), array[keep][:, keep]),
        (matrix.bordered(a, b, 3.0), np.block([[array, a[:, None]], [b, 3.0]])),
    ]:
        w = np.resize(v, derived.n)
        assert_allclose(array_of(derived), expected, atol=1e-13)
        assert_allclose(derived.rmatvec(w), w @ expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("order", [1, 2, np.inf])
def test_norms_and_entries(kind, order, array):
    matrix = KINDS[kind](array)
    assert_allclose(matrix.row_norms(order), np.linalg.norm(array, order, axis=1))
    assert_allclose(matrix.column_norms(order), np.linalg.norm(array, order, axis=0))
    assert_array_equal(matrix.diagonal(), array.diagonal())
    assert_array_equal(matrix.entries(), (*array.nonzero(), array[array != 0]))


def test_one_factorization_serves_several_sides(matrix, array, rng):
    sides, solve = rng.normal(size=(N, 3)), matrix.factor()
    kept = sides.copy()
    assert_allclose(array @ solve(sides), kept, atol=1e-8)
    assert_allclose(array @ solve(sides[:, 0]), kept[:, 0], atol=1e-8)
    assert_array_equal(sides, kept)


@pytest.mark.parametrize("share", [0.0, 0.3, 0.9, 1.0])
def test_solve_combined(matrix, array, rng, share):
    da, db, rhs = rng.uniform(1, 2, N), 1.0 * (rng.random(N) < share), rng.normal(size=N)
    x = matrix.solve_combined(da, db, rhs)
    assert_allclose(da * x + db * (array @ x), rhs, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("damping", [1.0, 1e-10])
def test_least_squares_on_a_singular_matrix(kind, damping, array, rng):
    array[3], array[:, 7] = array[4], 0
    rhs = rng.normal(size=N)
    stacked = np.vstack([array, np.sqrt(damping) * np.eye(N)])
    expected = np.linalg.lstsq(stacked, np.r_[rhs, np.zeros(N)], rcond=None)[0]
    assert_allclose(KINDS[kind](array).least_squares(rhs, damping), expected, atol=1e-5)


@pytest.mark.parametrize("method", ["gmres", "qmr", "lsqr"])
def test_krylov_solvers(method, matrix, array, rng):
    rhs = rng.normal(size=N)
    assert_allclose(
        array @ krylov_solve(matrix, rhs, method, 1e-10, incomplete_inverse(matrix)), rhs, atol=1e-6
    )


def test_recycling_solver_solves_or_gives_up(matrix, array, rng):
    rhs = rng.normal(size=N)
    assert_allclose(array @ recycling_solve(matrix, rhs, 1e-10), rhs, atol=1e-7)
    array[1] = array[0]
    with np.errstate(all="ignore"):
        assert recycling_solve(Dense(array), np.eye(N)[0], 1e-10) is None


@pytest.mark.parametrize("form", ["csr", "dia"])
def test_single_precision_keeps_the_entries(form, array, rng):
    if form == "dia":
        array = sum(np.diag(rng.normal(size=N - abs(k)), k) for k in (-20, 0, 1))
    single = float32_array(sparse_of(array).pattern, sparse_of(array).data)
    assert single.format == form
    assert_array_equal(single.toarray(), array.astype(np.float32))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), max_size=30), st.integers(1, 255))
def test_a_pattern_holds_any_entries_and_restricts(entries, bits):
    rows, columns = np.array(entries, dtype=int).reshape(-1, 2).T
    values, expected = np.arange(1.0, len(rows) + 1), np.zeros((8, 8))
    np.add.at(expected, (rows, columns), values)
    pattern, positions = pattern_of(8, rows, columns)
    matrix = Sparse(pattern, np.bincount(positions, values, len(pattern.indices)))
    keep = (bits >> np.arange(8) & 1).astype(bool)
    assert_array_equal(matrix.dense().array, expected)
    assert_array_equal(matrix.submatrix(keep).array, expected[keep][:, keep])
