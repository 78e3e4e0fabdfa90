"""Exact derivatives of Pyomo expressions, as expressions, by the reverse mode.

The *adjoint* of a node is the derivative of a weighted sum of roots with respect to it. Each node passes its
adjoint, times a partial derivative, on to its operands. The result refers to the user's own nodes and to the
adjoints without copying either, so it is at most a few times their size.

Nodes are made by their constructors, since Pyomo's operators would append to the terms of a user's sum.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from heapq import heappop, heappush
from typing import Any

from pyomo.core import expr
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression
from pyomo.core.expr.numvalue import native_numeric_types, native_types

from .._compat import function_name
from .._model.special import SPECIAL_FUNCTIONS, special_name

Terms = dict[int, list[Any]]


class NotDifferentiableError(ValueError):
    """Its message is the name of the operator."""


def times(first: Any, second: Any) -> Any:
    if second.__class__ in native_numeric_types:
        first, second = second, first
    if first.__class__ not in native_numeric_types:
        return ProductExpression((first, second))
    if second.__class__ is NegationExpression:
        first, second = -first, second.args[0]
    if second.__class__ in native_numeric_types:
        return first * second
    if first in (1, -1):
        return second if first == 1 else NegationExpression((second,))
    return ProductExpression((first, second))


def total(terms: list[Any]) -> Any:
    return terms[0] if len(terms) == 1 else SumExpression(terms) if terms else 0.0


def _over(numerator: Any, denominator: Any) -> Any:
    if denominator.__class__ in native_numeric_types and denominator:
        return times(1 / denominator, numerator)
    return DivisionExpression((numerator, denominator))


def _power(base: Any, exponent: Any) -> Any:
    if exponent.__class__ in native_numeric_types and exponent in (0, 1):
        return base if exponent else 1
    return expr.PowExpression((base, exponent))


def _square_plus(sign: int, a: Any, constant: int) -> Any:
    return SumExpression([constant, times(sign, _power(a, 2))])


def _choice(condition: Any, then: Any, otherwise: Any) -> Any:
    return expr.Expr_ifExpression((condition, then, otherwise))


def _bell(height: float, spread: float, a: Any) -> Any:
    return times(height, expr.exp(times(-1 / spread, _power(a, 2))))


def _digamma(a: Any) -> Any:
    return expr.UnaryFunctionExpression((a,), "digamma", SPECIAL_FUNCTIONS["digamma"])


# The derivative of y = f(a), times the adjoint w.
_FUNCTIONS: dict[str, Callable[[Any, Any, Any], Any]] = {
    "exp": lambda w, y, a: times(w, y),
    "log": lambda w, y, a: _over(w, a),
    "log10": lambda w, y, a: _over(times(1 / math.log(10), w), a),
    "sqrt": lambda w, y, a: _over(times(0.5, w), y),
    "abs": lambda w, y, a: times(w, _choice(expr.InequalityExpression((0, a), False), 1, -1)),
    "sin": lambda w, y, a: times(w, expr.cos(a)),
    "cos": lambda w, y, a: times(times(-1, w), expr.sin(a)),
    "tan": lambda w, y, a: times(w, _square_plus(1, y, 1)),
    "sinh": lambda w, y, a: times(w, expr.cosh(a)),
    "cosh": lambda w, y, a: times(w, expr.sinh(a)),
    "tanh": lambda w, y, a: times(w, _square_plus(-1, y, 1)),
    "asin": lambda w, y, a: _over(w, expr.sqrt(_square_plus(-1, a, 1))),
    "acos": lambda w, y, a: _over(times(-1, w), expr.sqrt(_square_plus(-1, a, 1))),
    "atan": lambda w, y, a: _over(w, _square_plus(1, a, 1)),
    "asinh": lambda w, y, a: _over(w, expr.sqrt(_square_plus(1, a, 1))),
    "acosh": lambda w, y, a: _over(w, expr.sqrt(_square_plus(1, a, -1))),
    "atanh": lambda w, y, a: _over(w, _square_plus(-1, a, 1)),
    "erf": lambda w, y, a: times(w, _bell(2 / math.sqrt(math.pi), 1, a)),
    "erfc": lambda w, y, a: times(w, _bell(-2 / math.sqrt(math.pi), 1, a)),
    "normcdf": lambda w, y, a: times(w, _bell(1 / math.sqrt(2 * math.pi), 2, a)),
    "gamma": lambda w, y, a: times(w, times(y, _digamma(a))),
    "lgamma": lambda w, y, a: times(w, _digamma(a)),
}


def _passed_on(node: Any, place: int, adjoint: Any) -> Any:
    """The adjoint of `node` times its partial derivative by the operand at `place`."""
    arguments = node.args
    if isinstance(node, ProductExpression):
        return times(adjoint, arguments[1 - place])
    if isinstance(node, NegationExpression):
        return times(-1, adjoint)
    if isinstance(node, DivisionExpression):
        return _over(times(times(-1, adjoint), node) if place else adjoint, arguments[1])
    if isinstance(node, expr.PowExpression):
        base, exponent = arguments
        if place:
            return times(adjoint, times(node, expr.log(base)))
        lowered = (
            exponent - 1 if exponent.__class__ in native_numeric_types else SumExpression([exponent, -1])
        )
        return times(times(adjoint, exponent), _power(base, lowered))
    if isinstance(node, expr.UnaryFunctionExpression) and node.getname() in _FUNCTIONS:
        return _FUNCTIONS[node.getname()](adjoint, node, arguments[0])
    if isinstance(node, expr.ExternalFunctionExpression) and (name := special_name(node)) in _FUNCTIONS:
        return _FUNCTIONS[name](adjoint, node, arguments[0])
    raise NotDifferentiableError(function_name(node))


class Differentiator:
    """Derivatives by the variables whose ids are in `chosen`; the named expressions met go to `named`."""

    def __init__(self, chosen: Container[int], named: list[Any]) -> None:
        self._chosen, self._named = chosen, named
        self._depends: dict[int, bool] = {}
        self._roots: list[Any] = []
        self._rank: dict[int, int] = {}
        self._branches: dict[int, Terms] = {}

    def depends(self, root: Any) -> bool:
        """Whether an expression holds a chosen variable."""
        self._roots.append(root)  # or the id of a temporary one could come again
        known, chosen = self._depends, self._chosen
        stack = [root] if _is_operator(root) else []
        while stack:
            node = stack[-1]
            if id(node) in known:
                stack.pop()
                continue
            found, height = False, len(stack)
            for operand in node.args:
                key = id(operand)
                if key in chosen or known.get(key):
                    found = True
                elif key not in known and _is_operator(operand):
                    stack.append(operand)
            if len(stack) == height:
                known[id(stack.pop())] = found
                self._rank[id(node)] = len(known)
                if node.is_named_expression_type():
                    self._named.append(node)
        return id(root) in chosen or known.get(id(root), False)

    def add_gradient(self, seeds: Iterable[tuple[Any, Any]], terms: Terms) -> None:
        """Add to `terms`, by variable, those of the gradient of the sum of weight times root."""
        adjoints: Terms = defaultdict(list)
        waiting: list[tuple[int, Any]] = []

        def give(node: Any, adjoint: Any) -> None:
            key = id(node)
            if key in self._chosen:
                terms[key].append(adjoint)
                return
            if key not in adjoints:
                heappush(waiting, (-self._rank[key], node))  # users come before their operands
            adjoints[key].append(adjoint)

        for root, weight in seeds:
            if self.depends(root):
                give(root, weight)
        while waiting:
            node = heappop(waiting)[1]
            adjoint = total(adjoints.pop(id(node)))
            if isinstance(node, expr.Expr_ifExpression):
                self._add_branches(node, adjoint, terms)
                continue
            is_sum = isinstance(node, SumExpression) or node.is_named_expression_type()
            for place, operand in enumerate(node.args):
                if id(operand) in self._chosen or self._depends.get(id(operand)):
                    give(operand, adjoint if is_sum else _passed_on(node, place, adjoint))

    def _add_branches(self, node: Any, adjoint: Any, terms: Terms) -> None:
        """Each branch's derivative stays inside the choice, since it may be undefined when not taken."""
        condition, *branches = node.args
        for branch in branches:
            if id(branch) not in self._branches:
                found: Terms = defaultdict(list)
                self.add_gradient([(branch, 1)], found)
                self._branches[id(branch)] = {key: [total(parts)] for key, parts in found.items()}
        then, otherwise = (self._branches[id(branch)] for branch in branches)
        for key in then | otherwise:
            slopes = (total(gradient.get(key, [])) for gradient in (then, otherwise))
            terms[key].append(times(adjoint, _choice(condition, *slopes)))


def _is_operator(node: Any) -> bool:
    return node.__class__ not in native_types and bool(node.is_expression_type())
