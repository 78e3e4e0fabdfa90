"""What the kernel solves by itself, and what happens around it."""

import copy
import gc
import pickle
import signal
import threading
import time
import tracemalloc
import weakref

import numpy as np
import pytest
from pytest import approx
from scipy.sparse import csc_array, csr_array

from mcpsolvers import (
    LCPSolver,
    Problem,
    Status,
    _kernel,
    problems,
    root_mcp,
    root_mcp_batch,
    solve,
    solve_lcp,
)
from mcpsolvers._api import drive
from mcpsolvers._api.solve import solve_problem

pytestmark = pytest.mark.usefixtures("kernel")


@pytest.fixture
def kernel_alone(monkeypatch):
    monkeypatch.setattr(drive, "drive", lambda *_: pytest.fail("the Python methods were called"))


def in_python(problem):
    return solve(problem, options={"kernel": "off"})


def residual(x, f, lower, upper):
    assert (x >= lower).all() and (x <= upper).all()
    return np.abs(np.clip(f, x - upper, x - lower)).max()


def planted_lcp(kind, n, rng):
    """A solvable problem with all four kinds of bounds, and fixed variables."""
    A = rng.normal(size=(n, n))
    M = {
        "definite": A @ A.T / n + 0.1 * np.eye(n),
        "skew": A - A.T + 0.01 * np.eye(n),
        "singular": A[:, : n // 2] @ A[:, : n // 2].T,
        "sparse": (lambda S: S - S.T + np.diag(rng.uniform(0.1, 1, n)))(A * (rng.random((n, n)) < 2 / n)),
    }[kind]
    lower = rng.choice([-np.inf, 0, 0, 0, -1], n)
    upper = np.where(rng.random(n) < 0.5, np.inf, np.maximum(lower, -1) + rng.choice([0, 1, 2, 3], n))
    x = np.clip(2 * rng.normal(size=n), lower, upper)
    f = rng.random(n) * (1.0 * (x == lower) - (x == upper))
    return M, f - M @ x, lower, upper


@pytest.mark.parametrize("kind", ["definite", "skew", "singular", "sparse"])
@pytest.mark.parametrize("n", [2, 7, 30, 160])
def test_it_finishes_monotone_lcps(kernel_alone, kind, n):
    for seed in range(8 if n < 100 else 2):
        M, q, lower, upper = planted_lcp(kind, n, np.random.default_rng(seed))
        stated = [csr_array, csc_array][seed % 2](M) if kind == "sparse" else M
        result = solve_lcp(stated, q, (lower, upper))
        assert residual(result.x, M @ result.x + q, lower, upper) <= 1e-8
        assert result.fun == approx(M @ result.x + q, abs=1e-9)


def test_pivoting_solves_strictly_copositive_lcps_that_newton_does_not(kernel_alone):
    rng, last_stages = np.random.default_rng(0), set()
    for _ in range(30):
        M, q, upper = rng.random((12, 12)), rng.normal(size=12), rng.choice([np.inf, 0.5], 12)
        result = solve_lcp(M, q, (0, upper))
        assert residual(result.x, M @ result.x + q, 0, upper) <= 1e-8
        last_stages.add(result.stages[-1].name)
    assert last_stages == {"newton", "lemke/compiled"}


@pytest.mark.parametrize("name", ["josephy_2", "kojshin_1", "nash_cournot_1", "hs080_1", "hs071_1"])
@pytest.mark.parametrize("differences", [False, True])
def test_its_newton_stage_leaves_the_result_of_the_python_one(name, differences):
    stated = problems.classics()[name]
    jac = None if differences else lambda x: stated.jac(x)
    problem = Problem(lambda x: stated.fun(x), stated.x0, stated.bounds, jac=jac)
    ours, theirs = solve(problem), in_python(problem)
    assert list(ours) == list(theirs)
    assert [type(value) for value in ours.values()] == [type(value) for value in theirs.values()]
    assert ours.x == approx(theirs.x, abs=1e-7) and np.array_equal(ours.active_mask, theirs.active_mask)
    assert [step[:2] + step[3:5] for step in ours.history[1:]] == [
        step[:2] + step[3:5] for step in theirs.history[1:]
    ]
    assert [stage[:3] + stage[4:] for stage in ours.stages] == [
        stage[:3] + stage[4:] for stage in theirs.stages
    ]
    assert ours.message == f"Solved: residual {ours.residual:.1e}."
    assert pickle.loads(pickle.dumps(ours)).stages == ours.stages


@pytest.mark.parametrize("name", ["josephy_3", "watson_6", "dantzig_1", "mathiesen_2", "watson_5"])
@pytest.mark.parametrize("maxiter", [0, 3, 1000])
def test_counts_are_true_and_f_is_called_only_in_the_box(name, maxiter):
    stated, calls = problems.classics()[name], {"fun": 0, "jac": 0}

    def counted(which):
        def function(x):
            assert (x >= stated.bounds[0]).all() and (x <= stated.bounds[1]).all()
            calls[which] += 1
            value = getattr(stated, which)(x)
            x[:] = np.nan
            return value

        return function

    result = root_mcp(
        counted("fun"), stated.x0, stated.bounds, jac=counted("jac"), options={"maxiter": maxiter}
    )
    assert (result.nfev, result.njev) == (calls["fun"], calls["jac"])
    assert len(result.history) - 1 == result.nit == sum(stage.nit for stage in result.stages) <= maxiter
    assert result.success == (maxiter == 1000)


def test_after_it_gives_up_the_result_is_that_of_the_python_methods():
    problem = problems.classics()["watson_6"]
    ours, theirs = solve(problem), in_python(problem)
    assert np.array_equal(ours.x, theirs.x) and ours.nit == theirs.nit
    assert [stage.name for stage in ours.stages] == [stage.name for stage in theirs.stages]


@pytest.mark.parametrize("name", ["billups_1", "josephy_3", "dantzig_1"])
def test_the_options_of_a_stage_repeat_it_alone(kernel_alone, name):
    problem = problems.classics()[name]
    result = solve(problem)
    last = result.stages[-1]
    again = solve(problem, last.method, options=last.options)
    assert again.stages == [last] != result.stages and np.array_equal(again.x, result.x)


def test_a_doubtful_point_that_the_python_test_accepts_keeps_its_iterations():
    # The terms are so large that only the Python test can vouch for the residual.
    result = root_mcp(lambda x: 2.0**34 * (x - 1), [3.0], jac=lambda x: [[2.0**34]])
    assert result.success and result.x == [1] and result.nit == result.stages[0].nit == 1


def slow_to_converge(on_call):
    """A problem whose F calls `on_call` with the number of calls so far."""
    calls = []

    def fun(x):
        calls.append(x)
        on_call(len(calls))
        return np.exp(x) - 1

    return Problem(fun, [30.0], jac=lambda x: np.diag(np.exp(x)))


@pytest.mark.parametrize("error", [KeyError("mine"), StopIteration(), IndexError("mine"), ValueError("mine")])
def test_an_exception_in_f_passes_through_whole(error):
    def fail(calls):
        if calls == 3:
            raise error

    with pytest.raises(type(error)) as caught:
        solve(slow_to_converge(fail))
    assert caught.value is error and caught.traceback[-1].name == "fail"
    assert solve(slow_to_converge(lambda calls: None)).success


def test_a_solve_that_is_cut_short_holds_the_best_point():
    def interrupt(calls):
        if calls == 6:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        solve(slow_to_converge(interrupt))
    interrupted = solve_problem(slow_to_converge(interrupt), interruptible=True)
    late = solve(slow_to_converge(lambda calls: time.sleep(0.4 * (calls == 5))), options={"time_limit": 0.4})
    for result, status in ((interrupted, Status.INTERRUPTED), (late, Status.TIME_LIMIT)):
        assert result.status == result.stages[0].status == status and result.nit == 4
        assert result.x == approx([26]) and result.fun == approx(np.exp(result.x) - 1)


def test_solves_within_solves_and_in_threads_keep_apart():
    def cube_root(c):
        return root_mcp(lambda y: y**3 - c, [1.0], tol=1e-12).x

    found = {}

    def run(k):
        found[k] = [root_mcp(lambda x: cube_root(x) - k, [1.0], (0.1, None)).x[0] for _ in range(10)]

    threads = [threading.Thread(target=run, args=(k,)) for k in (2, 3, 4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == {k: approx([k**3] * 10) for k in (2, 3, 4)}


def test_a_result_does_not_depend_on_earlier_solves():
    rng = np.random.default_rng(0)
    stated = [planted_lcp(kind, 9, rng) for kind in ("skew", "singular", "definite") * 3]
    forward = [solve_lcp(M, q, tuple(box)).x for M, q, *box in stated]
    backward = [solve_lcp(M, q, tuple(box)).x for M, q, *box in reversed(stated)]
    assert np.array_equal(forward, backward[::-1])


def test_an_lcp_solver_keeps_its_matrix_through_bad_input_and_copies():
    solver = LCPSolver(np.eye(2))
    assert solver.solve([-2.0, -4.0], M=2 * np.eye(2)).x == approx([1, 2])
    for bad in (
        {"q": [1, np.nan], "M": np.eye(2)},
        {"q": [1, 1], "M": [[1, 0], [0, np.inf]]},
        {"q": [1, 1, 1]},
    ):
        with pytest.raises(ValueError, match=r"finite|entries"):
            solver.solve(**bad)
    for other in (copy.copy(solver), pickle.loads(pickle.dumps(solver)), solver):
        assert other.solve([-2.0, -4.0]).nit == 0
        assert other.solve([-6.0, 1.0]).x == approx([3, 0])


def test_it_keeps_no_memory_and_none_of_the_users_objects():
    M, q, *box = planted_lcp("skew", 7, np.random.default_rng(0))
    solver = LCPSolver(M, tuple(box))

    def work():
        for _ in range(300):
            solver.solve(q, x0=0 * q)
            solve_lcp(csr_array(M) if _ % 50 == 0 else M, q, tuple(box))
            root_mcp(lambda x: x * x - 4, [3.0])

    tracemalloc.start()
    try:
        sizes = []
        for _ in range(2):
            work()
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 300 * 16

    def fun(x):
        return x - 1

    reference = weakref.ref(fun)
    root_mcp(fun, [0.0])
    del fun
    assert reference() is None


def test_a_batch_takes_the_same_steps_with_and_without_it(monkeypatch):
    rng = np.random.default_rng(0)
    M, q = rng.normal(size=(200, 4, 4)) + 3 * np.eye(4), 3 * rng.normal(size=(200, 4))

    def run():
        fun = lambda x, M, q: np.einsum("bij,bj->bi", M, x) + q + np.log(x) * [1, 1, 0, 0]  # noqa: E731
        return root_mcp_batch(fun, np.ones((200, 4)), ([0, 0, 0.1, 0.1], [np.inf, 2, np.inf, 2]), args=(M, q))

    ours = run()
    monkeypatch.setattr(_kernel, "_find", lambda: _kernel._Found(None, "off"))
    theirs = run()
    assert ours.success.all() and ours.x == approx(theirs.x, abs=1e-7)
    assert np.mean(ours.nit == theirs.nit) > 0.95


def test_a_refused_step_counts_so_that_the_last_stage_alone_is_a_shortcut(kernel):
    def fun(x):
        return (x - 1) ** 2 - 1.01

    result = root_mcp(fun, 0.0, (0, None))
    last = result.stages[-1]
    again = root_mcp(fun, 0.0, (0, None), last.method, options=last.options)
    assert again.success and again.nit == last.nit < result.nit
