"""Find the active conditions, constraints, objectives and agents of a model, transformed or not."""

from __future__ import annotations

import random
from collections import deque
from collections.abc import Iterator
from math import isclose, isfinite, isnan
from typing import Any, NamedTuple

from pyomo.core import Block, Constraint, Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import EqualityExpression
from pyomo.mpec.complementarity import Complementarity, ComplementarityData

from mcpsolvers._frontend import ModelError

from .._compat import arguments_of, may_hold_components
from .values import parts, value_at

_STATE_A_LEADER = (
    "put its objective on the model instead of in an Agent, and call "
    "mcpsolvers_pyomo.solve_mpec(model, its_variables)"
)


class AgentMark:
    """The base by which one agent is recognised. `Agent` itself is built on this package."""

    __slots__ = ()


class SharedMark:
    """The same for `SharedConstraint`."""

    __slots__ = ()


class Program(NamedTuple):
    """What an agent declares: its optimisation problem."""

    agent: Any
    objectives: list[Any]
    constraints: list[Any]
    variables: list[Any]
    multipliers: list[tuple[Any, Any]]


class Components(NamedTuple):
    """The constraints and objectives are those outside any agent."""

    conditions: list[Any]
    constraints: list[Any]
    objectives: list[Any]
    programs: list[Program]
    shared: list[Any]
    transformed: list[Any]
    """The conditions to which a transformation has added components."""
    blocks: list[Any]

    def fingerprint(self) -> list[Any]:
        """Objects that stay the very same until the model is edited other than in a named expression."""
        marks = [*self.conditions, *map(arguments_of, self.conditions)]
        holders: list[Components | Program] = [self, *self.programs]
        for part in holders:
            marks += [None, *part.constraints, *(constraint.expr for constraint in part.constraints)]
            marks += [item for goal in part.objectives for item in (goal, goal.expr, goal.sense)]
        for program in self.programs:
            marks += [program.agent, *program.variables, None]
            marks += [item for pair in program.multipliers for item in pair]
        return [*marks, *self.shared, *(constraint.expr for constraint in self.shared)]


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
    return _Search(model).found


class _Search:
    def __init__(self, model: Any) -> None:
        self.found = Components([], [], [], [], [], [], [])
        self._seen = {id(model)}  # a Reference offers the same object a second time
        self._waiting: deque[tuple[Any, Program | None]] = deque()
        self._enter(model, None)
        # References come last, since what they point to belongs to the agent that declares it, if to any.
        references: list[tuple[Any, Program | None]] = []
        while self._waiting or references:
            if not self._waiting:
                self._read(*references.pop())
                continue
            block, program = self._waiting.popleft()
            self.found.blocks.append(block)
            for component in block.component_objects(active=True, descend_into=False):
                if component.is_reference():
                    references.append((component, program))
                else:
                    self._read(component, program)

    def _read(self, component: Any, program: Program | None) -> None:
        kind, owner = component.ctype, program or self.found
        if isinstance(component, SharedMark):
            self.found.shared.extend(self._new_members(component))
        elif kind is Constraint:
            owner.constraints.extend(self._new_members(component))
        elif kind is Objective:
            owner.objectives.extend(self._new_members(component))
        elif kind is Block or kind is Complementarity:
            for member in self._new_members(component):
                self._enter(member, program)
        elif _constrains(component):
            raise ModelError(
                f"{component.name} is an active {kind.__name__}, which a complementarity problem "
                "cannot hold; transform or deactivate it."
            )

    def _new_members(self, component: Any) -> Iterator[Any]:
        seen = self._seen
        for member in component.values():
            if member.active and id(member) not in seen:
                seen.add(id(member))
                yield member

    def _enter(self, block: Any, program: Program | None) -> None:
        if isinstance(block, ComplementarityData):
            self._add_condition(block, program)
            if not may_hold_components(block):
                return
            # A transformation fills a condition with its own version; we read the user's statement.
            if added := added_constraints(block):
                self._seen.update(map(id, added))
                self.found.transformed.append(block)
        elif issubclass(type(block), AgentMark):
            if program is not None:
                raise ModelError(
                    f"The agent {block.name} is inside the agent {program.agent.name}, but agents choose at "
                    "the same time. For a Nash game, declare them side by side. If the outer one leads "
                    f"(Stackelberg), {_STATE_A_LEADER}."
                )
            program = Program(block, [], [], block.owned_variables(), block.stated_multipliers())
            self.found.programs.append(program)
        self._waiting.append((block, program))

    def _add_condition(self, condition: Any, program: Program | None) -> None:
        if arguments_of(condition) is None:
            raise ModelError(
                f"The condition {condition.name} has no arguments that can be read. Give it some with "
                "set_value(complements(...)), or deactivate it."
            )
        if program is not None:
            raise ModelError(
                f"The condition {condition.name} is inside the agent {program.agent.name}, which would make "
                "that agent's problem an MPEC. Declare it outside if the agent takes it as given. If the "
                f"agent foresees its effect, {_STATE_A_LEADER}."
            )
        self.found.conditions.append(condition)


def _constrains(component: Any) -> bool:
    """Whether leaving the component out would change the model's meaning."""
    if component.ctype.__name__ == "DerivativeVar":  # discretisation turns it into a Var
        return True
    if component.ctype is Suffix or not isinstance(component, ActiveComponent):
        return False
    return any(member.active for member in component.values())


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
