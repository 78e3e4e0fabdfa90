"""Seeded problems whose solutions are all known, by a route that shares no code with `find_solutions`.

Each family takes a random generator and returns a `Case`, whose F is a plain callable without a Jacobian.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq


class Case(NamedTuple):
    fun: Callable
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    solutions: np.ndarray


def vertices(M, q, lower, upper):
    """The solutions of a linear problem that is not degenerate, one active set at a time."""
    found = []
    states = [[np.nan, *filter(np.isfinite, bounds)] for bounds in zip(lower, upper, strict=True)]
    for choice in product(*states):
        loose, x = np.isnan(choice), np.nan_to_num(choice)
        block = M[np.ix_(loose, loose)]
        if loose.any() and np.linalg.cond(block) > 1e12:
            continue
        x[loose] = np.linalg.solve(block, -(M @ x + q)[loose])
        if np.abs(x - np.clip(x - (M @ x + q), lower, upper)).max() < 1e-9:
            found.append(x)
    return np.reshape(found, (-1, len(q)))


def _linear(M, q, upper=np.inf):
    n = len(q)
    lower, upper = np.zeros(n), np.full(n, upper)
    return Case(lambda x: M @ x + q, np.zeros(n), lower, upper, vertices(M, q, lower, upper))


def lcp(random):
    n = random.integers(3, 10)
    return _linear(random.normal(size=(n, n)) - 0.5 * np.eye(n), random.normal(0.8, 1, n))


def box_lcp(random):
    n = random.integers(2, 7)
    return _linear(random.normal(size=(n, n)) - 0.5 * np.eye(n), random.normal(size=n), 2.0)


def bimatrix(random):
    m, n = random.integers(2, 6, 2)
    first, second = random.uniform(1, 2, (m, n)), random.uniform(1, 2, (n, m))
    return _linear(np.block([[np.zeros((m, m)), first], [second, np.zeros((n, n))]]), -np.ones(m + n))


def _warped(case):
    """Nonlinear, with the same pattern of solutions: x = y + y^3, and each row times a positive function."""
    root = np.sqrt(case.solutions**2 / 4 + 1 / 27)
    solutions = np.cbrt(case.solutions / 2 + root) + np.cbrt(case.solutions / 2 - root)
    return case._replace(fun=lambda y: case.fun(y + y**3) * (2 + np.sin(y)), solutions=solutions)


def warped_lcp(random):
    return _warped(lcp(random))


def warped_game(random):
    return _warped(bimatrix(random))


def _cubics(random, n):
    """n cubics and their roots, which are at least 0.1 apart."""
    roots = np.cumsum(random.uniform(0.1, 1.5, (n, 3)), axis=1) + random.uniform(-2, 0, (n, 1))
    return lambda z: (z[:, None] - roots).prod(axis=1), roots


def rotated_cubics(random):
    """Equations with 3^n roots, in which every row depends on every variable."""
    n = random.integers(1, 4)
    cubics, roots = _cubics(random, n)
    turn, mix = (np.linalg.qr(random.normal(size=(n, n)))[0] for _ in range(2))
    free = np.full(n, np.inf)
    return Case(lambda x: mix @ cubics(turn @ x), np.ones(n), -free, free, list(product(*roots)) @ turn)


def chained_cubics(random):
    """Bounded variables, each of which shifts the roots of the next."""
    n = random.integers(2, 5)
    cubics, roots = _cubics(random, n)
    signs, lower, upper = random.choice([-1, 1], n), np.zeros(n), np.full(n, 2.5)
    solutions = [[]]
    for i in range(n):
        longer = []
        for head in solutions:
            shifted = roots[i] + 0.3 * np.sin(head[-1] if head else 0.0)
            values = [root for root in shifted if 0 < root < 2.5]
            values += [0.0] * bool(signs[i] * np.prod(-shifted) > 0)
            values += [2.5] * bool(signs[i] * np.prod(2.5 - shifted) < 0)
            longer += [[*head, value] for value in values]
        solutions = longer

    def fun(x):
        return signs * cubics(x - 0.3 * np.sin(np.r_[0.0, x[:-1]]))

    return Case(fun, np.ones(n), lower, upper, np.array(solutions))


def aggregative_game(random):
    """Each player's best reply rises and falls with the sum of all actions, so one equation decides."""
    n = random.integers(3, 30)
    base, swing, rate = random.uniform(0.2, 2, n), random.uniform(0.5, 2, n), random.uniform(3, 9) / n

    def reply(total):
        return base + swing * np.sin(rate * total)

    def excess(total):
        return np.maximum(reply(total), 0).sum(axis=-1) - np.squeeze(total)

    grid = np.linspace(0, 4 * n, 20_001)
    changes = np.flatnonzero(np.diff(np.sign(excess(grid[:, None]))))
    totals = [brentq(excess, grid[k], grid[k + 1], xtol=1e-14) for k in changes]
    solutions = np.array([np.maximum(reply(total), 0) for total in totals])
    return Case(lambda x: x - reply(x.sum()), np.ones(n), np.zeros(n), np.full(n, np.inf), solutions)


FAMILIES = [lcp, box_lcp, bimatrix, warped_lcp, warped_game, rotated_cubics, chained_cubics, aggregative_game]


def in_other_units(case, random, decades):
    """The case with variables and rows rescaled by up to so many decades, and the variables' factors."""
    columns, rows = 10 ** random.uniform(-decades, decades, (2, len(case.x0)))
    return Case(lambda x: rows * case.fun(x / columns), *(columns * field for field in case[1:])), columns


def score(known, found):
    """How many rows of `known` are among those `found`, and how many of the latter are false or repeated."""
    if not len(known):
        return 0, len(found), 0
    gaps = (np.abs(found[:, None] - known) / (1 + np.abs(known))).max(axis=2)
    matches = gaps.argmin(axis=1)[gaps.min(axis=1) < 1e-6]
    return len(set(matches)), len(found) - len(matches), len(matches) - len(set(matches))
