"""Troubles that users of complementarity solvers have reported, as they meet the Python call.

Those that arise only in a Pyomo model or a .nl file are tested with the plugins.
"""

import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, linprog

from mcpsolvers import Problem, Status, diagnose, pair_table, root_mcp, solve, solve_lcp
from support.small_models import Recorded, assert_solves, exchange, unwrapped


def test_a_negative_f_at_an_upper_bound_is_shown_to_be_right():
    problem = Problem(lambda x: x - 5, [0], (0, 2), names=["output"])
    assert unwrapped(pair_table(problem, solve(problem))).endswith(
        "output 0 2 2 F[output] -3 0 at upper, F <= 0"
    )


def test_the_documentation_opens_with_the_three_cases_and_f_may_be_nonlinear():
    opening = unwrapped(root_mcp.__doc__.split("Parameters")[0])
    assert all(case in opening for case in ("F[i] >= 0", "F[i] = 0", "F[i] <= 0"))
    result = root_mcp(lambda x: np.exp(x) - [0.5, 2, 9], [1, 1, 1], (0, 2))
    assert result.x == pytest.approx([0, math.log(2), 2])
    assert np.sign(result.fun.round(6)).tolist() == [1, 0, -1]


def test_a_point_on_the_bound_is_told_from_a_root_in_the_box():
    def fun(x):
        return (x - 2) * (x - 5)

    at_bound = root_mcp(fun, [0.0], (0, 4))
    assert at_bound.x.tolist() == [0]
    assert (at_bound.active_mask.tolist(), at_bound.fun.tolist()) == ([-1], [10])
    assert root_mcp(fun, [0.0], (0, 4), options={"equations": [True]}).x == pytest.approx([2])


def test_root_finding_with_bounds_says_whether_f_is_really_zero():
    found = root_mcp(lambda x: x**2 - 4, [0.5], Bounds(0, 3), options={"equations": True})
    assert found.success
    assert abs(found.x[0] ** 2 - 4) <= 1e-8
    assert not root_mcp(lambda x: x**2 - 4, [0.5], Bounds(0, 1), options={"equations": True}).success


def test_there_is_no_size_limit():
    target = np.cos(np.arange(5000))
    result = root_mcp(lambda x: x + x**3 - target, np.zeros(5000), (0, None), jac_sparsity=sp.identity(5000))
    assert_solves(result, lambda x: x + x**3 - target)


def test_it_needs_no_licence_in_an_empty_environment(tmp_path):
    code = "import mcpsolvers, numpy; print(mcpsolvers.solve_lcp(numpy.eye(400), -numpy.ones(400)).x.sum())"
    kept = {name: os.environ[name] for name in ("SYSTEMROOT", "LD_LIBRARY_PATH") if name in os.environ}
    printed = subprocess.check_output([sys.executable, "-c", code], env=kept, cwd=tmp_path)
    assert float(printed) == pytest.approx(400)
    assert not list(Path(tmp_path).iterdir())


def test_solves_in_several_threads():
    with ThreadPoolExecutor(8) as pool:
        roots = pool.map(lambda a: root_mcp(lambda x: x**2 - a, [1.0], (0, None)).x[0], range(1, 33))
        assert list(roots) == pytest.approx(np.sqrt(np.arange(1, 33)))


@pytest.mark.parametrize("copies", [1, 10])
def test_copies_of_a_degenerate_linear_program(copies):
    # Tied costs and supply equal to demand leave neither the flows nor the prices unique.
    cost, limits = np.array([1, 1, 2, 1, 1, 2.0]), np.array([3, 3, -2, -2, -2.0])
    rows = np.vstack([np.kron(np.eye(2), np.ones(3)), -np.kron(np.ones(2), np.eye(3))])
    region = np.block([[np.zeros((6, 6)), rows.T], [-rows, np.zeros((5, 5))]])
    matrix, q = np.kron(np.eye(copies), region), np.tile(np.concatenate([cost, limits]), copies)
    result = root_mcp(lambda x: matrix @ x + q, np.zeros(len(q)), (0, None), jac=lambda x: matrix)
    assert_solves(result, lambda x: matrix @ x + q)
    assert result.x.reshape(copies, -1)[:, :6] @ cost == pytest.approx(
        [linprog(cost, rows, limits).fun] * copies
    )


def test_a_stationary_point_with_a_singular_jacobian_is_explained():
    result = root_mcp(
        lambda x: [x[0] ** 2 + 1, x[1] - 1], [0, 0], names=["wage", "rent"], method="semismooth"
    )
    assert (result.success, result.status) == (False, Status.STALLED)
    assert result.message.startswith("Not solved")
    assert "F[wage] = 1" in result.message
    assert "Try the default method" in result.message


def test_residuals_are_ranked_by_name_at_the_start_and_at_the_end():
    rows = ["coal", "gas", "oil"]
    problem = Problem(lambda x: [x[0] - 10, x[1] ** 2 + 3, x[2] - 99], [0, 0, 0], row_names=rows)
    start = str(diagnose(problem)).split("Worst")[1]
    assert start.index("oil") < start.index("coal") < start.index("gas")
    assert "has gas = 3" in solve(problem, options={"maxiter": 300}).message.split(";")[0]


