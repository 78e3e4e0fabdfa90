import random
import tracemalloc

import pytest

import nlio
from support.nl_samples import EVERYTHING, PAIRS, exercise, lines, seeds, single_row, to_binary

DAMAGE = [
    (b"g3 1 1 0", b"var x;", "line 1: not a .nl file"),
    (b"g3 1 1 0", b"g3 1", "line 1: expected a count"),
    (b" 2 2 0 0 0", b" 2 -2 0", "line 2: '-2' is not a count"),
    (b" 2 2 0 0 0", b" 2", "line 2: expected at least 3"),
    (b" 2 2 0 0 0", b" 2 3 0", "segment C2 is missing"),
    (b"\n 1 0 0\n", b"\n 3 0 0\n", "line 5: more nonlinear variables"),
    (b" 0 0 0 0 0\n 4 0", b" 3 0 0 0 0\n 4 0", "line 7: more integer variables"),
    (b"\n 4 0\n", b"\n 5 0\n", "line 8 promises 5 entries in J segments, found 4"),
    (b"C0\n", b"7\nC0\n", "line 11: expected the letter of a segment"),
    (b"C0\n", b"", "line 11, at 'o0': an expression outside"),
    (b"o5", b"o81", "line 13, at 'o81': operator 81 is not"),
    (b"o5", b"o7", "line 13, at 'o7': unknown operator"),
    (b"o5", b"o54", "line 13, at 'o54': the number of operands is missing"),
    (b"o5", b"o54\n999999999999", "the number of operands 999999999999"),
    (b"o5\nv0\nn2", b"o64\n2\nn1\nv0\nn1\nv0", "line 16, at 'v0': a slope or breakpoint"),
    (b"v0", b"v2", "line 14, at 'v2': variable 2 is not"),
    (b"v0", b"v", "line 14: expected a number, found 'v'"),
    (b"v0", b"v0.5", "variable 0.5 is not a whole number"),
    (b"v0", b"f0 0", "line 14, at 'f0': this imported function has no F segment"),
    (b"n2\n", b"n2,5\n", "line 15: expected a number, found 'n2,5'"),
    (b"n2\n", b"n2_0\n", "line 15: expected a number"),
    (b"n2\n", b"n1.2.3\n", "line 15: expected a number"),
    (b"n2\n", b"n.\n", "line 15: expected a number"),
    (b"n2\n", b"n2\0\0\n", "line 15: a zero byte"),
    (b"n2\n", b"nNaN\n", "line 15, at 'nnan': NaN"),
    (b"n2\n", b"n2 5\n", "line 15, at 'n2': stray numbers"),
    (b"n2\n", b"h1:ab\n", "line 15: a string does not have its stated length"),
    (b"n2\n", b"", "line 11, at 'C0': the expression lacks 1 operand"),
    (b"n2\n", b"n2\nn2\n", "line 17, at 'n-4': the expression before this token is already complete"),
    (b"C1", b"C0", "line 17, at 'C0': this segment occurs twice"),
    (b"x2", b"Q2", "line 19, at 'Q2': no segment"),
    (b"x2", b"x3", "line 19, at 'x3': expected 3 line"),
    (b"5 1 1", b"5 1 0", "line 22, at 'r': variable 0 is not"),
    (b"5 1 1\n", b"", "line 22, at 'r': expected 2 line"),
    (b"0 0 10", b"0 10", "line 25, at 'b': bound 2 is of kind 0"),
    (b"k1\n2", b"k1\n3", "line 28, at 'k1': the length of column 0"),
    (b"0 0\n1 1\n", b"1 0\n1 1\n", "line 30, at 'J0': variable 1 occurs twice"),
    (b"J1", b"J0", "this segment occurs twice"),
    (b"\n1 2\n", b"\n1 2", "line 35: the last line has no line end"),
]


@pytest.mark.parametrize(("old", "new", "message"), DAMAGE)
def test_the_error_gives_place_and_cause(old, new, message):
    assert PAIRS.count(old) == 1
    with pytest.raises(nlio.NLError, match=message):
        nlio.parse(PAIRS.replace(old, new))


def test_a_binary_error_gives_the_byte():
    data = to_binary(PAIRS.replace(b"v0", b"v9"))
    with pytest.raises(nlio.NLError, match=f"byte {data.index(b'v')}, at 'v9'"):
        nlio.parse(data)


@pytest.mark.parametrize("data", [EVERYTHING, to_binary(EVERYTHING)], ids=["text", "binary"])
def test_every_truncation_is_refused(data):
    for size in range(len(data)):
        with pytest.raises(nlio.NLError, match=r"^(line \d+|byte \d+|end of file)"):
            nlio.parse(data[:size])


@pytest.mark.parametrize("convert", [bytes, to_binary])
def test_an_imported_function_is_refused_by_name(convert):
    with pytest.raises(nlio.NLError, match="imported function 'gsl_sf_zeta'"):
        nlio.parse(convert(single_row("f0 1|v0", 1).replace(b"C0", b"F0 0 1 gsl_sf_zeta\nC0")))


@pytest.mark.parametrize(
    "segments", ["V1 0 0|v1|V2 0 0|n1", "V1 0 0|v2|V2 0 0|n1", "V1 1 0|1 1|n0|V2 0 0|n1"]
)
def test_a_defined_variable_precedes_its_uses(segments):
    with pytest.raises(nlio.NLError, match="used before its V segment"):
        nlio.parse(single_row("v1", 1).replace(b"0 0 0 0 0\nC0", lines("0 2 0 0 0|" + segments) + b"C0"))


@pytest.mark.parametrize("promise", [b" 2000000000 2 0", b" 2 2000000000 0", b" 2 2 2000000000"])
def test_a_huge_promise_allocates_nothing(promise):
    tracemalloc.start()
    try:
        with pytest.raises(nlio.NLError, match="line 2: the header promises 2000000000"):
            nlio.parse(PAIRS.replace(b" 2 2 0 0 0", promise))
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


def test_a_quadratic_chain_of_defined_variables_is_refused(monkeypatch):
    monkeypatch.setattr("nlio._evaluate.derivatives._FREE_PRODUCTS", 0)
    state = ("x", 0)
    for j in range(3000):
        state = ("*", state, ("+", state, ("x", j)))
    with pytest.raises(nlio.NLError, match="too densely"):
        nlio.build([state], x0=[0] * 3000)


def test_errors_name_the_file(tmp_path):
    (tmp_path / "m.nl").write_bytes(b"")
    with pytest.raises(nlio.NLError, match=r"m\.nl: line 1: the file is empty"):
        nlio.read(tmp_path / "m.nl")
    (tmp_path / "m.nl").write_bytes(PAIRS)
    (tmp_path / "m.col").write_text("a\nb\nc\n")
    with pytest.raises(nlio.NLError, match=r"m\.col has 3 name\(s\) where the model needs 2"):
        nlio.read(tmp_path / "m.nl")


def test_mutated_files_are_read_or_refused(tmp_path):
    rng, files, accepted = random.Random(0), seeds(), 0
    for _ in range(1200):
        data = bytearray(rng.choice(files))
        for _ in range(rng.randint(1, 2)):
            start, other = rng.randrange(len(data)), rng.randrange(len(data))
            choices = [
                b"",
                rng.randbytes(1),
                b"%d" % rng.randrange(10),
                b"\xff" * 4,
                b"1e999",
                data[other:][:9],
            ]
            data[start : start + rng.randint(0, 2)] = rng.choice(choices)
        accepted += exercise(bytes(data), tmp_path)
    assert 20 < accepted < 1000
