import numpy as np
import pandas as pd
import pytest
from scipy.optimize import OptimizeWarning

pyo = pytest.importorskip("pyomo.environ")
from pyomo.mpec import Complementarity, complements  # noqa: E402

from mcpsolvers_pyomo import sensitivity  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")


def solve(model):
    pyo.assert_optimal_termination(pyo.SolverFactory("mcpsolve").solve(model, options={"tol": 1e-11}))
    return model


def everywhere():
    """A Param in every place where one can stand."""
    m = pyo.ConcreteModel()
    values = {"slope": 2, "side": 3, "floor": 4, "cap": 0.5, "declared": 1.5, "rhs": 5, "zero": 0, "aux": 1}
    m.p = pyo.Param(list(values), initialize=values, mutable=True)
    m.b = pyo.Block()
    m.b.shift = pyo.Param(initialize=0.3, mutable=True)
    m.x = pyo.Var(range(9), initialize=1.0)
    m.fixed = pyo.Var(initialize=2.0)
    m.fixed.fix()
    x, p = m.x, m.p
    x[3].setub(p["declared"] ** 2)
    m.named = pyo.Expression(expr=p["slope"] * x[0] ** 3 + p["zero"] * pyo.exp(x[2]))
    m.side = Complementarity(expr=complements(x[0] >= 0, m.named + 0.1 * x[1] >= p["side"]))
    m.floor = Complementarity(expr=complements(x[1] >= p["floor"], x[1] + x[0] >= 0))
    m.cap = Complementarity(expr=complements(pyo.inequality(0, x[2], 2 * p["cap"]), x[2] - 9))
    m.declared = Complementarity(expr=complements(x[3] >= 0, x[3] - 9 >= 0))
    m.b.rhs = pyo.Constraint(expr=x[4] * m.fixed + x[2] * x[3] + m.b.shift * x[0] == p["rhs"] ** 2)
    m.aux = Complementarity(expr=complements(x[5] + x[0] >= 9 * p["aux"], p["slope"] >= -x[5]))
    m.equation = Complementarity(expr=complements(x[6] == p["side"] * x[5], x[6]))
    m.rival = Complementarity(expr=complements(x[7] >= p["cap"], x[1] >= p["aux"]))
    m.ceiling = Complementarity(expr=complements(x[8] <= p["rhs"], x[8] ** 3 <= p["floor"] + x[0]))
    return m


def test_against_solving_again():
    m = solve(everywhere())
    before = [v.value for v in m.x.values()], m.p.extract_values()
    result = sensitivity(m)
    assert before == ([v.value for v in m.x.values()], m.p.extract_values())
    assert result.success and sorted(result.variables) == [f"x[{i}]" for i in range(9)]
    assert result.params == [*(p.name for p in m.p.values()), "b.shift"]
    for param in (*m.p.values(), m.b.shift):
        value, ends = param.value, []
        for step in (1e-5, -1e-5):
            param.set_value(value + step)
            ends.append(np.array([v.value for v in solve(m).x.values()]))
        param.set_value(value)
        expected = (ends[0] - ends[1]) / 2e-5
        assert np.abs(expected).max() > 0.1
        np.testing.assert_allclose([result[v, param] for v in m.x.values()], expected, atol=1e-5)


def test_names_components_forward_and_adjoint_agree():
    m = solve(everywhere())
    result = sensitivity(m, ["b.shift", m.p["side"], "p[side]"])
    table = pd.DataFrame(result.to_dict())
    assert list(table) == ["b.shift", "p[side]"]
    assert table.loc["x[0]", "p[side]"] == result["x[0]", "p[side]"] == result[m.x[0], m.p["side"]] > 0
    assert result.forward({"b.shift": 2, "p[side]": 1}) == pytest.approx((table @ [2, 1]).to_dict())
    expected = table.loc["x[4]"] - table.loc["x[6]"]
    assert result.adjoint(pyo.ComponentMap([(m.x[4], 1), (m.x[6], -1)])) == pytest.approx(expected.to_dict())
    with pytest.raises(KeyError, match="fixed is not a free variable"):
        result[m.fixed, m.b.shift]
    with pytest.raises(KeyError, match="not among the parameters"):
        result["x[0]", m.p]


