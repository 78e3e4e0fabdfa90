"""The default method on large problems: answers by a recomputed residual, and economy by counts."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, spsolve

from mcpsolvers import Problem, Status, problems, root_mcp, solve_lcp
from mcpsolvers._linalg.dense import Dense
from mcpsolvers._linalg.operator import Operator
from mcpsolvers._linalg.sparse import Layout
from mcpsolvers._methods.auto import active_set as guess, active_set as reduced

OPENING = {"newton", "relaxation", "active set", "interior/symmetric"}


def affine(M, q, bounds, x0):
    """A linear problem that does not say so."""
    return Problem(lambda x: M @ x + q, x0, bounds, jac=lambda x: M)


def parts(problem):
    return problem.jac(problem.x0), problem.fun(0 * problem.x0), problem.bounds, problem.x0


def solved(problem, **keywords):
    """The result and its stages, after checking it and that F was evaluated only inside the box."""
    lower, upper = problem.bounds

    def fun(x):
        assert (lower <= x).all() and (x <= upper).all()
        return problem.fun(x)

    result = root_mcp(fun, problem.x0, (lower, upper), jac=lambda x: problem.jac(x), **keywords)
    assert result.success
    assert np.abs(np.clip(fun(result.x), result.x - upper, result.x - lower)).max() <= 1e-8
    return result, {record.stage for record in result.history[1:]}


def in_wind(m, speed):
    M, *rest = parts(problems.obstacle(m))
    slope = speed / m * sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(m, m))
    return affine(M + sparse.kronsum(slope, slope / 2), *rest)


def in_other_units(problem):
    M, q, (lower, upper), x0 = parts(problem)
    rows, columns = 10 ** np.random.default_rng(0).uniform(-2, 2, (2, len(q)))
    scaled = sparse.diags_array(rows) @ M @ sparse.diags_array(columns)
    return affine(scaled, rows * q, (lower / columns, upper / columns), x0 / columns)


def as_operator(problem):
    M, *rest = parts(problem)
    return affine(LinearOperator(M.shape, M.dot, dtype=float), *rest)


def minimal_surface(m):
    """A soap film over a cap. Full Newton steps overshoot on it."""
    t = np.arange(1, m + 1) / (m + 1) - 0.5
    floor = (0.4 - 6 * np.add.outer(t**2, t**2)).ravel()
    step, keep = (
        (m + 1) * (sparse.eye_array(m + 1, m) - sparse.eye_array(m + 1, m, k=-1)),
        sparse.eye_array(m),
    )
    D = sparse.vstack([sparse.kron(step, keep), sparse.kron(keep, step)]).tocsr()
    return Problem(
        lambda x: D.T @ (D @ x / np.hypot(1, D @ x)) / m**2,
        np.maximum(floor, 0),
        (floor, np.full(m * m, np.inf)),
        jac=lambda x: D.T @ sparse.diags_array(np.hypot(1, D @ x) ** -3 / m**2) @ D,
    )


DIFFUSIVE = {
    "obstacle": lambda: problems.obstacle(80),
    "cube": lambda: problems.obstacle(16, dim=3),
    "bratu": lambda: problems.bratu(60),
    "breeze": lambda: in_wind(60, 20),
    "gale": lambda: in_wind(60, 300),
    "units": lambda: in_other_units(problems.obstacle(60)),
    "operator": lambda: as_operator(problems.obstacle(60)),
    "film": lambda: minimal_surface(50),
}


@pytest.mark.parametrize("name", DIFFUSIVE)
def test_diffusion_needs_no_factorization(name):
    result, stages = solved(DIFFUSIVE[name]())
    assert stages == {"relaxation"}
    assert result.njev <= (12 if name in ("bratu", "film") else 1)


@pytest.mark.parametrize("unit", [1e-6, 1e-9, 1e-12])
def test_relaxation_goes_on_where_the_start_is_within_the_tolerance_only_by_its_units(unit):
    problem = problems.obstacle(150)
    M, q, bounds, x0 = parts(problem)
    result, stages = solved(affine(unit * M, unit * q, bounds, x0))
    assert stages == {"relaxation"} and result.nit <= 4
    assert_allclose(result.x, solved(problem, tol=1e-12)[0].x, atol=1e-5, rtol=0)


def test_sweeps_grow_only_with_the_side_of_the_grid():
    coarse, fine = (int(solved(problems.obstacle(m))[0].history[-1].note.split()[0]) for m in (40, 120))
    assert fine < 3 * coarse


def test_relaxation_is_accurate_in_x_and_lands_exactly_on_bounds():
    problem = problems.obstacle(50)
    M, q, (lower, upper), _ = parts(problem)
    x = solved(problem)[0].x
    free = (lower < x) & (x < upper)
    assert_allclose(
        x[free], spsolve(M[free][:, free].tocsc(), -(q + M @ (x * ~free))[free]), atol=1e-9, rtol=0
    )


@pytest.mark.parametrize(
    ("build", "most"),
    [
        (lambda: problems.random_lcp(3000), 4),
        (lambda: problems.control(200), 10),
        (lambda: in_other_units(problems.control(200)), 10),
        (lambda: problems.dense_lcp(400), 8),
        (lambda: as_operator(problems.random_lcp(600)), 8),
    ],
)
def test_active_set_steps_solve_monotone_problems_with_one_jacobian(build, most):
    result, stages = solved(build())
    assert stages == {"active set"}
    assert result.nit <= most
    assert result.njev == 1


def test_chance_breaks_a_cycle(monkeypatch):
    monkeypatch.setattr(guess, "_MIN_SWEEPS_PER_FACTORIZATION", np.inf)
    assert solved(problems.random_lcp(5000, seed=10))[1] == {"active set"}


def test_heavy_fill_goes_to_a_krylov_solver(monkeypatch):
    monkeypatch.setattr(reduced, "_MAX_FACTOR_ENTRIES", 0)
    assert solved(problems.random_lcp(10_500))[1] == {"active set"}


@pytest.mark.parametrize(
    "build",
    [
        lambda: problems.transport(200),
        lambda: in_other_units(problems.transport(200)),
        lambda: problems.obstacle(3000, dim=1),
    ],
)
def test_degeneracy_and_creeping_boundaries_go_to_the_interior_method_soon(build):
    result, stages = solved(build())
    assert "interior/symmetric" in stages and stages <= OPENING
    assert result.nit <= 35, result.stages


@pytest.mark.parametrize(
    "build", [lambda: problems.bratu(40), lambda: problems.control(60), problems.random_lcp]
)
def test_a_warm_start_finishes_at_once(build):
    problem = build()
    x = solved(problem)[0].x
    problem.x0 = np.clip(x + 1e-6 * np.random.default_rng(0).normal(size=len(x)), *problem.bounds)
    result = solved(problem)[0]
    assert result.nit <= 2
    assert_allclose(result.x, x, atol=1e-5)


def test_relaxation_passes_through_an_indefinite_region():
    assert solved(problems.bratu(200, lam=10, upper=2))[1] == {"relaxation"}


def test_a_singular_operator_is_given_up_at_once():
    M, q, _, _ = parts(problems.transport(70))
    products = []
    jac = Operator(len(q), lambda v: products.append(1) or M @ v, M.T.dot)
    solver = reduced.ReducedSolver()
    jac = jac.scaled(1.0 * (np.arange(len(q)) > 0))
    with np.errstate(all="ignore"):
        assert solver.solve(jac, np.ones(len(q), dtype=bool), np.eye(len(q))[0]) is None
    assert len(products) < 4000


def test_an_indefinite_problem_is_passed_on():
    M, q, _, x0 = parts(problems.obstacle(40))
    free = np.full(len(q), np.inf)
    assert "active set" in solved(affine(M - 0.5 * sparse.eye_array(len(q)), q, (-free, free), x0))[1]


def test_a_problem_without_a_solution_is_not_solved():
    M, q, _, _ = parts(problems.obstacle(30))
    floating = M - sparse.diags_array(M @ np.ones(len(q)))
    result = solve_lcp(floating, q, options={"maxiter": 60})
    assert not result.success and result.residual > 1e-6


def test_limits_end_the_relaxation():
    M, q, bounds, x0 = parts(problems.obstacle(150))
    result = solve_lcp(M, q, bounds, x0=x0, options={"maxiter": 1})
    assert result.status == Status.ITERATION_LIMIT
    assert result.residual < 0.1 * result.history[0].residual


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(0, 3), st.booleans())
def test_reused_factors_solve_the_changed_system(seed, changes, dense):
    rng, M = np.random.default_rng(seed), sparse.coo_array(parts(problems.obstacle(45))[0][:900, :900])
    M.data *= np.where(M.row < M.col, 0.5, 1.0)
    jac = Dense(M.toarray()) if dense else Layout(900, M.row, M.col).matrix(M.data)
    solver, free, rhs = reduced.ReducedSolver(), rng.random(900) < 0.9, rng.normal(size=900)
    solver.solve(jac, free.copy(), rhs)
    free[rng.choice(900, changes if dense else min(changes, 1), replace=False)] ^= True
    jac.submatrix = jac.combine = None  # A second factorization would need one of them.
    x = solver.solve(jac, free, rhs)
    assert_allclose(np.where(free, M @ x, x), rhs, atol=1e-9)


def test_noise_beyond_rounding_ends_the_search():
    """F is a difference of terms a hundred times larger than its derivative shows."""
    targets = np.random.default_rng(0).uniform(1, 2, 400)

    def fun(x):
        return 1e13 * ((x + 100) - 100 - targets)

    result = root_mcp(fun, np.zeros(400), (0, None), jac=lambda x: 1e13 * sparse.eye_array(400))
    assert_allclose(result.x, targets, rtol=1e-12)
    assert "ounding" in result.message and len(result.stages) <= 4


def test_optimal_stopping_on_a_chain_that_fills_needs_no_factorization(monkeypatch):
    """Momentum diverges on the complex spectrum of a Markov chain, and its factors fill heavily."""
    n, random = 12_000, np.random.default_rng(0)
    moves = np.arange(n).repeat(2), random.integers(n, size=2 * n)
    chances = random.dirichlet([1, 1], n).ravel()
    matrix = sparse.eye_array(n) - 0.999 * sparse.csr_array((chances, moves), shape=(n, n))
    income, prize = random.random(n), 502 * np.sqrt(random.random(n))
    monkeypatch.setattr("mcpsolvers._linalg.factorize.choose", lambda *_: pytest.fail("factored"))
    result = solve_lcp(matrix, -income, (prize, np.inf))
    assert np.abs(np.minimum(result.x - prize, matrix @ result.x - income)).max() <= 1e-6
