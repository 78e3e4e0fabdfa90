"""`Solver` and `LCPSolver`."""

import copy
import pickle

import numpy as np
import pytest
from pytest import approx
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

from mcpsolvers import Problem, solve
from mcpsolvers._api.repeated import LCPSolver, Solver


def cubic(x, c, shift=0.0):
    return x**3 + x - c - shift


def cubic_jac(x, c, shift=0.0):
    return np.diag(3 * x**2 + 1)


def both(x, c, shift=0.0):
    return cubic(x, c, shift), cubic_jac(x, c)


def definite(n, seed=0):
    A = np.random.default_rng(seed).standard_normal((n, n))
    return A @ A.T / n + 0.1 * np.eye(n)


def lcp_residual(M, q, x):
    return np.abs(np.minimum(x, M @ x + q)).max()


@pytest.mark.parametrize(("fun", "jac"), [(cubic, None), (cubic, cubic_jac), (both, True)])
@pytest.mark.parametrize("method", ["auto", "semismooth"])
def test_new_args_and_bounds_hold_until_they_are_replaced(fun, jac, method):
    problem = Problem(fun, [0.5, 0.5], (0, None), args=(1.0,), kwargs={"shift": 1.0}, jac=jac)
    solver = Solver(problem, method)
    assert solver.solve().x == approx([1, 1])
    assert solver.solve(args=(np.array([9.0, -5.0]),)).x == approx([2, 0])
    assert solver.solve(bounds=(0, 1.5)).x == approx([1.5, 0])
    assert solver.solve(args=29.0).x == approx([1.5, 1.5])
    assert solve(problem).x == approx([1, 1])
    assert problem.x0.tolist() == [0.5, 0.5] and np.isinf(problem.bounds[1]).all()


def test_a_solve_starts_from_the_last_solution_unless_told_otherwise():
    solver = Solver(Problem(lambda x, c: x**2 - c, [-1.0], args=4.0), options={"maxiter": 60})
    assert solver.solve().x == approx([-2])
    assert solver.solve().nit == 0
    assert solver.solve([1.0]).x == approx([2])
    assert not solver.solve([-3.0], args=-1.0).success
    assert solver.solve(args=9.0).x == approx([3])


def test_results_and_the_solver_share_nothing():
    M = definite(5)
    kept, solver = M.copy(), LCPSolver(M)
    q = -np.ones(5)
    first = solver.solve(q)
    before = copy.deepcopy(first)
    M[:] = 0
    second = solver.solve(2 * q)
    assert lcp_residual(kept, 2 * q, second.x) < 1e-9
    for name in ("x", "fun", "active_mask"):
        assert np.array_equal(first[name], before[name])
    assert (len(first.history), len(first.stages)) == (len(before.history), len(before.stages))
    second.x[:] = np.nan
    assert solver.solve(2 * q).residual < 1e-9


@pytest.mark.parametrize(
    "form", [np.array, np.asfortranarray, np.ndarray.tolist, csr_array, aslinearoperator]
)
def test_a_drifting_lcp_in_any_form_of_matrix(form):
    random, M = np.random.default_rng(1), definite(12) + np.triu(np.ones((12, 12)), 1) / 20
    solver, q = LCPSolver(form(M)), random.standard_normal(12)
    for step in range(12):
        q = q + 0.1 * random.standard_normal(12)
        if step == 6:
            M = definite(12, seed=5)
        result = solver.solve(q, M=form(M) if step == 6 else None)
        assert result.success and lcp_residual(M, q, result.x) < 1e-8
        assert result.fun == approx(M @ result.x + q, abs=1e-12)


def test_bad_input_is_named_and_leaves_the_solver_whole():
    solver = LCPSolver(np.eye(2), names=["a", "b"])
    for arguments, words in [
        ({"q": np.ones(3)}, "q has 3 entries"),
        ({"q": np.array([1, np.nan])}, "q must be finite, but is nan for b"),
        ({"q": np.ones(2), "M": np.eye(3)}, "M has shape"),
        ({"q": np.ones(2), "M": np.full((2, 2), np.inf)}, "M must be finite"),
        ({"q": np.ones(2), "M": 2 * np.eye(2), "x0": np.ones(3)}, "x0 has 3 entries"),
    ]:
        with pytest.raises(ValueError, match=words):
            solver.solve(**arguments)
        assert solver.solve(np.array([-1.0, 1.0])).x == approx([1, 0])
    with pytest.raises(ValueError, match="M has shape"):
        LCPSolver(np.ones((2, 3)))
    with pytest.raises(TypeError, match="expected a Problem"):
        Solver(cubic)
    with pytest.raises(ValueError, match="crossed"):
        Solver(Problem(cubic, [1.0], args=2.0)).solve(bounds=(1, 0))


def test_a_solver_that_has_been_used_can_be_pickled():
    solver, lcp = Solver(Problem(cubic, [0.0], args=2.0)), LCPSolver([[2.0]])
    solver.solve(), lcp.solve(np.array([-2.0]))
    assert pickle.loads(pickle.dumps(solver)).solve(args=10.0).x == approx([2])
    assert pickle.loads(pickle.dumps(lcp)).solve(np.array([-6.0])).x == approx([3])
