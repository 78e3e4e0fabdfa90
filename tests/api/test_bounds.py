"""Every form of bounds. The solution of F = x - target is the target clipped to them."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import Bounds, OptimizeWarning

from mcpsolvers import Problem, root_mcp, solve
from support.small_models import Recorded

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
INF = np.inf
FAR = 1000.0


def assert_read_as(bounds, lower, upper):
    n = len(lower)
    np.testing.assert_array_equal(Problem(lambda x: x, np.zeros(n), bounds).bounds, (lower, upper))
    for target in (-FAR, FAR):
        result = root_mcp(lambda x, target=target: x - target, np.zeros(n), bounds)
        assert result.success
        np.testing.assert_allclose(result.x, np.clip(target, lower, upper), atol=1e-7)


@pytest.mark.parametrize(
    "bounds",
    [
        ([0, -INF, 2], [1, 5, INF]),
        ([0, None, 2], [1, 5, None]),
        ((0, -1e20, 2), (1, 5, 1e30)),
        (np.array([0, -1e20, 2], dtype=np.float32), np.array([1, 5, None])),
        [[0, None, 2], [1, 5, None]],
        [(0, 1), (None, 5), (2, None)],
        ((0, 1), (None, 5), (2, None)),
        [[0, 1], [-INF, 5], [2, 1e20]],
        np.array([[0, 1], [-INF, 5], [2, INF]]),
        np.array([[0, -INF, 2], [1, 5, INF]]),
        Bounds([0, -INF, 2], [1, 5, INF]),
    ],
    ids=range(11),
)
def test_forms_of_the_same_bounds(bounds):
    assert_read_as(bounds, [0, -INF, 2], [1, 5, INF])


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        (None, -INF, INF),
        ((None, None), -INF, INF),
        ((-(10**400), 10**400), -INF, INF),
        ((0, None), 0, INF),
        ([0, 4], 0, 4),
        ([(0, 4)], 0, 4),
        ([np.array(0.0), np.array(4.0)], 0, 4),
        (np.array([0, 4]), 0, 4),
        (([0], np.float32(4)), 0, 4),
        (Bounds(0, 4), 0, 4),
        (Bounds(ub=4), -INF, 4),
        ((3, 3), 3, 3),
    ],
    ids=range(12),
)
@pytest.mark.parametrize("n", [1, 2, 3])
def test_scalars_broadcast(bounds, lower, upper, n):
    assert_read_as(bounds, [lower] * n, [upper] * n)


def test_a_zip_and_a_data_frame_are_pairs():
    read = Problem(lambda x: x, np.zeros(3), zip([0, 1, 2], [3, 4, 5], strict=True)).bounds
    np.testing.assert_array_equal(read, [[0, 1, 2], [3, 4, 5]])
    frame = pytest.importorskip("pandas").DataFrame({"lb": [0, 1, 2], "ub": [3, 4, 5]})
    assert_read_as(frame, [0, 1, 2], [3, 4, 5])
    assert_read_as((frame.lb, frame.ub), [0, 1, 2], [3, 4, 5])


def test_with_two_variables_a_tuple_is_sides_and_a_list_of_tuples_is_pairs():
    assert_read_as(([0, 1], [4, 5]), [0, 1], [4, 5])
    assert_read_as([(0, 1), (4, 5)], [0, 4], [1, 5])


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        (((0, None), (0, None)), [0, 0], [INF, INF]),
        (([0, INF], [0, 1e20]), [0, 0], [INF, INF]),
        (((None, 3), (None, 3)), [-INF, -INF], [3, 3]),
        (((0, 1), (0, 1)), [0, 0], [1, 1]),
        ([[0, 1], [0, 1]], [0, 0], [1, 1]),
        # These can only be sides, or would fix more variables as pairs.
        (((2, 1), (2, 1)), [2, 1], [2, 1]),
        ((np.array([0, 1]), np.array([0, 1])), [0, 1], [0, 1]),
        (((0, 0), (1, 2)), [0, 0], [1, 2]),
        (((0, 0), (None, None)), [0, 0], [INF, INF]),
    ],
    ids=range(9),
)
def test_two_equal_pairs_are_pairs(bounds, lower, upper):
    assert_read_as(bounds, lower, upper)


@pytest.mark.parametrize(
    ("bounds", "reading"),
    [
        (((0, 1), (4, 5)), [[0, 1], [4, 5]]),
        (((0, None), (1, None)), [[0, -INF], [1, INF]]),
        (([0, None], [0, 5]), [[0, -INF], [0, 5]]),
        (([0, 1], [0, 1]), [[0, 0], [1, 1]]),
    ],
    ids=range(4),
)
def test_a_doubtful_tuple_warns_of_its_reading_at_the_callers_line(bounds, reading):
    with pytest.warns(OptimizeWarning, match=r"is read as .*x\[0\].*Bounds") as caught:
        result = root_mcp(lambda x: x - 9, [0, 0], bounds)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.x == pytest.approx(np.clip(9, *reading))


@pytest.mark.parametrize("make", [list, np.array])
def test_two_by_two_is_read_only_when_one_reading_is_possible(make):
    with pytest.raises(ValueError, match="Bounds"):
        root_mcp(lambda x: x, [0, 0], make([[0, 1], [4, 5]]))
    assert_read_as(make([[0, 9], [1, 5]]), [0, 1], [9, 5])
    assert_read_as(make([[1, 0], [5, 9]]), [1, 0], [5, 9])
    assert_read_as(make([[0, 1], [1, 2]]), [0, 1], [1, 2])


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (([0, 2, 0], 1), "bounds of b are crossed: lower 2.0, upper 1.0"),
        ([(0, 1), (0, 1), (1, 0)], "bounds of c are crossed"),
        (([0, np.nan, 0], 1), "bounds of b are NaN"),
        ((0, np.nan), "bounds of a are NaN"),
        ((0, float("nan")), "bounds of a are NaN"),
        ((INF, INF), "bounds of a are empty"),
        (([0, 0], 1), "2 lower bounds for 3 variables"),
        ((0, np.ones(4)), "4 upper bounds for 3 variables"),
        ([(0, 1), (0, 1)], "pair for each of the 3 variables"),
        ([(0, 0, 0), (1, 1, 1)], r"pass the tuple \(lb, ub\)"),
        ((np.zeros((3, 3)), 1), "lower bounds must be a vector"),
        (([0, np.zeros(2), 0], 1), "lower bounds must hold real numbers"),
        (("low", 1), "lower bounds must hold real numbers"),
        (0, "bounds must be"),
        ([0, 0, 0], "bounds must be"),
        ({0, 1}, "bounds must be"),
        ({"lb": 0, "ub": 1}, "bounds must be"),
    ],
    ids=range(17),
)
def test_bad_bounds_are_refused_before_any_evaluation(bounds, message):
    fun = Recorded(lambda x: x)
    with pytest.raises(ValueError, match=message):
        root_mcp(fun, np.zeros(3), bounds, names=["a", "b", "c"])
    assert not fun.points


def test_bounds_assigned_later_are_checked():
    problem = Problem(lambda x: x - 5, [0, 0])
    problem.bounds = (0, [1, None])
    assert solve(problem).x == pytest.approx([1, 5])
    problem.bounds[1][0] = -1
    with pytest.raises(ValueError, match=r"x\[0\] are crossed"):
        solve(problem)


def test_a_start_outside_is_projected():
    fun = Recorded(lambda x: x - 0.5)
    assert root_mcp(fun, [-7, 7], (0, 1)).x == pytest.approx([0.5, 0.5])
    assert fun.points[0].tolist() == [0, 1]


def test_the_active_mask():
    result = root_mcp(lambda x: x - [-1, 0.5, 2], np.zeros(3), (0, 1))
    assert result.x[[0, 2]].tolist() == [0, 1]
    assert result.active_mask.tolist() == [-1, 0, 1]


ENDS = st.one_of(st.none(), st.integers(-9, 9), st.floats(-9, 9))


@given(st.lists(st.tuples(ENDS, ENDS), min_size=1, max_size=5))
def test_pairs_sides_and_bounds_objects_agree(ends):
    pairs = [pair if None in pair else tuple(sorted(pair)) for pair in ends]
    lower = [-INF if low is None else low for low, _ in pairs]
    upper = [INF if high is None else high for _, high in pairs]
    for bounds in (pairs, tuple(map(np.array, zip(*pairs, strict=True))), Bounds(lower, upper)):
        assert_read_as(bounds, lower, upper)
