"""The value of a Pyomo expression at a given point, by Pyomo's own arithmetic, and its parts.

`pyomo.environ.value` will not do: it needs the point loaded, raises in the branch of an `Expr_if`
that is not taken, and evaluates a named expression again at each use. Like Pyomo's other walkers it
therefore takes exponential time on a recurrence that uses each state twice.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import isfinite, nan
from typing import Any

from pyomo.core.expr import DivisionExpression, ExternalFunctionExpression
from pyomo.core.expr.numvalue import NumericValue, native_types, value

from .._compat import applied
from .special import SPECIAL_FUNCTIONS, special_name

_UNDEFINED = (ArithmeticError, ValueError, TypeError)


def value_at(expression: Any, known: dict[int, float]) -> float:
    """The value, or NaN if there is none.

    `known` maps the id of a variable to a value that stands in for its own. The values of all
    operators are added to it, so calls for one point can share it.
    """
    stack: list[tuple[Any, Any, list[float]]] = [(None, (expression,), [])]
    while True:
        node, operands, values = stack[-1]
        if len(values) < len(operands):
            operand = operands[len(values)]
            if id(operand) in known:
                values.append(known[id(operand)])
            elif operand.__class__ not in native_types and operand.is_expression_type():
                stack.append((operand, operand.args, []))
            else:
                values.append(_leaf(operand))
            continue
        if node is None:
            return values[0]
        result = known[id(node)] = _applied(node, values)
        stack.pop()
        stack[-1][2].append(result)


def parts(expressions: Iterable[Any]) -> Iterator[Any]:
    """Each node that is not a plain number, once, and after its operands."""
    seen: dict[int, Any] = {}  # holds the nodes, or a temporary one's id could come again
    stack = [(expression, False) for expression in expressions]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node.__class__ not in native_types and id(node) not in seen:
            seen[id(node)] = node
            stack.append((node, True))
            if node.is_expression_type():
                stack.extend((operand, False) for operand in node.args)


def free_variables(expressions: Iterable[Any]) -> list[Any]:
    return [part for part in parts(expressions) if part.is_variable_type() and not part.fixed]


def constant_value(expression: Any) -> float:
    """The value of something that should hold no free variable; NaN if it does, or has no value."""
    if expression.__class__ in native_types or not expression.is_expression_type():
        is_free = expression.__class__ not in native_types and not expression.is_fixed()
        return nan if is_free else _leaf(expression)
    if expression.is_potentially_variable() and free_variables([expression]):
        return nan
    return value_at(expression, {})


def _leaf(operand: Any) -> float:
    try:
        return float(value(operand, exception=False))
    except _UNDEFINED:
        return nan


def _applied(node: Any, values: list[float]) -> float:
    try:
        # A library's function needs no library here. A Python one has two arguments, and is called.
        if len(values) == 1 and isinstance(node, ExternalFunctionExpression) and (name := special_name(node)):
            return SPECIAL_FUNCTIONS[name](values[0])
        return float(applied(node, values))
    except _UNDEFINED:
        return nan


def undefined_constant(expression: Any) -> str:
    """Why a part of `expression` that no variable can change has no value; '' if every such part has one."""
    varying: set[int] = set()
    constants = [expression]
    for part in parts([expression]):
        if part.is_variable_type():
            if not part.fixed:
                varying.add(id(part))
            elif part.value is None:
                return f"{part.name} is fixed but has no value"
        elif part.is_expression_type() and not varying.isdisjoint(map(id, part.args)):
            varying.add(id(part))
            constants += part.args
            if isinstance(part, DivisionExpression) and constant_value(part.args[1]) == 0:
                return f"it divides by {part.args[1]}, which is zero"
    known: dict[int, float] = {}
    for part in constants:
        if id(part) not in varying and not isinstance(part, str) and not isfinite(value_at(part, known)):
            return f"{part} has no finite value"
    return ""


class Auxiliary(NumericValue):  # type: ignore[misc]
    """A free variable that is named after `owner`, a component."""

    __slots__ = ("owner", "suffix", "value")
    fixed = False
    lower = upper = None
    bounds = (None, None)

    def __init__(self, owner: Any, suffix: str) -> None:
        self.owner, self.suffix = owner, suffix
        self.value: float | None = None

    def __call__(self, exception: bool = True) -> float | None:
        return self.value

    def __str__(self) -> str:
        return self.getname()

    def getname(self, *args: Any, **keywords: Any) -> str:
        return f"{self.owner.name}{self.suffix}"

    def is_variable_type(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return True

    def is_continuous(self) -> bool:
        return True

    def parent_component(self) -> None:
        return None
