"""A soap film on a square wire, pushed up by a dome: a minimal surface over an obstacle.

The film lies on or above the dome. Where it does not touch, its mean curvature is zero. The Jacobian is
left to finite differences, which need only a few calls of F once they know its pattern.

Run with --plot to see the surface, which needs matplotlib.
"""

import sys

import numpy as np
from scipy import sparse

from mcpsolvers import root_mcp

N = 61  # interior nodes along a side
SPACING = 2 / (N + 1)
east, north = np.meshgrid(*2 * [np.linspace(-1, 1, N + 2)[1:-1]])
dome = 0.4 - 1.5 * (east**2 + north**2)


def pressure(heights):
    """The force that holds the film up: the gradient of its area, with each cell cut into two triangles."""
    u = np.pad(heights.reshape(N, N), 1)  # the wire is at height zero
    dx, dy = np.diff(u, axis=1) / SPACING, np.diff(u, axis=0) / SPACING
    flux_x, flux_y = np.zeros_like(dx), np.zeros_like(dy)
    for side in (slice(None, -1), slice(1, None)):
        stretch = np.sqrt(1 + dx[side] ** 2 + dy[:, side] ** 2)
        flux_x[side] += 0.5 * dx[side] / stretch
        flux_y[:, side] += 0.5 * dy[:, side] / stretch
    return -(np.diff(flux_x, axis=1)[1:-1] + np.diff(flux_y, axis=0)[:, 1:-1]).ravel() / SPACING


neighbours = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(N, N))
result = root_mcp(
    pressure, np.zeros(N * N), bounds=(dome.ravel(), np.inf), jac_sparsity=sparse.kron(neighbours, neighbours)
)
film, touching = result.x.reshape(N, N), result.active_mask.reshape(N, N) == -1
print(result.message)
print(f"The film touches the dome out to a radius of {np.hypot(east, north)[touching].max():.2f}.")

if "--plot" in sys.argv:
    from matplotlib import pyplot

    ax = pyplot.figure().add_subplot(projection="3d")
    ax.plot_surface(east, north, film, facecolors=np.where(touching, "orange", "skyblue"), rcount=N, ccount=N)
    pyplot.show()
