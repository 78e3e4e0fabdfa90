"""The back ends, each against dense arithmetic."""

import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import lu_factor
from scipy.optimize import linear_sum_assignment

from mcpsolvers import problems, solve
from mcpsolvers._linalg import backends, symbolic
from mcpsolvers._linalg.analysis import analysis_of, experience_with
from mcpsolvers._linalg.backends import Operand, multifrontal, qdldl, rslab, superlu
from mcpsolvers._linalg.context import SolveContext
from mcpsolvers._linalg.dense import blocked_lu
from mcpsolvers._linalg.factorize import backend_for, choose
from mcpsolvers._linalg.matching import max_product_matching
from mcpsolvers._linalg.pattern import pattern_of
from mcpsolvers._linalg.refinement import refined
from mcpsolvers._linalg.sparse import Sparse

SEEDS = st.integers(0, 10**6)
needs_fast = pytest.mark.skipif(
    not all(map(backends.installed, ["rslab", "qdldl"])), reason="needs the extra fast"
)


@pytest.fixture
def rslab_alone(monkeypatch):
    monkeypatch.setattr(qdldl.Qdldl, "cost", lambda self, operand: np.inf)


def eliminated(entries):
    """The mask of the factors of a matrix with this mask, by Gaussian elimination."""
    filled = entries.copy()
    for k in range(len(filled)):
        filled[k + 1 :, k + 1 :] |= np.outer(filled[k + 1 :, k], filled[k, k + 1 :])
    return filled


def matrix_of(array):
    listed = sparse.coo_array(array)
    pattern, positions = pattern_of(listed.shape[0], listed.row, listed.col)
    return Sparse(pattern, np.bincount(positions, listed.data, len(pattern.indices)))


def dominant(n, per_row, seed):
    random = np.random.default_rng(seed)
    rows, columns = random.integers(n, size=(2, int(per_row * n)))
    array = sparse.csr_array((random.normal(size=len(rows)), (rows, columns)), shape=(n, n))
    return array + sparse.diags_array(1 + abs(array).sum(axis=1))


def saddle(nodes=700):
    """The regularized conditions of a network program, and the signs that make them symmetric."""
    problem = problems.transport(nodes)
    array = sparse.csr_array(problem.jac(problem.x0))
    signs = np.where(np.arange(array.shape[0]) < 4 * nodes, 1.0, -1.0)
    return array + 1e-3 * sparse.eye_array(array.shape[0]), signs


@given(SEEDS, st.integers(2, 60), st.floats(0.3, 3))
def test_the_forecast_of_the_fill_is_exact(seed, n, per_row):
    array = dominant(n, per_row, seed)
    tree = analysis_of(matrix_of(array).pattern).tree
    filled = eliminated((abs(array) + abs(array.T)).toarray()[np.ix_(tree.order, tree.order)] > 0)
    assert tree.size.entries == np.count_nonzero(filled)


@pytest.mark.parametrize(
    "build",
    [
        lambda: dominant(30, 2, 0),
        lambda: dominant(2500, 1, 1),
        lambda: dominant(2000, 4, 2),
        lambda: saddle()[0],
    ],
)
def test_fronts_solve_without_refinement(build):
    array = build()
    matrix, expected = matrix_of(array), np.random.default_rng(0).normal(size=array.shape[0])
    assert_allclose(
        multifrontal.Plan(analysis_of(matrix.pattern)).factor(matrix.data)(array @ expected),
        expected,
        atol=1e-7,
    )


@pytest.mark.parametrize("factorizer", ["scipy", pytest.param("fast", marks=needs_fast)])
@pytest.mark.parametrize("symmetric", [False, True])
def test_either_factorizer_solves_a_saddle_point_system(factorizer, symmetric, rslab_alone):
    array, signs = saddle()
    matrix, expected = matrix_of(array), np.random.default_rng(0).normal(size=len(signs))
    with SolveContext(factorizer=factorizer):
        assert_allclose(
            matrix.regular_factor(signs if symmetric else None)(array @ expected), expected, atol=1e-6
        )
    assert list(backend_for(matrix.pattern, rslab.Rslab)._plans) == (
        [symmetric] if factorizer == "fast" else []
    )


