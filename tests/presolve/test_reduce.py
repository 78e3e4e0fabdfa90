"""Presolve loses no solution, recovers the removed variables exactly, and never cries infeasible."""

import numpy as np
import pytest
from hypothesis import example, given, settings, strategies as st
from scipy.sparse import csr_array, diags_array

from mcpsolvers import Problem, Status, read_nl, solve, solve_lcp
from mcpsolvers._model.evaluator import UserSystem
from mcpsolvers._model.problem import PatternJacobian, linear_problem
from mcpsolvers._presolve import reduce
from support.nl_models import X, write_model
from support.planted import PAIRS
from support.problem_checks import dense, residual
from support.small_models import Recorded

INF = np.inf
KINDS = ("general", "fixed", "constant", "singleton", "alias", "auxiliary", "equation", "copy")
SEEDS = st.integers(0, 10**6)


def patterned(linear, curved, constants, x0, bounds, equations=None):
    """F = linear x + curved sin(x) + constants, telling presolve which derivatives are constant."""
    linear, curved = np.array(linear, dtype=float), np.array(curved, dtype=float)
    pattern = csr_array((linear != 0) | (curved != 0))
    where = pattern.nonzero()
    jac = PatternJacobian(
        pattern.indptr, pattern.indices, lambda x: (linear + curved * np.cos(x))[where], curved[where] == 0
    )
    return Problem(
        lambda x: linear @ x + curved @ np.sin(x) + constants, x0, bounds, jac=jac, equations=equations
    )


def planted(seed, far=1.0):
    """A random mixture of the rows that presolve knows, with a solution. `far` scales the start."""
    random = np.random.default_rng(seed)
    n = random.integers(2, 13)
    kinds = random.choice(KINDS, n)
    lower, upper, solution, value = PAIRS[random.integers(0, 8, n)].T.copy()
    linear, curved = np.zeros((2, n, n))

    def numbers(size=None):
        return random.choice([-1, 1], size) * random.choice([0.1, 0.3, 0.7, 1, 3], size)

    def others(i, count, allowed=kinds != "auxiliary"):
        return random.permutation(np.flatnonzero(allowed & (np.arange(n) != i)))[:count]

    for i, kind in enumerate(kinds):
        linear[i, i] = 0 if kind in ("constant", "copy") else numbers()
        if kind in ("general", "fixed", "auxiliary"):
            columns = others(i, 3)
            linear[i, columns], curved[i, columns[:1]] = numbers(len(columns)), numbers()
        if kind in ("alias", "equation"):
            linear[i, others(i, random.integers(kind == "alias", 2))] = numbers()
        if kind in ("alias", "auxiliary"):
            lower[i], upper[i], value[i] = -INF, INF, 0
        if kind == "fixed":
            lower[i] = upper[i] = solution[i]
    value[kinds == "equation"] = 0
    for i in np.flatnonzero(kinds == "auxiliary"):
        linear[others(i, 1, kinds != "copy"), i] = numbers()
    # A multiple of an alias's row cancels, up to rounding, once that alias is substituted.
    for i in np.flatnonzero(kinds == "copy"):
        linear[i] = numbers() * linear[others(i, 1, kinds == "alias")].sum(axis=0)
    constants = value - linear @ solution - curved @ np.sin(solution)
    x0 = far * random.normal(size=n) * (random.random(n) < 0.8)
    return patterned(linear, curved, constants, x0, (lower, upper), kinds == "equation"), solution


def presolved(problem, thorough=True):
    user = UserSystem(problem)
    x = user.project(user.x0)
    with np.errstate(all="ignore"):
        system, (start, _), infeasible = reduce.reduced(user, x, user.fun(x), thorough)
    return infeasible, system, start


@settings(max_examples=400)
@given(SEEDS, st.sampled_from([1.0, 1e3, 1e12]))
@example(479, 1e12)
@example(2918, 1e12)
def test_no_solution_is_lost(seed, far):
    problem, solution = planted(seed, far)
    infeasible, system, _ = presolved(problem)
    assert not infeasible
    y = system.from_user(solution)
    x = system.to_user(y)
    # A variable for which any value will do keeps its start, however distant.
    tolerance = 1e-8 + 1e-14 * np.abs(x).max()
    assert system.error(y, system.fun(y)) <= tolerance
    assert max(UserSystem(problem).error(x, problem.fun(x)), residual(problem, x)) <= tolerance


@settings(max_examples=150)
@given(SEEDS)
def test_any_point_is_recovered_with_the_same_residual(seed):
    problem = planted(seed)[0]
    _, system, start = presolved(problem)
    y = system.project(start + np.random.default_rng(seed).normal(size=system.n))
    x = system.to_user(y)
    assert residual(problem, x) < INF
    np.testing.assert_array_equal(system.from_user(x), y)
    assert UserSystem(problem).error(x, problem.fun(x)) == pytest.approx(
        system.error(y, system.fun(y)), abs=1e-8
    )


