"""Derive the agents' KKT conditions, as pairs and rows.

An agent minimises (s = 1) or maximises (s = -1) f over its own x, subject to constraints on bodies g. With y
the derivative of the optimal f by a constraint's bound b, which is Pyomo's dual,

    s (grad f - sum of y grad g)   is complementary to   x within its bounds, and
    s (g - b)                      is complementary to   y, with the sign that the constraint allows.

These signs make the Jacobian of a convex problem monotone. A range takes a slack w within its bounds, with
g = w, and w complementary to s y. A shared constraint has one y for all agents: the variational equilibrium.

Y. Kim and M. C. Ferris, Solving equilibrium problems using extended mathematical programming,
Mathematical Programming Computation 11 (2019), 457-501.

Keep the multipliers of a solve with its agents, as the variables keep their values.

The next solve starts from them, and `sensitivity` and `pair_table` need them. They are stored on the agents,
so that a clone has them too.
"""

from __future__ import annotations

from collections import defaultdict
from math import inf
from typing import Any, NamedTuple

from pyomo.core import maximize

from mcpsolvers._frontend import ModelError

from .._compat import arguments_of
from .._model.components import Components, Program
from .._model.rows import (
    AT_LEAST,
    AT_MOST,
    EQUATION,
    EVERYBODY,
    Definition,
    Pair,
    Row,
    Rows,
    Side,
    declared_bounds,
    difference,
    read_constraint,
)
from .._model.values import Auxiliary, parts
from .gradients import Differentiator, NotDifferentiableError, Terms, times, total


class Multiplier(NamedTuple):
    constraint: Any
    variable: Any
    source: Pair | Row
    """The row that states the constraint."""
    owner: int
    """The number of the agent, or EVERYBODY."""


class Stationarity(NamedTuple):
    """The origin of the row that an agent's variable is paired with."""

    agent: Any
    variable: Any

    @property
    def name(self) -> str:
        return f"{self.agent.name}.d({self.variable.name})"


