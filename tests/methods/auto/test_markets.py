"""Small members of the families that users bring at real size, each checked in the model's own terms."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from mcpsolvers import Problem, Status, root_mcp, solve_lcp

BENCHMARKS = Path(__file__).resolve().parents[3] / "benchmarks"


@pytest.fixture
def markets(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module("markets")


def stage_names(result):
    return [stage.name for stage in result.stages]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("family", "sizes", "stage", "most"),
    [
        ("power", (4, 24), "interior/symmetric", 30),
        ("roads", (6, 5), "interior/symmetric", 25),
        ("gas", (5, 3), "interior/symmetric", 25),
        ("trade", (9, 4), "continuation", 25),
        ("economy", (200,), "continuation", 25),
    ],
)
def test_the_first_stage_chosen_solves_it(markets, family, sizes, stage, most, seed):
    model = getattr(markets, family)(*sizes, seed=seed)
    result = model.solve()
    assert result.success and model.misfit(result.x) < 1e-7
    assert stage_names(result) == [stage] and result.nit <= most


def test_continuation_opens_and_closes_activities_on_the_way(markets):
    model = markets.economy(200, cut=0.8, seed=1)
    result = model.solve()
    before, upper = model.problem.x0, model.problem.bounds[1]
    assert stage_names(result) == ["continuation"] and model.misfit(result.x) < 1e-7
    assert np.count_nonzero((before > 0) & (result.x == 0)) > 10
    assert np.count_nonzero((before == 0) & (result.x == upper)) > 10


def test_a_large_shock_takes_several_strides_and_the_residual_never_runs_away(markets):
    model = markets.trade(10, 5, cost_rise=1.0, seed=1)
    result = model.solve()
    assert result.success and model.misfit(result.x) < 1e-7
    assert len({record.parameter for record in result.history[1:]}) > 1
    assert max(record.residual for record in result.history) < 100 * result.history[0].residual


def test_undamped_steps_of_the_opening_may_not_run_away():
    """The first Newton step lands at x = 100, where F is 1e43."""
    result = root_mcp(lambda x: np.exp(x) - 101, np.zeros(400), jac=lambda x: sparse.diags_array(np.exp(x)))
    np.testing.assert_allclose(result.x, np.log(101))
    assert all(record.residual < 1e6 for record in result.history if record.stage == "active set")


@pytest.mark.parametrize("seed", range(3))
def test_a_program_in_other_units_takes_about_as_many_iterations(markets, seed):
    model = markets.power(4, 24, seed)
    matrix, q, *_ = model.problem
    rows, columns = 10 ** np.random.default_rng(seed).uniform(-2, 2, (2, len(q)))
    result = solve_lcp(sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns), rows * q)
    assert result.success and model.misfit(columns * result.x) < 1e-7
    assert result.nit <= 2 * model.solve().nit


def test_a_nearby_start_saves_iterations(markets):
    cold = warm = 0
    for seed in range(3):
        costs, rows, needs = markets.power_program(6, 48, seed)
        before = markets.linear_program(costs, rows, needs).solve()
        changed = costs * np.random.default_rng(seed).uniform(0.98, 1.02, len(costs))
        model = markets.linear_program(changed, rows, needs)
        after = model.solve(x0=before.x)
        assert after.success and model.misfit(after.x) < 1e-7
        cold, warm = cold + model.solve().nit, warm + after.nit
    assert warm < 0.95 * cold


def test_a_wild_start_costs_a_linear_problem_nothing(markets):
    model = markets.power(4, 24)
    assert model.solve(x0=np.full(len(model.problem.q), 1e12)).nit == model.solve().nit


def test_a_program_without_a_solution_is_not_searched_for_traps(markets):
    costs, rows, needs = markets.power_program(8, 24)
    # The last row is the carbon cap, which now asks for negative emissions.
    needs[-1] = 1e6
    result = markets.linear_program(costs, rows, needs).solve()
    assert not result.success and result.status in (Status.STALLED, Status.INFEASIBLE)
    assert not [name for name in stage_names(result) if name.startswith(("relative", "homotopy", "restart"))]


def test_the_time_limit_does_not_change_the_path(markets, monkeypatch):
    """With calls of F for a clock, a solve that takes t ends the same under a limit of 1.2 t."""
    problem, calls = markets.roads(6, 5).problem, []
    monkeypatch.setattr("mcpsolvers._core.driver.perf_counter", lambda: len(calls))

    def run(**options):
        counted = Problem(
            lambda x: calls.append(1) or problem.fun(x), problem.x0, problem.bounds, jac=problem.jac
        )
        return markets.Model(counted, None).solve(options={"skip": 3, **options})

    free = run()
    limited = run(time_limit=1.2 * free.nfev)
    assert limited.success and limited.nit == free.nit


def test_a_program_in_huge_units_is_solved_to_its_rounding(markets):
    costs, rows, needs = markets.power_program(4, 24)
    model = markets.linear_program(1e5 * costs, rows, 1e4 * needs)
    result = model.solve()
    assert result.status == Status.ACCEPTABLE and stage_names(result) == ["interior/symmetric"]
    assert 1e-9 * 1e5 * costs @ result.x[: len(costs)] == pytest.approx(linprog(costs, -rows, -needs).fun)