@settings(max_examples=150)
@given(SEEDS)
def test_the_reduced_jacobian_agrees_with_differences(seed):
    _, system, start = presolved(planted(seed)[0])
    y = system.inward(start, 0.1)
    for column, h in enumerate(1e-6 * np.eye(system.n)):
        slopes = (system.fun(y + h) - system.fun(y - h)) / 2e-6
        np.testing.assert_allclose(dense(system.jac(y).export())[:, column], slopes, rtol=1e-4, atol=1e-4)


@given(SEEDS, st.sampled_from(["auto", "semismooth", "lemke"]))
def test_a_solvable_problem_is_never_called_infeasible(seed, method):
    problem = planted(seed)[0]
    result = solve(problem, method, options={"maxiter": 60})
    assert result.status != Status.INFEASIBLE
    assert not result.success or residual(problem, result.x) <= 1e-6


def test_each_rule_removes_its_variable():
    # The variables: general, fixed, constant row, singleton, alias, auxiliary.
    linear, curved = np.diag([5.0, 1, 0, 2, 1, 1]), np.zeros((6, 6))
    linear[0, 1:], linear[4, 0], curved[[0, 5], 0] = 1, -2, 1
    bounds = [0, 3, 1, 0, -INF, -INF], [INF, 3, 9, INF, INF, INF]
    problem = patterned(linear, curved, [-20, 0, 4, -1, 0, 0], np.full(6, 2.0), bounds)
    assert presolved(problem)[1].n == 1
    assert presolved(problem, thorough=False)[1].n == 5
    for presolve in (True, False):
        x = solve(problem, "semismooth", options={"presolve": presolve}).x
        np.testing.assert_allclose(x, [15.5 / 7, 3, 1, 0.5, 31 / 7, -np.sin(15.5 / 7)], atol=1e-7)


def test_a_falling_singleton_keeps_both_its_solutions():
    # 1 - x0 against x0 >= 0 holds at 0 and at 1, and the second row needs one or the other.
    for sign, wanted in ((1, 1), (-1, 0)):
        problem = linear_problem([[-1, 0], [sign, 0]], [1, -sign / 2], x0=[0.9 * wanted + 0.05, 1])
        assert not presolved(problem)[0]
        assert solve(problem, "semismooth").x[0] == pytest.approx(wanted)


def test_a_row_that_cancels_to_rounding_decides_nothing():
    # Row 1 is three times row 0, but 3 * 0.1 is not 0.3. Only row 2 determines x1.
    matrix, q = [[1, -0.1, 0], [3, -0.3, 0], [0, 1, 0]], [0, 0, -5]
    result = solve_lcp(matrix, q, ([-INF, 0, -INF], INF), "semismooth", x0=[1, 1, 1])
    assert result.success
    np.testing.assert_allclose(result.x[:2], [0.5, 5])


@pytest.mark.parametrize("start", [1e9, 1e12, 1e18])
def test_a_distant_start_does_not_blur_a_singleton(start):
    result = solve_lcp([[0.3]], [-0.03], (0.1, INF), "semismooth", x0=start, options={"equations": [True]})
    assert result.success and result.x == pytest.approx(0.1)


def test_nor_does_a_steep_row():
    # Read at the start, the root is off by 1e-16, which these slopes make 1e-3.
    result = solve_lcp([[0, 3e11], [0, 2e13]], [-6e6, -4e8], (-INF, INF), "semismooth", x0=[1, 1])
    assert result.success


@pytest.mark.parametrize(
    ("slope", "q", "bounds", "equation"),
    [(0, -1, (0, INF), False), (0, 1, (-INF, 0), False), (0, 1, (-INF, INF), False), (1, 1, (0, 5), True)],
)
def test_a_row_that_cannot_hold_is_infeasible_and_the_rest_is_solved(slope, q, bounds, equation):
    options = {"equations": [equation, False]}
    result = solve_lcp([[slope, 0], [0, 1]], [q, -2], [bounds, (0, INF)], "semismooth", options=options)
    assert (result.status, result.x[1]) == (Status.INFEASIBLE, 2)


@pytest.mark.parametrize("step", [("floor", X), ("if", ("<", X, 1), 0, 1)])
def test_a_flat_piece_is_not_a_constant_row(step, tmp_path):
    path = write_model(tmp_path / "m.nl", [("-", step, 1)], x0=[0.5], lower=0, partners=[0])
    infeasible, system, _ = presolved(read_nl(path))
    assert system.n == 1 and not infeasible


def test_the_rounds_do_not_grow_with_the_length_of_a_chain():
    """Each round is a fixed number of passes over the entries and one call of F."""
    calls = []
    for n in (200, 800, 20_000):
        chain = diags_array([np.ones(n), -np.ones(n - 1)], offsets=[0, -1], format="csr")
        problem = linear_problem(chain, -np.ones(n), (-INF, INF))
        fun = problem.fun = Recorded(problem.fun)
        system = presolved(problem)[1]
        calls.append(len(fun.points))
        assert system.jac(np.zeros(system.n)).export().size <= 2 * n
        np.testing.assert_allclose(solve(problem, "semismooth").x, np.arange(1, n + 1))
    assert 1 < calls[0] == calls[1] >= calls[2]
