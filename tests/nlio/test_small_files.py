"""The short cuts for small files give what the general reader and the compiler give."""

import random

import numpy as np
import pytest

import nlio
from nlio._evaluate.compiler import Planner, fastest_evaluator
from nlio._evaluate.dependence import dependence
from nlio._format.scan_text import scan_text
from nlio._format.segments import read_segments
from nlio._format.small_text import read_small_text
from nlio._header import read_header
from support.nl_samples import EVERYTHING, PAIRS, lines

# EVERYTHING without what only the general reader takes.
PLAIN = (
    EVERYTHING.replace(b"1 1 1 1\n", b"1 1 1 0\n", 1)
    .replace(lines("S0 2 priority|0 3|4 -1|S5 1 scale|1 2.5"), b"")
    .replace(lines("o64|3|n-1|n-1|n2|n0.5|n5"), b"o15\t# abs\n")
    .replace(lines("L0|o22|v0|v1"), b"")
    .replace(b"l1", b"n1")
)


def identical(a, b):
    if isinstance(a, np.ndarray):
        return a.dtype == b.dtype and a.tobytes() == b.tobytes()
    return len(a) == len(b) and all(map(identical, a, b)) if isinstance(a, tuple) else a == b


def is_read_alike(data):
    """Whether the small reader takes the file; if so, the general one must agree."""
    try:
        header, start = read_header(data)
    except nlio.NLError:
        return False
    contents = read_small_text(data, start, header)
    assert contents is None or identical(contents, read_segments(scan_text(data, start), header)), data
    return contents is not None


@pytest.mark.parametrize("data", [PAIRS, PLAIN], ids=["pairs", "plain"])
def test_no_damaged_file_gets_past_the_small_reader(data):
    assert is_read_alike(data)
    rng, pieces, taken = random.Random(0), data.splitlines(keepends=True), 0
    for _ in range(1200):
        changed, line = list(pieces), rng.randrange(1, len(pieces))
        place = rng.randrange(len(changed[line]))
        inserted = rng.choice([b"", *(bytes([c]) for c in b"0123459-+.e \n\tnvoCVJrb#"), b"1e999", b"9" * 20])
        edited = changed[line][:place] + inserted + changed[line][place + rng.randrange(2) :]
        changed[line] = rng.choice([edited, edited, b"", rng.choice(pieces), 2 * changed[line]])
        taken += is_read_alike(b"".join(changed))
    assert 50 < taken < 700


def random_expression(rng, shared, depth):
    if not depth or rng.random() < 0.15:
        return rng.choice([2.0, ("x", rng.randrange(9)), ("x", rng.randrange(9)), *shared[-2:]])
    name, count = rng.choice(
        [("+", 2), ("-", 2), ("*", 2), ("*", 2), ("neg", 1), ("sum", 3), ("sum", 1)] * 2
        + [("/", 2), ("^", 2), ("exp", 1), ("max", 2), ("if", 3)]
    )
    shared.append((name, *(random_expression(rng, shared, depth - 1) for _ in range(count))))
    return shared[-1]


@pytest.mark.parametrize("seed", range(30))
def test_the_pattern_is_that_of_the_compiled_model(seed):
    rng, shared = random.Random(seed), []
    model = nlio.build([random_expression(rng, shared, 3) for _ in range(8)], x0=np.ones(9)).model
    nothing = model._contents.gradients
    for contents in (model._contents, model._contents._replace(jacobian=nothing)):
        assert identical(dependence(contents), fastest_evaluator(*Planner()(contents))[2:])
