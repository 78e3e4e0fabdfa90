"""What is no solution is never a success, and what is one stays solved."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from mcpsolvers import Problem, Status, available_methods, root_mcp, root_mcp_batch, solve_lcp
from mcpsolvers._acceptance.spurious import diverged_row
from mcpsolvers._model.evaluator import UserSystem, evaluated

FREE, POSITIVE = (None, None), (0, None)
# The default method without its restarts, which only make a hopeless solve longer.
BRIEF = {"restarts": 0}


def stacked(fun):
    return lambda points: np.array([fun(x) for x in points])


def contradiction(x):
    return 1e-9 * np.array([x[0] + x[1] - 1, 1.3 * (x[0] + x[1] - 2)])


NO_SOLUTION = {
    "fading": (lambda x: -np.exp(-x), [1.0], POSITIVE),
    "underflowed at the start": (lambda x: -np.exp(-x), [900.0], POSITIVE),
    "underflowed at a bound": (lambda x: -np.exp(-1 / x), [1.0], (1e-5, None)),
    "rounded to zero": (lambda x: np.tanh(x) - 1, [1.0], FREE),
    "fading slowly": (lambda x: x / (1 + x) - 1, [1.0], POSITIVE),
    "fading in float32": (lambda x: -np.exp(-x.astype(np.float32)), [1.0], POSITIVE),
    "fading in a huge exponent": (lambda x: -np.exp(1e4 - x), [1e4], POSITIVE),
    "tiny units": (lambda x: 1e-12 * (x * x + 1), [1.0], FREE),
    "a tiny constant": (lambda x: 0 * x - 1e-15, [1.0], POSITIVE),
    "rows that contradict each other": (contradiction, [0.0, 0.0], FREE),
}


@pytest.mark.parametrize("name", NO_SOLUTION)
def test_a_small_residual_is_no_proof(name):
    fun, x0, bounds = NO_SOLUTION[name]
    result = root_mcp(fun, x0, bounds, options=BRIEF | {"maxiter": 500})
    assert (result.success, result.status) == (False, Status.SUSPECT)
    assert root_mcp(fun, x0, bounds, options={"verdict": "absolute"}).success
    batch = root_mcp_batch(stacked(fun), [x0], bounds, options={"fallback": False, "maxiter": 100})
    assert not batch.success.any()


@pytest.mark.parametrize("method", available_methods())
def test_every_method_names_the_row_that_fades(method):
    options = {"maxiter": 150}
    result = root_mcp(lambda x: -np.exp(-x), [1.0], POSITIVE, method, names=["price"], options=options)
    assert result.status == Status.SUSPECT and not result.success
    assert "F[price]" in result.warnings[0] and "verdict=absolute" not in result.message


def test_iterates_that_run_off_to_where_rounding_explains_any_residual():
    """The conditions for min (x - 2)^2 with (1 - x)^3 >= 0, whose multiplier does not exist."""

    def fun(z):
        x, multiplier = z
        return np.array([2 * (x - 2) + 3 * multiplier * (1 - x) ** 2, (1 - x) ** 3])

    result = root_mcp(fun, [1 - 7e-11, 1e20], ([-np.inf, 0], np.inf), options={"maxiter": 5})
    assert not result.success or result.residual <= 1e-6


SOLUTIONS = {
    "double root": (lambda x: (x - 1) ** 2, 3, FREE, approx(1, rel=1e-5)),
    "triple root in noise": (lambda x: x**3 - 3 * x**2 + 3 * x - 1, 0.5, FREE, approx(1, 1e-3)),
    "fifth power at zero": (lambda x: x**5, 1, FREE, approx(0, abs=1e-12)),
    "zero beside hidden terms": (lambda x: np.exp(x) - 1, 1, FREE, approx(0, abs=1e-12)),
    "infinite slope": (lambda x: np.sqrt(x - 1), 2, (1, None), 1),
    "undefined on the bound": (lambda x: -x * np.log(x), 0.1, (0, 0.5), approx(0, abs=1e-7)),
    "a trace in a logarithm": (lambda x: np.log(x) + 30, 1, POSITIVE, approx(np.exp(-30), 1e-5, 0)),
    "a tiny constant": (lambda x: 0 * x + 1e-14, 1, POSITIVE, 0),
    "a row of rounded data": (lambda x: 0 * x + (0.1 + 0.2 - 0.3), 1, FREE, 1),
    "a half-line": (lambda x: -np.maximum(0, 1 - x), 2, POSITIVE, 2),
    "behind a tail": (lambda x: (x - 1) * np.exp(-x), 50, POSITIVE, approx(1)),
    "behind an underflow": (lambda x: (x - 1) * np.exp(-x), 900, POSITIVE, approx(1)),
}


@pytest.mark.parametrize("name", SOLUTIONS)
def test_true_solutions_are_found_and_accepted(name):
    fun, x0, bounds, expected = SOLUTIONS[name]
    result = root_mcp(fun, [x0], bounds)
    assert result.success and result.x[0] == expected
    batch = root_mcp_batch(stacked(fun), [[x0]], bounds)
    assert batch.success.all() and batch.x[0, 0] == expected


@pytest.mark.parametrize(("noise", "tol"), [(1e-3, 1e-2), (1e-5, 1e-3), (1e-7, 1e-6), (1e-10, None)])
def test_a_noisy_f_with_a_root_at_zero(noise, tol):
    def fun(x):
        return noise * (np.round((x**3 + x - [10, 0]) / noise) + 1 / 3)

    result = root_mcp(fun, [1.0, 1.0], jac=lambda x: np.diag(3 * x**2 + 1), tol=tol)
    assert result.success and result.x == approx([2, 0], abs=tol or 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_prices_under_logit_demand_come_back_from_where_nobody_buys(seed):
    random = np.random.default_rng(seed)
    quality, cost = random.uniform(1, 6, 2 + seed), random.uniform(0.5, 2.5, 2 + seed)

    def shares(price):
        return np.exp(quality - price) / (1 + np.exp(quality - price).sum())

    def marginal_loss(price):
        return shares(price) * ((price - cost) * (1 - shares(price)) - 1)

    result = root_mcp(marginal_loss, np.full(2 + seed, [6.0, 30.0][seed % 2]), POSITIVE)
    assert result.success and result.x - cost == approx(1 / (1 - shares(result.x)), rel=1e-5)


def economy(z, taste, labour, capital):
    """One good from labour and capital in equal parts, with no numeraire."""
    output, price, wage, rent = z.T
    income = labour * wage + capital * rent
    work = labour - (1 - taste) * income / wage
    rows = wage + rent - price, output - taste * income / price, work - output, capital - output
    return np.stack(rows, axis=-1)


def test_prices_do_not_collapse_to_wrong_ratios():
    result = root_mcp(economy, [4, 4, 1, 4], POSITIVE, args=(0.6, 1.0, 3.0))
    assert result.success and result.x[0] == approx(0.6) and result.x[1] / result.x[2] == approx(1)


def test_nor_do_they_in_a_batch():
    taste, labour, capital = np.random.default_rng(0).uniform((0.3, 2, 1), (0.9, 5, 3), (24, 3)).T
    result = root_mcp_batch(economy, np.ones((24, 4)), POSITIVE, args=(taste, labour, capital))
    assert result.success.all() and result.x[:, 0] == approx(np.minimum(taste * labour, capital), 1e-4)


def test_an_lcp_in_tiny_units_is_not_solved_at_its_start():
    assert solve_lcp(1e-9 * np.array([[3, 1], [1, 2]]), [-9e-9, -8e-9]).x == approx([2, 3])


@pytest.mark.parametrize("beakers", [1, 120])
def test_the_ph_of_a_weak_base(beakers):
    salt = np.linspace(0.1, 0.2, beakers)

    def fun(concentrations):
        h, oh, base = concentrations.reshape(3, -1)
        return np.concatenate([h * oh - 1e-14, h * base - 1.8e-5 * (salt - base), h + salt - oh - base])

    def jac(concentrations):
        h, oh, base = map(sparse.diags_array, concentrations.reshape(3, -1))
        one = sparse.eye_array(beakers)
        return sparse.bmat([[oh, h, None], [base, None, h + 1.8e-5 * one], [one, -one, -one]])

    result = root_mcp(fun, np.full(3 * beakers, 0.1), POSITIVE, jac=jac, options={"equations": True})
    assert result.success
    assert -np.log10(result.x[:beakers]) == approx(7 + np.log10(salt / 1.8e-5) / 2, abs=1e-3)


def chain(n):
    return sparse.csr_array(sparse.diags_array([-1, 2.5, -1.2], offsets=[-1, 0, 1], shape=(n, n)))


@pytest.mark.parametrize("n", [40, 200, 1000])
@pytest.mark.parametrize(("factor", "kind"), [(1e12, np.float64), (100, np.float32)])
def test_a_solve_stops_at_the_rounding_of_f(n, factor, kind):
    random, M = np.random.default_rng(n), chain(n)
    planted = np.maximum(random.normal(size=n), 0)
    q = (planted == 0) * random.integers(0, 2, n) - M @ planted - planted**3

    def fun(x):
        x = x.astype(kind)
        return kind(factor) * (M.astype(kind) @ x + x**3 + q.astype(kind))

    def jac(x):
        return factor * (M + sparse.diags_array(3 * x**2))

    result = root_mcp(fun, np.ones(n), POSITIVE, jac=jac)
    assert result.status == Status.ACCEPTABLE and result.nit < 50 and result.x == approx(planted, abs=1e-5)
    assert "rounding" in result.warnings[0] and ("float32" in result.message) == (kind is np.float32)
    strict = root_mcp(fun, np.ones(n), POSITIVE, jac=jac, tol=1e-8)
    assert not strict.success and strict.nit < 50 and "rounding" in strict.message


def test_the_tail_of_a_large_solution_costs_no_further_iterations():
    n = 2000
    M, source = chain(n), np.eye(1, n, n // 2)[0]
    plain, confirmed = (
        root_mcp(
            lambda x: M @ x + x**3 - source,
            np.ones(n),
            jac=lambda x: M + sparse.diags_array(3 * x**2),
            options={"verdict": verdict},
        )
        for verdict in ("absolute", "confirmed")
    )
    assert confirmed.success and confirmed.nit == plain.nit and confirmed.njev <= plain.njev + 1


def test_a_large_model_does_not_hide_a_part_in_tiny_units():
    M = sparse.block_diag([chain(400), chain(3)], format="csr")
    planted = np.concatenate([np.ones(400), np.full(3, 1e-11)])
    result = solve_lcp(M, -M @ planted, x0=planted.round())
    assert result.success and result.x == approx(planted, rel=1e-5, abs=0)


@pytest.mark.parametrize(("method", "limit"), [("homotopy", "curve_steps"), ("lemke", "pivot_limit")])
def test_the_advice_names_the_limit_that_was_hit(method, limit):
    result = root_mcp(lambda x: -1 - x**2, np.zeros(8), POSITIVE, method, options={limit: 1})
    assert result.status == Status.ITERATION_LIMIT
    assert limit in result.message and "maxiter" not in result.message


def test_a_program_without_multipliers_is_not_solved_by_huge_ones():
    """Hock and Schittkowski's problem 13, whose conditions have no solution: the constraint has a cusp."""

    def conditions(v):
        x, y, price = v
        return [2 * (x - 2) + 3 * price * (1 - x) ** 2, 2 * y + price, (1 - x) ** 3 - y]

    assert not root_mcp(conditions, [0.0, 0.0, 0.0], (0, None), options={"restarts": 0}).success


def test_slopes_that_ran_off_with_the_variables_do_not_excuse_them():
    """Near c = -a = 3e14 and b = 0, each row is off by about its data, and that is all rounding."""

    def fun(x):
        a, b, c = x
        return a + c * np.exp(b * np.arange(1, 4)) - [0.032, 0.056, 0.099]

    def jac(x):
        growth = np.exp(x[1] * np.arange(1, 4))
        return np.column_stack([np.ones(3), x[2] * np.arange(1, 4) * growth, growth])

    user = UserSystem(Problem(fun, [0.1, 0.1, 0.1], jac=jac))
    far = evaluated(user, np.array([-3.21217198e14, -8.42e-17, 3.21217198e14 + 0.0625]))
    with np.errstate(all="ignore"):
        assert diverged_row(user, far, evaluated(user, user.x0), 1e-6) is not None
