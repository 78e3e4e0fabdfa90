"""A large F without `jac`: its pattern is found, checked and repaired."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from mcpsolvers import Problem, diagnose, root_mcp, sensitivity, solve_vi, sweep
from mcpsolvers._differences import DetectingDifferences, SparsityNote
from support.small_models import Recorded, assert_solves, unwrapped

N = 3000


def chain(n):
    return sp.diags([-1.0, 3.0, -1.5], [-1, 0, 1], (n, n), format="csr")


def load(n):
    return np.cos(np.arange(n)) + 0.3


def cubic_chain(n):
    matrix, q = chain(n), load(n)
    return lambda x: matrix @ x + x**3 - q


def searching(fun, lower, upper, scheme="2-point"):
    return DetectingDifferences(fun, scheme, (lower, upper), SparsityNote(), exact=True)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from(["2-point", "3-point", "cs"]), st.booleans())
def test_any_sparse_jacobian_is_found_from_inside_the_box(seed, scheme, square):
    random = np.random.default_rng(seed)
    n = int(random.integers(600, 1100))
    m = n if square else int(random.integers(300, 1500))
    places = random.integers(m, size=3 * m), random.integers(n, size=3 * m)
    matrix = sp.csr_array((random.normal(size=3 * m), places), shape=(m, n))
    lower = random.normal(size=n)
    upper = lower + random.choice([0, 1e-3, 1, np.inf], n)
    x = np.clip(lower + random.choice([0, 0.5, 1], n), lower, upper)
    fun = Recorded(lambda x: matrix @ np.sin(x))
    found = searching(fun, lower, upper, scheme)(x, fun(x))
    assert abs(found - matrix @ sp.diags(np.cos(x) * (lower < upper))).max() < 1e-4
    assert found.nnz <= matrix.nnz + n * square
    assert all(np.all((lower <= point.real) & (point.real <= upper)) for point in fun.points)


def test_the_calls_grow_with_the_logarithm_of_the_size_in_any_order():
    calls = []
    for n in (2000, 20_000):
        order, plain = np.random.default_rng(0).permutation(n), cubic_chain(n)

        def fun(x, order=order, plain=plain):
            f = np.empty(len(x))
            f[order] = plain(x[order])
            return f

        result = root_mcp(fun, np.zeros(n), (0, None))
        assert_solves(result, fun)
        calls.append(result.nfev)
    assert calls[1] < 2 * calls[0] < 800


def test_a_linear_f_is_differenced_once_and_to_rounding():
    matrix, x = chain(N) / 7, np.linspace(1, 2, N)
    differences = searching(lambda x: matrix @ x, np.zeros(N), np.full(N, np.inf))
    first, second = differences(x, matrix @ x), differences(2 * x, matrix @ (2 * x))
    assert abs(first - matrix).max() < 1e-12
    assert np.array_equal(first.data, second.data)


def budget_model(n, kind):
    """A chain with a price in every row, and a budget on all other variables."""
    random, inner = np.random.default_rng(0), cubic_chain(n - 1)
    column = np.ones(n - 1) if kind == "total" else random.uniform(0.5, 1.5, n - 1)
    weights = column if kind in ("total", "symmetric") else random.normal(0.3, 1, n - 1)

    def fun(x, budget=0.03):
        spent = x[:-1] + x[:-1] ** 2 if kind == "nonlinear" else x[:-1]
        return np.append(inner(x[:-1]) + column * x[-1], budget * weights.sum() - weights @ spent)

    return fun


@pytest.mark.parametrize("kind", ["total", "symmetric", "weighted", "nonlinear"])
@pytest.mark.parametrize("method", ["auto", "semismooth", "interior"])
def test_a_dense_row_and_column_cost_few_evaluations(kind, method):
    fun = budget_model(N, kind)
    result = root_mcp(fun, np.zeros(N), (0, None), method)
    assert_solves(result, fun)
    assert result.x[-1] > 0.01
    assert result.nfev < N / 3


def test_many_long_rows_are_still_sparse():
    side = 50
    cost = np.random.default_rng(0).uniform(1, 2, (side, side))

    def fun(x):
        flows, supply, demand = x[: side**2].reshape(side, side), x[-2 * side : -side], x[-side:]
        margins = cost + flows + supply[:, None] - demand
        return np.concatenate([margins.ravel(), supply - flows.sum(axis=1), flows.sum(axis=0) + demand - 9])

    result = root_mcp(fun, np.zeros(side**2 + 2 * side), (0, None))
    assert_solves(result, fun)
    assert result.nfev < side**2


HIDDEN = {
    "maximum": lambda x: 4 * np.maximum(np.roll(x, 700) - 1, 0),
    "zero factor": lambda x: 0.5 * (x > 0.8) * (x - 0.8) * np.roll(x, 700),
    "dense row": lambda x: np.eye(1, len(x))[0] * max(x.mean() - 1, 0),
    "dense": lambda x: max(x.mean() - 1, 0),
}


@pytest.mark.parametrize("kind", HIDDEN)
def test_a_coupling_that_is_hidden_at_the_start_is_repaired(kind, capsys):
    n = 1000
    matrix, q = chain(n) + 4 * sp.identity(n), 15 + 5 * load(n)

    def fun(x):
        return matrix @ x + HIDDEN[kind](x) - q

    result = root_mcp(fun, np.zeros(n), (0, None), verbose=1)
    assert_solves(result, fun)
    assert result.nit <= 10
    assert ("to be dense" if kind == "dense" else "repairs of the pattern") in unwrapped(
        capsys.readouterr().out
    )


def test_kinks_do_not_set_off_a_search_at_every_jacobian():
    def fun(x):
        return x + np.abs(x - np.roll(x, 1))

    recorded = Recorded(fun)
    differences = DetectingDifferences(
        recorded, "2-point", (np.zeros(N), np.full(N, 9.0)), SparsityNote(), exact=False
    )
    for _ in range(40):
        differences(np.ones(N), np.ones(N))
    assert len(recorded.points) < 40 * 20


def test_the_search_keeps_to_the_domain():
    def fun(x):
        return np.log(x) - 0.1 * np.roll(np.log(x), 1) + np.sqrt(1.001 - x) + 0.5

    result = root_mcp(fun, np.ones(N))
    assert_solves(result, fun, -np.inf)
    assert result.nfev < N / 3


def test_a_float32_f_is_searched_too():
    plain = cubic_chain(N)
    result = root_mcp(lambda x: plain(x).astype(np.float32), np.zeros(N), (0, None), tol=1e-5)
    assert_solves(result, plain, tol=2e-5)
    assert result.nfev < N / 3


def moving_total(x):
    totals = np.cumsum(np.append(np.zeros(4), x))
    return totals[4:] - totals[:-4]


def convolved(x):
    return np.fft.irfft(np.fft.rfft(x) * np.fft.rfft([1, 0.5, 0.25], len(x)))


@pytest.mark.parametrize("coupling", [moving_total, convolved])
def test_rounding_that_leaks_into_other_rows_is_no_coupling(coupling):
    def fun(x):
        return 2 * x + x**3 + coupling(x) / 4 - load(N)

    result = root_mcp(fun, np.zeros(N), (0, None))
    assert_solves(result, fun)
    assert result.nfev < N / 10


def test_a_weak_coupling_that_is_taken_for_a_leak_is_found_once_it_matters():
    weak = sp.diags([1e-13], [-5], (N, N))
    differences = searching(lambda x: np.tanh(x) + weak @ x, np.zeros(N), np.full(N, np.inf))
    for x in (np.zeros(N), np.full(N, 1e13)):
        found = differences(x, np.tanh(x) + weak @ x)
    np.testing.assert_allclose(found.diagonal(-5), 1e-13, rtol=1e-5)


def cournot(x):
    return 1 + np.linspace(0, 1, len(x)) + x - 4 * np.exp(-x.mean())


def test_a_dense_jacobian_is_noticed_early():
    n = 300
    result = root_mcp(cournot, np.zeros(n), (0, None))
    assert_solves(result, cournot)
    assert result.nfev <= result.njev * (n + 5) + 30


def test_a_dense_jacobian_that_cannot_be_held_is_known_by_its_products():
    n = 30_000
    result = root_mcp(cournot, np.zeros(n), (0, None))
    assert_solves(result, cournot)
    assert result.nfev < n / 10


def test_the_log_says_what_was_found_and_a_given_pattern_overrides_the_search(capsys):
    fun = cubic_chain(N)
    root_mcp(fun, np.zeros(N), (0, None), verbose=1)
    assert f"sparse: {3 * N - 2} entries, differenced in 3 groups" in unwrapped(capsys.readouterr().out)
    result = root_mcp(fun, np.zeros(N), (0, None), jac_sparsity=chain(N), verbose=1)
    assert "found" not in capsys.readouterr().out
    assert result.nfev < 8 * result.njev


@pytest.mark.parametrize("warm_start", [True, False])
def test_a_sweep_searches_once_and_gives_the_same_answers_on_workers(warm_start):
    from concurrent.futures import ThreadPoolExecutor

    plain = cubic_chain(N)

    def fun(x, spill):
        return plain(x) + spill * np.roll(x, 50)

    spills = np.linspace(0, 0.2, 9)
    result = sweep(fun, np.zeros(N), spills, (0, None), warm_start=warm_start)
    for spill, row in zip(spills, result, strict=True):
        assert_solves(row, lambda x, spill=spill: fun(x, spill))
        assert "sparsity" not in row
    # One search, and one repair for the coupling that the first scenario lacks.
    assert sum(row.nfev > 12 * row.njev + 10 for row in result) == 2
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(
            sweep(fun, np.zeros(N), spills, (0, None), warm_start=warm_start, workers=pool).x, result.x
        )


@pytest.mark.parametrize("kind", ["symmetric", "weighted"])
def test_sensitivity_finds_the_pattern(kind):
    n = 2000
    fun = budget_model(n, kind)
    x, less, more = (
        root_mcp(fun, np.zeros(n), (0, None), args=b, tol=1e-11).x for b in (0.03, 0.03 - 1e-8, 0.03 + 1e-8)
    )
    calls = []
    slopes = sensitivity(lambda x, p: (calls.append(1), fun(x, p))[1], x, 0.03, (0, None))
    assert slopes.success
    np.testing.assert_allclose(slopes.dxdp, (more - less) / 2e-8, atol=1e-4 * np.abs(slopes.dxdp).max())
    assert len(calls) < (n / 4 if kind == "symmetric" else 2.5 * n)


def test_sensitivity_of_a_dense_jacobian_that_cannot_be_held():
    n, calls = 13_000, []
    q = 2 + load(n)

    def fun(x, p):
        calls.append(1)
        return x + x**3 + x.mean() - p * q

    x = root_mcp(fun, np.zeros(n), args=1.0).x
    slopes = sensitivity(fun, x, 1.0)
    assert slopes.success
    np.testing.assert_allclose((1 + 3 * x**2) * slopes.dxdp + slopes.dxdp.mean(), q, atol=1e-5)
    assert len(calls) < n / 4


def test_diagnose_finds_the_pattern():
    n = 6000
    plain = cubic_chain(n)

    def fun(x):
        f = plain(x)
        f[17] = 1.0
        return f

    recorded = []
    findings = diagnose(Problem(lambda x: (recorded.append(1), fun(x))[1], np.ones(n))).findings
    assert (17,) in [found.rows for found in findings]
    assert len(recorded) < n / 10


@pytest.mark.parametrize("kind", ["linear", "ball", "many rows"])
def test_solve_vi_finds_the_patterns_of_f_and_of_constraints(kind):
    target, calls = 1 + 0.5 * np.cos(np.arange(N)), []

    def counted(function):
        return lambda x: (calls.append(1), function(x))[1]

    constraint, answer = {
        "linear": (LinearConstraint(np.ones(N), ub=0), target - target.mean()),
        "ball": (
            NonlinearConstraint(lambda x: x @ x, -np.inf, N / 4, jac=counted(lambda x: 2 * x)),
            target * np.sqrt(N / 4 / (target @ target)),
        ),
        "many rows": (NonlinearConstraint(counted(np.square), -np.inf, 1), np.minimum(target, 1)),
    }[kind]
    result = solve_vi(counted(lambda x: x - target), np.zeros(N), constraint)
    assert result.success
    np.testing.assert_allclose(result.x, answer, atol=1e-6)
    assert len(calls) < N


def taxed_budgets(n, count):
    """Activities that pay prices which differ from their weights in the budgets by unknown taxes."""
    random, m = np.random.default_rng(0), n - count
    weights = random.uniform(0.1, 2, (count, m))
    exposure, limits = weights.T * random.uniform(0.5, 1.5, (m, count)), 0.1 * weights.sum(axis=1)
    own = cubic_chain(m)
    return lambda x: np.append(own(x[:m]) + exposure @ x[m:], limits - weights @ x[:m])


def test_seventy_dense_rows_do_not_make_a_jacobian_dense():
    fun, x = taxed_budgets(5000, 70), np.zeros(5000)
    assert not searching(fun, x, x + np.inf).is_dense(x, fun(x))


def test_many_dense_rows_are_not_probed_again_at_every_jacobian():
    n, count = 3000, 30
    fun = taxed_budgets(n, count)
    result = root_mcp(fun, np.zeros(n), (0, None))
    assert result.success and np.abs(np.minimum(result.x, fun(result.x))).max() <= 1e-6
    assert result.nfev < 300 + 8 * count + result.njev * (count + 25)
