"""Solutions in which rounding could decide the verdict."""

import numpy as np
import pytest
from scipy import sparse

import nlio
from mcpsolvers import Problem, read_nl, root_mcp, solve, solve_lcp
from mcpsolvers._acceptance.accept import AcceptanceTest
from mcpsolvers._acceptance.repair import RepairEffort
from mcpsolvers._model.evaluator import UserSystem, evaluated


def steep_power(path, seed):
    """x^p = c with c near 1e10, where one bit of the result is 2e-6."""
    random = np.random.default_rng(seed)
    power, target = random.uniform(1.2, 4), random.uniform(1e10, 1.5e10)
    row = ("-", ("^", ("x", 0), power), target)
    nlio.write(nlio.build([row], x0=[1.01 * target ** (1 / power)])[0], path)
    return read_nl(path)


def test_a_success_at_the_edge_of_rounding_holds_for_the_asl_too(asl, tmp_path):
    path, successes = tmp_path / "steep.nl", 0
    for seed in range(60):
        result = solve(steep_power(path, seed), "sbdiff")
        error = np.abs(asl.evaluate(path, [result.x]).bodies[0]).max()
        assert result.success and error <= max(result.residual, 1e-6) < 2e-5
        assert result.residual <= 1e-6 or "rounding" in result.warnings[0]
        successes += result.residual <= 1e-6
    assert successes


@pytest.mark.parametrize("seed", range(3))
def test_evaluation_in_order_has_the_bits_of_the_asl(asl, tmp_path, seed):
    random = np.random.default_rng(seed)

    def row(j):
        power = ("^", ("x", j), float(random.choice([2, 3, -2, 0.5, random.uniform(-4, 4)])))
        choice = ("if", ("<", ("x", j), 5.0), ("log", ("x", 0)), ("max", ("x", 1), 4.0, ("exp", ("x", 2))))
        return ("sum", ("*", 0.1, ("*", 0.7, power)), choice, ("*", 0.3, ("x", 3)))

    model = nlio.build([row(j) for j in range(30)], x0=random.uniform(0.1, 9, 30))[0]
    nlio.write(model, tmp_path / "m.nl")
    expected = asl.evaluate(tmp_path / "m.nl", [model.x0]).bodies[0]
    np.testing.assert_array_equal(model.evaluate_in_order(model.x0, range(30)), expected)


def test_a_root_that_only_rounding_makes_comes_with_a_warning():
    # The rows differ by 1, which is lost beside 1e17.
    result = root_mcp(
        lambda x: [x[0] - x[1], x[0] + 1 - x[1], x[2] - 1],
        [1e17, 1e17, 0],
        jac=lambda x: [[1, -1, 0], [1, -1, 0], [0, 0, 1]],
    )
    assert "rounding could hide" in result.message


def test_a_long_sum_is_accepted_at_its_rounding():
    """A budget of 40,000 large terms, in which the errors of a random probe all but cancel."""
    n = 40_000
    prices = np.random.default_rng(0).uniform(1e6, 2e6, n)
    matrix = sparse.block_array([[sparse.eye_array(n), -prices[:, None]], [prices[None], None]], format="csr")
    budget = 0.7 * prices.sum()
    result = solve_lcp(matrix, np.append(-np.ones(n), -budget), (None, None), "interior")
    assert result.success
    shadow = (budget - prices.sum()) / (prices @ prices)
    np.testing.assert_allclose(result.x[:n], 1 + shadow * prices, rtol=1e-12)


def test_a_solution_close_to_the_edge_of_the_domain_is_confirmed():
    """Producers so near their capacities that no probe of the usual length is defined."""

    def marginal_loss(q):
        return -np.log(1 - q) - 15

    result = root_mcp(marginal_loss, np.full(20, 0.5), (0, None), jac=lambda q: np.diag(1 / (1 - q)))
    assert result.success
    np.testing.assert_allclose(1 - result.x, np.exp(-15), rtol=1e-6)


