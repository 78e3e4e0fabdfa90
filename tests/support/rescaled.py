"""Problems with one planted solution, stated in wild units."""

from typing import NamedTuple

import numpy as np

from mcpsolvers import Problem, root_mcp_batch

# What gets a factor of its own, by the seed's remainder. Otherwise all rows, or all variables, share one.
KINDS = ("common factors", "rows apart", "variables apart", "both apart")
RIGHT = 1e-3


class Rescaled(NamedTuple):
    """rows * G(x / columns), with G(y) = M y + cubic * y^3 + q strongly monotone. Members may be stacked."""

    M: np.ndarray
    cubic: np.ndarray
    q: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    solution: np.ndarray

    def problem(self, exact=True):
        data = self[:5]
        return Problem(fun, self.start, (self.lower, self.upper), args=data, jac=jac if exact else None)

    def solve_together(self, exact=True, **options):
        bounds = self.lower, self.upper
        return root_mcp_batch(
            fun, self.start, bounds, args=self[:5], jac=jac if exact else None, options=options
        )

    def error(self, x):
        """The distance from the solution, in the units in which it is of order one."""
        return np.abs((x - self.solution) / self.columns).max(axis=-1)


def fun(x, M, cubic, q, rows, columns):
    y = x / columns
    return rows * (np.einsum("...ij,...j->...i", M, y) + cubic * y**3 + q)


def jac(x, M, cubic, q, rows, columns):
    slopes = 3 * cubic * (x / columns) ** 2
    return rows[..., None] * (M + slopes[..., None] * np.eye(x.shape[-1])) / columns[..., None, :]


def rescaled(seed, n=None, decades=12):
    random = np.random.default_rng(seed)
    n = n or int(random.integers(1, 9))
    A, S = random.normal(size=(2, n, n)) * (random.random((2, n, n)) < random.choice([0.3, 1.0]))
    M = A @ A.T / n + (S - S.T) / 2 + 0.5 * np.eye(n)
    cubic = random.uniform(0, 1, n) * random.integers(2)
    lower = random.choice([0.0, 0.0, -1.0, -np.inf], n)
    upper = random.choice([2.5, np.inf, np.inf], n)
    side = random.choice([-1, 0, 0, 1], n)
    side[((side < 0) & np.isinf(lower)) | ((side > 0) & np.isinf(upper))] = 0
    y = np.select([side < 0, side > 0], [lower, upper], random.uniform(0.2, 2, n))
    slack = -side * random.uniform(0.2, 2, n) * (random.random(n) < 0.8)
    start = np.clip(random.choice([0.0, 1.0]) * random.uniform(0, 3, n), lower, upper)
    rows = np.broadcast_to(10 ** random.uniform(-decades, decades, n if seed % 2 else 1), n)
    columns = np.broadcast_to(10 ** random.uniform(-decades, decades, n if seed // 2 % 2 else 1), n)
    q = slack - M @ y - cubic * y**3
    return Rescaled(M, cubic, q, rows, columns, *(columns * part for part in (lower, upper, start, y)))


def stacked(seeds, n, decades=12):
    return Rescaled(*map(np.array, zip(*(rescaled(seed, n, decades) for seed in seeds), strict=True)))
