"""The compiled rows against Pyomo's own arithmetic, differences and the ASL."""

import random

import numpy as np
import pytest
from pytest import approx

import mcpsolvers_pyomo
import nlio
from support.pyomo_models import C, model, pyo, random_expressions, solve, solved


def random_model(seed):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=lambda _, j: 0.6 + 0.2 * j)
    m.p = pyo.Param(range(3), initialize={0: 0, 1: 1, 2: 1.5}, mutable=True)
    bodies = random_expressions(m, random.Random(seed), 6)
    m.rows = pyo.Constraint(range(5), rule=lambda m, i: (-9, bodies[i] + m.x[i % 4], 9))
    m.goal = pyo.Objective(expr=bodies[5] + m.x[0] ** 2, sense=pyo.maximize)
    return m


def values_at(m, names, x, rows):
    for name, value in zip(names, x, strict=True):
        m.find_component(name).value = value
    return np.array([pyo.value(m.find_component(name).body) for name in rows])


@pytest.mark.parametrize("seed", range(25))
def test_a_model_that_is_compiled_again_follows_its_inputs(seed):
    from mcpsolvers_pyomo._translate.translation import translate

    m, draw = random_model(seed), random.Random(seed)
    first = translate(m).compilation
    for _ in range(4):
        m.p[draw.randrange(3)] = draw.choice([0, 1, 2, 0.7, 1.3])
        m.x[3].fixed = draw.random() < 0.4
        translation = translate(m, first)
        compiled, (names, rows) = translation.model, translation.labels
        x, step = compiled.x0, 1e-6 * np.linspace(1, 2, len(names))
        slope = (values_at(m, names, x + step, rows) - values_at(m, names, x - step, rows)) / 2e-6
        assert translation.compilation is first
        assert compiled.evaluate(x) == approx(values_at(m, names, x, rows))
        assert compiled.jacobian(x) @ step * 1e6 == approx(slope, abs=1e-5, rel=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_the_asl_reads_an_export_as_pyomo_evaluates_the_model(seed, asl, tmp_path):
    m = random_model(seed)
    m.x[seed % 4].domain = pyo.Integers
    m.count = pyo.Var(domain=pyo.Binary, initialize=1)
    m.plain = pyo.Constraint(expr=(0, m.count + 2 * m.x[0], 5))
    mcpsolvers_pyomo.write_nl(m, tmp_path / "m.nl", binary=seed % 2 == 1)
    ours = nlio.read(tmp_path / "m.nl")
    theirs = asl.evaluate(tmp_path / "m.nl", [ours.x0])
    assert theirs.bodies[0] == approx([pyo.value(m.find_component(name).body) for name in ours.row_names])
    assert theirs.jacobians[0].toarray() == approx(ours.jacobian(ours.x0).toarray())
    assert set(np.array(ours.variable_names)[ours.integer]) == {"count", f"x[{seed % 4}]"}


def test_deep_and_widely_shared_expressions():
    m = model(x={"initialize": 1})
    deep = shared = m.x
    for _ in range(1500):
        deep = abs(deep)
    for _ in range(80):
        shared = 0.5 * (shared * 1.0 + abs(shared))
    m.c = C(m.x >= 0, deep + shared >= 4)
    solved(m)
    assert m.x.value == approx(2)


def test_a_python_function_of_params_is_a_constant():
    m = model()
    m.p = pyo.Param(initialize=2, mutable=True)
    m.f = pyo.ExternalFunction(lambda value: 3 * value)
    m.c = C(m.x >= 0, m.x >= m.f(m.p))
    solver = pyo.SolverFactory("mcpsolve")
    for value in (2, 5):
        m.p = value
        solver.solve(m)
        assert m.x.value == approx(3 * value)


def test_terms_that_cancel_leave_no_variable():
    m = model()
    m.c = C(m.x >= 0, m.x + m.y - (m.y + 2) >= 0)
    solved(m)
    assert (m.x.value, m.y.value) == (approx(2), None)


def test_a_division_by_a_param_that_is_zero_is_named():
    m = model()
    m.p = pyo.Param(initialize=0, mutable=True)
    m.market = C(m.x >= 0, m.x / m.p >= 1)
    with pytest.raises(ValueError, match=r"market cannot be evaluated: (it divides by p|1/p has no)"):
        solve(m)
