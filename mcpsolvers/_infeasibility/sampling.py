"""Evidence about an F whose formulas are unknown. Samples can refute a conflict, but never prove one.

A tangent may stand for the condition F_i >= 0 if F_i lies nowhere above it, as a linear or concave row does
not. So a conflict among tangents is believed if no sample, near or far, contradicts one of them. A single row
is believed to be impossible if it keeps the wrong sign even where its variables all move in its favour.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from .._core.driver import Clock
from .._core.records import Certificate
from .._model.evaluator import Point, UserSystem, evaluated
from .._model.system import scattered
from .farkas import Inequalities
from .relaxation import required_signs

# Of the logarithms of the samples. The near ones come first, since they settle most cases.
_SPREADS = (0.1, 0.5, 1.5, 3.0, 6.0) * 6
# Evidence needs so many points at which F is defined.
_MIN_SAMPLES = 8
# A row is off its tangent if by more than this many times the error of its terms.
_TANGENT_MARGIN = 100.0
_CLIMBED_ROWS = 3
_CLIMBING_FACTORS = (1.2, 2.0, 10.0, 1e2, 1e4, 1e8)
# A row that comes this near to zero, relative to its value at the best point, may well reach it.
_NEAR_ZERO_FRACTION = 0.05


class Sampler:
    def __init__(self, user: UserSystem, start: Point, clock: Clock) -> None:
        self._user, self._start, self._clock = user, start, clock
        self._random, self._spreads = np.random.default_rng(0), iter(_SPREADS)
        self._samples: list[Point] = []
        self.best = start
        """The best point of the solve, which is a sample too."""

    def _points(self) -> Iterator[Point]:
        yield from (self.best, self._start, *self._samples)
        for spread in self._spreads:
            self._clock.check("sampling F")
            centre = self._start if len(self._samples) % 2 else self.best
            if point := evaluated(self._user, scattered(self._user, centre.x, spread, self._random)):
                self._samples.append(point)
                yield point

    def refute(self, system: Inequalities, certificate: Certificate) -> Inequalities | None:
        """The tangents that remain, if a sample contradicts one that the certificate uses."""
        used_below, used_above = (certificate.rows[sign * certificate.weights > 0] for sign in (1, -1))
        for point in chain(self._points(), self._on_limiting_bounds(certificate)):
            activity = system.product(point.x)
            noise = _TANGENT_MARGIN * system.cancellation * (system.terms(point.x) + np.abs(point.f))
            # A side that is absent gives an infinite difference, of the sign that refutes nothing.
            is_above = point.f - (activity - system.row_lower) > noise
            is_below = point.f - (activity - system.row_upper) < -noise
            if is_above[used_below].any() or is_below[used_above].any():
                return system.without_sides(is_above, is_below)
        return None if len(self._samples) >= _MIN_SAMPLES else system.without_sides(used_below, used_above)

    def _on_limiting_bounds(self, certificate: Certificate) -> Iterator[Point]:
        """Where the tangents come nearest to holding."""
        user, x = self._user, self.best.x.copy()
        x[certificate.lower], x[certificate.upper] = (
            user.lower[certificate.lower],
            user.upper[certificate.upper],
        )
        if point := evaluated(user, x):
            yield point

    def row_of_constant_sign(self) -> Certificate | None:
        """A row that has the wrong sign wherever it is tried."""
        (at_least, at_most), f = required_signs(self._user), self.best.f
        signs = 1.0 * (at_least & (f < 0)) - (at_most & (f > 0))
        gaps = -signs * f
        for point in self._points():
            gaps = np.minimum(gaps, -signs * point.f)
            if not (remaining := (gaps > _NEAR_ZERO_FRACTION * np.abs(f)).nonzero()[0]).size:
                return None
        if len(self._samples) < _MIN_SAMPLES:
            return None
        for row in remaining[np.argsort(-(gaps / np.abs(f))[remaining], kind="stable")][:_CLIMBED_ROWS]:
            gap = min(gaps[row], self._least_gap(row, signs[row]))
            if gap > _NEAR_ZERO_FRACTION * abs(f[row]):
                none = np.zeros(0, dtype=np.intp)
                return Certificate(np.array([row]), signs[[row]], none, none, float(gap), False)
        return None

    def _least_gap(self, row: int, sign: float) -> float:
        """How near the row comes to zero as each variable moves ever further the way that helps."""
        user, gap = self._user, np.inf
        for centre in (self.best, self._start):
            x, gradient = centre.x, sign * user.jac(centre.x).rmatvec(np.eye(1, user.n, row)[0])
            sizes, ways = np.where(x == 0, 1.0, np.abs(x)), np.sign(gradient)
            for factor in _CLIMBING_FACTORS:
                outward = user.project(x + ways * sizes * (factor - 1))
                # F is often undefined at zero, so a variable may also only approach it.
                for moved in (outward, np.where(ways * x < 0, user.project(x / factor), outward)):
                    if (f := user.fun(moved)) is not None:
                        gap = min(gap, -sign * f[row])
                if gap <= 0:
                    return gap
        return gap
