"""What the text and the binary scanner both produce: letters, each followed by numbers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._errors import NLError, quoted
from .._tape import IMPORTED_OPCODES


class Piece(NamedTuple):
    """The records of one stretch of a file. Scanning by stretches keeps the work in the cache."""

    letters: Array
    first: Array
    numbers: Array
    opens_line: Array


class Records:
    """A record is a segment's head with its table, or one token of an expression.

    Record i has ``numbers[first[i]:first[i + 1]]``. The letters r and b get a zero, so that none is
    empty. A name or string is a number too: its index in `strings`, or a function's opcode. `opens_line`
    marks the first number of each bound. `locate` tells where a record stands in the file.
    """

    def __init__(self, pieces: list[Piece], strings: list[bytes], locate: Callable[[int], str]) -> None:
        total = sum(len(piece.numbers) for piece in pieces)
        if total >= 2**31:
            raise NLError(f"the file holds {total} numbers; the limit is 2**31 - 1")
        self.letters = np.concatenate([np.empty(0, np.uint8), *(piece.letters for piece in pieces)])
        self.first = np.full(len(self.letters) + 1, total, np.int32)
        self.numbers = np.empty(total)
        self.opens_line = np.empty(total, bool)
        self.strings, self.locate = strings, locate
        record = len(self.letters)
        while pieces:  # each is freed as it is copied
            piece = pieces.pop()
            record, total = record - len(piece.letters), total - len(piece.numbers)
            self.first[record : record + len(piece.letters)] = piece.first + total
            self.numbers[total : total + len(piece.numbers)] = piece.numbers
            self.opens_line[total : total + len(piece.numbers)] = piece.opens_line

    def error(self, record: int, cause: str) -> NLError:
        """An error at a record, named as the text format would spell it."""
        label = chr(self.letters[record])
        if label not in "rbh":
            label += f"{self.numbers[self.first[record]]:.15g}"
        return NLError(f"{self.locate(int(record))}, at {quoted(label)}: {cause}")

    def require(self, holds: Array, records: Array, cause: str) -> None:
        """Raise at the first of `records` for which `holds` is false."""
        if not holds.all():
            raise self.error(records[holds.argmin()], cause)

    def error_in(self, position: int, cause: str) -> NLError:
        """An error at the record that holds ``numbers[position]``."""
        return self.error(int(self.first.searchsorted(position, "right")) - 1, cause)

    def integers(self, positions: Array, low: int, high: int, what: str) -> Array:
        """The numbers at `positions`, which must be whole and between `low` and `high`."""
        numbers = self.numbers[positions]
        whole: Array = np.minimum(np.maximum(numbers, low), high).astype(np.intp)
        wrong = whole != numbers
        if wrong.any() or (high < low and len(numbers)):
            k = wrong.argmax()
            allowed = (
                f"a whole number from {low} to {high}" if low <= high else "possible: the header has none"
            )
            raise self.error_in(positions[k], f"{what} {numbers[k]:.15g} is not {allowed}")
        return whole


def imported_opcode(place: str, name: bytes) -> int:
    """The operator that an F segment names."""
    if (op := IMPORTED_OPCODES.get(name.decode("latin-1"))) is None:
        raise NLError(
            f"{place}: the model uses the imported function {quoted(name)}, which is not supported; "
            "only erf, erfc, gamma, lgamma, digamma and normcdf are, also under their GSL names"
        )
    return op
