"""Limits, failures, warnings and forms of input."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import OptimizeWarning, minimize_scalar

from mcpsolvers import Status, root_mcp, solve_mpec
from support.mpecs import CASES

pytestmark = pytest.mark.filterwarnings("error")
POSITIVE = (0, np.inf)


def ramp(x, p):
    return x - p


def solve(name, **keywords):
    arguments, stated = CASES[name].arguments()
    return solve_mpec(*arguments, **stated, **keywords)


@pytest.mark.parametrize(("p_unit", "x_unit", "unit"), [(1e-6, 1e5, 1e-9), (1e7, 1e-3, 1e8)])
def test_units_do_not_matter(p_unit, x_unit, unit):
    case = CASES["limit output"]
    result = solve_mpec(
        lambda x, p: unit * case.objective(x / x_unit, p / p_unit),
        [0.0],
        lambda x, p: case.fun(x / x_unit, p / p_unit),
        np.zeros(3),
        POSITIVE,
    )
    assert result.success and result.p / p_unit == pytest.approx([52], rel=1e-8)


def test_p_keeps_its_form_and_the_functions_stay_within_bounds():
    def fun(x, p, target):
        assert x.min() >= 0 and p["a"] <= 1
        return x - [p["a"], p["b"]]

    def objective(x, p, target):
        assert x.min() >= 0
        return x[0] ** 1.5 - 9 * p["a"] + 2 * x[1] + target * p["b"]

    result = solve_mpec(
        objective, {"a": 5, "b": 3}, fun, [0, 0], POSITIVE, p_bounds=(None, {"a": 1}), args=-1
    )
    assert result.success and result.p == pytest.approx({"a": 1, "b": 0}, abs=1e-9)


@pytest.mark.parametrize("wrong", [None, "jac", "jac_p", "grad"])
def test_given_derivatives_are_used_unless_they_are_wrong(wrong, recwarn):
    M, target = np.array([[2.0, 1], [0, 2]]), np.array([1, 2])
    given = {
        "jac": lambda x, p: M.T if wrong == "jac" else M,
        "jac_p": lambda x, p: -np.eye(2) * (1 + (wrong == "jac_p")),
        "grad": lambda x, p: (2 * (x - target), p * (1 if wrong == "grad" else 2)),
    }
    result = solve_mpec(
        lambda x, p: ((x - target) ** 2).sum() + p @ p, [3, 1], lambda x, p: M @ x - p, [0, 0], **given
    )
    assert result.success and result.p == pytest.approx(M @ np.linalg.solve(np.eye(2) + M.T @ M, target))
    assert [f"At the start, {wrong} " in str(w.message) for w in recwarn] == [True] * bool(wrong)


def test_further_starts_find_a_better_optimum_and_are_seeded():
    def wavy(x, p):
        return np.sin(3 * x[0]) - 0.1 * x[0]

    arguments = wavy, 1.0, ramp, [0], POSITIVE
    first, best, again = (solve_mpec(*arguments, p_bounds=(0, 6.5), starts=k, seed=3) for k in (0, 3, 3))
    phase = np.arccos(0.1 / 3)
    assert [first.p, best.p] == pytest.approx([(2 * np.pi - phase) / 3, (6 * np.pi - phase) / 3])
    assert "local optimum" in first.message and "4 starts" in best.message and len(best.optima) == 4
    assert again.p == best.p


def test_a_warning_only_where_the_choice_matters():
    assert solve("twin plants").warnings == []
    case = CASES["twin plants"]
    with pytest.warns(OptimizeWarning, match=r"not unique.*first, second, the objective is"):
        result = solve_mpec(
            lambda x, p: -p[0] * x[0], *case.arguments()[0][1:], names=["first", "second", "price"]
        )
    assert result.success and result.x == pytest.approx([30, 0, 35])


def test_a_start_without_an_equilibrium():
    result = solve_mpec(lambda x, p: (x[0] - 1) ** 2, -0.5, lambda x, p: x - np.sqrt(p), [1])
    assert result.success and result.p == pytest.approx(1)
    result = solve_mpec(lambda x, p: x[0], 0.0, lambda x, p: x + np.nan, [1])
    assert not result.success and "no equilibrium" in result.message and np.isnan(result.x).all()


def test_a_kink_where_only_the_terms_in_p_cancel():
    def fun(x, p):
        """Rounding makes it jump over zero, and its terms in x are too small to excuse that."""
        return (x + p) - p - 1e-17

    assert not root_mcp(fun, [0], POSITIVE, args=(1.0,), options={"maxiter": 30}).success
    result = solve_mpec(lambda x, p: p + x[0], 1.0, fun, [0], POSITIVE, p_bounds=(1, 1))
    assert result.success and result.residual < 1e-15


def test_an_f_that_only_fades_gives_no_equilibrium():
    result = solve_mpec(lambda x, p: p**2, 0.0, lambda x, p: -np.exp(-x), [900.0], POSITIVE, p_bounds=(0, 0))
    assert not result.success


def test_constraints_that_cannot_be_met():
    limit = {"type": "ineq", "fun": lambda x, p, level: x - level, "args": (3,)}
    result = solve_mpec(lambda x, p: p, 0.5, ramp, [0], (0, 1), p_bounds=(0, 2), constraints=limit)
    assert result.status == Status.APPEARS_INFEASIBLE and "constraints[0] by 2" in result.message


def test_an_unbounded_objective():
    assert solve_mpec(lambda x, p: -x[0], 1.0, ramp, [0], POSITIVE).status == Status.DIVERGED


def test_an_edge_that_no_piece_knows_is_no_success():
    result = solve_mpec(lambda x, p: -p, 0.0, lambda x, p: x - np.where(p < 2, p, np.nan), [0])
    assert result.status == Status.STALLED and 1.99 < result.p < 2 and result.x == pytest.approx(result.p)


def stop(intermediate):
    raise StopIteration


@pytest.mark.parametrize(
    ("keywords", "status"),
    [({"options": {"maxiter": 2}}, Status.ITERATION_LIMIT), ({"callback": stop}, Status.CALLBACK)],
)
def test_a_search_that_is_cut_short_holds_an_equilibrium(keywords, status):
    result = solve("calibration", **keywords)
    assert result.status == status and not result.success
    assert np.abs(CASES["calibration"].fun(result.x, result.p)).max() < 1e-8


def test_an_optimum_outlasts_a_limit_that_ends_the_further_starts():
    first = solve("limit output")
    with pytest.warns(OptimizeWarning, match="Not all starts"):
        result = solve("limit output", starts=9, options={"maxiter": first.nit + 1})
    assert result.success and result.p == first.p


def test_the_time_limit_and_progress(capsys):
    assert solve("calibration", time_limit=0).status == Status.TIME_LIMIT
    assert capsys.readouterr().out == ""
    solve("rivals stay", verbose=2)
    lines = capsys.readouterr().out.splitlines()
    assert "objective" in lines[1] and len(lines) > 4 and lines[-1].startswith("Solved")


def test_a_large_follower_takes_few_solves():
    n = 2000
    M, load = sparse.diags([-1, 2.1, -1], [-1, 0, 1], shape=(n, n), format="csr"), np.sin(np.arange(n) / 50)

    def fun(x, p):
        return M @ x + 0.1 * x**3 + 1 - p * load

    def objective(x, p):
        return np.mean((x - 1) ** 2)

    def jac(x, p):
        return M + sparse.diags(0.3 * x**2)

    result = solve_mpec(objective, 3.0, fun, np.zeros(n), POSITIVE, jac=jac)
    best = minimize_scalar(
        lambda p: objective(root_mcp(fun, result.x, POSITIVE, args=(p,), jac=jac).x, p), bounds=(1, 3)
    )
    assert result.success and result.nsolves < 40 and result.fun < best.fun + 1e-8


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"objective": 3}, "objective must be a function"),
        ({"objective": lambda x, p: [1, 2]}, "one number, not 2"),
        ({"objective": lambda x, p: None}, "must return numbers"),
        ({"p0": []}, "p0 is empty"),
        ({"p0": np.nan}, "finite real numbers"),
        ({"p_bounds": (2, 1)}, "in p_bounds"),
        ({"constraints": [ramp]}, r"constraints\[0\] must be a dict"),
        ({"constraints": {"type": "<=", "fun": ramp}}, '"eq" or "ineq"'),
        ({"grad": lambda x, p: x}, "must be a pair"),
        ({"starts": -1}, "starts must lie"),
        ({"options": {"maxitr": 3}}, "did you mean 'maxiter'"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve_mpec(**{"objective": lambda x, p: x[0] ** 2, "p0": 1.0, "fun": ramp, "x0": [0], **change})
