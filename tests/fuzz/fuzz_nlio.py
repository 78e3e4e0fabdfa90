"""Coverage-guided fuzzing of the readers; needs `pip install atheris`.

    python tests/fuzz/fuzz_nlio.py text -max_total_time=60      # or binary, or sol

Further arguments go to libFuzzer. An input that fails is saved in the current folder.
"""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from support.nl_samples import PAIRS, exercise, seeds

with atheris.instrument_imports(include=["nlio"]):
    import nlio
    import nlio._explain
    import nlio._format.scan_binary
    import nlio._format.writer
    from nlio._format.sol import parse_sol


def read_answer(data, _):
    with contextlib.suppress(nlio.NLError):
        parse_sol(data)


def answers(folder):
    suffixes = [("a", "row", [0.5, 1]), ("b", "problem", [3])]
    nlio.write_sol(folder / "m.sol", nlio.parse(PAIRS), [1, 2], message="a\nb", code=0, suffixes=suffixes)
    records = [b"binary", b"a", b"", b"Options" + bytes(20), b"", b"", bytes(8), b"\nSuffix\n" + bytes(16)]
    lengths = [len(record).to_bytes(4, sys.byteorder) for record in records]
    binary = b"".join(length + record + length for length, record in zip(lengths, records, strict=True))
    return [(folder / "m.sol").read_bytes(), binary]


def main():
    program, target, *flags = sys.argv
    warnings.simplefilter("error")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        models = [data for data in seeds() if data.startswith(b"g") == (target == "text")]
        (folder / "inputs").mkdir()
        for number, data in enumerate(answers(folder) if target == "sol" else models):
            (folder / "inputs" / str(number)).write_bytes(data)
        check = read_answer if target == "sol" else exercise
        atheris.Setup(
            [program, str(folder / "inputs"), "-timeout=10", *flags], lambda data: check(data, folder)
        )
        atheris.Fuzz()


if __name__ == "__main__":
    main()
