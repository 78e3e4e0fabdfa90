import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, strategies as st

from mcpsolvers import Problem, pair_table, solve
from mcpsolvers._reporting.names import aligned, component, grouped
from support.small_models import affine, unwrapped


@pytest.mark.parametrize(
    ("x", "f", "bounds", "ending"),
    [
        (0, 3, (0, 2), "3 0 at lower, F >= 0"),
        (1e-12, 3, (0, 2), "3 1e-12 at lower, F >= 0"),
        (0, -1, (0, 2), "-1 1 at lower, needs F >= 0"),
        (1, 0, (0, 2), "0 0 between, F = 0"),
        (1, 0.5, (0, 2), "0.5 0.5 between, needs F = 0"),
        (2, -3, (0, 2), "-3 0 at upper, F <= 0"),
        (2, 1, (0, 2), "1 1 at upper, needs F <= 0"),
        (2, 7, (2, 2), "7 0 fixed"),
        (5, 0, (0, 2), "0 3 outside its bounds"),
        (0, np.inf, (0, 2), "inf inf at lower, F undefined"),
        (1, 1j, (0, 2), "nan inf between, F undefined"),
    ],
)
def test_each_case(x, f, bounds, ending):
    assert unwrapped(pair_table(Problem(lambda _: [f], [0], bounds), [x])).endswith(ending)


def test_an_equation_must_be_zero_at_a_bound_too():
    problem = Problem(lambda x: x + 1, [0], (0, None), equations=True, row_names=["balance"])
    assert unwrapped(pair_table(problem, [0])).endswith("balance 1 1 equation, needs F = 0")


def test_an_exception_leaves_the_rest_of_the_table():
    assert "F undefined" in str(pair_table(Problem(lambda x: [1 / float(x[0])], [0]), [0]))


def test_a_result_stands_for_its_point_and_its_tolerance():
    problem = Problem(affine, [3, 3, 3], (0, None))
    result = solve(problem)
    assert str(pair_table(problem, result)) == str(pair_table(problem, result.x))
    loose = Problem(lambda x: x, [1e-3])
    assert "needs" not in str(pair_table(loose, solve(loose, tol=1e-2)))
    assert "needs" in str(pair_table(loose, loose.x0))


def test_pandas_in_and_out():
    pandas = pytest.importorskip("pandas")
    x = pandas.Series([1, 0, 2], index=["x", "success", "z"])
    frame = pandas.DataFrame(pair_table(Problem(affine, x, (0, None), names=x.index), x).to_dict())
    assert frame.set_index("variable").loc["success"].tolist() == [0, 0, np.inf, "F[success]", 5, 0, "lower"]


def test_names_stay_text_in_html():
    names = ["<script>alert(1)</script>", 'a & "b"', "$x$"]
    html = pair_table(Problem(affine, [0, 0, 0], names=names), [0, 0, 0])._repr_html_()
    table = ElementTree.fromstring(html)
    assert [row[0].text for row in table.find("tbody")] == names
    assert table.find(".//script") is None


def test_a_large_table_shows_the_worst_and_counts_the_rest():
    n = 100_000
    f = np.ones(n)
    f[[70_000, 90_000]] = -1, -2
    table = pair_table(Problem(lambda x: f, np.zeros(n), (0, None)), np.zeros(n))
    lines = str(table).splitlines()
    assert (len(table), len(lines)) == (n, 62)
    assert [line.split()[0] for line in lines[1:4]] == ["x[90000]", "x[70000]", "x[0]"]
    assert lines[-1].endswith("100000 lower; 2 violated.")
    assert table._repr_html_().count("<tr") == 61


def test_all_rows_on_request():
    table = pair_table(Problem(lambda x: x, np.zeros(99)), np.zeros(99))
    assert len(table.to_text(max_rows=None).splitlines()) == 100


def test_bad_input():
    problem = Problem(affine, [0, 0, 0])
    with pytest.raises(ValueError, match="x has 2 entries for 3 variables"):
        pair_table(problem, [0, 0])
    with pytest.raises(TypeError, match="expected a Problem"):
        pair_table(affine, [0, 0, 0])


@given(st.lists(st.tuples(st.sampled_from([0, 0.5, 1]), st.integers(-2, 2)), min_size=1, max_size=8))
def test_a_pair_is_marked_exactly_when_the_definition_fails(pairs):
    x, f = np.array(pairs, dtype=float).T
    lines = str(pair_table(Problem(lambda _: f, x, (0, 1)), x)).splitlines()
    holds = (f == 0) | ((x == 0) & (f > 0)) | ((x == 1) & (f < 0))
    assert ["needs" not in line for line in lines[1:]] == holds.tolist()
    assert len({re.search("case|at |between", line).start() for line in lines}) == 1


def test_wide_characters_keep_the_columns():
    assert aligned([("价格", "1"), ("abcde", "2")], "<>") == "价格   1\nabcde  2"


def test_names_are_grouped_by_component():
    assert component("region[1].price[oil]") == "region.price"
    assert component("F[price[oil]]") == "F"
    names = ["cap", *(f"flow[{i}]" for i in range(100)), *"abcdefgh"]
    assert grouped(names.__getitem__, range(len(names))) == (
        "cap, flow[0], flow[1], flow[2] and 97 more of flow, a, b, c, d, e, f, and 2 others"
    )
