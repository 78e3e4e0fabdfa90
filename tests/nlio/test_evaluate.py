import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import nlio
from support.nl_samples import PAIRS, assert_agrees_with_asl, single_row

X, Y, Z = ("x", 0), ("x", 1), ("x", 2)
UNARY = [13, 14, 15, 16, 34, *range(37, 48), *range(49, 54), 77]
BINARY = [*range(7), 48, 55]
TESTS = [20, 21, 22, 23, 24, 28, 29, 30, 62, 63, 66, 67, 68, 69, 73]
EXPRESSIONS = [
    *(f"o{op}|v0" for op in UNARY),
    *(f"o{op}|{operands}" for op in BINARY for operands in ("v0|v1", "v0|n3", "n0.5|v1")),
    *(f"o{op}|3|v0|v1|v2" for op in (11, 12, 54, 59, 60, 74, 75)),
    # The ASL differentiates a logical operator properly only where it belongs: in a condition.
    *(f"o35|o{op}|v0|v1|v2|o41|v0" for op in TESTS),
    *(f"o35|{test}|v0|v1|v2|o2|v1|v2|n9" for test in ("o70|3", "o71|3", "o72")),
    *(f"o{op}|o2|n123.456|v0|n{digits}" for op in (56, 57, 58) for digits in (-1, 0, 2)),
    *(f"o5|v0|n{exponent}" for exponent in (-2, -1, -0.5, 0, 0.5, 1, 1.5, 2, 4)),
    "o64|4|n-1|n-1|n2|n0|n3|n0.5|n5|v0",
    "o64|2|n-1|n0|n2|v0",
]
POINTS = [
    (0.3, 0.7, 2),
    (-0.6, 2, 0),
    (2.5, -1.5, 2.5),
    (0, 1, 1),
    (0.5, 0.5, 0.5),
    (-2.5, -3, 4),
    (-1, 0, 1),
]


@pytest.fixture(params=["straight", "batches"])
def evaluator(request, monkeypatch):
    """Run a test of a tiny model through both evaluators."""
    if request.param == "batches":
        monkeypatch.setattr("nlio._evaluate.compiler._MOST_TERMS", 0)


def model_of(*rows, n=3):
    return nlio.build(rows, x0=np.ones(n), keep_variable_order=True).model


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_each_operator_agrees_with_the_asl(expression, evaluator, asl, tmp_path):
    (tmp_path / "m.nl").write_bytes(single_row(expression, 3))
    assert_agrees_with_asl(nlio.read(tmp_path / "m.nl"), tmp_path / "m.nl", asl, POINTS)


@pytest.mark.parametrize(
    ("expression", "function"),
    [
        ("o76|v0|n3", lambda a, b: a**3),
        ("o78|n3|v0", lambda a, b: 3**a),
        ("o64|3|n-1|n-1|n2|n0.5|n5|v0", lambda a, b: 2 * a),  # the ASL of 2019 jumps at 0 here
        ("o79|v0", lambda a, b: 1 / (1 + math.exp(-a))),
        ("o80|v0|v1", lambda a, b: -((-a) ** b)),
        ("o2|v0|o61|3|h1:a|o65|v1|h1:a|h1:b|h1:c", lambda a, b: a),
    ],
)
def test_operators_that_this_asl_lacks(expression, function):
    model, (a, b), h = nlio.parse(single_row(expression, 2)), (-0.7, 1.3), 1e-6
    slopes = [function(a + h, b) - function(a - h, b), function(a, b + h) - function(a, b - h)]
    assert model.evaluate([a, b])[0] == pytest.approx(function(a, b))
    assert model.jacobian_values([a, b]) * 2 * h == pytest.approx(slopes, rel=1e-7, abs=1e-15)


@st.composite
def graphs(draw):
    """Rows over a growing pool of expressions, so that some are shared and some are not."""
    pool = [X, Y, Z, 0.5, -3.0]
    arities = {"+": 2, "-": 2, "*": 2, "neg": 1, "sum": 4, "sin": 1, "atan": 1, "tanh": 1}
    for name in draw(st.lists(st.sampled_from([*arities, "if", "max"]), min_size=1, max_size=14)):
        picks = [pool[-draw(st.integers(1, len(pool)))] for _ in range(arities.get(name, 3))]
        pool.append((name, ("<", picks[0], 0.123), *picks[1:]) if name == "if" else (name, *picks))
    return [pool[-1], *draw(st.lists(st.sampled_from(pool), max_size=4))]


