"""An answer is compared with the model's own expressions, not only with the compiled ones."""

import pytest
from pytest import approx

from support.pyomo_models import C, model, pyo, solve, solved


@pytest.mark.parametrize("on_param", [True, False])
def test_a_switch_on_a_param_or_a_variable(on_param):
    m = model(x={"initialize": 0})
    m.p = pyo.Param(initialize=2, mutable=True)
    m.c = C(m.x >= 0, pyo.Expr_if((m.p if on_param else m.x) <= 1, m.x, 2 * m.x - 1) >= 5)
    solved(m)
    assert m.x.value == approx(3)


@pytest.mark.parametrize("load", [True, False])
@pytest.mark.parametrize(
    "component",
    [
        lambda m: C(m.x >= 0, pyo.exp(m.x) >= 3),
        lambda m: C(pyo.exp(m.x) == 3, m.x),
        lambda m: pyo.Constraint(expr=pyo.exp(m.x) == 3),
    ],
)
def test_a_miscompiled_row_is_named(component, load, monkeypatch):
    from mcpsolvers_pyomo._translate.walk import OPCODES

    monkeypatch.setitem(OPCODES, "exp", OPCODES["cosh"])
    m = model(x={"initialize": 1})
    m.growth = component(m)
    results = solve(m, load_solutions=load)
    assert (results.solver.id, results.solver.termination_condition) == (501, "error")
    assert "miss growth by up to" in results.solver.message


def test_what_only_pyomo_cannot_evaluate_is_no_fault():
    m = model(y={"initialize": 1})
    m.share = pyo.Param(initialize=0, mutable=True)
    m.d = pyo.Constraint(expr=m.y == -1)
    m.c = C(m.x >= 0, m.x + m.share * pyo.log(m.y) >= pyo.Expr_if(m.y >= 0, pyo.sqrt(m.y), 3))
    solved(m)
    assert m.x.value == approx(3)


def test_rounding_in_large_terms_is_no_fault():
    m = model()
    m.d = pyo.Constraint(expr=m.y == 1)
    m.c = C(m.x >= 0, 2.0**50 * m.y + m.x - 2.0**50 * m.y**2 >= 0.3)
    results = solve(m)
    assert results.solver.id != 501


def test_a_recurrence_that_uses_each_state_twice_is_walked_once():
    m = model()
    m.state = pyo.Expression(range(60))
    for t in m.state:
        m.state[t] = (pyo.sin(m.state[t - 1]) + m.state[t - 1]) / 2 if t else m.x
    m.y.fix(0)
    m.c = C(m.x >= 0, m.state[59] + m.x + 1 >= 0)
    m.released = C(m.state[59] == 0, m.y)
    m.goal = pyo.Objective(expr=m.state[59])
    solved(m)
    assert m.x.value == 0
    m.y.value = None
    m.broken = pyo.Constraint(expr=m.state[59] <= pyo.exp(m.y))
    with pytest.raises(ValueError, match="y is fixed but has no value"):
        solve(m)


def test_a_named_expression_is_evaluated_once():
    from mcpsolvers_pyomo._model.values import value_at

    m = model()
    m.e = pyo.Expression(range(200))
    for t in m.e:
        m.e[t] = m.e[t - 1] + m.e[t - 1] if t else m.x
    assert value_at(m.e[199], {id(m.x): 3.0}) == 3 * 2.0**199


def test_a_pole_is_no_solution_and_the_log_says_why(caplog):
    m = model(x={"initialize": 1e-9})
    m.c = C(m.x >= 0, 1 / m.x >= 0)
    assert not pyo.check_optimal_termination(pyo.SolverFactory("mcpsolve").solve(m))
    assert "x is 1.0e-09 from its bound" in caplog.text


def test_a_row_that_only_fades_is_not_optimal():
    m = model(price={"initialize": 1})
    m.demand = C(m.price >= 0, -pyo.exp(-m.price) >= 0)
    results = solve(m, options={"maxiter": 200}, load_solutions=False)
    assert results.solver.id == 520 and not pyo.check_optimal_termination(results)
    assert "demand = " in results.solver.message and "price = " in results.solver.message
