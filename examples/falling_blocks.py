"""A column of blocks that fall on the floor and on each other, with one LCP for each time step.

Each contact has an impulse >= 0, which is complementary to its gap at the end of the step. So blocks push but
never pull, and impacts are inelastic (Stewart and Trinkle's scheme, without friction). The matrix is the same
at every step and the contacts seldom change, which is what `LCPSolver` is for.
"""

import numpy as np

from mcpsolvers import LCPSolver

GRAVITY, TIME_STEP, SECONDS = 9.81, 1e-3, 2.0
MASSES = np.array([5.0, 1.0, 3.0, 2.0, 4.0, 1.0])
THICKNESS = 0.1

# The heights of the blocks' lower faces. Contact i is under block i.
# The gaps are to_gaps @ heights - offsets.
heights, velocities = np.array([0.5, 1.0, 1.2, 2.5, 2.8, 4.0]), np.zeros(len(MASSES))
to_gaps = np.eye(len(MASSES)) - np.eye(len(MASSES), k=-1)
offsets = THICKNESS * (np.arange(len(MASSES)) > 0)

# Impulses change the velocities by response @ impulses.
response = to_gaps.T / MASSES[:, None]
contacts = LCPSolver(to_gaps @ response)

landed = np.full(len(MASSES), np.inf)
for step in range(1, round(SECONDS / TIME_STEP) + 1):
    free_velocities = velocities - GRAVITY * TIME_STEP
    result = contacts.solve((to_gaps @ heights - offsets) / TIME_STEP + to_gaps @ free_velocities)
    if not result.success:
        raise RuntimeError(result.message)
    velocities = free_velocities + response @ result.x
    heights = heights + TIME_STEP * velocities
    landed[(result.x > 1e-6) & np.isinf(landed)] = step * TIME_STEP

forces = result.x / TIME_STEP
for block, (time, force) in enumerate(zip(landed, forces, strict=True)):
    print(f"Block {block} lands after {time:.3f} s, and then rests on a force of {force:.1f} N.")