def reference(node, x):
    """Value and gradient by forward differentiation."""
    if not isinstance(node, tuple):
        return np.array([node, 0, 0, 0])
    if node[0] == "x":
        return np.append(x[node[1]], np.eye(3)[node[1]])
    a, *rest = operands = [reference(operand, x) for operand in node[1:]]
    rules = {
        "+": lambda: sum(operands),
        "sum": lambda: sum(operands),
        "-": lambda: a - rest[0],
        "neg": lambda: -a,
        "*": lambda: np.append(a[0] * rest[0][0], a[0] * rest[0][1:] + rest[0][0] * a[1:]),
        "sin": lambda: np.append(np.sin(a[0]), np.cos(a[0]) * a[1:]),
        "atan": lambda: np.append(np.arctan(a[0]), a[1:] / (1 + a[0] ** 2)),
        "tanh": lambda: np.append(np.tanh(a[0]), (1 - np.tanh(a[0]) ** 2) * a[1:]),
        "<": lambda: np.array([a[0] < rest[0][0], 0, 0, 0]),
        "if": lambda: rest[0] if a[0] else rest[1],
        "max": lambda: max(operands, key=lambda operand: operand[0]),
    }
    return rules[node[0]]()


@settings(max_examples=120)
@given(graphs(), st.booleans())
def test_random_graphs_agree_with_forward_differentiation(rows, in_batches):
    with pytest.MonkeyPatch.context() as patch:
        if in_batches:
            patch.setattr("nlio._evaluate.compiler._MOST_TERMS", 0)
        model, order, row_order = nlio.build(rows, x0=np.zeros(3))
    constants = model.jacobian_values(model.x0)[model.constant_entries]
    for x in np.random.default_rng(0).normal(size=(2, 3)):
        expected = np.array([reference(rows[i], x) for i in row_order])
        np.testing.assert_allclose(model.evaluate(x[order]), expected[:, 0], 1e-9, 1e-11)
        np.testing.assert_allclose(model.jacobian(x[order]).toarray(), expected[:, 1:][:, order], 1e-9, 1e-11)
        np.testing.assert_array_equal(model.jacobian_values(x[order])[model.constant_entries], constants)


@given(rows=graphs(), binary=st.booleans())
def test_the_asl_reads_random_graphs_alike(rows, binary, asl, tmp_path_factory):
    model, path = nlio.build(rows, x0=np.zeros(3)).model, tmp_path_factory.getbasetemp() / "graph.nl"
    nlio.write(model, path, binary)
    assert_agrees_with_asl(model, path, asl, np.random.default_rng(0).normal(size=(2, 3)))


@pytest.mark.parametrize(
    "row",
    [
        ("/", 1, ("/", 1, X)),
        ("exp", ("log", X)),
        ("atan", ("exp", ("*", 1000, Y))),
        ("/", 1, ("sqrt", ("*", ("exp", ("*", 400, Y)), ("exp", ("*", 400, Z))))),
        ("^", ("log", X), 0),
        ("^", 1, ("log", X)),
        ("^", Y, ("log", X)),
        ("*", 0, ("sqrt", ("neg", Y))),
        ("max", Y, ("log", X)),
        ("<", ("log", X), Y),
        ("if", ("log", X), 1, 2),
        ("tanh", ("^", X, -1)),
        ("and", Y, ("log", X)),
        ("count", Y, ("log", X)),
    ],
    ids=str,
)
def test_a_failure_is_not_hidden_and_stays_in_its_row(row, evaluator):
    model = model_of(row, ("exp", X))
    np.testing.assert_array_equal(model.evaluate([0, 1, 1]), [np.nan, 1])
    slopes = model.jacobian_values([0, 1, 1])
    assert np.isnan(slopes[:-1]).all() and slopes[-1] == 1


@pytest.mark.parametrize("shared", [False, True])
def test_only_the_taken_branch_counts(shared, evaluator):
    root, clipped = ("sqrt", X), ("max", 0, X)
    rows = [("if", (">", X, 0), ("*", root, Y), ("*", 3, Y)), ("sqrt", clipped), ("or", Y, ("log", X))]
    model = model_of(*rows, *([("if", Y, 0, ("+", root, clipped))] if shared else []))
    assert model.evaluate([-1, 2, 0])[:3].tolist() == [6, 0, 1]
    assert model.jacobian([-1, 2, 0]).toarray()[:3, :2].tolist() == [[0, 3], [0, 0], [0, 0]]
    assert model.explain([-1, 2, 0]) == []


def test_an_infinite_slope_is_not_taken_for_zero(evaluator):
    model = model_of(("if", Y, ("^", ("sqrt", X), 2), 0), ("^", X, 0.5), ("^", X, 1.5))
    assert model.evaluate([0, 1, 0]).tolist() == [0, 0, 0]
    np.testing.assert_array_equal(model.jacobian_values([0, 1, 0]), [np.nan, 0, np.inf, 0])


def test_sums_are_not_reordered_or_multiplied_out(evaluator):
    model = model_of(("abs", ("+", Z, ("*", 1e10, ("-", X, Y)))))
    assert model.evaluate([1e9 + 0.1, 1e9 + 0.1, 1e-9]).tolist() == [1e-9]


