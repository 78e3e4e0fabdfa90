"""Twenty models that Pyomo's own route (mpec.nl and the ASL interface) gets wrong or cannot solve."""

import pytest
from pytest import approx

import mcpsolvers
import mcpsolvers_pyomo
from support.pyomo_models import C, Complementarity, billups, complements, model, printed, pyo, solve, solved


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize(("root", "answer"), [(7, 5), (-1, 0), (2, 2)])
def test_01_box_condition(swap, root, answer):
    m = model()
    sides = [pyo.inequality(0, m.x, 5), m.x - root]
    m.c = C(*(sides[::-1] if swap else sides))
    solved(m)
    assert m.x.value == approx(answer)


def test_02_range_on_an_expression():
    m = model()
    m.c = C(pyo.inequality(0, 2 * m.x, 5), m.x - 7)
    solved(m)
    assert m.x.value == approx(2.5)


def test_02_range_against_a_plain_variable():
    m = model()
    m.c = C(pyo.inequality(0, m.x, 5), m.y)
    m.e = pyo.Constraint(expr=m.y == -2)
    m.side = pyo.Constraint(expr=m.x + m.y <= 100)
    solved(m)
    assert (m.x.value, m.y.value) == approx((5, -2))


def test_03_the_tighter_upper_bound_counts():
    m = model(x={"bounds": (None, 10)})
    m.c = C(m.x <= 5, m.x - 7 <= 0)
    solved(m)
    assert (m.x.value, m.x.ub) == (5, 10)


@pytest.mark.parametrize(
    ("bounds", "shift", "answer"), [((0, 5), -7, 5), ((2, None), 1, 2)], ids=["04", "05"]
)
def test_04_05_a_declared_bound_that_holds_the_solution_is_named(bounds, shift, answer, caplog):
    m = model(price={"bounds": bounds})
    m.market = C(m.price >= 0, m.price + shift >= 0)
    results = solved(m)
    assert m.price.value == answer
    for text in (caplog.text, results.solver.message):
        assert "price at a declared bound, with F nonzero in market" in text


def test_06_an_inequality_beside_an_equation_is_enforced():
    m = model()
    m.c = C(m.x + 1 == 0, m.x >= 0)
    assert not pyo.check_optimal_termination(solve(m))
    m.d = C(m.y - 1 == 0, m.y >= 0)
    m.c.deactivate()
    solved(m)
    assert m.y.value == approx(1)


def test_07_a_deleted_condition_leaves_no_bound():
    m = model()
    m.c = C(m.x >= 2, 2 * m.x >= 0)
    solved(m)
    assert m.x.value == 2
    m.del_component(m.c)
    m.c = C(m.x >= 0, m.x - 1 >= 0)
    solved(m)
    assert m.x.value == approx(1)


def test_08_integer_variables_are_refused_by_name():
    m = model(units={"domain": pyo.Integers})
    m.c = C(m.units >= 0, 2 * m.units - 1 >= 0)
    with pytest.raises(ValueError, match="integer variable: units"):
        solve(m)


def test_09_a_fixed_numeraire_releases_its_equation(caplog):
    m = model()
    m.x.fix(1)
    m.c = C(m.y - m.x == 0, m.x)
    m.e = pyo.Constraint(expr=m.y == 1)
    solved(m)
    assert m.y.value == approx(1)
    assert not caplog.text
    m.x.fix(3)
    assert "c (F = -2)" in solved(m).solver.message


def test_09_an_equation_with_a_fixed_partner_stays_if_it_is_needed():
    m = model()
    m.x.fix(3)
    m.c = C(m.y - m.x == 0, m.x)
    solved(m)
    assert m.y.value == approx(3)


def test_10_a_constant_row_is_dropped_if_true_and_named_if_false():
    m = model()
    m.y.fix(1)
    m.pin = pyo.Constraint(expr=m.y == 1)
    m.c = C(m.x >= 0, m.x - 1 >= 0)
    assert "disturb: pin" in solved(m).solver.message
    assert m.x.value == approx(1)
    m.y.fix(2)
    with pytest.raises(ValueError, match=r"infeasible.* pin"):
        solve(m)


