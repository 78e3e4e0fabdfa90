"""Why a point within the tolerance is no solution, in the modeller's names."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from .boundary import Point
from .inputs import label
from .problem import Problem
from .user_system import UserSystem


class Cause(Enum):
    INACCURATE = "F is not small beside the terms of its row"
    UNDERFLOW = "F is zero only by underflow or rounding"
    DIVERGED = "x is so large that its terms hide the rest of F"
    UNCHECKED = "only a factorization can tell whether x has run off"


class Rejection(NamedTuple):
    """A refused point, and its worst pair."""

    point: Point
    row: int
    backward_error: float
    """F as a share of the terms of that row, itself included."""
    cause: Cause = Cause.INACCURATE

    def sentence(self, user: UserSystem) -> str:
        i, problem = self.row, user.problem
        x, f = self.point.x[i], self.point.f[i]
        row, variable = row_label(problem, i), label(problem.names, i)
        if self.cause is Cause.UNDERFLOW:
            return (
                f"{row} is zero at {variable} = {x:.6g} only because it has faded below what a float can "
                "hold. Start nearer to a solution, or add bounds that keep the variables from running off."
            )
        if self.cause is Cause.DIVERGED:
            return (
                f"The variables of {row} have run off to sizes that hide its smaller terms. "
                "The model may have no solution: look for rows that contradict each other."
            )
        gap = min(x - user.lower[i], user.upper[i] - x)
        if 0 < gap < abs(f):
            return (
                f"{variable} is {gap:.1e} from its bound with {row} = {f:.2g}, but on the bound F is "
                "undefined or other pairs fail. If these are prices, fix a numeraire."
            )
        return (
            f"{row} = {f:.2g} at {variable} = {x:.6g} is small only because all its terms are. If F fades "
            "as variables run off, start nearer or add bounds; if prices collapse, fix a numeraire; if the "
            "units are tiny, choose larger ones."
        )


def row_label(problem: Problem, index: int) -> str:
    return label_of_row(problem.names, problem.row_names, index)


def label_of_row(names: Sequence[str] | None, row_names: Sequence[str] | None, index: int) -> str:
    """A row without a name of its own goes by its variable's."""
    if row_names is None and names is not None:
        return f"F[{label(names, index)}]"
    return label(row_names, index, "F")
