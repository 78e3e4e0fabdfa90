"""Restate a Pyomo model's conditions as rows and pairs, without touching the model.

A condition pairs a variable between bounds with a function F. The variable is one of the user's
if a side of the condition is a plain variable that no other condition has taken; otherwise an
auxiliary variable is added, with an equation that makes it equal to that side.
"""

from __future__ import annotations

from math import inf, isfinite
from typing import Any, NamedTuple

from pyomo.core import ConcreteModel, VarList

from mcpsolvers._frontend import ModelError

from ._components import Components
from ._sides import AT_LEAST, AT_MOST, BARE, EQUATION, RANGE, TRUE, Side, difference, negated, read_side


class Pair(NamedTuple):
    """`variable` in [lower, upper] is complementary to F = body - offset."""

    condition: Any
    variable: Any
    lower: float
    upper: float
    body: Any
    offset: float


class Row(NamedTuple):
    """lower <= body <= upper must hold; `partner` is the variable that the modeller named for it."""

    condition: Any
    suffix: str
    lower: float
    body: Any
    upper: float
    partner: Any = None


class Statement:
    """The pairs and rows that a model's components state at the present values of its parameters."""

    def __init__(self, components: Components) -> None:
        self.components = components
        self.pairs: list[Pair] = []
        self.released: list[Pair] = []
        """Pairs whose variable is fixed, and whose F is therefore unrestricted."""
        self.rows: list[Row] = []
        self.optional_rows: list[Row] = []
        """Equations whose partner is fixed, such as the market of a numeraire."""
        self.limits: list[Row] = []
        """Bounds that an equation's condition puts on its partner."""
        self._scratch = ConcreteModel()
        self._scratch.auxiliary = VarList()
        self._taken: set[int] = set()

        # Conditions with a choice of variable wait for those without.
        undecided = []
        equations = []
        for condition in components.conditions:
            first, second = condition._args
            first, second = read_side(first, condition), read_side(second, condition)
            if _is_equation(first, second) or _is_equation(second, first):
                equations.append((condition, first, second))
            elif first.form not in _ONE_SIDED or second.form not in _ONE_SIDED:
                self._add_box(condition, first, second)
            elif first.variable is None:
                self._add_inequalities(condition, *self._variable_side_first(first, second))
            elif second.variable is None:
                self._add_inequalities(condition, first, second)
            else:
                undecided.append((condition, first, second))
        for condition, first, second in undecided:
            self._add_inequalities(condition, *sorted((second, first), key=self._unfitness))
        for condition, first, second in equations:
            self._add_equation(condition, first, second)

    def add_placeholder(self) -> None:
        """Give a model whose variables are all fixed the one variable that a .nl file needs."""
        self.pairs.append(Pair(_Placeholder, self._scratch.auxiliary.add(), 0.0, 0.0, 0.0, 0.0))

    def pair_unused_partners(self, used: list[Any]) -> bool:
        """Pair with F = 0 each limited variable that is in no row, so that its limit holds; True if any."""
        seen, before = set(map(id, used)), len(self.pairs)
        for limit in self.limits:
            if id(limit.partner) not in seen:
                seen.add(id(limit.partner))
                self.pairs.append(Pair(limit.condition, limit.partner, limit.lower, limit.upper, 0.0, 0.0))
        return len(self.pairs) > before

    def auxiliary_ids(self) -> set[int]:
        return set(map(id, self._scratch.auxiliary.values()))

    def is_auxiliary(self, variable: Any) -> bool:
        return variable.parent_component() is self._scratch.auxiliary

    @staticmethod
    def _variable_side_first(first: Side, second: Side) -> tuple[Side, Side]:
        return (first, second) if second.variable is None and first.form != TRUE else (second, first)

    def _unfitness(self, side: Side) -> tuple[bool, ...]:
        """Rank two plain variables; best is one whose declared bounds do not alter the condition."""
        variable = side.variable
        lower, upper = variable.bounds
        narrowed = (lower is not None and lower > side.lower) or (upper is not None and upper < side.upper)
        return id(variable) in self._taken, variable.fixed, narrowed, side.lower != 0

    def _add_inequalities(self, condition: Any, bounded: Side, function: Side) -> None:
        """F is the slack of `function`, negated if `bounded` has an upper bound."""
        if bounded.form == TRUE:
            return  # two comparisons of numbers: nothing is left to decide
        sign = 1.0 if bounded.form == AT_LEAST else -1.0
        if function.form == TRUE or function.bound == (inf if function.form == AT_MOST else -inf):
            if isfinite(bounded.bound):  # a side that cannot bind holds the other at its bound
                self._add_pair(condition, bounded, sign, 0.0)
        elif function.form == bounded.form:
            self._add_pair(condition, bounded, function.body, function.bound)
        else:
            self._add_pair(condition, bounded, negated(function.body), -function.bound)

    def _add_box(self, condition: Any, first: Side, second: Side) -> None:
        bounded, function = (second, first) if first.form == BARE else (first, second)
        if function.form == BARE and (
            bounded.form == RANGE or (bounded.form != BARE and bounded.variable is not None)
        ):
            self._add_pair(condition, bounded, function.body, 0.0)
            return
        first, second = _one_sided(first), _one_sided(second)
        if first.form not in _ONE_SIDED or second.form not in _ONE_SIDED:
            raise ModelError(
                f"The condition {condition.name} has no single meaning. Write either two inequalities, "
                "complements(x >= 0, f >= 0), or a range against a plain expression, "
                "complements(inequality(lower, x, upper), f), or an equation, complements(f == 0, x)."
            )
        self._add_inequalities(condition, *self._variable_side_first(first, second))

    def _add_pair(self, condition: Any, bounded: Side, body: Any, offset: float) -> None:
        variable = bounded.variable
        if variable is None or id(variable) in self._taken:
            variable = self._scratch.auxiliary.add()
            definition = difference(variable, bounded.body)
            self.rows.append(Row(condition, ".definition", 0.0, definition, 0.0, variable))
        self._taken.add(id(variable))
        pair = Pair(condition, variable, bounded.lower, bounded.upper, body, offset)
        (self.released if variable.fixed else self.pairs).append(pair)

    def _add_equation(self, condition: Any, first: Side, second: Side) -> None:
        equation, other = (first, second) if _is_equation(first, second) else (second, first)
        if other.form == EQUATION:
            raise ModelError(f"Both sides of {condition.name} are equations; make each a Constraint.")
        partner = other.variable
        if equation.form == EQUATION:  # else Python found it true, and nothing is left of it
            row = Row(condition, "", 0.0, equation.body, 0.0, partner)
            (self.optional_rows if partner is not None and partner.fixed else self.rows).append(row)
        if other.form not in (BARE, TRUE):
            limit = Row(condition, ".bounds", other.lower, other.body, other.upper, partner)
            # As a bound on a paired variable the limit would change that variable's condition.
            as_bound = partner is not None and not partner.fixed and id(partner) not in self._taken
            (self.limits if as_bound else self.rows).append(limit)


class _Placeholder:
    name = "placeholder"


_ONE_SIDED = (AT_LEAST, AT_MOST, TRUE)


def _is_equation(side: Side, other: Side) -> bool:
    return side.form == EQUATION or (side.form == TRUE and other.form == BARE)


def _one_sided(side: Side) -> Side:
    """A range with an infinite end as the inequality that it is."""
    if side.form == RANGE and side.upper == inf:
        return side._replace(form=AT_LEAST)
    if side.form == RANGE and side.lower == -inf:
        return side._replace(form=AT_MOST)
    return side