def single(value, **keywords):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=value, **{"mutable": True, **keywords})
    m.x = pyo.Var(initialize=1.0)
    m.c = Complementarity(expr=complements(m.x >= 0, 2 * m.x >= m.p))
    return m


def test_a_param_keeps_its_domain_and_type():
    m = solve(single(3, within=pyo.PositiveIntegers))
    assert sensitivity(m, m.p)[m.x, m.p] == pytest.approx(0.5)
    assert m.p.value == 3 and isinstance(m.p.value, int)


def test_a_degenerate_pair_is_named():
    with pytest.warns(OptimizeWarning, match="Degenerate at x:"):
        result = sensitivity(solve(single(0)))
    assert not result.success and result.degenerate == ["x"]


def test_a_singular_model_gives_no_number():
    m = single(2)
    m.y = pyo.Var(initialize=0.5)
    m.z = pyo.Var(initialize=0.5)
    m.same = pyo.Constraint([1, 2], rule=lambda m, k: k * (m.y + m.z) == k * m.x)
    with pytest.warns(OptimizeWarning, match="singular"):
        assert np.isnan(sensitivity(m)[m.y, m.p])


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="not a solution"):
        sensitivity(single(9))
    with pytest.raises(ValueError, match="mutable=True"):
        sensitivity(single(2, mutable=False))
    with pytest.raises(ValueError, match="p is not mutable"):
        sensitivity(single(2, mutable=False), "p")
    for name in ("tax", "x"):
        with pytest.raises(ValueError, match=f"'{name}' is not a mutable Param"):
            sensitivity(single(2), name)
    other = single(2)
    with pytest.raises(ValueError, match="another model"):
        sensitivity(single(2), other.p)


def taxed(tax=2.0):
    """output = (8 - tax) / 2, split between twin plants."""
    m = pyo.ConcreteModel()
    m.tax = pyo.Var(initialize=tax)
    m.tax.fix()
    m.rate = pyo.Param(initialize=3, mutable=True)
    m.unset = pyo.Param(mutable=True)
    m.output = pyo.Var()
    m.profit = Complementarity(expr=complements(m.output >= 0, 1 + m.tax + m.output >= 9 - m.output))
    m.revenue = pyo.Expression(expr=m.tax * m.output)
    m.damage = pyo.Expression(["a", "b"], rule=lambda m, k: m.rate * m.output ** (1 + (k == "b")))
    m.undefined = pyo.Expression(expr=m.unset * m.output)
    m.welfare = pyo.Objective(expr=m.revenue - m.damage["b"], sense=pyo.maximize)
    return m


def test_fixed_vars_are_parameters_and_expressions_are_outputs():
    m = solve(taxed())
    result = sensitivity(m, [m.tax, m.rate])
    m.rate = 100  # the result no longer depends on the model
    assert result[m.output, m.tax] == pytest.approx(-0.5) and result["revenue", "tax"] == pytest.approx(2)
    assert result.adjoint({"welfare": 1}) == pytest.approx({"tax": 11, "rate": -9})
    assert result.forward({"tax": 2})["welfare"] == pytest.approx(22)
    assert np.isnan(result["undefined", "tax"]) and m.tax.value == 2
    np.testing.assert_allclose(result.to_frame(m.damage).loc[["a", "b"]], [[-1.5, 3], [-9, 9]])
    assert list(result.to_frame().loc["welfare"].index) == ["tax", "rate"]


def test_one_sided_derivatives_of_an_expression():
    with pytest.warns(OptimizeWarning, match="Degenerate"):
        result = sensitivity(solve(taxed(8.0)), "tax")
    assert [result.forward({"tax": step})["revenue"] for step in (1, -1)] == pytest.approx([0, 4])


def test_a_total_has_a_derivative_though_its_terms_have_none():
    m = single(2)
    m.y = pyo.Var([1, 2], initialize=0.5)
    m.same = pyo.Constraint([1, 2], rule=lambda m, k: k * (m.y[1] + m.y[2]) == k * m.x)
    m.total = pyo.Expression(expr=m.y[1] + m.y[2])
    with pytest.warns(OptimizeWarning, match="singular"):
        result = sensitivity(m)
    assert sorted(result.undetermined) == ["y[1]", "y[2]"]
    assert [result["x", "p"], result["total", "p"], result.forward({"p": 1})["total"]] == pytest.approx(
        [0.5] * 3
    )
