"""An F that is only a function: it may appear to have no solution, or the solver may give up."""

import numpy as np
import pytest
from scipy import sparse

from mcpsolvers import Status, root_mcp


def market(capacity):
    """Two plants with rising costs serve a demand of 10."""

    def fun(x):
        return [1 + x[0] ** 2 - x[2], 2 + np.sqrt(x[1] + 1) - x[2], x[0] + x[1] - 10]

    return {"fun": fun, "x0": [1, 1, 1], "bounds": (0, [4, capacity, np.inf]), "names": ["a", "b", "price"]}


def test_samples_are_never_called_a_proof():
    result = root_mcp(**market(5))
    assert result.status == Status.APPEARS_INFEASIBLE and not result.certificate.proved
    assert result.certificate.rows.tolist() == [2] and result.certificate.gap == pytest.approx(1, abs=1e-4)
    assert "appears to have no solution" in result.message and "F[price]" in result.message
    assert root_mcp(**market(6.001)).success


def test_exhaustive_searches_on_and_a_named_method_keeps_its_status():
    quick, whole = root_mcp(**market(5)), root_mcp(**market(5), options={"exhaustive": True, "restarts": 20})
    assert whole.status == Status.STALLED and whole.stages[-1].name == "restart 20"
    assert len(quick.stages) < len(whole.stages)
    assert root_mcp(**market(5), method="semismooth").certificate is None


def test_a_row_that_only_tends_to_a_wrong_value():
    """Its tangents all reach zero."""
    result = root_mcp(lambda x: [-1 - 1 / x[0], x[1] - x[0]], [1, 1], (0, None))
    assert result.status == Status.APPEARS_INFEASIBLE and result.certificate.rows.tolist() == [0]


@pytest.mark.parametrize("kink", [30.0, 1e3])
def test_a_row_that_is_linear_only_near_the_start_is_found_out(kink):
    n = 4000
    bends = np.eye(1, n)[0]

    def fun(x):
        return np.where(bends, np.maximum(-1 - 1e-3 * x, x - kink), x - 1)

    def jac(x):
        return sparse.diags_array(np.where(bends * (x - kink < -1 - 1e-3 * x), -1e-3, 1.0))

    assert (
        root_mcp(fun, np.zeros(n), (0, None), jac=jac, options={"maxiter": 60}).status
        != Status.APPEARS_INFEASIBLE
    )


def test_stages_that_end_at_the_same_place_are_given_up():
    """The first two rows can each be zero, but not both at once."""
    n = 600

    def fun(x):
        return np.r_[np.sin(x[0]) + np.sin(x[1]) - 1.5, 0.01 * (np.sin(x[0]) + np.sin(x[1])), x[2:] - 1]

    def jac(x):
        corner = np.outer([1, 0.01], np.cos(x[:2]))
        return sparse.block_diag([corner, sparse.eye_array(n - 2)], "csr")

    quick = root_mcp(fun, np.zeros(n), jac=jac)
    whole = root_mcp(fun, np.zeros(n), jac=jac, options={"exhaustive": True})
    assert quick.status == whole.status == Status.STALLED
    assert "gave up" in quick.message and "gave up" not in whole.message
    assert quick.nit < 0.6 * whole.nit
