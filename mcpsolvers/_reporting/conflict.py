"""A certificate in the modeller's terms: which conditions conflict, by how much, given which bounds."""

from __future__ import annotations

import numpy as np

from .._core.records import Certificate
from .._linalg.matrix import Vector
from .._model.evaluator import UserSystem
from .names import Names, number

_SHOWN_ROWS = 5
_SHOWN_BOUNDS = 4


def describe_conflict(user: UserSystem, certificate: Certificate) -> str:
    names, is_weighted = Names(user.problem), certificate.weights != 0
    rows, weights, gap = certificate.rows[is_weighted], certificate.weights[is_weighted], certificate.gap
    conditions = [_condition(user, names, *pair) for pair in zip(rows[:_SHOWN_ROWS], weights, strict=False)]
    if len(rows) == 1:
        reach = f"at most {number(-gap, 3)}" if weights[0] > 0 else f"at least {number(gap, 3)}"
        text = f"A solution needs {conditions[0]}, but that row is {reach}"
    else:
        text = (
            f"These {len(rows)} conditions cannot all hold: {_listed(conditions, len(rows))}. "
            f"Weighted by {_listed([number(weight, 3) for weight in weights[:_SHOWN_ROWS]], len(rows))}, "
            f"they fall short by {number(gap, 3)}"
        )
    if not certificate.proved:
        text += " at every point tried"
    held = certificate.rows[~is_weighted]
    lower, upper = (
        variables[~np.isin(variables, held)] for variables in (certificate.lower, certificate.upper)
    )
    if limits := [*_bounds(names, upper, "<=", user.upper), *_bounds(names, lower, ">=", user.lower)]:
        text += f", given {_listed(limits[:_SHOWN_BOUNDS], len(lower) + len(upper))}"
    if len(held):
        text += f". The sign of {names.rows(held)} holds {names.variables(held)} on its bound"
    if certificate.proved:
        return f"{text}. Check the data and signs of {'that row' if len(rows) == 1 else 'these rows'}."
    return f"{text}. That is no proof, and the option exhaustive=True searches on."


def _condition(user: UserSystem, names: Names, row: int, weight: float) -> str:
    is_free = not (user.has_lower[row] or user.has_upper[row])
    is_equation = is_free or (user.equations is not None and user.equations[row])
    return f"{names.row(row)} {'=' if is_equation else '>=' if weight > 0 else '<='} 0"


def _bounds(names: Names, variables: Vector, relation: str, bounds: Vector) -> list[str]:
    return [f"{names.variable(j)} {relation} {number(bounds[j], 4)}" for j in variables[:_SHOWN_BOUNDS]]


def _listed(shown: list[str], count: int) -> str:
    return ", ".join(shown) + (f" and {count - len(shown)} more" if count > len(shown) else "")
