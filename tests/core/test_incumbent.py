"""When the points of a large solve are put before the dearest part of the acceptance test."""

import numpy as np
import pytest
from scipy import sparse

from mcpsolvers import Problem, problems, solve
from mcpsolvers._acceptance import accept
from mcpsolvers._core.incumbent import Incumbent
from mcpsolvers._model.evaluator import UserSystem, evaluated

N = 999
LOAD = 1e-5


class String:
    """A loaded string on a fine grid, whose terms dwarf the load as if they had diverged."""

    def __init__(self, monkeypatch):
        matrix = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
        self.user = UserSystem(Problem(lambda x: matrix @ x - LOAD, np.zeros(N), jac=lambda x: matrix))
        self.incumbent = Incumbent(self.user, 1e-8, 1e-6, absolute=False, check_time=lambda: None)
        self.incumbent.begin(evaluated(self.user, self.user.x0))
        self.user.jac(self.user.x0)  # as every method does; the quick look uses the latest Jacobian
        self.checked = []
        real = accept.diverged_row

        def diverged_row(user, point, *rest):
            self.checked.append(point.residual)
            return real(user, point, *rest)

        monkeypatch.setattr(accept, "diverged_row", diverged_row)

    def offer(self, error):
        """The solution, but for an error in the rows of its middle."""
        nodes = np.arange(1.0, N + 1)
        x = LOAD / 2 * nodes * (N + 1 - nodes)
        x[N // 2] += error / 2
        return self.incumbent.offer(self.user, x, error)


@pytest.fixture
def string(monkeypatch):
    return String(monkeypatch)


def test_a_converging_method_pays_no_factorization_on_its_way(string):
    assert [string.offer(error) for error in (4e-7, 5e-8, 1e-9)] == [False, False, True]
    assert string.incumbent.finish(closely=True).residual == pytest.approx(1e-9, rel=1e-3)
    assert not string.checked


@pytest.mark.parametrize(
    "ending",
    [
        lambda string: string.offer(1.0),
        lambda string: string.offer(6e-8),
        lambda string: string.incumbent.reached(1e-6),
        lambda string: string.incumbent.end_stage(),
        lambda string: string.incumbent.settle(),
    ],
)
def test_an_acceptable_point_is_checked_and_kept_once_nothing_better_comes(string, ending):
    string.offer(5e-8)
    assert not string.incumbent.has_solution()
    ending(string)
    assert string.checked == [pytest.approx(5e-8, rel=1e-3)]
    assert string.incumbent.best.residual == string.checked[0]


def test_the_answer_on_a_fine_grid_needs_no_factorization_to_rule_out_divergence(monkeypatch):
    """All its rows have terms far above their data, though only two are new to such terms."""
    examined = []
    monkeypatch.setattr(accept, "diverged_row", lambda *arguments: examined.append(arguments))
    assert solve(problems.obstacle(300)).success and not examined