def test_a_stall_leads_to_another_method():
    # From 0 the residual has a local minimum at the bound.
    result = root_mcp(lambda x: (x - 1) ** 2 - 1.01, [0.0], (0, None))
    assert result.success
    assert result.x == pytest.approx([1 + math.sqrt(1.01)])
    hopeless = root_mcp(lambda x: x**2 + 1, [1.0])
    assert hopeless.status == Status.APPEARS_INFEASIBLE
    assert len({stage.method for stage in hopeless.stages}) > 1


def test_a_power_is_never_taken_outside_the_bounds():
    fun = Recorded(lambda x: [math.pow(x[0], 0.3) - 0.1])
    assert root_mcp(fun, [50.0], (0, None)).x == pytest.approx([0.1 ** (1 / 0.3)])
    assert min(fun.points) >= 0


def test_crossed_bounds_are_an_error_not_a_success():
    with pytest.raises(ValueError, match="bounds of price are crossed"):
        root_mcp(lambda x: x, [0.0], (1, -1), names=["price"])


def test_empty_equations_are_settled_and_listed():
    used = np.array([1, 0, 1, 0])
    names = [f"ship[{i}]" for i in range(4)]
    problem = Problem(lambda x: used * (x - 2) + [0, 0, 0, 1], np.ones(4), (0, None), names=names)
    result = solve(problem)
    assert_solves(result, problem.fun)
    assert result.x[[0, 2, 3]] == pytest.approx([2, 2, 0])
    listed = {found.kind: found.message for found in diagnose(problem).findings}
    assert "F[ship[1]]" in listed["zero_row"]
    assert "F[ship[3]]" in listed["constant_row"]


@pytest.mark.parametrize("jac", [None, lambda x: np.zeros((2, 2)), lambda x: sp.csr_array((2, 2))])
def test_a_constant_f(jac):
    result = root_mcp(lambda x: [1, -1], [1, 1], (0, 3), jac=jac)
    assert (result.success, result.x.tolist()) == (True, [0, 3])


def test_a_variable_in_no_function():
    def fun(x):
        return [x[0] - 1, x[0] + 1]

    assert root_mcp(fun, [5, 5], (0, None)).x == pytest.approx([1, 0])


def test_fixed_variables_need_no_equations():
    fixed = np.arange(400) > 1
    bounds = np.where(fixed, 2, 0), np.where(fixed, 2, np.inf)
    result = root_mcp(lambda x: np.where(fixed, 7.0, x - x[-1] ** 2), np.zeros(400), bounds)
    assert result.success
    assert result.x[:2] == pytest.approx([4, 4])
    assert np.all(result.x[fixed] == 2)
    assert result.nfev < 100


def test_prices_without_a_numeraire_solve_and_are_pointed_out():
    problem = Problem(exchange, [1, 3], (0, None), names=["p[corn]", "p[iron]"])
    result = solve(problem)
    assert_solves(result, exchange)
    assert result.x[1] / result.x[0] == pytest.approx(7 / 6)
    assert "missing numeraire: multiplying p[corn], p[iron]" in unwrapped(diagnose(problem))
    assert root_mcp(exchange, [1, 3], [(6, 6), (0, None)]).x == pytest.approx([6, 7])


def test_a_sparse_nonsymmetric_lcp_stays_sparse():
    # A dense copy of this matrix would take 80 GB.
    n = 100_000
    matrix, q = sp.diags([-1.0, 4.0, -2.0], [-3, 0, 1], (n, n), format="coo"), np.cos(np.arange(n))
    assert_solves(solve_lcp(matrix, q), lambda x: matrix @ x + q)


def test_a_banded_lcp_in_one_call():
    n = 10_000
    matrix = sp.diags([1.0, -2.0, 6.0, 2.5, -0.5], [-2, -1, 0, 1, 2], (n, n))
    wanted = np.maximum(np.sin(np.arange(n)), 0)
    result = solve_lcp(matrix, (wanted == 0) - matrix @ wanted)
    assert result.success
    np.testing.assert_allclose(result.x, wanted, atol=1e-7)


# Three cases from the manual of PATH.


def test_a_small_residual_beside_a_pole_is_not_passed_in_silence():
    result = root_mcp(lambda x: 1 / x, [1.0], (0, None))
    assert not result.success or "may have no exact solution" in result.message


def test_a_solution_where_the_derivative_does_not_exist():
    result = root_mcp(lambda x: -np.sqrt(x), [1.0], (0, None), jac=lambda x: -0.5 / np.sqrt(x))
    assert result.success
    assert math.sqrt(result.x[0]) <= 1e-6


def test_a_start_where_the_jacobian_is_zero():
    result = root_mcp(lambda x: 1 - x**2, [0.0], (-2, 2), jac=lambda x: -2 * x)
    assert result.success
    assert round(result.x[0], 6) in (-1, 1, 2)
