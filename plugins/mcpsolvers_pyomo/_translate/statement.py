"""Restate a Pyomo model's conditions as rows and pairs, without touching the model.

A condition pairs a variable between bounds with a function F. The variable is one of the user's
if a side of the condition is a plain variable that no other condition has taken; otherwise an
auxiliary variable is added, with an equation that makes it equal to that side.
"""

from __future__ import annotations

from collections import defaultdict
from math import inf
from operator import attrgetter
from typing import Any

from pyomo.core.expr import InequalityExpression

from mcpsolvers._frontend import ModelError

from .._agents.kkt import Derivation, Stationarity
from .._compat import arguments_of
from .._model.components import Components, active_components
from .._model.rows import (
    AT_LEAST,
    AT_MOST,
    BARE,
    EQUATION,
    EVERYBODY,
    RANGE,
    TRUE,
    Definition,
    Pair,
    Row,
    Rows,
    Side,
    declared_bounds,
    difference,
    name_of,
    read_constraint,
    read_side,
)
from .._model.values import Auxiliary, constant_value

_ONE_SIDED = (AT_LEAST, AT_MOST, TRUE)
_is_fixed = attrgetter("fixed")


class Statement(Rows):
    """The pairs and rows that a model's components state. Those derived from agents come first."""

    def __init__(self, components: Components) -> None:
        super().__init__()
        self.derivation = Derivation(components, self)
        self.n_derived_pairs = len(self.pairs)
        self._taken = set(self.derivation.claims)
        self._add_conditions(components.conditions)
        for constraint in (*components.constraints, *self.derivation.unpriced):
            _, lower, body, upper = read_constraint(constraint)
            self.rows.append(Row(constraint, "", lower, body, upper))

    def _add_conditions(self, conditions: list[Any]) -> None:
        # Conditions with a choice of variable wait for those without.
        undecided = []
        equations = []
        for condition in conditions:
            first, second = arguments_of(condition)
            first, second = self._side(first, condition), self._side(second, condition)
            if _is_equation(first, second) or _is_equation(second, first):
                equations.append((condition, first, second))
            elif first.form not in _ONE_SIDED or second.form not in _ONE_SIDED:
                self._add_box(condition, first, second)
            elif first.variable is None:
                self._add_inequalities(condition, *_variable_side_first(first, second))
            elif second.variable is None:
                self._add_inequalities(condition, first, second)
            else:
                undecided.append((condition, first, second))
        for condition, first, second in undecided:
            self._add_inequalities(condition, *sorted((second, first), key=self._unfitness))
        for condition, first, second in equations:
            self._add_equation(condition, first, second)

    def _side(self, side: Any, condition: Any) -> Side:
        inner = side
        while (
            inner.__class__ is not InequalityExpression and getattr(inner, "is_named_expression_type", bool)()
        ):
            if inner.is_indexed():
                break
            self.named.append(inner)
            inner = inner.expr
        return read_side(side, condition)

    def _unfitness(self, side: Side) -> tuple[bool, ...]:
        """Rank two plain variables; best is one whose declared bounds do not alter the condition."""
        return id(side.variable) in self._taken, *self.ask(_drawbacks, side)

    def _add_inequalities(self, condition: Any, bounded: Side, function: Side) -> None:
        """F is the slack of `function`, negated if `bounded` has an upper bound."""
        if bounded.form == TRUE:
            return  # two comparisons of numbers: nothing is left to decide
        if function.form == TRUE or self.infinity(function.bound):
            if not self.infinity(bounded.bound):  # a side that cannot bind holds the other at its bound
                self._add_pair(condition, bounded, 1.0 if bounded.form == AT_LEAST else -1.0)
        elif function.form == bounded.form:
            self._add_pair(condition, bounded, difference(function.body, function.bound))
        else:
            self._add_pair(condition, bounded, difference(function.bound, function.body))

    def _add_box(self, condition: Any, first: Side, second: Side) -> None:
        bounded, function = (second, first) if first.form == BARE else (first, second)
        if function.form == BARE and (
            bounded.form == RANGE or (bounded.form != BARE and bounded.variable is not None)
        ):
            self._add_pair(condition, bounded, function.body)
            return
        first, second = self._one_sided(first), self._one_sided(second)
        if first.form not in _ONE_SIDED or second.form not in _ONE_SIDED:
            raise ModelError(
                f"The condition {condition.name} has no single meaning. Write either two inequalities, "
                "complements(x >= 0, f >= 0), or a range against a plain expression, "
                "complements(inequality(lower, x, upper), f), or an equation, complements(f == 0, x)."
            )
        self._add_inequalities(condition, *_variable_side_first(first, second))

    def _one_sided(self, side: Side) -> Side:
        """A range with an infinite end as the inequality that it is."""
        if side.form == RANGE and self.infinity(side.upper):
            return side._replace(form=AT_LEAST)
        if side.form == RANGE and self.infinity(side.lower):
            return side._replace(form=AT_MOST)
        return side

    def _add_pair(self, condition: Any, bounded: Side, body: Any) -> None:
        variable = bounded.variable
        if variable is None or id(variable) in self._taken:
            self.derivation.refuse_claim(variable, condition)
            variable = Auxiliary(condition, ".v")
            row = Row(condition, ".definition", 0.0, difference(variable, bounded.body), 0.0)
            self.rows.append(row)
            self.definitions.append(Definition(row, variable, 1.0))
        self._taken.add(id(variable))
        self.pairs.append(Pair(condition, "", bounded.lower, body, bounded.upper, variable))

    def _add_equation(self, condition: Any, first: Side, second: Side) -> None:
        equation, other = (first, second) if _is_equation(first, second) else (second, first)
        if other.form == EQUATION:
            raise ModelError(f"Both sides of {condition.name} are equations; make each a Constraint.")
        partner = other.variable
        if equation.form == EQUATION:  # else Python found it true, and nothing is left of it
            self.rows.append(Row(condition, "", 0.0, equation.body, 0.0, partner))
        if other.form in (BARE, TRUE):
            return
        # As a bound on a paired variable the limit would change that variable's condition.
        if partner is None or id(partner) in self._taken or self.ask(_is_fixed, partner):
            self.rows.append(Row(condition, ".bounds", other.lower, other.body, other.upper))
        else:
            self.limits.append(Pair(condition, "", other.lower, 0.0, other.upper, partner))


