"""Pivoting: each start, degeneracy, rays and certificates, and Newton's method around it."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.optimize import linprog
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mcpsolvers import Status, problems, root_mcp, solve, solve_lcp
from mcpsolvers._methods.lemke.basis import InverseBasis, ProductBasis
from mcpsolvers._methods.lemke.pivoting import Lcp, Path, Pivoter

INF = np.inf
BARE = {"scaling": "none", "presolve": False}
PLAIN = BARE | {"covers": 0, "proximal": False, "restarts": 0}
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10**6)


def natural_residual(x, f, bounds):
    return np.abs(x - np.clip(x - f, *bounds)).max()


def solved_lcp(M, q, bounds=(0, INF), **keywords):
    result = solve_lcp(M, q, bounds, "lemke", **keywords)
    assert result.success, result.message
    assert natural_residual(result.x, M @ result.x + q, bounds) <= 1e-6
    return result


def solved(problem, **options):
    result = solve(problem, "lemke", options=options)
    assert natural_residual(result.x, problem.fun(result.x), problem.bounds) <= 1e-7
    return result


def pivots(result):
    return sum(int(record.note.split()[0]) for record in result.history if "pivots" in record.note)


def mixed_bounds(random, n):
    kind = random.integers(0, 4, n)
    return np.where(kind % 2, -1.0, -INF), np.where(kind // 2, 2.0, INF)


def path_from(start, lcp):
    with np.errstate(all="ignore"):
        return getattr(Pivoter(0, None, lambda: None), start)(lcp)


@seeded
@given(seeds, st.integers(1, 12), st.sampled_from(["from_current", "from_ray", "from_centre"]))
def test_one_path_solves_a_positive_definite_problem(seed, n, start):
    random = np.random.default_rng(seed)
    A, B = random.integers(-2, 3, (2, n, n))
    lcp = Lcp(A @ A.T + B - B.T + np.eye(n), 1.0 * random.integers(-3, 4, n), *mixed_bounds(random, n))
    z = path_from(start, lcp).z
    assert natural_residual(z, lcp.matrix @ z + lcp.q, lcp[2:]) <= 1e-9


@settings(seeded, max_examples=150)
@given(seeds, st.integers(2, 9))
def test_the_ray_start_solves_any_degenerate_problem_on_a_bounded_box(seed, n):
    random = np.random.default_rng(seed)
    M, q = 1.0 * random.integers(-1, 2, (n, n)), -1.0 * random.integers(0, 2, n)
    z = path_from("from_ray", Lcp(M, q, np.zeros(n), np.ones(n))).z
    assert natural_residual(z, M @ z + q, (0, 1)) <= 1e-9


@pytest.mark.parametrize("seed", range(5))
def test_a_circulant_problem_in_which_every_ratio_ties(seed):
    M = np.array([[1.0, 2, 0], [0, 1, 2], [2, 0, 1]])
    result = solved_lcp(M, -np.ones(3), options=PLAIN | {"start": "ray", "seed": seed})
    assert result.x == pytest.approx(np.full(3, 1 / 3))


def test_a_tie_goes_to_the_least_perturbed_ratio():
    def second_to_enter(perturbation):
        path = Path(Lcp(np.eye(3), -np.ones(3), np.zeros(3), np.full(3, INF)), np.ones(3))
        path.follow(np.ones(3), np.array(perturbation), 1, lambda: None, backwards=False)
        return list(path.side).index(0)

    assert [second_to_enter(p) for p in ([1.0, 2, 3], [3.0, 1, 2], [2.0, 3, 1])] == [0, 1, 2]


def test_murtys_example_takes_two_to_the_n_pivots_from_the_ray():
    n = 6
    M, q = np.tril(np.full((n, n), 2.0), -1) + np.eye(n), -np.cumsum(2.0 ** np.arange(n, 0, -1))
    assert pivots(solved_lcp(M, q, options=PLAIN | {"start": "ray"})) == 2**n
    limited = solve_lcp(M, q, method="lemke", options=PLAIN | {"start": "ray", "pivot_limit": 20})
    assert limited.status == Status.ITERATION_LIMIT


def test_a_start_with_the_right_basis_takes_one_pivot():
    problem = problems.dense_lcp(30)
    cold = solved(problem, **BARE)
    problem.x0 = 1.5 * cold.x
    assert pivots(solved(problem, **BARE)) == 1 < pivots(cold)


@seeded
@given(seeds, st.integers(2, 12), st.integers(2, 12))
def test_degenerate_bimatrix_games(seed, m, n):
    random = np.random.default_rng(seed)
    A, B = random.integers(1, 5, (2, m, n))
    M = np.block([[np.zeros((m, m)), A], [B.T, np.zeros((n, n))]])
    result = solved_lcp(M, -np.ones(m + n))
    x, y = (part / part.sum() for part in np.split(result.x, [m]))
    assert x @ A @ y == pytest.approx((A @ y).min())
    assert x @ B @ y == pytest.approx((x @ B).min())


def test_a_ray_is_reported_as_such_on_a_problem_that_has_a_solution():
    M, q = np.array([[0.0, 1], [1, 0]]), -np.ones(2)
    assert solve_lcp(M, q, method="lemke", options=PLAIN).status == Status.RAY
    assert solved_lcp(M, q, options=PLAIN | {"covers": 1}).x == pytest.approx([1, 1])


@seeded
@given(seeds, st.integers(3, 12))
def test_degenerate_linear_programs_with_redundant_equations_in_any_order_and_sign(seed, m):
    random = np.random.default_rng(seed)
    A, point = 1.0 * random.integers(-2, 3, (m, 2 * m)), random.integers(0, 2, 2 * m)
    A[-1] = A[0] + A[1]
    c = A.T @ random.integers(-2, 3, m) + random.integers(0, 2, 2 * m)
    mixed = (random.choice([-1, 1], (m, 1)) * A)[random.permutation(m)]
    M = np.block([[np.zeros((2 * m, 2 * m)), -A.T], [mixed, np.zeros((m, m))]])
    result = solved_lcp(M, np.append(c, -mixed @ point), (np.repeat([0, -INF], [2 * m, m]), INF))
    assert c @ result.x[: 2 * m] == pytest.approx(linprog(c, A_eq=A, b_eq=A @ point).fun, abs=1e-5)


def test_dependent_free_columns_are_split():
    M, q = np.array([[0.0, -1, -2], [1, 0, 0], [2, 0, 0]]), np.array([1.0, -3, -6])
    result = solved_lcp(M, q, (np.array([0, -INF, -INF]), INF), options=PLAIN)
    assert (result.nit, result.x[0]) == (1, pytest.approx(3))


@seeded
@given(seeds, st.integers(1, 6))
def test_infeasibility_is_claimed_exactly_when_no_point_gives_f_the_right_signs(seed, n):
    random = np.random.default_rng(seed)
    M, q = 1.0 * random.integers(-1, 2, (n, n)), 1.0 * random.integers(-2, 3, n)
    lower, upper = mixed_bounds(random, n)
    signs = np.vstack([-np.eye(n)[upper == INF], np.eye(n)[lower == -INF], np.zeros(n)])
    program = linprog(np.zeros(n), signs @ M, -signs @ q, bounds=np.column_stack([lower, upper]))
    result = solve_lcp(M, q, (lower, upper), "lemke", options=PLAIN)
    assert (result.status == Status.INFEASIBLE) == (program.status == 2)


def test_a_sparse_infeasible_problem():
    n = 250
    M = csr_array(np.eye(n) - np.roll(np.eye(n), 1, axis=1))
    assert solve_lcp(M, -np.ones(n), method="lemke").status == Status.INFEASIBLE


def test_no_claim_without_knowing_that_f_is_linear():
    result = root_mcp(lambda x: -1 - x, [0.0], (0, None), "lemke")
    assert result.status == Status.RAY


def test_a_distant_solution_is_no_infeasibility():
    M = np.array([[1, -1], [-1, 1 + 2.0**-30]])
    assert solve_lcp(M, [-1, -1], method="lemke").status != Status.INFEASIBLE


@pytest.mark.parametrize(
    ("kind", "form"), [(InverseBasis, np.array), (ProductBasis, np.array), (ProductBasis, csc_array)]
)
def test_updates_agree_with_a_fresh_solve(kind, form):
    random, n = np.random.default_rng(0), 8
    M = random.normal(size=(n, n))
    basis, variables = kind(form(M)), np.arange(n, 2 * n)
    basis.extra = random.normal(size=n)
    columns = np.column_stack([M, -np.eye(n), basis.extra])
    assert basis.factor(variables)
    for _ in range(30):
        entering = random.choice(np.setdiff1d(np.arange(2 * n + 1), variables))
        coordinates = basis.solve(basis.column(entering))
        assert columns[:, variables] @ coordinates == pytest.approx(columns[:, entering], abs=1e-9)
        position = np.abs(coordinates).argmax()
        basis.replace(position, coordinates)
        variables[position] = entering
    variables[0] = variables[1]
    assert not basis.factor(variables)


@pytest.mark.parametrize("name", sorted(n for n in problems.classics() if not n.startswith("watson")))
def test_classics(name):
    assert solved(problems.classics()[name]).success


def test_newton_converges_quadratically():
    residuals = [record.residual for record in solved(problems.josephy(2), **BARE).history]
    assert residuals[-1] <= 10 * residuals[-2] ** 2 + 1e-14
    assert len(residuals) <= 8


def test_a_linearisation_without_a_solution_is_perturbed():
    def outcome(options):
        return root_mcp(lambda x: x**2 - 1, [0.0], (0, None), "lemke", jac=lambda x: 2 * x, options=options)

    assert outcome(PLAIN).status == Status.RAY
    result = outcome(BARE | {"restarts": 0})
    assert result.x == pytest.approx([1])
    assert result.history[1].parameter > 0 == result.history[-1].parameter


def test_the_search_is_monotone_only_without_memory():
    def rises(memory):
        result = root_mcp(np.arctan, [1.5], method="lemke", options=BARE | {"memory": memory})
        assert result.success
        return np.diff([record.residual for record in result.history]).max() > 0

    assert rises(6)
    assert not rises(1)


def test_a_restart_climbs_out_of_a_local_minimum():
    assert not solve(problems.billups(1), "lemke", options=BARE | {"restarts": 0}).success
    assert solved(problems.billups(1), **BARE).success


def test_a_crash_saves_most_pivots_on_a_sparse_problem():
    problem = problems.obstacle(20)
    crashed, pivoted = solved(problem), solved(problem, crash=False)
    assert pivoted.nit == 1
    assert 3 * pivots(crashed) < pivots(pivoted)


def test_large_dense_and_singular_sparse_problems():
    assert solved(problems.dense_lcp(260)).nit == 1
    assert solved(problems.transport(60)).success


def test_an_operator_is_made_explicit_or_refused():
    problem = problems.random_lcp(150)
    M = problem.jac(problem.x0)
    solved_lcp(aslinearoperator(M), problem.fun(np.zeros(150)), problem.bounds)
    huge = LinearOperator((6000, 6000), lambda v: 2 * v, lambda v: 2 * v)
    with pytest.raises(ValueError, match="needs the entries of the Jacobian"):
        solve_lcp(huge, -np.ones(6000), method="lemke")


def test_the_time_limit_interrupts_a_path():
    result = solve(problems.obstacle(100), "lemke", options=BARE | {"crash": False, "time_limit": 0.05})
    assert (result.status, result.nit) == (Status.TIME_LIMIT, 0)


def test_data_near_overflow_give_a_result():
    result = solve_lcp([[-1e300]], [-1e300], method="lemke", options=BARE)
    assert result.status == Status.INFEASIBLE
    assert not root_mcp(lambda x: -1e300 * (x + 1), [0.0], (0, None), "lemke", options=BARE).success
