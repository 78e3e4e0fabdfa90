"""The derivative by p of F in the free rows, and of the bound in the others."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, hstack, vstack

from .._linalg.matrix import Vector, finite
from .._model.evaluator import UNDEFINED, UserSystem, guarded
from .._model.inputs import as_bounds
from .._model.problem import ParametricProblem
from .implicit import Flat
from .point import SolutionPoint

# The longest step, relative to the parameter, for a row of few digits in which the usual one is lost.
_LONGEST_STEP = 0.1


class _Evaluation(NamedTuple):
    """x on the bounds that some parameters give, with F there."""

    x: Vector
    f: Vector
    bounds: tuple[Vector, Vector]


class Forcing:
    """Differences in p with the active variables carried along by their bounds, so F stays in its box."""

    def __init__(self, model: ParametricProblem, flat: Flat, point: SolutionPoint) -> None:
        self._model, self._flat, self._point = model, flat, point
        self._bounds = point.system.lower, point.system.upper
        self._sizes = np.where(point.free, point.term_sizes(), np.abs(point.x))
        self._step: float = point.precision ** (1 / 3)
        # A change below this fraction of a value has lost too many digits to be a difference.
        self._resolved = min(4e6 * point.precision, 1e-4)
        self._at_p = self._evaluate(flat.values)
        self._kinks = np.zeros(0, dtype=np.intp)
        self._centre: Vector | None = None

    def matrix(self, given: Any, kinks: Vector) -> tuple[Any, list[int]]:
        """The right-hand sides for `Sensitivity`, and the parameters for which there is none.

        After a row for each pair come three blocks for the pairs `kinks`: F, and the two bounds.
        """
        point, self._kinks = self._point, kinks
        free, count = point.free, len(self._flat.values)
        at_kinks = [point.term_sizes()[kinks], *2 * [np.abs(point.x[kinks])]]
        self._sizes = np.concatenate([self._sizes, *at_kinks])
        self._centre = self._values(self._at_p)
        if given is None:
            given, differenced = csc_array((len(self._sizes), count)), list(range(count))
        else:
            kink_rows = given[kinks]
            given.data[~free[given.indices]] = 0.0
            given = csc_array(vstack([given, kink_rows, csc_array((2 * len(kinks), count))]))
            differenced = (
                [k for k in range(count) if self._moves_a_bound(k)] if self._model.has_moving_bounds else []
            )
        if differenced:
            columns = {k: csc_array(self._column(k)[:, None]) for k in differenced}
            given = csc_array(hstack([columns[k] if k in columns else given[:, [k]] for k in range(count)]))
        undefined = ~np.isfinite(given.data)
        rough = np.unique(given.indptr.searchsorted(undefined.nonzero()[0], side="right") - 1)
        given.data[undefined] = 0.0
        return given, rough.tolist()

    def relative_changes(self) -> list[Vector]:
        """F_p dp in every row, for two dp with entries of about the size of p's; zero where undefined."""
        values, changes = self._flat.values, [np.zeros(len(self._sizes))]
        centre = self._at_p
        for shares in np.random.default_rng(0).uniform(0.5, 1.5, (2, len(values))):
            moved = self._evaluate(values * (1 + (-1) ** len(changes) * self._step * shares))
            if centre is not None and moved is not None:
                changes.append((moved.f - centre.f) / self._step)
        return changes

    def random_changes(self) -> tuple[Vector, Vector] | None:
        """A dp with entries of about the size of p's, and the change of every F with the active variables."""
        values = self._flat.values
        dp = np.where(values == 0, 1.0, values) * np.random.default_rng(0).uniform(0.5, 1.5, len(values))
        ahead, behind = (self._evaluate(values + sign * self._step * dp) for sign in (1, -1))
        return None if ahead is None or behind is None else (dp, (ahead.f - behind.f) / (2 * self._step))

    def parted_bounds(self, pairs: Vector) -> tuple[Vector, Vector]:
        """The bounds, with those of the fixed variables `pairs` as far apart as a step in p pulls them."""
        lower, upper = self._bounds
        if self._model.has_moving_bounds and pairs.any():
            for k in range(len(self._flat.values)):
                for _, (low, high) in filter(None, self._places_beside(k)):
                    parted = pairs & (low < high)
                    lower = np.where(parted, np.minimum(lower, low), lower)
                    upper = np.where(parted, np.maximum(upper, high), upper)
        return lower, upper

    def _shifted(self, k: int, step: float) -> Vector:
        values = self._flat.values.copy()
        values[k] += step
        return values

    def _place(self, values: Vector) -> tuple[Vector, tuple[Vector, Vector]] | None:
        """x on the bounds that these parameters give, with those bounds; None if there are none."""
        point, (lower, upper) = self._point, self._bounds
        if self._model.has_moving_bounds:
            if (stated := guarded(self._model.bounds, self._flat.restore(values))) is UNDEFINED:
                return None
            try:
                lower, upper = as_bounds(stated, len(point.x))
            except ValueError:  # such as a capacity of zero, made negative
                return None
        x = np.where(point.mask < 0, lower, np.where(point.mask > 0, upper, point.x))
        return (x, (lower, upper)) if finite(x) else None

    def _places_beside(self, k: int) -> list[tuple[Vector, tuple[Vector, Vector]] | None]:
        step = self._step * max(abs(self._flat.values[k]), 1.0)
        return [self._place(self._shifted(k, sign * step)) for sign in (1, -1)]

    def _moves_a_bound(self, k: int) -> bool:
        active, kinks = ~self._point.free, self._kinks
        bound = np.where(self._point.mask < 0, *self._bounds)[active]
        return any(
            place is None
            or (place[0][active] != bound).any()
            or (np.array(place[1]) != self._bounds)[:, kinks].any()
            for place in self._places_beside(k)
        )

    def _evaluate(self, values: Vector) -> _Evaluation | None:
        if (place := self._place(values)) is None:
            return None
        x, bounds = place
        f = UserSystem(self._model.problem(x, self._flat.restore(values), bounds)).fun(x)
        return None if f is None else _Evaluation(x, f, bounds)

    def _values(self, there: _Evaluation | None) -> Vector | None:
        """What the rows of `matrix` are the derivatives of."""
        if there is None:
            return None
        kinks = self._kinks
        sides = (np.nan_to_num(side[kinks], posinf=0.0, neginf=0.0) for side in there.bounds)
        return np.concatenate([np.where(self._point.free, there.f, there.x), there.f[kinks], *sides])

    def values_at(self, p: Vector) -> Vector | None:
        """F in the free rows and the bound in the others."""
        values = self._values(self._evaluate(p))
        return None if values is None else values[: len(self._point.x)]

    def _column(self, k: int) -> Vector:
        """A step in proportion to the parameter, and longer ones for rows in which that leaves no trace."""
        step = self._step * (abs(self._flat.values[k]) or 1.0)
        column = self._difference(k, step)
        while (
            step < 1e-2 * self._step
            and (unresolved := np.abs(step * column) <= self._resolved * self._sizes).any()
        ):
            step = min(max(1e3 * step, 1e-9 * self._step), self._step)
            longer = self._difference(k, step)
            column = np.where(unresolved & np.isfinite(longer), longer, column)
        if self._step > 1e-2 * _LONGEST_STEP:
            # In single precision even that step leaves few digits. A longer one counts if it agrees.
            noise = 4 * self._point.precision * self._sizes / step
            longer = self._difference(k, step * _LONGEST_STEP / self._step)
            column = np.where(np.abs(longer - column) <= noise, longer, column)
        return column

    def _difference(self, k: int, step: float) -> Vector:
        """The slope of a parabola through three points; NaN where its two secants disagree, as at a kink.

        The steps are unequal, because equal ones would agree on an odd function such as a cube root.
        """
        secants = []
        for length in (step, -0.5 * step, 2 * step, -step):
            value = self._values(self._evaluate(self._shifted(k, length)))
            if value is not None and self._centre is not None:
                secants.append((length, (value - self._centre) / length))
            if len(secants) == 2:
                (a, along_a), (b, along_b) = secants
                allowed = (
                    max(1e-2, 20 * self._step) * np.abs(along_a) + self._resolved * self._sizes / step + 1e-3
                )
                slope = (b * along_a - a * along_b) / (b - a)
                return np.where(np.abs(along_a - along_b) <= allowed, slope, np.nan)
        return np.full(len(self._sizes), np.nan)
