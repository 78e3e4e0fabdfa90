import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, strategies as st
from scipy import sparse
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import aslinearoperator

from mcpsolvers import root_mcp, sensitivity
from mcpsolvers._linalg.sparse import Sparse

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")


def solved(fun, x0, p, bounds, **keywords):
    result = root_mcp(fun, x0, bounds(p), args=(p,), tol=1e-11, **keywords)
    assert result.success
    return result


def by_solving_again(fun, x, p, bounds, direction, **keywords):
    ahead, behind = (solved(fun, x, p + h * direction, bounds, **keywords).x for h in (1e-5, -1e-5))
    return (ahead - behind) / 2e-5


@given(st.integers(1, 8), st.integers(0, 10**6), st.booleans(), st.booleans())
def test_against_solving_again(n, seed, with_jac, with_jac_p):
    rng = np.random.default_rng(seed)
    A, S = rng.normal(size=(2, n, n))
    M, B, q = A @ A.T + S - S.T + np.eye(n), rng.normal(size=(n, 3)), 3 * rng.normal(size=n)
    kinds, p = rng.integers(4, size=n), rng.uniform(0.5, 1, 3)

    def fun(x, p):
        lower, upper = bounds(p)
        assert ((lower <= x) & (x <= upper))[kinds == 3].all()
        return M @ x + p[0] * x**3 + B @ np.sin(p) + q

    def bounds(p):
        """The first parameter is in F alone. Free, boxed, bounded below, and fixed."""
        return np.choose(kinds, [-np.inf, -p[1], 0, p[2]]), np.choose(
            kinds, [np.inf, p[2] ** 2, np.inf, p[2]]
        )

    given = {}
    if with_jac:
        given["jac"] = lambda x, p: M + np.diag(3 * p[0] * x**2)
    if with_jac_p:
        given["jac_p"] = lambda x, p: B * np.cos(p) + np.outer(x**3, [1, 0, 0])
    solution = solved(fun, np.zeros(n), p, bounds)
    distance = np.abs(solution.x - np.array(bounds(p))).min(axis=0)
    assume((distance + np.abs(solution.fun)).min() > 1e-2)
    result = sensitivity(fun, solution, p, bounds, **given)
    expected = np.column_stack([by_solving_again(fun, solution.x, p, bounds, unit) for unit in np.eye(3)])
    assert result.success and np.array_equal(result.active_mask, solution.active_mask)
    np.testing.assert_allclose(result.dxdp, expected, atol=1e-5)
    dp, weights = rng.normal(size=3), rng.normal(size=(2, n))
    np.testing.assert_allclose(result.forward(dp), result.dxdp @ dp, atol=1e-11)
    np.testing.assert_allclose(result.adjoint(weights), weights @ result.dxdp, atol=1e-11)
    np.testing.assert_allclose(result.adjoint(weights[0]), weights[0] @ result.dxdp, atol=1e-11)


def chain(n):
    """An unsymmetric sparse problem with a parameter for each row, of which about half are at the bound."""
    M = sparse.diags([-1.5, 4.0, -0.5], [-1, 0, 1], shape=(n, n), format="csr")
    p = np.where(np.arange(n) % 10 < 5, 1.0, -3.0)
    return M, p, lambda x, p: M @ x + x**3 - p, lambda x, p: M + sparse.diags(3 * x**2)


