"""The components of a Pyomo model with their index sets, which label the rows of its tables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from mcpsolvers._frontend.studies import Component

from .values import Auxiliary


class _Place(NamedTuple):
    """Where a member stands in the model. The blocks around it add their names, sets and indices."""

    name: str
    sets: tuple[str, ...]
    key: tuple[Any, ...]


def components_of(members: Iterable[Any]) -> dict[str, Component]:
    """Group members, such as ``m.x[1]``, by component. Anything else among them is in no component."""
    groups = defaultdict(list)
    sets = {}
    known: dict[int, _Place] = {}
    for position, member in enumerate(members):
        owner, suffix = (member.owner, member.suffix) if isinstance(member, Auxiliary) else (member, "")
        if hasattr(owner, "parent_component"):
            place = _place(owner, known)
            groups[place.name + suffix].append((place.key, position))
            sets[place.name + suffix] = place.sets
    return {name: Component.of(sets[name], group) for name, group in groups.items()}


def _place(member: Any, known: dict[int, _Place]) -> _Place:
    """`known` holds the places of components, by id."""
    component = member.parent_component()
    if id(component) not in known:
        block, name = component.parent_block(), component.local_name
        if block is None or block.parent_block() is None:
            known[id(component)] = _Place(name, _set_names(component), ())
        else:
            outer = _place(block, known)
            known[id(component)] = _Place(
                f"{outer.name}.{name}", outer.sets + _set_names(component), outer.key
            )
    place = known[id(component)]
    if not component.is_indexed():
        return place
    index = member.index()
    return place._replace(key=place.key + (index if isinstance(index, tuple) else (index,)))


def _set_names(component: Any) -> tuple[str, ...]:
    """A name for each place of an index. A list or a range in place of a Set has no name."""
    if not component.is_indexed():
        return ()
    names: list[str] = []
    for factor in component.index_set().subsets(expand_all_set_operators=False):
        block = factor.parent_block()
        is_declared = block is not None and block.component(factor.local_name) is factor
        width = factor.dimen if isinstance(factor.dimen, int) else 1
        names += [factor.local_name if is_declared else "index"] * width
    return tuple(names)
