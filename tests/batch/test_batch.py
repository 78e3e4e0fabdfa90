import math
import runpy
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import Bounds

from mcpsolvers import Status, root_mcp, root_mcp_batch


def cubic(x, M, q):
    return np.einsum("bij,bj->bi", M, x) + q + x**3


def cubic_jac(x, M, q):
    return M + 3 * x[:, :, None] ** 2 * np.eye(x.shape[1])


def draw(members, n, seed=0):
    """Strongly monotone, so each member has one solution; with all five kinds of bounds."""
    rng = np.random.default_rng(seed)
    A, S = rng.normal(size=(2, members, n, n))
    M = A @ A.transpose(0, 2, 1) + S - S.transpose(0, 2, 1) + 0.1 * np.eye(n)
    kinds = np.array([[0, np.inf], [-np.inf, 0.5], [-1, 1], [-np.inf, np.inf], [0.3, 0.3]])
    lower, upper = kinds[rng.integers(5, size=(members, n))].transpose(2, 0, 1)
    return rng.normal(size=(members, n)), (lower, upper), (M, 3 * rng.normal(size=(members, n)))


def residuals(x, f, lower, upper):
    assert ((lower <= x) & (x <= upper)).all()
    return np.abs(x - np.clip(x - f, lower, upper)).max(axis=1)


def square(x, c):
    return x**2 - c


@given(st.integers(1, 30), st.integers(1, 7), st.integers(0, 10**6))
def test_monotone_members_are_solved(members, n, seed):
    x0, bounds, args = draw(members, n, seed)
    result = root_mcp_batch(cubic, x0, bounds, args=args, jac=cubic_jac)
    assert result.success.all() and (result.status == Status.SOLVED).all()
    assert residuals(result.x, cubic(result.x, *args), *bounds).max() <= 1.1e-8
    np.testing.assert_allclose(result.fun, cubic(result.x, *args), atol=1e-12)
    assert (result.x == bounds[0])[result.active_mask == -1].all()
    assert (result.x == bounds[1])[result.active_mask == 1].all()


@pytest.mark.parametrize("jac", [None, "2-point", "3-point", "cs", True, cubic_jac])
def test_every_jacobian_stays_in_the_box_and_agrees_with_single_solves(jac):
    x0, (lower, upper), (M, q) = draw(300, 4)

    def fun(x, M, q, lower, upper):
        assert ((lower <= x.real) & (x.real <= upper)).all()
        return (cubic(x, M, q), cubic_jac(x, M, q)) if jac is True else cubic(x, M, q)

    stated = (lambda x, M, q, *_: jac(x, M, q)) if callable(jac) else jac
    result = root_mcp_batch(
        fun, x0, (lower, upper), args=(M, q, lower, upper), jac=stated, options={"fallback": False}
    )
    assert result.success.all()
    for b in range(5):
        alone = root_mcp(lambda x, b=b: M[b] @ x + q[b] + x**3, x0[b], (lower[b], upper[b]))
        np.testing.assert_allclose(result.x[b], alone.x, atol=1e-6)


def test_chunks_bound_the_calls_and_change_no_answer():
    x0, bounds, args = draw(100, 3)
    sizes = []

    def fun(x, M, q):
        sizes.append(len(x))
        return cubic(x, M, q)

    whole = root_mcp_batch(cubic, x0, bounds, args=args, jac=cubic_jac)
    cut = root_mcp_batch(fun, x0, bounds, args=args, jac=cubic_jac, options={"chunk_size": 7})
    assert max(sizes) == 7 and min(sizes) >= 1
    np.testing.assert_allclose(cut.x, whole.x, atol=1e-13)
    assert (cut.nit == whole.nit).all()
    assert sum(sizes) == cut.nfev.sum()