def test_11_an_equation_is_not_relaxed_at_a_declared_bound():
    m = model(x={"domain": pyo.NonNegativeReals})
    m.c = C(m.x + 1 == 0, m.x)
    results = solve(m)
    assert not pyo.check_optimal_termination(results)
    assert "complements(f == 0, x) of c forces equality" in results.solver.message


def test_12_side_constraints_hold_and_the_objective_is_reported(caplog):
    m = model(x={"initialize": 3})
    m.e = pyo.Constraint(expr=m.x**2 == 4)
    m.side = pyo.Constraint(expr=m.x >= 1)
    m.cost = pyo.Objective(expr=m.x)
    assert "1 side constraint" in solved(m).solver.message
    assert m.x.value == approx(2)
    assert "objective is ignored" in caplog.text
    m.side.set_value(m.x >= 3)
    assert not pyo.check_optimal_termination(solve(m))


@pytest.mark.parametrize("load", [True, False])
def test_13_fixing_and_unfixing_a_paired_variable(load):
    m = model()
    m.c = C(m.x >= 0, m.x - 1 >= 0)
    m.x.fix(4)
    assert "c (F = 3)" in solved(m, load_solutions=load).solver.message
    assert m.x.value == 4
    m.x.unfix()
    solved(m)
    assert m.x.value == approx(1)


def test_14_a_fixed_variable_is_not_taken_for_a_bound():
    m = model()
    m.y.fix(1)
    m.c = C(m.x >= 0, m.y - 1 >= m.x)
    solved(m)
    assert m.x.value == approx(0, abs=1e-8)
    m.d = C(m.x >= 0, m.x >= m.y + 1)
    m.c.deactivate()
    solved(m)
    assert m.x.value == approx(2)


@pytest.mark.parametrize("form", ["other variable", "zero coefficient", "parameter", "number"])
def test_15_a_variable_that_occurs_in_no_row(form):
    m = model(x={"initialize": 9})
    m.p = pyo.Param(initialize=0, mutable=True)
    f = {"other variable": m.y + 1, "zero coefficient": m.p * m.x + 1, "parameter": m.p + 1, "number": 1}[
        form
    ]
    m.c = C(m.x >= 0, f >= 0)
    m.e = pyo.Constraint(expr=m.y == 1)
    solved(m)
    assert (m.x.value, m.y.value) == approx((0, 1))


def test_16_an_index_set_that_cannot_be_sorted():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, "a"])
    m.c = Complementarity(
        [1, "a"], rule=lambda m, i: complements(m.x[i] >= 0, m.x[i] >= (2 if i == 1 else -2))
    )
    solved(m)
    assert m.x.extract_values() == approx({1: 2, "a": 0})


def test_17_solving_one_block():
    m = model()
    m.outer = C(m.y >= 0, m.y - 5 >= 0)
    m.b = pyo.Block()
    m.b.c = C(m.x >= 0, m.x - 1 >= 0)
    solved(m.b)
    assert (m.x.value, m.y.value) == (approx(1), None)


@pytest.mark.parametrize("transformation", ["mpec.nl", "mpec.standard_form", "mpec.simple_nonlinear"])
def test_18_a_clone_of_a_transformed_model(transformation):
    m = billups()
    pyo.TransformationFactory(transformation).apply_to(m)
    clone = m.clone()
    solved(clone)
    assert (clone.x.value, m.x.value) == approx((1 + 1.01**0.5, 3))


def test_19_a_solve_cut_short_leaves_the_model_as_it_was():
    m = billups()
    before = printed(m)
    results = solve(m, timelimit=1e-9, load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert printed(m) == before
    m.c.set_value(complements(m.x >= 0, m.x - 8 >= 0))
    solved(m)
    assert m.x.value == approx(8)


def test_20_export_needs_no_transformation(tmp_path):
    m = billups()
    before = printed(m)
    mcpsolvers_pyomo.write_nl(m, tmp_path / "m.nl")
    problem = mcpsolvers.read_nl(tmp_path / "m.nl")
    assert (list(problem.names), list(problem.row_names), problem.notices) == (["x"], ["c"], ())
    assert problem.fun([3.0]) == approx([2.99])
    assert printed(m) == before
