"""Troubles that users of complementarity solvers have reported in stating their models."""

import numpy as np
import pytest
from pytest import approx

import mcpsolvers
import mcpsolvers_pyomo
from support.pyomo_models import C, Complementarity, complements, model, pyo, solve, solved


def test_a_gams_market_ported_with_equations_is_offered_the_box_condition():
    m = model(output={"bounds": (0, None)})
    m.profit = C(10 - (8 - m.output) == 0, m.output >= 0)
    m.capacity = pyo.Constraint(expr=m.output <= 5)
    results = solve(m)
    assert not pyo.check_optimal_termination(results)
    assert "forces equality" in results.solver.message
    assert "complements(inequality(lower, x, upper), f)" in results.solver.message
    m.capacity.deactivate()
    m.profit.set_value(complements(pyo.inequality(0, m.output, 5), 10 - (8 - m.output)))
    solved(m)
    assert m.output.value == 0


def test_conditions_count_without_any_transformation():
    m = model(x={"initialize": 1}, y={"initialize": 1})
    m.total = pyo.Constraint(expr=m.x + 2 * m.y == 3)
    m.c = C(m.x >= 0, m.y >= 0)
    solved(m)
    assert (m.x.value + 2 * m.y.value, min(m.x.value, m.y.value)) == approx((3, 0), abs=1e-7)


def test_a_stock_file_and_our_export_have_the_same_solution(tmp_path):
    m = model()
    m.c = C(m.x <= 4, m.x + m.y <= 7)
    m.d = C(m.y >= 1, m.x - 3 * m.y <= 2)
    mcpsolvers_pyomo.write_nl(m, tmp_path / "clean.nl")
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    m.write(str(tmp_path / "stock.nl"), io_options={"symbolic_solver_labels": True})
    for name, size in (("clean.nl", 2), ("stock.nl", 4)):
        problem = mcpsolvers.read_nl(tmp_path / name)
        values = dict(zip(problem.names, mcpsolvers.solve(problem).x, strict=True))
        assert (len(values), values["x"], values["y"]) == approx((size, 4, 1))


def test_a_range_mistranslated_in_a_stock_file_gets_a_notice(tmp_path):
    m = model()
    m.c = C(pyo.inequality(0, 2 * m.x, 5), m.x - 7)
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    m.write(str(tmp_path / "stock.nl"))
    assert "mistranslated" in " ".join(mcpsolvers.read_nl(tmp_path / "stock.nl").notices)


def test_bounds_on_both_function_and_variable_are_reported():
    m = model()
    m.market = C(pyo.inequality(0, m.x, 5), m.x - 7 >= 0)
    with pytest.raises(ValueError, match="market has no single meaning"):
        solve(m)


def chain(n):
    m = pyo.ConcreteModel()
    m.goods = pyo.RangeSet(n)
    m.price = pyo.Var(m.goods, initialize=1)
    m.market = Complementarity(
        m.goods, rule=lambda m, i: complements(m.price[i] >= 0, 2 * m.price[i] - m.price[max(1, i - 1)] >= 2)
    )
    return m


def test_hundreds_of_unmatched_names_are_grouped_by_component():
    m = chain(3)
    m.stock = pyo.Var(range(300))
    m.total = pyo.Constraint(expr=sum(m.stock.values()) == m.price[1])
    with pytest.raises(ValueError, match="not square") as raised:
        solve(m)
    assert "variables: stock[0], stock[1], stock[2] and 297 more of stock\n  rows: total\n" in str(
        raised.value
    )
    assert "price" not in str(raised.value)


def test_empty_equations_of_unused_index_combinations_are_settled():
    m = chain(2)
    m.used = pyo.Param(m.goods, initialize={1: 1, 2: 0}, mutable=True)
    m.flow = pyo.Var(m.goods)
    m.balance = pyo.Constraint(m.goods, rule=lambda m, i: m.used[i] * m.flow[i] == m.used[i] * m.price[i])
    assert "balance[2]" in solved(m).solver.message
    assert m.flow.extract_values() == {1: approx(2), 2: None}


def test_a_constant_function_is_ordinary():
    m = model()
    m.p = pyo.Param(initialize=-3, mutable=True)
    m.c = C(pyo.inequality(1, m.x, 4), m.p)
    m.d = C(pyo.inequality(1, m.y, 4), 2)
    solved(m)
    assert (m.x.value, m.y.value) == (4, 1)


def test_many_fixed_variables_need_no_equations():
    m = chain(200)
    for i in range(1, 200, 2):
        m.price[i].fix(4)
    results = solved(m)
    assert results.problem.number_of_variables == 100
    assert np.array([m.price[i].value for i in range(2, 201, 2)]) == approx(3)


def test_pinning_a_variable_with_a_constraint_is_explained():
    m = chain(3)
    m.numeraire = pyo.Constraint(expr=m.price[1] == 1)
    with pytest.raises(ValueError, match=r"only pins a variable \(numeraire\).* fix the variable instead"):
        solve(m)