@needs_fast
def test_wrong_factors_from_the_extra_never_give_a_wrong_solve(monkeypatch):
    array, rhs = dominant(2000, 2, 0), np.ones(2000)
    noise = np.random.default_rng(0)
    monkeypatch.setattr(rslab.Plan, "factor", lambda self, values: lambda v: noise.normal(size=len(v)))
    with SolveContext(factorizer="fast"):
        assert_allclose(array @ matrix_of(array).solve(rhs), rhs, atol=1e-8)


def test_scipy_stands_in_for_a_missing_extra_unless_that_is_asked_for(monkeypatch):
    for module in (qdldl, rslab, backends):
        monkeypatch.setattr(module, "installed", lambda name: None)
    assert solve(problems.transport(700)).success
    with pytest.raises(ValueError, match=r"mcpsolvers\[fast\]"):
        solve(problems.transport(70), options={"factorizer": "fast"})


@pytest.mark.parametrize(
    ("release", "known"), [("1.7.0", False), ("1.14.0", True), ("2.1.0rc1", True), ("3.0.0", False)]
)
def test_a_release_of_rslab_with_another_interface_counts_as_missing(monkeypatch, release, known):
    module = SimpleNamespace(__version__=release)
    monkeypatch.setitem(sys.modules, "rslab", module)
    assert backends.installed.__wrapped__("rslab") is (module if known else None)


def test_fronts_take_over_after_superlu_has_filled_beyond_its_forecast(monkeypatch):
    matrix = matrix_of(sparse.kronsum(*[dominant(45, 1, 0)] * 2, format="csr") + dominant(2025, 0.05, 1))
    operand = Operand(analysis_of(matrix.pattern), matrix.data)
    monkeypatch.setattr(superlu.SuperLU, "cost", lambda self, operand: 0.0)

    def chosen():
        return choose(matrix.pattern, operand, superlu.SuperLU, multifrontal.Multifrontal).backend

    with SolveContext():
        assert [chosen(), chosen()] == [superlu.SuperLU] * 2
        monkeypatch.setattr(superlu, "_MAX_UNFORESEEN_FILL", 0.01)
        assert [chosen(), chosen()] == [superlu.SuperLU, multifrontal.Multifrontal]


def test_a_large_matrix_without_a_diagonal_gets_its_rows_ordered():
    array = dominant(6000, 2.5, 0)[np.random.default_rng(0).permutation(6000)]
    matrix, rhs = matrix_of(array), np.ones(6000)
    with SolveContext():
        assert_allclose(array @ matrix.solve(rhs), rhs, atol=1e-8)
        assert experience_with(analysis_of(matrix.pattern)).matched is not None


@given(SEEDS, st.integers(2, 40))
def test_the_pivot_rows_give_the_largest_product_of_powers_of_two(seed, n):
    random = np.random.default_rng(seed)
    present = (random.random((n, n)) < 0.2) | (np.eye(n)[random.permutation(n)] > 0)
    exponents = random.integers(-20, 20, (n, n))
    matrix = matrix_of(present * 2.0**exponents)
    gains = np.where(present, exponents, -(10**6))
    best = gains[linear_sum_assignment(gains, maximize=True)].sum()
    assert gains[max_product_matching(matrix.pattern, matrix.data), np.arange(n)].sum() == best


def test_refinement_mends_factors_that_are_wrong_in_a_few_directions():
    """Plain iterative refinement would diverge here."""
    diagonal, rhs = np.arange(1.0, 101), np.ones(100)
    wrong = np.append([-1.0, 0.1, 40.0], diagonal[3:])
    found = refined(lambda v: diagonal * v, lambda v: v / wrong, rhs, np.ones(100), 1e-12, patience=4)
    assert_allclose(found.x, 1 / diagonal)


