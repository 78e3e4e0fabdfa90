"""General equilibrium models without a numeraire, or that break Walras's law, by every route."""

import numpy as np
import pytest
from pytest import approx

import mcpsolvers
import mcpsolvers_pyomo
import nlio
from mcpsolvers_ampl import mcpsolve
from support.pyomo_models import C, pyo, solve, solved


def economy(form="pairs", leak=0.0, lowest=1e-6, level=1.0):
    """Bread from labour and capital in equal shares. A `leak` is the part of income that nobody gets.

    Without one, the rent is 4 wages, bread costs 2 wages, and 2 loaves are made.
    """
    m = pyo.ConcreteModel()
    m.leak = pyo.Param(initialize=leak, mutable=True)
    m.p = p = pyo.Var(["bread", "wage", "rent"], bounds=(lowest, None), initialize=level)
    m.output, m.income = pyo.Var(bounds=(0, None), initialize=1), pyo.Var(initialize=2 * level)
    cost = pyo.sqrt(p["wage"] * p["rent"])
    rows = {
        "profit": (m.output, cost - p["bread"]),
        "bread": (p["bread"], m.output - m.income / p["bread"]),
        "labour": (p["wage"], 2 - 0.5 * m.output * cost / p["wage"]),
        "capital": (p["rent"], 0.5 - 0.5 * m.output * cost / p["rent"]),
    }
    for name, (x, f) in rows.items():
        forms = {"pairs": lambda: C(x >= x.lb, f >= 0), "paired equations": lambda: C(f == 0, x)}  # noqa: B023
        m.add_component(name, forms[form]() if form in forms else pyo.Constraint(expr=f == 0))
    m.budget = pyo.Constraint(expr=m.income == (1 - m.leak) * (2 * p["wage"] + 0.5 * p["rent"]))
    return m


def by_executable(m, folder):
    mcpsolvers_pyomo.write_nl(m, folder / "m.nl")
    assert mcpsolve([str(folder / "m.nl"), "-AMPL"]) == 0
    return nlio.read_sol(folder / "m.sol")


FORMS = ["pairs", "paired equations", "equations"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("level", [1, 50])
def test_a_ray_of_solutions_names_a_price_to_fix(form, level, tmp_path):
    m = economy(form, level=level)
    assert "no numeraire" in by_executable(m, tmp_path).message
    assert "Fix one price, such as p[" in solved(m).solver.message
    assert m.p["rent"].value / m.p["wage"].value == approx(4) and m.p["rent"].value > 0.005 * level
    m.p["wage"].fix(1)
    assert "numeraire" not in solved(m).solver.message + by_executable(m, tmp_path).message


def at_the_collapse(m):
    """Put the model with a leak of 0.1 at the solution of its MCP that rests on the wage's bound."""
    m.p["wage"].fix(1e-6)
    m.labour.deactivate()
    solved(m)
    m.p["wage"].unfix()
    m.labour.activate()
    return m


def test_prices_on_their_protective_bounds_are_no_success(tmp_path, capsys):
    m = at_the_collapse(economy(leak=0.1))
    found, results = by_executable(m, tmp_path), solve(m)
    mcpsolve([str(tmp_path / "m.nl")])
    assert "Not solved: with p[" in capsys.readouterr().out
    assert found.code == results.solver.id == 520
    read = mcpsolvers.read_nl(tmp_path / "m.nl")
    plain = mcpsolvers.root_mcp(lambda x: read.fun(x), read.x0, read.bounds, method="semismooth")
    assert plain.status == mcpsolvers.Status.SUSPECT and "collapsed" in plain.message
    assert all(
        "Walras" in text and "no numeraire" in text for text in (found.message, results.solver.message)
    )
    assert max(price.value for price in m.p.values()) > 0.1


@pytest.mark.parametrize("start", [(1, 1, 1, 1), (2, 1, 2, 4), (1, 1, 2, 4)])
def test_prices_of_a_model_in_values_do_not_vanish(start):
    m = pyo.ConcreteModel()
    m.p, m.q = (pyo.Var([0, 1], initialize=dict(enumerate(part))) for part in (start[:2], start[2:]))
    m.spending = pyo.Constraint([0, 1], rule=lambda m, i: m.p[i] * m.q[i] == m.p[0] + 2 * m.p[1])
    m.sales = pyo.Constraint([0, 1], rule=lambda m, i: m.p[i] * m.q[i] == m.p[i] * (2 + 2 * i))
    assert "no numeraire" in solved(m).solver.message
    assert m.p[0].value > 0.01 and m.p[0].value == approx(2 * m.p[1].value)


@pytest.mark.parametrize("form", FORMS)
def test_a_row_that_walras_law_should_imply_is_held(form):
    m, solver = economy(form), pyo.SolverFactory("mcpsolve")
    m.p["wage"].fix(1)
    assert pyo.check_optimal_termination(solver.solve(m)) and m.p["rent"].value == approx(4)
    m.leak = -0.1
    if form == "equations":
        with pytest.raises(ValueError, match="misses by"):
            solver.solve(m)
    else:
        assert [row.success for row in mcpsolvers_pyomo.sweep(m, {"leak": [0, -0.1]})] == [True, False]
        assert not mcpsolvers_pyomo.find_solutions(m, limit=1)
        results = solver.solve(m)
        assert results.solver.id == 520 and "labour is -0.444444" in results.solver.message


def test_excess_supply_at_the_numeraire_fails_an_equation_but_not_an_inequality():
    equation, inequality = economy("paired equations", leak=0.1), economy("pairs", leak=0.1)
    equation.p["wage"].fix(1)
    inequality.p["wage"].fix(1)
    assert solve(equation).solver.id == 520
    assert "labour is 0.363636, where Walras's law" in solved(inequality).solver.message


def test_a_rigid_wage_beside_a_numeraire_leaves_unemployment():
    m = economy()
    m.p["bread"].fix(1)
    m.p["wage"].fix(0.8)
    assert "does not meet" in solved(m).solver.message


@pytest.fixture
def leaking():
    m = economy("equations", leak=0.1)
    m.p["wage"].fix(1)
    return m


def test_no_other_route_passes_over_a_surplus_row(leaking, tmp_path):
    quick = {"maxiter": 30}
    assert by_executable(leaking, tmp_path).code == 504
    problem = mcpsolvers.read_nl(tmp_path / "m.nl")
    mcpsolvers.write_nl(problem, tmp_path / "copy.nl")
    for read in (problem, mcpsolvers.read_nl(tmp_path / "copy.nl")):
        assert not mcpsolvers.solve(read, options=quick).success
    assert not mcpsolvers.Solver(problem, options=quick).solve().success
    assert not mcpsolvers_pyomo.find_solutions(leaking, options=quick)
    assert [row.success for row in mcpsolvers_pyomo.sweep(leaking, {"leak": [0, 0.1]})] == [True, False]


def test_sensitivity_refuses_a_point_that_meets_only_the_other_rows(leaking):
    leaking.labour.deactivate()
    solved(leaking)
    leaking.labour.activate()
    with pytest.raises(ValueError, match="solution"):
        mcpsolvers_pyomo.sensitivity(leaking)


def test_a_fixed_variable_in_a_file_releases_its_row_with_a_warning(tmp_path):
    m = economy(leak=0.1)
    m.p["wage"].setlb(1)
    m.p["wage"].setub(1)
    found = by_executable(m, tmp_path)
    assert found.code == 0 and "Walras" in found.message and np.isfinite(found.x).all()
