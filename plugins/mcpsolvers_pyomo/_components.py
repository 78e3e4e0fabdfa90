"""Find the active conditions, constraints and objectives of a Pyomo model."""

from __future__ import annotations

from typing import Any, NamedTuple

from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.mpec.complementarity import Complementarity, ComplementarityData

from mcpsolvers._frontend import ModelError

# The constraints that the mpec transformations put inside a condition.
_ADDED_BY_PYOMO = frozenset({"c", "e", "ve", "bc", "ccon", "ccon_l", "ccon_u"})


class Components(NamedTuple):
    conditions: list[Any]
    constraints: list[Any]
    objectives: list[Any]


def active_components(model: Any) -> Components:
    """Collect from `model` and its blocks; raise on an active component that we would have to ignore."""
    if isinstance(model, Block) and model.is_indexed():
        raise TypeError(f"{model.name} is an indexed block; solve one of its members, or its parent.")
    if not isinstance(model, BlockData):
        raise TypeError(
            f"Expected a pyomo.environ ConcreteModel or Block, not {type(model).__name__}; "
            "pyomo.kernel models are not supported."
        )
    if not model.parent_component().is_constructed():
        raise ModelError(f"The model {model.name} is abstract; solve the result of create_instance().")
    # Keyed by identity, because a Reference offers the same object a second time.
    conditions: dict[int, Any] = {}
    found: dict[Any, dict[int, Any]] = {Constraint: {}, Objective: {}}
    blocks = [model]
    visited = {id(model)}
    for block in blocks:  # grows while it is read
        for component in block.component_objects(active=True, descend_into=False):
            kind = component.ctype
            if kind in found:
                found[kind].update((id(member), member) for member in component.values() if member.active)
            elif kind is Block or kind is Complementarity:
                # A transformation such as mpec.nl retypes a condition as a Block and fills it with
                # its own version. The user's statement is still there, and is all that we read.
                for member in component.values():
                    if not member.active:
                        continue
                    if isinstance(member, ComplementarityData):
                        conditions[id(member)] = member
                        if member._decl:  # nearly always empty, and far quicker to ask than to search
                            found[Constraint].update((id(row), row) for row in _own_constraints(member))
                    elif id(member) not in visited:
                        visited.add(id(member))
                        blocks.append(member)
            elif _constrains(component):
                raise ModelError(
                    f"{component.name} is an active {kind.__name__}, which a complementarity problem "
                    "cannot hold; transform or deactivate it."
                )
    return Components(
        [condition for condition in conditions.values() if hasattr(condition, "_args")],
        list(found[Constraint].values()),
        list(found[Objective].values()),
    )


def _own_constraints(condition: Any) -> list[Any]:
    """What the modeller has put inside a condition, which is a block."""
    inside = condition.component_data_objects(Constraint, active=True, descend_into=False)
    return [row for row in inside if row.parent_component().local_name not in _ADDED_BY_PYOMO]


def _constrains(component: Any) -> bool:
    """Whether leaving the component out would change the model's meaning."""
    if component.ctype.__name__ == "DerivativeVar":  # discretisation turns it into a Var
        return True
    if component.ctype is Suffix or not isinstance(component, ActiveComponent):
        return False
    return any(member.active for member in component.values())
