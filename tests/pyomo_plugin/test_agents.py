"""Equilibria that are stated by their agents, against closed forms and other solvers."""

import importlib
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

import mcpsolvers
import mcpsolvers_pyomo
from mcpsolvers_pyomo import Agent, SharedConstraint
from support.pyomo_models import C, printed, pyo, solved

COSTS = {1: 1.0, 2: 2.0, 3: 9.0}


def with_duals():
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def firm_rule(firm, i):
    m = firm.model()
    firm.owns(m.q[i])
    firm.profit = pyo.Objective(expr=(m.price - m.cost[i]) * m.q[i], sense=pyo.maximize)


def cournot():
    m = pyo.ConcreteModel()
    m.cost = pyo.Param(list(COSTS), initialize=COSTS, mutable=True)
    m.q = pyo.Var(list(COSTS), within=pyo.NonNegativeReals)
    m.price = pyo.Expression(expr=12 - sum(m.q.values()))
    m.firm = Agent(list(COSTS), rule=firm_rule)
    return m


def test_cournot(caplog):
    m = cournot()
    solved(m)
    assert m.q.extract_values() == approx({1: 4, 2: 3, 3: 0}, abs=1e-7)
    assert not caplog.text


def test_price_takers_and_a_market_that_clears():
    m = pyo.ConcreteModel()
    m.price = pyo.Var(initialize=1)

    def firm(agent, i):
        agent.plant = pyo.Block()
        agent.plant.q = q = pyo.Var(bounds=(0, 2))
        agent.loss = pyo.Objective(expr=i * q**2 / 2 - m.price * q)

    m.firm = Agent([1, 2, 4], rule=firm)
    m.market = C(m.price >= 0, sum(agent.plant.q for agent in m.firm.values()) >= 9 - m.price)
    solved(m)
    assert [m.price.value, *(agent.plant.q.value for agent in m.firm.values())] == approx(
        [4, 2, 2, 1], abs=1e-6
    )


def test_the_river_basin_game():
    m = with_duals()
    m.x = pyo.Var(range(3), within=pyo.NonNegativeReals)
    linear, quadratic, emission = (0.10, 0.12, 0.15), (0.01, 0.05, 0.01), (0.5, 0.25, 0.75)
    transport = (6.5, 5.0, 5.5), (4.583, 6.25, 3.75)

    def firm(agent, i):
        agent.owns(m.x[i])
        margin = 3 - 0.01 * sum(m.x.values()) - linear[i] - quadratic[i] * m.x[i]
        agent.profit = pyo.Objective(expr=margin * m.x[i], sense=pyo.maximize)

    m.firm = Agent(range(3), rule=firm)
    m.limit = SharedConstraint(
        range(2), rule=lambda m, k: sum(transport[k][i] * emission[i] * m.x[i] for i in m.x) <= 100
    )
    solved(m)
    assert [x.value for x in m.x.values()] == approx([21.145, 16.028, 2.726], abs=1e-3)
    assert [m.dual[row] for row in m.limit.values()] == approx([0.574, 0], abs=1e-3)


