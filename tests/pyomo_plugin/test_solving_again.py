"""A second solve by the same solver object notices every edit, and compiles only when it must."""

import gc
import math
import random
import weakref

import pytest
from pytest import approx

from mcpsolvers_pyomo import Agent, SharedConstraint
from support.pyomo_models import C, Complementarity, complements, pyo

GOODS = range(3)


def market(with_agents):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(GOODS, initialize=1), pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.level = pyo.Var(initialize=1)
    m.level.fix()
    m.p = pyo.Param(GOODS, initialize=1.0, mutable=True)
    m.cap = pyo.Param(initialize=5.0, mutable=True)
    m.inner = pyo.Expression(expr=0.1 * m.y)
    m.cost = pyo.Expression(GOODS, rule=lambda m, i: m.x[i] ** 3 + m.x[i] + m.p[i] * m.inner)
    m.floor = pyo.Expression(expr=m.p[0] - 1)
    m.c = Complementarity(
        GOODS, rule=lambda m, i: complements(m.x[i] >= m.floor, m.cost[i] >= 2 * i * m.level)
    )
    m.b = pyo.Block()
    m.b.e = pyo.Constraint(expr=m.y + 0.1 * m.x[0] == 2 * m.p[1])
    m.rent = C(m.z >= 0, m.x[2] - m.z <= m.cap)
    if with_agents:
        m.q, m.toll = pyo.Var([0, 1], bounds=(0, None)), pyo.Var()
        m.margin = pyo.Expression(expr=9 * m.q[0])
        m.firm = Agent([0, 1], rule=lambda firm, i: firm.owns(m.q[i]))
        m.firm[0].goal = pyo.Objective(expr=m.margin - m.q[0] ** 2, sense=pyo.maximize)
        m.firm[1].goal = pyo.Objective(expr=m.q[1] ** 2 - (6 + m.p[2]) * m.q[1])
        m.firm[1].limit = pyo.Constraint(expr=m.q[1] <= m.cap)
        m.pipe = SharedConstraint(expr=m.q[0] + 2 * m.q[1] <= 7)
    return m


def toggle(component):
    component.deactivate() if component.active else component.activate()


def replace_block(m, number):
    m.del_component(m.b)
    m.b = pyo.Block()
    m.b.e = pyo.Constraint(expr=m.y == number)


def add_in_place(m, i, number):
    m.cost[i] += number


EDITS = [
    lambda m, i, number: m.p[i].set_value(number),
    lambda m, i, number: m.p[i].set_value(0),
    lambda m, i, number: m.cap.set_value([number / 9, number, math.inf][i]),
    lambda m, i, number: m.level.fix(number),
    lambda m, i, number: m.x[i].unfix() if m.x[i].fixed else m.x[i].fix(number / 4),
    lambda m, i, number: m.x[i].setub([None, 2.5, m.p[2] + 2.5][i]),
    lambda m, i, number: m.inner.set_value([number, m.y * number / 30, m.level][i]),
    lambda m, i, number: m.floor.set_value([0, m.p[0] - 1, m.level / 3][i]),
    lambda m, i, number: m.c[i].set_value(complements(pyo.inequality(0, m.x[i], 2), m.cost[i] - number)),
    lambda m, i, number: m.b.e.set_value(m.y == number + m.p[i]),
    lambda m, i, number: toggle(m.rent),
    lambda m, i, number: toggle(m.c[1]) if i else toggle(m.b),
    lambda m, i, number: replace_block(m, number),
    add_in_place,
]
AGENTS_EDITS = [
    lambda m, i, number: m.margin.set_value(3 * number * m.q[0]),
    lambda m, i, number: m.firm[1].goal.set_value(m.q[1] ** 2 - 4 * number * m.q[1]),
    lambda m, i, number: toggle([m.pipe, m.firm[1].limit, m.firm[0]][i]),
    lambda m, i, number: m.pipe.set_value(m.q[0] + m.q[1] <= number + 2),
    lambda m, i, number: m.firm[0].multiplier(m.pipe, m.toll),
    lambda m, i, number: m.q[0].unfix() if m.q[0].fixed else m.q[0].fix(number / 4),
]


