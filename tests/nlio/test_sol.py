import struct

import numpy as np
import pytest

import nlio
from support.nl_samples import EVERYTHING, PAIRS, lines

ROOT = (-1 + 41**0.5) / 4
SOLUTION = [ROOT, (ROOT + 3) / 2]


def test_round_trip(tmp_path):
    suffixes = [
        nlio.Suffix("gap", "row", np.array([0, 0.25])),
        nlio.Suffix("steps", "problem", np.array([7])),
    ]
    arguments = {"message": "café\n\nOptions", "code": 510, "duals": [1e-300, -np.inf], "suffixes": suffixes}
    nlio.write_sol(tmp_path / "m.sol", nlio.parse(PAIRS), SOLUTION, **arguments)
    message, code, x, duals, (gap, steps) = nlio.read_sol(tmp_path / "m.sol")
    assert (message, code, x.tolist(), duals.tolist()) == (
        "café\n\nOptions:",
        510,
        SOLUTION,
        [1e-300, -np.inf],
    )
    assert (gap[:2], gap.values.tolist(), steps.values.tolist()) == (("gap", "row"), [0, 0.25], [7])


@pytest.mark.parametrize(
    "first_line", [b"g3 1 1 0", b"g", b"g3 1 3 0 1e-5", b"g9 4 1 0 4 20081213 0 4 0 240"]
)
@pytest.mark.parametrize("message", ["", "one\n\nthree\n", "w" * 511 + "\n" + "é" * 200])
def test_the_asl_reads_our_answer(first_line, message, asl, tmp_path):
    (tmp_path / "m.nl").write_bytes(PAIRS.replace(b"g3 1 1 0", first_line))
    nlio.write_sol(
        tmp_path / "m.sol", nlio.read(tmp_path / "m.nl"), SOLUTION, message=message, code=3, duals=[1, 2]
    )
    verdict = asl.check(tmp_path / "m.nl")
    assert (verdict.code, verdict.x.tolist(), verdict.duals.tolist()) == (3, SOLUTION, [1, 2])
    assert verdict.residual < 1e-14
    assert "".join(verdict.message.split()) == "".join(message.split())


@pytest.mark.parametrize(("x", "residual"), [([1, 0.5], 3), ([-7, 0], 7)])
def test_the_oracle_sees_a_wrong_answer(x, residual, asl, tmp_path):
    (tmp_path / "m.nl").write_bytes(PAIRS)
    nlio.write_sol(tmp_path / "m.sol", nlio.parse(PAIRS), x, message="no", code=504)
    verdict = asl.check(tmp_path / "m.nl")
    assert (verdict.code, verdict.residual) == (504, residual)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("text", [PAIRS, EVERYTHING], ids=["plain", "with a tolerance"])
def test_we_read_the_answer_of_the_asl(text, binary, asl, tmp_path):
    model = nlio.parse(text)
    nlio.write(model, tmp_path / "m.nl", binary)
    path = asl.answer(tmp_path / "m.nl")
    solution, data = nlio.read_sol(path), path.read_bytes()
    assert (b"binary" in data, solution.message, solution.code) == (binary, "first\n\nthird", 402)
    np.testing.assert_array_equal(solution.x, model.x0)
    np.testing.assert_allclose(solution.duals, model.evaluate(model.x0))
    for size in range(len(data)):  # what is cut short never passes for a whole answer
        path.write_bytes(data[:size])
        try:
            assert nlio.read_sol(path).code is None
        except nlio.NLError as error:
            assert "m.sol: byte" in str(error) or "m.sol: line" in str(error)


def test_an_answer_without_a_point(asl, tmp_path):
    (tmp_path / "m.nl").write_bytes(PAIRS)
    nlio.write_sol(tmp_path / "m.sol", nlio.parse(PAIRS), None, message="no", code=504)
    assert asl.check(tmp_path / "m.nl")[1:] == (None, np.inf, None, "no")
    assert nlio.read_sol(tmp_path / "m.sol") == ("no", 504, None, None, ())


def test_suffixes_with_a_table(tmp_path):
    text = lines("\b\bdone||Options|3|1|1|0|1|0|2|0|objno 0 0|suffix 0 1 8 12 2|sstatus|1 bas|2 low|1 2")
    records = [
        b"binary",
        b"done",
        b"",
        b"Options" + struct.pack("=8i", 3, 1, 1, 0, 1, 0, 2, 0),
        b"",
        b"",
        bytes(8),
    ]
    records.append(struct.pack("=8s4i8s4s2i", b"\nSuffix\n", 0, 1, 8, 4, b"sstatus", b"bas", 1, 2))
    binary = b"".join(struct.pack(f"=i{len(r)}si", len(r), r, len(r)) for r in records)
    for data in (text, text.replace(b"\n", b"\r\n").decode().encode("utf-16"), binary):
        (tmp_path / "m.sol").write_bytes(data)
        message, code, x, _, (suffix,) = nlio.read_sol(tmp_path / "m.sol")
        assert (message, code, x, suffix.name, suffix.values.tolist()) == ("done", 0, None, "sstatus", [0, 2])


def test_bad_arguments_write_nothing(tmp_path):
    with pytest.raises(ValueError, match=r"x has shape \(3,\)"):
        nlio.write_sol(tmp_path / "m.sol", nlio.parse(PAIRS), [1, 2, 3], message="", code=0)
    with pytest.raises(FileNotFoundError, match=r"m\.sol"):
        nlio.write_sol(tmp_path / "absent" / "m.sol", nlio.parse(PAIRS), None, message="", code=0)
    assert not list(tmp_path.iterdir())
