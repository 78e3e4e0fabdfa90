"""An American put, priced by one linear complementarity problem for each time step.

The option is worth at least its payoff. Where it is worth more, it is held, and the Black-Scholes equation
applies: value >= payoff is complementary to that equation's residual.
"""

import numpy as np
from scipy import sparse

from mcpsolvers import solve_lcp

SPOT, STRIKE, RATE, VOLATILITY, YEARS = 36.0, 40.0, 0.06, 0.2, 1.0
STEPS = 200

prices = np.linspace(0, 3 * STRIKE, 601)
payoff = np.maximum(STRIKE - prices, 0)

# The Black-Scholes operator by central differences. Beyond the last node the put is worthless.
nodes = np.arange(len(prices))
diffusion, drift = 0.5 * (VOLATILITY * nodes) ** 2, 0.5 * RATE * nodes
operator = sparse.diags(
    [(diffusion - drift)[1:], -2 * diffusion - RATE, (diffusion + drift)[:-1]], offsets=[-1, 0, 1]
)
half_step = 0.5 * YEARS / STEPS * operator
implicit = sparse.identity(len(prices)) - half_step

# Crank-Nicolson steps, backward from expiry.
value = payoff
for _ in range(STEPS):
    result = solve_lcp(implicit, -(value + half_step @ value), bounds=(payoff, np.inf), x0=value)
    if not result.success:
        raise RuntimeError(result.message)
    value = result.x

put = np.interp(SPOT, prices, value)
exercise_below = prices[(result.active_mask == -1) & (payoff > 0)].max()
print(f"The put is worth {put:.3f}. Exercise it now if the share is below {exercise_below:.1f}.")
