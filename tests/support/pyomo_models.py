"""Small Pyomo models for the plugin's tests."""

import io

import pytest

pyo = pytest.importorskip("pyomo.environ")
from pyomo.mpec import Complementarity, complements  # noqa: E402

import mcpsolvers_pyomo  # noqa: E402, F401


def C(a, b):
    return Complementarity(expr=complements(a, b))


def model(**declarations):
    """A model with the free variables x and y, unless `declarations` gives a name other Var keywords."""
    m = pyo.ConcreteModel()
    for name, keywords in ({"x": {}, "y": {}} | declarations).items():
        m.add_component(name, pyo.Var(**keywords))
    return m


def solve(m, name="mcpsolve", **keywords):
    return pyo.SolverFactory(name).solve(m, **keywords)


def solved(m, name="mcpsolve", **keywords):
    results = solve(m, name, **keywords)
    assert pyo.check_optimal_termination(results), results.solver.message
    return results


def printed(m):
    text = io.StringIO()
    m.pprint(ostream=text)
    return text.getvalue()


def billups():
    """(x - 1)^2 - 1.01 against x >= 0, whose only solution is 1 + sqrt(1.01)."""
    m = model(x={"initialize": 3})
    m.c = C(m.x >= 0, (m.x - 1) ** 2 - 1.01 >= 0)
    return m
