"""Typical sizes of p, x and F. Every step and tolerance of the search is relative to them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Matrix, Vector
from .._presolve.scaling import reciprocal_power

# One unit of a parameter changes the rows that hold it by about this fraction of their terms.
_NOTICEABLE_CHANGE = 0.2
_SCAN_FACTOR = 4.0
_MAX_SCAN_STEPS = 20
# A size that is zero but for rounding must not become a unit, so units shrink only this fast.
MAX_SHRINKAGE = 2.0**-7
# Beside what a variable's rows reach through their other variables, a smaller size is rounding.
_NEGLIGIBLE_SIZE = 1e-7


class Units(NamedTuple):
    p: Vector
    x: Vector
    f: Vector


def noticeable_step(change: Callable[[float], Vector | None], terms: Vector, guess: float) -> float:
    """About the shortest step whose `change` is noticeable beside these terms; 0 if there is none.

    Secants are used, since the slope of p^2 at zero says nothing about the size of p.
    """

    def is_noticeable(step: float) -> bool | None:
        if (found := change(step)) is None:
            return None
        sizes = np.abs(found[terms > 0])
        return bool(sizes @ sizes > _NOTICEABLE_CHANGE * sizes @ terms[terms > 0])

    is_long = is_noticeable(guess) is not False
    step = guess
    for _ in range(_MAX_SCAN_STEPS):
        following = step / _SCAN_FACTOR if is_long else step * _SCAN_FACTOR
        verdict = is_noticeable(following)
        if is_long and verdict is False:
            return step
        if not is_long and verdict is not False:
            return following if verdict else step
        step = following
    return 0.0


def follower_units(jac: Matrix, x: Vector, f_sizes: Vector, widths: Vector) -> tuple[Vector, Vector]:
    """Units of x, as powers of two, and of F. `f_sizes` are those of the terms of F that hold no x.

    A variable that is zero takes the size at which it would matter in its rows.
    """
    terms = f_sizes + jac.absolute_product(x)
    direct = np.maximum(np.abs(x), _reach(jac, terms))
    indirect = _reach(jac, f_sizes + jac.absolute_product(direct))
    sizes = np.where(direct > _NEGLIGIBLE_SIZE * indirect, direct, indirect)
    sizes = np.where(widths > 0, np.minimum(sizes, widths), sizes)
    x_units = 1 / reciprocal_power(np.clip(sizes, 1e-100 * (sizes > 0), 1e100))
    f_units = f_sizes + jac.absolute_product(x_units)
    return x_units, np.where(f_units > 0, f_units, 1.0)


def _reach(jac: Matrix, terms: Vector) -> Vector:
    """For each variable the t that minimises |t |J_j| - terms|; 0 for an empty column."""
    if not jac.has_entries:
        return np.zeros(jac.n)
    squares = jac.column_norms(2) ** 2
    return np.asarray(jac.scaled(terms).column_norms(1) / np.where(squares > 0, squares, np.inf))
