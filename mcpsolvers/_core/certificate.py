"""The conditions that contradict each other in a problem without a solution."""

from __future__ import annotations

from typing import NamedTuple

from .._linalg.matrix import Vector


class Certificate(NamedTuple):
    """Any solution has ``weights @ F[rows] >= 0``, yet within the bounds that sum is at most ``-gap``.

    Attributes
    ----------
    rows : ndarray of int
        The conflicting entries of F, those that add most to the gap first.
    weights : ndarray
        Positive where the condition F >= 0 is used, negative for F <= 0. The largest has size 1.
    lower, upper : ndarray of int
        The variables whose lower, or upper, bound takes part in the conflict.
    gap : float
        By how much the weighted rows miss.
    proved : bool
        Whether it was checked on the model's own coefficients and expressions, with rounding allowed for.
        Otherwise it rests on samples of F.
    """

    rows: Vector
    weights: Vector
    lower: Vector
    upper: Vector
    gap: float
    proved: bool
