"""What outlives a solve is analysed once, and carries no state from one solve to the next."""

import numpy as np
import pytest
from scipy import sparse

from mcpsolvers import problems
from mcpsolvers._api.prepared import Prepared
from mcpsolvers._api.solve import solve_prepared, solve_problem
from mcpsolvers._linalg.analysis import SymbolicAnalysis
from mcpsolvers._model.problem import linear_problem


@pytest.mark.parametrize("singletons", [0, 200])
def test_a_later_solve_analyses_nothing_and_gives_the_same_answer(singletons, monkeypatch):
    """With singleton rows, the pattern that is factored is the one that presolve leaves."""
    model = problems.random_lcp(400)
    matrix = sparse.block_diag([model.jac(model.x0), sparse.eye_array(singletons + 1)], format="csr")
    first, second = (np.random.default_rng(seed).normal(size=matrix.shape[0]) for seed in (0, 1))
    prepared, analysed, original = Prepared("interior"), [], SymbolicAnalysis.__init__
    alone = solve_problem(linear_problem(matrix, second), "interior")
    solve_prepared(prepared, linear_problem(matrix, first))
    monkeypatch.setattr(SymbolicAnalysis, "__init__", lambda *given: analysed.append(1) or original(*given))
    later = solve_prepared(prepared, linear_problem(matrix, second))
    assert later.success and not analysed
    assert (later.nit, later.nfev) == (alone.nit, alone.nfev) and later.x == pytest.approx(alone.x)
