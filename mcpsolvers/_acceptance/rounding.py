"""Residuals that rounding limits, or could hide.

A row's rounding error is about eps (|J| |x|). Where that nears the tolerance, a small residual may be luck. A
model from a file is then evaluated again in the file's own order, as AMPL will, and the worse value counts.
Where it exceeds the tolerance, a residual within it is all that can be had.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Vector
from .._model.evaluator import Point, UserSystem
from .._model.problem import row_label
from .backward_error import PERTURBATION_ROUNDINGS, perturbed_changes, violation

# Another evaluator may differ from ours by so many roundings.
_EVALUATOR_ROUNDINGS = 10.0
# Rounding of this many tolerances leaves the residual without meaning.
SWAMPING_RATIO = 1e3
# How many roundings of its terms a row may be off and still be as exact as it can be.
ALLOWED_ROUNDINGS = 8.0
# So many at the last point of a method, since nested powers round worse than sums.
_FINAL_ROUNDINGS = 20.0
# F may be noisier still. That is no success, but once the residual has fallen this far, no reason to search
# on.
_NOISY_ROUNDINGS = 1e3
_NOISY_RESIDUAL_RATIO = 1e-10
# A row whose terms cancel by this factor in a random perturbation is a long sum, which rounds as much worse.
_LONG_SUM_CANCELLATION = 4.0
# Each such row costs an evaluation of F to measure.
_MAX_LONG_SUMS = 30
# Its square is finite.
_HUGE = 1e150


class Rounded(NamedTuple):
    """The row that rounding limits most."""

    row: int
    terms: float

    def phrase(self, user: UserSystem) -> str:
        name = row_label(user.problem, self.row)
        precision = " in float32 precision" if user.precision > 1e-10 else ""
        return f"{name} has terms of size {self.terms:.0e}{precision}"


def cross_checked(user: UserSystem, point: Point, tolerance: float) -> tuple[Point, Rounded | None]:
    """The point, with a larger residual if rounding calls for one, and a row that rounding swamps."""
    x, f = point.x, point.f
    sizes = user.term_sizes(x, negligible=0.1 * tolerance / (_EVALUATOR_ROUNDINGS * user.precision))
    if sizes is None:
        return point, None
    noise = user.precision * sizes
    worst = np.maximum(
        user.errors(x, f + _EVALUATOR_ROUNDINGS * noise), user.errors(x, f - _EVALUATOR_ROUNDINGS * noise)
    )
    uncertain = (worst > tolerance).nonzero()[0]
    if not len(uncertain):
        return point, None
    if (recheck := user.problem._recheck) is not None:
        other = f.copy()
        other[uncertain] = recheck(x, uncertain)
        f = np.where(user.errors(x, other) > user.errors(x, f), other, f)
        point = point._replace(f=f, residual=user.error(x, f))
    i = int(uncertain[noise[uncertain].argmax()])
    return point, Rounded(i, sizes[i]) if noise[i] > SWAMPING_RATIO * tolerance else None


def may_be_rounding(user: UserSystem, x: Vector, residual: float) -> bool:
    """A quick look, by the latest Jacobian: whether any row has terms that could explain the residual."""
    required = residual / (_LONG_SUM_CANCELLATION * ALLOWED_ROUNDINGS * user.precision)
    sizes = user.term_sizes(x, negligible=min(required, _HUGE))
    return sizes is not None and bool(sizes.max() >= required)


def limiting_row(user: UserSystem, point: Point, tolerance: float, last: bool = False) -> Rounded | None:
    """The worst row, if every pair that is beyond the tolerance is within its rounding."""
    errors = user.errors(point.x, point.f)
    roundings = _FINAL_ROUNDINGS if last else ALLOWED_ROUNDINGS
    required = violation(user, point.x, point.f) * (errors > tolerance) / (roundings * user.precision)
    rtol = PERTURBATION_ROUNDINGS * user.precision
    terms = sampled = perturbed_changes(user, point.x, point.f, rtol * required, rtol) / rtol
    if 0 < np.count_nonzero(terms < required) < np.count_nonzero(required):
        # Among many rows, the terms of some cancel in every perturbation.
        terms = np.maximum(terms, user.jac(point.x).absolute_product(point.x))
    lacking = (terms < required).nonzero()[0]
    if len(lacking) > _MAX_LONG_SUMS:
        return None
    for row in lacking:
        whole = _whole_terms(user, point, row, rtol)
        if (
            whole < _LONG_SUM_CANCELLATION * sampled[row]
            or _LONG_SUM_CANCELLATION * ALLOWED_ROUNDINGS * whole < roundings * required[row]
        ):
            return None
        terms[row] = whole
    worst = int(errors.argmax())
    return Rounded(worst, terms[worst])


def is_in_noise(user: UserSystem, point: Point, first_residual: float, tolerance: float) -> bool:
    """Whether the residual has fallen far, and each pair is within the tolerance or near its rounding."""
    if (
        point.residual > _NOISY_RESIDUAL_RATIO * first_residual
        or (terms := user.term_sizes(point.x, negligible=0.0)) is None
    ):
        return False
    allowed = np.maximum(_NOISY_ROUNDINGS * user.precision * terms, tolerance)
    return bool((user.errors(point.x, point.f) <= allowed).all())


def _whole_terms(user: UserSystem, point: Point, row: int, rtol: float) -> float:
    """The terms of a row, by a perturbation in which none cancels. The Jacobian only suggests the signs."""
    signs = np.sign(user.jac(point.x).rmatvec(np.eye(1, user.n, row)[0]))
    value = user.fun(user.project(point.x + rtol * signs * np.abs(point.x)))
    return 0.0 if value is None else float(abs(value[row] - point.f[row])) / rtol
