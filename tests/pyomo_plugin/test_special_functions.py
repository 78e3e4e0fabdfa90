"""erf, gamma and their kin, as ExternalFunctions."""

import math
from statistics import NormalDist

import pytest
from pytest import approx
from scipy import special
from scipy.optimize import minimize_scalar

import mcpsolvers_pyomo
from mcpsolvers import read_nl, solve as solve_problem
from support.pyomo_models import C, model, pyo, solve

DECLARATIONS = [
    ({"library": "absent.dll", "function": "gsl_sf_erf"}, math.erf),
    ({"library": "absent.dll", "function": "gsl_cdf_ugaussian_P"}, NormalDist().cdf),
    ({"library": "absent.dll", "function": "tgamma"}, math.gamma),
    ({"function": math.erfc}, math.erfc),
    ({"function": special.gammaln}, math.lgamma),
]


@pytest.mark.parametrize(("declaration", "function"), DECLARATIONS)
def test_a_condition_calls_one_on_variables_and_params(declaration, function, tmp_path):
    m = model(x={"initialize": 2})
    m.f, m.p = pyo.ExternalFunction(**declaration), pyo.Param(initialize=2.2, mutable=True)
    m.c = pyo.Constraint(expr=m.f(m.x) == m.f(m.p))
    mcpsolvers_pyomo.write_nl(m, tmp_path / "m.nl")
    assert pyo.check_optimal_termination(solve(m)) and m.x.value == approx(2.2, rel=1e-5)
    problem = read_nl(tmp_path / "m.nl")
    assert problem.fun([1.5]) == approx([function(1.5) - function(2.2)])
    assert solve_problem(problem).x == approx([2.2], rel=1e-5)


@pytest.mark.parametrize(("declaration", "function"), DECLARATIONS)
def test_an_agent_optimises_over_one(declaration, function):
    m = model(x={"initialize": 1, "bounds": (0.1, 3)})
    m.f, m.agent = pyo.ExternalFunction(**declaration), mcpsolvers_pyomo.Agent()
    m.agent.owns(m.x)
    m.agent.cost = pyo.Objective(expr=m.f(0.8 * m.x) + (m.x - 1) ** 2)
    best = minimize_scalar(lambda x: function(0.8 * x) + (x - 1) ** 2, bracket=(0.5, 1.5), tol=1e-10)
    assert pyo.check_optimal_termination(solve(m)) and m.x.value == approx(best.x, rel=1e-6)


def test_a_python_function_is_known_by_its_name_and_its_values():
    m = model()
    m.erf, m.gamma = pyo.ExternalFunction(lambda a: math.erf(a)), pyo.ExternalFunction(lambda a: 2 * a)
    m.c = C(m.x >= 0, m.erf(m.x) >= 0.5)
    solve(m)
    assert m.x.value == approx(special.erfinv(0.5))
    m.d = C(m.y >= 0, m.gamma(m.y) >= 1)
    with pytest.raises(ValueError, match="d applies gamma to a variable"):
        solve(m)