def test_blocked_lu_is_lapacks():
    array = np.random.default_rng(0).normal(size=(1100, 1100))
    (factors, pivots, info), expected = blocked_lu(array), lu_factor(array)
    assert info == 0 and (pivots == expected[1]).all()
    assert_allclose(factors, expected[0], atol=1e-7)
    array[:, 700] = 0
    assert blocked_lu(array)[2] != 0


@needs_fast
def test_scipy_takes_over_a_pattern_on_which_the_extra_is_unsound(monkeypatch, rslab_alone):
    array, signs = saddle()
    matrix, expected = matrix_of(array), np.random.default_rng(0).normal(size=len(signs))
    monkeypatch.setattr(rslab.Plan, "factor", lambda self, values: lambda v: 3 * v)
    with SolveContext(factorizer="fast"):
        assert_allclose(matrix.regular_factor(signs)(array @ expected), expected, atol=1e-6)
        assert rslab.Rslab in experience_with(analysis_of(matrix.pattern)).unsuited
    with SolveContext(factorizer="fast"):
        assert not experience_with(analysis_of(matrix.pattern)).unsuited


@needs_fast
@pytest.mark.parametrize("nodes", [60, 700])
def test_light_symmetric_factors_stay_right_while_later_ones_are_made(nodes):
    array, signs = saddle(nodes)
    matrix, expected = matrix_of(array), np.random.default_rng(0).normal(size=len(signs))
    shifts = [0.0, 1.0, 5.0]
    held = [matrix.combine(shift).regular_factor(signs) for shift in shifts]
    for shift, inverse in zip(shifts, held, strict=True):
        assert_allclose(inverse(array @ expected + shift * expected), expected, atol=1e-6)
    assert backend_for(matrix.pattern, qdldl.Qdldl)._plan.size is not None
    del held, inverse
    assert_allclose(matrix.combine(2.0).regular_factor(signs)(array @ expected + 2 * expected), expected)


@needs_fast
def test_a_solve_orders_a_light_symmetric_pattern_once(monkeypatch):
    calls, new_solver = [], qdldl.Plan._new_solver
    monkeypatch.setattr(qdldl.Plan, "_new_solver", lambda *given: calls.append(1) or new_solver(*given))
    result = solve(problems.transport(700), method="interior")
    assert result.success and result.nit > 3 and len(calls) == 1


@pytest.mark.parametrize("nodes", [60, 700])
def test_signs_that_do_not_make_a_matrix_symmetric_are_not_trusted(nodes):
    array, signs = saddle(nodes)
    matrix, expected = matrix_of(array), np.random.default_rng(0).normal(size=len(signs))
    matrix.regular_factor(signs)
    skewed = matrix.scaled(np.random.default_rng(1).uniform(1, 2, len(signs)))
    assert_allclose(skewed.regular_factor(signs)(skewed.export() @ expected), expected, atol=1e-6)


def test_a_symmetric_matrix_that_fills_is_not_left_to_the_code_for_light_factors():
    array = dominant(3000, 6, 0)
    matrix = matrix_of(array + array.T)
    assert qdldl.Qdldl().cost(Operand(analysis_of(matrix.pattern), matrix.data, symmetric=True)) == np.inf


def test_a_matrix_can_be_pickled_after_it_was_factored():
    array, signs = saddle()
    matrix, expected = matrix_of(array), np.ones(len(signs))
    matrix.regular_factor(signs)
    copy = pickle.loads(pickle.dumps(matrix))
    assert_allclose(copy.regular_factor(signs)(array @ expected), expected, atol=1e-6)


