"""Seeded starts, in the variables' units. No one kind suits every model, so several take turns."""

from __future__ import annotations

import numpy as np

from .._linalg.matrix import Vector, largest
from .._model.system import System
from .solution_set import distance, sizes_at

# A box wider than this many sizes only stands for no bound.
_WIDE_BOX_RATIO = 1e3
# A smaller value is a zero.
_ZERO_SIZE = 1e-9
# Small problems also get starts very far out, where an asymptotic branch may lie.
_MAX_DISTANT_START_ORDER = 100
_DISTANT_START = 1e5
# Multiples of the first solution, close enough together that one falls near a distant branch.
_DISTANT_MULTIPLES = (10.0, 30.0, 100.0, 1e3, 1e4, 1e5, -3.0, -100.0, -1e4)
# Starts between two solutions differ in size by this factor, and there are at most so many.
_BETWEEN_RATIO = 3.0
_MAX_STARTS_BETWEEN = 8


def opening_starts(system: System, known: Vector) -> list[Vector]:
    """Starts that chance would seldom draw.

    From multiples of the first solution, deflation tends to reach the other branch of a fold. From far out,
    Newton's method comes in to the outermost solution, which may be of another order of magnitude.
    """
    multiples = [factor * x for x in known[:1] for factor in (1.2, 3.0)]
    distant = [
        np.full(system.n, level)
        for level in (_DISTANT_START, -_DISTANT_START)
        if system.n <= _MAX_DISTANT_START_ORDER
    ]
    return [system.project(x) for x in multiples + distant]


def closing_starts(system: System, known: Vector) -> list[Vector]:
    """What to try before giving up: the corners of the box, and distant multiples of the first solution.

    A runaway, such as an explosion, ends with nearly all variables at a bound. And on a fine grid a multiple
    is smooth, as a drawn start is not.
    """
    inside = known[0] if len(known) else system.project(np.zeros(system.n))
    corners = [np.where(np.isfinite(bound), bound, inside) for bound in (system.upper, system.lower)]
    starts = [inside]
    for x in corners + [system.project(factor * inside) for factor in _DISTANT_MULTIPLES]:
        if not any(np.array_equal(x, other) for other in starts):
            starts.append(x)
    return starts[1:]


def starts_between(known: Vector) -> list[Vector]:
    """Starts on the line from the latest solution to the nearest other one.

    Between two stable solutions there tends to be an unstable one, with a narrow basin. The two may be of
    different orders of magnitude, so the starts are spaced geometrically, from the middle to the smaller.
    """
    nearest = known[distance(known[:-1], known[-1]).argmin()]
    small, large = sorted((nearest, known[-1]), key=largest)
    shares = 0.5 / _BETWEEN_RATIO ** np.arange(_MAX_STARTS_BETWEEN)
    is_apart = shares * largest(large - small) >= 0.5 * largest(sizes_at(small))
    return [small + share * (large - small) for share in shares[: max(1, is_apart.sum())]]


def draw_start(system: System, random: np.random.Generator, x0: Vector, known: Vector) -> Vector:
    """A point of the box, given the user's start and the solutions so far, one in each row."""
    anchors = np.vstack([x0, known])
    anchor, other = anchors[random.integers(len(anchors), size=2)]
    sizes = sizes_at(np.maximum(np.abs(anchor), np.abs(other)))
    if random.random() < 0.5:
        # The start, and so the units, may be far larger than the solutions.
        seen = np.abs(known).max(axis=0, initial=0.0)
        sizes = np.where(seen > _ZERO_SIZE, seen, sizes)
    # In a large model, which is often a discretised function, noise is of less use than a change of level.
    kind = random.random() if system.n <= _MAX_DISTANT_START_ORDER else random.random() ** 0.3
    if kind < 0.4:
        x = _scattered(system, random, anchor, sizes)
    elif kind < 0.55:
        # Solutions often differ in a few variables only.
        x = np.where(_some(random, system.n), _scattered(system, random, anchor, sizes), anchor)
    elif kind < 0.75:
        # They also come in clusters, as on either side of a fold.
        radius = sizes * 10 ** random.uniform(-1.3, 0.2)
        x = anchor + _some(random, system.n) * radius * random.standard_normal(system.n)
    elif kind < 0.84:
        # Between two stable equilibria there tends to be an unstable one.
        x = anchor + random.uniform(-0.5, 1.5) * (other - anchor)
    elif kind < 0.94:
        x = anchor * random.choice([-1, 1, 1, 1]) * 10 ** random.uniform(-1, 1.5)
    else:
        x = anchor + sizes * random.choice([-1, 1]) * 10 ** random.uniform(-1.5, 1.5)
    # Off the solutions themselves, and off any plane of symmetry, which Newton's method would never leave.
    noise = 10 ** random.uniform(-3, -1) / np.sqrt(system.n) * random.standard_normal(system.n)
    noise *= np.maximum(np.abs(x), np.minimum(sizes, 1.0))
    return system.project(system.project(x) + noise)


def _some(random: np.random.Generator, n: int) -> Vector:
    """A mask of at least one variable."""
    mask = random.random(n) < random.uniform(0, 0.7)
    mask[random.integers(n)] = True
    return mask


def _scattered(system: System, random: np.random.Generator, anchor: Vector, sizes: Vector) -> Vector:
    """Anywhere in a narrow box, and at any of several scales in a wide one; some variables on a bound."""
    n, floor, ceiling = system.n, system.floor, system.ceiling
    radius = sizes * 10 ** (random.standard_normal() * (0.6 if random.random() < 0.8 else 2.5))
    offset = radius * random.standard_normal(n)
    if random.random() < 0.3:
        offset *= 10 ** random.uniform(-1.5, 0.5, n)
    centre = anchor if random.random() < 0.5 else system.project(np.zeros(n))
    x = centre + offset
    x = np.where(x < floor, 2 * floor - x, np.where(x > ceiling, 2 * ceiling - x, x))
    if random.random() < 0.7:
        x = np.where(
            ceiling - floor < _WIDE_BOX_RATIO * sizes, floor + random.random(n) * (ceiling - floor), x
        )
    bound = np.where(random.random(n) < 0.5, system.lower, system.upper)
    bound = np.where(np.isfinite(bound), bound, np.where(system.has_lower, system.lower, system.upper))
    pinned = (random.random(n) < random.uniform(-0.4, 0.8)) & (np.abs(bound - x) < _WIDE_BOX_RATIO * sizes)
    return np.where(pinned, bound, x)
