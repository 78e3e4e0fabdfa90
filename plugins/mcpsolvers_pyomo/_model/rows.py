"""The pairs and rows of a restated model, and the reading of an argument of `complements` as bounds."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite, isnan
from typing import Any, NamedTuple, TypeVar

from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    NegationExpression,
    RangedExpression,
    SumExpression,
)
from pyomo.core.expr.numvalue import native_logical_types, native_numeric_types

from mcpsolvers._frontend import INFEASIBLE, ModelError

from .values import constant_value, free_variables

NOBODY, EVERYBODY = -1, -2
T = TypeVar("T")


class Pair(NamedTuple):
    """`partner` in [lower, upper] is complementary to F = body. Fixing it releases the pair."""

    origin: Any
    suffix: str
    lower: Any
    body: Any
    upper: Any
    partner: Any


class Row(NamedTuple):
    """lower <= body <= upper must hold; `partner` is the variable that the modeller named for it."""

    origin: Any
    suffix: str
    lower: Any
    body: Any
    upper: Any
    partner: Any = None


class Definition(NamedTuple):
    """An equation that equates an added variable to an expression; `slope` is that variable's, 1 or -1."""

    row: Row
    variable: Any
    slope: float


def name_of(source: Pair | Row) -> str:
    return f"{source.origin.name}{source.suffix}"


class Rows:
    """Pairs and rows in terms of the user's expressions. They serve for as long as `still_hold` says."""

    def __init__(self) -> None:
        self.pairs: list[Pair] = []
        self.rows: list[Row] = []
        self.limits: list[Pair] = []
        """Bounds that an equation's condition puts on its partner, as pairs with F = 0."""
        self.definitions: list[Definition] = []
        self.named: list[Any] = []
        """Named expressions that were looked into, and that the bodies may no longer mention."""
        self._answers: list[tuple[Callable[[Any], Any], Any, Any]] = []

    def ask(self, question: Callable[[Any], T], subject: Any) -> T:
        """Look at something that the user can change without replacing a component, and remember it."""
        answer = question(subject)
        self._answers.append((question, subject, answer))
        return answer

    def infinity(self, bound: Any) -> float:
        """The bound if it is infinite, and otherwise 0."""
        return _infinity(bound) if bound.__class__ is float else self.ask(_infinity, bound)

    def still_hold(self) -> bool:
        return all(question(subject) == answer for question, subject, answer in self._answers)


def _infinity(bound: Any) -> float:
    number = bound if bound.__class__ is float else constant_value(bound)
    return 0.0 if isfinite(number) else float(number)


def declared_bounds(variable: Any) -> tuple[float, float]:
    lower, upper = variable.bounds
    return -inf if lower is None else lower, inf if upper is None else upper


# The forms of a side.
BARE, AT_LEAST, AT_MOST, RANGE, EQUATION, TRUE = range(6)


class Side(NamedTuple):
    """lower <= body <= upper. A bound is a float, or an expression without a free variable."""

    form: int
    lower: Any
    body: Any
    upper: Any

    @property
    def variable(self) -> Any:
        """The body if it is a plain variable, or None."""
        body = self.body
        return body if body.__class__ not in native_numeric_types and body.is_variable_type() else None

    @property
    def bound(self) -> Any:
        """The one bound of an inequality."""
        return self.lower if self.form == AT_LEAST else self.upper


def read_side(side: Any, condition: Any) -> Side:
    """`side` as a Side; `condition` lends its name to errors."""
    if side.__class__ is InequalityExpression:
        left, right = side.args
        # A fixed variable is no bound: it must stay on the side where it would be when free.
        if not _can_vary(left):
            return Side(AT_LEAST, checked_bound(left, condition, inf), right, inf)
        if not _can_vary(right):
            return Side(AT_MOST, -inf, left, checked_bound(right, condition, -inf))
        return Side(AT_LEAST, 0.0, difference(right, left), inf)
    if side.__class__ is EqualityExpression:
        left, right = side.args
        return Side(EQUATION, 0.0, difference(left, right), 0.0)
    if side.__class__ is RangedExpression or (side.__class__ is tuple and len(side) == 3):
        lower, body, upper = side if side.__class__ is tuple else side.args
        return Side(
            RANGE,
            -inf if lower is None else checked_bound(lower, condition, inf),
            body,
            inf if upper is None else checked_bound(upper, condition, -inf),
        )
    return _read_other(side, condition)


