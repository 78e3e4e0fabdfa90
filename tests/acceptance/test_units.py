"""Planted solutions under rows and variables rescaled by factors from 1e-12 to 1e12, through every door."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import NonlinearConstraint

from mcpsolvers import Status, available_methods, root_nonsmooth, solve, solve_vi, sweep
from support.rescaled import RIGHT, rescaled, stacked


def share_solved(seeds, method, exact=True, n=None):
    solved = []
    for seed in seeds:
        case = rescaled(seed, n)
        result = solve(case.problem(exact), method, options={"maxiter": 400})
        assert not result.success or case.error(result.x) <= RIGHT, seed
        solved.append(result.success)
    return np.mean(solved)


@pytest.mark.parametrize("method", available_methods())
def test_no_method_succeeds_at_a_wrong_point(method):
    assert share_solved(range(24), method) >= 0.8


@pytest.mark.parametrize("exact", [True, False])
def test_the_default_solves_nearly_all(exact):
    assert share_solved(range(100, 200), "auto", exact) >= 0.98


def test_so_it_does_with_hundreds_of_variables():
    assert share_solved(range(4), "auto", n=310) == 1


@pytest.mark.parametrize(("exact", "members"), [(True, 100), (False, 24)])
def test_batches(exact, members):
    case = stacked(range(members), 4)
    result = case.solve_together(exact)
    assert (case.error(result.x)[result.success] <= RIGHT).all() and result.success.mean() >= 0.95


@pytest.mark.parametrize("seed", range(6))
def test_variational_inequalities(seed):
    row, unit, side = 10 ** np.random.default_rng(seed).uniform(-12, 12, 3)
    disc = NonlinearConstraint(
        lambda x: side * (x @ x) / unit**2,
        -np.inf,
        side,
        jac=lambda x: 2 * side * x / unit**2,
        hess=lambda x, v: 2 * side * v[0] / unit**2 * np.eye(2),
    )
    slopes = row / unit * np.eye(2)
    result = solve_vi(lambda x: row * (x / unit - [3, 4]), [0.1 * unit, 0], disc, jac=lambda x: slopes)
    assert result.success and result.x / unit == approx([0.6, 0.8], abs=RIGHT)


@pytest.mark.parametrize("seed", range(6))
def test_nonsmooth_equations(seed):
    row, unit = 10 ** np.random.default_rng(seed).uniform(-12, 12, 2)

    def smoother(x, mu):
        return row * (2 * x / unit + np.hypot(x / unit, mu) - 6)

    result = root_nonsmooth(lambda x: smoother(x, 0), [-5 * unit], smoother)
    assert result.success and result.x / unit == approx([2], abs=RIGHT)


def test_a_sweep_does_not_take_one_scenario_for_the_next():
    result = sweep(lambda x, p: p - np.exp(-x), [1.0], [1e-9, 1e-12, 0], (0, None), options={"maxiter": 200})
    assert result.x[:2, 0] == approx(-np.log([1e-9, 1e-12])) and result.status[2] == Status.SUSPECT