def test_a_large_sparse_problem_takes_one_factorization_each_way(monkeypatch):
    n, factorizations = 20_000, []
    _, p, fun, jac = chain(n)
    x = solved(fun, np.zeros(n), p, lambda p: (0, None), jac=jac).x
    dp, weights = np.random.default_rng(0).normal(size=(2, n))
    expected = by_solving_again(fun, x, p, lambda p: (0, None), dp, jac=jac)
    factor = Sparse.factor
    monkeypatch.setattr(Sparse, "factor", lambda self: factorizations.append(self.n) or factor(self))
    result = sensitivity(fun, x, p, (0, None), jac=jac, jac_p=lambda x, p: -sparse.identity(n))
    np.testing.assert_allclose(result.forward(dp), expected, atol=1e-5)
    assert factorizations == [n // 2]
    for sign in (1, -1):
        assert result.adjoint(sign * weights) @ dp == pytest.approx(sign * weights @ expected, abs=1e-3)
    assert factorizations == [n // 2, n // 2]


@pytest.mark.parametrize("form", ["operator", "pattern", "cs", "joint"])
def test_forms_of_the_jacobian(form):
    M, p, fun, jac = chain(300)
    x = solved(fun, np.zeros(300), p, lambda p: (0, None), jac=jac).x
    keywords = {
        "operator": {"fun": fun, "jac": lambda x, p: aslinearoperator(jac(x, p))},
        "pattern": {"fun": fun, "jac_sparsity": M},
        "cs": {"fun": fun, "jac": "cs"},
        "joint": {"fun": lambda x, p: (fun(x, p), jac(x, p)), "jac": True},
    }[form]
    result, free = sensitivity(x=x, p=p, bounds=(0, None), **keywords), x > 0
    expected = np.zeros(300)
    expected[free] = np.linalg.solve(jac(x, p).toarray()[free][:, free].T, np.ones(150))
    np.testing.assert_allclose(result.adjoint(np.ones(300)), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("p", "read", "shape"),
    [
        (4, lambda p: p, ()),
        ([4], lambda p: p[0], (1,)),
        ((4, 1), lambda p: p[0], (2,)),
        ({"c": 4, "unused": 0}, lambda p: p["c"], (2,)),
        (pd.Series({"c": 4, "unused": 0}), lambda p: p.c, (2,)),
        (np.diag([4, 1]), lambda p: p[0, 0], (2, 2)),
    ],
)
def test_forms_of_p(p, read, shape):
    result = sensitivity(lambda x, p, power: x**power - read(p), [2], p, args=(2,))
    expected = np.zeros(shape)
    expected.flat[0] = 0.25
    assert result.dxdp.shape == (1, *shape) and result.adjoint([1]).shape == shape
    np.testing.assert_allclose(result.dxdp[0], expected, atol=1e-9)
    np.testing.assert_allclose(result.forward(np.ones(shape)), [0.25])


@pytest.mark.parametrize("p", [0.0, 1e-17, 1e-9, 1e9])
def test_the_step_suits_a_parameter_of_any_size(p):
    assert sensitivity(lambda x, p: x - 1 - p, [1 + p], p).dxdp == pytest.approx([1], rel=1e-5)
    if p:
        assert sensitivity(lambda x, p: x - np.log(p), [np.log(p)], p).dxdp == pytest.approx(
            [1 / p], rel=1e-6
        )


def test_each_row_gets_a_step_that_it_can_feel():
    result = sensitivity(lambda x, p: x - [1 + p, np.log(p)], [1, np.log(1e-20)], 1e-20)
    assert result.dxdp == pytest.approx([1, 1e20], rel=1e-5)


def test_units_do_not_make_a_system_singular():
    rows, columns = np.array([1e9, 1e-9]), np.array([1e-6, 1e6])
    M = rows[:, None] * np.array([[2.0, 1.0], [1.0, 3.0]]) / columns
    result = sensitivity(lambda x, p: M @ x - rows * p, [0, 0], 0.0, jac=lambda x, p: M)
    np.testing.assert_allclose(result.dxdp, columns * [0.4, 0.2])


def test_a_degenerate_pair_is_named():
    with pytest.warns(OptimizeWarning, match="Degenerate at idle:"):
        result = sensitivity(lambda x, p: x - [p + 1, p], [1, 0], 0.0, (0, None), names=["busy", "idle"])
    assert not result.success and not result.singular and result.degenerate.tolist() == [False, True]


def test_a_pair_within_the_error_of_x_is_degenerate():
    with pytest.warns(OptimizeWarning, match="Degenerate"):
        sensitivity(lambda x, p: 1e-6 * (x - p), [1e-3], 0.0, (0, None))


def kinked(offset, row, column, error=0.0):
    """A dense problem in other units. x[0] is `offset` above its bound, or F[0] is `-offset` above zero."""
    rng = np.random.default_rng(3)
    M, x = np.eye(4) + 0.2 * rng.normal(size=(4, 4)), np.array([max(offset, 0), 1, 2, 0])
    p = M @ x + x**3 - [max(-offset, 0), 0, 0, 1]
    near = column * (x + error * np.array([1, -1, 2, 0]))
    return sensitivity(
        lambda y, p: row * (M @ (y / column) + (y / column) ** 3 - p),
        near,
        p,
        (0, None),
        jac=lambda y, p: row / column * (M + np.diag(3 * (y / column) ** 2)),
        tol=1e-6 * max(row, 1),
    )


UNITS = pytest.mark.parametrize(("row", "column"), [(1, 1), (1e-7, 1e-7), (1e-6, 1), (1, 1e-6), (1e9, 1e9)])


@UNITS
@pytest.mark.parametrize("offset", [1e-4, -1e-4])
def test_a_pair_near_its_kink_is_ordinary_in_any_units(offset, row, column):
    result = kinked(offset, row, column)
    assert result.success
    np.testing.assert_allclose(result.dxdp / column, kinked(offset, 1, 1).dxdp, atol=1e-6)


@UNITS
@pytest.mark.parametrize("error", [0, 1e-15, 1e-12, 1e-8])
def test_a_pair_at_its_kink_is_degenerate_in_any_units(error, row, column):
    with pytest.warns(OptimizeWarning, match="Degenerate"):
        assert kinked(0, row, column, error).degenerate.tolist() == [True, False, False, False]


@pytest.mark.parametrize(
    ("fun", "x", "p"),
    [
        (lambda x, p: x + p + 1e9 * (0.1 + 0.2 - 0.3), [0], 0.0),
        (lambda x, p: x + p - 1e9 * (0.1 + 0.2 - 0.3), [1e9 * (0.1 + 0.2 - 0.3)], 0.0),
        (lambda x, p: x + p, [0], 0.1 + 0.2 - 0.3),
        (lambda x, p: x + 1e14 * (p[0] + p[1] - p[2]), [0], [0.1, 0.2, 0.3]),
        (lambda x, p: x - p, [1e-7], 0.0),
        (lambda x, p: [x[0] + (x[1] - p) * (2e-3 + p - x[1]), 1e-4 * (x[1] - p)], [0, 1.001], 1.0),
    ],
)
def test_rounding_and_the_error_of_x_do_not_hide_a_kink(fun, x, p):
    with pytest.warns(OptimizeWarning, match="Degenerate"):
        assert sensitivity(fun, x, p, (0, None)).degenerate[0]


def test_fixed_variables_are_degenerate_only_if_their_bounds_part():
    assert sensitivity(lambda x, p: 0 * x, [2], 2.0, lambda p: (p, p)).dxdp == pytest.approx([1])
    assert sensitivity(lambda x, p: x - 5, [0], 0.0, lambda p: (0, p)).dxdp == pytest.approx([1])
    with pytest.warns(OptimizeWarning, match="Degenerate"):
        sensitivity(lambda x, p: x - 2 * p, [0], 0.0, lambda p: (0, p))


def exchange(prices, p):
    shares, endowment = np.array([[p, 0.3], [0.8 - p, 0.3], [0.2, 0.4]]), np.array([[1, 2], [3, 1], [1, 1]])
    return endowment.sum(axis=1) - shares @ (prices @ endowment) / prices


@pytest.mark.parametrize("jac", [None, "2-point", "cs"])
def test_prices_without_a_numeraire_are_singular(jac):
    pinned = [1, 0, 0], [1, None, None]
    x = root_mcp(exchange, np.ones(3), pinned, args=0.5).x
    assert sensitivity(exchange, x, 0.5, pinned, jac=jac).success
    with pytest.warns(OptimizeWarning, match="singular"):
        result = sensitivity(exchange, x, 0.5, (0, None), jac=jac)
    assert result.singular and not result.success
    assert np.isnan([*result.dxdp, *result.forward(1.0), result.adjoint([1, 0, 0])]).all()


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(("power", "x"), [(2, 0.0), (2, 1e-4), (3, 0.0), (3, 1e-3)])
def test_a_fold_is_singular_even_when_x_is_only_near_it(power, x, exact):
    jac = (lambda x, p: power * x ** (power - 1)) if exact else None
    with pytest.warns(OptimizeWarning, match="singular"):
        assert np.isnan(sensitivity(lambda x, p: x**power - p, [x], 0.0, jac=jac).dxdp).all()


def test_a_sparse_matrix_that_is_singular_to_rounding():
    weights = np.random.default_rng(0).uniform(0.1, 1, 499)
    incidence = sparse.diags([1.0, -1.0], [0, 1], shape=(499, 500))
    M = incidence.T @ sparse.diags(weights) @ incidence
    with pytest.warns(OptimizeWarning, match="singular"):
        sensitivity(lambda x, p: M @ x + p, np.zeros(500), 0.0, jac=lambda x, p: M)


@pytest.mark.parametrize("rough", [abs, np.sqrt, np.cbrt, np.sign])
def test_a_parameter_without_a_derivative_is_named(rough):
    with pytest.warns(OptimizeWarning, match="no derivative with respect to tax"):
        result = sensitivity(lambda x, p: x - rough(p["tax"]) - p["c"], [1], {"tax": 0, "c": 1})
    np.testing.assert_allclose([result.dxdp[0], result.adjoint([1])], [[np.nan, 1]] * 2)
    assert result.forward([0, 1]) == pytest.approx([1]) and np.isnan(result.forward([1, 0]))


def test_an_infinite_slope_at_a_bound_does_not_matter():
    def fun(x, p):
        return np.array([np.sqrt(x[0]) + 1, x[1] - p + np.sqrt(x[0])])

    for jac in (None, lambda x, p: [[0.5 / np.sqrt(x[0]), 0], [0.5 / np.sqrt(x[0]), 1]]):
        np.testing.assert_allclose(sensitivity(fun, [0, 2], 2.0, (0, None), jac=jac).dxdp, [0, 1])


def test_equations_hold_at_a_bound():
    assert sensitivity(lambda x, p: x - p, [0], 0.0, (0, None), equations=True).dxdp == pytest.approx([1])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x": [3.0]}, r"not a solution.*x\[0\] is 1.0e\+00"),
        ({"x": [2.0], "bounds": (3, 4)}, "not a solution"),
        ({"fun": lambda x, p: np.log(-x)}, "F is undefined"),
        ({"p": np.nan}, "finite real numbers"),
        ({"p": {"a": 1, "b": "high"}}, "'high' at 'b'"),
        ({"jac_p": lambda x, p: np.ones(3)}, "jac_p returned shape"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(ValueError, match=words):
        sensitivity(**{"fun": lambda x, p: x - p, "x": [2.0], "p": 2.0, **change})


def test_directions_and_weights_are_checked():
    result = sensitivity(lambda x, p: x - p, [1, 2], [1, 2])
    with pytest.raises(ValueError, match="dp has shape"):
        result.forward([1, 2, 3])
    with pytest.raises(ValueError, match="weights has shape"):
        result.adjoint([1])