def dependent_system(seed):
    """Equations of which one is a combination of others, but for `gap` in its constant. Any units."""
    random = np.random.default_rng(seed)
    n = int(random.choice([3, 8, 30, 60, 150]))
    below, above = random.uniform(0.3, 1.2), random.uniform(0, 1)
    M = random.choice([1.0, 2.5, 4.0]) * np.eye(n) - below * np.eye(n, k=-1) - above * np.eye(n, k=1)
    M += (random.random((n, n)) < random.choice([0, 2 / n])) * random.standard_normal((n, n))
    q, row, gap = -random.uniform(0.5, 2, n), random.choice([1, n - 1]), 10.0 ** random.integers(-3, 2)
    weights = np.zeros(n)
    weights[[0, row - 1]] = random.choice([0, 1 / 3]), random.choice([1, -2])
    M[row], q[row] = weights @ M, weights @ q - gap
    rows, columns = 10 ** (random.choice([0, 2]) * random.uniform(-1, 1, (2, n)))
    return rows[:, None] * M * columns, rows * q


@pytest.mark.parametrize("seed", range(40))
def test_rounding_never_excuses_equations_that_contradict_each_other(seed):
    M, q = dependent_system(seed)
    method = ["auto", "semismooth", "interior", "lemke"][seed % 4]
    result = root_mcp(lambda x: M @ x + q, 0 * q, method=method, jac=lambda _: M, options={"maxiter": 25})
    assert not result.success


@pytest.mark.parametrize("gap", [1e-9, 1e-6, 1e-3, 1.0])
@pytest.mark.parametrize("n", [50, 150])
def test_a_null_vector_that_grows_along_a_chain_excuses_nothing(n, gap):
    M, q = 4 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), -np.ones(n)
    M[-1], q[-1] = M[-2], q[-2] - gap
    result = solve_lcp(M, q, (None, None), options={"maxiter": 40})
    assert not result.success or abs(M.astype(np.longdouble) @ result.x + q).max() <= 1e-6


@pytest.mark.parametrize("seed", range(12))
def test_a_nearly_singular_system_is_solved_truly_or_not_at_all(seed):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.standard_normal((6, 6)))[0] for _ in range(2))
    M, q = left * [1, 1, 1, 1, 1, 10.0 ** -(6 + seed)] @ right, random.standard_normal(6)
    result = solve_lcp(M, q, (None, None), options={"maxiter": 40})
    assert result.success or seed > 1
    exact = -right.T @ (left.T @ q / [1, 1, 1, 1, 1, 10.0 ** -(6 + seed)])
    assert not result.success or abs(result.x - exact).max() <= 1e-3 * abs(exact).max()


def test_round_off_elsewhere_does_not_spoil_a_row_at_its_rounding():
    """A profit of 3e11, a weight that is small in earnest, and an idle plant whose output is round-off."""

    def fun(x):
        profit, weight, output, capacity, rent = x
        return [0.5 * profit - 1.5e11 - 1e-5, 3e6 * weight - 300, 5 - rent, 7 - rent, capacity - output]

    user = UserSystem(Problem(fun, np.zeros(5), ([-np.inf, 0, 0, 0, 0], np.inf)))
    point = evaluated(user, np.array([3e11, 1e-4, 3e-30, 1e-30, 4.0]))
    test = AcceptanceTest(user, evaluated(user, user.x0), 1e-8, 1e-6, False, lambda: None)
    test.effort = RepairEffort(newton_steps=0, patience=0, is_eager=False)
    with np.errstate(all="ignore"):
        user.jac(point.x)
        accepted, limited = test.at_rounding(point, last=True)
    assert accepted.x.tolist() == [3e11, 1e-4, 0, 0, 4]
    assert limited.row == 0


def test_an_ill_conditioned_beam_is_solved_at_its_rounding():
    """Fourth differences on 400 nodes, near the buckling load: terms of 1e11 against a load of 1."""
    n = 400
    A = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    B = sparse.csr_array(A @ A - 10.5 * A)
    result = root_mcp(
        lambda w: B @ w + 200 * w**3 + 1, np.zeros(n), jac=lambda w: B + sparse.diags_array(600 * w**2)
    )
    assert result.success and abs(B @ result.x + 200 * result.x**3 + 1).max() < 1e-4
