"""The check for prices that are determined only up to a common factor.

If each row is homogeneous of some degree k in a set of prices, Euler's theorem gives J(x) (x s) = k F(x),
with products taken entry by entry and s the 0-1 vector of that set. Two points eliminate k, and leave a
matrix that has s in its null space. A guess read from there is then tested on F itself.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import vstack

from .._acceptance.collapse import choose_numeraire, scalable
from .._core.records import ACCEPTABLE_TOLERANCE
from .._linalg.matrix import Vector
from .._model.evaluator import UserSystem
from .._reporting.findings import WARNING, Finding, finding
from .samples import Sample, Samples, line_sizes, rescaled
from .singularity import TooCostly, as_matrix, null_part

# Loose, since each guess is then tested on F itself.
_NULL_THRESHOLD = 1e-7


def missing_numeraire(sampled: Samples) -> Finding | None:
    if (prices := _prices(sampled)) is None:
        return None
    names, user = sampled.names, sampled.user
    numeraire = choose_numeraire(prices, sampled.here.x, user.x0, user.lower)
    text = (
        f"This looks like a missing numeraire: multiplying {names.variables(prices)} by one "
        "factor leaves every row unchanged or in proportion, so only their ratios are determined and "
        "the Jacobian is singular at a solution. A solve returns one of the multiples. To choose it, "
        f"fix one price, such as {names.variable(numeraire)}."
    )
    return finding("numeraire", WARNING, text, prices, prices)


def prices_without_numeraire(user: UserSystem, x: Vector, f: Vector) -> Vector | None:
    """The same check on its own, for a solve that has ended at x."""
    try:
        return _prices(Samples(user, x, f))
    except TooCostly:
        return None


def _prices(sampled: Samples) -> Vector | None:
    """Variables that can all be multiplied by one factor without changing the sign of any row."""
    samples = [sample for sample in sampled.others if sample.entries is not None]
    if sampled.user.linear or len(samples) < 2:
        return None
    is_used = sum(abs(sample.entries).T @ sampled.movable.astype(float) for sample in samples) > 0
    candidates = scalable(sampled.user) & is_used
    if np.count_nonzero(candidates) < 2:
        return None
    for prices in _guesses(sampled, samples, candidates):
        if all(_is_homogeneous(sampled, sample, prices) for sample in samples[:2]):
            return prices.nonzero()[0]
    return None


def _guesses(sampled: Samples, samples: list[Sample], candidates: Vector) -> Iterator[Vector]:
    n, blocks = len(candidates), []
    # One pair of points may leave other null vectors that blur s. Those of two pairs seldom agree.
    for sample in samples[-2::-1]:
        blocks.append(_euler_matrix(sampled, sample, samples[-1], candidates))
        square = vstack(blocks, format="csr")
        square.resize((len(blocks) * n,) * 2)
        padded = np.pad(candidates.astype(float), (0, square.shape[0] - n))
        null = null_part(as_matrix(square), padded, _NULL_THRESHOLD)
        if null is None or not (null > 0.05).any():
            return
        # Prices share one value, which is 1 if the solve was accurate.
        levels, counts = np.unique(null[null > 0.05].round(4), return_counts=True)
        for level in (1.0, levels[counts.argmax()]):
            for width in (1e-4, 1e-2, 0.3):
                if np.count_nonzero(prices := candidates & (np.abs(null[:n] - level) < width)) > 1:
                    yield prices


def _euler_matrix(sampled: Samples, a: Sample, b: Sample, candidates: Vector) -> Any:
    first = rescaled(a.entries, b.f * sampled.movable, a.x * candidates)
    second = rescaled(b.entries, a.f * sampled.movable, b.x * candidates)
    sizes = line_sizes(abs(first) + abs(second), 1)
    return rescaled(first - second, 1 / np.where(sizes > 0, sizes, 1.0), candidates)


def _is_homogeneous(sampled: Samples, sample: Sample, prices: Vector) -> bool:
    """Whether each row has degree 0 or 1 in the prices, and they are not simply zero at a solution.

    That is so if a row of degree 0 depends on them. In value terms there is none, but the prices are
    positive, and their rows outnumber them.
    """
    for factor in (1.25, 0.8):
        point = np.where(prices, factor * sample.x, sample.x)
        if np.array_equal(point, sampled.user.project(point)) and (f := sampled.user.fun(point)) is not None:
            break
    else:
        return False
    exposure = abs(sample.entries) @ np.abs(sample.x * prices)
    slack = 1e-9 * exposure + 1e-13 * np.abs(sample.f)
    unchanged, proportional = (np.abs(f - power * sample.f) <= slack for power in (1.0, factor))
    relative = unchanged & (exposure > 1e-6 * np.abs(sample.f)) & sampled.movable
    n_in_values = np.count_nonzero(proportional & ~unchanged & sampled.movable)
    is_in_values = (
        n_in_values > np.count_nonzero(prices) and (sampled.here.x[prices] > ACCEPTABLE_TOLERANCE).all()
    )
    return bool((unchanged | proportional)[sampled.movable].all() and (relative.any() or is_in_values))
