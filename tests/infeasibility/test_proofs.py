"""INFEASIBLE is a proof: it is checked here in exact arithmetic, and against every active set."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from mcpsolvers import Status, available_methods, read_nl, solve, solve_lcp
from support.nl_models import write_model

INF = np.inf


def assert_is_certificate(M, q, lower, upper, certificate):
    """The weighted rows stay below zero on the box, but for slopes within 1e-13 of their terms."""
    M, rows = sparse.csr_array(M)[certificate.rows].toarray(), certificate.rows
    y = [Fraction(weight) for weight in certificate.weights]
    assert np.isinf(np.where(certificate.weights > 0, upper[rows], lower[rows])).all()
    greatest = sum(weight * Fraction(constant) for weight, constant in zip(y, q[rows], strict=True))
    for j in M.any(axis=0).nonzero()[0]:
        terms = [y[i] * Fraction(M[i, j]) for i in M[:, j].nonzero()[0]]
        if abs(slope := sum(terms)) > 1e-13 * sum(map(abs, terms)):
            assert j in (certificate.upper if slope > 0 else certificate.lower)
            greatest += slope * Fraction(upper[j] if slope > 0 else lower[j])
    assert certificate.proved
    assert float(greatest) == pytest.approx(-certificate.gap, rel=1e-6) and certificate.gap > 0


def chain_market(towns, shortfall, decades=0.0, form=sparse.csr_array):
    """Towns along a pipeline. Those of the second half have no wells, and one thin pipe feeds them all."""
    random, half = np.random.default_rng(towns), towns // 2
    demand = random.uniform(1, 2, towns)
    pipes = np.full(towns - 1, 3.0 * towns)
    pipes[half - 1] = demand[half:].sum() - shortfall
    inflow = sparse.eye_array(towns, towns - 1, k=-1) - sparse.eye_array(towns, towns - 1)
    A = sparse.hstack([inflow, sparse.eye_array(towns, half)])
    M = sparse.block_array([[None, -A.T], [A, None]])
    q = np.r_[random.uniform(1, 2, A.shape[1]), -demand]
    upper = np.r_[pipes, np.full(half, 9.0), np.full(towns, INF)]
    rows, units = 10 ** random.uniform(-decades, decades, (2, len(q)))
    M = sparse.csr_array(sparse.diags_array(rows) @ M @ sparse.diags_array(units))
    return M if form is sparse.csr_array else M.toarray(), rows * q, 0 * q, upper / units


@pytest.mark.parametrize(("towns", "decades"), [(6, 0), (6, 4), (200, 0), (200, 3), (1500, 2)])
def test_a_shortage_that_no_single_row_shows(towns, decades):
    M, q, lower, upper = chain_market(towns, 0.5, decades)
    result = solve_lcp(M, q, (lower, upper))
    assert result.status == Status.INFEASIBLE and not result.success
    assert_is_certificate(M, q, lower, upper, result.certificate)
    assert sorted(result.certificate.rows) == list(range(len(q) - towns // 2, len(q)))
    assert result.certificate.upper.tolist() == [towns // 2 - 1]
    assert result.nit < (400 if towns < 100 else 80)


@pytest.mark.parametrize("method", available_methods())
def test_every_method_ends_with_the_proof(method):
    M, q, lower, upper = chain_market(6, 0.5, form=np.asarray)
    result = solve_lcp(M, q, (lower, upper), method)
    assert result.status == Status.INFEASIBLE
    assert result.certificate.gap == pytest.approx(0.5)


@pytest.mark.parametrize("decades", [0, 3])
@pytest.mark.parametrize("slack", [0.0, 1e-13, 1e-9, 1e-5])
def test_a_model_that_is_only_just_feasible_is_solved(slack, decades):
    M, q, lower, upper = chain_market(40, -slack, decades)
    result = solve_lcp(M, q, (lower, upper))
    assert result.success and result.certificate is None


def test_a_conflict_within_the_tolerance_does_not_forbid_a_success():
    M, q, lower, upper = chain_market(40, 4e-7)
    assert solve_lcp(M, q, (lower, upper)).success
    assert solve_lcp(M, q, (lower, upper), tol=1e-9).status == Status.INFEASIBLE


def test_the_message_says_what_conflicts_and_by_how_much():
    result = solve_lcp([[0, 1], [-1, 0]], [-500, 20], [(0, None), (0, 303)], names=["price", "coal"])
    assert result.message == (
        "Not solved: a checked certificate shows that there is no solution. A solution needs F[price] >= 0, "
        "but that row is at most -197, given coal <= 303. Check the data and signs of that row."
    )


def test_the_variable_that_diverges_is_named():
    M, q, lower, upper = chain_market(1500, 50.0)
    message = solve_lcp(M, q, (lower, upper), names=[f"v[{j}]" for j in range(len(q))]).message
    assert "These 750 conditions cannot all hold" in message and "fall short by 50" in message
    assert int(message.split("] grew without limit")[0].rpartition("[")[2]) >= len(q) - 750


def test_a_conflict_among_all_rows_is_read_from_the_direction_of_divergence():
    line = sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(44, 45))
    M = sparse.csr_array(sparse.kronsum(line.T @ line, line.T @ line))
    q = -np.random.default_rng(0).random(45**2)
    result = solve_lcp(M, q)
    assert result.nit < 50 and result.certificate.weights == pytest.approx(np.ones(45**2))
    assert result.certificate.gap == pytest.approx(-q.sum())


def test_complementarity_can_be_part_of_the_conflict():
    """x[0] must be 1, where the second row is negative. Both rows could be positive at x[0] = 2."""
    result = solve_lcp([[1, 0], [1, 0]], [-1, -2])
    assert result.status == Status.INFEASIBLE
    assert dict(zip(result.certificate.rows, result.certificate.weights, strict=True)) == {0: -1, 1: 1}
    held = solve_lcp([[0, 0], [1, 0]], [3, -2], names=["cost", "need"])
    assert (held.certificate.rows.tolist(), held.certificate.weights.tolist()) == ([1, 0], [1, 0])
    assert "given cost >= 0" not in held.message and "F[cost] holds cost on its bound" in held.message


def has_solution(M, q, lower, upper):
    """By a linear program for each way to put the variables on their bounds or between them."""
    for case in itertools.product((-1, 0, 1), repeat=len(q)):
        case = np.array(case)
        box = np.where(case == 1, upper, lower), np.where(case == -1, lower, upper)
        if (box[0] == INF).any() or (box[1] == -INF).any():
            continue
        signs = np.vstack([np.diag(1.0 * (case >= 0)), -np.diag(1.0 * (case <= 0))])
        if linprog(0 * q, signs @ M, -signs @ q, bounds=np.transpose(box)).status == 0:
            return True
    return False


def test_no_random_problem_with_a_solution_is_called_infeasible():
    proved = 0
    for seed in range(30):
        random = np.random.default_rng(seed)
        M, q = random.integers(-2, 3, (3, 3)) * (random.random((3, 3)) < 0.6), random.integers(-3, 4, 3)
        lower, upper = np.array([(0, INF), (0, INF), (-INF, INF), (-INF, 1), (0, 2)])[
            random.integers(5, size=3)
        ].T
        rows, units = 2.0 ** random.integers(-10, 10, (2, 3))
        result = solve_lcp(rows[:, None] * M * units, rows * q, (lower / units, upper / units), "lemke")
        if result.status == Status.INFEASIBLE:
            proved += 1
            assert not has_solution(M, 1.0 * q, lower, upper), seed
    assert proved >= 8


def nl_result(tmp_path, rows, **data):
    path = write_model(tmp_path / "model.nl", rows, partners=range(len(rows)), **data)
    return solve(read_nl(path))


def test_interval_arithmetic_proves_a_nonlinear_row_impossible(tmp_path):
    """Output saturates at 10, and demand is 12."""
    supply = ("*", 10.0, ("tanh", ("*", ("x", 0), ("x", 1))))
    rows = [("-", supply, 12.0), ("-", ("exp", ("x", 1)), ("+", ("x", 0), 2.0))]
    result = nl_result(tmp_path, rows, x0=[1, 1], lower=0)
    assert result.status == Status.INFEASIBLE
    assert result.certificate.gap == pytest.approx(2)


def test_linear_rows_conflict_whatever_the_others_do(tmp_path):
    total = ("+", ("x", 0), ("x", 1))
    rows = [("-", total, 3.0), ("-", 5.0, ("*", 2.0, total)), ("-", ("sin", ("*", ("x", 2), ("x", 0))), 0.5)]
    result = nl_result(tmp_path, rows, x0=[1, 1, 1], lower=[0, 0, -INF])
    assert result.status == Status.INFEASIBLE
    assert sorted(result.certificate.weights) == [0.5, 1] and result.certificate.gap == pytest.approx(0.5)


def test_expressions_are_not_trusted_once_fun_is_replaced(tmp_path):
    path = write_model(tmp_path / "model.nl", [("-", -1.0, ("exp", ("x", 0)))], x0=[1], lower=0, partners=[0])
    problem = read_nl(path)
    assert solve(problem).status == Status.INFEASIBLE
    problem.fun = lambda x: -2 - np.exp(x)
    assert solve(problem).status == Status.APPEARS_INFEASIBLE


def test_a_shortage_in_tiny_units_is_no_success():
    M, q, lower, upper = chain_market(40, 5.0)
    result = solve_lcp(1e-9 * M, 1e-9 * q, (lower, upper))
    assert result.status == Status.INFEASIBLE and result.nit < 1000
    assert result.certificate.gap == pytest.approx(5e-9)
