"""Prices that have collapsed for want of a numeraire.

Let each row be homogeneous of degree 0 or 1 in a set of prices. Multiplying the prices by t then multiplies
the rows of degree 1, such as zero profit and income balance, by t. So as t goes to 0 those rows hold to any
tolerance, or rest on bounds that were meant only to protect F, whether or not the model has an equilibrium.

The variables that have fallen far below their start are the guess of that set. It is tested on F alone, at
the prices' original level.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Vector
from .._model.evaluator import UserSystem

# Bounds beyond these only protect F. Tighter ones may well set the scale.
_PROTECTIVE_LOWER_BOUND = 1e-2
_PROTECTIVE_UPPER_BOUND = 1e6
# A start below this has itself collapsed, as after an earlier solve, and 1 takes its place.
_LOWEST_LEVEL = 1e-4
# A price that has fallen this far behind the others may be that of a free good.
_FREE_GOOD_FRACTION = 0.1
# The test is made if two variables have fallen deeply, or a large share of them less so, or one rests on a
# protective bound. Falls are fractions of the start.
_DEEP_FALL = 1e-4
_COMMON_FALL = 1e-2
_COMMON_SHARE = 0.25
# The fractions below which a variable is guessed to be a price. A bound at 0.01 stops the fall early.
_FALLS = (1e-3, 0.3)
# A smaller F counts as zero, as by the default tolerance.
_ZERO_ROW = 1e-6
_HOMOGENEITY_RTOL = 1e-7
# A row depends on a ratio of prices if disturbing them changes it by this fraction.
_RATIO_RESPONSE = 1e-4
# Back at their level, true prices leave a violation below this fraction of what a 10% disturbance causes.
_RESTORED_RTOL = 1e-4


class Collapse(NamedTuple):
    prices: Vector
    """Their indices."""
    start: Vector
    """Where to start again, with the prices at a sound level."""
    numeraire: int
    is_spurious: bool
    """Whether the point fails once its prices are multiplied back to that level."""
    has_ratios: bool
    """Whether some row depends on ratios of prices. If not, zero may be a true solution of another kind."""


def scalable(user: UserSystem) -> Vector:
    """Mark the variables whose bounds leave their scale open."""
    marks: Vector = (user.lower <= _PROTECTIVE_LOWER_BOUND) & (user.upper >= _PROTECTIVE_UPPER_BOUND)
    return marks


def choose_numeraire(prices: Vector, x: Vector, start: Vector, lower: Vector) -> int:
    """Of the prices that are not those of free goods at x, the one that starts nearest to 1.

    A variable that may be negative is more likely an income, and is the last choice.
    """
    if (is_signed := (lower[prices] >= 0) & (x[prices] != 0)).any():
        prices = prices[is_signed]
    levels = np.where(start[prices] != 0, np.abs(start[prices]), 1.0)
    shares = np.abs(x[prices]) / levels
    is_priced = shares >= _FREE_GOOD_FRACTION * np.median(shares[shares > 0]) if shares.any() else shares == 0
    return int(prices[np.where(is_priced, np.abs(np.log(levels)), np.inf).argmin()])


def find_collapse(user: UserSystem, x: Vector, f: Vector) -> Collapse | None:
    """The prices that have collapsed at x, if there are any. A healthy point costs no evaluation of F."""
    if user.linear:
        return None
    start, size = user.project(user.x0), np.abs(x)
    level = np.maximum(np.abs(start), 1.0)
    if np.count_nonzero(size < _FALLS[-1] * level) < 2:  # no guess would hold two prices
        return None
    is_candidate = scalable(user) & ((x != 0) | (np.abs(f) <= _ZERO_ROW))
    is_low = (size < _DEEP_FALL * level) & ((x != 0) | (start > 0))
    n_fallen = np.count_nonzero(is_candidate & (size < _COMMON_FALL * start))
    on_bound = (x == user.lower) & (x > 0) & (f > _ZERO_ROW)
    if not (
        np.count_nonzero(is_candidate & is_low) > 1
        or n_fallen > max(1, _COMMON_SHARE * len(x))
        or (is_candidate & on_bound).any()
    ):
        return None
    with np.errstate(all="ignore"):
        found = (_tested(user, x, start, prices) for prices in _guesses(size, start, is_candidate))
        # A guess that misses one price makes a true solution look spurious, so one that holds is preferred.
        collapse = min(filter(None, found), key=lambda guess: guess.is_spurious, default=None)
    if collapse is None or collapse.is_spurious:
        return collapse
    # Otherwise it is a true solution, at the low level at which it was started.
    return collapse if np.median(np.abs(start[collapse.prices])) >= _LOWEST_LEVEL else None


def _guesses(size: Vector, start: Vector, is_candidate: Vector) -> Iterator[Vector]:
    tried = set()
    for level in (np.where(start != 0, np.abs(start), 1.0), np.maximum(np.abs(start), 1.0)):
        for fall in _FALLS:
            prices = (is_candidate & (size < fall * level)).nonzero()[0]
            if prices.size > 1 and prices.tobytes() not in tried:
                tried.add(prices.tobytes())
                yield prices


def _tested(user: UserSystem, x: Vector, start: Vector, prices: Vector) -> Collapse | None:
    level = float(np.median(np.abs(start[prices])))
    has_level = level >= _LOWEST_LEVEL
    restored = x.copy()
    if x[prices].any():
        restored[prices] *= (level if has_level else 1.0) / np.median(np.abs(x[prices][x[prices] != 0]))
    sound = start.copy()
    sound[prices] = start[prices] if has_level else restored[prices]
    sound[prices[sound[prices] == 0]] = level if has_level else 1.0

    # A point in general position: at x itself, many rows are zero and would fit any degree.
    disturbances = np.random.default_rng(0).uniform(1.0, 1.2, (2, len(x)))
    general = user.project(x * disturbances[0])
    general[prices] = sound[prices] * disturbances[0, prices]
    doubled, uneven = general.copy(), general.copy()
    doubled[prices] *= 2
    uneven[prices] *= disturbances[1, prices]
    if any((point != user.project(point)).any() for point in (general, doubled, uneven)):
        return None
    if (base := user.fun(general)) is None or (twice := user.fun(doubled)) is None:
        return None
    binds = user.lower < user.upper if user.equations is None else (user.lower < user.upper) | user.equations
    slack = _HOMOGENEITY_RTOL * np.abs(base)
    unchanged, proportional = np.abs(twice - base) <= slack, np.abs(twice - 2 * base) <= slack
    if not (unchanged | proportional)[binds].all() or (disturbed := user.fun(uneven)) is None:
        return None
    responses = np.abs(disturbed - base)
    has_ratios = bool((binds & unchanged & (responses > _RATIO_RESPONSE * np.abs(base))).any())
    # In value terms no row holds a ratio. There the prices start positive, and their rows outnumber them.
    is_in_values = np.count_nonzero(binds & ~unchanged) > prices.size and (start[prices] > 0).all()
    if not (has_ratios or is_in_values):
        return None
    holds = x[prices].any() and _holds(user, user.project(restored), _RESTORED_RTOL * responses)
    return Collapse(
        prices,
        restored if holds else sound,
        choose_numeraire(prices, x, sound, user.lower),
        not holds,
        has_ratios,
    )


def _holds(user: UserSystem, x: Vector, tolerances: Vector) -> bool:
    if (f := user.fun(x)) is None:
        return False
    residuals = np.clip(f, x - user.upper, x - user.lower)
    if user.equations is not None:
        residuals = np.where(user.equations, f, residuals)
    return bool((np.abs(residuals) <= tolerances + _ZERO_ROW).all())