def result(solver, m):
    try:
        code = solver.solve(m, options={"maxiter": 40}).solver.id
    except ValueError as error:
        return str(error), {}
    return code, {v.name: v.value for v in m.component_data_objects(pyo.Var)}


@pytest.mark.parametrize("seed", range(12))
def test_after_random_edits_it_equals_a_fresh_solve_of_a_clone(seed):
    draw, solver = random.Random(seed), pyo.SolverFactory("mcpsolve")
    m, edits = market(seed % 2), EDITS + 2 * (seed % 2) * AGENTS_EDITS
    successes = 0
    for _ in range(14):
        expected_code, expected = result(pyo.SolverFactory("mcpsolve"), m.clone())
        code, values = result(solver, m)
        assert (code, values) == (expected_code, approx(expected, abs=1e-7))
        successes += code == 0
        draw.choice(edits)(m, draw.randrange(3), draw.uniform(0.5, 3))
    assert successes


@pytest.mark.parametrize("edit", EDITS + AGENTS_EDITS)
def test_each_edit_alone_is_noticed(edit):
    m, solver = market(True), pyo.SolverFactory("mcpsolve")
    solver.solve(m)
    edit(m, 2, 1.7)
    expected_code, expected = result(pyo.SolverFactory("mcpsolve"), m.clone())
    assert result(solver, m) == (expected_code, approx(expected, abs=1e-7))


def test_values_bounds_and_fixing_need_no_compilation(monkeypatch):
    m, solver = market(True), pyo.SolverFactory("mcpsolve")
    solver.solve(m)
    monkeypatch.setattr("mcpsolvers_pyomo._translate.translation.walk", None)
    for edit in EDITS[:2] + EDITS[3:6]:
        edit(m, 1, 2.0)
        assert pyo.check_optimal_termination(solver.solve(m))
    assert m.y.value + 0.1 * m.x[0].value == approx(0, abs=1e-8)


def test_one_solver_object_serves_several_models_and_keeps_only_the_last():
    first, second, solver = market(False), market(False), pyo.SolverFactory("mcpsolve")
    second.p[1] = 3
    for m, total in ((first, 2), (second, 6)):
        solver.solve(m)
        assert m.y.value + 0.1 * m.x[0].value == approx(total)
    gone = weakref.ref(first)
    del first
    gc.collect()
    assert gone() is None


def test_the_patterns_analysis_is_kept():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("mcpsolve")
    m.x, m.p = pyo.Var(range(400), initialize=0), pyo.Param(initialize=1, mutable=True)
    m.c = Complementarity(
        range(400), rule=lambda m, i: complements(m.x[i] >= 0, m.x[i] ** 3 + 2 * m.x[i] - m.x[i // 2] >= m.p)
    )
    layouts = []
    for value, root in ((2, 1), (10, 2)):
        m.p = value
        solver.solve(m, timelimit=100 * value)
        assert m.x[399].value == approx(root)
        layouts.append(solver._prepared.structure.jacobian._known[2])
    assert layouts[0] is layouts[1] is not None


def test_a_changed_sense_of_an_objective_is_noticed():
    m = pyo.ConcreteModel()
    m.x, m.agent = pyo.Var(bounds=(1, 3), initialize=2), Agent()
    m.agent.owns(m.x)
    m.agent.goal = pyo.Objective(expr=2 * m.x)
    solver = pyo.SolverFactory("mcpsolve")
    for sense, best in ((pyo.minimize, 1), (pyo.maximize, 3)):
        m.agent.goal.sense = sense
        solver.solve(m)
        assert m.x.value == approx(best)
