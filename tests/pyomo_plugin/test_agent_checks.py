"""The derivatives of agents' problems, mistakes in stating them, and the second-order check."""

import itertools
import random

import numpy as np
import pytest
from pytest import approx

import mcpsolvers_pyomo
from mcpsolvers_pyomo import Agent
from support.pyomo_models import C, model, pyo, random_expressions, solve, solved


def single(objective, *relations, start=0.0, bounds=(None, None), size=2):
    m = pyo.ConcreteModel()
    m.trader = Agent()
    m.trader.x = x = pyo.Var(range(size), initialize=start, bounds=bounds)
    m.trader.cost = pyo.Objective(expr=objective(x))
    m.trader.rules = pyo.ConstraintList()
    for relation in relations:
        m.trader.rules.add(relation(x))
    return m


@pytest.mark.parametrize("seed", range(30))
def test_each_row_is_the_derivative_of_its_agents_objective(seed):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=lambda _, j: 0.6 + 0.2 * j)
    m.p = pyo.Param(range(3), initialize={0: 0, 1: 1, 2: 1.5}, mutable=True)
    goals = random_expressions(m, random.Random(seed), 4)
    m.agent = Agent(range(2), rule=lambda agent, k: agent.owns(m.x[k], [m.x[k + 2]]))
    for k, agent in m.agent.items():
        agent.goal = pyo.Objective(expr=goals[k] + goals[k + 2] + m.x[k] * m.x[k + 2])
    table = mcpsolvers_pyomo.pair_table(m).to_dict()
    rows = dict(zip(table["variable"], table["F"], strict=True))
    for j, x in m.x.items():
        ends = []
        for step in (1e-6, -2e-6, 1e-6):
            x.value += step
            ends.append(pyo.value(m.agent[j % 2].goal))
        assert rows[x.name] == approx((ends[0] - ends[1]) / 2e-6, rel=1e-5, abs=1e-6)


def test_a_recurrence_stays_shared_and_a_branch_not_taken_need_not_be_defined():
    def objective(x):
        state = x[0]
        for _ in range(100):
            state = 0.5 * (state + abs(state))
        return (state - 2) ** 2 + pyo.Expr_if(x[1] >= 5, pyo.sqrt(x[1] - 5) ** 3, 0) + (x[1] - 1) ** 2

    m = single(objective, start=3)
    solved(m)
    assert m.trader.x.extract_values() == approx({0: 2, 1: 1})


def bowl(x):
    return sum((member - 1) ** 2 for member in x.values())


def add_rival(m):
    m.rival = Agent()
    m.rival.owns(m.trader.x[:])
    m.rival.cost = pyo.Objective(expr=m.trader.x[0])


def add_follower(m):
    m.trader.market = pyo.Block()
    m.trader.market.follower = follower = Agent()
    follower.y = pyo.Var()
    follower.cost = pyo.Objective(expr=(follower.y - m.trader.x[0]) ** 2)


def add_orphan(m):
    m.price = pyo.Var()
    m.trader.cost.set_value(m.trader.cost.expr + m.price * m.trader.x[0])


def add_wrong_sign(m):
    m.price = pyo.Var(within=pyo.NonNegativeReals)
    m.trader.multiplier(m.trader.rules[1], m.price)


def add_foreign_multiplier(m):
    m.price, m.outside = pyo.Var(), pyo.Constraint(expr=m.trader.x[0] <= 7)
    m.trader.multiplier(m.outside, m.price)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (add_rival, r"trader.x\[0\] has two owners, trader and rival"),
        (
            lambda m: m.add_component("c", C(m.trader.x[1] >= 0, 2 * m.trader.x[0] >= 1)),
            "two owners, trader and c",
        ),
        (add_orphan, "no agent owns price"),
        (lambda m: m.trader.cost.deactivate(), "trader needs exactly one active Objective, but has none"),
        (
            lambda m: m.trader.add_component("more", pyo.Objective(expr=1)),
            r"has 2 \(trader.cost, trader.more\)",
        ),
        (add_wrong_sign, r"dual of trader.rules\[1\] is never positive"),
        (add_foreign_multiplier, "outside, which is neither its own"),
        (
            lambda m: m.trader.add_component("c", C(m.trader.x[0] >= 0, m.trader.x[1] >= 0)),
            "MPEC.*solve_mpec",
        ),
        (add_follower, r"trader.market.follower is inside the agent trader.*solve_mpec"),
        (lambda m: m.trader.cost.set_value(pyo.floor(m.trader.x[0])), "trader applies floor"),
        (lambda m: setattr(m.trader.x[0], "domain", pyo.Integers), r"integer variable: trader.x\[0\]"),
    ],
)
def test_a_mistake_is_named(mistake, cause):
    m = single(bowl, lambda x: x[0] + x[1] <= 1)
    mistake(m)
    with pytest.raises(ValueError, match=cause):
        solve(m)


def test_arguments_of_the_wrong_kind():
    m = single(bowl, lambda x: x[0] <= 1)
    for wrong in (m.trader.x[0] + 1, "x", 3, m.trader.rules):
        with pytest.raises(TypeError, match="owns takes variables"):
            m.trader.owns(wrong)
    with pytest.raises(TypeError, match="both indexed or neither"):
        m.trader.multiplier(m.trader.rules, m.trader.x[0])


