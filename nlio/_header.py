"""The ten text lines that open every .nl file."""

from typing import NamedTuple

from ._errors import NLError, quoted

# By line, from the second: how many numbers it must have, and how many are kept.
_FIELDS = ((3, 6), (2, 2), (2, 2), (2, 3), (2, 4), (2, 5), (2, 2), (2, 2), (5, 5))
_MOST_OPTIONS = 9


class Header(NamedTuple):
    """What a header says that cannot be counted from the segments, and what they are checked against."""

    n_variables: int
    n_rows: int
    n_objectives: int = 0
    n_logical: int = 0
    n_nonlinear_rows: int = 0
    n_nonlinear_objectives: int = 0
    network_rows: tuple[int, ...] = (0, 0)
    nonlinear_variables: tuple[int, ...] = (0, 0, 0)  # in rows, in objectives, in both
    network_variables: int = 0
    discrete: tuple[int, ...] = (0, 0, 0, 0, 0)  # binary; integer: linear, in both, in rows, in objectives
    n_jacobian: int = 0
    n_gradient: int = 0
    defined: tuple[int, ...] = (0, 0, 0, 0, 0)
    options: tuple[int, ...] = (1, 1, 0)
    vbtol: float | None = None
    letter: str = "g"
    byte_order: str = "="
    wants_code: bool = True  # whether the caller reads a result code and suffixes after the values

    def integer_ranges(self) -> list[tuple[int, int]]:
        """The ranges of variables that are integer: the format tells by position alone."""
        in_rows, in_objectives, in_both = self.nonlinear_variables
        binary, linear, both, rows, objectives = self.discrete
        ends = (in_both, in_rows, in_objectives, self.n_variables)
        counts = (both, rows, objectives, binary + linear)
        return [(end - count, end) for end, count in zip(ends, counts, strict=True) if count]


def read_header(data: bytes) -> tuple[Header, int]:
    """Read the header; also return the offset of the first segment."""
    if not data or data.isspace():
        raise NLError("line 1: the file is empty")
    letter = chr(data[0]).lower()
    if letter not in "gbzh" or data[1:2].isalpha():
        start = quoted(data[:80].partition(b"\n")[0])
        raise NLError(f"line 1: not a .nl file, which starts like 'g3 1 1 0' or 'b3 1 1 0'; found {start}")
    lines, position = [], 0
    for number in range(1, 11):
        end = data.find(b"\n", position)
        if end < 0:
            raise NLError(f"line {number}: the file ends inside its ten-line header")
        lines.append(data[position : min(end, position + 1000)].partition(b"#")[0])
        position = end + 1
    options, vbtol = _read_options(lines[0][1:].split())
    fields = [_read_counts(lines[k + 1], k + 2, *limits) for k, limits in enumerate(_FIELDS)]
    sizes, nonlinear, network, variables, machine, discrete, nonzeros, _, defined = fields
    if letter != "g" and machine[2] > 2:
        raise NLError(f"line 6: arithmetic kind {machine[2]} is not IEEE; write the file as text")
    header = Header(
        n_variables=sizes[0],
        n_rows=sizes[1],
        n_objectives=sizes[2],
        n_logical=sizes[5],
        n_nonlinear_rows=nonlinear[0],
        n_nonlinear_objectives=nonlinear[1],
        network_rows=network,
        nonlinear_variables=variables,
        network_variables=machine[0],
        discrete=discrete,
        n_jacobian=nonzeros[0],
        n_gradient=nonzeros[1],
        defined=defined,
        options=options,
        vbtol=vbtol,
        letter=letter,
        byte_order="=<>"[machine[2] % 3],
        wants_code=bool(machine[3] & 1),
    )
    _check_promises(header, len(data) - position)
    return header, position


def _read_options(words: list[bytes]) -> tuple[tuple[int, ...], float | None]:
    try:
        count = int(words[0]) if words else 0
        options = tuple(int(word) for word in words[1 : count + 1])
        if not len(options) == count <= _MOST_OPTIONS:
            raise ValueError
        return options, float(words[count + 1]) if options[1:2] == (3,) else None
    except (ValueError, IndexError):
        found = quoted(b" ".join(words))
        raise NLError(f"line 1: expected a count of at most 9 and as many options, found {found}") from None


def _read_counts(line: bytes, number: int, least: int, most: int) -> tuple[int, ...]:
    counts: list[int] = []
    for word in line.split()[:most]:
        if word == b"-1" and (number, len(counts)) == (2, 4):  # the number of equations is unknown
            word = b"0"
        if not word[:1].isdigit() and word[:1] != b"-":
            break
        if not word.isdigit() or len(word) > 18:
            raise NLError(f"line {number}: {quoted(word)} is not a count")
        counts.append(int(word))
    if len(counts) < least:
        raise NLError(f"line {number}: expected at least {least} counts, found {quoted(line.strip())}")
    return (*counts, *[0] * (most - len(counts)))


def _check_promises(header: Header, size: int) -> None:
    """Refuse counts that `size` bytes cannot hold, before anything is allocated for them."""
    promises = (  # line, what, how many, the fewest bytes that one takes
        (2, "variables", header.n_variables, 1),
        (2, "rows", header.n_rows, 6),
        (2, "objectives", header.n_objectives, 6),
        (2, "logical constraints", header.n_logical, 6),
        (8, "Jacobian entries", header.n_jacobian, 4),
        (8, "gradient entries", header.n_gradient, 4),
        (10, "defined variables", sum(header.defined), 6),
    )
    for line, what, count, least in promises:
        if count * least > size:
            raise NLError(
                f"line {line}: the header promises {count} {what}, more than the {size} bytes "
                "after it can hold; the file is truncated or damaged"
            )
    if header.n_variables == 0:
        raise NLError("line 2: the model has no variables")
    if max(header.nonlinear_variables) > header.n_variables:
        raise NLError(f"line 5: more nonlinear variables than the {header.n_variables} of line 2")
    if any(start < 0 for start, _ in header.integer_ranges()):
        raise NLError("line 7: more integer variables than lines 2 and 5 leave room for")
