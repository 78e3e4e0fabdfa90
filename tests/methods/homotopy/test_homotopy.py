"""The homotopy method: its curves, its tracker and each variant of Billups and Watson."""

import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.sparse.linalg import aslinearoperator

from mcpsolvers import Problem, Status, problems, root_mcp, solve, solve_lcp
from mcpsolvers._linalg.dense import Dense
from mcpsolvers._methods.homotopy.maps import MAPS, FischerSmoother, Linearised, anchor, smoothing_scale
from mcpsolvers._methods.homotopy.tracker import Control, Tracker
from mcpsolvers._model.evaluator import UserSystem
from mcpsolvers._reformulations.fischer import smoothed_phi

INF = np.inf
BARE = {"scaling": "none", "presolve": False, "keep_iterates": True}
PAPER = BARE | {"map": "fixed-point", "nu": 1e-4, "metric": "euclidean", "rideal": 0.01}
PAPER |= {"corrector_steps": 4, "curve_steps": 5000, "patience": 0, "end_game": "paper"}
CONTROL = Control(1e-9, 1e-9, 0.5, 0.01, 0.5, 1e5, 6, relative=False)


def assert_solves(problem, result):
    x, (lower, upper) = result.x, problem.bounds
    assert result.success
    assert np.abs(x - np.clip(x - problem.fun(x), lower, upper)).max() <= 1e-7


def curve(result, note):
    return [record for record in result.history if record.note == note]


def circle(y):
    """A circle about x = 0, lambda = 0, on which lambda turns at 0.8."""
    return Linearised(np.array([y @ y - 0.64]), Dense(np.array([[2 * y[0]]])), np.array([2 * y[1]]))


def track(control, steps):
    tracker, points = Tracker(circle, np.array([0.8]), control), []
    while len(points) < steps:
        if (event := tracker.advance()) == "moved":
            points.append(tracker.node.y)
        elif event == "crossed":
            tracker.refuse()
    return tracker, np.array(points)


@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
@pytest.mark.parametrize("start", [1, 2, 3])
def test_every_billups_start(start, options):
    result = solve(problems.billups(start), "homotopy", options=options)
    assert result.x[0] == pytest.approx(1 + math.sqrt(1.01))


@pytest.mark.parametrize("options", [PAPER, {"map": "newton"}], ids=["paper", "newton"])
@pytest.mark.parametrize("start", range(1, 9))
def test_every_kojshin_start(start, options):
    problem = problems.kojshin(start)
    assert_solves(problem, solve(problem, "homotopy", options=options))


def test_lambda_falls_past_a_turning_point():
    result = root_mcp(lambda x: x / 2 + np.sin(2 * x), [9.0], method="homotopy", options=PAPER)
    records = curve(result, "fixed-point")
    lam, x = np.array([r.parameter for r in records]), np.array([r.x[0] for r in records])
    assert result.success
    assert np.diff(lam).min() < -0.01
    assert lam * (x / 2 + np.sin(2 * x)) + (1 - lam) * (x - 9) == pytest.approx(0, abs=1e-3)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_any_smooth_function_on_a_bounded_box(seed, n):
    """Corollary 4.2, and the curve and every evaluation stay inside the box."""
    random = np.random.default_rng(seed)
    A, B, q = 2 * random.normal(size=(n, n)), random.normal(size=(n, n)), random.normal(size=n)
    lower, upper = -random.uniform(0.1, 2, n), random.uniform(0.1, 2, n)

    def fun(x):
        assert (lower <= x).all() and (x <= upper).all()
        return 3 * np.sin(A @ x) + B @ x**2 + q

    problem = Problem(fun, random.normal(size=n), (lower, upper))
    assert_solves(problem, solve(problem, "homotopy", options=PAPER))


def test_the_newton_curve_shrinks_the_smoothed_residual_in_proportion():
    def phi(x, mu):
        f = np.exp(x) - 9
        return x + f - np.sqrt(x**2 + f**2 + mu**2)

    options = BARE | {"map": "newton", "hmax": 0.1}
    result = root_mcp(lambda x: np.exp(x) - 9, [0.5], (0, None), "homotopy", options=options)
    records = curve(result, "newton")
    assert len(records) > 5
    for record in records:
        rest = 1 - record.parameter
        assert phi(record.x[0], rest) == pytest.approx(rest * phi(0.5, 1.0), abs=1e-4)