@needs_fast
def test_a_pivot_that_vanishes_does_not_leave_the_factors_of_an_earlier_matrix():
    regular = sparse.csr_array(np.array([[2.0, 1.0], [1.0, 2.0]]))
    matrix = matrix_of(sparse.block_diag([regular] * 3, format="csr"))
    plan, ones = qdldl.Plan(matrix.pattern), np.ones(6)
    assert_allclose(plan.factor(matrix.data)(3 * ones), ones)
    assert plan.factor(np.zeros(12)) is None
    assert_allclose(plan.factor(2 * matrix.data)(6 * ones), ones)
    # A pivot that only cancels is shifted by its rounding, which leaves a consistent system solved.
    assert_allclose(plan.factor(np.ones(12))(2 * ones).reshape(3, 2).sum(axis=1), 2)
    assert_allclose(plan.factor(2 * matrix.data)(6 * ones), ones)


@given(SEEDS, st.integers(2, 60), st.floats(0.5, 3))
def test_the_envelope_bounds_the_fill_in_its_order(seed, n, per_row):
    array = dominant(n, per_row, seed)
    analysis = analysis_of(matrix_of(array + array.T).pattern)
    order = analysis._dense_lines_last(analysis._level_order)
    entries = (array + array.T).toarray()[np.ix_(order, order)] != 0
    enveloped = np.tril(entries.cumsum(axis=1) > 0, -1)
    filled = eliminated(entries)
    assert np.count_nonzero(filled) <= analysis.envelope.entries == 2 * np.count_nonzero(enveloped) + n


@pytest.mark.parametrize("group", [1, 12])
def test_long_rows_are_never_ordered_by_exact_degrees_of_the_whole(monkeypatch, group):
    """That takes quadratic time, in a call that holds the interpreter."""
    array = sparse.kron(dominant(4800 // group, 45 / group, 0), np.ones((group, group)))
    calls, ordering = [], symbolic._superlu_order
    monkeypatch.setattr(
        symbolic,
        "_superlu_order",
        lambda matrix, kind: calls.append((matrix.shape[0], kind)) or ordering(matrix, kind),
    )
    order = symbolic.symmetric_order(matrix_of(array).pattern)
    assert sorted(order) == list(range(4800))
    assert [kind for n, kind in calls if n > 400] == ["COLAMD"] * (group == 1)
    if group > 1:
        assert (np.ptp(order.reshape(-1, group) // group, axis=1) == 0).all()


def tied_blocks(count, size, ties):
    """Dense blocks, each of which touches most of the tying rows."""
    random = np.random.default_rng(0)
    blocks = sparse.block_diag(list(random.normal(size=(count, size, size))))
    touched = (random.random((count, ties)) < 0.9).repeat(size, axis=0)
    right, below = (sparse.csr_array(touched * random.normal(size=touched.shape)) for _ in range(2))
    array = sparse.block_array([[blocks, right], [below.T, None]], format="csr")
    return array + sparse.diags_array(1 + abs(array).sum(axis=1))


def test_blocks_that_are_tied_by_the_same_rows_share_one_update():
    array = tied_blocks(40, 60, 200)
    matrix, expected = matrix_of(array), np.random.default_rng(0).normal(size=array.shape[0])
    plan = multifrontal.Plan(analysis_of(matrix.pattern))
    assert_allclose(plan.factor(matrix.data)(array @ expected), expected, atol=1e-9)
    assert len(plan._fronts) > 30 and len({front.carrier for front in plan._fronts}) < 10


def test_dissection_is_sought_for_a_mesh_but_not_for_tied_blocks(monkeypatch):
    monkeypatch.setattr(rslab, "_MIN_DISSECTION_FLOPS", 0)
    mesh = problems.obstacle(15, dim=3)
    for array, is_sought in ((mesh.jac(mesh.x0), True), (tied_blocks(40, 10, 100), False)):
        assert rslab._may_gain_by_dissection(analysis_of(matrix_of(array).pattern).tree) == is_sought