@pytest.mark.parametrize("as_equations", [False, True])
def test_an_exchange_economy_of_utility_maximisers(as_equations, caplog):
    shares, stocks = np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]]), np.array([[1.0, 2, 0], [2, 1, 3]])
    m, goods = with_duals(), range(3)
    m.p = pyo.Var(goods, initialize=1)
    m.p[0].fix()

    def household(agent, h):
        agent.x = pyo.Var(goods, bounds=(0, None), initialize=1)
        agent.utility = pyo.Objective(
            expr=pyo.prod(agent.x[g] ** shares[h, g] for g in goods), sense=pyo.maximize
        )
        agent.budget = pyo.Constraint(expr=sum(m.p[g] * (agent.x[g] - stocks[h, g]) for g in goods) <= 0)

    m.household = Agent(range(2), rule=household)
    for g in goods:
        excess = stocks[:, g].sum() - sum(agent.x[g] for agent in m.household.values())
        m.add_component(
            f"market{g}", pyo.Constraint(expr=excess == 0) if as_equations else C(m.p[g] >= 0, excess >= 0)
        )
    solved(m)
    balance = shares.T @ stocks - np.diag(stocks.sum(axis=0))
    prices = np.append(1, np.linalg.solve(balance[1:, 1:], -balance[1:, 0]))
    assert [p.value for p in m.p.values()] == approx(prices)
    assert m.dual[m.household[0].budget] == approx(np.prod((shares[0] / prices) ** shares[0]))
    assert not caplog.text


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sign", [1, -1])
def test_nodal_prices_are_linprogs_duals(seed, sign):
    random, nodes = np.random.default_rng(seed), range(5)
    cost, demand, limit = random.uniform(10, 90, 5), random.uniform(1, 3, 5), random.uniform(0.2, 1, 5)
    m = with_duals()
    m.price, m.iso = pyo.Var(nodes), Agent()
    iso = m.iso
    iso.output, iso.flow = pyo.Var(nodes, bounds=(0, 4)), pyo.Var(nodes)
    iso.cost = pyo.Objective(expr=sign * sum(cost[i] * iso.output[i] for i in nodes), sense=sign)
    iso.balance = pyo.Constraint(
        nodes, rule=lambda _, i: iso.output[i] + iso.flow[(i - 1) % 5] - iso.flow[i] == demand[i]
    )
    iso.line = pyo.Constraint(nodes, rule=lambda _, i: (-limit[i], iso.flow[i], limit[i]))
    iso.multiplier(iso.balance, m.price)
    solved(m)
    matrix = np.hstack([np.eye(5), np.roll(np.eye(5), -1, axis=1) - np.eye(5)])
    best = linprog(
        np.append(cost, np.zeros(5)), A_eq=matrix, b_eq=demand, bounds=[(0, 4)] * 5 + [(-k, k) for k in limit]
    )
    assert [sign * m.price[i].value for i in nodes] == approx(best.eqlin.marginals, abs=1e-5)
    assert [m.dual[iso.balance[i]] for i in nodes] == [m.price[i].value for i in nodes]
    congestion = (best.lower.marginals + best.upper.marginals)[5:]
    assert [sign * m.dual[iso.line[i]] for i in nodes] == approx(congestion, abs=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("bounds", [None, (None, None), (-50, 50)])
@pytest.mark.parametrize(
    ("relation", "slope"),
    [
        (lambda x, one: x >= 4, 2),
        (lambda x, one: x <= 1, -4),
        (lambda x, one: x <= 9, 0),
        (lambda x, one: 2 * x == 2, -2),
        (lambda x, one: pyo.inequality(4, x, 6), 2),
        (lambda x, one: pyo.inequality(0, x, 1), -4),
        (lambda x, one: x >= 4 * one, -2),  # Pyomo reads it as 4 one - x <= 0
        (lambda x, one: one == x, 4),
    ],
)
def test_a_dual_is_the_slope_of_the_objective_in_the_bound(relation, slope, bounds, sign):
    m = with_duals()
    m.one, m.price, m.agent = pyo.Var(initialize=1), pyo.Var(bounds=bounds), Agent()
    m.one.fix()
    m.agent.x = pyo.Var()
    m.agent.goal = pyo.Objective(expr=sign * (m.agent.x - 3) ** 2, sense=sign)
    m.agent.rule = pyo.Constraint(expr=relation(m.agent.x, m.one))
    if bounds:
        m.agent.multiplier(m.agent.rule, m.price)
    assert "Warning" not in solved(m).solver.message
    assert m.dual[m.agent.rule] == approx(sign * slope, abs=1e-6)
    assert m.price.value == (m.dual[m.agent.rule] if bounds else None)


def test_an_own_constraint_may_hold_anothers_variable():
    m = cournot()
    m.firm[1].quota = pyo.Constraint(expr=m.q[1] <= m.q[2] - 1.5)
    solved(m)
    assert (m.q[1].value, m.q[2].value) == approx((7 / 3, 23 / 6))


def test_a_shared_multiplier_is_a_price_for_agents_of_either_sense():
    m = cournot()
    m.firm[2].profit.set_value(-m.firm[2].profit.expr)
    m.firm[2].profit.sense = pyo.minimize
    m.permit = pyo.Var(within=pyo.NonNegativeReals)
    m.cap = SharedConstraint(expr=sum(m.q.values()) <= 5)
    m.firm[1].multiplier(m.cap, m.permit)
    solved(m)
    assert (m.q[1].value, m.q[2].value, m.permit.value) == approx((3, 2, 3))


def capped():
    m = cournot()
    m.room = pyo.Param(initialize=2, mutable=True)
    m.firm[1].cap = pyo.Constraint(expr=pyo.inequality(0, m.q[1], m.room))
    m.firm[2].cap = pyo.Constraint(expr=m.q[2] <= 1.5 * m.room)
    return m


@pytest.mark.parametrize("load", [True, False])
def test_agents_feed_the_other_tools(load, tmp_path):
    m = capped()
    before = printed(m)
    results = solved(m, load_solutions=load)
    if not load:
        assert printed(m) == before
        m.solutions.load_from(results)
    for copy in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        assert mcpsolvers_pyomo.sensitivity(copy, "room").to_dict() == {
            "room": approx({"q[1]": 1, "q[2]": 1.5, "q[3]": 0})
        }
    table = mcpsolvers_pyomo.pair_table(m).to_dict()
    assert dict(zip(table["row"], table["x"], strict=True))["firm[2].cap"] == approx(2)
    assert "firm[3].d(q[3])" in table["row"]
    assert "firm[1].d(q[1])" in str(mcpsolvers_pyomo.diagnose(capped()))
    mcpsolvers_pyomo.write_nl(capped(), tmp_path / "m.nl")
    problem = mcpsolvers.read_nl(tmp_path / "m.nl")
    assert dict(zip(problem.names, mcpsolvers.solve(problem).x, strict=True))["q[2]"] == approx(3)


def test_the_conditions_can_be_read():
    m, text = capped(), io.StringIO()
    Agent.print_conditions(m, text)
    lines = text.getvalue().splitlines()
    assert "firm[2] maximises firm[2].profit" in lines
    assert "  firm[2].cap:  1.5*room - q[2] >= 0  complements  firm[2].cap.dual >= 0" in lines
    assert any(line.startswith("  firm[3].d(q[3]):") and line.endswith("q[3] >= 0") for line in lines)


def test_agents_and_shared_constraints_can_be_declared_by_decorators():
    m = pyo.ConcreteModel()
    m.q = pyo.Var([1, 2])

    @m.Agent([1, 2])
    def firm(agent, i):
        agent.owns(m.q[i])
        agent.cost = pyo.Objective(expr=(m.q[i] - 3 * i) ** 2)

    @m.SharedConstraint()
    def cap(m):
        return m.q[1] + m.q[2] <= 5

    pyo.SolverFactory("mcpsolve").solve(m)
    assert m.q.extract_values() == approx({1: 1, 2: 4})


def test_the_benchmarks_power_market_has_the_answer_of_its_hand_derived_conditions(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "benchmarks")
    models, answers = importlib.import_module("pyomo_models"), []
    for build in (models.power_by_hand, models.power_by_agents):
        m = build(firms=3, nodes=5, hours=4)
        pyo.assert_optimal_termination(pyo.SolverFactory("mcpsolve").solve(m))
        answers.append([member.value for var in (m.output, m.sale, m.flow) for member in var.values()])
    assert max(answers[0]) > 1 and answers[1] == approx(answers[0], abs=1e-5)
