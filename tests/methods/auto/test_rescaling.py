"""Scales that follow the solve, on a model whose start hides its units."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse

from mcpsolvers import Problem, solve
from mcpsolvers._model.evaluator import UserSystem
from mcpsolvers._presolve.rescaling import rescaled
from support.planted import planted
from support.problem_checks import dense


def cautious_investors(seed, years=40, firms=4, aversion=0.7, megawatt=1.0, euro=1.0):
    """Firms build plants for an uncertain load, and weigh the worst quarter of their years more heavily.

    The variables are capacity and value at risk by firm; output, rent, weight and shortfall by firm and
    year; price and lost load by year. The rows of the weights hold capacity times rent, which starts at zero.
    """
    random, pairs = np.random.default_rng(seed), firms * years
    hours, per_megawatt = 8760.0, euro / megawatt
    annuity = per_megawatt * np.linspace(3e5, 6e4, firms)
    fuel = per_megawatt * np.linspace(8, 70, firms).repeat(years) * random.lognormal(0, 0.3, pairs)
    load = megawatt * 6e4 * random.lognormal(0, 0.2, years)
    of_firm = sparse.csr_array(sparse.kron(sparse.eye_array(firms), np.ones((years, 1))))
    of_year = sparse.csr_array(sparse.kron(np.ones((firms, 1)), sparse.eye_array(years)))
    ends = np.cumsum([firms, firms, pairs, pairs, pairs, pairs, years, years])

    def fun(x):
        capacity, at_risk, output, rent, weight, shortfall, price, lost = np.split(x, ends[:-1])
        belief, margin = (1 - aversion) / years + aversion * weight, hours * rent - of_firm @ annuity
        return np.r_[
            annuity - of_firm.T @ (belief * hours * rent),
            of_firm.T @ weight - 1,
            fuel + rent - of_year @ price,
            of_firm @ capacity - output,
            shortfall + (of_firm @ capacity) * margin - of_firm @ at_risk,
            4 / years - weight,
            of_year.T @ output + lost - load,
            per_megawatt * 500 - price,
        ]

    def jac(x):
        capacity, _, _, rent, weight, *_ = np.split(x, ends[:-1])
        belief, margin = (1 - aversion) / years + aversion * weight, hours * rent - of_firm @ annuity
        diagonal, one, each_year = sparse.diags_array, sparse.eye_array(pairs), sparse.eye_array(years)
        blocks = {
            (0, 3): -of_firm.T @ diagonal(hours * belief),
            (0, 4): -of_firm.T @ diagonal(aversion * hours * rent),
            (1, 4): of_firm.T,
            (2, 3): one,
            (2, 6): -of_year,
            (3, 0): of_firm,
            (3, 2): -one,
            (4, 0): diagonal(margin) @ of_firm,
            (4, 1): -of_firm,
            (4, 3): diagonal(hours * (of_firm @ capacity)),
            (4, 5): one,
            (5, 4): -one,
            (6, 2): of_year.T,
            (6, 7): each_year,
            (7, 6): -each_year,
        }
        return sparse.block_array([[blocks.get((i, j)) for j in range(8)] for i in range(8)], format="csr")

    lower = np.zeros(ends[-1])
    lower[firms : 2 * firms] = -np.inf
    return Problem(fun, np.zeros(ends[-1]), (lower, np.inf), jac=jac)


def holds_to_rounding(problem, x):
    violation = np.abs(np.minimum(problem.fun(x), x - problem.bounds[0]))
    return (violation <= 1e-6 + 1e-14 * (abs(problem.jac(x)) @ np.abs(x))).all()


@pytest.mark.parametrize(("seed", "megawatt", "euro"), [(0, 1.0, 1.0), (1, 1e3, 1.0), (2, 1e-3, 1e2)])
def test_products_that_vanish_at_the_start_get_their_scales_later(seed, megawatt, euro):
    problem = cautious_investors(seed, megawatt=megawatt, euro=euro)
    result = solve(problem)
    assert result.success and holds_to_rounding(problem, result.x)
    assert result.nit < 250


@pytest.mark.parametrize("rescalings", [0, 6])
def test_the_named_method_rescales_unless_told_not_to(rescalings):
    result = solve(cautious_investors(0), "interior", options={"rescalings": rescalings, "maxiter": 150})
    assert any(record.note == "rescaled" for record in result.history) == bool(rescalings)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_scaled_jacobian_does_not_depend_on_the_units(seed):
    problem, random = planted(8)[0], np.random.default_rng(seed)
    x = np.clip(random.uniform(0.1, 2, len(problem.x0)), *problem.bounds)

    def scaled_jacobian(rows, columns):
        changed = Problem(
            lambda y: rows * problem.fun(columns * y),
            x / columns,
            tuple(bound / columns for bound in problem.bounds),
            jac=lambda y: rows[:, None] * dense(problem.jac(columns * y)) * columns,
        )
        user = UserSystem(changed)
        with np.errstate(all="ignore"):
            view = rescaled(user, user.x0, user.fun(user.x0))
        return dense(view.jac(user.x0 / view.columns).export())

    units = 2.0 ** random.integers(-20, 20, (2, len(x)))
    np.testing.assert_allclose(scaled_jacobian(*units), scaled_jacobian(*np.ones((2, len(x)))))
