"""The members of a slice such as ``m.q[i, :]``.

Pyomo searches the whole Var for them, so thousands of agents that each own a slice would take quadratic time.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import product
from math import prod
from typing import Any

from ._private import plain_slice


def members_of(items: Iterable[Any]) -> Iterable[Any]:
    """What iterating over `items` gives. A plain slice of a product of sets is looked up instead."""
    if (sliced := plain_slice(items)) is None:
        return items
    component, fixed, width = sliced
    factors = list(component.index_set().subsets())
    if len(factors) < 2 or not all(factor.isfinite() and isinstance(factor.dimen, int) for factor in factors):
        return items
    if sum(factor.dimen for factor in factors) != width:
        return items
    choices, offset = [], 0
    for factor in factors:
        choices.append(
            _matching(factor, {k: fixed[offset + k] for k in range(factor.dimen) if offset + k in fixed})
        )
        offset += factor.dimen
    if prod(map(len, choices)) > len(component):  # a Var that has few of its possible members
        return items
    indices = (sum(parts, ()) for parts in product(*choices))
    return [component[index] for index in indices if index in component]


def _matching(factor: Any, fixed: dict[int, Any]) -> list[tuple[Any, ...]]:
    """The members of a set, as tuples, that have the `fixed` values by position."""
    if len(fixed) == factor.dimen:
        return [tuple(fixed.values())]
    members = (member if factor.dimen > 1 else (member,) for member in factor)
    return [member for member in members if all(member[k] == value for k, value in fixed.items())]
