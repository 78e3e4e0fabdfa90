"""The connected sets of solutions of a small LCP with integer data, in exact arithmetic."""

from fractions import Fraction
from itertools import combinations, product

import numpy as np


def _solved(rows):
    """The only x with A x = b, for rows (A | b) of a square system; None if A is singular."""
    rows = [list(map(Fraction, row)) for row in rows]
    for j in range(len(rows)):
        pivot = next((i for i in range(j, len(rows)) if rows[i][j]), None)
        if pivot is None:
            return None
        rows[j], rows[pivot] = rows[pivot], rows[j]
        rows[j] = [value / rows[j][j] for value in rows[j]]
        for i, row in enumerate(rows):
            if i != j and row[j]:
                rows[i] = [value - row[j] * other for value, other in zip(row, rows[j], strict=True)]
    return tuple(row[-1] for row in rows)


def solution_sets(M, q, cap=10**4):
    """Each set as the list of its patterns, and whether it is one point.

    A pattern's solutions are the hull of their vertices, once the sum of x is capped, and two patterns meet
    if they share a vertex.
    """
    n = len(q)
    planes = np.vstack([np.c_[np.eye(n, dtype=int), np.zeros(n, dtype=int)], np.c_[M, -q], [1] * n + [cap]])
    sets = []
    for chosen in combinations(planes, n):
        guess = np.linalg.lstsq(np.array(chosen)[:, :n], np.array(chosen)[:, n], rcond=None)[0]
        if np.abs(np.minimum(guess, M @ guess + q)).max() > 1e-6 or guess.sum() > cap + 1e-6:
            continue
        x = _solved(np.array(chosen).tolist())
        if x is None:
            continue
        f = M.astype(object) @ np.array(x) + q.astype(object)
        if any(min(pair) != 0 for pair in zip(x, f, strict=True)):
            continue
        patterns = set(product(*([False] * (a == 0) + [True] * (b == 0) for a, b in zip(x, f, strict=True))))
        meeting = [entry for entry in sets if entry[0] & patterns]
        sets = [entry for entry in sets if entry not in meeting]
        sets.append((patterns.union(*(e[0] for e in meeting)), {x}.union(*(e[1] for e in meeting))))
    return [(patterns, len(points) == 1) for patterns, points in sets]


def set_of(sets, M, q, x):
    """The index of the set that holds x."""
    f = M @ x + q
    assert np.abs(np.minimum(x, f)).max() < 1e-7
    return next(k for k, (patterns, _) in enumerate(sets) if tuple(x > f) in patterns)


def degenerate_lcp(random):
    """Entries from so few integers that ties and singular blocks are the rule. Every other one is a game."""
    if random.random() < 0.5:
        n = random.integers(1, 6)
        return random.integers(-1, 2, (n, n)) * random.integers(1, 4), random.integers(-1, 2, n)
    m, n = random.integers(2, 4, 2)
    M = np.zeros((m + n, m + n), dtype=int)
    M[:m, m:], M[m:, :m] = random.integers(1, 4, (m, n)), random.integers(1, 4, (n, m))
    return M, -np.ones(m + n, dtype=int)
