"""Points whose residual is small for a wrong reason: underflow, a pole at a bound, or divergence.

Underflow. exp(-x) is zero at 800, and tanh(x) - 1 at 20, just as max(0, 1 - x) is at 2. The edge of the zero
region tells them apart. Beyond a true edge F grows as a power of the distance, so that it is soon many times
larger. An asymptote is as good as constant over so short a way.

Poles. The natural residual counts a variable near its bound as being on it. That misleads where F has a pole,
as 1/x does, or depends on ratios: prices without a numeraire can shrink together until any ratios pass.

Divergence. At x = -y = 1e7, the rows x + y - 1 and x + y - 2 are both tiny beside their terms. So the size of
x must be one that the model demands, or that the start already had.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrix import Matrix, Vector, largest
from .._model.evaluator import Point, UserSystem, evaluated
from .backward_error import RELATIVE_TOLERANCE, inaccurate_rows, perturbation_factors, violation
from .repair import linearized

# A perturbation over which a multiple root, or the edge of a zero region, shows its growth.
WIDE_RTOL = 0.02
# A change of this many times a row's noise is real.
SIGNAL_TO_NOISE = 30.0
# The edge may be any number of octaves from the anchor, so the first bisections are of the exponent.
_EDGE_OCTAVES = 1000.0
_EXPONENT_BISECTIONS = 10
_MANTISSA_BISECTIONS = 24
# This far beyond a true edge, relative to the way from the anchor, F has grown by the factor below.
_BEYOND_EDGE = 2e-4
_EDGE_GROWTH = 4.0
# The bisections are dear, and rows that underflow seldom come alone.
_MAX_ROWS_BISECTED = 3
_NEAR_UNDERFLOW = 1e-300
# What cancellation leaves of data, as in 0.1 + 0.2 - 0.3, is tiny and has few significant bits.
_DATA_ROUNDING = 1e-13
_BITS_AFTER_CANCELLATION = 12
# The fractions of their distance from a bound at which variables are tried, for a limit.
_NEARER_FRACTION = 1e-4
_NEAREST_FRACTION = 1e-150
# The same for a limit at zero, where squares of the variables must not underflow.
_VANISHING_FRACTION = 1e-50
# Terms this many times larger than the model demands have diverged.
_DIVERGENCE_RATIO = 1e3
# Directions in which the matrix is singular to within the root of this are not demanded.
_EXACT_DAMPING = 1e-18
_DIFFERENCES_DAMPING = 1e-11
# A matrix that is nearer to singular still counts as regular if it fixes x to this fraction of itself.
_MAX_FORWARD_ERROR = 1e-4
# The shortest move is sought so often, as long as some variable shrinks to the fraction below.
_MAX_REWEIGHTINGS = 4
_REWEIGHTING_GAIN = 0.3
# A unit that fell faster would magnify the rounding errors of the round before.
_MIN_UNIT_RATIO = 1e-2
# A row depends on others if this much of a right side of about 1 cannot be met in it.
_DEPENDENCE_FRACTION = 1e-4
# An error beyond the tolerance is excused unexamined only below this fraction of the data, which is the
# rounding of terms a million times as large.
_UNEXAMINED_ERROR = 2e-10
# Data below this, both in themselves and beside the largest, are round-off from the modeller's arithmetic.
_ROUND_OFF_DATA = 1e-9


def insensitive_rows(f: Vector, changes: Vector, start_f: Vector, rtol: float, precision: float) -> Vector:
    """The rows that pass for zero, and change so little under a perturbation that it may be only noise."""
    insensitive = changes <= max(1e-3 * rtol, 10 * precision) * np.abs(start_f)
    return np.asarray(insensitive & (np.abs(f) <= changes))


def noise_levels(f: Vector, changes: Vector) -> Vector:
    """The values that an insensitive row must exceed to count as nonzero."""
    return np.asarray(SIGNAL_TO_NOISE * np.maximum(changes, np.abs(f)))


def exceeds_noise(perturbed_f: Vector, levels: Vector, start_f: Vector, precision: float) -> Vector:
    """The rows that are nonzero at the `widely_perturbed` point, by more than a flicker of their last bit."""
    return np.asarray(np.abs(perturbed_f) > np.where(levels, levels, 10 * precision * np.abs(start_f)))


def widely_perturbed(x: Vector, upper: Vector) -> Vector:
    """x moved by some hundredths, and its zeros, which no factor moves, a little into the box."""
    factors = perturbation_factors(x.shape[-1], 0, WIDE_RTOL)
    return np.where(x == 0, np.where(upper > 0, 1e-8, -1e-8) * factors, x * factors)


def anchors(x: Vector, start: Vector) -> tuple[Vector, ...]:
    """Points at which a row that has underflowed at x is likely to be nonzero."""
    return start, 0 * x, 1e-3 * x


def underflowed_row(
    user: UserSystem, point: Point, insensitive: Vector, noise: Vector, start: Point
) -> int | None:
    """One of the `insensitive` rows, whose change was only `noise`, that is zero by underflow."""
    levels = noise_levels(point.f, noise)
    if (moved := user.fun(user.project(widely_perturbed(point.x, user.upper)))) is not None:
        insensitive = insensitive & ~exceeds_noise(moved, levels, start.f, user.precision)
    for anchor in anchors(point.x, start.x):
        if not np.count_nonzero(insensitive):
            break
        anchor = user.project(anchor)
        there = start.f if np.array_equal(anchor, start.x) else user.fun(anchor)
        if there is None:
            continue
        nonzero = np.abs(there) > SIGNAL_TO_NOISE * levels
        for row in (insensitive & nonzero).nonzero()[0][:_MAX_ROWS_BISECTED].tolist():
            if _is_asymptote(user, point, Point(anchor, there, np.nan), row, levels[row]):
                return int(row)
        insensitive = insensitive & ~nonzero
    return None


def _is_asymptote(user: UserSystem, point: Point, anchor: Point, row: int, level: float) -> bool:
    """Whether the row, which is within `level` at the point but not at the anchor, has no edge between."""

    def value(way: float) -> float:
        f = user.fun(user.project(anchor.x + way * (point.x - anchor.x)))
        return np.nan if f is None else float(f[row])

    nonzero, zero = 2.0**-_EDGE_OCTAVES, 1.0
    for number in range(_EXPONENT_BISECTIONS + _MANTISSA_BISECTIONS):
        middle = nonzero**0.5 * zero**0.5 if number < _EXPONENT_BISECTIONS else 0.5 * (nonzero + zero)
        nonzero, zero = (nonzero, middle) if abs(value(middle)) <= level else (middle, zero)
    edge, beyond = value(nonzero), value(nonzero * (1 - _BEYOND_EDGE))
    # A step function is constant beyond its edge too, but its values are not negligible.
    is_negligible = abs(edge) <= max(1e3 * user.precision * abs(anchor.f[row]), 2 * level)
    f = point.f.copy()
    f[row] = edge
    has_no_edge = abs(edge) < _NEAR_UNDERFLOW or abs(beyond) < _EDGE_GROWTH * abs(edge)
    return is_negligible and has_no_edge and bool(violation(user, point.x, f)[row])


def rounded_constants(user: UserSystem, point: Point, rows: Vector, start: Point) -> Vector:
    """Those of the rows that are the same everywhere, and zero but for rounding."""
    few_bits = np.ldexp(np.frexp(point.f)[0], _BITS_AFTER_CANCELLATION) % 1 == 0
    rows = rows & few_bits & (np.abs(point.f) <= _DATA_ROUNDING)
    for x in (widely_perturbed(point.x, user.upper), *anchors(point.x, start.x)):
        if rows.any() and (f := user.fun(user.project(x))) is not None:
            rows = rows & (f == point.f)
    return np.asarray(rows)


def holds_in_the_limit(user: UserSystem, point: Point, bounds: Vector, rtol: float) -> bool:
    """Whether the point tends to a solution on `bounds`, where F itself is undefined, as x log x is at 0.

    The variables go far nearer, each by a factor of its own. Their F must keep its sign without growing,
    and no other row may notice. A logarithm takes its time to change sign, so the sign is checked again
    at the very end of the way.
    """
    gap = point.x - bounds
    moved = gap != 0
    nearer = evaluated(user, bounds + gap * _NEARER_FRACTION ** perturbation_factors(user.n, 0, 0.2))
    if nearer is None:
        return False
    growth = nearer.f[moved] / point.f[moved]
    if not ((growth >= 0) & (growth <= 2)).all():
        return False
    last = np.where(moved, np.nextafter(bounds + gap * _NEAREST_FRACTION, point.x), point.x)
    if (f := user.fun(last)) is not None and (np.sign(f) * np.sign(point.f) < 0)[moved].any():
        return False
    return not inaccurate_rows(user, nearer.x, nearer.f, rtol, among=~moved).any()


def vanishes_in_the_limit(user: UserSystem, point: Point, limit: Vector, rtol: float) -> bool:
    """The same for variables that tend to zero within their bounds, where F is undefined, as x^3 / |x| is.

    Here each inaccurate row must tend to zero with them.
    """
    nearer = evaluated(
        user, limit + (point.x - limit) * _VANISHING_FRACTION ** perturbation_factors(user.n, 0, 0.1)
    )
    if nearer is None:
        return False
    rows = inaccurate_rows(user, nearer.x, nearer.f, rtol)
    return bool((np.abs(nearer.f) <= _VANISHING_FRACTION**0.5 * np.abs(point.f))[rows].all())


def dwarfed_rows(changes: Vector, start_f: Vector) -> Vector:
    """The rows whose terms are so large that even their value at the start would nearly pass for zero."""
    return np.asarray((np.abs(start_f) < 30 * changes) & (start_f != 0))


def has_grown(x: Vector, start: Vector) -> Vector:
    """The variables that are far larger than they were."""
    return np.asarray(np.abs(x) > _DIVERGENCE_RATIO * np.abs(start))


def may_have_diverged(user: UserSystem, point: Point, start: Point, changes: Vector) -> bool:
    """A quick check, by the latest Jacobian: whether a row is dwarfed by terms that the start did not have.

    A differential operator on k nodes has terms up to k^2 times its data. So k such rows are trusted if their
    terms are no larger, and their errors have fallen far below the data.
    """
    if not (n_dwarfed := np.count_nonzero(rows := dwarfed_rows(changes, start.f))):
        return False
    now, before = user.term_sizes(point.x, negligible=0.0), user.term_sizes(start.x, negligible=0.0)
    if now is None or before is None or not (rows := rows & has_grown(now, before)).any():
        return False
    errors, data = violation(user, point.x, point.f) + user.precision * now, largest(start.f[rows])
    is_like_a_grid = largest(now[rows]) <= float(n_dwarfed) ** 2 * data
    return not is_like_a_grid or _DIVERGENCE_RATIO * largest(errors[rows | (start.f == 0)]) > data


def hides_nothing(user: UserSystem, point: Point, start: Point, within_tolerance: bool = True) -> bool:
    """Whether errors and rounding are too small to cover a contradiction in the data, however large x is.

    Rows are taken at unit length. The data are those of the rows whose terms have grown, if they have any.
    """
    jac, x, f = user.jac(point.x), point.x, point.f
    terms, weights = jac.absolute_product(x), 1 / np.maximum(jac.row_norms(), 1e-300)
    grown = has_grown(terms, jac.absolute_product(start.x))
    # F at a poor start overstates the data, which are the constant terms.
    constants = weights * np.minimum(np.abs(start.f), np.abs(start.f - jac.matvec(start.x)))
    present = constants > 1e3 * user.precision * weights * np.abs(start.f)
    present &= (constants > _ROUND_OFF_DATA * largest(constants)) | (np.abs(start.f) > _ROUND_OFF_DATA)
    data = constants[present & grown if (present & grown).any() else present]
    noise = user.precision * terms
    hidden = np.maximum(user.errors(x, f + noise), user.errors(x, f - noise))
    fraction = RELATIVE_TOLERANCE if within_tolerance else _UNEXAMINED_ERROR
    return len(data) > 0 and largest((weights * hidden)[grown]) <= fraction * float(np.median(data))


def diverged_row(user: UserSystem, point: Point, start: Point, tolerance: float) -> int | None:
    """A row whose error would matter, were its terms of the size that the model demands.

    If the Newton matrix is regular, the point is the only solution nearby, and its size is demanded.
    """
    system, x = linearized(user, point), point.x
    is_differenced = isinstance(user.problem.jac, str)
    damping = _DIFFERENCES_DAMPING if is_differenced else _EXACT_DAMPING
    # A matrix that is plainly regular, as most are, shows it by a cheaper factorization.
    probe = perturbation_factors(user.n, 0, 0.4)
    trial = system.jac.solve_combined(system.active, 1 - system.active, probe)
    inverse_norm = np.inf if trial is None else largest(trial)
    uncertainty = largest(system.residual) + user.precision ** (0.5 if is_differenced else 1)
    if 10 * damping * inverse_norm**2 < 1 or inverse_norm * uncertainty < _MAX_FORWARD_ERROR:
        return None
    matrix, jac = system.matrix(), user.jac(x)
    terms, is_equation = jac.absolute_product(x), system.active == 0
    errors = np.maximum(user.precision * terms, violation(user, x, point.f))
    # The variables whose size is to excuse an error count most.
    excusing = jac.transposed().absolute_product((errors > tolerance) / np.maximum(terms, 1e-300)) * np.abs(x)
    units = np.where(excusing > _MIN_UNIT_RATIO, _MIN_UNIT_RATIO, 1.0)
    move = _shortest_move(matrix, (x - start.x) / system.columns, start.x / system.columns, units, damping)
    sizes = np.abs(start.x) + np.abs(move * system.columns)
    smaller = jac.absolute_product(sizes)
    if not user.linear and (np.abs(x) > _DIVERGENCE_RATIO * sizes).any():
        # Where variables multiply each other, the slopes have diverged with them.
        nearer = user.project(start.x + move * system.columns)
        smaller = np.minimum(smaller, user.jac(nearer).absolute_product(sizes))
    matters = (errors > tolerance) | (_DIVERGENCE_RATIO * errors > smaller)
    rows = matters & (terms > _DIVERGENCE_RATIO * smaller) & is_equation
    swamped = is_equation & (start.f != 0) & (errors > tolerance)
    is_hidden = errors > RELATIVE_TOLERANCE * np.abs(start.f)
    if not rows.any() and (swamped & is_hidden).any():
        # Rows that depend on each other must agree in their data, which rounding must therefore not hide.
        unreachable = probe - _row_space_part(matrix.transposed(), probe, damping)
        dependent = swamped & (np.abs(unreachable) > _DEPENDENCE_FRACTION)
        rows = dependent & is_hidden[dependent].all()
    return int(rows.argmax()) if rows.any() else None


def _shortest_move(matrix: Matrix, move: Vector, start: Vector, units: Vector, damping: float) -> Vector:
    """The part of a move that the rows ask for; none of it if that cannot be found out.

    The shortest move in the point's own units makes light of large variables, and so takes off only part of
    their excess. Where some `units` are below 1, it is therefore sought again in those that it suggests.
    """
    first, left = np.abs(move) + np.abs(start), np.ones(len(move))
    for _ in range(_MAX_REWEIGHTINGS if units.min() < 1 else 1):
        rescaled = matrix.scaled(1 / np.maximum(matrix.absolute_product(units), 1e-300), units)
        move = units * _row_space_part(rescaled, move / units, damping)
        before, left = left, np.where(first > 0, (np.abs(move) + np.abs(start)) / first, 1.0)
        if (left >= _REWEIGHTING_GAIN * before).all():
            break
        units = units * np.clip(left / np.maximum(before, 1e-300), _MIN_UNIT_RATIO, 1.0)
    return move


def _row_space_part(matrix: Matrix, move: Vector, damping: float) -> Vector:
    for factor in (1.0, 1e2, 1e4):
        if (part := matrix.least_squares(matrix.matvec(move), factor * damping)) is not None:
            return part
    return np.zeros(len(move))
