import errno
import subprocess
import sys

import numpy as np
import pytest

import nlio
from support.nl_samples import EVERYTHING, PAIRS, assert_agrees_with_asl, assert_same_model, single_row

X, Y, Z = ("x", 0), ("x", 1), ("x", 2)
both_forms = pytest.mark.parametrize("binary", [False, True])


@both_forms
def test_everything_survives_a_round_trip(binary, tmp_path):
    model = nlio.parse(EVERYTHING).replace(variable_names=["é", "b c", 3, "d", "e\nf"], row_names="uvwxyz")
    nlio.write(model, tmp_path / "m.nl", binary)
    copy = nlio.read(tmp_path / "m.nl")
    assert_same_model(copy, model)
    assert (copy.variable_names, copy.row_names) == (["é", "b c", "3", "d", "e f"], list("uvwxyz"))
    assert [suffix.values.sum() for suffix in copy.suffixes] == [2, 2.5]
    nlio.write(copy, tmp_path / "m.nl")
    text = (tmp_path / "m.nl").read_bytes()
    assert all(
        part in text for part in (b"g3 1 3 0 0.25\n", b"L0\no22\nv0\nv1\nO0 1\no2\n", b"G0 2\n0 0.0\n1 1.5\n")
    )


@both_forms
@pytest.mark.parametrize(
    "text",
    [
        PAIRS,
        EVERYTHING,
        single_row("o54|2|o77|o0|o77|v0|v1|o54|1|o76|o78|n2|v1|n3", 2),
        single_row("o70|1|o71|2|v0|v1", 2),
    ],
    ids=["pairs", "everything", "special powers", "short lists"],
)
def test_the_asl_reads_what_is_written(text, binary, asl, tmp_path):
    model = nlio.parse(text)
    nlio.write(model, tmp_path / "m.nl", binary)
    assert_agrees_with_asl(model, tmp_path / "m.nl", asl, [model.x0, model.x0 + 0.7])


def test_the_asl_reads_the_rewritten_corpus(corpus, asl, tmp_path):
    paths = sorted(corpus.glob("*/*.nl"))[::5]
    assert paths
    for k, path in enumerate(paths):
        model = nlio.read(path)
        nlio.write(model, tmp_path / "m.nl", binary=k % 2 == 1)
        assert_agrees_with_asl(
            model, tmp_path / "m.nl", asl, [np.clip(model.x0 + 0.1, model.lower, model.upper)]
        )


def test_names_of_an_earlier_model_do_not_linger(tmp_path):
    nlio.write(nlio.parse(PAIRS).replace(row_names="ab"), tmp_path / "m.nl")
    nlio.write(nlio.parse(PAIRS), tmp_path / "m.nl")
    assert nlio.read(tmp_path / "m.nl").row_names is None


def test_replace(asl, tmp_path):
    model = nlio.parse(PAIRS)
    changed = model.replace(row_offsets=[10, 20], partners=[1, -1], lower=-np.inf, row_lower=3, row_upper=3)
    assert changed.evaluate(model.x0).tolist() == [7.5, 17]
    assert (changed.partner_flags.tolist(), changed.row_upper.tolist()) == ([2, 0], [0, 3])
    assert_same_model(model, nlio.parse(PAIRS))
    nlio.write(changed, tmp_path / "m.nl")
    assert_agrees_with_asl(changed, tmp_path / "m.nl", asl, [model.x0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [1, 2, 3]}, r"x0 has shape \(3,\)"),
        ({"upper": [1, np.nan]}, r"upper\[1\] is NaN"),
        ({"partners": [0, 2]}, r"partners\[1\] is 2"),
        ({"row_names": ["a", " "]}, r"row_names\[1\] is empty"),
        ({"suffixes": [("a b", "row", [1, 2])]}, "one word"),
        ({"start": 0}, "'start' cannot be replaced"),
    ],
)
def test_replace_refuses_bad_data(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nlio.parse(PAIRS).replace(**changes)


@pytest.mark.parametrize(("keep", "order", "nonlinear"), [(False, [1, 0, 2], 1), (True, [0, 1, 2], 2)])
def test_build_puts_what_is_nonlinear_first(keep, order, nonlinear, asl, tmp_path):
    rows = [("-", ("/", X, 4), ("neg", ("+", Z, 1))), ("+", ("*", ("exp", Y), 2), ("+", X, X))]
    names = {"variable_names": "xyz", "row_names": "ab"}
    built = nlio.build(
        rows, x0=[4, 0, 2], lower=[-1, -2, -3], partners=[0, -1], keep_variable_order=keep, **names
    )
    model = built.model
    assert (built.variable_order.tolist(), built.row_order.tolist()) == (order, [1, 0])
    assert (model.variable_names, model.row_names) == (["xyz"[j] for j in order], ["b", "a"])
    assert (model.lower.tolist(), model.partners.tolist()) == ([-1 - j for j in order], [-1, order.index(0)])
    assert model.evaluate(model.x0).tolist() == [10, 4]
    nlio.write(model, tmp_path / "m.nl")
    assert (tmp_path / "m.nl").read_text().splitlines()[2:5] == [" 1 0 1 0 0 1", " 0 0", f" {nonlinear} 0 0"]
    assert_agrees_with_asl(model, tmp_path / "m.nl", asl, [model.x0 + 1])


def test_build_writes_a_shared_expression_once(tmp_path):
    doubled = X
    for _ in range(60):
        doubled = ("+", doubled, doubled)
    model = nlio.build([doubled], x0=[1]).model
    assert (model.jacobian_values([0]).tolist(), model.constant_entries.all()) == ([2.0**60], True)
    nlio.write(model, tmp_path / "m.nl")
    assert (tmp_path / "m.nl").read_text().count("V") == 59


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("zeta", X), "row 1: unknown operator 'zeta'"),
        (("sin", X, X), "'sin' cannot take 2"),
        (("sin", ("x", 1)), "j from 0 to 0"),
        (("+", X, "2"), "expected a number"),
        (("+", X, np.nan), "expected a number"),
        (("piecewise", 1, X, 2, X), "'piecewise' takes"),
    ],
)
def test_build_refuses_a_malformed_expression(row, message):
    with pytest.raises(ValueError, match=message):
        nlio.build([X, row], x0=[0])


@pytest.mark.parametrize(
    "call", ["write(model, 'old')", "write_sol('old', model, None, message='x' * 99, code=0)"]
)
def test_a_full_disk_leaves_the_old_file(call, tmp_path):
    pytest.importorskip("resource")
    (tmp_path / "old").write_text("before")
    script = f"""
import resource, sys, nlio
model = nlio.parse({PAIRS}).replace(row_names="ab")
sys.dont_write_bytecode = True
resource.setrlimit(resource.RLIMIT_FSIZE, (50, 50))
try:
    nlio.{call}
except OSError as error:
    print(error.errno, error.filename)
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert output.split() == [str(errno.EFBIG), "old"]
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old": "before"}
