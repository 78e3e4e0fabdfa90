"""Models that have been through one of Pyomo's transformations."""

from __future__ import annotations

import random
from collections.abc import Iterator
from math import isclose, isfinite, isnan
from typing import TYPE_CHECKING, Any

from pyomo.core import Block, Constraint, Var
from pyomo.core.expr import EqualityExpression

from mcpsolvers._frontend import ModelError

from ._private import arguments_of
from ._values import parts, value_at

if TYPE_CHECKING:
    from ._components import Components

# The variables that the mpec transformations add to a condition, and the equations that define them.
_DEFINITIONS = (("bv", "bc"), ("v", "e"), ("v", "ve"))
_OTHER_ADDITIONS = ("c", "ccon", "ccon_l", "ccon_u")


def added_constraints(condition: Any) -> list[Any]:
    """The constraints in a condition that a transformation put there. A name alone does not tell."""
    added = [equation for _, equation, _ in _definitions(condition)]
    # An `e` without `bc` is the modeller's own.
    if any(equation.local_name != "e" for equation in added):
        others = (_scalar(condition, name, Constraint) for name in _OTHER_ADDITIONS)
        return added + [constraint for constraint in others if constraint is not None]
    copy = _scalar(condition, "c", Constraint)
    if copy is not None and any(
        _same_equation(copy.expr, side, condition) for side in arguments_of(condition)
    ):
        return [copy]
    return []


def added_values(conditions: list[Any], point: dict[int, float]) -> list[tuple[Any, float]]:
    """The variables that a transformation added, with their values at `point`."""
    values = (
        (v, value_at(body, point)) for condition in conditions for v, _, body in _definitions(condition)
    )
    return [(variable, value) for variable, value in values if isfinite(value)]


def refuse_rescaled(components: Components) -> None:
    """`core.scale_model` changes the units of the variables, but not the conditions that hold them."""
    blocks = list(components.blocks)
    outer = blocks[0].parent_block() if blocks else None
    while outer is not None:
        blocks.append(outer)
        outer = outer.parent_block()
    maps = [found for block in blocks if (found := vars(block).get("component_scaling_factor_map"))]
    scaled = {id(component) for factors in maps for component, factor in factors.items() if factor != 1}
    if not scaled:
        return
    held = [(p.agent, [part for pair in p.multipliers for part in pair]) for p in components.programs]
    for condition in components.conditions:
        sides = (side if isinstance(side, tuple) else (side,) for side in arguments_of(condition))
        held.append((condition, list(parts(part for side in sides for part in side))))
    for owner, members in held:
        for part in members:
            if id(part) in scaled:
                raise ModelError(
                    f"core.scale_model has rescaled {part.name}, but it does not rewrite {owner.name}, which "
                    "holds it. Solve the unscaled model; the solver scales it by itself."
                )


def _definitions(condition: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Each added variable, its equation, and the expression that it equals."""
    for variable_name, equation_name in _DEFINITIONS:
        variable, equation = (
            _scalar(condition, variable_name, Var),
            _scalar(condition, equation_name, Constraint),
        )
        if variable is not None and equation is not None and equation.expr.__class__ is EqualityExpression:
            left, right = equation.expr.args
            if left is variable or right is variable:
                yield variable, equation, right if left is variable else left


def _scalar(block: Any, name: str, kind: type) -> Any:
    component = block.component(name)
    is_one = component is not None and component.ctype is kind and not component.is_indexed()
    return component if is_one and len(component) else None


def _same_equation(first: Any, second: Any, condition: Any) -> bool:
    """Whether two equations have the same gap at a random point, or else a transformation's mark."""
    if first.__class__ is not EqualityExpression or second.__class__ is not EqualityExpression:
        return False
    draw = random.Random(0).uniform
    point = {id(part): draw(0.5, 1.0) for part in parts([first, second]) if part.is_variable_type()}
    gaps = [abs(value_at(e.args[0], point) - value_at(e.args[1], point)) for e in (first, second)]
    return condition.ctype is Block if all(map(isnan, gaps)) else isclose(*gaps)