def read_constraint(constraint: Any) -> Side:
    """A constraint with the body and bounds that Pyomo gives it, on which the sign of its dual depends."""
    relation = constraint.expr
    if relation.__class__ not in (EqualityExpression, InequalityExpression):
        side = read_side(relation, constraint)
        if side.form == BARE:
            raise ModelError(f"The constraint {constraint.name} is neither an equation nor an inequality.")
        return side
    left, right = relation.args
    is_equation = relation.__class__ is EqualityExpression
    if right.__class__ in native_numeric_types or not right.is_potentially_variable():
        form, body, bound = AT_MOST, left, checked_bound(right, constraint, -inf)
    elif left.__class__ in native_numeric_types or not left.is_potentially_variable():
        form, body, bound = AT_LEAST, right, checked_bound(left, constraint, inf)
    else:
        form, body, bound = AT_MOST, difference(left, right), 0.0
    if is_equation:
        return Side(EQUATION, bound, body, bound)
    return Side(form, -inf, body, bound) if form == AT_MOST else Side(form, bound, body, inf)


def _read_other(side: Any, condition: Any) -> Side:
    if side.__class__ in native_logical_types:
        # Python has already compared two numbers, as with a sum over an empty set.
        if not side:
            raise ModelError(
                f"The model is infeasible: one side of {condition.name} holds no variable and is False.",
                INFEASIBLE,
            )
        return Side(TRUE, 0.0, 1.0, inf)
    if side.__class__ in native_numeric_types or isinstance(side, (int, float)):
        return Side(BARE, -inf, float(side), inf)
    if getattr(side, "is_named_expression_type", bool)() and not side.is_indexed():
        inner = side.expr
        if inner.__class__ in (InequalityExpression, EqualityExpression, RangedExpression):
            return read_side(inner, condition)
    if not getattr(side, "is_numeric_type", bool)() or side.is_indexed():
        raise ModelError(
            f"Each side of {condition.name} must be an inequality, an equation or a scalar expression, "
            f"not {type(side).__name__}."
        )
    return Side(BARE, -inf, side, inf)


def _can_vary(expression: Any) -> bool:
    if expression.__class__ in native_numeric_types or not expression.is_potentially_variable():
        return False
    # Pyomo calls every named expression variable, even one that is made of Params.
    while expression.is_named_expression_type():
        expression = expression.expr
        if expression.__class__ in native_numeric_types:
            return False
    return bool(expression.is_potentially_variable())


def checked_bound(bound: Any, condition: Any, unreachable: float) -> Any:
    """A usable bound; `unreachable` is the infinity that nothing could satisfy on its side."""
    is_number = bound.__class__ in native_numeric_types
    number = float(bound) if is_number else constant_value(bound)
    if isnan(number) and not is_number and free_variables([bound]):
        raise ModelError(
            f"The bound {bound} in {condition.name} depends on a variable that is not fixed; "
            "state that limit as a condition of its own, with a multiplier."
        )
    if isnan(number):
        raise ModelError(f"The bound {bound} in {condition.name} is NaN or has no value.")
    if number == unreachable:
        raise ModelError(
            f"The model is infeasible: nothing can meet the bound {number} in {condition.name}.", INFEASIBLE
        )
    return number if is_number else bound


def negated(expression: Any) -> Any:
    return -expression if expression.__class__ in native_numeric_types else NegationExpression((expression,))


def difference(left: Any, right: Any) -> Any:
    """left - right, built without the operator, which would append to the term list of a user's sum."""
    if right.__class__ in native_numeric_types and right == 0:
        return left
    return SumExpression([left, negated(right)])