def test_a_bound_on_a_multiplier_does_not_release_its_constraint():
    m = single(bowl, lambda x: x[0] >= 3)
    m.price = pyo.Var(bounds=(0, 1))
    m.trader.multiplier(m.trader.rules[1], m.price)
    assert not pyo.check_optimal_termination(solve(m, options={"maxiter": 60}))


def test_a_variable_that_nobody_uses_keeps_its_value():
    m = single(lambda x: (x[0] - 1) ** 2, start=None)
    solved(m)
    assert m.trader.x.extract_values() == {0: approx(1), 1: None}


def test_a_plain_optimisation_model_is_pointed_to_agents():
    m = model()
    m.cost = pyo.Objective(expr=m.x**2 + m.y**2)
    with pytest.raises(ValueError, match="Agent"):
        solve(m)
    m.rule = pyo.Constraint(expr=m.x + m.y == 1)
    with pytest.raises(ValueError, match="Agent"):
        solve(m)


@pytest.mark.parametrize(
    ("objective", "relations", "bounds", "is_optimum"),
    [
        (lambda x: -(x[0] ** 2) + x[1] ** 2, [], (None, None), False),
        (lambda x: x[0] * x[1], [], (None, None), False),
        (lambda x: x[0] * x[1], [], (0, None), True),
        (lambda x: -x[0] * x[1], [], (0, 1), False),
        (lambda x: x[0] * x[1], [lambda x: x[0] == x[1]], (None, None), True),
        (lambda x: x[0] * x[1], [lambda x: x[0] == -x[1]], (None, None), False),
        (lambda x: x[0] * x[1], [lambda x: x[0] >= 0, lambda x: (0, x[1], 4)], (None, None), True),
        (lambda x: x[0] * x[1], [lambda x: x[0] >= 0, lambda x: (-4, x[1], 0)], (None, None), False),
        (lambda x: x[0] * x[1], [lambda x: x[0] >= 0, lambda x: x[1] <= 0], (None, None), False),
        (lambda x: x[0] - x[0] ** 2 + x[1] ** 2, [], (0, 1), True),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_second_order_condition_at_the_origin(objective, relations, bounds, is_optimum, sign):
    m = single(lambda x: sign * objective(x), *relations, bounds=bounds)
    m.trader.cost.sense = sign
    results = solve(m, options={"maxiter": 200})
    if is_optimum:
        assert pyo.check_optimal_termination(results) and results.solver.iterations == 0
    elif pyo.check_optimal_termination(results):
        assert sign * pyo.value(m.trader.cost) < -0.5
    else:
        assert results.solver.id == 520 and "no local optimum for trader" in results.solver.message


@pytest.mark.parametrize(
    ("objective", "bounds", "best"),
    [
        (lambda x: x**4 / 2 - x**2, (-1.25, 1.25), 1),
        (lambda x: x**4 / 2 - x**2, (None, 0), 1),
        (lambda x: (x / 300) ** 4 / 2 - (x / 300) ** 2, (None, None), 300),
        (lambda x: -(x**2), (-2, 2), 2),
        (lambda x: x**6 / 6 - x**4 / 4, (None, None), 1),
        (lambda x: x**3, (-3, 3), 3),
        (lambda x: x**4, (-3, 3), 0),
    ],
)
def test_agents_at_their_worst_move_to_a_best_response(objective, bounds, best):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=bounds, initialize=0)
    m.firm = Agent(range(3), rule=lambda firm, i: firm.owns(m.x[i]))
    for i, firm in m.firm.items():
        firm.profit = pyo.Objective(expr=-objective(m.x[i]), sense=pyo.maximize)
    m.unused = pyo.Param(initialize=0, mutable=True)
    (swept,) = mcpsolvers_pyomo.sweep(m, {"unused": [1]})
    solved(m)
    for x in (swept.x, [member.value for member in m.x.values()]):
        assert np.abs(x) == approx([best] * 3, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("start", [-0.7, 0.7])
def test_the_curvature_of_a_constraint_counts(start):
    m = single(lambda x: x[0] + x[1], lambda x: x[0] ** 2 + x[1] ** 2 == 1, start=start)
    solved(m)
    assert m.trader.x[0].value == approx(-(0.5**0.5))


@pytest.mark.parametrize(("slope", "is_optimum"), [(1, True), (-1, False)])
def test_an_agent_with_many_variables(slope, is_optimum):
    relations = [lambda x, k=k: x[k] == (slope if k == 100 else 1) * x[k + 1] for k in range(0, 500, 2)]
    m = single(lambda x: sum(x[k] * x[k + 1] for k in range(0, 500, 2)), *relations, size=500)
    assert pyo.check_optimal_termination(solve(m, options={"maxiter": 20})) == is_optimum


@pytest.mark.parametrize("dense", [True, False])
def test_a_slice_gives_the_variables_that_pyomo_finds_in_it(dense):
    m = pyo.ConcreteModel()
    m.arcs = pyo.Set(initialize=[("a", "b"), ("b", "a"), ("a", "c")])
    m.flow = pyo.Var([1, 2], m.arcs, range(3), dense=dense)
    for index in list(m.flow.index_set())[::2]:
        m.flow[index].value = 0
    size, every = len(m.flow), slice(None)
    for pattern in itertools.product([2, 7, every], ["a", every], ["c", every], [0, every]):
        if every in pattern:
            m.agent = Agent()
            m.agent.owns(m.flow[pattern])
            assert [v.name for v in m.agent.owned_variables()] == [v.name for v in m.flow[pattern]]
            del m.agent
    assert len(m.flow) == size