def test_memory_is_far_below_that_of_all_jacobians():
    members, n = 2000, 60
    x0 = np.zeros((members, n))
    tracemalloc.start()
    result = root_mcp_batch(lambda x: x - 1, x0, (0, None), jac=lambda x: np.eye(n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.x == 1).all()
    assert peak < 0.2 * members * n * n * 8


def test_finished_members_drop_out():
    result = root_mcp_batch(square, [[2.0], [100.0]], (0, None), args=(4.0,))
    assert result.nit[0] == 0 and result.nfev[0] == 3 and result.nit[1] > 5


def test_each_member_has_its_own_step_length():
    # Full Newton steps on arctan diverge from beyond 1.39.
    result = root_mcp_batch(np.arctan, [[0.1], [3.0], [-20.0]], options={"fallback": False})
    alone = root_mcp_batch(np.arctan, [[0.1]])
    assert np.abs(result.x).max() <= 1e-8
    # One more call checks that the members do not mix.
    assert result.nfev[0] == alone.nfev[0] + 1


def test_restarts_leave_a_local_minimum():
    result = root_mcp_batch(lambda x: (x - 1) ** 2 - 1.01, [[0.0]], (0, None), options={"fallback": False})
    np.testing.assert_allclose(result.x, 1 + math.sqrt(1.01), atol=1e-7)


def test_a_straggler_goes_to_the_default_method():
    def plateau(x):
        """Flat for as far as the restarts reach."""
        return np.maximum(x - 1000, 0) - 1

    x0 = np.array([[0.0], [1003.0]])
    without = root_mcp_batch(plateau, x0, options={"fallback": False})
    assert without.status.tolist() == [Status.STALLED, Status.SOLVED]
    result = root_mcp_batch(plateau, x0)
    assert result.method.tolist() == ["auto", "batch"]
    np.testing.assert_allclose(result.x, 1001, atol=1e-7)


@pytest.mark.parametrize("name", ["barrier", "merit_order", "kojima_shindo", "nonmonotone"])
def test_hard_families_need_few_steps_and_no_fallback_in_any_chunks(name):
    family = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "batch.py"))[name]
    fun, jac, x0, bounds, args = family(np.random.default_rng(0), 200, 5)
    whole, cut = (
        root_mcp_batch(fun, x0, bounds, args=args, jac=jac, options={"fallback": False, "chunk_size": size})
        for size in (200, 30)
    )
    assert residuals(whole.x, fun(whole.x, *args), *bounds).max() <= 1.1e-8
    assert whole.nit.mean() < 12 and whole.nfev.mean() < 20
    np.testing.assert_allclose(cut.x, whole.x, atol=1e-10)


@pytest.mark.parametrize("trouble", ["nan", "inf", "raise", "complex", "singular"])
def test_a_bad_member_disturbs_no_other(trouble):
    x0, bounds, (M, q) = draw(20, 3)
    bounds = np.zeros((20, 3)), np.inf

    def fun(x, M, q, bad):
        if trouble == "raise" and bad.any():
            math.log(-1)
        value = {"nan": np.nan, "inf": np.inf, "complex": 1j}.get(trouble, -1.0)
        return np.where(bad[:, None], value, cubic(x, M, q))

    bad = np.arange(20) == 11
    result = root_mcp_batch(fun, x0, bounds, args=(M, q, bad), options={"maxiter": 60})
    clean = root_mcp_batch(cubic, x0, bounds, args=(M, q))
    assert (result.success == ~bad).all()
    np.testing.assert_allclose(result.x[~bad], clean.x[~bad], atol=1e-12)
    assert (result.status[11] == Status.DOMAIN_ERROR) == (trouble != "singular")
    assert "Solved 19 of 20" in result.message and "member 11" in result.message


def test_singular_but_solvable_members_need_no_fallback():
    c = np.arange(1.0, 6.0)[:, None]
    result = root_mcp_batch(
        lambda x, c: (x.sum(axis=1, keepdims=True) - c).repeat(2, 1),
        np.zeros((5, 2)),
        args=c,
        jac=lambda x, c: np.ones((2, 2)),
        options={"fallback": False},
    )
    np.testing.assert_allclose(result.x.sum(axis=1), c.ravel(), atol=1e-8)


def test_undefined_starts_and_infinite_slopes():
    c = np.array([[-3.0], [0.0], [2.0]])
    result = root_mcp_batch(lambda x, c: np.log(x) - c, np.zeros((3, 1)), (0, None), args=c)
    np.testing.assert_allclose(result.x, np.exp(c), rtol=1e-7)
    result = root_mcp_batch(
        lambda x, c: np.sqrt(x) + c, np.zeros((3, 1)), (0, None), args=c, jac=lambda x, c: 0.5 / np.sqrt(x)
    )
    np.testing.assert_allclose(result.x.ravel(), [9, 0, 0], atol=1e-6)


def test_a_pole_at_the_bound_is_pointed_out():
    result = root_mcp_batch(lambda x: 1 / x, [[1e-9]], (0, 1))
    assert "Warning" in result.message


