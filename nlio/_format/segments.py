"""Turn scanned records into the contents of a model, checking them against the header and each other."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, offsets, ranges, where
from .._contents import REAL_SUFFIX, SUFFIX_TARGETS, Contents, Suffix, Terms, paired_row_bounds
from .._errors import NLError
from .._header import Header
from .._tape import (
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
from .files import decode_text
from .records import Records

# Suffixes are held as full arrays, so many sparse ones would let a small file claim much memory.
_MOST_SUFFIXES = 256
_NO_TOKEN = 255
_IS_SEGMENT = np.zeros(256, bool)
_IS_SEGMENT[list(b"FSVCLOdxrbkKJG")] = True
RANGE, AT_MOST, AT_LEAST, FREE, EQUAL, PAIRED = range(6)
_BOUND_SIZES = np.array([3, 2, 2, 1, 2, 3])


def read_segments(records: Records, header: Header) -> Contents:
    """Check and gather all segments."""
    is_nan = np.isnan(records.numbers)
    if is_nan.any():
        raise records.error_in(int(is_nan.argmax()), "NaN is not a valid number")
    tokens, heads = split_records(records)
    segments = _Segments(records, header, heads)
    tape = segments.with_linear_parts(read_tape(records, header, tokens, heads))
    del tokens
    n, m = header.n_variables, header.n_rows
    lower, upper, _, _ = segments.bounds("b", n)
    row_bounds = segments.bounds("r", m)
    jacobian = segments.terms("J", m, header.n_jacobian)
    gradients = segments.terms("G", header.n_objectives, header.n_gradient)
    segments.check_columns(jacobian.columns)
    x0 = segments.start("x", n)
    x0 = np.zeros(n) if x0 is None else x0
    extras = segments.start("d", m), segments.suffixes()
    return Contents(header, tape, jacobian, gradients, x0, lower, upper, *row_bounds, *extras)


class _Segments:
    def __init__(self, records: Records, header: Header, heads: Array) -> None:
        self.records, self.header, self.heads = records, header, heads
        self.letters = records.letters[heads]
        records.require(_IS_SEGMENT[self.letters], heads, "no segment or expression starts with this letter")

    def find(self, letter: str) -> Array:
        found: Array = self.heads[self.letters == ord(letter)]
        return found

    def single(self, letter: str) -> Array:
        found = self.find(letter)
        if len(found) > 1:
            raise self.records.error(found[1], "this segment occurs twice")
        return found

    def tables(self, heads: Array, fields: int, counter: int, width: int = 2) -> tuple[Array, Array]:
        """How many rows each table has, and where each row's numbers start."""
        records = self.records
        first = records.first[heads]
        sizes = records.first[heads + 1] - first - fields
        records.require(sizes >= 0, heads, f"expected {fields} numbers on this line")
        counts = records.integers(first + counter, 0, 2**31 - 1, "the number of entries")
        wrong = sizes != width * counts
        if wrong.any():
            k = wrong.argmax()
            cause = f"expected {counts[k]} line(s) of {width} number(s), found {sizes[k]} number(s)"
            raise records.error(heads[k], cause)
        return counts, ranges(first + fields, counts, width)

    def with_linear_parts(self, tape: Tape) -> Tape:
        heads = self.find("V")
        if not heads.size:
            return tape
        n = self.header.n_variables
        counts, positions = self.tables(heads, 3, 1)
        if not positions.size:
            return tape
        columns = self.records.integers(positions, 0, n + len(heads) - 1, "variable")
        uses = where(columns >= n)
        users = np.arange(len(heads)).repeat(counts)[uses]
        is_known = tape.expressions(DEFINED)[columns[uses] - n] < where(tape.kinds == DEFINED)[users]
        self.records.require(is_known, heads[users], "a defined variable is used before its V segment")
        return add_linear_parts(tape, counts, columns, self.records.numbers[positions + 1])

    def bounds(self, letter: str, count: int) -> tuple[Array, Array, Array, Array]:
        """Lower bounds, upper bounds, partners and flags of an r or b segment."""
        records, numbers = self.records, self.records.numbers
        lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
        partners, flags = np.full(count, -1, np.intp), np.zeros(count, np.intp)
        found = self.single(letter)
        if not found.size:
            if count:
                raise NLError(
                    f"end of file: the bounds (segment {letter}) are missing; is the file truncated?"
                )
            return lower, upper, partners, flags
        start, end = records.first[found[0]] + 1, records.first[found[0] + 1]
        lines = where(records.opens_line[start:end]) + start
        if len(lines) != count or (lines[0] if count else end) != start:
            raise records.error(found[0], f"expected {count} line(s) of bounds, found {len(lines)}")
        kinds = records.integers(lines, RANGE, PAIRED if letter == "r" else EQUAL, "the kind of bound")
        wrong = np.diff(lines, append=end) != _BOUND_SIZES[kinds]
        if wrong.any():
            k = wrong.argmax()
            cause = f"bound {k + 1} is of kind {kinds[k]}, which takes {_BOUND_SIZES[kinds[k]] - 1} number(s)"
            raise records.error(found[0], cause)
        chosen = where((kinds == RANGE) | (kinds == AT_LEAST) | (kinds == EQUAL))
        lower[chosen] = numbers[lines[chosen] + 1]
        chosen = where((kinds == RANGE) | (kinds == AT_MOST) | (kinds == EQUAL))
        upper[chosen] = numbers[lines[chosen] + 1 + (kinds[chosen] == RANGE)]
        chosen = where(kinds == PAIRED)
        if chosen.size:
            flags[chosen] = records.integers(lines[chosen] + 1, 0, 3, "the complementarity flag")
            partners[chosen] = records.integers(lines[chosen] + 2, 1, self.header.n_variables, "variable") - 1
            lower[chosen], upper[chosen] = paired_row_bounds(flags[chosen])
        return lower, upper, partners, flags

    def terms(self, letter: str, n_rows: int, promised: int) -> Terms:
        """The entries of all J or all G segments."""
        records, n = self.records, self.header.n_variables
        heads = self.find(letter)
        counts, positions = self.tables(heads, 2, 1)
        if len(positions) != promised:
            raise NLError(
                f"end of file: line 8 promises {promised} entries in {letter} segments, found "
                f"{len(positions)}; the file is truncated or damaged"
            )
        owners = records.integers(
            records.first[heads], 0, n_rows - 1, "row" if letter == "J" else "objective"
        )
        records.require(np.bincount(owners)[owners] == 1, heads, "this segment occurs twice")
        rows, columns = owners.repeat(counts), records.integers(positions, 0, n - 1, "variable")
        keys = rows * n + columns
        if (keys[1:] <= keys[:-1]).any():
            order = keys.argsort(kind="stable")
            keys, rows, columns, positions = keys[order], rows[order], columns[order], positions[order]
            repeats = where(keys[1:] == keys[:-1])
            if repeats.size:
                raise records.error_in(positions[repeats[0]], f"variable {columns[repeats[0]]} occurs twice")
        return Terms(rows.astype(np.int32), columns.astype(np.int32), records.numbers[positions + 1])

    def check_columns(self, columns: Array) -> None:
        """The column lengths are redundant, which makes them a checksum of the J segments."""
        n = self.header.n_variables
        for letter in "kK":
            found = self.single(letter)
            if found.size:
                stated = self.records.numbers[self.tables(found, 1, 0, width=1)[1]]
                if len(stated) != n - 1:
                    raise self.records.error(found[0], f"expected {n - 1} column lengths for {n} variables")
                lengths = np.bincount(columns, minlength=n)[:-1]
                wrong = stated != (lengths.cumsum() if letter == "k" else lengths)
                if wrong.any():
                    cause = f"the length of column {wrong.argmax()} disagrees with the J segments"
                    raise self.records.error(found[0], cause)

    def start(self, letter: str, size: int) -> Array | None:
        """The starting point or the starting duals."""
        found = self.find(letter)
        return self.scatter(self.tables(found, 1, 0)[1], np.zeros(size)) if found.size else None

    def scatter(self, positions: Array, values: Array) -> Array:
        indices = self.records.integers(positions, 0, len(values) - 1, "index")
        if values.dtype == float:
            values[indices] = self.records.numbers[positions + 1]
        else:
            values[indices] = self.records.integers(positions + 1, -(2**31), 2**31 - 1, "the value")
        return values

    def suffixes(self) -> tuple[Suffix, ...]:
        records, header = self.records, self.header
        sizes = (header.n_variables, header.n_rows + header.n_logical, header.n_objectives, 1)
        heads, result = self.find("S"), []
        if len(heads) > _MOST_SUFFIXES:
            raise records.error(heads[_MOST_SUFFIXES], f"more than {_MOST_SUFFIXES} suffixes")
        for head in heads[:, None]:
            positions = self.tables(head, 3, 1)[1]
            kind = records.integers(records.first[head], 0, 127, "the kind of suffix")[0]
            name = records.strings[int(records.numbers[records.first[head[0]] + 2])]
            values = self.scatter(positions, np.zeros(sizes[kind & 3], float if kind & REAL_SUFFIX else int))
            result.append(Suffix(decode_text(name), SUFFIX_TARGETS[kind & 3], values))
        return tuple(result)


