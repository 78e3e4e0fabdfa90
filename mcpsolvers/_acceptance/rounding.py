"""Solutions in which rounding could decide the verdict.

A row's rounding error is about eps (|J| |x|). Where that nears the tolerance, a small residual may be luck. A
model from a file is then evaluated again in the file's own order, as AMPL will, and the worse value counts.
Where it exceeds the tolerance, a residual within it is all that can be had. But iterates that run off reach
such sizes too, and lose the small terms that show a model to have no solution. So the size of x must be one
that the model demands, or that the start already had. In small units the same happens long before rounding:
at x = -y = 1e7, the rows x + y - 1 and x + y - 2 are both tiny beside their terms.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrix import Vector, largest
from .._model.evaluator import Point, UserSystem
from .._model.problem import row_label
from .backward_error import RELATIVE_TOLERANCE, perturbation_factors, perturbed_changes, violation
from .repair import Linearization, linearized

_MARGIN = 10.0
# Rounding of this many tolerances leaves the residual without meaning.
SWAMPED = 1e3
# How many roundings of its terms a row may be off and still be as exact as it can be.
ROUNDINGS = 8.0
# So many at the last point of a method, since nested powers round worse than sums. With a thousand, F may be
# noisier still; that is no success, but no reason to search on.
_LAST_ROUNDINGS, _NOISY_ROUNDINGS = 20.0, 1e3
# Terms are measured by a move of so many roundings. A longer one would take curvature for terms.
PERTURBATION_ROUNDINGS = 1e3
# A row whose terms cancel by this factor in a random probe is a long sum, which rounds as much worse.
_LONG, _FEW_LONG_ROWS = 4.0, 30
# Terms this many times larger than the model demands have run off.
_EXCESS = 1e3
_FALLEN = 1e-10
_SQUARABLE = 1e150
# Directions in which the matrix is singular to within the root of this are not demanded.
_DAMPING, _DIFFERENCES_DAMPING = 1e-18, 1e-11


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
    sizes = user.term_sizes(x, negligible=0.1 * tolerance / (_MARGIN * user.precision))
    if sizes is None:
        return point, None
    noise = user.precision * sizes
    worst = np.maximum(user.errors(x, f + _MARGIN * noise), user.errors(x, f - _MARGIN * noise))
    doubtful = (worst > tolerance).nonzero()[0]
    if not len(doubtful):
        return point, None
    if (recheck := user.problem._recheck) is not None:
        other = f.copy()
        other[doubtful] = recheck(x, doubtful)
        f = np.where(user.errors(x, other) > user.errors(x, f), other, f)
        point = point._replace(f=f, residual=user.error(x, f))
    i = int(doubtful[noise[doubtful].argmax()])
    return point, Rounded(i, sizes[i]) if noise[i] > SWAMPED * tolerance else None


def may_be_rounding(user: UserSystem, x: Vector, residual: float) -> bool:
    """A quick look, by the latest Jacobian: whether any row has terms that could explain the residual."""
    needed = residual / (_LONG * ROUNDINGS * user.precision)
    sizes = user.term_sizes(x, negligible=min(needed, _SQUARABLE))
    return sizes is not None and bool(sizes.max() >= needed)


def limiting_row(user: UserSystem, point: Point, tolerance: float, last: bool = False) -> Rounded | None:
    """The worst row, if every pair that is beyond the tolerance is within its rounding."""
    errors = user.errors(point.x, point.f)
    roundings = _LAST_ROUNDINGS if last else ROUNDINGS
    needed = violation(user, point.x, point.f) * (errors > tolerance) / (roundings * user.precision)
    share = PERTURBATION_ROUNDINGS * user.precision
    terms = probed = perturbed_changes(user, point.x, point.f, share * needed, share) / share
    if 0 < np.count_nonzero(terms < needed) < np.count_nonzero(needed):
        # Among many rows, the terms of some cancel in every probe.
        terms = np.maximum(terms, user.jac(point.x).absolute_product(point.x))
    lacking = (terms < needed).nonzero()[0]
    if len(lacking) > _FEW_LONG_ROWS:
        return None
    for row in lacking:
        whole = _whole_terms(user, point, row, share)
        if whole < _LONG * probed[row] or _LONG * ROUNDINGS * whole < roundings * needed[row]:
            return None
        terms[row] = whole
    worst = int(errors.argmax())
    return Rounded(worst, terms[worst])


def is_in_noise(user: UserSystem, point: Point, first_residual: float, tolerance: float) -> bool:
    """Whether the residual has fallen far, and each pair is within the tolerance or near its rounding."""
    if (
        point.residual > _FALLEN * first_residual
        or (terms := user.term_sizes(point.x, negligible=0.0)) is None
    ):
        return False
    allowed = np.maximum(_NOISY_ROUNDINGS * user.precision * terms, tolerance)
    return bool((user.errors(point.x, point.f) <= allowed).all())


def _whole_terms(user: UserSystem, point: Point, row: int, share: float) -> float:
    """The terms of a row, by a probe in which none cancels. The Jacobian only suggests the signs."""
    signs = np.sign(user.jac(point.x).rmatvec(np.eye(1, user.n, row)[0]))
    value = user.fun(user.project(point.x + share * signs * np.abs(point.x)))
    return 0.0 if value is None else float(abs(value[row] - point.f[row])) / share


def dwarfed_rows(perturbed_changes: Vector, start_f: Vector) -> Vector:
    """The rows whose terms are so large that even their value at the start would nearly pass for zero."""
    return np.asarray((np.abs(start_f) < 30 * perturbed_changes) & (start_f != 0))


def has_grown(x: Vector, start: Vector) -> Vector:
    """The variables that are far larger than they were."""
    return np.asarray(np.abs(x) > _EXCESS * np.abs(start))


def may_have_diverged(
    user: UserSystem, point: Point, start: Point, perturbed_changes: Vector, hasty: bool
) -> bool:
    """A quick look, by the latest Jacobian: whether a row is dwarfed by terms that the start did not have.

    On a fine grid that is the rule. So a `hasty` look also trusts such rows if their errors have fallen far.
    """
    if not np.count_nonzero(rows := dwarfed_rows(perturbed_changes, start.f)):
        return False
    now, before = user.term_sizes(point.x, negligible=0.0), user.term_sizes(start.x, negligible=0.0)
    if now is None or before is None or not (rows := rows & has_grown(now, before)).any():
        return False
    errors = violation(user, point.x, point.f) + user.precision * now
    return not hasty or _EXCESS * largest(errors[rows | (start.f == 0)]) > largest(start.f[rows])


def hides_nothing(user: UserSystem, point: Point, start: Point) -> bool:
    """Whether errors and rounding are too small, beside the model's usual data, to cover a contradiction."""
    data = np.abs(start.f[start.f != 0])
    noise = user.precision * user.jac(point.x).absolute_product(point.x)
    hidden = np.maximum(user.errors(point.x, point.f + noise), user.errors(point.x, point.f - noise))
    return len(data) > 0 and largest(hidden) <= RELATIVE_TOLERANCE * float(np.median(data))