def test_only_the_newton_curve_ignores_the_sign_of_an_equation():
    def points(name, sign):
        options = BARE | {"map": name}
        result = root_mcp(lambda x: sign * (x**3 - 1), [5.0], method="homotopy", options=options)
        return [record.x[0] for record in curve(result, name)[:2]]

    assert points("newton", 1) == pytest.approx(points("newton", -1))
    assert points("fixed-point", 1)[1] < 5 < points("fixed-point", -1)[1]


@pytest.mark.parametrize(
    ("fun", "options", "status"),
    [
        (lambda x: -1 - x**2, {}, Status.DIVERGED),
        (lambda x: np.where(x < 1, x - 2, np.nan), {}, Status.CURVE_LOST),
        (lambda x: -1 - x**2, {"curve_steps": 3}, Status.ITERATION_LIMIT),
    ],
)
def test_distinct_outcomes(fun, options, status):
    result = root_mcp(fun, [0.5], (0, None), "homotopy", options={"map": "fixed-point"} | BARE | options)
    assert result.status == status


def test_a_retry_is_conservative_and_moves_the_anchor_by_its_seed():
    def retried(seed):
        options = BARE | {"map": "fixed-point", "curve_steps": 8, "seed": seed}
        return root_mcp(lambda x: -1 - x**2, [0.5], (0, None), "homotopy", options=options)

    first, again = (curve(retried(0), note) for note in ("fixed-point", "fixed-point, retry 1"))
    assert max(record.step for record in again) <= 0.1 < max(record.step for record in first)
    same, other = (curve(retried(seed), "fixed-point, retry 1")[0].x for seed in (0, 1))
    assert same == again[0].x != other


def test_tracking_resumes_after_a_failed_end_game():
    options = PAPER | {"end_game_steps": 1, "retries": 0}
    result = solve(problems.josephy(1), "homotopy", tol=1e-6, options=options)
    notes = [record.note for record in result.history]
    assert result.success
    assert "fixed-point" in notes[notes.index("end game") :]


def test_the_end_game_starts_from_the_last_point_of_an_unfinished_curve():
    result = solve(problems.josephy(2), "homotopy", options=BARE | {"curve_steps": 1})
    assert result.success
    assert [record.note for record in result.history[1:3]] == ["newton", "end game"]


def test_only_the_damped_end_game_converges_fast_on_a_singular_system():
    def iterations(end_game):
        options = BARE | {"map": "fixed-point", "end_game": end_game, "retries": 0}
        result = solve_lcp(np.diag([1, 0.3, 0]), [-2, -2, 0], (None, None), "homotopy", options=options)
        return len(curve(result, "end game")) if result.success else math.inf

    assert iterations("damped") <= 3 < iterations("paper")


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("end_game", ["paper", "damped"])
@pytest.mark.parametrize("keep_feasible", [True, False])
def test_feasible_mode(name, end_game, keep_feasible):
    least = []

    def fun(x):
        least.append(x.min())
        return np.array([x[0] ** 3 + x[1] + 3, x[1] ** 2 - x[0] - 1])

    options = BARE | {"map": name, "end_game": end_game, "keep_feasible": keep_feasible}
    result = root_mcp(fun, [4.0, 0.0], (0, None), "homotopy", options=options)
    assert result.x == pytest.approx([0, 1], abs=1e-7)
    assert (min(least) >= 0) == keep_feasible


def test_the_relative_metric_shortens_a_curve_in_large_units():
    def steps(metric):
        options = BARE | {"map": "fixed-point", "metric": metric, "hmax": 1, "retries": 0}
        result = root_mcp(lambda x: x - 100, [1.0], method="homotopy", options=options)
        return len(curve(result, "fixed-point"))

    assert steps("relative") < 20 < 90 < steps("euclidean")


