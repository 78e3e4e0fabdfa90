"""Rows that are zero only because they have faded below what a float can hold.

exp(-x) is zero at 800, and tanh(x) - 1 at 20, just as max(0, 1 - x) is at 2. The edge of the zero region
tells them apart. Beyond a true edge F grows as a power of the distance, so that it is soon many times larger.
A faded F is as good as constant over so short a way.

Variables that all but touch a bound.

The natural residual counts a variable that is near its bound as being on it, whatever the size of F. That is
harmless where F is continuous. It misleads where F has a pole, as 1/x does, and where F depends on the ratios
of tiny numbers: prices without a numeraire can shrink together until any ratios pass for an equilibrium.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrix import Vector
from .._model.evaluator import Point, UserSystem, evaluated
from .backward_error import perturbation_factors, perturbed_changes, violation

WIDE_SHARE = 0.02
# A change of this many times a row's noise is a sign of life.
LIVELY = 30.0
# The edge may be any number of octaves from the anchor, so the first bisections are of the exponent.
_OCTAVES, _COARSE_BISECTIONS, _FINE_BISECTIONS = 1000.0, 10, 24
_BEYOND, _GROWTH = 2e-4, 4.0
_ROWS_FOLLOWED = 3
_UNDERFLOW = 1e-300
# What cancellation leaves of data, as in 0.1 + 0.2 - 0.3, is tiny and has few significant bits.
_DATA_ROUNDING, _BITS_LEFT = 1e-13, 12
_APPROACH, _LAST_APPROACH = 1e-4, 1e-150


def insensitive_rows(
    f: Vector, perturbed_changes: Vector, start_f: Vector, share: float, precision: float
) -> Vector:
    """The rows that pass for zero, and respond to a probe so weakly that it may be only noise."""
    faint = perturbed_changes <= max(1e-3 * share, 10 * precision) * np.abs(start_f)
    return np.asarray(faint & (np.abs(f) <= perturbed_changes))


def noise_levels(f: Vector, perturbed_changes: Vector) -> Vector:
    """The values that a faint row must exceed to show life."""
    return np.asarray(LIVELY * np.maximum(perturbed_changes, np.abs(f)))


def stirs(shaken_f: Vector, levels: Vector, start_f: Vector, precision: float) -> Vector:
    """The rows that show life at the `shaken` point, by more than a flicker of their last bit."""
    return np.asarray(np.abs(shaken_f) > np.where(levels, levels, 10 * precision * np.abs(start_f)))


def shaken(x: Vector, upper: Vector) -> Vector:
    """x moved by some hundredths, and its zeros, which no probe moves, a little into the box."""
    factors = perturbation_factors(x.shape[-1], 0, WIDE_SHARE)
    return np.where(x == 0, np.where(upper > 0, 1e-8, -1e-8) * factors, x * factors)


def anchors(x: Vector, start: Vector) -> tuple[Vector, ...]:
    """Points at which a row that has faded at x is likely to be alive."""
    return start, 0 * x, 1e-3 * x


def underflowed_row(user: UserSystem, point: Point, faint: Vector, noise: Vector, start: Point) -> int | None:
    """One of the `faint` rows, whose response to a probe was only `noise`, that has merely faded."""
    levels = noise_levels(point.f, noise)
    if (moved := user.fun(user.project(shaken(point.x, user.upper)))) is not None:
        faint = faint & ~stirs(moved, levels, start.f, user.precision)
    for anchor in anchors(point.x, start.x):
        if not np.count_nonzero(faint):
            break
        anchor = user.project(anchor)
        there = start.f if np.array_equal(anchor, start.x) else user.fun(anchor)
        if there is None:
            continue
        alive = np.abs(there) > LIVELY * levels
        for row in (faint & alive).nonzero()[0][:_ROWS_FOLLOWED].tolist():
            if _fades(user, point, Point(anchor, there, np.nan), row, levels[row]):
                return int(row)
        faint = faint & ~alive
    return None


def _fades(user: UserSystem, point: Point, anchor: Point, row: int, level: float) -> bool:
    """Whether the row, which is within `level` at the point but not at the anchor, has no edge between."""

    def value(way: float) -> float:
        f = user.fun(user.project(anchor.x + way * (point.x - anchor.x)))
        return np.nan if f is None else float(f[row])

    alive, dead = 2.0**-_OCTAVES, 1.0
    for number in range(_COARSE_BISECTIONS + _FINE_BISECTIONS):
        middle = alive**0.5 * dead**0.5 if number < _COARSE_BISECTIONS else 0.5 * (alive + dead)
        alive, dead = (alive, middle) if abs(value(middle)) <= level else (middle, dead)
    edge, beyond = value(alive), value(alive * (1 - _BEYOND))
    # A step function is constant beyond its edge too, but its values are no mere traces.
    is_trace = abs(edge) <= max(1e3 * user.precision * abs(anchor.f[row]), 2 * level)
    f = point.f.copy()
    f[row] = edge
    has_no_edge = abs(edge) < _UNDERFLOW or abs(beyond) < _GROWTH * abs(edge)
    return is_trace and has_no_edge and bool(violation(user, point.x, f)[row])


def rounded_constants(user: UserSystem, point: Point, rows: Vector, start: Point) -> Vector:
    """Those of the rows that are the same everywhere, and zero but for rounding."""
    few_bits = np.ldexp(np.frexp(point.f)[0], _BITS_LEFT) % 1 == 0
    rows = rows & few_bits & (np.abs(point.f) <= _DATA_ROUNDING)
    for x in (shaken(point.x, user.upper), *anchors(point.x, start.x)):
        if rows.any() and (f := user.fun(user.project(x))) is not None:
            rows = rows & (f == point.f)
    return np.asarray(rows)


def holds_in_the_limit(user: UserSystem, point: Point, bounds: Vector, share: float) -> bool:
    """Whether the point tends to a solution on `bounds`, where F itself is undefined, as x log x is at 0.

    The variables go far nearer, each by a factor of its own. Their F must keep its sign without growing,
    and no other row may notice. A logarithm takes its time to change sign, so the sign is checked again
    at the very end of the way.
    """
    gap = point.x - bounds
    moved = gap != 0
    nearer = evaluated(user, bounds + gap * _APPROACH ** perturbation_factors(user.n, 0, 0.2))
    if nearer is None:
        return False
    growth = nearer.f[moved] / point.f[moved]
    if not ((growth >= 0) & (growth <= 2)).all():
        return False
    last = np.where(moved, np.nextafter(bounds + gap * _LAST_APPROACH, point.x), point.x)
    if (f := user.fun(last)) is not None and (np.sign(f) * np.sign(point.f) < 0)[moved].any():
        return False
    needed = 2 * violation(user, nearer.x, nearer.f) * ~moved
    return bool((perturbed_changes(user, nearer.x, nearer.f, needed, share) >= needed).all())
