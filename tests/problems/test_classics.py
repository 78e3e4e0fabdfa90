import numpy as np
import pytest
from scipy.optimize import linprog

import mcpsolvers
from mcpsolvers import problems
from support.problem_checks import assert_exact_jacobian, dense, residual

CLASSICS = problems.classics()
NAMES = [key[:-2] for key in CLASSICS if key.endswith("_1")]


@pytest.mark.parametrize("name", NAMES)
def test_listed_solutions_solve_and_the_jacobian_is_exact(name):
    problem = getattr(problems, name)()
    assert max(residual(problem, x) for x in problems.solutions(name)) < 1e-9
    assert_exact_jacobian(problem)


@pytest.mark.parametrize("key", CLASSICS)
def test_every_start_is_defined_and_leaves_work_to_do(key):
    assert 1e-3 < residual(CLASSICS[key], CLASSICS[key].x0) < np.inf
    assert problems.solutions(key)[0].shape == CLASSICS[key].x0.shape


@pytest.mark.parametrize(
    ("name", "published", "accuracy"),
    [
        ("oligopoly", [36.933, 41.818, 43.707, 42.659, 39.179], 5e-4),
        ("shoven_whalley", [24.942, 54.378, 1.399, 1.093, 1, 1.373], 5e-4),
        ("river_basin", [21.145, 16.028, 2.726, 0.574, 0], 5e-4),
        ("hs071", [1, 4.7429994, 3.8211503, 1.3794082], 1e-6),
        ("hs080", [-1.717143, 1.595709, 1.827247, -0.763643, -0.763643], 2e-6),
    ],
)
def test_solutions_agree_with_the_published_digits(name, published, accuracy):
    np.testing.assert_allclose(
        problems.solutions(name)[0][: len(published)], published, rtol=0, atol=accuracy
    )


def test_dantzig_is_the_kkt_system_of_the_textbook_program():
    problem = problems.dantzig()
    M, q = dense(problem.jac(problem.x0)), problem.fun(problem.x0)
    assert linprog(q[:6], -M[6:, :6], q[6:]).fun == pytest.approx(153.675)


@pytest.mark.parametrize("n", [1, 2, 40])
def test_murty_and_fathi_are_solved_by_unit_vectors_at_any_size(n):
    assert residual(problems.murty(n), np.eye(n)[-1]) == 0
    assert residual(problems.fathi(n), np.eye(n)[0]) == 0


def test_changing_a_problem_does_not_change_the_next():
    problems.josephy(2).x0[:] = 7
    problems.solutions("chen")[0][:] = 7
    assert problems.josephy(2).x0.tolist() == [1, 1, 1, 1]
    assert problems.solutions("chen")[0].tolist() == [1, 0]


@pytest.mark.parametrize("start", [0, 9, -1, 1.0, True, "1"])
def test_a_start_that_does_not_exist_is_refused(start):
    with pytest.raises(ValueError, match="start must be an integer from 1 to 8"):
        problems.kojshin(start)


def test_an_unknown_name_suggests_the_nearest():
    with pytest.raises(ValueError, match="did you mean 'josephy'"):
        problems.solutions("josephi_2")


COUNTERPARTS = {
    **{key: key for key in CLASSICS if key.split("_")[0] in ("billups", "josephy", "kojshin", "watson")},
    **{f"nash_cournot_{k}": f"nash_{k}" for k in (1, 2, 3, 4)},
    **{f"oligopoly_{k}": f"nash5_{k}" for k in (1, 2, 3)},
    **{f"mathiesen_{k}": f"mathiesen_a{k}" for k in (1, 2)},
    "murty_1": "murty_n16",
    "fathi_1": "fathi_n16",
}


@pytest.mark.parametrize("key", COUNTERPARTS)
def test_agrees_with_the_same_model_in_the_corpus(key, corpus):
    ours, theirs = CLASSICS[key], mcpsolvers.read_nl(corpus / "nl" / f"{COUNTERPARTS[key]}.nl")
    np.testing.assert_array_equal(ours.x0, theirs.x0)
    np.testing.assert_array_equal(ours.bounds, theirs.bounds)
    x = np.random.default_rng(0).uniform(0.5, 2, ours.x0.size)
    np.testing.assert_allclose(ours.fun(x), theirs.fun(x), rtol=1e-12)
