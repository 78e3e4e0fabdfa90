"""Five firms compete in quantities (Cournot), first freely and then under a production quota.

The costs and demand are those of Murphy, Sherali and Soyster, Mathematical Programming 24 (1982).
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

BASE_COST = {"A": 10, "B": 8, "C": 6, "D": 4, "E": 2}
SUPPLY_ELASTICITY = {"A": 1.2, "B": 1.1, "C": 1.0, "D": 0.9, "E": 0.8}
DEMAND_ELASTICITY = 1.1


def build_model():
    m = pyo.ConcreteModel()
    m.firms = pyo.Set(initialize=list(BASE_COST))
    m.quota = pyo.Param(initialize=100, mutable=True)
    m.output = pyo.Var(m.firms, initialize=10)
    m.total = pyo.Expression(expr=sum(m.output.values()))
    m.price = pyo.Expression(expr=(5000 / m.total) ** (1 / DEMAND_ELASTICITY))

    def best_response(m, firm):
        """Marginal cost equals marginal revenue, unless the firm is idle or at its quota."""
        cost = BASE_COST[firm] + (m.output[firm] / 5) ** (1 / SUPPLY_ELASTICITY[firm])
        revenue = m.price * (1 - m.output[firm] / (DEMAND_ELASTICITY * m.total))
        return complements(pyo.inequality(0, m.output[firm], m.quota), cost - revenue)

    m.best_response = Complementarity(m.firms, rule=best_response)
    return m


def main():
    model = build_model()
    solver = pyo.SolverFactory("mcpsolve")
    for quota in (100, 42):
        model.quota = quota
        pyo.assert_optimal_termination(solver.solve(model))
        outputs = "  ".join(f"{firm} {output.value:.2f}" for firm, output in model.output.items())
        print(f"quota {quota:3}: price {pyo.value(model.price):.2f}, output {outputs}")


if __name__ == "__main__":
    main()
