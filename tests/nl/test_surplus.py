"""Equations beyond the number of variables."""

import numpy as np
import pytest
from pytest import approx

import nlio
from mcpsolvers import solve
from mcpsolvers._nl.files import file_problem
from support.nl_models import X, Y


def planted(n, surplus, seed):
    """A monotone system in random units with the root 1, and sums of a few of its rows as further rows."""
    random = np.random.default_rng(seed)
    rows = [
        ("sum", ("^", ("x", i), 3), ("*", 2, ("x", i)), ("neg", ("x", (i + 1) % n)), -2.0) for i in range(n)
    ]
    for _ in range(surplus):
        first, second = random.choice(n, 2, replace=False)
        rows.append(("+", rows[first], ("*", ("exp", ("x", int(first))), rows[second])))
    scaled = [("*", 10 ** random.uniform(-2, 2), rows[k]) for k in random.permutation(len(rows))]
    return nlio.build(scaled, x0=random.uniform(0.9, 1.1, n)).model


@pytest.mark.parametrize(("n", "surplus"), [(3, 1), (12, 4), (400, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_what_remains_determines_every_variable(n, surplus, seed):
    problem = file_problem(planted(n, surplus, seed))
    assert f"Set aside {surplus} surplus" in problem.notices[0]
    result = solve(problem)
    assert result.success and result.x[:n] == approx(1)


def test_a_row_that_is_set_aside_still_decides_success():
    problem = file_problem(nlio.build([("exp", X), ("^", X, 3)], x0=[1], row_lower=1, row_upper=1).model)
    assert not solve(problem, "semismooth").success


def test_contradictory_linear_equations_are_refused_without_a_solve():
    model = nlio.build([X, Y, ("+", X, Y)], x0=[0, 0], row_lower=1, row_upper=1).model
    with pytest.raises(ValueError, match="3 equations for 2 variables"):
        file_problem(model)