class Derivation:
    """Adds the conditions of the agents among `components` to `rows`.

    Attributes
    ----------
    owners : dict
        The number of the agent that chooses a variable, by the variable's id.
    claims : dict
        The agent or constraint that determines each of those variables and stated multipliers, by id.
    multipliers : list of Multiplier
    unpriced : list
        Constraints that hold no variable of their agents, and so are ordinary ones.
    """

    def __init__(self, components: Components, rows: Rows) -> None:
        self._rows, self.programs = rows, components.programs
        self.owners: dict[int, int] = {}
        self.claims: dict[int, Any] = {}
        self.multipliers: list[Multiplier] = []
        self.unpriced: list[Any] = []
        self._stated: dict[int, tuple[Any, int]] = {}
        self._signs = [_sign(program) for program in self.programs]
        self._read_claims(components)
        terms: Terms = defaultdict(list)
        owned: list[set[int]] = [set() for _ in self.programs]
        for key, number in self.owners.items():
            owned[number].add(key)
        for number, program in enumerate(self.programs):
            differentiator, sign = Differentiator(owned[number], rows.named), self._signs[number]
            seeds = [(program.objectives[0].expr, sign)]
            for constraint in program.constraints:
                seeds += self._priced(constraint, read_constraint(constraint), differentiator, number, sign)
            _add_gradient(differentiator, seeds, terms, program.agent)
        for constraint in components.shared:
            self._add_shared(constraint, terms)
        self._add_stationarity(components, terms)

    def refuse_claim(self, variable: Any, claimant: Any) -> None:
        if (earlier := self.claims.get(id(variable))) is not None and earlier is not claimant:
            raise ModelError(
                f"The variable {variable.name} has two owners, {earlier.name} and {claimant.name}. Each "
                "variable is chosen by one agent, or is one constraint's multiplier, or has one condition."
            )

    def _read_claims(self, components: Components) -> None:
        shared = set(map(id, components.shared))
        for number, program in enumerate(self.programs):
            own = set(map(id, program.constraints))
            for constraint, variable in program.multipliers:
                if not constraint.active:
                    continue
                if id(constraint) not in own and id(constraint) not in shared:
                    raise ModelError(
                        f"{program.agent.name} names a multiplier for {constraint.name}, which is neither "
                        "its own constraint nor a SharedConstraint."
                    )
                if self._stated.setdefault(id(constraint), (variable, number))[0] is not variable:
                    raise ModelError(f"The constraint {constraint.name} has been given two multipliers.")
                self.refuse_claim(variable, constraint)
                self.claims[id(variable)] = constraint
        for number, program in enumerate(self.programs):
            prices = {id(variable) for _, variable in program.multipliers}
            for variable in program.variables:
                if id(variable) not in prices:
                    self.refuse_claim(variable, program.agent)
                    self.claims[id(variable)], self.owners[id(variable)] = program.agent, number

    def _add_shared(self, constraint: Any, terms: Terms) -> None:
        side = read_constraint(constraint)
        if id(constraint) in self._stated:
            sign = self._signs[self._stated[id(constraint)][1]]
        else:
            bound = {self.owners[id(part)] for part in parts([side.body]) if id(part) in self.owners}
            sign = max((self._signs[number] for number in bound), default=1)
        differentiator = Differentiator(self.owners, self._rows.named)
        seeds = self._priced(constraint, side, differentiator, EVERYBODY, sign)
        _add_gradient(differentiator, seeds, terms, constraint)

    def _priced(
        self, constraint: Any, side: Side, differentiator: Differentiator, owner: int, sign: int
    ) -> list[tuple[Any, Any]]:
        """State a constraint with its multiplier; return its term in the Lagrangian, as a seed."""
        if differentiator.depends(side.body) or id(constraint) in self._stated:
            stated = self._stated.get(id(constraint))
            variable = Auxiliary(constraint, ".dual") if stated is None else stated[0]
            source = self._add_constraint(constraint, side, variable, sign)
            self.multipliers.append(Multiplier(constraint, variable, source, owner))
            return [(side.body, times(-sign, variable))]
        self.unpriced.append(constraint)
        return []

    def _add_constraint(self, constraint: Any, side: Side, multiplier: Any, sign: int) -> Pair | Row:
        rows, direction = self._rows, {AT_LEAST: sign, AT_MOST: -sign}.get(side.form, 0)
        lower, upper = 0.0 if direction > 0 else -inf, 0.0 if direction < 0 else inf
        # A bound of the multiplier's own must not release the constraint, as it would in a pair.
        is_narrowed = not isinstance(multiplier, Auxiliary) and rows.ask(
            _is_narrowed, (constraint, multiplier, lower, upper)
        )
        source: Pair | Row
        if side.form == EQUATION and is_narrowed:
            source = Row(constraint, "", 0.0, times(sign, difference(side.body, side.upper)), 0.0, multiplier)
            rows.rows.append(source)
        elif side.form == EQUATION or (direction and not is_narrowed and not rows.infinity(side.bound)):
            body = difference(side.body, side.bound) if sign > 0 else difference(side.bound, side.body)
            source = Pair(constraint, "", lower, body, upper, multiplier)
            rows.pairs.append(source)
        else:
            slack = Auxiliary(constraint, ".body")
            source = Row(constraint, "", 0.0, times(sign, difference(side.body, slack)), 0.0, multiplier)
            rows.rows.append(source)
            rows.definitions.append(Definition(source, slack, -sign))
            rows.pairs.append(
                Pair(constraint, ".sign", side.lower, times(sign, multiplier), side.upper, slack)
            )
        return source

    def _add_stationarity(self, components: Components, terms: Terms) -> None:
        """A variable that is in none of its agent's expressions needs a row only if another holds it."""
        idle = self.owners.keys() - terms.keys()
        if idle:
            idle -= set(map(id, parts(_expressions(components))))
        pairs = []
        for program in self.programs:
            for key, variable in {id(variable): variable for variable in program.variables}.items():
                if key in self.owners and key not in idle:
                    origin = Stationarity(program.agent, variable)
                    pairs.append(Pair(origin, "", -inf, total(terms[key]), inf, variable))
        self._rows.pairs[:0] = pairs


