"""Iterative refinement: from the factors of a nearby matrix to the solution with the true one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from .context import current_context
from .matrix import Solve, Vector, largest, norm

# A refinement step that leaves more than this fraction of the residual makes no progress.
_SLOW_CONTRACTION = 0.5


class Refined(NamedTuple):
    x: Vector
    error: float
    """The largest weighted residual."""
    steps: int


def refined(
    product: Callable[[Vector], Vector],
    inverse: Solve,
    rhs: Vector,
    weights: Vector,
    target: float,
    *,
    most_steps: int = 12,
    patience: int = 2,
    x: Vector | None = None,
) -> Refined | None:
    """Solve by the generalized conjugate residual method, from x or else from `inverse(rhs)`.

    Its first step is that of iterative refinement, but where that crawls or diverges in a few directions, as
    after a few perturbed pivots, this spends one step on each. It gives up after `patience` steps in a row
    that fail to halve the residual. None if the factors give no finite answer.
    """
    if x is None and (x := inverse(rhs)) is None:
        return None
    residual = weights * (rhs - product(x))
    first = Refined(x, largest(residual), 0)
    if not target < first.error < math.inf:
        return first if first.error <= target else None
    basis: list[tuple[Vector, Vector]] = []
    length, waited, context = norm(residual), 0, current_context()
    while len(basis) < most_steps and waited < patience and largest(residual) > target:
        context.check_interrupt("refining")
        if (direction := inverse(residual / weights)) is None:
            break
        image = weights * product(direction)
        for earlier, earlier_image in basis:
            overlap = earlier_image.dot(image)
            direction, image = direction - overlap * earlier, image - overlap * earlier_image
        if not 0 < (scale := norm(image)) < math.inf:
            break
        direction, image = direction / scale, image / scale
        basis.append((direction, image))
        gain = image.dot(residual)
        x, residual = x + gain * direction, residual - gain * image
        before, length = length, norm(residual)
        waited = 0 if length < _SLOW_CONTRACTION * before else waited + 1
    # Rounding makes the recurrence too hopeful.
    error = largest(weights * (rhs - product(x)))
    return Refined(x, error, len(basis)) if error < first.error else first._replace(steps=len(basis))
