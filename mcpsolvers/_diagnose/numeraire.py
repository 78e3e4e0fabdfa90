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

from .._linalg.matrix import Vector
from .._reporting.findings import WARNING, Finding, finding
from .lines import Lines
from .rank import as_matrix, null_part
from .survey import Sample, Samples, line_sizes, rescaled

# Bounds beyond these only protect F. Tighter ones may well set the scale.
_PROTECTIVE_LOWER_BOUND = 1e-2
_PROTECTIVE_UPPER_BOUND = 1e6
# Loose, since each guess is then tested on F itself.
_NULL_THRESHOLD = 1e-7


def missing_numeraire(sampled: Samples, lines: Lines) -> Finding | None:
    """Variables that can all be multiplied by one factor without changing the sign of any row."""
    user = sampled.user
    samples = [sample for sample in sampled.others if sample.entries is not None]
    roomy = (user.lower <= _PROTECTIVE_LOWER_BOUND) & (user.upper >= _PROTECTIVE_UPPER_BOUND)
    scalable = sampled.movable & ~lines.unused & roomy
    if user.linear or len(samples) < 2 or np.count_nonzero(scalable) < 2:
        return None
    for prices in _guesses(sampled, samples, scalable):
        if all(_is_homogeneous(sampled, sample, prices) for sample in samples[:2]):
            columns = prices.nonzero()[0]
            text = (
                f"This looks like a missing numeraire: multiplying {sampled.names.variables(columns)} by one "
                "factor leaves every row unchanged or in proportion, so only their ratios are determined and "
                "the Jacobian is singular at a solution. A solve returns one of the multiples. To choose it, "
                "fix one price."
            )
            return finding("numeraire", WARNING, text, columns, columns)
    return None


def _guesses(sampled: Samples, samples: list[Sample], scalable: Vector) -> Iterator[Vector]:
    n, blocks = len(scalable), []
    # One pair of points may leave other null vectors that blur s. Those of two pairs seldom agree.
    for sample in samples[-2::-1]:
        blocks.append(_euler_matrix(sampled, sample, samples[-1], scalable))
        square = vstack(blocks, format="csr")
        square.resize((len(blocks) * n,) * 2)
        padded = np.pad(scalable.astype(float), (0, square.shape[0] - n))
        null = null_part(as_matrix(square), padded, _NULL_THRESHOLD)
        if null is None or not (null > 0.05).any():
            return
        # Prices share one value, which is 1 if the solve was accurate.
        levels, counts = np.unique(null[null > 0.05].round(4), return_counts=True)
        for level in (1.0, levels[counts.argmax()]):
            for width in (1e-4, 1e-2, 0.3):
                if np.count_nonzero(prices := scalable & (np.abs(null[:n] - level) < width)) > 1:
                    yield prices


def _euler_matrix(sampled: Samples, a: Sample, b: Sample, scalable: Vector) -> Any:
    first = rescaled(a.entries, b.f * sampled.movable, a.x * scalable)
    second = rescaled(b.entries, a.f * sampled.movable, b.x * scalable)
    sizes = line_sizes(abs(first) + abs(second), 1)
    return rescaled(first - second, 1 / np.where(sizes > 0, sizes, 1.0), scalable)


def _is_homogeneous(sampled: Samples, sample: Sample, prices: Vector) -> bool:
    """Whether each row has degree 0 or 1 in the prices, and one of degree 0 depends on them."""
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
    return bool((unchanged | proportional)[sampled.movable].all() and relative.any())
