"""Every form of Jacobian, and finite differences."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mcpsolvers import root_mcp, solve_lcp
from mcpsolvers._differences import Differences
from support.small_models import M, Q, Recorded, assert_known_solution, assert_solves, cubic, cubic_jacobian

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
SCHEMES = ["2-point", "3-point", "cs"]


def with_duplicates(matrix):
    listed = sp.coo_array(matrix)
    parts = np.concatenate([3 * listed.data, -2 * listed.data])
    return sp.coo_array((parts, (np.tile(listed.row, 2), np.tile(listed.col, 2))), shape=listed.shape)


def scrambled(matrix):
    """CSR with duplicates, in descending order within each row."""
    listed = with_duplicates(matrix)
    order = np.lexsort((-listed.col, listed.row))
    starts = np.searchsorted(listed.row[order], np.arange(listed.shape[0] + 1))
    return sp.csr_array((listed.data[order], listed.col[order], starts), shape=listed.shape)


def frozen(matrix):
    array = scrambled(matrix)
    for part in (array.data, array.indices, array.indptr):
        part.flags.writeable = False
    return array


FORMS = {
    "list": np.ndarray.tolist,
    "np.matrix": np.matrix,
    "fortran": np.asfortranarray,
    "float32": lambda a: a.astype(np.float32),
    "complex": lambda a: a + 0j,
    "frame": lambda a: pytest.importorskip("pandas").DataFrame(a),
    "duplicates": with_duplicates,
    "scrambled": scrambled,
    "frozen": frozen,
    "operator": aslinearoperator,
    "matvec only": lambda a: LinearOperator(a.shape, matvec=lambda v: a @ v),
} | {
    f"{layout}_{kind}": getattr(sp, f"{layout}_{kind}")
    for layout in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
}


def chain(n):
    """A nonsymmetric tridiagonal matrix with whole entries, and a q of both signs."""
    return 4 * np.eye(n) - np.eye(n, k=1) - 2 * np.eye(n, k=-1), np.cos(np.arange(n))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n", [5, 150])
def test_every_form_of_matrix(form, n):
    matrix, q = chain(n)
    given_matrix = FORMS[form](matrix)

    def fun(x):
        return matrix @ x + q

    assert_solves(solve_lcp(given_matrix, q), fun)
    # On linear equations only the right matrix gives a full Newton step that solves.
    result = root_mcp(fun, np.ones(n), jac=lambda x: given_matrix, method="proxi")
    assert_solves(result, fun, -np.inf)
    assert result.njev <= (3 if "operator" in form or "matvec" in form else 1)


@pytest.mark.parametrize("make", [np.array, sp.csr_array])
def test_integer_matrices(make):
    assert_known_solution(solve_lcp(make(M.astype(int)), Q))


@pytest.mark.parametrize("make", [with_duplicates, scrambled])
def test_the_callers_sparse_matrix_is_not_tidied(make):
    dense, q = chain(150)
    matrix = make(dense)
    before = matrix.data.copy()
    assert solve_lcp(matrix, q).success
    assert root_mcp(lambda x: dense @ x + q, np.ones(150), jac=lambda x: matrix).success
    assert root_mcp(lambda x: dense @ x + q, np.ones(150), jac_sparsity=matrix).success
    assert np.array_equal(matrix.data, before)


@pytest.mark.parametrize("method", ["auto", "semismooth", "proxi", "interior"])
@pytest.mark.parametrize("n", [6, 200])
def test_the_pattern_and_the_format_may_change_between_calls(method, n):
    matrix, q = chain(n)
    counts = []

    def fun(x):
        return matrix @ x + q + x**3 + 0.1 * np.roll(np.maximum(x - 0.2, 0) ** 2, 3)

    def jac(x):
        dense = matrix + np.diag(3 * x**2) + np.roll(np.diag(0.2 * np.maximum(x - 0.2, 0)), 3, axis=0)
        counts.append(np.count_nonzero(dense))
        return (sp.csr_array, sp.coo_matrix, np.array)[len(counts) % 3](dense)

    assert_solves(root_mcp(fun, np.full(n, 3.0), (0, None), method, jac=jac), fun)
    assert len(set(counts)) > 1


def test_a_sparse_jacobian_may_be_updated_in_place():
    dense, q = chain(200)
    matrix = sp.csr_array(dense)

    def fun(x):
        return dense @ x + q + x**3

    def in_place(x):
        matrix.setdiag(4 + 3 * x**2)
        return matrix

    fresh = root_mcp(fun, np.full(200, 9.0), (0, None), jac=lambda x: in_place(x).copy())
    reused = root_mcp(fun, np.full(200, 9.0), (0, None), jac=in_place)
    assert_solves(reused, fun)
    assert np.array_equal(fresh.x, reused.x)


@pytest.mark.parametrize("jac", [None, False, *SCHEMES, cubic_jacobian])
def test_the_counts_are_the_calls(jac):
    fun, recorded_jac = Recorded(cubic), Recorded(jac)
    result = root_mcp(fun, [3, 3, 3], (0, None), jac=recorded_jac if callable(jac) else jac)
    assert_known_solution(result)
    assert result.nfev == len(fun.points)
    assert result.njev == len(recorded_jac.points) or not callable(jac)


@pytest.mark.parametrize("make", [np.array, sp.csc_array])
def test_fun_may_return_its_jacobian(make):
    joint = root_mcp(lambda x: (cubic(x), make(cubic_jacobian(x))), [3, 3, 3], (0, None), jac=True)
    assert_known_solution(joint)
    assert joint.nit == root_mcp(cubic, [3, 3, 3], (0, None), jac=cubic_jacobian).nit


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"jac": lambda x: M[:2]}, ValueError, r"Jacobian has shape \(2, 3\), but must be \(3, 3\)"),
        ({"jac": lambda x: sp.identity(4)}, ValueError, r"Jacobian has shape \(4, 4\)"),
        ({"jac": lambda x: x}, ValueError, r"Jacobian has shape \(3,\)"),
        ({"jac": "2point"}, ValueError, "2-point"),
        ({"jac": M}, TypeError, "lambda x: M"),
        ({"jac": True}, ValueError, r"pair \(F, Jacobian\)"),
        ({"jac_sparsity": np.eye(2)}, ValueError, r"jac_sparsity has shape \(2, 2\)"),
        ({"jac": "cs", "fun": lambda x: cubic(x.real)}, ValueError, "complex values"),
    ],
)
def test_a_bad_jacobian_names_its_cause(changes, error, message):
    with pytest.raises(error, match=message):
        root_mcp(**{"fun": cubic, "x0": [3, 3, 3], "bounds": (0, None)} | changes)


def test_a_wrong_jacobian_cannot_make_a_wrong_answer():
    for wrong in (np.zeros((3, 3)), -M, 1e12 * M):
        result = root_mcp(cubic, [3, 3, 3], (0, None), jac=lambda x, j=wrong: j, options={"maxiter": 50})
        assert result.success == (np.abs(np.minimum(result.x, cubic(result.x))).max() <= 1e-6)


def differenced(fun, x, scheme, lower=-np.inf, upper=np.inf, sparsity=None):
    lower, upper = np.broadcast_to(lower, x.shape), np.broadcast_to(upper, x.shape)
    recorded = Recorded(fun)
    return Differences(recorded, scheme, lower, upper, sparsity)(x, fun(x)), recorded.points


@given(st.integers(0, 10**6), st.sampled_from(SCHEMES), st.booleans())
def test_differences_are_accurate_and_stay_in_the_box(seed, scheme, grouped):
    random, n = np.random.default_rng(seed), 7
    matrix = random.normal(size=(n, n)) * (random.random((n, n)) < 0.3)
    lower = random.normal(size=n)
    upper = lower + random.choice([0, 1e-6, 1, np.inf], n)
    x = np.clip(lower + random.choice([0, 1e-12, 0.5, 1], n), lower, upper)
    found, points = differenced(
        lambda x: matrix @ np.sin(x), x, scheme, lower, upper, matrix if grouped else None
    )
    assert sp.issparse(found) == grouped
    assert all(np.all((lower <= point.real) & (point.real <= upper)) for point in points)
    error = (found.toarray() if grouped else found) - matrix * np.cos(x)
    assert (
        np.abs(error[:, lower < upper]).max(initial=0)
        <= {"2-point": 2e-6, "3-point": 2e-8, "cs": 1e-14}[scheme]
    )


@pytest.mark.parametrize("scheme", SCHEMES[:2])
def test_differences_turn_back_at_the_edge_of_the_domain(scheme):
    found, _ = differenced(lambda x: None if x[0] > 1 else x**2, np.ones(2), scheme)
    np.testing.assert_allclose(found, 2 * np.eye(2), atol=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("sparsity", [None, np.eye(3)])
@pytest.mark.parametrize("offset", [1e6, 1e9, 1e12])
def test_a_large_f_does_not_swallow_its_derivative(scheme, sparsity, offset):
    def fun(x):
        return np.array([0.7 * x[0] - offset, x[1] ** 2, 1 + (x[2].real > 1.01) + 0 * x[2]])

    found, _ = differenced(fun, np.ones(3), scheme, sparsity=sparsity)
    np.testing.assert_allclose(found.diagonal(), [0.7, 2, 0], rtol=2e-3)


def test_a_constant_row_is_differenced_again_only_once():
    fun = Recorded(lambda x: np.array([x[0], 5.0]))
    differences = Differences(fun, "2-point", np.zeros(2), np.full(2, 9.0), None)
    differences(np.ones(2), np.array([1.0, 5.0]))
    fun.points.clear()
    assert differences(np.ones(2), np.array([1.0, 5.0])).tolist() == [[1, 0], [0, 0]]
    assert len(fun.points) == 2


def bordered_chain(n, row=None, column=None):
    matrix = sp.diags([-2.0, 4.0, -1.0], [-1, 0, 1], (n, n), format="lil")
    if column is not None:
        matrix[:, [0]] = column[:, None]
    if row is not None:
        matrix[[0], :] = row
    return matrix.tocsr()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("borders", [(), ("row",), ("column",), ("row", "column")])
def test_a_total_or_a_dense_column_costs_a_few_evaluations(scheme, borders):
    n = 2000
    matrix = bordered_chain(n, **dict.fromkeys(borders, np.full(n, 0.5)))
    found, points = differenced(lambda x: matrix @ x, np.linspace(0, 1, n), scheme, 0, 1, matrix)
    assert abs(found - matrix).max() < 1e-3
    assert len(points) <= (12 if scheme == "3-point" else 6)


def test_a_weighted_budget_is_differenced_in_full_only_once():
    n = 300
    matrix, q = bordered_chain(n, row=np.linspace(1, 2, n) / n), np.cos(np.arange(n)) - 1
    nonlinear = np.arange(n) > 0

    def fun(x):
        return matrix @ x + q + nonlinear * x**3

    result = root_mcp(fun, np.full(n, 5.0), (0, None), jac_sparsity=matrix)
    assert_solves(result, fun)
    assert result.njev >= 4
    assert result.nfev < n + 15 * result.njev


def test_a_dense_row_that_changes_is_not_kept():
    n = 200
    matrix = bordered_chain(n, row=np.ones(n))
    differences = Differences(lambda x: matrix @ x**2, "2-point", np.zeros(n), np.full(n, 9.0), matrix)
    x = np.ones(n)
    for change in (0, 0.5, 0.5):
        x[77] += change
        assert abs(differences(x, matrix @ x**2) - matrix @ sp.diags(2 * x)).max() < 1e-4


@pytest.mark.parametrize("make", [np.array, np.ndarray.tolist, sp.coo_matrix, sp.lil_array])
def test_every_form_of_sparsity(make):
    matrix, q = chain(60)
    result = root_mcp(lambda x: matrix @ x + q, np.ones(60), (0, None), jac_sparsity=make(matrix != 0))
    assert_solves(result, lambda x: matrix @ x + q)
    assert result.nfev < 60
