"""PROXI and its inner method sBDIFF, against the figures and rules of Billups (1996)."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import brentq

from mcpsolvers import Problem, Status, problems, solve
from mcpsolvers._core.driver import Driver, Run
from mcpsolvers._linalg.context import SolveContext
from mcpsolvers._linalg.dense import Dense
from mcpsolvers._methods import proxi
from mcpsolvers._methods.proxi import Perturbed, ProxiOptions, escape
from mcpsolvers._methods.steps import trial_at
from mcpsolvers._model.evaluator import UserSystem
from mcpsolvers._reformulations.fischer import Fischer
from mcpsolvers._reformulations.minmap import MinMap
from support.planted import planted
from support.problem_checks import residual
from support.small_models import Recorded

INF = np.inf
BARE = {"scaling": "none", "presolve": False, "keep_iterates": True}
PAPER = BARE | {"reformulation": "min", "perturb": "reformulation", "adaptive": False, "restart_limit": 0}
TABLE_1 = [0.9110, 1.5521, 1.8356, 1.9439, 1.9832, 1.9973, 2.0023]
VARIANTS = [
    {"reformulation": map_, "perturb": target, "adaptive": adaptive}
    for map_ in ("min", "fischer")
    for target in ("function", "reformulation")
    for adaptive in (True, False)
]


def wave(start):
    return Problem(lambda x: x / 2 + np.sin(x), [start], jac=lambda x: 0.5 + np.cos(x))


def rootless(start=0.0, bounds=(-INF, INF)):
    return Problem(lambda x: x**2 + 1, [start], bounds, jac=lambda x: 2 * x)


def centres(result):
    return [record for record in result.history if record.note == "centre"]


@pytest.mark.parametrize("start", [1, 2, 3])
@pytest.mark.parametrize("options", [{}, PAPER])
def test_proxi_solves_the_papers_example(start, options):
    result = solve(problems.billups(start), "proxi", options=options)
    assert result.success and result.x == pytest.approx(1 + 1.01**0.5)


def test_it_takes_as_many_jacobians_as_in_table_2():
    assert solve(problems.billups(), "proxi", options=PAPER).njev == 22


def test_sbdiff_does_not_solve_the_example():
    result = solve(problems.billups(), "sbdiff")
    assert (result.status, result.x[0]) == (Status.STALLED, 0)


def test_the_centres_of_table_1():
    problem = problems.billups()
    user, zero = UserSystem(problem), np.zeros(1)
    minimum = MinMap(user)
    # Newton's method cannot reach the first centre from 0 with this lambda, so bisection finds that one.
    value = Perturbed(minimum, 1.1, zero, inside=False).value
    first = np.array([brentq(lambda x: value(np.array([x]), problem.fun(np.array([x])))[0], 0.5, 1)])
    stuck = trial_at(minimum, first, user.fun(first))._replace(merit=0.5 * 0.01**2)
    options = ProxiOptions(**PAPER, lambda_decay=1, eta=1e-9)
    driver = Driver(user, options, None, [], SolveContext())
    better, _ = escape(Run(driver, user, first, stuck.f, "proxi"), minimum, stuck, 1.1, options)
    np.testing.assert_allclose([*first, *(record.x[0] for record in centres(driver))], TABLE_1, atol=1e-4)
    assert better.merit == pytest.approx(0.00002, abs=5e-6)


@pytest.mark.parametrize("start", [4 * np.pi / 3, -4 * np.pi / 3, 10 * np.pi / 3])
@pytest.mark.parametrize("options", [{}, PAPER])
def test_proxi_leaves_a_local_minimum_of_the_merit(start, options):
    assert not solve(wave(start), "sbdiff").success
    result = solve(wave(start), "proxi", options=options)
    assert result.success and abs(result.x[0]) <= 1e-8


@pytest.mark.parametrize("options", VARIANTS, ids=lambda options: "-".join(map(str, options.values())))
def test_each_variant_escapes(options):
    for problem in (problems.billups(), problems.josephy(1), problems.kojshin(1)):
        assert residual(problem, solve(problem, "proxi", options=options).x) <= 1e-8


@pytest.mark.parametrize("inside", [True, False])
@pytest.mark.parametrize("make", [MinMap, Fischer])
def test_the_perturbed_map_and_its_jacobian(make, inside):
    problem, random = planted()[0], np.random.default_rng(0)
    user, (x, centre, direction) = UserSystem(problem), random.normal(size=(3, 10))
    f, pull, inner = user.fun(x), 0.7 * (x - centre), make(user)
    perturbed = Perturbed(inner, 0.7, centre, inside)
    expected = inner.value(x, f + pull) if inside else inner.value(x, f) + pull
    np.testing.assert_array_equal(perturbed.value(x, f), expected)
    ahead, behind = (perturbed.value(y, user.fun(y)) for y in (x + 1e-6 * direction, x - 1e-6 * direction))
    matrix = user.jac(x).combine(*perturbed.diagonals(x, f, user.jac(x)))
    np.testing.assert_allclose(matrix.matvec(direction), (ahead - behind) / 2e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("reformulation", "perturb", "second"),
    [
        ("min", "function", 0),
        ("min", "reformulation", 0.5),
        ("fischer", "reformulation", 1 - (3 - 5**0.5) / (2 - 5**-0.5)),
    ],
)
def test_the_options_choose_the_subproblem(reformulation, perturb, second):
    # The first row makes the inner method fail at once. The second is a constant against x >= 0, at x = 1.
    f = [1, 3 if perturb == "function" else 2]
    problem = Problem(lambda x: f, [0, 1], ([-INF, 0], INF), jac=lambda x: np.zeros((2, 2)))
    options = PAPER | {"reformulation": reformulation, "perturb": perturb, "initial_lambda": 1, "maxiter": 1}
    assert solve(problem, "proxi", options=options).history[1].x == pytest.approx([-1, second])


def test_the_papers_rule_for_lambda_and_the_return_to_the_inner_method():
    # lambda = theta_best = 5e-5 fails, and so do 0.1 and 1: each Newton step points out of the box.
    problem = problems.billups()
    result = solve(problem, "proxi", options=PAPER)
    weights = np.array([record.parameter for record in centres(result)])
    assert weights[0] == 10
    np.testing.assert_allclose(weights[1:] / weights[:-1], 0.9)
    better = [record.residual**2 <= 0.99 * 0.01**2 for record in centres(result)]
    assert not any(better[:-1]) and (better[-1] or result.history[-1].note == "centre")
    assert centres(solve(wave(4 * np.pi / 3), "proxi", options=PAPER))[0].parameter == pytest.approx(
        0.5 * (2 * np.pi / 3 - 3**0.5 / 2) ** 2
    )


def test_the_adaptive_rule_halves_lambda_after_a_full_step():
    adaptive = solve(problems.billups(), "proxi", options=PAPER | {"adaptive": True})
    ratios = [b.parameter / a.parameter for a, b in pairwise(centres(adaptive)) if a.step == 1]
    assert 0.5 in ratios and 0.9 not in ratios
    assert adaptive.success


def test_a_small_eta_takes_several_steps_for_a_centre():
    for eta, several in ((1000, False), (1e-6, True)):
        result = solve(wave(4 * np.pi / 3), "proxi", options=PAPER | {"eta": eta})
        assert result.success and any(record.note == "perturbed" for record in result.history) == several


def test_a_step_that_is_not_monotone_may_raise_the_merit_of_its_subproblem():
    # With lambda = 0.6 the full step from 0 leaves 2.8 of a residual of 1, and the half step 1.2.
    options = PAPER | {"initial_lambda": 0.6, "maxiter": 1}
    steps = [solve(rootless(), "proxi", options=options | {"monotone": m}).history[1].step for m in (1, 0)]
    assert steps == [0.25, 0.5]


def test_a_margin_leaves_a_bad_corner_and_is_the_first_restart():
    # The derivative at 0 misleads, and the root is beyond a stretch where F is undefined.
    def jac(x):
        return np.where(x > 0.9, 0.5 / np.sqrt(abs(x - 0.9)), -1e13)

    problem = Problem(lambda x: np.where(x == 0, -1, np.sqrt(x - 0.9) - 1), [0.0], (0, 8), jac=jac)
    options = BARE | {"diagonal_scaling": False, "restart_limit": 0}
    assert not solve(problem, "proxi", options=options).success
    for change in ({"margin": 1}, {"restart_limit": 1}):
        assert solve(problem, "proxi", options=options | change).x == pytest.approx(1.9)


def test_patience_bounds_the_work_on_an_unsolvable_problem():
    counts = [solve(rootless(), "proxi", options=PAPER | {"patience": p}).nit for p in (10, 50)]
    assert counts[0] <= 10 < counts[1] <= 50
    assert solve(rootless(), "proxi").status == Status.STALLED


@pytest.mark.parametrize(("method", "halvings"), [("sbdiff", 30), ("proxi", 10)])
def test_the_search_halves_the_step(method, halvings):
    fun = Recorded(lambda x: 1 + abs(x))
    options = {"scaling": "none", "maxiter": 1}
    solve(Problem(fun, [0.0], jac=lambda x: [[1.0]]), method, options=options)
    lengths = -np.ravel(fun.points[1 : halvings + 3])
    np.testing.assert_array_equal(lengths[: halvings + 1], 0.5 ** np.arange(halvings + 1))
    assert 0.5 ** (halvings + 1) not in lengths


@pytest.mark.parametrize(("ratio", "length"), [(0.979, 1), (0.981, 0.5)])
def test_a_full_step_must_take_two_percent_off_the_merit(ratio, length):
    problem = Problem(lambda x: np.interp(x, [-1, -0.5, 0], [ratio**0.5, 0.5, 1]), [0.0], jac=lambda x: [[1]])
    assert solve(problem, "sbdiff", options=BARE).history[1].step == length


def test_sbdiff_stops_at_a_singular_matrix():
    result = solve(rootless(), "sbdiff")
    assert (result.status, result.nit) == (Status.SINGULAR, 0)


def test_only_the_rows_of_the_jacobian_are_factored(monkeypatch):
    sizes, original = [], Dense.solve
    monkeypatch.setattr(Dense, "solve", lambda self, rhs: sizes.append(self.n) or original(self, rhs))
    problem, solution = planted(60)
    problem.x0 = solution + 0.01
    assert solve(problem, "sbdiff", options=BARE).success
    assert set(sizes) == {24}


@pytest.mark.parametrize(("slope", "enabled", "first"), [(101, True, 1), (100, True, 0), (101, False, 0)])
def test_steep_rows_are_scaled_to_a_slope_of_ten(slope, enabled, first):
    # At 1.05 the scaled F is 0.5, below x, and gives a Jacobian row. Unscaled it gives a unit row.
    problem = Problem(lambda x: slope * (x - 1), [1.05], (0, INF), jac=lambda x: [[slope]])
    result = solve(problem, "sbdiff", options=BARE | {"diagonal_scaling": enabled})
    assert (result.history[1].x[0] == pytest.approx(1)) == first


def test_the_scaling_is_redone_every_fifty_iterations(monkeypatch):
    taken, original = [], Dense.diagonal
    jac = Recorded(lambda x: np.exp(x))
    monkeypatch.setattr(Dense, "diagonal", lambda self: taken.append(len(jac.points)) or original(self))
    assert solve(Problem(np.expm1, [120.0], jac=jac), "sbdiff", options=BARE).success
    assert taken == [1, 51, 101]


def test_eta_decays_after_each_solved_subproblem(monkeypatch):
    etas, inner = [], proxi._solve_subproblem

    def watched(run, problem, centre, tolerance, options):
        solved = inner(run, problem, centre, tolerance, options)
        if solved is not None:
            etas.append(tolerance * (1 + np.linalg.norm(centre.x)) / problem.weight)
        return solved

    monkeypatch.setattr(proxi, "_solve_subproblem", watched)
    solve(problems.billups(), "proxi", options=PAPER)
    assert etas[:4] == pytest.approx(1000 * 0.999 ** np.arange(4), rel=1e-9)
