"""MPECs whose optima are known: from a formula, from the literature, or by enumerating pieces.

Names in lower case with a number are those of Leyffer's collection MacMPEC, which lists the optimal values.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize

INF = np.inf


class Case(NamedTuple):
    objective: Any
    p0: Any
    fun: Any
    n: int
    value: float
    p: Any = None
    bounds: Any = (0, INF)
    p_bounds: Any = (-INF, INF)
    constraints: Any = ()

    def arguments(self):
        keywords = {"p_bounds": self.p_bounds, "constraints": self.constraints}
        return (self.objective, self.p0, self.fun, np.ones(self.n), self.bounds), keywords


def at_least_zero(fun):
    return [{"type": "ineq", "fun": fun}]


def kkt(gradient, A, right_side):
    """F of a follower with this gradient, who keeps A y <= right_side(p). x is y and then the multipliers."""
    A = np.array(A, dtype=float)

    def fun(x, p):
        y, multipliers = np.split(x, [A.shape[1]])
        return np.concatenate([gradient(y, p) + multipliers @ A, right_side(p) - A @ y])

    return fun


def stackelberg(costs, p0, value, p):
    """A leader with cost 10 and Cournot rivals, at the price 100 less all output."""

    def rivals(x, p):
        return np.array(costs) - (100 - p[0] - x.sum() - x)

    return Case(
        lambda x, p: -(90 - p[0] - x.sum()) * p[0], [p0], rivals, len(costs), value, [p], p_bounds=(0, INF)
    )


def braess(x, p):
    """Path flows (upper, lower, across) and the least cost, for a demand of 6 and a toll across."""
    upper, lower, across, least = x
    first, last = 10 * (upper + across), 10 * (lower + across)
    costs = [first + 50 + upper, 50 + lower + last, first + 10 + across + p[0] + last]
    return np.array([*(costs - least), x[:3].sum() - 6])


def parallel_roads(x, p):
    return np.append(np.array([1, 2, 4]) + np.array([2, 1, 0.5]) * x[:3] + [*p, 0] - x[3], x[:3].sum() - 10)


def power(x, p):
    """Coal and gas, with rising costs and a tax on their emissions."""
    return np.array([20, 45]) + p[0] * np.array([1.0, 0.4]) + 0.5 * x - (150 - 2 * x.sum())


def merit_order(x, p):
    """The same at constant costs and a fixed demand of 50, so that the dispatch jumps at a tax of 125 / 3."""
    return np.array([20 + p[0] - x[2], 45 + 0.4 * p[0] - x[2], x[0] + x[1] - 50])


def emissions(x):
    return x[0] + 0.4 * x[1]


def oligopoly(x, p):
    """Three firms with the costs p, under the price 40 / sqrt(total)."""
    total = x.sum()
    return p + x - 40 / np.sqrt(total) + 20 * x / total**1.5


def calibration():
    observed = np.array([4.0, 2.5, 1.0])
    costs = -oligopoly(observed, np.zeros(3))
    return Case(lambda x, p: ((x - observed) ** 2).sum(), [5.0, 5, 5], oligopoly, 3, 0.0, costs)


def outrata(extra, value):
    def fun(y, p):
        t = p[0]
        return np.array(
            [
                (1 + 0.2 * t) * y[0] - (3 + 1.333 * t) - 0.333 * y[2] + 2 * y[0] * y[3],
                (1 + 0.1 * t) * y[1] - t + y[2] + 2 * y[1] * y[3],
                0.333 * y[0] - y[1] + 1 - 0.1 * t,
                9 + 0.1 * t - y[0] ** 2 - y[1] ** 2,
            ]
        )

    def objective(y, p):
        return ((y[0] - 3) ** 2 + (y[1] - 4) ** 2 + extra(y, p[0])) / 2

    return Case(objective, [0.0], fun, 4, value, p_bounds=(0, 10))


def gnash10():
    costs, powers = np.array([10, 8, 6, 4, 2]), 1 / np.array([1.2, 1.1, 1.0, 0.9, 0.8])

    def rivals(x, p):
        total = p[0] + x.sum()
        return costs[1:] + (x / 5) ** powers[1:] - 5000 / total * (1 - x / total)

    def loss(x, p):
        cost = 10 * p[0] + 5 / (1 + powers[0]) * (p[0] / 5) ** (1 + powers[0])
        return cost - p[0] * 5000 / (p[0] + x.sum())

    return Case(loss, [75.0], rivals, 4, -343.3453, bounds=(0, 150), p_bounds=(0, 150))


def _ramp(x, p):
    return x - p


_BARD = kkt(lambda y, p: 2 * (y - 1) - 1.5 * p, [[1], [-0.5], [1]], lambda p: [3, -1, -1] * p + [-3, 4, 7])
_CAP = at_least_zero(lambda x, p: 32 - emissions(x))
_ROOT = brentq(lambda t: 2 * (t - 2) + np.exp(t), 0, 2)

CASES = {
    # The rivals leave at 30 and at 40, and between 40 and 45 the profit of a monopoly still rises.
    "rivals all driven out": stackelberg([70, 60], 5.0, -2025, 45),
    # With the last rival in, the profit rises up to 52, and without it it falls from 45.
    "limit output": stackelberg([70, 60, 48], 5.0, -38 * 52, 52),
    "identical rivals leave together": stackelberg([48] * 6, 90.0, -38 * 52, 52),
    "rivals stay": stackelberg([10, 10], 0.0, -675, 45),
    # The flow across is (13 - toll) / 6.5.
    "toll revenue": Case(lambda x, p: -p[0] * x[2], [1.0], braess, 4, -6.5, [6.5], p_bounds=(0, INF)),
    "toll revenue from an empty road": Case(
        lambda x, p: -p[0] * x[2], [60.0], braess, 4, -6.5, [6.5], p_bounds=(0, 99)
    ),
    # At the least total cost, each road has the marginal cost 61 / 7.
    "first-best tolls": Case(
        lambda x, p: (np.array([1, 2, 4]) + np.array([2, 1, 0.5]) * x[:3]) @ x[:3],
        [0.0, 0.0],
        parallel_roads,
        4,
        float(((61 / 7) ** 2 - np.array([1, 4, 16])) @ (1 / np.array([8, 4, 2]))),
        [1.5, 1.0],
    ),
    # Coal stays at its capacity of 30 up to a tax of 27.2, so the emissions hardly move at first.
    "least tax": Case(
        lambda x, p: p[0], [0.0], power, 2, 440 / 13, [440 / 13], (0, [30, INF]), (0, INF), _CAP
    ),
    "least tax at a jump": Case(
        lambda x, p: p[0], [0.0], merit_order, 3, 125 / 3, [125 / 3], (0, [60, 60, INF]), (0, INF), _CAP
    ),
    "calibration": calibration(),
    "capacity in a bound": Case(
        lambda x, p: 2 * p[0] - (10 - x[0]) * x[0],
        [0.0],
        lambda x, p: x - 7,
        1,
        -16,
        [4],
        lambda p: (0, p),
        (0, INF),
    ),
    "three kinks at once": Case(lambda x, p: (3 * x - p).sum(), [1.0, -2, 3], _ramp, 3, 0, [0, 0, 0]),
    "start at a kink": Case(
        lambda x, p: (p**2).sum() - 2 * x[1] + x[0], [0.0, 0, 0], _ramp, 3, -1, [0, 1, 0]
    ),
    "kink that goes down at second order": Case(
        lambda x, p: x[0] ** 4 - x[0] ** 2, [0.0], _ramp, 1, -0.25, [0.5**0.5]
    ),
    "start at a saddle": Case(
        lambda x, p: x[0] * x[1] + (x**4).sum() / 4, [0.0, 0], _ramp, 2, -0.5, bounds=(-9, 9)
    ),
    "maximum on a circle": Case(
        lambda x, p: x[0],
        [1.0, 0],
        _ramp,
        2,
        -1,
        [-1, 0],
        (-9, 9),
        constraints={"type": "eq", "fun": lambda x, p: x @ x - 1},
    ),
    "curved ridge": Case(
        lambda x, p: 9 * x[0] + (p[0] - 2) ** 2 + p[1],
        [3.0, -1],
        lambda x, p: x - np.exp(p[0]) + p[1],
        1,
        (_ROOT - 2) ** 2 + np.exp(_ROOT),
        [_ROOT, np.exp(_ROOT)],
    ),
    "no equilibrium beyond 3": Case(
        lambda x, p: (x[0] - 0.2) ** 2, [-5.0], lambda x, p: x**2 + p - 3, 1, 0, [2.96], (-INF, INF)
    ),
    # The last equilibrium is at p = 2, where the two roots meet.
    "optimum at a fold": Case(
        lambda x, p: p[0],
        [6.0],
        lambda x, p: np.array([(x[0] - 3) ** 2 + 2 - p[0], x[1] - x[0]]),
        2,
        2,
        [2],
        (-INF, INF),
    ),
    "twin plants": Case(
        lambda x, p: -p[0] * (x[0] + x[1]),
        [1.0],
        lambda x, p: np.array([20 + p[0] - x[2], 20 + p[0] - x[2], x[0] + x[1] - 100 + 2 * x[2]]),
        3,
        -450,
        [15],
        (0, [40, 40, INF]),
    ),
    "bard1": Case(
        lambda x, p: (p[0] - 5) ** 2 + (2 * x[0] + 1) ** 2, [1.5], _BARD, 4, 17, [1], p_bounds=(0, INF)
    ),
    "bard3": Case(
        lambda x, p: -(p[0] ** 2) - 3 * p[1] - 4 * x[0] + x[1] ** 2,
        [0.0, 1.0],
        kkt(
            lambda y, p: [2 * y[0], -5],
            [[2, -1], [-3, 4]],
            lambda p: np.array([p[0] ** 2 - 2 * p[0] + p[1] ** 2 + 3, p[1] - 4]),
        ),
        4,
        -12.6787109375,
        [0, 2],
        p_bounds=(0, INF),
        constraints=at_least_zero(lambda x, p: 4 - p[0] ** 2 - 2 * p[1]),
    ),
    "gauvin": Case(
        lambda x, p: p[0] ** 2 + (x[0] - 10) ** 2,
        [7.5],
        kkt(lambda y, p: 4 * (p + 2 * y - 30), [[1]], lambda p: 20 - p),
        2,
        20,
        [2],
        p_bounds=(0, 15),
    ),
    "gnash10": gnash10(),
    "jr2": Case(lambda x, p: (x[0] - 1) ** 2 + p[0] ** 2, [0.0], _ramp, 1, 0.5, [0.5]),
    "kth2": Case(lambda x, p: p[0] + (x[0] - 1) ** 2, [1.0], lambda x, p: p, 1, 0, [0], p_bounds=(0, INF)),
    "outrata31": outrata(lambda y, t: 0, 3.20770),
    "outrata34": outrata(lambda y, t: (y[2] - 1) ** 2 + (y[3] - 1) ** 2 + t**2, 6.59268),
    "scholtes1": Case(
        lambda x, p: (p[0] + 1) ** 2 + (x[0] - 2.5) ** 2 + (p[1] + 1) ** 2,
        [1.0, 1],
        lambda x, p: x - np.exp(p).sum(),
        1,
        2.25,
        [0, 0],
        p_bounds=(0, INF),
    ),
    "scholtes3": Case(
        lambda x, p: ((x[0] - 1) ** 2 + (p[0] - 1) ** 2) / 2, [0.0], lambda x, p: p, 1, 0.5, p_bounds=(0, INF)
    ),
    "scholtes4": Case(
        lambda x, p: x[0] + p[0] - p[1],
        [1.0, 0],
        lambda x, p: p[:1],
        1,
        0,
        [0, 0],
        p_bounds=([0, -INF], INF),
        constraints=at_least_zero(lambda x, p: [4 * x[0] - p[1], 4 * p[0] - p[1]]),
    ),
    "stackelberg1": Case(
        lambda x, p: 0.5 * p[0] ** 2 + 0.5 * p[0] * x[0] - 95 * p[0],
        [0.0],
        lambda x, p: 2 * x + 0.5 * p - 100,
        1,
        -9800 / 3,
        [280 / 3],
        p_bounds=(0, 200),
    ),
    "Shimizu and Aiyoshi 1": Case(
        lambda x, p: p[0] ** 2 + (x[0] - 10) ** 2,
        [0.0],
        kkt(lambda y, p: 4 * (p + 2 * y - 30), [[1]], lambda p: 20 - p),
        2,
        100,
        [10],
        (0, [20, INF]),
        (0, 15),
        at_least_zero(lambda x, p: p - x[0]),
    ),
    "Shimizu and Aiyoshi 2": Case(
        lambda x, p: (p[0] - 30) ** 2 + (p[1] - 20) ** 2 - 20 * x[0] + 20 * x[1],
        [0.0, 0],
        _ramp,
        2,
        225,
        [20, 5],
        (0, 10),
        (-INF, [INF, 15]),
        at_least_zero(lambda x, p: [p[0] + 2 * p[1] - 30, 25 - p.sum()]),
    ),
    "Clark and Westerberg": Case(
        lambda x, p: (p[0] - 3) ** 2 + (x[0] - 2) ** 2,
        [0.5],
        kkt(lambda y, p: 2 * (y - 5), [[1], [-2], [2]], lambda p: [2, -1, -1] * p + [1, -2, 14]),
        4,
        5,
        [1],
        p_bounds=(0, 8),
    ),
    "Bard's linear example": Case(
        lambda x, p: p[0] - 4 * x[0],
        [3.0],
        kkt(lambda y, p: 1, [[-1], [1], [1], [-2]], lambda p: [1, 2, -2, -3] * p + [-3, 0, 12, 4]),
        5,
        -12,
        [4],
        p_bounds=(0, INF),
    ),
    "Candler and Townsley": Case(
        lambda x, p: -8 * p[0] - 4 * p[1] + x[:3] @ [4, -40, -4],
        [0.1, 0.8],
        kkt(
            lambda y, p: np.array([1, 1, 2]),
            [[-1, 1, 1], [-1, 2, -0.5], [2, -1, -0.5]],
            lambda p: 1 - 2 * np.array([0, *p]),
        ),
        6,
        -29.2,
        [0, 0.9],
        p_bounds=(0, INF),
    ),
}


class Qpec:
    """A random convex quadratic in z = (p, x) over a monotone LCP, so that each piece is a convex QP."""

    def __init__(self, seed, m, n, constrained=False):
        random = np.random.default_rng(seed)
        A, S = random.normal(size=(2, n, n))
        self.m, self.n = m, n
        self.rows = np.hstack([random.normal(size=(n, m)), A @ A.T / n + (S - S.T) / 2 + 0.2 * np.eye(n)])
        # Small constants put the kinks close together, and a price on x draws the optimum to them.
        self.q = 0.5 * random.normal(size=n) * (random.random(n) < 0.7)
        root = random.normal(size=(m + n, m + n))
        self.H = root @ root.T / (m + n) + 0.1 * np.eye(m + n)
        self.c = np.append(random.normal(size=m), random.uniform(-1, 4, n))
        self.G, self.h = random.normal(size=(2 * constrained, m + n)), random.uniform(0, 1, 2 * constrained)
        self.p0 = random.normal(size=m) * (seed % 3)

    def value(self, z):
        return z @ self.H @ z / 2 + self.c @ z

    def case(self):
        limits = at_least_zero(lambda x, p: self.G @ np.append(p, x) + self.h) if len(self.h) else ()
        return Case(
            lambda x, p: self.value(np.append(p, x)),
            self.p0,
            lambda x, p: self.rows @ np.append(p, x) + self.q,
            self.n,
            np.nan,
            p_bounds=(-3, 3),
            constraints=limits,
        )

    def least_on_pieces_at(self, p, x):
        """The least value on any piece that holds the point, which at a local optimum is its own."""
        z = np.append(p, x)
        sides, offsets = (
            np.vstack([np.eye(self.m + self.n)[self.m :], self.rows]),
            np.append(0 * self.q, self.q),
        )
        is_zero = sides @ z + offsets < 1e-7
        choices = [[k for k in (i, i + self.n) if is_zero[k]] for i in range(self.n)]
        rows, constants = np.vstack([sides, self.G]), np.append(offsets, self.h)
        least = self.value(z)
        for held in map(list, product(*choices)):
            others = np.setdiff1d(np.arange(len(rows)), held)
            limits = [
                {
                    "type": kind,
                    "fun": lambda z, k=k: rows[k] @ z + constants[k],
                    "jac": lambda z, k=k: rows[k],
                }
                for kind, k in (("eq", held), ("ineq", others))
            ]
            box = [(-3, 3)] * self.m + [(None, None)] * self.n
            found = minimize(
                self.value, z, jac=lambda z: self.H @ z + self.c, bounds=box, constraints=limits, tol=1e-13
            )
            slack = rows @ found.x + constants
            if slack.min() > -1e-9 and slack[held].max() < 1e-9:
                least = min(least, found.fun)
        return least
