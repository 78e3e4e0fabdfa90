import codecs
import pickle

import numpy as np
import pytest
from hypothesis import given, strategies as st

import nlio
from support.nl_samples import (
    EVERYTHING,
    PAIRS,
    assert_agrees_with_asl,
    assert_same_model,
    lines,
    single_row,
    to_binary,
)

INF = np.inf
NAMES = ["prix[café]", "需要['a b']"]
SAVED_AS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "blank lines": lambda text: (text + "\n \n\t\n").encode(),
    "trailing spaces": lambda text: text.replace("\n", " \n").encode(),
}


def test_complementarity_pairs():
    model = nlio.parse(PAIRS)
    assert model.evaluate(model.x0).tolist() == [-2.5, -3]
    assert model.jacobian(model.x0).toarray().tolist() == [[2, 1], [-1, 2]]
    assert (model.partners.tolist(), model.partner_flags.tolist()) == ([0, 1], [1, 3])
    assert model.constant_entries.tolist() == [False, True, True, True]
    assert model.variable_names is model.row_names is model.duals is None


def test_every_segment():
    model = nlio.parse(EVERYTHING)
    v5 = 1.2 + np.sin(0.25)
    np.testing.assert_allclose(model.evaluate(model.x0), [1.6 * v5 + 1, 1.5 * v5, 7, -3, 0, 3])
    assert (model.lower.tolist(), model.upper.tolist()) == ([-INF, -INF, 0, 0, 3], [INF, 9, INF, 1, 3])
    assert model.row_lower.tolist() == [-1, -INF, 0, 1e-3, -INF, -5]
    assert model.row_upper.tolist() == [1, 2, INF, 1e-3, INF, INF]
    assert model.integer.tolist() == [False, False, False, True, True]
    assert (model.n_objectives, model.n_logical, model.duals.tolist()) == (1, 1, [0, -1.5, 0, 0, 0, 0])
    suffixes = [(name, target, values.tolist()) for name, target, values in model.suffixes]
    assert suffixes == [("priority", "variable", [3, 0, 0, 0, -1]), ("scale", "row", [0, 2.5, 0, 0, 0, 0, 0])]


@pytest.mark.parametrize("letter", "bzh")
@pytest.mark.parametrize("order", "<>")
def test_binary_forms_equal_the_text(letter, order):
    model = nlio.parse(to_binary(EVERYTHING, letter, order) + b"\r\n")
    assert_same_model(model, nlio.parse(EVERYTHING))
    assert [suffix.values.sum() for suffix in model.suffixes] == [2, 2.5]


@pytest.mark.parametrize("form", ["b<", "b>", "z<", "z>", "h<", "h>"])
def test_the_asl_reads_the_binary_samples_alike(form, asl, tmp_path):
    (tmp_path / "m.nl").write_bytes(to_binary(EVERYTHING, *form))
    model = nlio.read(tmp_path / "m.nl")
    assert_agrees_with_asl(model, tmp_path / "m.nl", asl, [model.x0, model.x0 - 3])


def test_corpus_agrees_with_the_asl(corpus, asl):
    paths = sorted(corpus.glob("*/*.nl"))
    assert paths
    for path in paths:
        model = nlio.read(path)
        step = np.random.default_rng(0).normal(size=len(model.x0))
        points = [model.x0, np.clip(model.x0 + np.abs(step), model.lower, model.upper), step]
        assert_agrees_with_asl(model, path, asl, points)


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_editors_save_them(form, tmp_path):
    save, names = SAVED_AS[form], "\n".join(NAMES) + "\n"
    (tmp_path / "été 1.nl").write_bytes(save(EVERYTHING.decode()))
    assert_same_model(nlio.read(tmp_path / "été 1.nl"), nlio.parse(EVERYTHING))
    for extension, text in ((".nl", PAIRS.decode()), (".row", names), (".col", names)):
        (tmp_path / f"été 2{extension}").write_bytes(save(text))
    model = nlio.read(str(tmp_path / "été 2.nl"))
    assert model.row_names == model.variable_names == NAMES


def test_a_legacy_code_page_is_decoded():
    assert nlio.decode_text("café €\r\n".encode("cp1252")) == "café €\n"


def test_comments_and_segment_order_do_not_matter():
    header, body = PAIRS.split(b"C0")[0], "b|2 0|0 0 10|K1|2|J1 2|1 2|0 -1|J0 2|0 0|1 1|r|5 1 1|5 3 2"
    text = header + lines(body + "|C1|l-3|x2|1 .5|0 1e0|C0|o0|o5|v0|n+2|n-4.")
    assert_same_model(nlio.parse(text.replace(b"\n", "\t# Sh_é 1\n".encode())), nlio.parse(PAIRS))


def test_a_variable_missing_from_its_j_segment_keeps_its_derivative():
    text = (
        PAIRS.replace(b"J0 2\n0 0\n", b"J0 1\n").replace(b"\n 4 0\n", b"\n 3 0\n").replace(b"k1\n2", b"k1\n1")
    )
    assert_same_model(nlio.parse(text), nlio.parse(PAIRS))


def test_a_defined_variable_in_the_linear_part_of_another():
    text = single_row("o2|v2|v2", 1).replace(
        b"0 0 0 0 0\nC0", lines("0 2 0 0 0|V1 0 0|o44|v0|V2 1 0|1 3|n1") + b"C0"
    )
    model = nlio.parse(text)
    assert (model.evaluate([0.0]).tolist(), model.jacobian_values([0.0]).tolist()) == ([16], [24])


def test_a_string_may_hold_anything():
    text = single_row("o61|4|h6:a#\nC0 |h6:a#\nC0 |h0:|h6:a#\nC0 ", 1)
    assert nlio.parse(text).evaluate([0.0]).tolist() == [2]


@given(
    st.lists(
        st.from_regex(r"-?(\d{1,9}\.?\d{0,8}|\.\d{1,8})(e-?\d)?", fullmatch=True, alphabet="0123456789.e-"),
        min_size=9,
        max_size=9,
    )
)
def test_numbers_are_rounded_as_python_rounds_them(words):
    start = lines("|".join(["x9", *(f"{j} {word}" for j, word in enumerate(words))]))
    assert nlio.parse(single_row("n0", 9) + start).x0.tolist() == [float(word) for word in words]


@pytest.mark.parametrize("binary", [False, True])
def test_a_file_of_many_stretches(binary, tmp_path):
    # These constants' bytes look like the letters of records.
    rng, n = np.random.default_rng(1), 20_000
    factors = rng.choice(np.frombuffer(b"nvoCJ035rbxkhSV", np.uint8), (n, 8)).view(float).ravel()
    x0 = rng.normal(size=n)
    rows = [("+", ("*", factors[j], ("sin", ("x", j))), ("x", j - 1 if j else 1)) for j in range(n)]
    nlio.write(nlio.build(rows, x0=x0, lower=-factors).model, tmp_path / "m.nl", binary)
    model = nlio.read(tmp_path / "m.nl")
    np.testing.assert_array_equal(model.lower, -factors)
    np.testing.assert_allclose(model.evaluate(x0), factors * np.sin(x0) + np.append(x0[1], x0[:-1]), 1e-12)
    np.testing.assert_allclose(model.jacobian(x0).diagonal(), factors * np.cos(x0), 1e-12)


def test_models_pickle():
    model = nlio.parse(PAIRS).replace(row_names=NAMES)
    copy = pickle.loads(pickle.dumps(model))
    assert_same_model(copy, model)
    assert copy.row_names == NAMES
