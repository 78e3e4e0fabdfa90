"""The state of each pair at a point: which case applies, and how far it is from holding."""

from __future__ import annotations

import numpy as np

from .._core.driver import ACCEPTABLE_TOLERANCE
from .._linalg.matrix import Vector
from .._model.evaluator import UserSystem
from .names import Names, number

CASES = ("lower", "between", "upper", "fixed", "equation", "outside")
LOWER, BETWEEN, UPPER, FIXED, EQUATION, OUTSIDE = range(6)
_PLACES = ("at lower", "between", "at upper", "fixed", "equation", "outside its bounds")
_CONDITIONS = ("F >= 0", "F = 0", "F <= 0", "", "F = 0", "")


class Pairs:
    """x and F, in which NaN marks a row that is undefined."""

    def __init__(
        self, user: UserSystem, x: Vector, f: Vector, tolerance: float = ACCEPTABLE_TOLERANCE
    ) -> None:
        self.x, self.f, self.tolerance = x, f, tolerance
        self.lower, self.upper, self.equations = user.lower, user.upper, user.equations
        self.names = Names(user.problem)
        with np.errstate(invalid="ignore"):
            errors = np.abs(user.residual(x, f))
        if user.equations is not None:
            outside = np.abs(x - user.project(x))
            errors = np.where(user.equations, np.maximum(np.abs(f), outside), errors)
        errors[~np.isfinite(f)] = np.inf
        self.errors = errors

    def violated(self) -> int:
        return int(np.count_nonzero(self.errors > self.tolerance))

    def worst(self, count: int) -> Vector:
        """The pairs beyond the tolerance, worst first and at most `count`."""
        which = (self.errors > self.tolerance).nonzero()[0]
        if len(which) > count > 0:
            sizes = self.errors[which]
            cut = np.partition(sizes, -count)[-count]
            which = np.concatenate([which[sizes > cut], which[sizes == cut][:count]])
        return which[np.argsort(-self.errors[which], kind="stable")][:count]

    def cases(self, which: Vector | slice = slice(None)) -> Vector:
        """Indices into CASES."""
        x, f, lower, upper = self.x[which], self.f[which], self.lower[which], self.upper[which]
        low, high = x - lower <= self.tolerance, upper - x <= self.tolerance
        cases = np.where(high & ~(low & (f >= 0)), UPPER, np.where(low, LOWER, BETWEEN))
        cases[lower == upper] = FIXED
        if self.equations is not None:
            cases[self.equations[which]] = EQUATION
        cases[(lower - x > self.tolerance) | (x - upper > self.tolerance)] = OUTSIDE
        return cases

    def binding(self, which: Vector | slice = slice(None)) -> Vector:
        """A mask of the variables that rightly rest on a bound with F nonzero. Fixed ones do not count."""
        cases = self.cases(which)
        resting = ((cases == LOWER) | (cases == UPPER)) & (self.errors[which] <= self.tolerance)
        return np.asarray(resting & (np.abs(self.f[which]) > self.tolerance))

    def verdict(self, index: int, case: int) -> str:
        """'at lower, F >= 0' for a pair that holds, 'at lower, needs F >= 0' for one that does not."""
        if not np.isfinite(self.f[index]):
            return f"{_PLACES[case]}, F undefined"
        if not _CONDITIONS[case]:
            return _PLACES[case]
        needs = "needs " if self.errors[index] > self.tolerance else ""
        return f"{_PLACES[case]}, {needs}{_CONDITIONS[case]}"

    def phrase(self, index: int) -> str:
        """'price = 0 in [0, inf] has market = -2 (needs >= 0)'."""
        x, lower, upper, f = (number(part[index]) for part in (self.x, self.lower, self.upper, self.f))
        needs = _CONDITIONS[self.cases(np.array([index]))[0]].removeprefix("F ").removeprefix("= ")
        return (
            f"{self.names.variable(index)} = {x} in [{lower}, {upper}] has {self.names.row(index)} = {f}"
            + (f" (needs {needs})" if needs else "")
        )
