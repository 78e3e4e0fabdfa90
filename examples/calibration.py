"""A general equilibrium model, with a parameter calibrated by `sensitivity`.

The economy has two sectors, two factors and two households, with the data of Shoven and Whalley, "Applied
general-equilibrium models of taxation and international trade", Journal of Economic Literature 22 (1984).
The wage is the numeraire. We look for the weight of labour in manufacturing at which capital earns an
observed rent, here a made-up 1.25.
"""

import numpy as np

from mcpsolvers import root_mcp, sensitivity

NAMES = ["manufacturing", "other goods", "manufacturing price", "other price", "wage", "rent"]
# Equal bounds fix the wage. Without a numeraire the prices would have no derivatives.
BOUNDS = ([0, 0, 0, 0, 1, 0], [np.inf, np.inf, np.inf, np.inf, 1, np.inf])
PRODUCTIVITY, SUBSTITUTION = np.array([1.5, 2.0]), np.array([2.0, 0.5])
# A row for each household: the rich own the capital, and the poor the labour.
ENDOWMENT = np.array([[0.0, 25.0], [60.0, 0.0]])
TASTES, ELASTICITY = np.array([[0.5, 0.5], [0.3, 0.7]]), np.array([[1.5], [0.75]])
OBSERVED_RENT = 1.25


def economy(x, labour_weight):
    """Zero profit against each output, and excess supply against each price."""
    output, prices, factor_prices = x[:2], x[2:4], x[4:]
    weights = np.array([[labour_weight, 0.7], [1 - labour_weight, 0.3]])  # factor by sector
    shares = (weights / factor_prices[:, None]) ** SUBSTITUTION
    index = (factor_prices @ shares) ** (1 / (1 - SUBSTITUTION))
    inputs = shares * index**SUBSTITUTION / PRODUCTIVITY  # for one unit of output

    wants = TASTES * prices**-ELASTICITY
    demand = (ENDOWMENT @ factor_prices / (wants @ prices)) @ wants
    loss = index / PRODUCTIVITY - prices
    return np.concatenate([loss, output - demand, ENDOWMENT.sum(axis=0) - inputs @ output])


def equilibrium(labour_weight, start):
    result = root_mcp(economy, start, BOUNDS, args=(labour_weight,), names=NAMES)
    if not result.success:
        raise RuntimeError(result.message)
    return result.x


labour_weight = 0.6
x = published = equilibrium(labour_weight, np.ones(6))

# Newton's method on the parameter; the derivatives also predict the next equilibrium.
for _ in range(10):
    print(f"labour weight {labour_weight:.6f}: rent {x[-1]:.6f}")
    if abs(x[-1] - OBSERVED_RENT) < 1e-7:
        break
    slopes = sensitivity(economy, x, labour_weight, BOUNDS, names=NAMES).dxdp
    change = (OBSERVED_RENT - x[-1]) / slopes[-1]
    labour_weight += change
    x = equilibrium(labour_weight, x + change * slopes)

for name, value in zip(NAMES, x, strict=True):
    print(f"{name:20}{value:8.3f}")