def _sign(program: Program) -> int:
    if len(program.objectives) != 1:
        names = ", ".join(objective.name for objective in program.objectives[:3])
        found = f"{len(program.objectives)} ({names})" if names else "none"
        raise ModelError(
            f"The agent {program.agent.name} needs exactly one active Objective, but has {found}."
        )
    return -1 if program.objectives[0].sense == maximize else 1


def _is_narrowed(subject: tuple[Any, Any, float, float]) -> bool:
    constraint, multiplier, lower, upper = subject
    low, high = declared_bounds(multiplier)
    if (lower == 0 and high <= 0 and low < 0) or (upper == 0 and low >= 0 and high > 0):
        raise ModelError(
            f"The dual of {constraint.name} is never {'negative' if lower == 0 else 'positive'}, but the "
            f"bounds of its multiplier {multiplier.name} allow nothing else. The dual is the change in the "
            "objective as the bound rises; with variables on both sides, Pyomo reads a >= b as b - a <= 0. "
            "Write the constraint with a constant on one side, as in a - b >= 0."
        )
    return low > lower or high < upper


def _add_gradient(differentiator: Differentiator, seeds: list[Any], terms: Terms, owner: Any) -> None:
    try:
        differentiator.add_gradient(seeds, terms)
    except NotDifferentiableError as error:
        raise ModelError(
            f"{owner.name} applies {error} to an agent's own variable, so no KKT conditions can be derived."
        ) from None


def _expressions(components: Components) -> list[Any]:
    stated = [side for condition in components.conditions for side in arguments_of(condition)]
    found = [part for side in stated for part in (side if isinstance(side, tuple) else (side,))]
    found += [constraint.expr for constraint in components.shared]
    holders: list[Components | Program] = [components, *components.programs]
    for part in holders:
        found += [component.expr for component in (*part.constraints, *part.objectives)]
    return found


class Answer(NamedTuple):
    """One agent's part of a solution. Those of shared constraints are kept by the first agent."""

    values: list[float | None]
    constraints: list[Any]
    duals: list[float]


def remember(derivation: Derivation, point: dict[int, float], loaded: bool) -> None:
    """Keep the multipliers at `point`. Unless `loaded`, they count once the variables have its values."""
    answers = [
        Answer([point.get(id(variable), variable.value) for variable in program.variables], [], [])
        for program in derivation.programs
    ]
    for constraint, variable, _, owner in derivation.multipliers:
        if isinstance(variable, Auxiliary) and id(variable) in point:
            answers[max(owner, 0)].constraints.append(constraint)
            answers[max(owner, 0)].duals.append(point[id(variable)])
    for program, answer, current in zip(derivation.programs, answers, _current(derivation), strict=True):
        program.agent._answers = (answer, None) if loaded else (current, answer)


def recall(derivation: Derivation) -> None:
    """Give the added multipliers the values that were kept."""
    duals: dict[int, float] = {}
    for answer in _current(derivation):
        if answer is not None:
            duals.update(zip(map(id, answer.constraints), answer.duals, strict=True))
    for constraint, variable, _, _ in derivation.multipliers:
        if isinstance(variable, Auxiliary):
            variable.value = duals.get(id(constraint))


def _current(derivation: Derivation) -> list[Answer | None]:
    """Each agent keeps the answer that was last loaded, and one that the user may have loaded since."""
    kept = [program.agent._answers for program in derivation.programs]
    is_taken = all(
        offered is not None and offered.values == [variable.value for variable in program.variables]
        for program, (_, offered) in zip(derivation.programs, kept, strict=True)
    )
    return [offered if is_taken else loaded for loaded, offered in kept]
