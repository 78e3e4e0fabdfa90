"""Read Pyomo's expressions into a circuit, in which Params and variables are leaves."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import expr
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import native_numeric_types

from mcpsolvers._frontend.templates import OPCODES, Circuit

from .._model.special import SPECIAL_FUNCTIONS, special_name

_SUM = OPCODES["sum"]
# Kinds of node beside the opcodes. Those up to _SPECIAL have operands; the others are leaves, in order.
_NAMED, _SPECIAL, _VARIABLE, _PARAM, _OTHER, _NUMBER = range(100, 106)
_PLAIN = (
    (expr.SumExpression, "sum"),
    (expr.ProductExpression, "*"),
    (expr.DivisionExpression, "/"),
    (expr.PowExpression, "^"),
    (expr.NegationExpression, "neg"),
    (expr.Expr_ifExpression, "if"),
    (expr.EqualityExpression, "=="),
    (MaxExpression, "max"),
    (MinExpression, "min"),
)
_FUNCTIONS = frozenset(
    "abs acos acosh asin asinh atan atanh ceil cos cosh exp floor log log10 sin sinh sqrt tan tanh".split()  # noqa: SIM905
).union(SPECIAL_FUNCTIONS)


class Walk(NamedTuple):
    """The circuit's leaves are the variables, the Params, the others and the numbers, in this order."""

    circuit: Circuit
    variables: list[Any]
    params: list[Any]
    others: list[Any]
    """What only Pyomo can evaluate, such as units and most external functions."""
    numbers: Any
    named: list[Any]
    """The named expressions, which unlike all others can be edited."""


def walk(roots: list[Any], variables: list[Any]) -> Walk:
    """Visit each node once, however often it is used. `variables` get leaves even if no root holds them."""
    queue = [*roots, *variables]
    n_given = len(queue)
    nodes: list[Any] = []
    kinds: list[int] = []
    counts: list[int] = []
    operands: list[int] = []
    number_of: dict[int, int] = {}
    kind_of: dict[type, int] = {}
    numbers: list[float] = []
    for node in queue:  # grows while it is read
        cls = node.__class__
        if cls in native_numeric_types:  # a third of all nodes; they are counted from -1 downwards
            numbers.append(node)
            operands.append(-len(numbers))
            continue
        fresh = len(nodes)
        operands.append(number := number_of.setdefault(id(node), fresh))
        if number == fresh:
            nodes.append(node)
            kind = kind_of.get(cls) or kind_of.setdefault(cls, _kind(node))
            if kind <= _SPECIAL:
                kind, arguments = _special(node) if kind == _SPECIAL else (kind, node.args or (0.0,))
                queue += arguments
                counts.append(len(arguments))
            else:
                counts.append(0)
            kinds.append(kind)
    del queue, number_of

    codes = np.concatenate([np.array(kinds, np.uint8), np.full(len(numbers), _NUMBER, np.uint8)])
    places = [np.flatnonzero(codes == kind) for kind in (_VARIABLE, _PARAM, _OTHER, _NAMED)]
    found, params, others, named = ([nodes[k] for k in chosen.tolist()] for chosen in places)
    order = _declared_order(found)
    leaves = np.concatenate([places[0][order], *places[1:3], np.arange(len(nodes), len(codes))])
    codes[places[3]] = _SUM
    edges = np.array(operands, dtype=np.intp)
    edges = np.where(edges < 0, len(nodes) - 1 - edges, edges)
    widths = np.concatenate([np.array(counts, np.intp), np.zeros(len(numbers), np.intp)])
    circuit = Circuit(codes, widths, edges[n_given:], leaves, edges[: len(roots)])
    return Walk(circuit, [found[k] for k in order], params, others, np.array(numbers, dtype=float), named)


def is_readable(node: Any) -> bool:
    """Whether an operator can be compiled with variables among its operands."""
    kind = _kind(node)
    return (_special(node)[0] if kind == _SPECIAL else kind) != _OTHER


def _kind(node: Any) -> int:
    if not hasattr(node, "is_variable_type"):
        return _OTHER
    if node.is_named_expression_type():
        return _NAMED
    if node.is_variable_type():
        return _VARIABLE
    return _kind_of_class(node.__class__)


@cache
def _kind_of_class(cls: type) -> int:
    calls = expr.UnaryFunctionExpression, expr.ExternalFunctionExpression
    if issubclass(cls, (*calls, expr.InequalityExpression, expr.RangedExpression)):
        return _SPECIAL
    if issubclass(cls, ParamData):
        return _PARAM
    return next((OPCODES[name] for base, name in _PLAIN if issubclass(cls, base)), _OTHER)


def _special(node: Any) -> tuple[int, Any]:
    """The opcode and operands of a node whose class does not settle them."""
    if isinstance(node, expr.UnaryFunctionExpression):
        name = node.getname()
        return (OPCODES[name], node.args) if name in _FUNCTIONS else (_OTHER, ())
    if isinstance(node, expr.ExternalFunctionExpression):
        name = special_name(node)
        return (OPCODES[name], node.args[:1]) if name else (_OTHER, ())
    if isinstance(node, expr.InequalityExpression):
        return OPCODES["<" if node.strict else "<="], node.args
    lower, body, upper = node.args
    sides = zip(((lower, body), (body, upper)), node.strict, strict=True)
    return OPCODES["and"], [expr.InequalityExpression(side, strict) for side, strict in sides]


def _declared_order(variables: list[Any]) -> list[int]:
    """The members of each Var together and in its order, which keeps a banded model banded."""
    places = {id(variable): k for k, variable in enumerate(variables)}
    components = {id(component): component for component in (v.parent_component() for v in variables)}
    order = []
    for component in components.values():
        members = () if component is None else component.values()
        order += [places.pop(key) for key in map(id, members) if key in places]
    return [*order, *places.values()]
