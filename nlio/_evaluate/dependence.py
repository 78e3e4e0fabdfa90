"""The Jacobian's pattern and its constant entries, for a small model, by one pass over the tape.

Each expression has two sets of variables: those that it uses, and those of them that it uses under a
nonlinear operator. As in the graph, only sums, negations and products with a plain constant are linear. Both
sets are bits of one integer, with one more bit that is set in all but a plain constant.
"""

from functools import reduce
from operator import or_

import numpy as np

from .._arrays import Array
from .._contents import Contents, Terms
from .._tape import (
    ADD,
    ARITY,
    CONSTANT,
    COUNTED,
    DEFINED,
    MULTIPLY,
    NEGATE,
    ROW,
    SUBTRACT,
    SUM,
    VARIABLE,
    Tape,
)

_ARITIES = ARITY.tolist()
_LINEAR = frozenset((ADD, SUBTRACT, NEGATE, SUM))


def dependence(contents: Contents) -> tuple[Terms, Array]:
    """The J segments, completed by what the expressions use, and whether each entry is constant."""
    n, m, terms = contents.header.n_variables, contents.header.n_rows, contents.jacobian
    width = n // 4 + 1  # in bytes
    packed = b"".join([bits.to_bytes(width, "little") for bits in _row_bits(contents.tape, n, m)])
    marks = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little").view(bool).reshape(m, 8 * width)
    is_used, is_nonlinear = marks[:, :n], marks[:, n : 2 * n]
    stated = terms.rows, terms.columns
    is_used[stated] = True
    if np.count_nonzero(is_used) > len(terms.rows):
        coefficients = np.zeros((m, n))
        coefficients[stated] = terms.coefficients
        rows, columns = (part.astype(np.int32) for part in is_used.nonzero())
        terms = Terms(rows, columns, coefficients[is_used])
    return terms, ~is_nonlinear[is_used]


def _row_bits(tape: Tape, n: int, m: int) -> list[int]:
    """By row: bit j for a variable j that it uses, and bit n + j if it does so nonlinearly."""
    used, not_plain = (1 << n) - 1, 1 << 2 * n
    ops, values, starts = tape.ops.tolist(), tape.values.tolist(), tape.starts.tolist()
    rows = [0] * m
    defined: dict[int, int] = {}
    for k, (kind, index) in enumerate(zip(tape.kinds.tolist(), tape.indices.tolist(), strict=True)):
        stack: list[int] = []
        for token in range(starts[k + 1] - 1, starts[k] - 1, -1):
            op = ops[token]
            if op == CONSTANT:
                bits = 0
            elif op == VARIABLE:
                j = int(values[token])
                bits = not_plain | (1 << j if j < n else defined[j - n])
            elif _ARITIES[op] == 2:
                left, right = stack.pop(), stack.pop()
                bits = not_plain | left | right
                if op not in _LINEAR and (op != MULTIPLY or (left and right)):
                    bits |= (bits & used) << n
            else:
                first = len(stack) - (int(values[token]) if _ARITIES[op] == COUNTED else _ARITIES[op])
                bits = reduce(or_, stack[first:], not_plain)
                del stack[first:]
                if op not in _LINEAR:
                    bits |= (bits & used) << n
            stack.append(bits)
        if kind == ROW:
            rows[index] = stack[0]
        elif kind == DEFINED:
            defined[index] = stack[0]
    return rows
