"""Each row as a linear function plus a remainder, whose range over a box comes from interval arithmetic.

The ranges hold wherever the row is defined (Moore, "Interval Analysis", 1966). Every result is rounded
outward, and an operator without a rule may take any value.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Array, distinct, ranges
from .._contents import Contents, Terms
from .._tape import DIVIDE, MULTIPLY, POWER, SQUARE, SUM
from .graph import Graph, make_graph
from .operators import EVEN_POWER, FIXED_BASE, FIXED_EXPONENT, ODD_POWER, OPERATORS

_EPS = float(np.finfo(float).eps)
# NumPy's elementary functions are right to 4 units in the last place, and folded factors add a few.
_ROUNDINGS = 16


class Interval(NamedTuple):
    low: Array
    high: Array


class Enclosure(NamedTuple):
    """Each row's body less its `linear` terms lies in `remainder`."""

    linear: Terms
    remainder: Interval


def enclose(contents: Contents, lower: Array, upper: Array) -> Enclosure:
    """The enclosure of a model's rows between these bounds on its variables."""
    graph = make_graph(contents.tape, contents.header.n_variables)
    with np.errstate(all="ignore"):
        slots = _slot_ranges(graph, lower, upper)
        terms = _summands(graph, contents.jacobian)
        linear = Terms(*(part[terms.columns < graph.n] for part in terms))
        rest = Terms(*(part[terms.columns >= graph.n] for part in terms))
        parts = _weighted(slots, rest.columns, rest.coefficients)
        return Enclosure(linear, _sums(parts, rest.rows, graph.n_rows))


def _slot_ranges(graph: Graph, lower: Array, upper: Array) -> Interval:
    nodes = np.zeros(len(graph.ops))
    slots = Interval(np.concatenate([lower, [1.0], nodes]), np.concatenate([upper, [1.0], nodes]))
    for first, last in zip(graph.batches[:-1].tolist(), graph.batches[1:].tolist(), strict=True):
        edges, op = slice(graph.first_edge[first], graph.first_edge[last]), int(graph.ops[first])
        operands = _weighted(slots, graph.slots[edges], graph.weights[edges])
        counts = np.diff(graph.first_edge[first : last + 1])
        if op == SUM:
            result = _sums(operands, np.arange(last - first).repeat(counts), last - first)
        else:
            width = int(counts[0])
            each = [Interval(operands.low[k::width], operands.high[k::width]) for k in range(width)]
            rule = _RULES.get(op) or _RULES_BY_NAME.get(OPERATORS[op].name, partial(_within, -np.inf, np.inf))
            result = _outward(rule(*each))
        filled = slice(graph.n + 1 + first, graph.n + 1 + last)
        slots.low[filled], slots.high[filled] = result
    return slots


def _summands(graph: Graph, stated: Terms) -> Terms:
    """The rows as weighted sums of slots that are no sums themselves. Columns are slots here."""
    width, roots = graph.n + 1 + len(graph.ops), slice(graph.first_edge[-1], None)
    is_sum = np.concatenate([np.zeros(graph.n + 1, bool), graph.ops == SUM])
    found, pending = [stated], Terms(np.arange(graph.n_rows), graph.slots[roots], graph.weights[roots])
    while len(pending.rows):
        nested = is_sum[pending.columns]
        found.append(Terms(*(part[~nested] for part in pending)))
        sums = _merged(Terms(*(part[nested] for part in pending)), width)
        nodes = sums.columns - (graph.n + 1)
        counts = graph.first_edge[nodes + 1] - graph.first_edge[nodes]
        edges = ranges(graph.first_edge[nodes], counts)
        weights = sums.coefficients.repeat(counts) * graph.weights[edges]
        pending = Terms(sums.rows.repeat(counts), graph.slots[edges], weights)
    terms = Terms(*map(np.concatenate, zip(*found, strict=True)))
    # Constants stay apart, so that the rounding of their sum is allowed for.
    is_constant = terms.columns == graph.n
    merged = _merged(Terms(*(part[~is_constant] for part in terms)), width)
    return Terms(*(np.append(part, all_[is_constant]) for part, all_ in zip(merged, terms, strict=True)))


