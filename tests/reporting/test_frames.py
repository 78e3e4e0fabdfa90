"""Solutions, comparisons and sweeps as DataFrames and CSV files."""

import csv
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from pytest import approx

from mcpsolvers import Problem, find_solutions, pair_table, solve, sweep
from mcpsolvers._reporting.frames import as_cell

NAMES = ["flow[sea,1]", "flow[air,1]", "flow[sea,007]", "toll"]


def clipped(x, shift):
    """Within [0, 2] the solution is (1, 3, -1, 0.5) + shift, clipped."""
    return x - np.array([1, 3, -1, 0.5]) - shift


def solved(shift, names=NAMES):
    problem = Problem(clipped, np.zeros(4), (0, 2), args=(shift,), names=names)
    return pair_table(problem, solve(problem))


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_a_solution_has_levels_bounds_and_f():
    frame = solved(0).to_frame()
    assert frame.index.tolist() == NAMES and frame.columns.tolist() == ["lower", "level", "upper", "F"]
    assert frame.to_numpy() == approx(np.array([[0, 1, 2, 0], [0, 2, 2, -1], [0, 0, 2, 1], [0, 0.5, 2, 0]]))


def test_names_with_indices_form_components():
    table = solved(0)
    assert table.to_frame("flow").level.to_dict() == approx({("sea", 1): 1, ("air", 1): 2, ("sea", "007"): 0})
    assert list(table.to_frames()) == ["flow", "toll"] and table.to_frames()["toll"].index.tolist() == [
        "toll"
    ]
    with pytest.raises(KeyError, match="only for flow, toll"):
        table.to_frame("flux")
    with pytest.raises(KeyError, match="only a part of 'flow'"):
        table.to_frame("flow[sea,1]")


def test_changing_a_frame_leaves_the_table_alone():
    table = solved(0)
    frame = table.to_frame()
    frame.iloc[0, 1] = 9
    assert table.to_frame().iloc[0, 1] == approx(1)


def test_two_solutions_compare_as_changes_and_percentages():
    comparison = solved(1.5).compare(solved(0))
    expected = [[1, 2, 1, 100], [2, 2, 0, 0], [0, 0.5, 0.5, np.nan], [0.5, 2, 1.5, 300]]
    assert comparison.to_frame().to_numpy() == approx(np.array(expected), nan_ok=True)
    assert comparison.to_frame("flow").percent["sea", 1] == approx(100)
    assert str(comparison).splitlines()[-1].split() == ["toll", "0.5", "2", "1.5", "300"]
    with pytest.raises(TypeError, match="from pair_table"):
        solved(0).compare([1, 2, 0, 0.5])


def test_a_rise_from_a_negative_level_is_a_positive_percentage():
    problem = Problem(lambda x: x, [0.0])
    assert pair_table(problem, [-1]).compare(pair_table(problem, [-4])).to_frame().percent.tolist() == [75]


def test_entries_are_matched_by_name():
    before = solved(0, ["toll", "flow[rail,1]", "a", "a"])
    comparison = solved(0, ["a", "a", "flow[sea,1]", "toll"]).compare(before)
    frame = comparison.to_frame()
    assert frame.before.tolist() == approx([0, 0.5, np.nan, 1, 2], nan_ok=True)
    assert frame.after.tolist() == approx([1, 2, 0, 0.5, np.nan], nan_ok=True)
    assert comparison.to_frame("flow").index.tolist() == [("sea", 1), ("rail", 1)]


def test_a_sweep_is_indexed_by_p_and_shows_no_point_that_is_not_a_solution():
    def fun(x, p):
        return clipped(x, p["shift"]) if p["case"] == "fine" else np.full(4, np.nan)

    params = pd.DataFrame({"case": ["fine", "fine", "broken"], "shift": [0, 0.5, 0.5]})
    result = sweep(fun, np.zeros(4), params, lambda p: (0, 2 + p["shift"]), names=NAMES)
    frame = result.to_frame()
    assert frame.index.names == ["case", "shift"] and frame.columns.tolist() == [*NAMES, "success"]
    assert frame.toll.tolist() == approx([0.5, 1, np.nan], nan_ok=True)
    assert frame.success.tolist() == [True, True, False]
    result.reverse()
    flow = pickle.loads(pickle.dumps(result)).to_frame("flow")
    assert flow.loc[("fine", 0.5, "air", 1)].tolist() == approx([0, 2.5, 2.5, -1, True])


@pytest.mark.parametrize(
    ("params", "index"), [([2, 3], "p"), ([np.full(20, 2), np.full(20, 3)], "scenario"), ([], "scenario")]
)
def test_a_p_that_is_no_label_gives_way_to_the_scenarios_number(params, index):
    frame = sweep(lambda x, p: x - np.mean(p), [0.0], params, names=["success"]).to_frame()
    assert frame.index.name == index and frame["success_"].tolist() == approx([2, 3][: len(params)])


def test_a_sweep_of_an_earlier_release_has_tables():
    result = sweep(clipped, np.zeros(4), [0, 1], (0, 2), names=NAMES)
    # What its pickle holds: the rows' fields, and two attributes.
    for row in result:
        vars(row).clear()
    result.__dict__ = {"_n": 4, "_names": NAMES}
    np.testing.assert_array_equal(result.to_frame()[NAMES], result.x)
    assert all(frame.lower.isna().all() for frame in result.to_frames().values())


def test_several_solutions_stand_side_by_side():
    found = find_solutions(Problem(lambda x: x**2 - 4, [1.0], names=["level"]), limit=2)
    assert found.to_frame().loc["level"].tolist() == approx([2, -2])


def test_a_csv_file_needs_no_pandas_and_holds_no_formula(tmp_path, monkeypatch):
    names = ["=SUM(A1:A9)", "-margin", "a;=b", "größe"]
    table, results = solved(0, names), sweep(lambda x, p: x + 1, [0.0], ["@high"], names=["=x"])
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        table.to_frame()
    table.to_csv(path := tmp_path / "table.csv")
    assert [row[0] for row in read_csv(path)] == ["variable", "'=SUM(A1:A9)", "'-margin", "a;=b", "größe"]
    assert '"a;=b"' in path.read_text(encoding="utf-8") and float(read_csv(path)[2][4]) == approx(-1)
    results.to_csv(path)
    assert read_csv(path) == [["p", "'=x", "success"], ["'@high", "-1.0", "True"]]
    with pytest.raises(KeyError):
        results.to_csv(path, "nothing")
    assert len(read_csv(path)) == 2


@given(st.text("=+-@ \t\ra1"))
def test_no_text_cell_begins_as_a_formula(text):
    cell = as_cell(text)
    assert cell.removeprefix("'") == text and not cell.startswith(tuple("+-@\t\r"))
    assert not cell.lstrip().startswith("=")