def _drawbacks(side: Side) -> tuple[bool, bool, bool]:
    (low, high), lower, upper = declared_bounds(side.variable), *map(constant_value, (side.lower, side.upper))
    return side.variable.fixed, low > lower or high < upper, lower != 0


def _variable_side_first(first: Side, second: Side) -> tuple[Side, Side]:
    return (first, second) if second.variable is None and first.form != TRUE else (second, first)


def _is_equation(side: Side, other: Side) -> bool:
    return side.form == EQUATION or (side.form == TRUE and other.form == BARE)


def derived_conditions(model: Any) -> str:
    """One line for each condition, grouped by agent."""
    components = active_components(model)
    if not components.programs:
        raise ValueError(f"{model.name} has no active Agent.")
    statement = Statement(components)
    derivation = statement.derivation
    owner_of = {id(entry.constraint): entry.owner for entry in derivation.multipliers}
    lines = defaultdict(list)
    sources: list[Pair | Row] = [*statement.pairs, *statement.rows]
    for source in sources:
        if isinstance(source.origin, Stationarity):
            if not source.partner.fixed:
                lower, upper = declared_bounds(source.partner)
                lines[derivation.owners[id(source.partner)]].append(_line(source, lower, upper))
        elif id(source.origin) in owner_of:
            limits = (source.lower, source.upper) if isinstance(source, Pair) else (-inf, inf)
            lines[owner_of[id(source.origin)]].append(_line(source, *limits))
    text = []
    for number, (agent, (objective,), *_) in enumerate(components.programs):
        verb = "minimises" if objective.is_minimizing() else "maximises"
        text += [f"{agent.name} {verb} {objective.name}", *lines[number]]
    if lines[EVERYBODY]:
        text += ["shared constraints", *lines[EVERYBODY]]
    return "\n".join(text)


def _line(source: Pair | Row, lower: Any, upper: Any) -> str:
    name, f = source.partner.name, source.body
    low, high = (f"{bound:g}" if isinstance(bound, (int, float)) else str(bound) for bound in (lower, upper))
    if low == "-inf":
        sides = (f"{f} == 0", f"{name} free") if high == "inf" else (f"{f} <= 0", f"{name} <= {high}")
    else:
        sides = (f"{f} >= 0", f"{name} >= {low}") if high == "inf" else (str(f), f"{low} <= {name} <= {high}")
    return f"  {name_of(source)}:  {sides[0]}  complements  {sides[1]}"
