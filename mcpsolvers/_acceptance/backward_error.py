"""The componentwise backward error (Oettli and Prager, 1964), which does not depend on units.

Row i passes if 2 v_i <= |F_i(x + dx) - F_i(x)| for some dx with |dx| about rtol |x|, where v_i is its
violation. The right side estimates rtol (|J| |x|)_i. It takes one evaluation of F, trusts no Jacobian, and
allows for whatever noise F has.

The functions on arrays serve one problem or, with a row for each member, a batch.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .._linalg.matrix import Vector
from .._model.evaluator import UserSystem

RELATIVE_TOLERANCE = 1e-6
# A loose `tol` loosens the relative test too, but never so far that exp(-x) could pass it.
_MAX_RTOL = 1e-3
# In single precision, a perturbation must be this many roundings to show at all.
_MIN_RTOL_ROUNDINGS = 30.0
# The terms of a row can cancel in one perturbation by chance. Every second one reverses the one before.
PERTURBATIONS = 4
# Terms are measured by a perturbation of at least so many roundings, which gives three digits.
PERTURBATION_ROUNDINGS = 1e3
# A solution may lie nearer than that to the edge of F's domain, as under a logarithmic cost of capacity.
# The perturbation is then shortened by this factor, and the change in F scaled up.
_DOMAIN_SHORTENING = 1e-2
# For a small problem, making the factors would cost more than evaluating F.
_MAX_CACHED_ORDER = 1000


def relative_tolerance(acceptable_tol: float, precision: float) -> float:
    """The fraction of itself by which a variable may be off."""
    return min(max(RELATIVE_TOLERANCE, acceptable_tol, _MIN_RTOL_ROUNDINGS * precision), _MAX_RTOL)


def pair_violation(x: Vector, f: Vector, lower: Vector, upper: Vector | None) -> Vector:
    """|F|, but zero where the variable is exactly on a bound that allows its sign."""
    above = f * (x > lower)
    return np.asarray(np.maximum(above, -f if upper is None else -f * (x < upper)))


def violation(user: UserSystem, x: Vector, f: Vector) -> Vector:
    """The same for a problem, some of whose rows may have to be zero even at a bound."""
    sizes = pair_violation(x, f, user.lower, user.upper if user.capped else None)
    return sizes if user.equations is None else np.where(user.equations, np.abs(f), sizes)


def perturbation_factors(n: int, number: int, rtol: float) -> Vector:
    """Factors for the variables, each between `rtol` and twice that above or below 1."""
    return (_cached_factors if n <= _MAX_CACHED_ORDER else _factors)(n, number, rtol)


def _factors(n: int, number: int, rtol: float) -> Vector:
    # A quadratic Weyl sequence is irregular enough, and spares a small solve the import of numpy.random.
    index = np.arange(1.0, n + 1) + 1000 * (number // 2)
    draws = 2 * (index * (index * 0.6180339887498949 % 1) % 1) - 1
    return np.asarray(1 + (-rtol if number % 2 else rtol) * (draws + np.copysign(1.0, draws)))


_cached_factors = lru_cache(maxsize=64)(_factors)


def perturbed_changes(user: UserSystem, x: Vector, f: Vector, required: Vector, rtol: float) -> Vector:
    """By how much each F changes when the variables move by `rtol` of themselves.

    It is the most over a few perturbations, which end as soon as every row has shown what is `required`.
    """
    changes: Vector | None = None
    lacking = user.n + 1
    for number in range(PERTURBATIONS):
        if (change := _change(user, x, f, number, rtol)) is None:
            continue
        changes = change if changes is None else np.maximum(changes, change)
        lacking, before = int(np.count_nonzero(changes < required)), lacking
        if not lacking or (lacking == before and np.count_nonzero(30 * changes < required)):
            break
    return np.zeros(user.n) if changes is None else changes


def _change(user: UserSystem, x: Vector, f: Vector, number: int, rtol: float) -> Vector | None:
    taken = rtol
    while (value := user.fun(user.project(x * perturbation_factors(user.n, number, taken)))) is None:
        if (taken := _DOMAIN_SHORTENING * taken) < PERTURBATION_ROUNDINGS * user.precision:
            return None
    change: Vector = np.abs(value - f)
    return change if taken == rtol else change * (rtol / taken)


def inaccurate_rows(
    user: UserSystem, x: Vector, f: Vector, rtol: float, among: Vector | bool = True
) -> Vector:
    """The mask of the rows whose backward error exceeds `rtol`."""
    required = 2 * violation(user, x, f) * among
    return np.asarray(perturbed_changes(user, x, f, required, rtol) < required)