def diverged_row(user: UserSystem, point: Point, start: Vector, tolerance: float) -> int | None:
    """A row with far smaller terms at the solution nearest to the start, where its error would matter."""
    system, x = linearized(user, point), point.x
    damping = _DIFFERENCES_DAMPING if isinstance(user.problem.jac, str) else _DAMPING
    demanded = _demanded(system, (x - start) / system.columns, damping)
    jac = user.jac(x)
    terms = jac.absolute_product(x)
    sizes = np.abs(start) + np.abs(demanded * system.columns)
    smaller = jac.absolute_product(sizes)
    if not user.linear and (np.abs(x) > _EXCESS * sizes).any():
        # Where variables multiply each other, the slopes have run off with them.
        nearer = user.project(start + demanded * system.columns)
        smaller = np.minimum(smaller, user.jac(nearer).absolute_product(sizes))
    noise = user.precision * terms
    matters = (noise > tolerance) | (_EXCESS * (noise + violation(user, x, point.f)) > smaller)
    rows = (matters & (terms > _EXCESS * smaller) & (system.active == 0)).nonzero()[0]
    return int(rows[0]) if len(rows) else None


def _demanded(system: Linearization, move: Vector, damping: float) -> Vector:
    """The part of a move that the rows ask for; none of it if that cannot be found out."""
    # A matrix that is plainly regular, as most are, shows it by a cheaper factorization.
    trial = system.jac.solve_combined(
        system.active, 1 - system.active, perturbation_factors(len(move), 0, 0.4)
    )
    if trial is not None and 10 * damping * largest(trial) ** 2 < 1:
        return move
    matrix = system.matrix()
    for factor in (1.0, 1e2, 1e4):
        if (part := matrix.least_squares(matrix.matvec(move), factor * damping)) is not None:
            return part
    return np.zeros(len(move))
