"""What to say of a solution of a model that is homogeneous in its prices.

Without a numeraire it is one of a ray. With one, the numeraire's row is released, but should hold all the
same by Walras's law.
"""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING

import numpy as np

from .._acceptance.collapse import choose_numeraire, scalable
from .._core.records import ACCEPTABLE_TOLERANCE
from .._linalg.pattern import entry_rows
from .._model.evaluator import UserSystem
from .._reporting.names import Names
from .._reporting.numeraire import no_numeraire

if TYPE_CHECKING:
    from .._core.records import Outcome
    from .._linalg.matrix import Vector
    from .._nl.square import ModelProblem

# Each round costs one pass over the Jacobian. A fixed price settles a whole economy in a few.
_MAX_ELIMINATION_ROUNDS = 50
_EULER_RTOL = 1e-9
# The errors of all other rows, weighted by their prices, add up in the numeraire's.
_WALRAS_ERROR_GROWTH = 1e3


def numeraire_warnings(problem: ModelProblem, outcome: Outcome) -> list[str]:
    """A warning if a solution is one of a ray, or does not meet its numeraire's row."""
    if not outcome.success or problem.jac.linear or any("no numeraire" in text for text in outcome.warnings):
        return []
    names, x, f, (lower, upper) = Names(problem), outcome.x, outcome.fun, problem.bounds
    if (prices := _open_prices(problem, x, f)) is not None:
        return [no_numeraire(names, prices, choose_numeraire(prices, x, problem.x0, lower))]
    unmet = np.flatnonzero((lower == upper) & (x != 0) & (np.abs(f) > ACCEPTABLE_TOLERANCE))
    if unmet.size == 1 and breaks_walras_law(problem, x, j := int(unmet[0]), outcome.residual):
        return [f"With the numeraire {names.variable(j)} fixed, {walras_fails(names.row(j), f[j])}"]
    return []


def breaks_walras_law(problem: ModelProblem, x: Vector, j: int, residual: float) -> bool:
    """Whether variable j alone sets the level of prices, and its row misses by more than the others do."""
    released = copy.copy(problem)
    released.bounds = lower, upper = problem.bounds[0].copy(), problem.bounds[1].copy()
    lower[j], upper[j] = -np.inf, np.inf
    f = problem.fun(x)
    allowed = ACCEPTABLE_TOLERANCE * np.abs(_terms(problem, x)[slice(*problem.jac.indptr[j : j + 2])]).sum()
    if not abs(f[j]) > allowed + _WALRAS_ERROR_GROWTH * residual:
        return False
    prices = _open_prices(released, x, f)
    return prices is not None and j in prices


def walras_fails(row: str, value: float) -> str:
    return (
        f"the other rows hold but {row} is {value:.6g}, where Walras's law would make it 0. "
        "Look for an income that is not spent, or a payment that nobody receives."
    )


def _open_prices(problem: ModelProblem, x: Vector, f: Vector) -> Vector | None:
    """The variables whose common factor is left open, if there are any."""
    with np.errstate(all="ignore"):
        user = UserSystem(problem)
        if user.linear or not _may_be_homogeneous(user, _terms(problem, x), f):
            return None
        from .._diagnose.numeraire import prices_without_numeraire

        return prices_without_numeraire(user, x, f)


def _terms(problem: ModelProblem, x: Vector) -> Vector:
    """J_ij x_j over the Jacobian's pattern."""
    with np.errstate(all="ignore"):
        terms: Vector = np.nan_to_num(problem.jac.values(x) * x[problem.jac.indices])
    return terms


def _may_be_homogeneous(user: UserSystem, terms: Vector, f: Vector) -> bool:
    """Rule out nearly every healthy model with one Jacobian and no factorization.

    By Euler's theorem, the terms J_ij x_j of the prices in row i add up to 0 or to F_i. So a variable is no
    price if its term exceeds what the candidates' terms of the other sign can cancel. In a linear row, either
    no variable is a price, or all are and there is no constant. And some price must occur nonlinearly.
    """
    jac, n = user.problem.jac, len(f)
    rows, columns = entry_rows(jac.indptr), jac.indices
    terms = terms * (user.lower < user.upper)[rows]
    sides, sizes = 2 * rows + (terms < 0), np.abs(terms)
    rounding = _EULER_RTOL * np.bincount(rows, sizes, n)
    is_linear = np.bincount(rows, ~jac.constant, n) == 0
    is_candidate = scalable(user)
    for _ in range(_MAX_ELIMINATION_ROUNDS):
        sizes *= is_candidate[columns]
        totals = np.bincount(sides, sizes, 2 * n)
        has_remainder = is_linear & (
            np.abs(totals[::2] - totals[1::2] - f) > rounding + _EULER_RTOL * np.abs(f)
        )
        is_excessive = sizes > totals[sides ^ 1] + (np.abs(f) + rounding)[rows]
        if not (excluded := columns[(sizes > 0) & (is_excessive | has_remainder[rows])]).size:
            break
        is_candidate[excluded] = False
    return bool(((sizes > 0) & ~jac.constant).any() and np.bincount(rows, sizes > 0, n).max() > 1)
