"""The models that pyomo_times.py solves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

_LINE_COST = 0.01
_RAMP = 0.02  # of a firm's capacity, in an hour


def bratu(side: int = 500) -> Any:
    """The obstacle Bratu problem on a square grid, with one two-sided condition at each node."""
    m = pyo.ConcreteModel()
    m.nodes = pyo.RangeSet(side) * pyo.RangeSet(side)
    m.u = pyo.Var(m.nodes, initialize=0)
    m.source = pyo.Param(initialize=6 / (side + 1) ** 2, mutable=True)

    def balance(m: Any, i: int, j: int) -> Any:
        around = [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]
        flux = 4 * m.u[i, j] - sum(m.u[node] for node in around if min(node) >= 1 and max(node) <= side)
        return complements(pyo.inequality(0, m.u[i, j], 0.5), flux - m.source * pyo.exp(m.u[i, j]))

    m.balance = Complementarity(m.nodes, rule=balance)
    return m


def _power_data(firms: int, nodes: int, hours: int) -> Any:
    """What both statements of the power market share: its data, and the variables that they compare."""
    random, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.F, m.N, m.T = pyo.RangeSet(0, firms - 1), pyo.RangeSet(0, nodes - 1), pyo.RangeSet(0, hours - 1)
    m.L = pyo.Set(initialize=[(n, (n + step) % nodes) for step in (1, 3) for n in range(0, nodes, step)])
    m.spokes, m.later = pyo.RangeSet(1, nodes - 1), pyo.RangeSet(1, hours - 1)
    m.linear, m.quadratic, m.size, m.carbon = (
        random.uniform(low, high, (firms, nodes)).tolist()
        for low, high in ((10, 60), (0.05, 0.3), (5, 60), (0, 1))
    )
    load = np.outer(random.uniform(50, 250, nodes), 1 + 0.4 * np.sin(np.arange(hours) * np.pi / 12))
    m.slope = (150 / load).tolist()
    m.allowance = pyo.Param(initialize=0.3 * float(load.sum()), mutable=True)
    limits = dict(zip(m.L, random.uniform(5, 40, len(m.L)).tolist(), strict=True))

    m.output = pyo.Var(m.F, m.N, m.T, bounds=lambda m, f, n, t: (0, m.size[f][n]), initialize=0)
    m.sale = pyo.Var(m.F, m.N, m.T, bounds=(0, None), initialize=0)
    m.flow = pyo.Var(m.L, m.T, bounds=lambda m, i, j, t: (-limits[i, j], limits[i, j]), initialize=0)
    m.fee = pyo.Var(m.N, m.T, initialize=0)  # for carrying power from the hub, node 0
    m.fee[0, :].fix(0)
    m.price = pyo.Expression(
        m.N, m.T, rule=lambda m, n, t: 200 - m.slope[n][t] * sum(m.sale[f, n, t] for f in m.F)
    )

    def clearing(m: Any, n: int, t: int) -> Any:
        inflow = sum(m.flow[i, j, t] * (1 if j == n else -1) for i, j in m.L if n in (i, j))
        return inflow == sum(m.sale[f, n, t] - m.output[f, n, t] for f in m.F)

    m.clearing = pyo.Constraint(m.spokes, m.T, rule=clearing)
    return m


def _surplus(m: Any, f: int, t: int) -> Any:
    return sum(m.output[f, n, t] - m.sale[f, n, t] for n in m.N)


def _rise(m: Any, f: int, t: int) -> Any:
    return sum(m.output[f, n, t] - m.output[f, n, t - 1] for n in m.N)


def _emissions(m: Any) -> Any:
    return sum(m.carbon[f][n] * output for (f, n, _), output in m.output.items())


def power_by_agents(firms: int = 8, nodes: int = 20, hours: int = 54) -> Any:
    """Cournot generators with ramp limits and a carbon cap, and a grid operator who takes fees as given."""
    from mcpsolvers_pyomo import Agent, SharedConstraint

    m = _power_data(firms, nodes, hours)

    def profit(f: int, n: int, t: int) -> Any:
        output, fee = m.output[f, n, t], m.fee[n, t]
        cost = m.linear[f][n] * output + m.quadratic[f][n] * output**2
        return (m.price[n, t] - fee) * m.sale[f, n, t] + fee * output - cost

    def generator(firm: Any, f: int) -> None:
        firm.owns(m.output[f, :, :], m.sale[f, :, :])
        firm.profit = pyo.Objective(expr=sum(profit(f, n, t) for n in m.N for t in m.T), sense=pyo.maximize)
        firm.balance = pyo.Constraint(m.T, rule=lambda _, t: _surplus(m, f, t) == 0)
        firm.ramp = pyo.Constraint(m.later, rule=lambda _, t: _rise(m, f, t) <= _RAMP * sum(m.size[f]))

    m.firm = Agent(m.F, rule=generator)
    m.grid = Agent()
    m.grid.owns(m.flow)
    rents = ((m.fee[j, t] - m.fee[i, t] - _LINE_COST * flow) * flow for (i, j, t), flow in m.flow.items())
    m.grid.rent = pyo.Objective(expr=sum(rents), sense=pyo.maximize)
    m.cap = SharedConstraint(expr=_emissions(m) <= m.allowance)
    return m


def power_by_hand(firms: int = 8, nodes: int = 20, hours: int = 54) -> Any:
    """The same market, by its KKT conditions."""
    m = _power_data(firms, nodes, hours)
    m.worth = pyo.Var(m.F, m.T, initialize=0)
    m.strain = pyo.Var(m.F, m.later, initialize=0)
    m.permit = pyo.Var(initialize=0)

    def producing(m: Any, f: int, n: int, t: int) -> Any:
        output = m.output[f, n, t]
        cost = m.linear[f][n] + 2 * m.quadratic[f][n] * output + m.carbon[f][n] * m.permit
        ramping = (m.strain[f, t] if t else 0) - (m.strain[f, t + 1] if t + 1 < hours else 0)
        return complements((0, output, m.size[f][n]), cost + ramping - m.fee[n, t] - m.worth[f, t])

    def selling(m: Any, f: int, n: int, t: int) -> Any:
        revenue = m.price[n, t] - m.slope[n][t] * m.sale[f, n, t]
        return complements(m.sale[f, n, t] >= 0, m.worth[f, t] + m.fee[n, t] - revenue >= 0)

    def carrying(m: Any, i: int, j: int, t: int) -> Any:
        flow = m.flow[i, j, t]
        return complements((flow.lb, flow, flow.ub), 2 * _LINE_COST * flow + m.fee[i, t] - m.fee[j, t])

    def ramping(m: Any, f: int, t: int) -> Any:
        return complements(m.strain[f, t] >= 0, _rise(m, f, t) <= _RAMP * sum(m.size[f]))

    m.producing = Complementarity(m.F, m.N, m.T, rule=producing)
    m.selling = Complementarity(m.F, m.N, m.T, rule=selling)
    m.carrying = Complementarity(m.L, m.T, rule=carrying)
    m.ramp = Complementarity(m.F, m.later, rule=ramping)
    m.balance = Complementarity(
        m.F, m.T, rule=lambda m, f, t: complements(_surplus(m, f, t) == 0, m.worth[f, t])
    )
    m.cap = Complementarity(expr=complements(m.permit >= 0, _emissions(m) <= m.allowance))
    return m
