"""The value of a Pyomo expression at a given point, by Pyomo's own arithmetic.

`pyomo.environ.value` will not do: it needs the point loaded, raises in the branch of an `Expr_if`
that is not taken, and evaluates a named expression again at each use.
"""

from __future__ import annotations

from math import nan
from typing import Any

from pyomo.core.expr.numvalue import native_types, value

_UNDEFINED = (ArithmeticError, ValueError, TypeError)


def value_at(expression: Any, known: dict[int, float]) -> float:
    """The value, or NaN if there is none.

    `known` maps the id of a variable to a value that stands in for its own. The values of named
    expressions are added to it, so calls for one point can share it.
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
        result = _applied(node, values)
        if node.is_named_expression_type():
            known[id(node)] = result
        stack.pop()
        stack[-1][2].append(result)


def _leaf(operand: Any) -> float:
    try:
        return float(value(operand, exception=False))
    except _UNDEFINED:
        return nan


def _applied(node: Any, values: list[float]) -> float:
    try:
        return float(node._apply_operation(values))
    except _UNDEFINED:
        return nan
