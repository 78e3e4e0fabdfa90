"""An electricity market in Pyomo, solved for a range of carbon prices.

Competitive plants serve a day, a night and a peak period. A plant runs up to the output at which its
marginal cost, carbon included, meets the price; demand falls as the price rises. The data are made up.
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import mcpsolvers_pyomo

# Capacity (GW), cost of the first MWh (EUR), rise of that cost for each GW, emissions (t/MWh).
PLANTS = {
    "nuclear": (10, 10, 0.1, 0.0),
    "lignite": (18, 18, 0.4, 1.1),
    "coal": (20, 32, 0.5, 0.85),
    "gas": (30, 52, 0.6, 0.37),
    "biomass": (8, 95, 2.0, 0.0),
}
# Hours in a year, and demand (GW) at 50 EUR/MWh.
PERIODS = {"night": (3260, 38), "day": (4500, 55), "peak": (1000, 72)}
ELASTICITY = 0.2


def build_market():
    m = pyo.ConcreteModel()
    m.carbon_price = pyo.Param(initialize=0.0, mutable=True)
    m.output = pyo.Var(list(PLANTS), list(PERIODS), initialize=0.0)
    m.price = pyo.Var(list(PERIODS), initialize=50.0)

    def dispatch(m, plant, period):
        capacity, cost, rise, emissions = PLANTS[plant]
        output = m.output[plant, period]
        marginal_cost = cost + rise * output + emissions * m.carbon_price
        # Off if the cost is above the price, flat out if it is below, and in between only if they are equal.
        return complements(pyo.inequality(0, output, capacity), marginal_cost - m.price[period])

    def clearing(m, period):
        demand = PERIODS[period][1] * (m.price[period] / 50) ** -ELASTICITY
        return complements(m.price[period] >= 0, sum(m.output[:, period]) >= demand)

    m.dispatch = Complementarity(list(PLANTS), list(PERIODS), rule=dispatch)
    m.clearing = Complementarity(list(PERIODS), rule=clearing)
    return m


market = build_market()
solver = pyo.SolverFactory("mcpsolve")
tonnes = {(plant, t): PLANTS[plant][3] * PERIODS[t][0] / 1000 for plant, t in market.output}
table = []

print("carbon (EUR/t)   day price (EUR/MWh)   pass-through   emissions (Mt)")
for carbon_price in range(0, 151, 15):
    market.carbon_price = carbon_price
    # The variables still hold the last solution, so each solve starts from its neighbour.
    pyo.assert_optimal_termination(solver.solve(market))
    slopes = mcpsolvers_pyomo.sensitivity(market, market.carbon_price)
    row = {
        "carbon_price": carbon_price,
        "day_price": market.price["day"].value,
        "pass_through": slopes["price[day]", "carbon_price"],
        "emissions": sum(tonnes[key] * market.output[key].value for key in tonnes),
    }
    table.append(row)
    print("{carbon_price:14}{day_price:22.2f}{pass_through:15.3f}{emissions:17.1f}".format(**row))
