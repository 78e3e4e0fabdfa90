"""Scripts that were written for PATH and Pyomo's ASL interface."""

import copy
from pathlib import Path

import pytest
from pytest import approx

from mcpsolvers import Status
from mcpsolvers._frontend import session
from support.pyomo_models import C, Complementarity, billups, model, pyo, solve, solved


def transform(name, m, **keywords):
    pyo.TransformationFactory(name).apply_to(m, **keywords)


@pytest.mark.parametrize(("demand", "optimal"), [(100, True), (110, False)])
def test_a_calibration_check_takes_no_step(demand, optimal):
    m = model(x={"initialize": 1})
    m.market = C(m.x >= 0, demand / m.x <= 100)
    results = solve(m, options={"cumulative_iteration_limit": 0})
    assert (m.x.value, pyo.check_optimal_termination(results)) == (1, optimal)
    assert (results.solver.iterations, results.solver.residual) == (0, demand - 100)


@pytest.mark.parametrize("first", [None, "mpec.nl"])
@pytest.mark.parametrize("rename", [False, True])
def test_conditions_in_rescaled_variables_are_refused(first, rename):
    m = billups()
    if first:
        transform(first, m)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.scaling_factor[m.x] = 100
    transform("core.scale_model", m, rename=rename)
    with pytest.raises(ValueError, match=r"core.scale_model has rescaled \w*x, but it does not rewrite \w*c"):
        solve(m)


def test_rescaled_constraints_are_solved():
    m = billups()
    m.e = pyo.Constraint(expr=m.y == 2)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.scaling_factor[m.y] = 100
    transform("core.scale_model", m, rename=False)
    solved(m)
    assert m.y.value == approx(200)


@pytest.mark.parametrize("name", ["c", "e", "ve", "bc", "ccon"])
@pytest.mark.parametrize("is_equation", [False, True])
def test_a_constraint_inside_a_condition_counts_whatever_its_name(name, is_equation):
    m = model()
    m.a = C(m.x - m.y == 1, m.x) if is_equation else C(m.x >= 0, m.x - m.y >= 1)
    m.a.add_component(name, pyo.Constraint(expr=m.y == 3))
    solved(m)
    assert (m.x.value, m.y.value) == approx((4, 3))


def test_so_does_one_beside_the_parts_of_a_transformation_or_in_a_block_there():
    m = model(z={})
    m.a = C(m.x >= 0, m.x - m.y - m.z >= 1)
    transform("mpec.nl", m)
    m.a.e = pyo.Constraint(expr=m.y == 3)
    m.a.inner = pyo.Block()
    m.a.inner.c = pyo.Constraint(expr=m.z == 2)
    solved(m)
    assert m.x.value == approx(6)


@pytest.mark.parametrize("restored", [False, True])
def test_the_copy_that_a_transformation_makes_of_an_equation_does_not(restored):
    m = model()
    m.a = C(m.x**3 == 8 + m.x - m.x, m.x)
    transform("mpec.nl", m)
    if restored:  # as after a solve by PATH
        m.reclassify_component_type(m.a, Complementarity)
    assert solved(m).problem.number_of_constraints == 1


def test_a_condition_that_cannot_be_read_is_an_error():
    m = billups()
    m.empty = Complementarity([1])
    _ = m.empty[1]
    with pytest.raises(ValueError, match=r"empty\[1\] has no arguments"):
        solve(m)


@pytest.mark.parametrize("name", ["mpec.nl", "mpec.standard_form", "mpec.simple_nonlinear"])
@pytest.mark.parametrize("load", [False, True])
def test_the_variables_that_a_transformation_added_get_values(name, load):
    m = model()
    m.a = C(m.x >= 0, 2 * m.x + m.y >= 4)
    m.b = C(m.y + m.x >= 1, 3 * m.y >= -m.x - 7)
    transform(name, m)
    results = solved(m, load_solutions=load)
    if not load:
        m.solutions.load_from(results)
    rows = list(m.component_data_objects(pyo.Constraint, active=True))
    assert len(rows) >= 4 and min(row.slack() for row in rows) > -1e-7


def test_keywords_and_attributes_of_an_asl_solver():
    solver = pyo.SolverFactory("mcpsolve", solver_io="nl")
    keywords = {"skip_trivial_constraints": True, "select": 0, "use_signal_handling": False}
    assert solver.solve(billups(), **keywords).solver.error_rc == 0
    assert Path(solver.executable()).stem == "mcpsolve"
    solver.set_executable("elsewhere", validate=False)
    assert copy.deepcopy(solver).executable() == "elsewhere"


def test_a_dual_suffix_that_stays_empty_gets_a_notice(caplog):
    m = billups()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m)
    assert not m.dual and "dual stays empty" in caplog.text


@pytest.mark.parametrize(
    ("changes", "code", "optimal"),
    [
        ({"status": Status.SUSPECT, "success": False}, 520, False),
        ({"status": Status.ACCEPTABLE, "residual": 1e-4}, 100, True),
    ],
)
def test_doubts_show_in_the_results(changes, code, optimal, monkeypatch):
    solver = session.solve_prepared
    monkeypatch.setattr(session, "solve_prepared", lambda *a, **k: solver(*a, **k)._replace(**changes))
    results = solve(billups())
    assert (results.solver.id, pyo.check_optimal_termination(results)) == (code, optimal)


def test_demand_that_only_fades_is_not_optimal_unless_the_verdict_is_absolute():
    def fading():
        m = model(x={"initialize": 30})
        m.c = C(m.x >= 0, -pyo.exp(-m.x) >= 0)
        return m

    assert not pyo.check_optimal_termination(solve(fading(), "semismooth"))
    solved(fading(), "semismooth", options={"verdict": "absolute"})