def test_anchor_and_alpha_follow_the_paper():
    bounds = np.array([0, 0, -INF, -INF]), np.array([2, INF, 1, INF])
    system = UserSystem(Problem(lambda x: x, np.zeros(4), bounds))
    a = anchor(system, np.array([2.0, 0, 1, 7]), kappa_min=0.1, nu=1e-4)
    assert a == pytest.approx([1.99, 1e-4, 1 - 1e-4, 7])
    assert smoothing_scale(system, a, c=1) == pytest.approx(0.2)
    assert smoothing_scale(system, a, c=0.05) == 0.05


@pytest.mark.parametrize("name", MAPS)
def test_derivatives_of_the_maps_for_all_four_kinds_of_bounds(name):
    M = np.random.default_rng(0).normal(size=(4, 4))
    bounds = np.array([0, 0, -INF, -INF]), np.array([2, INF, 1, INF])
    system = UserSystem(Problem(lambda x: M @ x - 1, np.zeros(4), bounds, jac=lambda x: M))
    rho, y = MAPS[name](FischerSmoother(system), np.full(4, 0.5), 0.7), np.array([0.3, 0.9, 0.2, -1, 0.4])
    differences = [(rho(y + step).value - rho(y - step).value) / 2e-6 for step in 1e-6 * np.eye(5)]
    exact = np.column_stack([rho(y).by_x.export(), rho(y).by_parameter])
    assert exact == pytest.approx(np.array(differences).T, abs=1e-7)
    assert rho(np.array([0.5, 0.5, 0.5, 0.5, 0])).value == pytest.approx(0)


def test_the_smoother_neither_cancels_nor_overflows():
    value = smoothed_phi(np.array([1e-9, 1e150]), np.array([1e9, 1e200]), 1.0).value
    assert value == pytest.approx([0.5e-9, 1e150], rel=1e-9, abs=0)


def test_the_tracker_goes_round_a_circle():
    tracker, points = track(CONTROL._replace(hmax=0.1), 45)
    angles = np.unwrap(np.arctan2(points[:, 1], points[:, 0]))
    assert np.hypot(*points.T) == pytest.approx(0.8, abs=1e-9)
    assert (np.diff(angles) > 0).all()
    assert tracker.length == pytest.approx(0.8 * angles[-1], rel=1e-2)
    assert angles[-1] > 1.5 * math.pi


def test_the_predictor_is_of_higher_order_than_the_tangent():
    tracker, _ = track(CONTROL._replace(hmax=0.05), 3)
    on_tangent = tracker.node.y + 0.05 * tracker.node.tangent
    assert abs(np.hypot(*tracker.predict(0.05)) - 0.8) < 0.01 * abs(np.hypot(*on_tangent) - 0.8)


def test_the_corrector_moves_along_the_normal():
    tracker, points = track(CONTROL, 1)
    predicted = np.array([0.8, 0.1])
    assert points[0] == pytest.approx(0.8 * predicted / np.hypot(*predicted), abs=1e-12)
    assert tracker.node.tangent @ points[0] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("factor", ["lideal", "rideal", "dideal"])
def test_each_factor_controls_the_step(factor):
    assert track(CONTROL._replace(**{factor: 1e-4}), 5)[0].length < 0.5 * track(CONTROL, 5)[0].length


@pytest.mark.parametrize("name", MAPS)
def test_sparse_and_matrix_free_problems(name):
    problem = problems.bratu(13)
    operator = Problem(
        problem.fun, problem.x0, problem.bounds, jac=lambda x: aslinearoperator(problem.jac(x))
    )
    for form in (problem, operator):
        assert_solves(problem, solve(form, "homotopy", options={"map": name}))


def test_each_failed_end_game_halves_the_correctors_tolerance(monkeypatch):
    tolerances, crossing = [], Tracker.crossing

    def watched(self):
        tolerances.append((self.control.abserr, self.control.relerr))
        return crossing(self)

    monkeypatch.setattr(Tracker, "crossing", watched)
    monkeypatch.setattr("mcpsolvers._methods.homotopy.end_game", lambda *arguments: None)
    solve(problems.josephy(1), "homotopy", options={"map": "fixed-point", "retries": 0, "scaling": "none"})
    assert tolerances[:3] == [(1e-4, 1e-4), (5e-5, 5e-5), (2.5e-5, 2.5e-5)]
