"""`sweep` and `find_solutions` on Pyomo models."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from mcpsolvers_pyomo import Agent, find_solutions, sweep
from support.pyomo_models import C, model, printed, pyo

TAXES = np.linspace(0, 9, 10)


def market():
    """A monopolist, whose output is min((10 - tax - cost) / (2 slope), capacity), but not negative."""
    m = pyo.ConcreteModel()
    m.tax = pyo.Param(initialize=1, mutable=True, within=pyo.NonNegativeReals)
    m.cost = pyo.Param(["fuel", "wage"], initialize=1, mutable=True)
    m.capacity = pyo.Param(initialize=3, mutable=True)
    m.slope, m.price = pyo.Var(initialize=1), pyo.Var()
    m.slope.fix()
    m.firm = Agent()
    m.firm.q = q = pyo.Var(bounds=(0, None))
    m.firm.loss = pyo.Objective(rule=lambda _: (m.tax + sum(m.cost.values()) + m.slope * q - 10) * q)
    m.firm.limit = pyo.Constraint(expr=q <= m.capacity)
    m.demand = pyo.Constraint(expr=m.price == 10 - m.slope * q)
    return m


def test_a_sweep_gives_the_closed_form_and_leaves_the_model_alone(capsys):
    m = market()
    before = printed(m)
    results = sweep(m, {"tax": TAXES}, progress=True)
    table = pd.DataFrame(results)
    assert results.success.all() and printed(m) == before and "10/10" in capsys.readouterr().err
    assert table["tax"].tolist() == TAXES.tolist()
    assert table["firm.q"].to_numpy() == approx(np.clip((8 - TAXES) / 2, 0, 3), abs=1e-6)
    assert table["firm.limit.dual"].to_numpy() == approx(np.minimum(TAXES - 2, 0), abs=1e-6)


@pytest.mark.parametrize(
    "params",
    [
        lambda m: {m.cost: [2, 3], "slope": [1, 2]},
        lambda m: pyo.ComponentMap([(m.cost["fuel"], [3, 5]), (m.slope, [1, 2])]),
        lambda m: pd.DataFrame({"cost[wage]": [3, 5], "slope": [1, 2]}),
        lambda m: [{"tax": 3}, {m.cost: {"fuel": 5}, "slope": 2}],
    ],
)
def test_spellings_of_the_scenarios(params):
    m = market()
    assert [row["firm.q"] for row in sweep(m, params(m))] == approx([2.5, 0.75])


def test_a_scenario_may_change_the_form_of_a_condition_or_fail():
    results = sweep(market(), {"capacity": [1, math.inf, math.nan, 2]})
    assert results.success.tolist() == [True, True, False, True]
    assert [results[k]["firm.q"] for k in (0, 1, 3)] == approx([1, 3.5, 2])
    assert "firm.limit is NaN" in results[2].message


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"tax": [1, 2], "capacity": [1]}, "tax has 2, capacity has 1"),
        ({"toll": [1]}, "'toll' is not a Param"),
        ({"price": [1]}, "price is not fixed"),
        ({"tax": [1, -1]}, "domain"),
        ({"tax": 1}, "needs a list"),
        ([1, 2], "params must be"),
    ],
)
def test_mistakes_are_named_and_leave_the_model_alone(params, cause):
    m = market()
    before = printed(m)
    with pytest.raises((ValueError, TypeError), match=cause):
        sweep(m, params)
    assert printed(m) == before


def test_threads_and_processes_give_the_serial_results():
    serial = sweep(market(), {"tax": TAXES})
    with ThreadPoolExecutor(3) as threads:
        for workers in (threads, 2):
            np.testing.assert_array_equal(sweep(market(), {"tax": TAXES}, workers=workers).x, serial.x)


def test_so_does_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    )
    with cluster, distributed.Client(cluster) as client:
        results = sweep(market(), {"tax": TAXES}, workers=client)
    assert results.success.all()
    np.testing.assert_array_equal(results.x, sweep(market(), {"tax": TAXES}).x)


def test_each_solution_can_be_loaded():
    m = model(x={"initialize": 0.5})
    m.c = C(m.x >= 0, (m.x - 1) * (m.x - 2) >= 0)
    m.e = pyo.Constraint(expr=m.y == 3 * m.x)
    solutions = find_solutions(m)
    assert m.x.value == 0.5 and "y" in str(solutions)
    loaded = []
    for k in range(len(solutions)):
        solutions.load(k)
        loaded.append(m.y.value)
    assert sorted(loaded) == approx([0, 3, 6], abs=1e-6)
    with pytest.raises(IndexError, match="3 were found"):
        solutions.load(3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solutions)).x, solutions.x)


def test_stationary_points_that_are_no_optimum_are_marked():
    m = pyo.ConcreteModel()
    m.agent = Agent()
    m.agent.x = x = pyo.Var(initialize=0.3)
    m.agent.cost = pyo.Objective(expr=x**4 - 2 * x**2)
    marks = {round(result.x[0], 5): bool(result.warnings) for result in find_solutions(m)}
    assert marks == {-1: False, 0: True, 1: False}


def capped():
    """The declared bound, which the condition does not mention, makes a solution of x = 5."""
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(bounds=(0, 5), initialize=5), pyo.Param(initialize=2, mutable=True)
    m.c = C(m.x >= 0, m.p - m.x >= 0)
    return m


def test_a_solution_that_only_a_declared_bound_allows_is_marked():
    marked = {round(result.x[0]): "declared bound" in result.message for result in find_solutions(capped())}
    assert marked == {0: False, 2: False, 5: True}
    (row,) = sweep(capped(), {"p": [3]})
    assert row["x_"] == 5 and "declared bound" in row.warnings[0]


def test_a_point_that_the_models_own_expressions_refuse_is_left_out(monkeypatch):
    monkeypatch.setattr("mcpsolvers_pyomo._results.value_at", lambda body, point: 1.0)
    found = find_solutions(capped())
    assert found.x.tolist() == [[0.0]] and not found.complete
    assert found.message.count("left out") == 2


@pytest.mark.parametrize("leftover", [0, 1e-16, 1e-9])
def test_after_a_solve_all_three_equilibria_are_found_and_isolated(leftover):
    """Workers move to the region with the higher wage. Another solver may leave a little in place of zero."""
    m = pyo.ConcreteModel()
    m.share, m.gap, m.tax = pyo.Var(initialize=0.5), pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.wages = pyo.Constraint(expr=m.gap == 1e3 * (pyo.exp(m.share - 0.5) - pyo.exp(0.5 - m.share)))
    m.rate = pyo.Constraint(expr=m.tax == 0.1 * m.gap)
    m.migration = C(pyo.inequality(0, m.share, 1), m.tax - m.gap)
    pyo.assert_optimal_termination(pyo.SolverFactory("mcpsolve").solve(m))
    m.gap.value = m.tax.value = leftover
    found = find_solutions(m, options={"starts": 25})
    assert sorted(found.to_frame().loc["share"]) == approx([0, 0.5, 1])
    assert all(result.isolated for result in found)


@pytest.mark.parametrize("size", [1, 1e4])
def test_a_reported_imbalance_near_zero_makes_no_continuum(size):
    """Two traders with CES tastes. The equilibrium prices are 1, and one on either side with product 1."""
    m = pyo.ConcreteModel()
    m.price = pyo.Var(initialize=0.2, bounds=(0, None))
    m.imbalance, m.aid = pyo.Var(initialize=0), pyo.Var(initialize=0)

    def excess(good, price):
        prices, demand = [price, 1], 0
        for tastes, stock in (((4, 1), (12, 1)), ((1, 4), (1, 12))):
            index = tastes[0] * price**0.8 + tastes[1]
            demand += tastes[good] * (stock[0] * price + stock[1]) / (prices[good] ** 0.2 * index)
        return size * (13 - demand)

    m.market = C(m.price >= 0, excess(0, m.price) >= 0)
    m.other = pyo.Constraint(expr=m.imbalance == excess(1, m.price))
    m.rule = pyo.Constraint(expr=m.aid == 0.1 * m.imbalance)
    pyo.assert_optimal_termination(pyo.SolverFactory("mcpsolve").solve(m))
    m.imbalance.value, m.aid.value = 2e-10, 2e-11
    found = find_solutions(m, options={"starts": 40})
    low, middle, high = prices = sorted(found.to_frame().loc["price"])
    assert (middle, low * high) == approx((1, 1)) and low < 0.2
    assert [excess(0, p) / size for p in prices] == approx([0, 0, 0], abs=1e-8)
    assert all(result.isolated for result in found)