def _merged(terms: Terms, width: int) -> Terms:
    keys, places = distinct(terms.rows.astype(np.int64) * width + terms.columns)
    sums = np.bincount(places, terms.coefficients, len(keys))
    return Terms(keys[sums != 0] // width, keys[sums != 0] % width, sums[sums != 0])


def _weighted(slots: Interval, which: Array, weights: Array) -> Interval:
    product = _product(Interval(slots.low[which], slots.high[which]), Interval(weights, weights))
    return _outward(product, (product.low != product.high) * 1.0)


def _sums(terms: Interval, groups: Array, size: int) -> Interval:
    rounding = (np.bincount(groups, minlength=size) + _ROUNDINGS) * _EPS
    low = np.bincount(groups, terms.low, size) - rounding * np.bincount(groups, np.abs(terms.low), size)
    high = np.bincount(groups, terms.high, size) + rounding * np.bincount(groups, np.abs(terms.high), size)
    return _outward(Interval(low, high), 0.0)


def _outward(a: Interval, roundings: Array | float = _ROUNDINGS) -> Interval:
    """Zero stays zero, which keeps signs known. An end that is lost to overflow or NaN becomes infinite."""
    low, high = a.low - roundings * _EPS * np.abs(a.low), a.high + roundings * _EPS * np.abs(a.high)
    return Interval(np.where(np.isfinite(low), low, -np.inf), np.where(np.isfinite(high), high, np.inf))


def _hull(*values: Array) -> Interval:
    return Interval(np.minimum.reduce(values), np.maximum.reduce(values))


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(*(np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b))


def _reciprocal(a: Interval) -> Interval:
    has_pole = (a.low < 0) & (a.high > 0)
    return Interval(
        np.where(has_pole | (a.high == 0), -np.inf, 1 / a.high),
        np.where(has_pole | (a.low == 0), np.inf, 1 / a.low),
    )


def _magnitude(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _positive_power(base: Interval, exponent: Interval) -> Interval:
    """Over the part of the base that is not negative, where a power is monotone in each operand."""
    return _hull(*(np.power(np.abs(np.maximum(x, 0.0)), y) for x in base for y in exponent))


def _power(base: Interval, exponent: Interval) -> Interval:
    """A negative base is allowed only under a whole exponent, and then gives either sign."""
    may_be_negative = (base.low < 0) & (np.ceil(exponent.low) <= exponent.high)
    plain, largest = _positive_power(base, exponent), _positive_power(_magnitude(base), exponent).high
    return Interval(
        np.where(may_be_negative, -largest, plain.low), np.where(may_be_negative, largest, plain.high)
    )


def _odd_power(base: Interval, exponent: Interval) -> Interval:
    rising = Interval(*(np.copysign(np.abs(x) ** np.abs(exponent.low), x) for x in base))
    return Interval(*np.where(exponent.low < 0, _reciprocal(rising), rising))


def _increasing(function: Callable[[Array], Array], least: float, a: Interval) -> Interval:
    """`least` is the lower end of the function's domain."""
    return Interval(function(np.maximum(a.low, least)), function(np.maximum(a.high, least)))


def _extreme(choose: np.ufunc, *operands: Interval) -> Interval:
    return Interval(choose.reduce([a.low for a in operands]), choose.reduce([a.high for a in operands]))


def _within(low: float, high: float, a: Interval, *_: Interval) -> Interval:
    return Interval(np.full(len(a.low), low), np.full(len(a.low), high))


_INCREASING = ("sqrt", "log", "log10", "exp", "tanh", "sinh", "atan", "asinh", "logistic", "erf", "normcdf")
_RULES: dict[int, Callable[..., Interval]] = {
    MULTIPLY: _product,
    DIVIDE: lambda a, b: _product(a, _reciprocal(b)),
    SQUARE: lambda a: _product(_magnitude(a), _magnitude(a)),
    EVEN_POWER: lambda a, b: _positive_power(_magnitude(a), b),
    ODD_POWER: _odd_power,
    **dict.fromkeys((POWER, FIXED_BASE, FIXED_EXPONENT), _power),
}
_RULES_BY_NAME: dict[str, Callable[..., Interval]] = {
    **{
        rule.name: partial(_increasing, rule.value, 0.0 if rule.name in ("sqrt", "log", "log10") else -np.inf)
        for rule in OPERATORS.values()
        if rule.name in _INCREASING
    },
    **dict.fromkeys(("sin", "cos"), partial(_within, -1.0, 1.0)),
    "erfc": partial(_within, 0.0, 2.0),
    "abs": _magnitude,
    "min": partial(_extreme, np.minimum),
    "max": partial(_extreme, np.maximum),
    "if": lambda _, a, b: _hull(*a, *b),
}
