"""Long linear algebra keeps to the time limit, answers Ctrl-C, shows life, and says what cannot fit."""

import io
import itertools
import threading

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from mcpsolvers import Status, problems, solve
from mcpsolvers._api.solve import solve_problem
from mcpsolvers._linalg import context
from mcpsolvers._linalg.backends import multifrontal, superlu
from mcpsolvers._linalg.context import BackgroundFactors, in_background
from mcpsolvers._linalg.sparse import Layout
from mcpsolvers._methods.lemke import Subproblem
from mcpsolvers._model.system import System
from mcpsolvers._reporting import log

SCIPY = {"factorizer": "scipy"}


@pytest.fixture
def by_fronts(monkeypatch):
    """A modest problem, factored as a huge one would be."""
    monkeypatch.setattr(superlu.SuperLU, "cost", lambda self, operand: np.inf)
    return problems.transport(700)


def on_factoring(monkeypatch, action):
    original = multifrontal.Plan.factor
    monkeypatch.setattr(multifrontal.Plan, "factor", lambda *given: action() or original(*given))


def test_the_time_limit_ends_a_factorization(by_fronts, monkeypatch):
    begun = []
    on_factoring(monkeypatch, lambda: begun.append(1))
    monkeypatch.setattr("mcpsolvers._core.driver.perf_counter", lambda: 10.0 * len(begun))
    monkeypatch.setattr(
        multifrontal._FrontFactors, "forward", lambda *_: pytest.fail("the factors were finished")
    )
    result = solve(by_fronts, options={"time_limit": 5, **SCIPY})
    assert result.status == Status.TIME_LIMIT and result.nit == 0


def test_ctrl_c_ends_the_wait_for_compiled_code_and_cancels_it():
    def interrupt(_):
        raise KeyboardInterrupt

    cancelled = threading.Event()
    with context.SolveContext(interrupt), pytest.raises(KeyboardInterrupt):
        in_background(cancelled.wait, "factoring", cancelled.set)
    assert cancelled.is_set()


def test_an_error_in_the_background_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        in_background(lambda: 1 / 0, "dividing")


def test_factors_die_in_the_thread_that_made_them():
    threads = []

    class Factors:
        nnz = 0

        def __init__(self):
            threads.append(threading.current_thread())

        def __del__(self):
            threads.append(threading.current_thread())

    factors = BackgroundFactors(Factors)
    assert len(threads) == 1
    del factors
    assert threads[0] is threads[1] is not threading.current_thread()


@pytest.fixture
def no_threads(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)


def test_without_threads_the_caller_does_the_work(no_threads):
    assert in_background(threading.current_thread, "asking") is threading.current_thread()
    with pytest.raises(ZeroDivisionError):
        in_background(lambda: 1 / 0, "dividing")
    factors = BackgroundFactors(lambda: splu(sparse.csc_matrix([[2.0, 0.0], [1.0, 4.0]])))
    assert factors.solve(np.array([2.0, 9.0])) == pytest.approx([1, 2])


def test_without_threads_the_clock_is_read_after_the_work(no_threads):
    asked = []
    with context.SolveContext(asked.append):
        in_background(lambda: asked.append("work"), "factoring")
    assert asked == ["work", "factoring"]


def test_a_long_factorization_shows_that_it_is_alive(by_fronts, monkeypatch):
    clock, stream = itertools.count(step=2.0), io.StringIO()
    monkeypatch.setattr(log, "perf_counter", lambda: next(clock))
    assert solve_problem(by_fronts, options=SCIPY, verbose=1, stream=stream).success
    assert "(still factoring in iteration 1, at " in stream.getvalue()


@pytest.mark.parametrize("method", ["auto", "interior", "semismooth"])
def test_factors_that_cannot_fit_end_the_solve_with_the_remedy(by_fronts, monkeypatch, method):
    monkeypatch.setattr(context, "_ALWAYS_AVAILABLE_BYTES", 0)
    monkeypatch.setattr(context, "available_memory", lambda: 1e5)
    result = solve(by_fronts, method, options=SCIPY)
    assert not result.success and result.nit <= 1
    assert "do not fit in memory. They need about" in result.message and "LinearOperator" in result.message


def test_an_allocation_that_fails_is_a_result_too(by_fronts, monkeypatch):
    def fail():
        raise MemoryError

    on_factoring(monkeypatch, fail)
    assert "do not fit in memory" in solve(by_fronts, options=SCIPY).message


@pytest.mark.parametrize(("bounded", "each", "n"), [(300, 90, 20_300), (1, 300_000, 200_000)])
def test_the_proximal_term_of_pivoting_stays_sparse(bounded, each, n):
    """A few bounded variables occur in many equations each, so the whole product would be nearly full."""
    random = np.random.default_rng(0)
    rows, columns = random.integers(bounded, n, each * bounded), np.arange(bounded).repeat(each)
    jac = Layout(n, np.append(rows, columns), np.append(columns, rows)).matrix(
        np.repeat([1.0, -1.0], len(rows))
    )

    class Linear(System):
        fun = to_user = from_user = None

        def jac(self, x):
            return jac

    system = Linear(np.where(np.arange(n) < bounded, 0.0, -np.inf), np.full(n, np.inf), None, True)
    shifted = Subproblem(system, np.zeros(n), np.ones(n)).shifted(1.0, plain=False).matrix
    assert sparse.issparse(shifted) and shifted.nnz < 15 * 2 * len(rows)
