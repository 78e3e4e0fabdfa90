"""Scan the segments of a text .nl file with array operations, a stretch of lines at a time."""

from __future__ import annotations

import re

import numpy as np

from .._arrays import Array, where
from .._errors import NLError, quoted
from .records import Piece, Records, imported_opcode

_STRETCH = 1 << 18
_PAD = b"\n" * 8
_NEWLINE, _SPACE, _MINUS, _FIRST_LETTER = b"\n -A"
_EVERY_BYTE = 0x0101010101010101
_PLACES, _POINT = np.uint64(0x0706050403020100), np.uint64(ord(".") ^ ord("0"))
_POWERS_OF_TEN = np.array([10**k for k in range(8)], float)
_LAST_BYTES = np.array([2**64 - 2 ** (64 - 8 * count) for count in range(9)], np.uint64)
# Neighbouring digits are merged into pairs, fours and eights: factor, shift and mask of each round.
_MERGES = np.array([(10, 8, 0x00FF00FF00FF00FF), (100, 16, 0x0000FFFF0000FFFF), (10000, 32, 2**32 - 1)], "u8")


def scan_text(data: bytes, start: int) -> Records:
    """Scan `data` from the offset `start`; its lines end in bare line feeds."""
    data, strings = _extract_strings(data, start)
    last_line = data[data.rfind(b"\n") + 1 :]
    if last_line.strip() and b"#" not in last_line:
        # Its last number may have lost digits, which nothing else would reveal.
        cause = "the last line has no line end; the file looks truncated (if it is whole, add one)"
        raise NLError(f"{_line_at(data, len(data))}: {cause}")
    pieces, position = [], start
    while position < len(data):
        end = data.find(b"\n", position + _STRETCH) + 1 or len(data)
        pieces.append(_scan_stretch(data, position, end))
        position = end

    def locate(record: int) -> str:
        text = np.frombuffer(data, np.uint8)[start - 1 :]
        heads = where((text[:-1] == _NEWLINE) & (text[1:] >= _FIRST_LETTER))
        return _line_at(data, start + int(heads[record]))

    records = Records(pieces, strings, locate)
    if records.first[0] != 0:
        place = _line_at(data, len(data) - len(data[start:].lstrip()))
        raise NLError(f"{place}: expected the letter of a segment after the ten-line header")
    return records


def _line_at(data: bytes, position: int) -> str:
    return "line " + str(data.count(b"\n", 0, position) + 1)


def _extract_strings(data: bytes, start: int) -> tuple[bytes, list[bytes]]:
    """Replace strings and suffix names by their index in a list, and functions' names by their opcode.

    Every line keeps its number.
    """
    if all(data.find(letter, start) < 0 for letter in (b"h", b"S", b"F")):
        return data, []
    strings: dict[bytes, int] = {}
    search = re.compile(rb"\n(?:h(\d{1,10}):|([SFh])([^\n]*))").search
    parts, done = [], 0
    while match := search(data, max(done, start - 1)):
        end = match.end()
        if match[1]:
            head, text = b"h", data[end : end + int(match[1])]
            end += int(match[1])
            if data[end : end + 1] not in (b"\n", b"\t", b" "):
                raise NLError(f"{_line_at(data, match.end())}: a string does not have its stated length")
        else:
            words = match[3].split()
            if match[2] == b"F":
                op = imported_opcode(_line_at(data, end), b"".join(words[3:4]))
                parts += [data[done : match.start() + 1], b"F%s %d" % (b" ".join(words[:3]), op)]
                done = end
                continue
            if match[2] == b"h" or len(words) < 3:
                raise NLError(f"{_line_at(data, end)}: malformed string or suffix {quoted(match[0][1:])}")
            head, text = b"S%s %s " % (words[0], words[1]), words[2]
        index = strings.setdefault(text, len(strings))
        parts += [data[done : match.start() + 1], head, b"%d" % index, b"\n" * text.count(b"\n")]
        done = end
    return b"".join([*parts, data[done:]]), list(strings)


def _scan_stretch(data: bytes, start: int, end: int) -> Piece:
    text = _PAD + data[start:end] + _PAD
    if b"#" in text:
        text = re.sub(rb"#[^\n]*", b"", text)

    def error(position: int, cause: str) -> NLError:
        line = data.count(b"\n", 0, start) + text.count(b"\n", len(_PAD), position) + 1
        return NLError(f"line {line}: {cause}")

    if b"\0" in text:
        raise error(text.find(b"\0"), "a zero byte in a text file")
    chars = np.frombuffer(text, np.uint8)
    blank = chars <= _SPACE
    borders = where(blank[1:] != blank[:-1])
    opens_line = chars[borders[0::2]] == _NEWLINE
    starts, ends = borders[0::2] + 1, borders[1::2] + 1
    initials = chars[starts]
    is_head = opens_line & (initials >= _FIRST_LETTER)
    starts += is_head
    numbers, is_done = _short_decimals(text, chars, starts, ends)
    rest = where(~is_done)
    words = [text[a:b] for a, b in zip(starts[rest].tolist(), ends[rest].tolist(), strict=True)]
    try:
        if b"_" in text:  # which float() would take for a separator of thousands
            raise ValueError
        numbers[rest] = list(map(float, words))
    except ValueError:
        for k, word in zip(rest.tolist(), words, strict=True):
            if not word and initials[k] in b"rb":
                numbers[k] = 0
            elif _is_number(word):
                numbers[k] = float(word)
            else:
                found = quoted(text[starts[k] - is_head[k] : ends[k]])
                raise error(starts[k], f"expected a number, found {found}") from None
    first = where(is_head)
    return Piece(initials[first], first.astype(np.int32), numbers, opens_line)


def _is_number(word: bytes) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return b"_" not in word


def _short_decimals(text: bytes, chars: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Convert and mark the words of up to eight digits and point, each handled as one 64-bit integer.

    Digits and power of ten are both exact, so their quotient is correctly rounded.
    """
    negative = chars[starts] == _MINUS
    lengths = ends - starts - negative
    digits: Array = np.ndarray(len(text) - 7, "<u8", text, strides=(1,))[ends - 8]
    digits ^= np.uint64(ord("0") * _EVERY_BYTE)
    digits &= _LAST_BYTES.take(lengths, mode="clip")
    # The lowest bit of each byte that is no digit.
    others = (((digits + np.uint64(0x76 * _EVERY_BYTE)) | digits) >> np.uint64(7)) & np.uint64(_EVERY_BYTE)
    is_done = (lengths > 0) & (lengths <= 8)
    fractions = where(others != 0)
    point, word = others[fractions], digits[fractions]
    before, byte = point - np.uint64(1), np.uint64(255)
    is_done[fractions] &= (
        (point & before == 0) & (word & point * byte == point * _POINT) & (lengths[fractions] > 1)
    )
    digits[fractions] = word - point * _POINT + (word & before) * byte  # close the gap that the point leaves
    for factor, shift, mask in _MERGES:
        digits = (digits * factor + (digits >> shift)) & mask
    numbers = digits.view(np.int64).astype(float)
    numbers[fractions] /= _POWERS_OF_TEN.take((point * _PLACES >> np.uint64(56)).view(np.int64), mode="clip")
    numbers[where(negative)] *= -1
    return numbers, is_done
