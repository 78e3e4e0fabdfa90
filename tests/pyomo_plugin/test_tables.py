"""The tables of a Pyomo model and of its sweeps, and continuation in a Param."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from mcpsolvers_pyomo import Agent, find_solutions, pair_table, sweep
from support.pyomo_models import C, printed, pyo

COST = {"west": 2, "east": 9}
TOP = {2030: 8, 2025: 12}


def market():
    """Firms that take the prices: output = top - cost - tax, within [0, 7]."""
    m = pyo.ConcreteModel()
    m.regions, m.years = pyo.Set(initialize=list(COST)), pyo.Set(initialize=list(TOP))
    m.tax = pyo.Param(initialize=0, mutable=True)
    m.price = pyo.Var(m.years, initialize=TOP)
    m.price.fix()

    def firm(agent, r):
        agent.q = q = pyo.Var(m.years, bounds=(0, None))
        agent.cap = pyo.Constraint(m.years, rule=lambda _, t: q[t] <= 7)
        profit = sum((m.price[t] - COST[r] - m.tax - q[t] / 2) * q[t] for t in TOP)
        agent.profit = pyo.Objective(expr=profit, sense=pyo.maximize)

    m.firm = Agent(m.regions, rule=firm)
    m.revenue = pyo.Expression(m.years, rule=lambda m, t: m.tax * sum(m.firm[r].q[t] for r in COST))
    return m


def output(r, t, tax):
    return np.clip(TOP[t] - COST[r] - tax, 0, 7)


def solved(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("mcpsolve").solve(m))
    return pair_table(m)


def test_each_component_has_a_table_on_its_index_sets():
    m = market()
    table = solved(m)
    assert set(table.to_frames()) == {"firm.q", "firm.cap.dual", "firm.profit", "price", "revenue"}
    q = table.to_frame("firm.q")
    assert q.index.names == ["regions", "years"] and q.columns.tolist() == ["lower", "level", "upper", "F"]
    assert q.level.to_dict() == approx({(r, t): output(r, t, 0) for r in COST for t in TOP}, abs=1e-7)
    assert q.loc["east", 2030].tolist() == approx([0, 0, np.inf, 1], abs=1e-7)
    assert q.level.unstack().columns.tolist() == list(TOP)
    assert table.to_frame("firm.cap.dual").level["west", 2025] == approx(3)
    assert table.to_frame("firm.profit").level.to_dict() == approx({"west": 18 + 45.5, "east": 4.5})
    assert table.to_frame(m.price).loc[2030].tolist() == approx([8, 8, 8, np.nan], nan_ok=True)


def test_a_counterfactual_compares_with_a_table_that_was_kept():
    m = market()
    before = pickle.loads(pickle.dumps(solved(m)))
    m.tax = 1.5
    comparison = solved(m).compare(before)
    assert comparison.to_frame("firm.q").loc["east", 2025].tolist() == approx([3, 1.5, -1.5, -50])
    assert comparison.to_frame(m.revenue).change[2030] == approx(1.5 * 4.5)


def test_sets_of_pairs_repeated_sets_and_plain_lists_name_their_levels():
    m = pyo.ConcreteModel()
    m.nodes, m.arcs = pyo.Set(initialize="ab"), pyo.Set(initialize=[(1, 2), (2, 1)])
    m.x, m.y, m.z = pyo.Var(m.nodes, m.nodes), pyo.Var(m.arcs, [5]), pyo.Var(initialize=2)
    m.alias = pyo.Reference(m.x["a", :])
    m.c = pyo.Constraint(expr=m.z == 2)
    frames = pair_table(m).to_frames()
    names = {name: frame.index.names for name, frame in frames.items()}
    assert names == {"z": ["variable"], "x": ["nodes_1", "nodes_2"], "y": ["arcs_1", "arcs_2", "index"]}
    assert len(frames["x"]) == 4 and frames["x"].level.isna().all()


def test_a_fixed_variable_shows_the_f_of_its_released_condition():
    m = pyo.ConcreteModel()
    m.p = pyo.Var([1, 2], initialize=1)
    m.c = pyo.Block([1, 2], rule=lambda b, k: b.add_component("c", C(m.p[k] >= 0, m.p[k] - 3 * k >= 0)))
    m.p[2].fix(10)
    assert solved(m).to_frame(m.p).F.to_dict() == approx({1: 0, 2: 4}, abs=1e-8)


def test_a_sweep_records_expressions_and_objectives():
    m = market()
    m.undefined = pyo.Expression(expr=pyo.log(m.tax - 2))
    m.report = pyo.Objective(expr=2 * m.revenue[2025])
    m.report.deactivate()
    m.unset = pyo.Expression()
    before, taxes = printed(m), [0, 1, 4]
    results = sweep(m, {"tax": taxes})
    assert printed(m) == before
    revenue = [tax * sum(output(r, 2025, tax) for r in COST) for tax in taxes]
    rows, frame = pd.DataFrame(results), results.to_frame()
    assert rows["revenue[2025]"].tolist() == approx(revenue) == (frame["report"] / 2).tolist()
    assert rows["undefined"].tolist() == approx([np.nan, np.nan, np.log(2)], nan_ok=True)
    assert "price[2025]" not in rows and frame["price[2025]"].tolist() == [12] * 3
    q = results.to_frame("firm.q")
    assert q.index.names == ["tax", "regions", "years"] and q.F[4, "east", 2030] == approx(5)
    assert q.level.to_dict() == approx({(k, r, t): output(r, t, k) for k, r, t in q.index}, abs=1e-7)
    assert results.to_frame("firm.profit").level[4, "west"] == approx(2 + 18)


def test_an_expression_that_only_pyomo_can_evaluate_is_recorded_too():
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Param(initialize=1, mutable=True), pyo.Var(initialize=0)
    m.c = pyo.Constraint(expr=m.x == 2 * m.a)
    m.cube = pyo.ExternalFunction(lambda x: x**3)
    m.e = pyo.Expression(expr=m.cube(m.x) + m.a)
    m.look_up = pyo.ExternalFunction(lambda x: {2: 7.0}[round(x)])
    m.partial = pyo.Expression(expr=m.look_up(m.x))
    frame = sweep(m, {"a": [1, 2]}).to_frame()
    assert frame.e.tolist() == approx([9, 66]) and frame.partial.tolist() == approx([7, np.nan], nan_ok=True)


def test_several_solutions_have_a_table_for_each_component():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1.5], initialize=1)
    m.c = pyo.Constraint(expr=m.x[1.5] ** 2 == 4)
    assert find_solutions(m, limit=2).to_frame(m.x).loc[1.5].tolist() == approx([2, -2])


@pytest.mark.parametrize("scenarios", [{"way": [0, 1]}, [{}, {"way": 1}]])
def test_continuation_in_a_param_reaches_a_case_that_a_solve_does_not(scenarios):
    """F is defined only within 100 of the solution, which moves by 1000, as does a bound."""
    m = pyo.ConcreteModel()
    m.way = pyo.Param(initialize=0, mutable=True)
    m.x = pyo.Var([1, -1], initialize=0, bounds=(None, 1 + 2000 * m.way))
    m.c = pyo.Constraint([1, -1], rule=lambda m, k: pyo.atanh((m.x[k] - 1000 * k * m.way) / 100) == 0)
    assert not sweep(m, {"way": [1]}, options={"presolve": False}).success.any()
    results = sweep(m, scenarios, options={"presolve": False})
    assert len(results) == 2 and results.x[1] == approx([1000, -1000]) and results.inserted[1] > 0
    assert m.way.value == 0