_LEAF_CODES = np.full(256, _NO_TOKEN, np.uint8)
_LEAF_CODES[list(b"nslvhof")] = CONSTANT, CONSTANT, CONSTANT, VARIABLE, STRING, 0, 0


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
    if (calls := where(letters == ord("f"))).size:
        records.require(surplus[calls] > 1, tokens[calls], "the number of arguments is missing")
        ops[calls] = _called_operators(records, tokens[calls])
        surplus[calls] -= 1
    records.require(surplus == 1, tokens, "stray numbers follow")
    values[lists] = records.integers(positions[lists] + 1, 1, len(tokens), "the number of operands")
    values[lists[ops[lists] == PIECEWISE]] *= 2  # k slopes, k - 1 breakpoints and the argument
    return ops, values


def _called_operators(records: Records, calls: Array) -> Array:
    """The opcodes of calls of imported functions, which the scanner has put last in each F segment."""
    heads = where(records.letters == ord("F"))
    first, positions = records.first[heads], records.first[calls]
    records.require(records.first[heads + 1] - first == 4, heads, "expected three numbers and a name")
    declared = records.integers(first, 0, len(heads) - 1, "function")
    require_all(records, heads, declared, len(heads), "F")
    called = records.numbers[positions]
    records.require(np.isin(called, declared), calls, "this imported function has no F segment")
    records.require(records.numbers[positions + 1] == 1, calls, "this imported function takes one argument")
    opcodes: Array = records.numbers[first + 3][declared.argsort()]
    return opcodes[called.astype(np.intp)]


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
