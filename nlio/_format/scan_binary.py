"""Scan the segments of a binary .nl file with array operations.

Records have no separators, but each one's length follows from its own bytes. So every byte that
looks like a record's letter is taken for one and its end is computed; the true records are the
chain of these that starts at the first byte.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Array, offsets, ranges, where
from .._errors import NLError
from .._header import Header
from .._tape import ARITY, COUNTED
from .records import Piece, Records, imported_opcode

_STRETCH = 1 << 19
_OVERHANG = 64  # the longest head, read at the last byte, stays inside the padded data

# By letter: the fields of the head, those of a table row, and the field that counts the rows.
# i is an integer, d a double, o an opcode, s and l are 16 and 32 bits, and t is the length of a text.
LAYOUTS = {
    **dict.fromkeys("vCL", ("i", "", 0)),
    **dict.fromkeys("n124", ("d", "", 0)),
    **dict.fromkeys("rb3", ("", "", 0)),
    **dict.fromkeys("Of5", ("ii", "", 0)),
    **dict.fromkeys("xd", ("i", "id", 0)),
    **dict.fromkeys("kK", ("i", "i", 0)),
    **dict.fromkeys("JG", ("ii", "id", 1)),
    **{letter: (letter, "", 0) for letter in "osl"},
    "0": ("dd", "", 0),
    "V": ("iii", "id", 1),
    "h": ("i", "", 0),
    "F": ("iiit", "", 0),
    "S": ("iit", "", 0),
}
_TABLES = "xdkKJGV"
_TEXTS = "hFS"


class _Scanner:
    def __init__(self, data: bytes, header: Header) -> None:
        self.data, self.size = data + bytes(_OVERHANG), len(data)
        self.chars = np.frombuffer(self.data, np.uint8)
        types = {"d": "f8", "s": "i2", "l": "i4", "t": "i4"}
        types["i"] = "i8" if header.letter == "h" else "i4"
        types["o"] = "i4" if header.letter == "b" else "i2"
        # For each type, the value that starts at every byte.
        self.at: dict[str, Array] = {
            field: np.ndarray(len(self.data) - 7, header.byte_order + name, self.data, strides=(1,))
            for field, name in types.items()
        }
        self.head_sizes = bytearray(256)
        for letter, (head, _, _) in LAYOUTS.items():
            self.head_sizes[ord(letter)] = 1 + self.width(head)
        self.strings: dict[bytes, int] = {}

    def width(self, fields: str) -> int:
        return sum(self.at[field].itemsize for field in fields)

    def count(self, field: str, positions: Array) -> Array:
        """Read counts; one that is negative or absurd becomes one that just overruns the file."""
        counts = self.at[field][positions].astype(np.int64)
        counts[(counts < 0) | (counts > self.size)] = self.size
        return counts

    def is_list(self, positions: Array) -> Array:
        result: Array = ARITY.take(self.at["o"][positions + 1], mode="clip") == COUNTED
        return result

    def candidates(self, start: int) -> tuple[Array, Array]:
        """Start and end of whatever looks like a record in the stretch from `start`."""
        stretch = self.data[start : min(start + _STRETCH, self.size)]
        sizes = np.frombuffer(stretch.translate(self.head_sizes), np.uint8)
        starts = where(sizes != 0)
        ends = starts + sizes[starts] + start
        starts += start
        letters = self.chars[starts]
        operators = where(letters == ord("o"))
        ends[operators[self.is_list(starts[operators])]] += self.width("i")
        for letter in _TABLES + _TEXTS:
            chosen = where(letters == ord(letter))
            if chosen.size:
                ends[chosen] += self.tail_sizes(letter, starts[chosen] + 1)
        return starts, ends

    def tail_sizes(self, letter: str, heads: Array) -> Array:
        """The bytes of table and text that follow the heads at the given positions."""
        head, row, counter = LAYOUTS[letter]
        if row:
            return self.count("i", heads + self.width(head[:counter])) * self.width(row)
        sizes = self.count(head[-1], heads + self.width(head[:-1]))
        if letter == "S":
            row_sizes = np.where(self.at["i"][heads] & 4, self.width("id"), self.width("ii"))
            sizes += self.count("i", heads + self.width("i")) * row_sizes
        return sizes

    def chain(self, start: int) -> tuple[Array, int]:
        """The true records of the stretch from `start`, and where the next one begins."""
        if not self.head_sizes[self.data[start]]:
            raise NLError(f"byte {start}: 0x{self.data[start]:02x} starts no segment or expression")
        starts, ends = self.candidates(start)
        for _ in range(2):  # most false candidates follow no other
            follows = np.zeros(min(_STRETCH, self.size - start) + 1, bool)
            follows.put(ends - start, True, mode="clip")
            follows[0] = True
            kept = where(follows[starts - start])
            starts, ends = starts[kept], ends[kept]
        # Only where a record does not end at the next candidate must the chain be walked.
        breaks = np.append(where(ends[:-1] != starts[1:]), len(starts) - 1)
        targets = np.minimum(starts.searchsorted(ends[breaks]), len(starts) - 1)
        following = np.where(starts[targets] == ends[breaks], breaks.searchsorted(targets), -1).tolist()
        path = [0]
        while (step := following[path[-1]]) >= 0:
            path.append(step)
        run_firsts, run_lasts = np.append(0, targets[path[:-1]]), breaks[path]
        last = run_lasts[-1]
        if ends[last] > self.size:
            letter = chr(self.data[starts[last]])
            raise NLError(
                f"byte {starts[last]}: the file ends inside this {letter!r} record; is it truncated?"
            )
        return starts[ranges(run_firsts, run_lasts + 1 - run_firsts)], int(ends[last])

    def piece(self, starts: Array) -> Piece:
        """Convert the records at `starts`."""
        letters = self.chars[starts]
        counts = np.ones(len(starts), np.intp)
        groups = [(chr(code), where(letters == code)) for code in where(np.bincount(letters)).tolist()]
        for letter, chosen in groups:
            if letter not in "nvC":
                counts[chosen] = self.number_counts(letter, starts[chosen])
        first = offsets(counts)
        numbers, opens_line = np.zeros(first[-1]), np.zeros(first[-1], bool)
        for letter, chosen in groups:
            slots = first[chosen]
            if letter.isdigit():  # a bound: more numbers for the r or b before it
                numbers[slots], opens_line[slots] = int(letter), True
                slots += 1
            self.convert(letter, starts[chosen], numbers, slots)
        heads = where(letters > ord("9"))
        return Piece(letters[heads], first[heads].astype(np.int32), numbers, opens_line)

    def number_counts(self, letter: str, starts: Array) -> Any:
        head, row, counter = LAYOUTS[letter]
        if letter == "o":
            return 1 + self.is_list(starts)
        if letter == "S":
            row, counter = "ii", 1
        if row:
            return len(head) + len(row) * self.count("i", starts + 1 + self.width(head[:counter]))
        return len(head) + (letter in "rb012345")

    def convert(self, letter: str, starts: Array, numbers: Array, slots: Array) -> None:
        head, row, counter = LAYOUTS[letter]
        self.copy(head, starts + 1, numbers, slots)
        after = starts + (1 + self.width(head))
        if letter == "o":
            lists = where(self.is_list(starts))
            self.copy("i", after[lists], numbers, slots[lists] + 1)
        elif row:
            self.copy_tables(row, numbers[slots + counter].astype(np.intp), after, numbers, slots + len(head))
        elif letter in _TEXTS:
            for position, slot in zip(after.tolist(), (slots + len(head) - 1).tolist(), strict=True):
                text = self.data[position : position + int(numbers[slot])]
                if letter == "F":
                    numbers[slot] = imported_opcode(f"byte {position - 1 - self.width(head)}", text)
                    continue
                numbers[slot] = self.strings.setdefault(text, len(self.strings))
                if letter == "S":
                    kind, count = numbers[slot - 2 : slot].tolist()
                    table = np.array([[int(count)], [position + len(text)], [slot + 1]])
                    self.copy_tables("id" if int(kind) & 4 else "ii", table[0], table[1], numbers, table[2])

    def copy_tables(self, row: str, counts: Array, positions: Array, numbers: Array, slots: Array) -> None:
        self.copy(row, ranges(positions, counts, self.width(row)), numbers, ranges(slots, counts, len(row)))

    def copy(self, fields: str, positions: Array, numbers: Array, slots: Array) -> None:
        for k, field in enumerate(fields):
            numbers[k:][slots] = self.at[field][self.width(fields[:k]) :][positions]


def scan_binary(data: bytes, start: int, header: Header) -> Records:
    """Scan `data` from the offset `start`."""
    scanner = _Scanner(data, header)
    pieces, stretches, position = [], [], start
    while position < len(data):
        if data[position] in b"\r\n" and data[position:].isspace():
            break
        starts, end = scanner.chain(position)
        pieces.append(scanner.piece(starts))
        stretches.append((position, len(pieces[-1].letters)))
        position = end

    def locate(record: int) -> str:
        for position, count in stretches:  # noqa: B007
            if record < count:
                break
            record -= count
        starts = scanner.chain(position)[0]
        return f"byte {starts[scanner.chars[starts] > ord('9')][record]}"

    records = Records(pieces, list(scanner.strings), locate)
    if records.first[0] != 0:
        raise NLError(f"byte {start}: expected the letter of a segment after the ten-line header")
    return records