def test_default_tolerance_accepts_what_an_explicit_one_refuses():
    def coarse(x):
        return np.where(x >= 1, x - 1 + 3e-7, x - 1 - 3e-7)

    loose = root_mcp_batch(coarse, [[3.0]], jac=lambda x: np.ones((1, 1)))
    strict = root_mcp_batch(coarse, [[3.0]], jac=lambda x: np.ones((1, 1)), tol=1e-8, options={"maxiter": 99})
    assert loose.success[0] and loose.status[0] == Status.ACCEPTABLE
    assert not strict.success[0] and strict.residual[0] >= 3e-7


def test_a_large_x_does_not_swallow_a_small_f():
    result = root_mcp_batch(lambda x: 0 * x - 1e-3, [[1e17]], (0, None), options={"fallback": False})
    assert not result.success[0]


def test_limits():
    x0, c = np.full((6, 1), 1e3), np.ones((6, 1))
    short = root_mcp_batch(square, x0, args=c, options={"maxiter": 2})
    assert (short.status == Status.ITERATION_LIMIT).all() and (short.nit == 2).all()
    late = root_mcp_batch(square, x0, args=c, options={"time_limit": 0, "chunk_size": 2})
    assert (late.status == Status.TIME_LIMIT).all() and not late.success.any()


@pytest.mark.parametrize(
    "bounds",
    [
        (0, [1, None]),
        [(0, 1), (0, None)],
        Bounds([0, 0], [1, np.inf]),
        (np.zeros((3, 1)), [[1, 1e20]]),
        Bounds(np.zeros((3, 2)), [1, np.inf]),
        (0, [[1, None]] * 3),
    ],
)
def test_forms_of_bounds(bounds):
    assert root_mcp_batch(lambda x: x - 2, np.zeros((3, 2)), bounds).x.round(7).tolist() == [[1, 2]] * 3


def test_the_callers_arrays_stay_whole():
    def rude(x, c, power, *, shared):
        f = x**power - c * shared
        x[:], c[:] = np.nan, np.nan
        return f

    x0, c = np.ones((2, 1), dtype=int), np.array([[1.0], [4.0]])
    result = root_mcp_batch(rude, x0, (0, None), args=(c, 2), kwargs={"shared": np.array([4.0])})
    np.testing.assert_allclose(result.x, [[2], [4]], atol=1e-8)
    assert (x0 == 1).all() and c.tolist() == [[1], [4]]


def test_an_empty_batch():
    result = root_mcp_batch(square, np.zeros((0, 3)), args=np.zeros((0, 3)))
    assert result.x.shape == (0, 3) and result.success.shape == (0,)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x0": np.ones(2)}, r"shape \(B, n\)"),
        ({"x0": [[1, 1], [1, np.nan], [1, 1]]}, r"x\[1\] of member 1"),
        ({"bounds": (np.array([[0, 0], [0, 0], [0, 5]]), 3)}, r"member 2, the bounds of x\[1\] are crossed"),
        ({"bounds": (np.zeros((4, 2)), 3)}, "does not broadcast"),
        ({"args": (np.ones(2),)}, r"args\[0\].*kwargs"),
        ({"fun": lambda x, c: x[:, :1]}, "fun returned shape"),
        ({"fun": lambda x, c: None}, "array of numbers"),
        ({"jac": lambda x, c: x}, "jac returned shape"),
        ({"jac": True}, "must return the pair"),
        ({"jac": "4-point"}, "jac must be"),
        ({"options": {"chunksize": 2}}, "did you mean 'chunk_size'"),
        ({"tol": -1}, "tol must be"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(ValueError, match=words):
        root_mcp_batch(**{"fun": square, "x0": np.ones((3, 2)), "args": (np.full((3, 2), 4.0),), **change})


def test_other_exceptions_propagate():
    with pytest.raises(KeyError):
        root_mcp_batch(lambda x: {}["price"], np.ones((3, 2)))


@pytest.mark.parametrize("mixed", [np.sum, np.mean, np.max, lambda x: x.sum(axis=0), lambda x: x[0]])
def test_an_f_that_mixes_its_members_is_refused(mixed):
    cost = np.random.default_rng(0).uniform(1, 3, (7, 2))
    with pytest.raises(ValueError, match="mixes the members"):
        root_mcp_batch(lambda x, cost: cost + x + 0.1 * mixed(x) - 10, np.ones((7, 2)), args=(cost,))
