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


def random_expressions(m, draw, count):
    """Expressions in m.x and m.p that share parts, named and not, and are defined everywhere."""
    m.named = pyo.Expression(pyo.Any)
    pool = [*m.x.values(), *m.x.values(), *m.p.values(), m.x[0] + 2]
    unary = [pyo.sin, pyo.cos, pyo.tanh, pyo.atan, pyo.asinh]
    squeezed = [pyo.exp, pyo.tan, pyo.sinh, pyo.cosh, pyo.asin, pyo.acos, pyo.atanh]
    shifted = [pyo.log, pyo.log10, pyo.sqrt, pyo.acosh, abs]
    forms = [
        lambda a, b: a + b,
        lambda a, b: 2.5 * a - b + 1,
        lambda a, b: a * b,
        lambda a, b: -(a / 4),
        lambda a, b: a / (1 + b**2),
        lambda a, b: draw.choice(list(m.p.values())) * a + b,
        lambda a, b: (2 + pyo.sin(a)) ** draw.choice([*m.p.values(), pyo.cos(b), 3, -0.5]),
        lambda a, b: draw.choice(unary)(a),
        lambda a, b: draw.choice(squeezed)(0.5 * pyo.sin(a)),
        lambda a, b: draw.choice(shifted)(3 + pyo.sin(a)),
        lambda a, b: pyo.Expr_if(draw.choice([m.p[0], m.x[1]]) <= 0.9, a, b),
        lambda a, b: pyo.Expr_if(pyo.inequality(0.65, m.x[2], 1.1), a, b),
    ]
    for k in range(24):
        pool.append(draw.choice(forms)(draw.choice(pool[-8:]), draw.choice(pool)))
        if draw.random() < 0.3:
            m.named[k] = pool.pop()
            pool.append(m.named[k])
    return pool[-count:]
