"""Evaluate rows one operation at a time, in the order of the file, to round as the ASL does.

The compiled evaluators fold constant factors and use vector routines. That changes the last bits, which
matters only in a row whose terms are huge beside its value.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce

import numpy as np

from .._arrays import Array
from .._contents import Contents
from .._tape import (
    ADD,
    ARITY,
    CONSTANT,
    COUNTED,
    DEFINED,
    DIVIDE,
    MULTIPLY,
    NEGATE,
    POWER,
    ROW,
    SQUARE,
    SUBTRACT,
    SUM,
    VARIABLE,
    Tape,
)
from .operators import FIXED_BASE, FIXED_EXPONENT, OPERATORS


def _power(base: float, exponent: float) -> float:
    """The ASL takes the nearest whole power by repeated squaring, and the rest through a logarithm."""
    if base == 0 or not abs(exponent) < 1e3:
        return math.pow(base, exponent)
    whole = math.ceil(abs(exponent) - 0.5)
    rest = abs(exponent) - whole
    result = math.exp(rest * math.log(base)) if rest else 1.0
    for bit in reversed(f"{whole:b}"):
        result, base = result * base if bit == "1" else result, base * base
    return 1 / result if exponent < 0 else result


_SCALAR: dict[int, Callable[..., float]] = {
    **{
        op: getattr(math, rule.name)
        for op, rule in OPERATORS.items()
        if rule.source and hasattr(math, rule.name)
    },
    **dict.fromkeys((POWER, FIXED_EXPONENT, FIXED_BASE), _power),
    ADD: operator.add,
    SUBTRACT: operator.sub,
    MULTIPLY: operator.mul,
    DIVIDE: operator.truediv,
    NEGATE: operator.neg,
    SQUARE: lambda a: a * a,
    SUM: lambda *terms: reduce(operator.add, terms, 0.0),
}


def evaluate_in_order(contents: Contents, x: Array, rows: Array) -> Array:
    """See `Model.evaluate_in_order`."""
    tape, terms = contents.tape, contents.jacobian
    defined = (tape.kinds == DEFINED).nonzero()[0]
    known = x.tolist() + [math.nan] * len(defined)
    starts, stops = terms.rows.searchsorted(rows), terms.rows.searchsorted(rows, "right")
    bodies = []
    with np.errstate(all="ignore"):
        for expression in defined.tolist():
            known[len(x) + tape.indices[expression]] = _value(tape, expression, known)
        for expression, start, stop in zip(tape.expressions(ROW)[rows].tolist(), starts, stops, strict=True):
            products = terms.coefficients[start:stop] * x[terms.columns[start:stop]]
            bodies.append(reduce(operator.add, products.tolist(), _value(tape, expression, known)))
    return np.array(bodies, dtype=float)


def _value(tape: Tape, expression: int, known: list[float]) -> float:
    tokens = slice(*tape.starts[expression : expression + 2])
    stack: list[float] = []
    for op, value in zip(tape.ops[tokens][::-1].tolist(), tape.values[tokens][::-1].tolist(), strict=True):
        if op >= CONSTANT:
            stack.append(known[int(value)] if op == VARIABLE else value)
        else:
            count = int(value if ARITY[op] == COUNTED else ARITY[op])
            stack.append(_applied(op, [stack.pop() for _ in range(count)]))
    return stack.pop()


def _applied(op: int, operands: list[float]) -> float:
    if op in _SCALAR:
        try:
            return _SCALAR[op](*operands)
        except (ArithmeticError, ValueError):
            return math.nan
    columns = np.array(operands)[:, None]
    return float(np.ravel(OPERATORS[op].value(*([columns] if ARITY[op] == COUNTED else columns)))[0])
