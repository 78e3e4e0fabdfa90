"""Find the active conditions, constraints, objectives and agents of a Pyomo model."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.mpec.complementarity import Complementarity, ComplementarityData

from mcpsolvers._frontend import ModelError

from ._agent import AgentData, SharedConstraint
from ._private import arguments_of, may_hold_components
from ._transformed import added_constraints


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
        if isinstance(component, SharedConstraint):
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
        elif isinstance(block, AgentData):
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
                "that agent's problem an MPEC. Declare it outside if the agent takes it as given."
            )
        self.found.conditions.append(condition)


def _constrains(component: Any) -> bool:
    """Whether leaving the component out would change the model's meaning."""
    if component.ctype.__name__ == "DerivativeVar":  # discretisation turns it into a Var
        return True
    if component.ctype is Suffix or not isinstance(component, ActiveComponent):
        return False
    return any(member.active for member in component.values())
