"""Optima that are known apart from the solver."""

import numpy as np
import pytest

from mcpsolvers import solve_mpec
from support.mpecs import CASES, Qpec

pytestmark = pytest.mark.filterwarnings("ignore:The follower's answer is not unique")


def residual(case, result):
    lower, upper = case.bounds(result.p) if callable(case.bounds) else case.bounds
    return np.abs(result.x - np.clip(result.x - case.fun(result.x, result.p), lower, upper)).max()


@pytest.mark.parametrize("name", CASES)
def test_a_known_optimum(name):
    case = CASES[name]
    arguments, keywords = case.arguments()
    result = solve_mpec(*arguments, **keywords)
    assert result.success and residual(case, result) < 1e-8 and result.maxcv < 1e-8
    assert result.fun == case.objective(result.x, result.p) == pytest.approx(case.value, rel=2e-6, abs=1e-8)
    if case.p is not None:
        np.testing.assert_allclose(result.p, case.p, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_no_adjoining_piece_of_a_random_problem_is_lower(seed):
    qpec = Qpec(seed, 3, 6, constrained=seed % 2)
    arguments, keywords = qpec.case().arguments()
    result = solve_mpec(*arguments, **keywords)
    assert result.success and residual(qpec.case(), result) < 1e-8
    assert qpec.least_on_pieces_at(result.p, result.x) > result.fun - 1e-8
