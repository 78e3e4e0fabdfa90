"""Check the expression segments C, V, O and L and put their tokens on a tape."""

from __future__ import annotations

import numpy as np

from ._arrays import Array, offsets, ranges, where
from ._errors import NLError
from ._header import Header
from ._records import Records
from ._tape import (
    ADD,
    ARITY,
    CONSTANT,
    COUNTED,
    DEFINED,
    LAST_OPCODE,
    LOGICAL,
    MULTIPLY,
    OBJECTIVE,
    PIECEWISE,
    ROW,
    STRING,
    SUM,
    UNKNOWN,
    VARIABLE,
    Tape,
)

_NO_TOKEN = 255
_LEAF_CODES = np.full(256, _NO_TOKEN, np.uint8)
_LEAF_CODES[list(b"nslvho")] = CONSTANT, CONSTANT, CONSTANT, VARIABLE, STRING, 0


def split_records(records: Records) -> tuple[Array, Array]:
    """The records that are tokens, and those that head a segment."""
    is_token = _LEAF_CODES.take(records.letters) != _NO_TOKEN
    return where(is_token), where(~is_token)


def read_tape(records: Records, header: Header, tokens: Array, heads: Array) -> Tape:
    """Check every expression and its head. The linear part of a V segment is not included."""
    letters = records.letters[heads]
    lengths = np.diff(heads, append=len(records.letters)) - 1
    has_expression = (letters == ROW) | (letters == DEFINED) | (letters == OBJECTIVE) | (letters == LOGICAL)
    if len(tokens) and tokens[0] == 0:
        raise records.error(0, "an expression outside any segment")
    records.require(has_expression | (lengths == 0), heads + 1, "an expression in a segment that takes none")
    heads, kinds, lengths = heads[has_expression], letters[has_expression], lengths[has_expression]
    records.require(lengths > 0, heads, "the expression is missing; is the file truncated?")
    ops, values = _read_tokens(records, tokens, header.n_variables + sum(header.defined))
    indices, tags = _read_heads(records, header, heads, kinds)
    tape = Tape(ops, values, offsets(lengths), kinds, indices, tags, tuple(records.strings))
    _check_operands(records, tape, tokens, heads)
    _check_definitions(records, tape, tokens, header.n_variables)
    return tape


def require_all(
    records: Records, heads: Array, indices: Array, count: int, letter: str, base: int = 0
) -> None:
    """Each of `count` indices has exactly one segment."""
    seen = np.bincount(indices, minlength=count)
    if seen.max(initial=0) > 1:
        raise records.error(heads[indices == seen.argmax()][1], "this segment occurs twice")
    if len(indices) < count:
        raise NLError(
            f"end of file: segment {letter}{seen.argmin() + base} is missing; is the file truncated?"
        )


def _read_tokens(records: Records, tokens: Array, n_references: int) -> tuple[Array, Array]:
    positions = records.first[tokens]
    values = records.numbers[positions]
    letters = records.letters[tokens]
    ops = _LEAF_CODES.take(letters)
    records.integers(positions[where(ops == VARIABLE)], 0, n_references - 1, "variable")
    operators = where(letters == ord("o"))
    codes = records.integers(positions[operators], 0, LAST_OPCODE, "operator")
    ops[operators] = codes
    arities = ARITY[codes]
    if (arities == UNKNOWN).any():
        raise records.error(tokens[operators[arities.argmin()]], "unknown operator")
    lists = operators[arities == COUNTED]
    surplus = records.first[1:][tokens] - positions
    surplus[lists] -= 1
    records.require(surplus[lists] > 0, tokens[lists], "the number of operands is missing")
    records.require(surplus == 1, tokens, "stray numbers follow")
    values[lists] = records.integers(positions[lists] + 1, 1, len(tokens), "the number of operands")
    values[lists[ops[lists] == PIECEWISE]] *= 2  # k slopes, k - 1 breakpoints and the argument
    return ops, values


def _read_heads(records: Records, header: Header, heads: Array, kinds: Array) -> tuple[Array, Array]:
    indices, tags = np.zeros(len(heads), np.intp), np.zeros(len(heads), np.intp)
    for kind, what, base, count, fields in (
        (ROW, "row", 0, header.n_rows, 1),
        (DEFINED, "defined variable", header.n_variables, sum(header.defined), 3),
        (OBJECTIVE, "objective", 0, header.n_objectives, 2),
        (LOGICAL, "logical constraint", 0, header.n_logical, 1),
    ):
        chosen = where(kinds == kind)
        if not count and not chosen.size:
            continue
        own = heads[chosen]
        first = records.first[own]
        sizes = records.first[own + 1] - first
        complete = sizes >= fields if kind == DEFINED else sizes == fields
        records.require(complete, own, f"expected {fields} number(s) and then an expression")
        indices[chosen] = records.integers(first, base, base + count - 1, what) - base
        require_all(records, own, indices[chosen], count, chr(kind), base)
        if fields > 1:
            tags[chosen] = records.integers(first + fields - 1, 0, 2**31 - 1, "the last field")
    return indices, tags


def _check_operands(records: Records, tape: Tape, tokens: Array, heads: Array) -> None:
    """Each expression is complete at its last token and not before."""
    owed = tape.arities().astype(np.int64)
    owed -= 1
    owed[tape.starts[:-1]] += 1
    owed.cumsum(out=owed)
    is_last = np.zeros(len(owed), bool)
    is_last[tape.starts[1:] - 1] = True
    wrong = (owed == 0) != is_last
    if wrong.any():
        token = wrong.argmax()
        if is_last[token]:
            head = heads[tape.starts.searchsorted(token, "right") - 1]
            raise records.error(
                head, f"the expression lacks {owed[token]} operand(s); is the file truncated?"
            )
        raise records.error(tokens[token + 1], "the expression before this token is already complete")
    terms = where(tape.ops == PIECEWISE)
    data = ranges(terms + 1, tape.values[terms].astype(np.intp) - 1)
    records.require(tape.ops[data] == CONSTANT, tokens[data], "a slope or breakpoint must be a constant")


def _check_definitions(records: Records, tape: Tape, tokens: Array, n: int) -> None:
    """A defined variable is complete before it is used, which also rules out cycles."""
    ends = tape.starts[tape.expressions(DEFINED) + 1]
    if ends.size:
        uses = where((tape.ops == VARIABLE) & (tape.values >= n))
        is_known = ends[tape.values[uses].astype(np.intp) - n] <= uses
        records.require(is_known, tokens[uses], "a defined variable is used before its V segment")


def add_linear_parts(tape: Tape, counts: Array, columns: Array, coefficients: Array) -> Tape:
    """Make the linear terms of the defined variables, `counts` each in file order, part of their trees."""
    expressions = where(tape.kinds == DEFINED)[counts > 0]
    counts = counts[counts > 0]
    first = offsets(1 + 3 * counts)
    ops, values = np.full(first[-1], MULTIPLY, np.uint8), np.zeros(first[-1])
    ops[first[:-1]], values[first[:-1]] = np.where(counts == 1, ADD, SUM), counts + 1
    products = ranges(first[:-1] + 1, counts, step=3)
    ops[products + 1], values[products + 1] = CONSTANT, coefficients
    ops[products + 2], values[products + 2] = VARIABLE, columns
    return tape.prefixed(expressions, 1 + 3 * counts, ops, values)