def test_a_dense_linear_model():
    matrix = np.triu(np.random.default_rng(0).normal(size=(30, 30)))
    model = model_of(
        *[("sum", 1, *[("*", c, ("x", j)) for j, c in enumerate(row) if c]) for row in matrix], n=30
    )
    x = np.arange(30.0)
    np.testing.assert_allclose(model.evaluate(x), matrix @ x + 1)
    np.testing.assert_array_equal(model.jacobian(x).toarray(), matrix)
    assert model.constant_entries.all()
    x[0] = np.nan
    assert np.isnan(model.evaluate(x)).tolist() == [True] + [False] * 29


@pytest.mark.parametrize("row", [("*", 2, X), ("exp", X)])
def test_results_are_fresh_and_the_point_is_not_kept(row, evaluator):
    model, x = model_of(row), np.zeros(3)
    expected = model_of(row).jacobian_values(np.ones(3)).tolist()
    model.evaluate(x)[:] = 9
    x += 1
    model.jacobian_values(x)[:] = 9
    assert model.jacobian_values(x).tolist() == expected


def test_a_wrong_point_is_named():
    with pytest.raises(ValueError, match=r"shape \(3,\), but the model has 2 variables"):
        nlio.parse(PAIRS).evaluate(np.zeros(3))
    with pytest.raises(TypeError, match="real"):
        nlio.parse(PAIRS).jacobian_values(np.zeros(2, complex))


def test_nesting_100000_deep(tmp_path):
    model = nlio.parse(single_row("o0|v1|o16|o41|o41|" * 25_000 + "v0", 2))
    value, slope = 0.5, 1.0
    for _ in range(25_000):
        slope *= -math.cos(value) * math.cos(math.sin(value))
        value = 0.0 - math.sin(math.sin(value))
    assert model.evaluate([0.5, 0])[0] == pytest.approx(value)
    assert model.jacobian_values([0.5, 0])[0] == pytest.approx(slope)
    nlio.write(model, tmp_path / "m.nl")
    assert (tmp_path / "m.nl").read_bytes().count(b"o41") == 50_000


def test_operand_stacks_beyond_16_bits():
    n = 70_000
    model = model_of(("sum", *[("*", ("x", j), ("x", (j + 1) % n)) for j in range(n)]), n=n)
    x = np.random.default_rng(0).random(n)
    np.testing.assert_allclose(model.jacobian_values(x), np.roll(x, 1) + np.roll(x, -1))


def test_threads_share_a_model():
    n = 3000
    model = model_of(*[("*", ("log", ("x", j)), ("x", (j + 1) % n)) for j in range(n)], n=n)
    points = np.random.default_rng(0).normal(2.5, size=(100, n))

    def both(x):
        return np.concatenate([model.evaluate(x), model.jacobian_values(x)])

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(both, points)), list(map(both, points)))


def test_a_small_model_needs_only_numpy():
    script = f"""
import sys, numpy
before = set(sys.modules)
import nlio
model = nlio.parse({PAIRS})
model.evaluate(model.x0), model.jacobian_values(model.x0)
print([name for name in set(sys.modules) - before if name.startswith(("scipy", "numpy"))])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("row", "sentence", "variables"),
    [
        (("exp", ("+", Z, ("log", ("-", X, Y)))), "log(-1) cannot be evaluated", (0, 1)),
        (("/", Z, X), "(-2) / 0 cannot be evaluated", (0, 2)),
        (("^", Z, 0.5), "(-2) ^ 0.5 cannot be evaluated", (2,)),
        (("if", X, ("log", Z), ("sqrt", Z)), "sqrt(-2) cannot be evaluated", (2,)),
        (("*", Y, ("sqrt", X)), "sqrt(0) has no finite derivative", (0,)),
        (("if", Y, ("asin", Y), ("sqrt", X)), "asin(1) has no finite derivative", (1,)),
        (("^", ("*", 1e200, Y), 2), "1e+200 ^ 2 cannot be evaluated", (1,)),
        (("*", 1e308, Z), "sum(0, -inf) cannot be evaluated", (2,)),
    ],
)
def test_explain_names_the_operation(row, sentence, variables):
    model = nlio.build([("sin", X), row], x0=[0, 1, -2], row_names=["a", "b"], keep_variable_order=True).model
    (fault,) = model.explain(model.x0)
    assert (fault.row, str(fault), fault.variables) == (1, f"b: {sentence}", variables)
    assert fault.derivative == ("derivative" in sentence)


def test_explain_puts_missing_values_first():
    faults = model_of(("sqrt", X), ("log", X), ("log", Y)).explain([0, 0, 0], limit=2)
    assert [fault.row_name for fault in faults] == ["_scon[2]", "_scon[3]"]
