"""The test of a solution that does not depend on units.

A pair is sound if its variable is exactly on a bound and F has the right sign, or if F is smaller than the
change that it undergoes when every variable moves by a few millionths of itself. That change is at most a few
millionths of the row's terms |J| |x|, so this bounds the componentwise backward error of Oettli and Prager
(1964). It takes one evaluation of F, trusts no Jacobian, and allows for whatever noise F has.

The functions on arrays serve one problem or, with a row for each member, a batch.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .._linalg.matrix import Vector
from .._model.evaluator import UserSystem

RELATIVE_TOLERANCE = 1e-6
# A loose `tol` loosens the relative test too, but never so far that exp(-x) could pass it.
_LOOSEST = 1e-3
_ROUNDINGS = 30.0
# The terms of a row can cancel in one probe by chance. Every second probe mirrors the one before.
PERTURBATIONS = 4
# A solution may lie nearer than a probe to the edge of F's domain, as under a logarithmic cost of capacity.
# Shorter probes are then scaled up, down to a share at which rounding would count.
_SHORTER, _SHORTEST = 1e-2, 1e3
_CACHED_SIZE = 1000


def relative_tolerance(acceptable_tol: float, precision: float) -> float:
    """The share of itself by which a variable may be off."""
    return min(max(RELATIVE_TOLERANCE, acceptable_tol, _ROUNDINGS * precision), _LOOSEST)


def pair_violation(x: Vector, f: Vector, lower: Vector, upper: Vector | None) -> Vector:
    """|F|, but zero where the variable is exactly on a bound that excuses it."""
    above = f * (x > lower)
    return np.asarray(np.maximum(above, -f if upper is None else -f * (x < upper)))


def perturbation_factors(n: int, number: int, share: float) -> Vector:
    """The factors of the variables in a probe: each is from one to two shares above or below 1."""
    return (_cached_factors if n <= _CACHED_SIZE else _factors)(n, number, share)


def _factors(n: int, number: int, share: float) -> Vector:
    # A quadratic Weyl sequence is irregular enough, and spares a small solve the import of numpy.random.
    index = np.arange(1.0, n + 1) + 1000 * (number // 2)
    draws = 2 * (index * (index * 0.6180339887498949 % 1) % 1) - 1
    return np.asarray(1 + (-share if number % 2 else share) * (draws + np.copysign(1.0, draws)))


_cached_factors = lru_cache(maxsize=64)(_factors)


def violation(user: UserSystem, x: Vector, f: Vector) -> Vector:
    """`pair_violation` for a problem, some of whose rows may have to be zero even at a bound."""
    sizes = pair_violation(x, f, user.lower, user.upper if user.capped else None)
    return sizes if user.equations is None else np.where(user.equations, np.abs(f), sizes)


def perturbed_changes(user: UserSystem, x: Vector, f: Vector, needed: Vector, share: float) -> Vector:
    """By how much each F changes when the variables move by `share` of themselves.

    It is the most over a few probes, which end as soon as every row has shown what is `needed` of it.
    """
    found: Vector | None = None
    lacking = user.n + 1
    for number in range(PERTURBATIONS):
        if (change := _response(user, x, f, number, share)) is None:
            continue
        found = change if found is None else np.maximum(found, change)
        lacking, before = int(np.count_nonzero(found < needed)), lacking
        if not lacking or (lacking == before and np.count_nonzero(30 * found < needed)):
            break
    return np.zeros(user.n) if found is None else found


def _response(user: UserSystem, x: Vector, f: Vector, number: int, share: float) -> Vector | None:
    taken = share
    while (value := user.fun(user.project(x * perturbation_factors(user.n, number, taken)))) is None:
        if (taken := _SHORTER * taken) < _SHORTEST * user.precision:
            return None
    change: Vector = np.abs(value - f)
    return change if taken == share else change * (share / taken)
