"""Squaring: from the rows of a file to the pairs of a Problem."""

import pickle

import numpy as np
import pytest
from hypothesis import given, strategies as st
from pytest import approx
from scipy.optimize import approx_fprime

import nlio
from mcpsolvers import read_nl, solve, write_nl
from mcpsolvers._nl.files import file_problem
from support.nl_models import BILLUPS_ROOT, X, Y, Z, write_billups, write_model

INF = np.inf
NAMES = {"variable_names": ["x", "y", "z"], "x0": [1, 1, 1]}


def problem_of(rows, **data):
    return file_problem(nlio.build(rows, **data).model)


def solution(problem):
    result = solve(problem)
    assert result.success, result.message
    return dict(zip(problem.names, result.x, strict=True))


@pytest.mark.parametrize("binary", [False, True])
def test_a_file_is_solved_under_its_own_names(tmp_path, binary):
    problem = read_nl(write_billups(tmp_path / "m.nl", binary))
    assert solution(problem) == approx({"price": BILLUPS_ROOT})
    assert (list(problem.row_names), problem.notices, problem.equations) == (["market"], (), None)


def mixed():
    """A pair, an equation, a side constraint, a row without bounds, and a fixed variable."""
    return problem_of(
        [("*", X, Y), ("+", ("^", Y, 2), Z), ("-", X, Y), ("exp", X)],
        **NAMES,
        lower=[0, -INF, 2],
        upper=[INF, INF, 2],
        partners=[-1, -1, 0, -1],
        row_lower=[1, 6, 0, -INF],
        row_upper=[9, 6, 0, INF],
        row_names=["side", "equation", "pair", "idle"],
    )


def test_every_kind_of_row():
    problem = mixed()
    assert list(problem.row_names) == ["pair", "equation", "z.fixed", "side"]
    assert problem.equations.tolist() == [False, True, False, True]
    assert solution(problem) == approx({"x": 2, "y": 2, "z": 2, "side.slack": 4})
    x = np.array([3.0, 5, 2, 7])
    assert problem.fun(x) == approx([-2, 21, 0, 8])
    assert problem.jac(x).toarray() == approx(approx_fprime(x, problem.fun), abs=1e-5)
    assert problem.jac(x).has_canonical_format


def test_a_problem_survives_pickling():
    copy = pickle.loads(pickle.dumps(mixed()))
    assert solution(copy) == approx(solution(mixed()))
    assert copy.row_names[-1] == "side"


def test_writing_what_was_read_keeps_changes_to_start_and_bounds(tmp_path):
    problem = mixed()
    problem.x0[0] = 1.5
    problem.bounds[1][[0, 3]] = 7, 8
    write_nl(problem, tmp_path / "copy.nl", binary=True)
    copy = read_nl(tmp_path / "copy.nl")
    assert (copy.x0[0], copy.bounds[1].tolist()) == (1.5, [7, INF, 2, 8])
    assert copy.fun(problem.x0) == approx(problem.fun(problem.x0))
    assert list(copy.row_names) == list(problem.row_names)


@given(st.permutations(range(7)))
def test_shuffled_equations_find_the_diagonal_again(order):
    def row(i):
        return ("sum", ("*", 4, ("x", i)), *(("neg", ("x", j)) for j in (i - 1, i + 1) if 0 <= j < 7))

    problem = problem_of([row(i) for i in order], x0=np.zeros(7), row_lower=1, row_upper=1)
    assert np.all(problem.jac(problem.x0).diagonal() != 0)


@pytest.mark.parametrize(
    ("row_lower", "row_upper"), [(-1, -1), (5, INF)], ids=["equation", "side constraint"]
)
def test_a_bound_does_not_excuse_an_unpaired_row(row_lower, row_upper):
    rows, bounds = [X], {"row_lower": [row_lower], "row_upper": [row_upper]}
    if row_upper == INF:
        rows, bounds = [X, X], {"row_lower": [1, row_lower], "row_upper": [1, row_upper]}
    assert not solve(problem_of(rows, x0=[1], lower=0, **bounds), "semismooth").success


@pytest.mark.parametrize(("total", "success"), [(3, True), (4, False)])
def test_a_surplus_equation_goes_to_a_fixed_variable_and_must_hold(total, success):
    sides = {"row_lower": [1, total], "row_upper": [1, total]}
    problem = problem_of([("-", X, Y), ("+", X, Y)], x0=[0, 1], lower=[-INF, 1], upper=[INF, 1], **sides)
    assert solve(problem, "semismooth").success == success


def test_empty_equations_are_dropped_if_true():
    sides = {"row_lower": [4, 2], "row_upper": [4, 2], "row_names": ["real", "empty"], "x0": [0]}
    problem = problem_of([X, 2], **sides)
    assert solution(problem) == approx({"_svar[1]": 4})
    assert "empty" in problem.notices[0]
    with pytest.raises(ValueError, match=r"infeasible.* empty, and the two sides differ by 1") as raised:
        problem_of([X, 3], **sides)
    assert raised.value.code == 201


def test_both_unbalanced_parts_are_named():
    rows = [("^", X, 2), ("^", X, 3), ("exp", X), ("*", Y, Z)]
    with pytest.raises(ValueError, match="4 equations for 3 variables") as raised:
        problem_of(rows, **NAMES, row_names=["a[1]", "a[2]", "a[3]", "b"])
    assert raised.value.code == 504
    assert "Over-determined: 3 rows in 1 variable.\n  rows: a[1], a[2], a[3]\n  variables: x\n" in str(
        raised.value
    )
    assert "Under-determined: 2 variables in 1 row.\n  variables: y, z\n  rows: b" in str(raised.value)


def test_a_variable_in_two_pairs_is_refused():
    with pytest.raises(ValueError, match="x is the partner of more than one row: a, b"):
        problem_of([X, Y, Z], **NAMES, partners=[0, 0, 2], row_names=["a", "b", "c"])


def test_crossed_bounds_are_refused():
    with pytest.raises(ValueError, match="y has lower bound 2 and upper bound 1") as raised:
        problem_of([X, Y, Z], **NAMES, lower=[0, 2, 0], upper=1)
    assert raised.value.code == 200


def test_a_flag_that_contradicts_the_bounds_is_overruled_with_a_notice():
    model = nlio.build([("-", X, 7)], x0=[0], lower=0, upper=5, partners=[0], row_names=["market"]).model
    problem = file_problem(model.replace(partner_flags=[1]))
    assert solution(problem) == {"_svar[1]": 5}
    assert "partners of market as having other bounds" in problem.notices[0]


def test_an_undefined_row_is_explained_by_name(tmp_path):
    path = write_model(tmp_path / "m.nl", [("log", X)], x0=[-1], row_names=["utility"])
    assert read_nl(path).explain(np.array([-1.0])) == ["utility: log(-1) cannot be evaluated"]


@pytest.mark.parametrize(("name", "kind"), [("bard1", "an MPEC"), ("hs114", "an optimisation model")])
def test_files_from_ampl_that_are_no_mcp(corpus, name, kind):
    with pytest.raises(ValueError, match=kind):
        read_nl(corpus / "ampl-written" / f"{name}.nl")
