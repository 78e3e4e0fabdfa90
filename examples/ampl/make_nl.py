"""Write traffic.nl, .row and .col, so that `mcpsolve traffic.nl` can be tried without AMPL.

This states the model of traffic.mod in Pyomo and exports it. In AMPL, `write gtraffic;` does the same.
"""

import sys
from pathlib import Path

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from mcpsolvers_pyomo import write_nl

TRIPS = {"home": 6, "north": 0, "south": 0}
ROADS = {  # minutes on the empty road, and minutes added by each unit of flow
    ("home", "north"): (0, 10),
    ("home", "south"): (50, 1),
    ("north", "south"): (10, 1),
    ("north", "work"): (50, 1),
    ("south", "work"): (0, 10),
}


def route(m, i, j):
    free_time, delay = ROADS[i, j]
    onward = m.minutes[j] if j in TRIPS else 0
    return complements(m.flow[i, j] >= 0, free_time + delay * m.flow[i, j] + onward >= m.minutes[i])


def balance(m, k):
    return complements(m.minutes[k] >= 0, sum(m.flow[k, :]) - sum(m.flow[:, k]) >= TRIPS[k])


model = pyo.ConcreteModel()
model.flow = pyo.Var(list(ROADS))
model.minutes = pyo.Var(list(TRIPS))
model.route = Complementarity(list(ROADS), rule=route)
model.balance = Complementarity(list(TRIPS), rule=balance)

if __name__ == "__main__":
    write_nl(model, sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("traffic.nl"))
